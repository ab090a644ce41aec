import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Table } from '../catalog/table.js'
import type { Run } from '../database.js'
import { ALWAYS, type Sql, sql } from '../sql.js'
import { ID, RecordMaker, SHAPE, selectFeatures } from './records.js'
import { convertEach, inLonLat } from './shape.js'

/**
 * Serves the rows of a subquery that has the table's columns, in its order. Ids may repeat, and a row without one is
 * `null`. `isCareful` needs a transaction, and gives a null geometry where PostGIS would fail.
 */
export async function recordsOfRows(
  run: Run,
  table: Table,
  rows: Sql,
  isCareful: boolean
): Promise<Array<FeatureRecord | null>> {
  const {
    key,
    placement: { column, areas }
  } = table
  const selected = await run(
    selectFeatures(
      { ...table, name: rows, key: { ...key, text: sql`CASE WHEN ${key.isPresent} THEN ${key.text} END` } },
      { condition: ALWAYS, limit: null, isOrdered: false, isRaw: isCareful }
    )
  )
  const stored = selected.map(row => row[SHAPE])
  const shapes = isCareful
    ? await convertEach(run, stored, geometry => inLonLat(geometry, column, [...areas.keys()]))
    : stored
  const maker = new RecordMaker(table, { mayRepeatIds: true })
  selected.forEach((row, i) => {
    if (row[ID] !== null) maker.add(row.with(SHAPE, shapes[i]))
  })
  const records = maker.take()
  let next = 0
  return selected.map(row => (row[ID] === null ? null : records[next++]))
}
