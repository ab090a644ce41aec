import type { FeatureId } from '../../../model/feature/feature.js'
import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import type { Job } from '../../../runtime/job.js'
import { idKey, idOfQuoted } from '../ids.js'
import { HEADER_BYTES, decodeRecords } from '../schema.js'
import type { SqlValue, Sqlite } from '../sqlite.js'
import { type Condition, allOf } from './prefilter.js'

/** No read returns more bytes than this, unless it is of one feature. */
const READ_BYTES = 2 * 1024 * 1024
const MIN_READ_ROWS = 16
const MAX_FIRST_READ_ROWS = 256
const MAX_READ_ROWS = 1024
const MAX_SORTED_SLOTS = 65_536
/** For a statement that returns no records. */
export const SLOTS_PER_STEP = 2048

/** Gives the condition that selects up to so many further rows, or `undefined` once there are none. */
export type RowCursor = (rowCount: number) => Condition | undefined

export interface IdScan {
  next: RowCursor
  passedRows: number
  /** The last id that it passed, if it ended early. */
  stoppedAt?: FeatureId
}

export interface ReadOptions {
  /** Only rows that pass this too. */
  where: Condition | null
  /** How many rows the caller expects to need. */
  wanted: number
  /** The cursor moves in id order, and the records are to come in that order. */
  isOrdered?: boolean
}

/** Reads the rows of one collection in steps of bounded size. A slot is a row's number, and its key in the R*Tree. */
export class Rows {
  readonly name: string

  constructor(
    readonly sqlite: Sqlite,
    readonly table: number
  ) {
    this.name = `features_${table}`
  }

  get count(): number {
    return Number(this.sqlite.value('SELECT features FROM tallies WHERE table_number = ?', [this.table]))
  }

  get lastSlot(): number {
    return Number(this.sqlite.value(`SELECT max(slot) FROM ${this.name}`))
  }

  one({ sql, values }: Condition): FeatureRecord[] {
    const bytes = this.sqlite.value<Buffer>(`SELECT record FROM ${this.name} WHERE ${sql}`, values)
    return bytes === null ? [] : packRecords(decodeRecords(bytes))
  }

  /**
   * SQLite knows a record's length without loading it. A record that is over its share of a read is replaced by a blank
   * header, and is read by itself only if the caller gets that far.
   */
  async *records(cursor: RowCursor, options: ReadOptions, job: Job): AsyncGenerator<FeatureRecord[], void> {
    let rowCount = Math.max(1, Math.min(options.wanted, MAX_FIRST_READ_ROWS))
    for (let selected; (selected = cursor(rowCount)) !== undefined;) {
      if (job.isDue) await job.pause()
      const { sql, values } = allOf(selected, options.where)
      const maxBytes = READ_BYTES / Math.max(rowCount, MIN_READ_ROWS)
      const [bytes, largeJson] = this.sqlite.row(
        `SELECT CAST(group_concat(small, '') AS BLOB), json_group_array(slot) FILTER (WHERE size > ?)
          FROM (SELECT slot, length(record) AS size,
              CASE WHEN length(record) > ? THEN zeroblob(${HEADER_BYTES}) ELSE record END AS small
            FROM ${this.name} WHERE ${sql} ${options.isOrdered === true ? 'ORDER BY id' : ''})`,
        [maxBytes, maxBytes, ...values]
      ) as [Buffer | null, string]
      const largeSlots = JSON.parse(largeJson) as number[]
      const parts = bytes === null ? [] : decodeRecords(bytes)
      let from = 0
      for (const slot of largeSlots) {
        let blank = from
        while (parts[blank].json.length > 0) blank++
        if (blank > from) yield packRecords(parts.slice(from, blank))
        from = blank + 1
        if (job.isDue) await job.pause()
        yield this.one({ sql: 'slot = ?', values: [slot] })
      }
      if (from < parts.length) yield packRecords(parts.slice(from))
      rowCount =
        largeSlots.length > rowCount / 8
          ? Math.max(MIN_READ_ROWS, rowCount >> 1)
          : Math.min(MAX_READ_ROWS, 2 * rowCount)
    }
  }

  /** How many of the cursor's rows pass `where`. It stops once there are more than `most`. */
  async countOf(cursor: RowCursor, where: Condition | null, job: Job, most = Infinity): Promise<number> {
    let count = 0
    for (let selected; count <= most && (selected = cursor(SLOTS_PER_STEP)) !== undefined;) {
      if (job.isDue) await job.pause()
      const { sql, values } = allOf(selected, where)
      count += Number(this.sqlite.value(`SELECT count(*) FROM ${this.name} WHERE ${sql}`, values))
    }
    return count
  }

  /** In no order. */
  ids({ sql, values }: Condition): FeatureId[] {
    const quoted = this.sqlite.value<string>(`SELECT group_concat(quote(id)) FROM ${this.name} WHERE ${sql}`, values)
    return quoted === null ? [] : quoted.split(',').map(idOfQuoted)
  }

  /** Every row, as it lies in the file. */
  inSlotOrder(): RowCursor {
    const { lastSlot } = this
    let slot = 0
    return rowCount =>
      slot >= lastSlot ? undefined : { sql: 'slot > ? AND slot <= ?', values: [slot, (slot += rowCount)] }
  }

  /** Every row after an id. It ends early once it has passed more than `maxRows`. */
  inIdOrder(after: FeatureId | undefined, maxRows = Infinity): IdScan {
    const lastSql = `SELECT id FROM ${this.name} WHERE id > ? ORDER BY id LIMIT 1 OFFSET ?`
    let first: SqlValue = after === undefined ? -Infinity : idKey(after)
    const next: RowCursor = rowCount => {
      if (first === null) return undefined
      if (scan.passedRows > maxRows) {
        scan.stoppedAt = this.ids({ sql: 'id = ?', values: [first] })[0]
        return undefined
      }
      scan.passedRows += rowCount
      const lower = { sql: 'id > ?', values: [first] }
      first = this.sqlite.value(lastSql, [first, rowCount - 1])
      return allOf(lower, first === null ? null : { sql: 'id <= ?', values: [first] })
    }
    const scan: IdScan = { next, passedRows: 0 }
    return scan
  }
}

/** Sorts slots, unless that would take long, so that the rows on one page of the file are read together. */
export function inFileOrder(slots: readonly number[]): Float64Array {
  const sorted = new Float64Array(slots)
  if (sorted.length <= MAX_SORTED_SLOTS) sorted.sort()
  return sorted
}

export function atSlots(slots: readonly number[] | Float64Array): RowCursor {
  let at = 0
  return rowCount =>
    at >= slots.length
      ? undefined
      : { sql: 'slot IN (SELECT value FROM json_each(?))', values: [`[${slots.slice(at, (at += rowCount)).join()}]`] }
}

export function atIds(ids: Iterator<FeatureId>): RowCursor {
  return rowCount => {
    const values: SqlValue[] = []
    for (let next; values.length < rowCount && (next = ids.next()).done !== true;) values.push(idKey(next.value))
    if (values.length === 0) return undefined
    // Padding the list to a power of two keeps the prepared statements few.
    while ((values.length & (values.length - 1)) !== 0) values.push(null)
    return { sql: `id IN (?${',?'.repeat(values.length - 1)})`, values }
  }
}
