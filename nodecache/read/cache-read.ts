import type { CellFeed } from '../../model/change/cell-feed.js'
import { Runs } from '../../model/feature/pack.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Relate } from '../../model/filter/predicates/spatial.js'
import { dealToCells } from '../../model/grid/cell-content.js'
import { MAX_FILL_FEATURES } from '../../model/grid/cell-source.js'
import { type Layout, MAX_SMALL_COLLECTION_FEATURES } from '../../model/grid/cells.js'
import { type CellKey, WHOLE_COLLECTION } from '../../model/grid/grid.js'
import { withLazyRecords } from '../../model/query/lazy-records.js'
import { pageOf } from '../../model/query/page.js'
import { type PartAnswer, type PartQuery, missingPart } from '../../model/query/part.js'
import type { PartPlan } from '../../model/query/plan.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import type { TimeSlices } from '../../runtime/time-slices.js'
import type { Coherence } from '../coherence/coherence.js'
import { FillLevels, trialFeatures } from '../policy/fill-levels.js'
import type { FillPlan, Planner, WantedCell } from '../policy/planner.js'
import type { CellStore } from '../store/cell-store.js'
import { lookUpCells } from './cell-lookup.js'
import type { Filled, Fills } from './fills.js'
import { NearestSelection } from './nearest-selection.js'
import { type Selected, Selection } from './selection.js'
import type { StaleFallback } from './stale-fallback.js'

/** Cells can be outdated during a wait for the feed. Waiting again is cheaper than fetching them. */
const MAX_CATCH_UPS = 3

const PROBE: FillPlan = { choice: 'probe', reason: 'Every cell is cached.' }
const AWAIT: FillPlan = {
  choice: 'fill',
  reason: 'The remainder is out of date, or is being fetched for another query.'
}

const TOO_LARGE: FillPlan = {
  choice: 'bypass',
  reason: 'The query has no region, and the collection is too large to cache whole.'
}

export interface CacheReadParts {
  store: CellStore
  coherence: Coherence
  fills: Fills
  planner: Planner
  feed: CellFeed
  feedFallback: StaleFallback
  fillFallback: StaleFallback
  slices: TimeSlices
  levels: FillLevels
  relate: Relate
  clock: Clock
}

/** What a second attempt at a read does differently. */
interface Retry {
  /** It joins no fill that another query began. */
  avoidsSharing?: boolean
  /** It fetches just the cells that were asked for. */
  avoidsCoarser?: boolean
}

/**
 * One query's read of the cache. It waits for the change feed if its cells lag, reads the cells that are cached (the
 * probe), and fetches the others (the remainder).
 */
export class CacheRead {
  private readonly selection: Selection | NearestSelection
  private wanted: readonly WantedCell[] = []
  private readonly missing: CellKey[] = []
  private isStale = false
  private hasCaughtUp = false
  private remainder: readonly WantedCell[] = []
  private fillPlan = PROBE

  constructor(
    private readonly parts: CacheReadParts,
    private readonly query: PartQuery,
    private readonly layout: Layout,
    private readonly retry: Retry = {}
  ) {
    const { filter, nearest, limit } = query
    this.selection =
      nearest === undefined
        ? new Selection(filter, layout, parts.relate)
        : new NearestSelection(filter, nearest, limit, layout, parts.relate)
  }

  async answer(signal?: AbortSignal): Promise<PartAnswer> {
    const { feed, feedFallback, coherence, planner, slices, clock } = this.parts
    const { query, layout, selection } = this
    const { requirement, deadlineMs } = query
    feed.keepWarm()
    let wanted = this.lookUp()
    if (this.retry.avoidsSharing !== true) planner.noteRead(query, layout, wanted)
    let failure: DiscoError | undefined
    for (let round = 0; round < MAX_CATCH_UPS && failure === undefined; round++) {
      const lagging = wanted.filter(
        cell =>
          !this.isUsable(cell) &&
          cell.cached !== undefined &&
          cell.cached.state !== 'behind' &&
          cell.cached.state !== 'untracked'
      )
      if (lagging.length === 0) break
      for (const { cached } of lagging) if (cached!.state === 'outdated') coherence.follow(cached!)
      failure = (await feedFallback.wait(feed.catchUp(requirement), !requirement.isStrict, deadlineMs)) ?? undefined
      while (slices.isOver) await slices.pause()
      this.hasCaughtUp = failure === undefined
      wanted = this.lookUp()
    }

    // The probe is read before the next await: while the remainder is fetched, its cells may change or be evicted.
    const remainder: WantedCell[] = []
    for (const cell of wanted) {
      if (this.isUsable(cell)) this.take(cell)
      else if (failure !== undefined && cell.cached !== undefined) this.fallBack(cell, failure)
      else remainder.push(cell)
    }
    const job = new Job(clock, { signal, deadlineMs })
    if (remainder.length > 0) return this.fetchRemainder(remainder, job, signal)
    const evaluating = selection.evaluate(job)
    if (evaluating !== undefined) await evaluating
    return this.result(job, 0)
  }

  private async fetchRemainder(remainder: readonly WantedCell[], job: Job, signal?: AbortSignal): Promise<PartAnswer> {
    const { fills, fillFallback, coherence, levels, slices } = this.parts
    const { query, layout, selection, retry } = this
    const { requirement, deadlineMs } = query
    const mayShareFills = retry.avoidsSharing !== true
    const readAgain = (change: Retry): Promise<PartAnswer> =>
      new CacheRead(this.parts, query, layout, { ...retry, ...change }).answer(signal)
    this.remainder = remainder
    const absent = fills.absent(layout, remainder, mayShareFills)
    const coarser = remainder.filter(({ isCoarser }) => isCoarser)
    const fillPlan = (this.fillPlan = this.planFill(absent))
    if (fillPlan.choice === 'bypass') {
      if (absent.some(({ isCoarser }) => isCoarser)) return readAgain({ avoidsCoarser: true })
      if (fillPlan.fillsInBackground === true)
        fills.fetch(layout, remainder, fillPlan, { requirement }, true).catch(() => {})
      return { ...missingPart([]), plans: [this.plan()] }
    }

    const mayServeStale = !requirement.isStrict && remainder.every(({ cached }) => cached !== undefined)
    signal?.throwIfAborted()
    const interest = new AbortController()
    const giveUp = (): void => interest.abort()
    signal?.addEventListener('abort', giveUp)
    const fetching = fills.fetch(
      layout,
      remainder,
      fillPlan,
      { requirement, deadlineMs, unwanted: interest.signal },
      mayShareFills
    )
    let filled: Filled[] | DiscoError
    try {
      filled = await fillFallback.wait(fetching, mayServeStale, deadlineMs)
    } catch (error) {
      if (!(error instanceof DiscoError && error.kind === 'too-large')) throw error
      levels.noteTooLarge(
        layout,
        remainder.filter(({ isCoarser, key }) => isCoarser === true || key === WHOLE_COLLECTION)
      )
      if (coarser.length === 0 || retry.avoidsCoarser === true) throw error
      return await readAgain({ avoidsCoarser: true })
    } finally {
      signal?.removeEventListener('abort', giveUp)
    }
    while (slices.isOver) await slices.pause()
    signal?.throwIfAborted()
    if (filled instanceof DiscoError) {
      // When stale cells answer instead, the fill goes on, to refresh them for the next query.
      if (!mayServeStale) giveUp()
      for (const cell of remainder) this.fallBack(cell, filled)
      // The deadline may be what ended the wait, and what is cached is still to be answered.
      const lateJob = new Job(job.clock, { signal })
      await selection.evaluate(lateJob)
      return this.result(lateJob, this.missing.length)
    }
    // A fill that another query began may have been read too early for this one.
    if (
      !filled.every(
        fill => fill.requirement === requirement || coherence.meets(fill.watermark, requirement, query.collection)
      )
    )
      return { ...(await readAgain({ avoidsSharing: true })), missedCells: remainder.length }
    await selection.evaluate(job)
    const probed = selection.selected().runs.count
    for (const [i, { key, types }] of remainder.entries()) {
      selection.addFetched(filled[i].contents.get(key)!, types, filled[i].watermark)
      if (job.isDue) await job.pause()
    }
    await selection.evaluate(job)
    return this.result(job, remainder.length, probed)
  }

  private planFill(absent: readonly WantedCell[]): FillPlan {
    const { planner, levels } = this.parts
    const { query, layout } = this
    if (absent.length === 0) return AWAIT
    const [{ key, types }] = absent
    if (key === WHOLE_COLLECTION && levels.isTooLarge(layout, key, types)) return TOO_LARGE
    const plan = planner.choose(query, layout, absent)
    const trialLimit =
      key === WHOLE_COLLECTION
        ? 2 * MAX_SMALL_COLLECTION_FEATURES
        : absent.some(({ isCoarser }) => isCoarser)
          ? absent.length * trialFeatures(layout.collection)
          : undefined
    return trialLimit === undefined
      ? plan
      : { ...plan, maxFeatures: Math.min(plan.maxFeatures ?? MAX_FILL_FEATURES, trialLimit) }
  }

  private lookUp(): WantedCell[] {
    const { query, layout } = this
    const { store, levels, fills } = this.parts
    const fillCellOf = (key: CellKey, types: TypeSet): CellKey =>
      fills.absent(layout, [{ key, types, cached: undefined }], true).length === 0
        ? key
        : levels.choose(layout, key, types)
    const mayFetchCoarser = query.keepsLevel !== true && this.retry.avoidsCoarser !== true
    return (this.wanted = lookUpCells(store, layout, query, mayFetchCoarser ? fillCellOf : undefined))
  }

  /** A cell that is known to have changed is worth one wait for its changes, even within the staleness bound. */
  private isUsable({ cached }: WantedCell): boolean {
    const { coherence } = this.parts
    if (cached === undefined || cached.state === 'behind' || (cached.state === 'outdated' && !this.hasCaughtUp))
      return false
    return (
      (this.hasCaughtUp && cached.state === 'following') ||
      coherence.meets(coherence.watermarkOf(cached), this.query.requirement, this.query.collection)
    )
  }

  private take({ cached, types }: WantedCell): void {
    this.parts.store.touch(cached!)
    if (cached!.state === 'untracked') this.parts.coherence.checkTracking(this.query.requirement)
    this.selection.add(cached!, types, this.parts.coherence.watermarkOf(cached!))
  }

  /** Handles a cell that could not be refreshed: uses what is cached, reports it as missing, or fails the query. */
  private fallBack(cell: WantedCell, failure: DiscoError): void {
    const { coherence } = this.parts
    const { requirement, collection, allowPartial } = this.query
    const isFreshEnough =
      cell.cached !== undefined && coherence.meets(coherence.watermarkOf(cell.cached), requirement, collection)
    if (isFreshEnough || (cell.cached !== undefined && !requirement.isStrict)) {
      this.isStale ||= !isFreshEnough
      this.take(cell)
    } else if (allowPartial === true) {
      const asked = this.query.groups.flatMap(({ cells }) => cells)
      this.missing.push(...asked.filter(key => this.layout.grid.contains(cell.key, key)))
    } else if (cell.cached === undefined || failure.kind === 'late') {
      throw failure
    } else {
      throw new DiscoError(
        'unavailable',
        `The cache is not as fresh as was asked, and cannot be brought up to date: ${failure.message}`
      )
    }
  }

  /** `probed` is how many matches came from cached cells. Leave it out if all did. */
  private result(job: Job, missedCells: number, probed?: number): PartAnswer | Promise<PartAnswer> {
    const { selection, query, wanted } = this
    const isShared = query.isWhole !== true && query.nearest === undefined && wanted.some(({ isCoarser }) => isCoarser)
    return isShared
      ? this.withinOwnCells(selection.selected(), job).then(own => this.answerOf(own, missedCells, probed))
      : this.answerOf(selection.selected(), missedCells, probed)
  }

  private answerOf(selected: Selected, missedCells: number, probed?: number): PartAnswer {
    const { selection, isStale, missing, query, wanted } = this
    const coarserCells = wanted.filter(({ isCoarser }) => isCoarser).map(({ key }) => key)
    const {
      crossing,
      runs: { count }
    } = selected
    const part = {
      more: false,
      inner: count - crossing.length,
      crossing,
      fetched: Math.max(0, count - (probed ?? count)),
      cells: wanted.length,
      missedCells,
      hops: [0],
      watermark: selection.watermark,
      isStale,
      coarserCells,
      missing,
      plans: query.explain === true ? [this.plan()] : []
    }
    return query.after === undefined && count <= query.limit
      ? withLazyRecords(part, selected)
      : Object.assign(part, selected.page?.(query) ?? pageOf(selected.records(), query))
  }

  /** A coarser cell reaches into other parts of the query, whose matches must not be counted here as well. */
  private async withinOwnCells(selected: Selected, job: Job): Promise<Selected> {
    const contents = [...(await dealToCells(selected.records(), this.query.groups, this.layout, job)).values()]
    const crossing = new Set(contents.flatMap(content => content.crossing))
    const records = [...contents.flatMap(content => content.inner), ...crossing]
    return {
      runs: new Runs().addRecords(records),
      records: () => records,
      crossing: Array.from(crossing, ({ id }) => id)
    }
  }

  private plan(): PartPlan {
    const { choice, reason, widerTypes } = this.fillPlan
    const remainder = this.remainder.map(({ key }) => key)
    const probe = this.wanted.map(({ key }) => key).filter(key => !remainder.includes(key))
    const askedTypes = [...new Set(this.remainder.map(({ types }) => types))].reduce<TypeSet>(
      (all, types) => this.layout.hierarchy.union(all, types),
      []
    )
    return {
      peer: '',
      hops: 0,
      choice,
      reason,
      probe,
      remainder,
      fetchedTypes: choice === 'bypass' ? [] : (widerTypes ?? askedTypes)
    }
  }
}
