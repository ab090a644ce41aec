import { type FeatureId, compareIds } from '../../../model/feature/feature.js'
import { type FeatureRecord, repack, totalByteLength } from '../../../model/feature/record.js'
import { filterInTurns } from '../../../model/filter/deferral.js'
import { type Matcher, compileFilter } from '../../../model/filter/evaluate.js'
import { relates } from '../../../model/geometry/relate.js'
import { pageOf } from '../../../model/query/page.js'
import type { Page, Query } from '../../../model/query/source.js'
import { inSnapshot, isGeometryFault } from '../database.js'
import { ALWAYS, type Bounds, NEVER, type Sql, allOf, exactly, isExact, sql } from '../sql.js'
import { FIRST_PAGE_BUDGET, countMatches, laterPageBudget } from './count.js'
import { checkAnswerSize, storedColumns } from './records.js'
import { type ReadContext, Scanner, type TakeRecords } from './scanner.js'

/** What to read: the matches with the lowest ids, or more of them. */
interface Search {
  bounds: Bounds
  matches: Matcher
  count: number
  after?: FeatureId
  maxBytes?: number
}

/**
 * Where the filter may drop rows, a statement asks for a tenth more and this many, as far as they fit `SPARE_BYTES`.
 */
const SPARE_ROWS = 32
const SPARE_BYTES = 64 * 1024
/** The same share of a long page's own bytes may be spare too. */
const SPARE_SHARE = 0.1
/**
 * A first page this large often holds all the matches, and is then read without ORDER BY. With one, PostgreSQL may walk
 * the key's index over the whole table instead of using the spatial index.
 */
const MIN_ROWS_TO_TRY_UNSORTED = 200

/** Ends a read that has reached `Query.maxBytes`. It is thrown, since the statement under way has to be given up. */
class PageFull extends Error {
  constructor(readonly page: Page) {
    super('The page is full.')
  }
}

/** The page of a `TableReader.query` that stopped at `maxBytes`. Any other error is thrown again. */
export function pageCutShort(error: unknown): Page {
  if (error instanceof PageFull) return error.page
  throw error
}

/**
 * Answers one request from one table. SQL selects candidates, and `compileFilter` decides which of them match. If
 * PostGIS fails on a geometry, the request is run again with the geometries converted in separate statements, and the
 * bad one is served as null.
 */
export class TableReader {
  private readonly scanner: Scanner

  constructor(private readonly context: ReadContext) {
    this.scanner = new Scanner(context)
  }

  /** Pass its error to `pageCutShort`, once the connection is released. */
  query({ filter, limit, after, count, maxBytes }: Query): Promise<Page> {
    const { context, scanner } = this
    const matches = compileFilter(filter, context.table.collection, relates, { mayDefer: true })
    return this.retryOnGeometryFault(async () => {
      const bounds = await scanner.bounds(filter)
      let counting: Promise<number | undefined> | undefined
      const countOnce = (): Promise<number | undefined> =>
        (counting ??= this.count({ bounds, matches, count: limit, after }))
      const isCountedBeyond = async (): Promise<boolean> =>
        count !== false && after === undefined && ((await countOnce()) ?? 0) > limit
      const page = await this.page({ bounds, matches, count: limit, after, maxBytes }, isCountedBeyond)
      if (count === false) return page
      if (after === undefined && !page.more) return { ...page, matched: page.records.length }
      const matched = await countOnce()
      if (matched !== undefined) return { ...page, matched }
      if (after === undefined) context.limits.reached('backend.countedRows')
      return page
    })
  }

  async feature(id: string): Promise<FeatureRecord | undefined> {
    const { key } = this.context.table
    const may = allOf([key.is(id), key.isPresent])
    const bounds = key.isEnforced ? exactly(may) : { may, must: NEVER }
    const [record] = await this.retryOnGeometryFault(() =>
      this.first({ bounds, matches: each => String(each.id) === id, count: 1 })
    )
    return record
  }

  private async retryOnGeometryFault<Result>(work: () => Promise<Result>): Promise<Result> {
    const { run, table, log } = this.context
    try {
      return await work()
    } catch (error) {
      if (!isGeometryFault(error)) throw error
      log.warn(
        { collection: table.collection.id, reason: (error as Error).message },
        'a geometry cannot be converted, and is served as null'
      )
      this.scanner.isolatesBadGeometry = true
      await run(sql`ROLLBACK`)
      return await work()
    }
  }

  private async count({ bounds, matches, count, after }: Search): Promise<number | undefined> {
    const { context, scanner } = this
    const budget =
      after === undefined ? FIRST_PAGE_BUDGET : await laterPageBudget(context, bounds, count, scanner.featureBytes)
    return budget && countMatches(context, scanner, bounds, matches, budget)
  }

  /** `isCountedBeyond` says whether a count that is due anyway shows that there are more matches than fit. */
  private async page(search: Search, isCountedBeyond: () => Promise<boolean>): Promise<Page> {
    const { run, table } = this.context
    const { bounds, after, count: limit } = search
    if (this.scanner.featureBytes < SPARE_BYTES || !table.key.isEnforced || limit < 1)
      return pageOf(await this.first({ ...search, count: limit + 1 }, limit), { after, limit })
    // Features this large are not read just to learn that there are more, unless SQL cannot tell.
    const found = await this.first(search, limit)
    if (found.length !== limit) return pageOf(found, { after, limit })
    const page = pageOf(found, { after, limit }, true)
    if (await isCountedBeyond()) return page
    const last = page.records[limit - 1].id
    const next = await run(sql`SELECT ${bounds.must} FROM (SELECT ${storedColumns(table)} FROM ${table.name} t
      WHERE ${allOf([bounds.may, table.key.after(last)])} ORDER BY ${table.key.order} LIMIT 1) t`)
    const more =
      next.length > 0 &&
      (next[0][0] === 't' || (await this.first({ ...search, count: 1, after: last, maxBytes: undefined })).length > 0)
    return { ...page, more }
  }

  /** The wanted records: all of them, or at least the `count` with the lowest ids. `limit` is the page's. */
  private async first(search: Search, limit = search.count): Promise<FeatureRecord[]> {
    const { scanner } = this
    const { run, table } = this.context
    const { bounds, count, after } = search
    const condition = allOf([bounds.may, after === undefined ? ALWAYS : table.key.after(after)])
    if (condition === NEVER) return []
    const isDecided = isExact(bounds) && table.key.isEnforced === true
    const spareRows = isDecided
      ? 0
      : Math.floor(SPARE_SHARE * count + Math.min(SPARE_ROWS, SPARE_BYTES / scanner.featureBytes))
    const rowLimit = Math.min(count + spareRows, Number.MAX_SAFE_INTEGER)
    const attempt = async (rows: Sql, isOrdered: boolean): Promise<FeatureRecord[] | undefined> => {
      const { found, take } = this.collector(search, limit)
      const read = await scanner.select({ condition: rows, limit: rowLimit, isOrdered }, take)
      return read < rowLimit || (isOrdered && found.length >= count) ? found : undefined
    }
    // Without spare rows, one that the filter drops would have all the others read twice.
    if (!scanner.isolatesBadGeometry && (isDecided || spareRows > 0)) {
      const unsorted = (await this.mayHoldAll(search, rowLimit)) ? await attempt(condition, false) : undefined
      const found =
        unsorted ??
        (this.mayWalk(search)
          ? await inSnapshot(run, async () => attempt((await this.walk(search, rowLimit)) ?? condition, true))
          : await attempt(condition, true))
      if (found !== undefined) return found
    }
    // Too few candidates matched. Scanning from the start, and not from the last row, keeps the page to one snapshot.
    const { found, take } = this.collector(search, limit)
    await inSnapshot(run, () => scanner.scan(condition, true, take, () => count - found.length))
    return found
  }

  /** Gathers the wanted records of the batches that `take` is given. */
  private collector(
    { matches, after, maxBytes = Infinity }: Search,
    limit: number
  ): { found: FeatureRecord[]; take: TakeRecords } {
    const { job, limits } = this.context
    const isWanted: Matcher =
      after === undefined ? matches : record => compareIds(record.id, after) > 0 && matches(record)
    const found: FeatureRecord[] = []
    let bytes = 0
    const take = async (batch: FeatureRecord[]): Promise<void> => {
      const wanted = await filterInTurns(batch, isWanted, job)
      // A few matches are copied, since a record keeps its whole batch in memory.
      for (const record of 2 * totalByteLength(wanted) < batch[0].pack.bytes.length ? repack(wanted) : wanted) {
        found.push(record)
        bytes += record.byteLength
        if (bytes <= maxBytes || found.length > limit) continue
        limits.reached('backend.pageBytes')
        throw new PageFull(pageOf(found, { limit }, true))
      }
      checkAnswerSize(bytes)
    }
    return { found, take }
  }

  /**
   * Whether there seem to be fewer candidates than `rowLimit`. A read with `maxBytes` is a fill, which expects that.
   */
  private async mayHoldAll({ bounds, count, after, maxBytes }: Search, rowLimit: number): Promise<boolean> {
    const { run, table } = this.context
    if (after !== undefined || count < MIN_ROWS_TO_TRY_UNSORTED || !table.key.isEnforced) return false
    if (maxBytes !== undefined) return true
    const [[rows]] = await run(
      sql`SELECT count(*) FROM (SELECT FROM ${table.name} t WHERE ${bounds.may} LIMIT ${rowLimit}) rows`
    )
    return Number(rows) < rowLimit
  }

  private mayWalk({ bounds, after }: Search): boolean {
    const { key } = this.context.table
    return after !== undefined && bounds.may !== ALWAYS && key.isEnforced === true && key.isIndexInOrder === true
  }

  /**
   * Looks for a later page's `rowLimit` candidates along the key's index, and gives a condition that selects them.
   *
   * Left to itself, the planner may sort all the remaining candidates for every page. A walk reads each row once in a
   * whole export, but is slow where candidates are rare. The two cost the same at √(rowLimit × rows of the table), so
   * the walk gives up after that many rows.
   */
  private async walk({ bounds, after }: Search, rowLimit: number): Promise<Sql | undefined> {
    const { run, table } = this.context
    const { key, name, collection } = table
    const stride = Math.ceil(Math.sqrt(rowLimit * Math.max(rowLimit, collection.featureCount)))
    const keys = await run(sql`SELECT ${key.text}
      FROM (SELECT ${storedColumns(table)} FROM ${name} t WHERE ${key.after(after!)} ORDER BY ${key.order}
        LIMIT ${stride}) t
      WHERE ${bounds.may} ORDER BY ${key.order} LIMIT ${rowLimit}`)
    return keys.length === rowLimit ? key.among(keys.map(([text]) => text!)) : undefined
  }
}
