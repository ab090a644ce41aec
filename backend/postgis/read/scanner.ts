import type { Geometry } from '../../../model/feature/feature.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Expression } from '../../../model/filter/expression.js'
import type { Job } from '../../../runtime/job.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'
import type { Log } from '../../../runtime/log.js'
import type { Table } from '../catalog/table.js'
import { type Row, type Run, planOf } from '../database.js'
import { type Bounds, Sql, every, exactly, sql } from '../sql.js'
import { type Margins, literalsOf, marginsOf, vertexCount } from './literals.js'
import { filterBounds } from './pushdown.js'
import { RecordBuilder, SHAPE, type Selection, selectFeatures } from './records.js'
import { convertEach, inLonLat } from './shape.js'

/** What one request reads one table with. */
export interface ReadContext {
  run: Run
  table: Table
  job: Job
  log: Log
  limits: LimitCounter
}

export type TakeRecords = (batch: FeatureRecord[]) => Promise<void>

/** For a table that was empty when it was surveyed. */
const USUAL_FEATURE_BYTES = 500
const BATCH_ROWS = 4000
const BATCH_BYTES = 1024 * 1024
/** Each literal takes a statement to prepare, so further ones are tested by boxes alone. */
const MAX_PREPARED_LITERALS = 16
/** Preparing more vertices than this pays only where there are more candidates than vertices. */
const CHEAP_VERTICES = 200

/** Reads a table's candidate rows as records, in turns, and in amounts that follow the size of its features. */
export class Scanner {
  /** Converts geometries in separate statements, so that one on which PostGIS fails is served as null. */
  isolatesBadGeometry = false
  /** The mean size of a feature: of those read last, or else by the survey. */
  featureBytes: number

  constructor(private readonly context: ReadContext) {
    this.featureBytes = context.table.collection.featureBytes ?? USUAL_FEATURE_BYTES
  }

  /** Bounds on the rows that are served and match. Call it outside a transaction. */
  async bounds(filter: Expression): Promise<Bounds> {
    const { run, table } = this.context
    const mayConvert = !this.isolatesBadGeometry
    const margins = new Map<Geometry, Margins>()
    const translated = (): Bounds =>
      every([filterBounds(table, filter, { mayConvert, margins }), exactly(table.key.isPresent)])
    const literals = mayConvert ? literalsOf(filter).slice(0, MAX_PREPARED_LITERALS) : []
    const vertices = literals.reduce((sum, literal) => sum + vertexCount(literal), 0)
    if (vertices > CHEAP_VERTICES) {
      const byBoxes = translated()
      const { rows } = await planOf(run, sql`SELECT FROM ${table.name} t WHERE ${byBoxes.may}`)
      if (rows * this.featureBytes < vertices * USUAL_FEATURE_BYTES) return byBoxes
    }
    for (const literal of literals) {
      const found = await marginsOf(run, literal)
      if (found !== undefined) margins.set(literal, found)
    }
    return translated()
  }

  /** Hands the rows of one statement to `take` as they arrive. Returns how many there were. */
  select(selection: Omit<Selection, 'isRaw'>, take: TakeRecords): Promise<number> {
    const { table } = this.context
    return this.stream(selectFeatures(table, { ...selection, isRaw: false }), new RecordBuilder(table), take)
  }

  /**
   * Inside a transaction: hands rows to `take` until `missing`, the number of matches still wanted, is 0. It reads as
   * many as are missing at first, and then ever more, up to a batch.
   */
  async scan(condition: Sql, isOrdered: boolean, take: TakeRecords, missing = () => Infinity): Promise<void> {
    const { run, table } = this.context
    const builder = new RecordBuilder(table)
    const isRaw = this.isolatesBadGeometry
    await run(
      sql`DECLARE candidates NO SCROLL CURSOR FOR
        ${selectFeatures(table, { condition, limit: null, isOrdered, isRaw })}`
    )
    for (let read = 0; missing() > 0;) {
      const size = Math.ceil(Math.min(Math.max(missing(), read), BATCH_ROWS, BATCH_BYTES / this.featureBytes))
      // FETCH takes no bound value.
      const fetch = new Sql([`FETCH ${size} FROM candidates`], [])
      const count = isRaw
        ? await this.convert(await run(fetch), builder, take)
        : await this.stream(fetch, builder, take)
      if (count < size) break
      read += count
    }
    await run(sql`CLOSE candidates`)
  }

  private async stream(statement: Sql, builder: RecordBuilder, take: TakeRecords): Promise<number> {
    let count = 0
    await this.context.run(statement, rows => {
      count += rows.length
      return this.deliver(rows, builder, take)
    })
    return count
  }

  private async convert(rawRows: Row[], builder: RecordBuilder, take: TakeRecords): Promise<number> {
    const { column, areas } = this.context.table.placement
    const shapes = await convertEach(
      this.context.run,
      rawRows.map(row => row[SHAPE]),
      stored => inLonLat(stored, column, [...areas.keys()])
    )
    if (rawRows.length > 0)
      await this.deliver(
        rawRows.map((row, i) => row.with(SHAPE, shapes[i])),
        builder,
        take
      )
    return rawRows.length
  }

  private async deliver(rows: Row[], builder: RecordBuilder, take: TakeRecords): Promise<void> {
    const batch = await builder.build(rows, this.context.job)
    this.featureBytes = batch[0].pack.bytes.length / batch.length
    await take(batch)
  }
}
