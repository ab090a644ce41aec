import { type Position, UNTRACKED } from '../../model/change/change.js'
import { termsOf } from '../../model/filter/terms.js'
import { WORLD } from '../../model/geometry/box.js'
import { type Layout, type Layouts, MAX_QUERY_CELLS, planCells } from '../../model/grid/cells.js'
import { type FreshnessRequirement, type StalenessBounds, isSettled } from '../../model/query/freshness.js'
import { countOf, withRecordsOf } from '../../model/query/lazy-records.js'
import type { PartAnswer, PartQuery, PartSource } from '../../model/query/part.js'
import { type Decision, type PartPlan, leadingPart, planOf } from '../../model/query/plan.js'
import type { Answer, Query, Queryable } from '../../model/query/source.js'
import type { Clock } from '../../runtime/clock.js'
import { untilDeadline } from '../../runtime/deadline.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'

/** After this many reads in which features were moving between the cells, the query goes to the back end. */
const MAX_ROUNDS = 4

const NO_CELLS: Decision = { choice: 'probe', reason: 'No cell could be read in time.' }

/**
 * What is remembered of a collection's writes through this peer: the highest log position, when the last write was
 * acknowledged, and when the last one without a position was.
 */
const NOTHING_WRITTEN = { position: UNTRACKED, atMs: -Infinity, unplacedAtMs: -Infinity }

export interface CoordinatorLayers {
  layouts: Layouts
  cells: PartSource
  backend: Queryable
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
        ? { ...earlier, atMs, unplacedAtMs: atMs }
        : { ...earlier, atMs, position: Math.max(position, earlier.position) }
    )
  }

  async query(query: Query, signal?: AbortSignal): Promise<Answer> {
    const layout = this.layers.layouts.of(query.collection)
    const groups = planCells(query.filter, layout)
    const bypass = async (reason: string, parts: readonly PartPlan[] = []): Promise<Answer> => {
      const answer = await this.bypass(query, layout, signal)
      return query.explain === true ? { ...answer, plan: planOf({ choice: 'bypass', reason }, parts, layout) } : answer
    }
    if (groups === undefined) return bypass(`The query has no region, or covers more than ${MAX_QUERY_CELLS} cells.`)
    const { collection, filter, limit, after, deadlineMs, allowPartial, explain } = query
    const part: PartQuery = {
      collection,
      filter,
      limit,
      after,
      deadlineMs,
      allowPartial,
      explain,
      groups,
      requirement: this.requirementOf(query)
    }
    try {
      let first: PartAnswer | undefined
      for (let round = 0; round < MAX_ROUNDS; round++) {
        const answer = await this.layers.cells.queryCells(part, signal)
        const { watermark, plans } = answer
        const declined = plans.find(({ choice }) => choice === 'bypass')
        if (declined !== undefined) return bypass(declined.reason, plans)
        first ??= answer
        if (isSettled(watermark) || watermark.position === UNTRACKED || answer.isStale)
          return this.answerOf(answer, first, part, layout)
        // A feature has left one cell, and another may not have seen it arrive. Read again, with all at that position.
        part.requirement = { ...part.requirement, position: Math.max(part.requirement.position, watermark.settledAt) }
      }
    } catch (error) {
      if (!(error instanceof DiscoError && error.kind === 'too-large')) throw error
      return bypass(error.message)
    }
    return bypass('Features kept moving between the cells as they were read.')
  }

  private requirementOf({ collection, freshness = {} }: Query): FreshnessRequirement {
    const { maxAgeMs, minPosition } = freshness
    const nowMs = this.clock.now()
    const { position, atMs, unplacedAtMs } = this.written.get(collection) ?? NOTHING_WRITTEN
    return {
      sinceMs: Math.max(nowMs - (maxAgeMs ?? this.bounds.maxStalenessMs), unplacedAtMs),
      // Without a log, a position cannot be checked, so only a new fetch is sure to satisfy `minPosition`.
      untrackedSinceMs:
        minPosition === undefined ? Math.max(nowMs - (maxAgeMs ?? this.bounds.revalidateAfterMs), atMs) : nowMs,
      position: Math.max(minPosition ?? UNTRACKED, position),
      isStrict: maxAgeMs !== undefined || minPosition !== undefined
    }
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

  private async bypass(query: Query, { hierarchy }: Layout, signal?: AbortSignal): Promise<Answer> {
    const { clock } = this
    const startedMs = clock.now()
    try {
      const page = await untilDeadline(stop => this.layers.backend.query(query, stop), clock, query.deadlineMs, signal)
      const trace = { cache: 'bypass' as const, fetched: page.matched ?? page.records.length, hops: [] }
      return { ageMs: clock.now() - startedMs, isStale: false, missing: [], ...page, trace }
    } catch (error) {
      if (query.allowPartial !== true || !isOutOfReach(error)) throw error
      const missing = termsOf(query.filter, hierarchy).flatMap(({ region }) => region ?? [WORLD])
      return {
        records: [],
        more: false,
        ageMs: 0,
        isStale: false,
        missing,
        trace: { cache: 'bypass', fetched: 0, hops: [] }
      }
    }
  }
}
