import type { Collection } from '../../../model/feature/collection.js'
import { type FeatureId, compareIds } from '../../../model/feature/feature.js'
import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import { TypeHierarchy } from '../../../model/feature/type-hierarchy.js'
import { compileFilter } from '../../../model/filter/evaluate.js'
import { TRUE } from '../../../model/filter/expression.js'
import { encodeExpression } from '../../../model/filter/expression-codec.js'
import { termsOf } from '../../../model/filter/terms.js'
import type { Box } from '../../../model/geometry/box.js'
import { relates } from '../../../model/geometry/relate.js'
import type { Page, Query } from '../../../model/query/source.js'
import type { TimeSlices } from '../../../runtime/time-slices.js'
import { idKey, numberWrittenAs } from '../ids.js'
import { decodeRecords } from '../schema.js'
import type { SqlValue, Sqlite } from '../sqlite.js'
import { type Condition, MEETS_BOX, type Prefilter, allOf, meetsAnyBox, prefilterOf } from './prefilter.js'

/** A page has no `matched` count when that would mean filtering more features than this. */
const MAX_COUNTED_CANDIDATES = 200_000
/** A region with more features than this is read in id order, not through the R*Tree. */
const MAX_INDEXED_CANDIDATES = 250_000
const SLOTS_PER_READ = 8192
const MAX_BATCH_ROWS = 1024
const BATCH_BYTES = 512 * 1024
/** Counts are cached by filter, so that paging does not count the matches again for every page. */
const MAX_REMEMBERED_COUNTS = 32

/** Ids after `after` and before `before`. A scan may tighten it as it goes. */
interface IdRange {
  after?: FeatureId
  before?: FeatureId
}

type Batches = AsyncIterable<FeatureRecord[]>

/**
 * Answers queries on one collection. SQL selects candidates, and `compileFilter` decides which of them match. A slot is
 * a feature's row number, which links its row to its entry in the R*Tree.
 */
export class FeatureTable {
  private readonly features: string
  private readonly boxes: string
  private readonly hierarchy: TypeHierarchy
  private readonly counts = new Map<string, number | undefined>()
  /** Adapts to the size of the records, so that a batch of large features takes no longer than one of small ones. */
  private batchRows = 16
  private knownSize: number | undefined

  constructor(
    private readonly sqlite: Sqlite,
    private readonly table: number,
    private readonly collection: Collection
  ) {
    this.features = `features_${table}`
    this.boxes = `boxes_${table}`
    this.hierarchy = new TypeHierarchy(collection.typeParents)
  }

  /** Call it when the features have changed. */
  forgetCounts(): void {
    this.counts.clear()
    this.knownSize = undefined
  }

  feature(id: string): FeatureRecord | undefined {
    return this.read({ sql: 'id IN (?, ?)', values: [idKey(id), numberWrittenAs(id) ?? null] })[0]
  }

  async query({ filter, limit, after, count }: Query, slices: TimeSlices): Promise<Page> {
    const accepts = compileFilter(filter, this.collection, relates)
    const terms = termsOf(filter, this.hierarchy)
    const prefilter = prefilterOf(terms, this.hierarchy)
    const countKey = count === false ? '' : encodeExpression(filter)
    if (count !== false && terms.some(term => term.region === null && term.types === 'all' && term.residual === TRUE)) {
      this.rememberCount(countKey, this.size)
    }
    let mustCount = count !== false && !this.counts.has(countKey)
    let matched = this.counts.get(countKey)

    // Of C candidates among N features, the R*Tree costs C and a scan in id order about limit * N / C.
    const breakEven = Math.max(SLOTS_PER_READ, 2 * Math.sqrt(limit * this.size))
    const maxSlots = mustCount ? MAX_INDEXED_CANDIDATES : Math.min(MAX_INDEXED_CANDIDATES, Math.ceil(breakEven))
    const slots = prefilter.boxes === null ? null : await this.slotsIn(prefilter.boxes, maxSlots, slices)
    if (mustCount && slots === null && (await this.hasTooManyToCount(prefilter, slices))) {
      this.rememberCount(countKey, undefined)
      mustCount = false
    }

    const range: IdRange = mustCount ? {} : { after }
    const batches =
      slots === null ? this.inIdOrder(prefilter, range, limit, slices) : this.atSlots(slots, prefilter, range, slices)
    const lowest = new LowestRecords(limit + 1)
    let seen = 0
    for await (const batch of batches) {
      const matches: FeatureRecord[] = []
      for (let i = 0; i < batch.length; i++) {
        if (i % 16 === 15) while (slices.isOver) await slices.pause()
        if (accepts(batch[i])) matches.push(batch[i])
      }
      seen += matches.length
      const wanted = after === undefined || !mustCount ? matches : matches.filter(({ id }) => compareIds(id, after) > 0)
      lowest.add(wanted, batch.length)
      if (mustCount) continue
      if (slots === null && lowest.isFull) break
      range.before = lowest.highest
    }
    if (mustCount) this.rememberCount(countKey, (matched = seen))

    const more = lowest.isFull
    const records = more || after !== undefined ? lowest.sorted().slice(0, limit) : lowest.records
    return matched === undefined ? { records, more } : { records, more, matched }
  }

  private get size(): number {
    return (this.knownSize ??= Number(
      this.sqlite.value('SELECT features FROM tallies WHERE table_number = ?', [this.table])
    ))
  }

  private rememberCount(key: string, count: number | undefined): void {
    if (this.counts.size >= MAX_REMEMBERED_COUNTS) this.counts.clear()
    this.counts.set(key, count)
  }

  /** The distinct slots whose envelope may meet a box, ascending; `null` if there are more than `maxSlots`. */
  private async slotsIn(boxes: Box[], maxSlots: number, slices: TimeSlices): Promise<Float64Array | null> {
    const sql = `SELECT json_group_array(slot)
      FROM (SELECT slot FROM ${this.boxes} WHERE ${MEETS_BOX} LIMIT ? OFFSET ?)`
    const found: number[][] = []
    let total = 0
    for (const box of boxes) {
      // An R*Tree search cannot be resumed, so each read skips what the earlier ones returned, by OFFSET.
      for (let offset = 0, size = SLOTS_PER_READ; ; offset += size, size = 4 * SLOTS_PER_READ) {
        while (slices.isOver) await slices.pause()
        const slots = JSON.parse(this.sqlite.value<string>(sql, [...box, size, offset]) ?? '[]') as number[]
        found.push(slots)
        total += slots.length
        if (total > maxSlots) return null
        if (slots.length < size) break
      }
    }
    const all = new Float64Array(total)
    found.reduce((at, slots) => {
      all.set(slots, at)
      return at + slots.length
    }, 0)
    all.sort()
    return boxes.length > 1 ? all.filter((slot, i) => slot !== all[i - 1]) : all
  }

  private async hasTooManyToCount(prefilter: Prefilter, slices: TimeSlices): Promise<boolean> {
    if (this.size <= MAX_COUNTED_CANDIDATES) return false
    if (prefilter.boxes === null && prefilter.types === null) return true
    const { sql, values } = conditionOf(prefilter)
    const lastSlot = Number(this.sqlite.value(`SELECT max(slot) FROM ${this.features}`))
    const countSql = `SELECT count(*) FROM ${this.features} WHERE slot > ? AND slot <= ? AND ${sql}`
    let candidates = 0
    for (let slot = 0; slot < lastSlot && candidates <= MAX_COUNTED_CANDIDATES; slot += SLOTS_PER_READ) {
      while (slices.isOver) await slices.pause()
      candidates += Number(this.sqlite.value(countSql, [slot, slot + SLOTS_PER_READ, ...values]))
    }
    return candidates > MAX_COUNTED_CANDIDATES
  }

  private async *atSlots(slots: Float64Array, { types }: Prefilter, range: IdRange, slices: TimeSlices): Batches {
    for (let at = 0; at < slots.length;) {
      while (slices.isOver) await slices.pause()
      const batch = slots.subarray(at, (at += this.batchRows))
      yield this.read(
        allOf(
          { sql: 'slot IN (SELECT value FROM json_each(?))', values: [`[${batch.join()}]`] },
          types,
          // The unary plus keeps SQLite from choosing the index on ids.
          range.after === undefined ? null : { sql: '+id > ?', values: [idKey(range.after)] },
          range.before === undefined ? null : { sql: '+id < ?', values: [idKey(range.before)] }
        )
      )
    }
  }

  /** Every batch has higher ids than the one before. The first is sized for a short page that everything matches. */
  private async *inIdOrder(prefilter: Prefilter, range: IdRange, limit: number, slices: TimeSlices): Batches {
    const narrowed = conditionOf(prefilter)
    const lastSql = `SELECT id FROM ${this.features} WHERE id > ? ORDER BY id LIMIT 1 OFFSET ?`
    let first: SqlValue = range.after === undefined ? -Infinity : idKey(range.after)
    for (let rows = limit + 1; first !== null; rows = Infinity) {
      while (slices.isOver) await slices.pause()
      const last: SqlValue = this.sqlite.value(lastSql, [first, Math.min(rows, this.batchRows) - 1])
      yield this.read(
        allOf({ sql: 'id > ?', values: [first] }, last === null ? null : { sql: 'id <= ?', values: [last] }, narrowed)
      )
      first = last
    }
  }

  private read({ sql, values }: Condition): FeatureRecord[] {
    const bytes = this.sqlite.value<Buffer>(
      `SELECT CAST(group_concat(record, '') AS BLOB) FROM ${this.features} WHERE ${sql}`,
      values
    )
    const records = bytes === null ? [] : packRecords(decodeRecords(bytes))
    const fitting = bytes === null ? Infinity : Math.ceil((BATCH_BYTES / bytes.length) * records.length)
    this.batchRows = Math.min(MAX_BATCH_ROWS, 2 * this.batchRows, fitting)
    return records
  }
}

function conditionOf({ boxes, types }: Prefilter): Condition {
  return allOf(boxes === null ? null : meetsAnyBox(boxes), types)
}

/** Keeps the `count` records with the lowest ids, and at most as many again. */
class LowestRecords {
  records: FeatureRecord[] = []
  /** No record from this id on is among the lowest. */
  highest: FeatureId | undefined

  constructor(private readonly count: number) {}

  get isFull(): boolean {
    return this.records.length >= this.count
  }

  /** `packSize` is how many records share a pack with `records`. */
  add(records: FeatureRecord[], packSize: number): void {
    const { highest } = this
    const kept = highest === undefined ? records : records.filter(({ id }) => compareIds(id, highest) < 0)
    // A record keeps its whole pack in memory, so a few matches are copied out of it.
    this.records.push(...(kept.length < packSize / 2 ? packRecords(kept) : kept))
    if (this.records.length > 2 * this.count) this.highest = this.sorted().at(-1)?.id
  }

  sorted(): FeatureRecord[] {
    this.records = this.records.sort((a, b) => compareIds(a.id, b.id)).slice(0, this.count)
    return this.records
  }
}
