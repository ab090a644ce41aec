import { compareIds } from '../../../model/feature/feature.js'
import { type FeatureRecord, repack } from '../../../model/feature/record.js'
import { filterInTurns } from '../../../model/filter/deferral.js'
import { type Matcher, compileFilter } from '../../../model/filter/evaluate.js'
import { type Box, boxUnion } from '../../../model/geometry/box.js'
import { deferring } from '../../../model/geometry/deferring.js'
import { relates } from '../../../model/geometry/relate.js'
import { MAX_DISTANCE_METERS, Ruler } from '../../../model/geometry/sphere.js'
import type { NearestQuery } from '../../../model/query/source.js'
import { Heap } from '../../../runtime/heap.js'
import { isFoundByIndex } from '../catalog/key.js'
import { ALWAYS, allOf } from '../sql.js'
import { meetsBox } from './region.js'
import type { ReadContext, Scanner } from './scanner.js'

/** A row that is known by its key and envelope alone. */
export interface Candidate {
  key: string
  envelope: Box
  /** It is no nearer than this. */
  leastMeters: number
  /** It is a match, and no further than this. `undefined` where only the record can tell. */
  mostMeters: number | undefined
}

const FETCH_BYTES = 256 * 1024

/** The rows that a search for the nearest has come across. It fetches only those that may be in the answer. */
export class NearestCandidates {
  private readonly matches: Matcher
  /** It may throw a `Deferral`, as `matches` may. */
  private readonly metersTo: (record: FeatureRecord) => number
  private readonly seen = new Set<string>()
  /** Rows whose fetching can lower the bound, nearest first. */
  private readonly unsure = new Heap<Candidate>((a, b) => a.leastMeters < b.leastMeters)
  private readonly sure: Candidate[] = []
  private readonly fetched: Array<{ record: FeatureRecord; meters: number }> = []
  /** The `count` lowest distances that matches are known not to exceed, highest first. */
  private readonly distances = new Heap<number>((a, b) => a > b)
  /** The highest of `distances`. */
  private furthestMeters = 0
  private fetchedRows = 0
  private readonly maxMeters: number

  constructor(
    private readonly context: ReadContext,
    private readonly scanner: Scanner,
    private readonly query: NearestQuery
  ) {
    this.matches = compileFilter(query.filter, context.table.collection, relates, { mayDefer: true })
    const ruler = new Ruler(query.center)
    this.metersTo = deferring(record => ruler.metersTo(record), { op: 'distance', center: query.center })
    this.maxMeters = Math.min(query.radiusMeters ?? Infinity, MAX_DISTANCE_METERS)
  }

  /** Whether `count` matches are known. */
  get isFull(): boolean {
    return this.distances.size === this.query.count
  }

  /** Nothing in the answer is further away. */
  get boundMeters(): number {
    return this.isFull ? Math.min(this.maxMeters, this.furthestMeters) : this.maxMeters
  }

  add(candidate: Candidate): void {
    if (candidate.leastMeters > this.boundMeters || this.seen.has(candidate.key)) return
    this.seen.add(candidate.key)
    if (candidate.mostMeters === undefined) return this.unsure.push(candidate)
    this.sure.push(candidate)
    this.noteMatch(candidate.mostMeters)
  }

  /** Fetches unsure rows, nearest first, until the others lie beyond the bound. */
  async tighten(): Promise<void> {
    for (;;) {
      const missing = this.query.count - this.distances.size
      const size = Math.max(
        1,
        missing,
        Math.min(Math.max(this.fetchedRows, 16), FETCH_BYTES / this.scanner.featureBytes)
      )
      const batch: Candidate[] = []
      while (batch.length < size && this.unsure.size > 0) {
        // The bound never rises, so a row beyond it is dropped for good.
        const candidate = this.unsure.pop()!
        if (candidate.leastMeters <= this.boundMeters) batch.push(candidate)
      }
      if (batch.length === 0) return
      await this.fetch(batch, meters => this.noteMatch(meters))
      this.fetchedRows += batch.length
    }
  }

  /** The nearest matches among the rows that were added. */
  async answer(): Promise<FeatureRecord[]> {
    await this.tighten()
    const { boundMeters } = this
    await this.fetch(this.sure.filter(({ leastMeters }) => leastMeters <= boundMeters))
    return this.fetched
      .sort((a, b) => a.meters - b.meters || compareIds(a.record.id, b.record.id))
      .slice(0, this.query.count)
      .map(({ record }) => record)
  }

  private noteMatch(meters: number): void {
    this.distances.push(meters)
    if (this.distances.size > this.query.count) this.distances.pop()
    this.furthestMeters = this.distances.pop()!
    this.distances.push(this.furthestMeters)
  }

  private async fetch(candidates: Candidate[], onMatch?: (meters: number) => void): Promise<void> {
    if (candidates.length === 0) return
    const { job, table } = this.context
    const { key, placement } = table
    // Where no index finds a key, the spatial one narrows the search.
    const place = isFoundByIndex(key)
      ? ALWAYS
      : meetsBox(placement, candidates.map(({ envelope }) => envelope).reduce(boxUnion), false).may
    const condition = allOf([key.among(candidates.map(each => each.key)), place])
    await this.scanner.select({ condition, limit: null, isOrdered: !key.isEnforced }, async batch => {
      const kept: Array<{ record: FeatureRecord; meters: number }> = []
      const keep = (record: FeatureRecord): boolean => {
        const meters = this.metersTo(record)
        if (meters > this.boundMeters) return false
        kept.push({ record, meters })
        onMatch?.(meters)
        return true
      }
      const records = await filterInTurns(await filterInTurns(batch, this.matches, job), keep, job)
      // A few are copied, since a record keeps its whole batch in memory.
      const held = 2 * kept.length < batch.length ? repack(records) : records
      held.forEach((record, i) => this.fetched.push({ record, meters: kept[i].meters }))
    })
  }
}
