import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import type { Table } from '../catalog/table.js'
import { type Row, type Run, inSnapshot, isGeometryFault } from '../database.js'
import { recordsOfRows } from '../read/records.js'
import { Sql, identifier, joined, sql } from '../sql.js'

/** A row as PostgreSQL prints it, such as `(1,"a b",)`, and the names of its columns. */
export interface RowImage {
  text: string
  columns: readonly string[]
}

/**
 * Converts logged rows to the records that a query would give, with `null` for a row without an id. The database does
 * the conversion, with the same expressions as in a query.
 */
export async function recordsOfImages(
  run: Run,
  table: Table,
  images: readonly RowImage[]
): Promise<Array<FeatureRecord | null>> {
  const served = [...table.columns.values(), table.placement.column]
  const rows = images.map(({ text, columns }) => {
    const fields = fieldsOf(text)
    return served.map(({ name }) => fields[columns.indexOf(name)])
  })
  const names = served.map(({ name }) => identifier(name))
  // The declaration is the server's own spelling of a type.
  const values = served.map(({ declaration }, i) => sql`${names[i]}::${new Sql([declaration], [])} AS ${names[i]}`)
  const arrays = served.map((_, i) => sql`unnest(${rows.map(row => row[i])}::text[]) AS ${names[i]}`)
  const from = sql`(SELECT ${joined(values)} FROM (SELECT ${joined(arrays)}) texts OFFSET 0)`
  const records = await recordsOfRows(run, table, from, false).catch((error: unknown) => {
    if (!isGeometryFault(error)) throw error
    return inSnapshot(run, () => recordsOfRows(run, table, from, true))
  })
  // Each gets a pack of its own, as a cache may keep one of them for long.
  return records.map(record => record && packRecords([record])[0])
}

function fieldsOf(text: string): Row {
  const fields: Row = []
  for (let start = 1, end; start < text.length; start = end + 1) {
    if (text[start] === '"') {
      for (end = text.indexOf('"', start + 1) + 1; text[end] === '"';) end = text.indexOf('"', end + 1) + 1
      fields.push(text.slice(start + 1, end - 1).replace(/(["\\])\1/g, '$1'))
    } else {
      end = text.indexOf(',', start)
      if (end < 0) end = text.length - 1
      fields.push(text.slice(start, end) || null)
    }
  }
  return fields
}
