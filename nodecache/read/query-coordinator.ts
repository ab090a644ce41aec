import { type Position, UNTRACKED } from '../../model/change/change.js'
import { FeatureRecord } from '../../model/feature/record.js'
import { TRUE, and } from '../../model/filter/expression.js'
import { termsOf } from '../../model/filter/terms.js'
import { type Point, WORLD } from '../../model/geometry/box.js'
import { MAX_DISTANCE_METERS } from '../../model/geometry/sphere.js'
import {
  type CellGroup,
  type Layout,
  type Layouts,
  MAX_QUERY_CELLS,
  MAX_SMALL_COLLECTION_FEATURES,
  planCells
} from '../../model/grid/cells.js'
import { MAX_GRID_LEVEL, WHOLE_COLLECTION } from '../../model/grid/grid.js'
import { sampledFeatures } from '../../model/grid/sample-density.js'
import { type FreshnessRequirement, type StalenessBounds, isSettled } from '../../model/query/freshness.js'
import { countOf, withRecordsOf } from '../../model/query/lazy-records.js'
import type { PartAnswer, PartQuery, PartSource } from '../../model/query/part.js'
import { type Decision, type PartPlan, leadingPart, planOf } from '../../model/query/plan.js'
import type { Answer, Circle, FeatureQuery, Query, Queryable, Source } from '../../model/query/source.js'
import type { Clock } from '../../runtime/clock.js'
import { untilDeadline } from '../../runtime/deadline.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import { NodeCache } from '../node-cache.js'

/** After this many reads in which features were moving between the cells, the query goes to the back end. */
const MAX_ROUNDS = 4

const NO_CELLS: Decision = { choice: 'probe', reason: 'No cell could be read in time.' }

/**
 * What is remembered of a collection's writes through this peer: the highest log position, when the last write was
 * acknowledged, and when the last one without a position was.
 */
const NOTHING_WRITTEN = { position: UNTRACKED, atMs: -Infinity, withoutPositionAtMs: -Infinity }

/** A search for the nearest reads at most so many circles, each at most so many times as wide as the last. */
const MAX_CIRCLES = 8
const MAX_GROWTH = 4
/**
 * The first circle is drawn to hold this many times the features wanted, of which a filter is taken to pass this share.
 */
const FIRST_CIRCLE_MARGIN = 3
const FILTER_SHARE = 0.1
const UNSAMPLED_CELL_FEATURES = 100

type CellsListener = (groups: readonly CellGroup[]) => void

/** Why the cache does not answer a query. */
interface Declined {
  reason: string
  plans: readonly PartPlan[]
}

const NO_REGION: Declined = {
  reason: `The query has no region, or covers more than ${MAX_QUERY_CELLS} cells.`,
  plans: []
}
const TOO_FAR: Declined = { reason: 'The nearest features lie beyond the cached cells.', plans: [] }

export interface CoordinatorLayers {
  layouts: Layouts
  cells: PartSource
  backend: Queryable
  /** Whether the collection has a change log. Without this, no collection is cached whole. */
  isTracked?: (collection: string) => boolean
  /** A search for the nearest turns to the back end once so many circles were fetched in vain. 1 by default. */
  maxFetchedCircles?: number
}

/**
 * Runs a query at the peer that received it. It turns the query into cells and a freshness requirement, and reads those
 * cells until they are consistent with each other. A query that cannot use the cache goes to the back end whole.
 */
export class QueryCoordinator implements Queryable {
  private readonly written = new Map<string, typeof NOTHING_WRITTEN>()

  constructor(
    private readonly layers: CoordinatorLayers,
    private readonly clock: Clock,
    private readonly bounds: StalenessBounds
  ) {}

  /** Read-your-writes: from now on, queries at this peer show the write. */
  noteWrite(collection: string, position: Position | undefined): void {
    const atMs = this.clock.now()
    const earlier = this.written.get(collection) ?? NOTHING_WRITTEN
    this.written.set(
      collection,
      position === undefined
        ? { ...earlier, atMs, withoutPositionAtMs: atMs }
        : { ...earlier, atMs, position: Math.max(position, earlier.position) }
    )
  }

  /** `onCells` is told the cells under each circle that a search for the nearest is about to read. */
  query(query: Query, signal?: AbortSignal, onCells?: CellsListener): Promise<Answer> {
    return query.nearest === undefined
      ? this.select(query, signal)
      : this.searchNearest(query, query.nearest, signal, onCells)
  }

  private requirementOf({ collection, freshness = {} }: Pick<Query, 'collection' | 'freshness'>): FreshnessRequirement {
    const { maxAgeMs, minPosition } = freshness
    const nowMs = this.clock.now()
    const { position, atMs, withoutPositionAtMs } = this.written.get(collection) ?? NOTHING_WRITTEN
    return {
      sinceMs: Math.max(nowMs - (maxAgeMs ?? this.bounds.maxStalenessMs), withoutPositionAtMs),
      // Without a log, a position cannot be checked, so only a new fetch is sure to satisfy `minPosition`.
      untrackedSinceMs:
        minPosition === undefined ? Math.max(nowMs - (maxAgeMs ?? this.bounds.revalidateAfterMs), atMs) : nowMs,
      position: Math.max(minPosition ?? UNTRACKED, position),
      isStrict: maxAgeMs !== undefined || minPosition !== undefined
    }
  }

  /** One feature: from this peer's own cache if that holds it, and otherwise from the back end. */
  async feature(
    query: FeatureQuery,
    cache: Pick<NodeCache, 'feature'>,
    backend: Pick<Source, 'feature'>,
    signal?: AbortSignal
  ): Promise<Answer> {
    const { clock } = this
    const { collection, id } = query
    const requirement = this.requirementOf(query)
    const answerOf = (record: FeatureRecord | undefined, asOfMs: number, isHit: boolean, isStale = false): Answer => ({
      records: record === undefined ? [] : [record],
      more: false,
      ageMs: Math.max(0, clock.now() - asOfMs),
      isStale,
      missing: [],
      trace: { cache: isHit ? 'hit' : 'bypass', fetched: Number(!isHit && record !== undefined), hops: [] }
    })
    const cached = await cache.feature(collection, id, requirement)
    if (cached !== undefined) return answerOf(cached.record, cached.watermark.asOfMs, true)
    const startedMs = clock.now()
    try {
      return answerOf(await backend.feature(collection, id, signal), startedMs, false)
    } catch (error) {
      const stale = isOutOfReach(error) && !requirement.isStrict ? await cache.feature(collection, id) : undefined
      if (stale === undefined) throw error
      return answerOf(stale.record, stale.watermark.asOfMs, true, true)
    }
  }

  private async select(query: Query, signal?: AbortSignal): Promise<Answer> {
    const layout = this.layers.layouts.of(query.collection)
    const groups = planCells(query.filter, layout) ?? this.asWholeCollection(layout)
    const result = groups === undefined ? NO_REGION : await this.readCells(query, groups, layout, signal)
    return 'reason' in result ? this.bypass(query, layout, result, signal) : result
  }

  /**
   * Reads the cells under ever wider circles, until one holds enough matches. Once a circle has had to be fetched and
   * was still too small, the back end's own index is the quicker way. The same query then gets one circle further
   * the next time.
   */
  private async searchNearest(
    query: Query,
    { center, radiusMeters }: Circle,
    signal?: AbortSignal,
    onCells?: CellsListener
  ): Promise<Answer> {
    const layout = this.layers.layouts.of(query.collection)
    const maxMeters = Math.min(radiusMeters, MAX_DISTANCE_METERS)
    let meters = firstRadiusMeters(query, center, layout)
    let declined = TOO_FAR
    let fetchesLeft = this.layers.maxFetchedCircles ?? 1
    let best: Answer | undefined
    for (let step = 0; step < MAX_CIRCLES; step++) {
      const nearest = { center, radiusMeters: Math.min(meters, maxMeters) }
      const groups = planCells(and([query.filter, { op: 'near', ...nearest }]), layout)
      if (groups !== undefined) onCells?.(groups)
      const result =
        groups === undefined ? TOO_FAR : await this.readCells({ ...query, nearest }, groups, layout, signal)
      if ('reason' in result) {
        declined = result
        break
      }
      const found = countOf((best = result))
      if (found === query.limit || meters >= maxMeters) return result
      if (result.missing.length > 0 || (result.trace.cache !== 'hit' && --fetchesLeft === 0)) break
      meters *= found === 0 ? MAX_GROWTH : Math.max(2, Math.min(MAX_GROWTH, 1.5 * Math.sqrt(query.limit / found)))
    }
    const answer = await this.bypass(query, layout, declined, signal)
    // If the back end is out of reach and a partial answer will do, the cache's is better than none.
    return answer.missing.length === 0 || best === undefined ? answer : { ...best, missing: answer.missing }
  }

  private asWholeCollection({ collection }: Layout): CellGroup[] | undefined {
    const { id, hasLevels, featureCount } = collection
    const isSmall = hasLevels === true && featureCount <= MAX_SMALL_COLLECTION_FEATURES
    return isSmall && this.layers.isTracked?.(id) === true ? [{ types: 'all', cells: [WHOLE_COLLECTION] }] : undefined
  }

  private async readCells(
    query: Query,
    groups: CellGroup[],
    layout: Layout,
    signal?: AbortSignal
  ): Promise<Answer | Declined> {
    const { collection, filter, limit, after, nearest, keepsLevel, deadlineMs, allowPartial, explain } = query
    const requirement = this.requirementOf(query)
    const part: PartQuery = {
      collection,
      filter,
      limit,
      after,
      nearest,
      keepsLevel,
      deadlineMs,
      allowPartial,
      explain,
      groups,
      requirement,
      isWhole: true
    }
    try {
      let first: PartAnswer | undefined
      for (let round = 0; round < MAX_ROUNDS; round++) {
        const answer = await this.layers.cells.queryCells(part, signal)
        const { watermark, plans } = answer
        const declined = plans.find(({ choice }) => choice === 'bypass')
        if (declined !== undefined) return { reason: declined.reason, plans }
        first ??= answer
        if (isSettled(watermark) || watermark.position === UNTRACKED || answer.isStale)
          return this.answerOf(answer, first, part, layout)
        // A feature has left one cell, and another may not have seen it arrive. Read again, with all at that position.
        part.requirement = { ...part.requirement, position: Math.max(part.requirement.position, watermark.settledAt) }
      }
    } catch (error) {
      if (!(error instanceof DiscoError && error.kind === 'too-large')) throw error
      return { reason: error.message, plans: [] }
    }
    return { reason: 'Features kept moving between the cells as they were read.', plans: [] }
  }

  private answerOf(
    answer: PartAnswer,
    { fetched, missedCells, cells, hops, plans }: PartAnswer,
    { after, explain }: Query,
    layout: Layout
  ): Answer {
    const { more, watermark, isStale, missing } = answer
    const matched = more || after !== undefined ? answer.inner + answer.crossing.length : countOf(answer)
    const cache = missedCells === 0 ? 'hit' : missedCells < cells ? 'partial' : 'miss'
    return withRecordsOf<Omit<Answer, 'records'>>(
      {
        more,
        matched,
        ageMs: Math.max(0, this.clock.now() - watermark.asOfMs),
        isStale,
        missing: missing.length === 0 ? [] : layout.grid.rectangles(missing),
        trace: { cache, fetched: Math.min(fetched, matched), hops },
        plan: explain === true ? planOf(leadingPart(plans) ?? NO_CELLS, plans, layout) : undefined
      },
      answer
    )
  }

  private async bypass(
    query: Query,
    layout: Layout,
    { reason, plans }: Declined,
    signal?: AbortSignal
  ): Promise<Answer> {
    const plan = query.explain === true ? planOf({ choice: 'bypass', reason }, plans, layout) : undefined
    const { clock } = this
    const startedMs = clock.now()
    try {
      const page = await untilDeadline(stop => this.layers.backend.query(query, stop), clock, query.deadlineMs, signal)
      const trace = { cache: 'bypass' as const, fetched: page.matched ?? page.records.length, hops: [] }
      if (query.nearest !== undefined) page.matched = page.records.length
      return { ageMs: clock.now() - startedMs, isStale: false, missing: [], ...page, trace, plan }
    } catch (error) {
      if (query.allowPartial !== true || !isOutOfReach(error)) throw error
      const filter = and([query.filter, query.nearest === undefined ? TRUE : { op: 'near', ...query.nearest }])
      const missing = termsOf(filter, layout.hierarchy).flatMap(({ region }) => region ?? [WORLD])
      return {
        records: [],
        more: false,
        ageMs: 0,
        isStale: false,
        missing,
        plan,
        trace: { cache: 'bypass', fetched: 0, hops: [] }
      }
    }
  }
}

/** From the density at the centre. It decides only how many circles the search takes. */
function firstRadiusMeters({ filter, limit }: Query, center: Point, layout: Layout): number {
  const { collection, grid } = layout
  const isSampled = collection.hasLevels === true && collection.sample.length > 0
  const level = isSampled ? grid.atLevel(MAX_GRID_LEVEL) : grid
  const cellFeatures = isSampled ? sampledFeatures(layout, level.cellAt(...center)) : UNSAMPLED_CELL_FEATURES
  const wanted = (FIRST_CIRCLE_MARGIN * (limit + 4)) / (filter === TRUE || !isSampled ? 1 : FILTER_SHARE)
  const cellMeters = (level.cellDegrees / 180) * MAX_DISTANCE_METERS
  const cellArea = cellMeters ** 2 * Math.max(0.1, Math.cos((center[1] * Math.PI) / 180))
  return Math.sqrt((wanted * cellArea) / cellFeatures / Math.PI)
}
