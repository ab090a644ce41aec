import { compareIds } from '../../../model/feature/feature.js'
import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import { compileFilter } from '../../../model/filter/evaluate.js'
import { relates } from '../../../model/geometry/relate.js'
import { pageOf } from '../../../model/query/page.js'
import type { Page, Query } from '../../../model/query/source.js'
import type { Log } from '../../../runtime/log.js'
import type { Table } from '../catalog/table.js'
import { type Run, inSnapshot, isGeometryFault } from '../database.js'
import { type Bounds, NEVER, Sql, allOf, sql } from '../sql.js'
import { filterBounds } from './pushdown.js'
import { RecordBuilder, SHAPE, selectFeatures } from './records.js'
import { convertEach, inLonLat } from './shape.js'

type Test = (record: FeatureRecord) => boolean

/** The first statement asks for this many rows beyond the limit, since the filter may drop some. */
const SPARE_ROWS = 32
/**
 * A first page this large often holds all the matches, so it is tried without ORDER BY first. With one, PostgreSQL may
 * walk the key's index over the whole table instead of using the spatial index.
 */
const MIN_ROWS_TO_TRY_UNSORTED = 200
const BATCH_ROWS = 2000
/** FETCH takes no bound value. */
const FETCH_BATCH = new Sql([`FETCH ${BATCH_ROWS} FROM candidates`], [])
/** Matches are not counted past this many candidates in SQL, or this many that must be fetched and filtered here. */
const MAX_COUNTED_ROWS = 1_000_000
const MAX_FILTERED_ROWS = 20_000

/**
 * Answers one request from one table. SQL selects candidates, and `compileFilter` decides which of them match. If
 * PostGIS fails on a geometry, the request is run again with the geometries converted in separate statements, and the
 * bad one is served as null.
 */
export class TableReader {
  private isolatesBadGeometry = false

  constructor(
    private readonly run: Run,
    private readonly table: Table,
    private readonly log: Log
  ) {}

  query({ filter, limit, after, count }: Query): Promise<Page> {
    const { collection, key } = this.table
    const matches = compileFilter(filter, collection, relates)
    const isWanted: Test = after === undefined ? matches : record => compareIds(record.id, after) > 0 && matches(record)
    return this.retryOnGeometryFault(async () => {
      const bounds = filterBounds(this.table, filter, !this.isolatesBadGeometry)
      const found = await this.first(
        limit + 1,
        after === undefined ? bounds.may : allOf([bounds.may, key.after(after)]),
        isWanted,
        after === undefined
      )
      const page = pageOf(found, { after, limit })
      if (count === false) return page
      const matched = after === undefined && !page.more ? found.length : await this.count(bounds, matches)
      return matched === undefined ? page : { ...page, matched }
    })
  }

  async feature(id: string): Promise<FeatureRecord | undefined> {
    const [record] = await this.retryOnGeometryFault(() =>
      this.first(1, this.table.key.is(id), each => String(each.id) === id)
    )
    return record
  }

  private async retryOnGeometryFault<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      return await work()
    } catch (error) {
      if (!isGeometryFault(error)) throw error
      this.log.warn(
        { collection: this.table.collection.id, reason: (error as Error).message },
        'a geometry cannot be converted, and is served as null'
      )
      this.isolatesBadGeometry = true
      await this.run(sql`ROLLBACK`)
      return await work()
    }
  }

  /** The wanted records: all of them, or at least the `count` with the lowest ids. */
  private async first(count: number, candidates: Sql, isWanted: Test, isFirstPage = true): Promise<FeatureRecord[]> {
    const condition = allOf([candidates, this.table.key.isPresent])
    if (condition === NEVER) return []
    const triesUnsorted = isFirstPage && count >= MIN_ROWS_TO_TRY_UNSORTED && this.table.key.isEnforced
    for (const isOrdered of this.isolatesBadGeometry ? [] : triesUnsorted ? [false, true] : [true]) {
      const rowLimit = Math.min(Math.ceil(count * 1.1) + SPARE_ROWS, Number.MAX_SAFE_INTEGER)
      const builder = new RecordBuilder(this.table)
      await this.run(selectFeatures(this.table, { condition, limit: rowLimit, isOrdered, isRaw: false }), builder.add)
      const records = builder.take()
      const wanted = records.filter(isWanted)
      if (records.length < rowLimit || (isOrdered && wanted.length >= count)) return wanted
    }
    // Too few candidates matched. Scanning from the start, and not from the last row, keeps the page to one snapshot.
    const found: FeatureRecord[] = []
    await inSnapshot(this.run, () =>
      this.scan(condition, batch => {
        // Copy the matches, since a record would keep its whole batch in memory.
        found.push(...packRecords(batch.filter(isWanted)))
        return found.length < count
      })
    )
    return found
  }

  private count({ may, must }: Bounds, matches: Test): Promise<number | undefined> {
    const condition = allOf([may, this.table.key.isPresent])
    const rowLimit = must === NEVER ? MAX_FILTERED_ROWS : MAX_COUNTED_ROWS
    return inSnapshot(this.run, async () => {
      const [counts] = await this.run(sql`SELECT count(*), count(*) FILTER (WHERE sure)
        FROM (SELECT ${must} AS sure FROM ${this.table.name} t WHERE ${condition} LIMIT ${rowLimit + 1}) candidates`)
      const [candidates, sure] = counts.map(Number)
      if (candidates > rowLimit || candidates - sure > MAX_FILTERED_ROWS) return undefined
      let matched = sure
      if (candidates === sure) return matched
      await this.scan(allOf([condition, sql`(${must}) IS NOT TRUE`]), batch => {
        matched += batch.filter(matches).length
        return true
      })
      return matched
    })
  }

  /** Inside a transaction: hands the rows to `take` a batch at a time, while it returns true. */
  private async scan(condition: Sql, take: (batch: FeatureRecord[]) => boolean): Promise<void> {
    const { column, areas } = this.table.placement
    const builder = new RecordBuilder(this.table)
    const select = selectFeatures(this.table, {
      condition,
      limit: null,
      isOrdered: true,
      isRaw: this.isolatesBadGeometry
    })
    await this.run(sql`DECLARE candidates NO SCROLL CURSOR FOR ${select}`)
    for (;;) {
      const rawRows = await this.run(FETCH_BATCH, this.isolatesBadGeometry ? undefined : builder.add)
      if (this.isolatesBadGeometry) {
        const shapes = await convertEach(
          this.run,
          rawRows.map(row => row[SHAPE]),
          stored => inLonLat(stored, column, [...areas.keys()])
        )
        rawRows.forEach((row, i) => builder.add(row.with(SHAPE, shapes[i])))
      }
      const batch = builder.take()
      if (!take(batch) || batch.length < BATCH_ROWS) return
    }
  }
}
