import type { Collection, Statistics } from '../../../model/feature/collection.js'
import type { FeatureId } from '../../../model/feature/feature.js'
import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import { filterInTurns } from '../../../model/filter/deferral.js'
import { encodeExpression } from '../../../model/filter/expression-codec.js'
import type { NearestQuery, Page, Query } from '../../../model/query/source.js'
import type { Job } from '../../../runtime/job.js'
import { endOfLog } from '../change-log.js'
import { idKey, numberWrittenAs } from '../ids.js'
import type { Sqlite } from '../sqlite.js'
import { searchNearest } from './nearest-search.js'
import type { PagingMemo } from './paging-memo.js'
import { type Condition, type Prefilter, allOf, prefilterOf } from './prefilter.js'
import { type IdScan, type RowCursor, Rows, SLOTS_PER_STEP, atIds, atSlots, inFileOrder } from './rows.js'
import { type Candidates, RTree } from './rtree.js'
import { SortedIds } from './sorted-ids.js'
import { survey } from './survey.js'

/** A page has no `matched` count when that would mean filtering more features than this. */
const MAX_COUNTED_CANDIDATES = 200_000
/** A region with more features than this is read in id order, not through the R*Tree. */
const MAX_INDEXED_CANDIDATES = 250_000
/** So is one that holds more than this share of the collection, on the later pages. */
const MAX_INDEXED_SHARE = 0.25
/** Counts are cached by filter. A later page has a count only from there. */
const MAX_REMEMBERED_COUNTS = 32

type Batches = AsyncIterable<FeatureRecord[], void>

/** One query under way. */
interface Search extends Prefilter {
  limit: number
  job: Job
}

/** Answers queries on one collection. The R*Tree and SQL select candidates, and `compileFilter` decides which match. */
export class FeatureTable {
  private readonly rows: Rows
  private readonly tree: RTree
  private readonly counts = new Map<string, number | undefined>()

  constructor(
    private readonly sqlite: Sqlite,
    table: number,
    private readonly collection: Collection,
    private readonly paging: PagingMemo
  ) {
    this.rows = new Rows(sqlite, table)
    this.tree = new RTree(sqlite, table)
  }

  /** Call it when the features have changed. */
  forgetCounts(): void {
    this.counts.clear()
  }

  feature(id: string): FeatureRecord | undefined {
    return this.rows.one({ sql: 'id IN (?, ?)', values: [idKey(id), numberWrittenAs(id) ?? null] })[0]
  }

  nearest(query: NearestQuery, job: Job): Promise<FeatureRecord[]> {
    return searchNearest(this.tree, this.rows, query, prefilterOf(query.filter, this.collection), job)
  }

  statistics(job: Job): Promise<Statistics> {
    return survey(this.rows, this.tree, job)
  }

  async query({ filter, limit, after, count, maxBytes = Infinity }: Query, job: Job): Promise<Page> {
    const search: Search = { ...prefilterOf(filter, this.collection), limit, job }
    const key = count === false && after === undefined ? '' : encodeExpression(filter)
    const mustCount = count !== false && after === undefined && !this.counts.has(key)

    // Of C candidates among N features, sorting them costs C and a scan in id order about limit * N / C.
    const breakEven = Math.max(limit, SLOTS_PER_STEP, Math.sqrt(limit * this.rows.count))
    const maxSlots = mustCount ? MAX_INDEXED_CANDIDATES : Math.min(MAX_INDEXED_CANDIDATES, 4 * breakEven)
    const candidates = after === undefined ? await this.candidates(search, maxSlots) : null
    const batches =
      after === undefined ? this.firstPage(search, candidates, breakEven) : this.laterPage(search, after, key)
    const page = await takePage(batches, search, maxBytes)
    if (count === false) return page

    if (mustCount) {
      const matched = page.more ? await this.count(search, candidates) : page.records.length
      if (this.counts.size >= MAX_REMEMBERED_COUNTS) this.counts.clear()
      this.counts.set(key, matched)
    }
    const matched = search.matchesAll ? this.rows.count : this.counts.get(key)
    return matched === undefined ? page : { ...page, matched }
  }

  /** `null` if the filter has no region, or more than `maxSlots` features in it. */
  private async candidates({ region, envelopeTest, job }: Search, maxSlots: number): Promise<Candidates | null> {
    return region === null ? null : await this.tree.search(envelopeTest, maxSlots, job)
  }

  /** The candidates in id order, or in any order if they all fit the page. */
  private async *firstPage(search: Search, candidates: Candidates | null, breakEven: number): Batches {
    if (candidates === null) return yield* this.scan(search, this.rows.inIdOrder(undefined))
    const slots = candidates.matching.concat(candidates.undecided)
    const { types, limit, job } = search
    if (slots.length <= limit)
      return yield* this.rows.records(atSlots(inFileOrder(slots)), { where: types, wanted: limit }, job)
    let after: FeatureId | undefined
    if (slots.length > breakEven) {
      // Where ids follow place, a scan may pass most of the table first. It gets only as long as sorting would take.
      const scan = this.rows.inIdOrder(undefined, slots.length)
      yield* this.scan(search, scan)
      if ((after = scan.stoppedAt) === undefined) return
    }
    yield* this.inOrder(search, atIds((await this.sortedIds(slots, search)).after(after)), null)
  }

  /**
   * One page is often cheapest by a scan, and a whole export by sorting the candidates once. So they are sorted when
   * the scans for this filter have cost about as much as that would.
   */
  private async *laterPage(search: Search, start: FeatureId, key: string): Batches {
    const { sqlite, collection, rows } = this
    if (search.region === null) return yield* this.scan(search, rows.inIdOrder(start))
    const paging = this.paging.of(collection.id, key)
    const mostSlots = Math.min(MAX_INDEXED_CANDIDATES, MAX_INDEXED_SHARE * rows.count)
    let ids = await this.paging.currentIds(paging, sqlite, collection.id, search.envelopeTest, search.job)
    let after = start
    while (ids === undefined) {
      const maxSlots = Math.min(mostSlots, SLOTS_PER_STEP + paging.scannedRows)
      if (maxSlots > 1.5 * paging.fewestCandidates) {
        const found = await this.candidates(search, maxSlots)
        if (found !== null) {
          ids = await this.sortedIds(found.matching.concat(found.undecided), search)
          paging.sorted = { ids, since: endOfLog(sqlite), until: endOfLog(sqlite) }
          break
        }
        paging.fewestCandidates = maxSlots
      }
      const scan = rows.inIdOrder(after, SLOTS_PER_STEP + paging.scannedRows)
      try {
        yield* this.scan(search, scan)
      } finally {
        paging.scannedRows += scan.passedRows
      }
      if (scan.stoppedAt === undefined) return
      after = scan.stoppedAt
    }
    yield* this.inOrder(search, atIds(ids.after(after)), null)
  }

  private scan(search: Search, { next }: IdScan): Batches {
    return this.inOrder(search, next, allOf(search.region, search.types))
  }

  private inOrder({ limit, job }: Search, cursor: RowCursor, where: Condition | null): Batches {
    return this.rows.records(cursor, { where, wanted: limit + 1, isOrdered: true }, job)
  }

  private async sortedIds(slots: number[], { types, job }: Search): Promise<SortedIds> {
    const ids = new SortedIds()
    const cursor = atSlots(inFileOrder(slots))
    for (let selected; (selected = cursor(SLOTS_PER_STEP / 2)) !== undefined;) {
      if (job.isDue) await job.pause()
      ids.add(this.rows.ids(allOf(selected, types)))
    }
    return ids
  }

  /** Reads only the candidates that their envelopes and types do not settle. `undefined` if there are too many. */
  private async count(search: Search, candidates: Candidates | null): Promise<number | undefined> {
    const { rows } = this
    const { region, types, hasExactTypes, hasOnlyTypes, job } = search
    if (search.matchesAll) return rows.count
    if (candidates !== null) {
      const { matching, undecided } = candidates
      if (!hasExactTypes) return this.countMatches(search, atSlots(matching.concat(undecided)), types)
      const settled = types === null ? matching.length : await rows.countOf(atSlots(inFileOrder(matching)), types, job)
      return settled + (await this.countMatches(search, atSlots(inFileOrder(undecided)), types))
    }
    const where = allOf(region, types)
    if (hasOnlyTypes || rows.count > MAX_COUNTED_CANDIDATES) {
      if (region === null && types === null) return undefined
      const passing = await rows.countOf(rows.inSlotOrder(), where, job, MAX_COUNTED_CANDIDATES)
      if (passing > MAX_COUNTED_CANDIDATES) return undefined
      if (hasOnlyTypes) return passing
    }
    return this.countMatches(search, rows.inSlotOrder(), where)
  }

  private async countMatches({ matches, job }: Search, cursor: RowCursor, where: Condition | null): Promise<number> {
    let count = 0
    for await (const batch of this.rows.records(cursor, { where, wanted: Infinity }, job))
      count += (await filterInTurns(batch, matches, job)).length
    return count
  }
}

/** The first matches among the batches. */
async function takePage(batches: Batches, { matches, limit, job }: Search, maxBytes: number): Promise<Page> {
  const records: FeatureRecord[] = []
  let bytes = 0
  for await (const batch of batches) {
    const found = await filterInTurns(batch, matches, job)
    // A record keeps its whole pack in memory, so a few matches are copied out of it.
    for (const record of found.length < batch.length / 2 ? packRecords(found) : found) {
      if (records.length === limit || bytes > maxBytes) return { records, more: true }
      records.push(record)
      bytes += record.byteLength
    }
  }
  return { records, more: false }
}
