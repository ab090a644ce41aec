import type { CellFeed } from '../../model/change/cell-feed.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Matcher } from '../../model/filter/evaluate.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import { withLazyRecords } from '../../model/query/lazy-records.js'
import { pageOf } from '../../model/query/page.js'
import { type PartAnswer, type PartQuery, missingPart } from '../../model/query/part.js'
import type { PartPlan } from '../../model/query/plan.js'
import { DiscoError } from '../../runtime/errors.js'
import type { TimeSlices } from '../../runtime/time-slices.js'
import type { Coherence } from '../coherence/coherence.js'
import type { FillPlan, Planner, WantedCell } from '../policy/planner.js'
import type { CellStore } from '../store/cell-store.js'
import type { Fills } from './fills.js'
import { Selection } from './selection.js'
import type { StaleFallback } from './stale-fallback.js'

/** While some cells catch up, others may be outdated. Another wait is cheaper than a fill. */
const MAX_CATCH_UPS = 3

const PROBE: FillPlan = { choice: 'probe', reason: 'Every cell is cached.' }
const AWAIT: FillPlan = {
  choice: 'fill',
  reason: 'The remainder is out of date, or is being fetched for another query.'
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
}

/**
 * One query's read of the cache. It waits for the change feed if its cells lag, reads the cells that are cached (the
 * probe), and fetches the others (the remainder).
 */
export class CacheRead {
  private readonly selection: Selection
  private readonly missing: CellKey[] = []
  private isStale = false
  private hasCaughtUp = false
  private remainder: readonly WantedCell[] = []
  private fillPlan = PROBE

  constructor(
    private readonly parts: CacheReadParts,
    private readonly query: PartQuery,
    private readonly layout: Layout,
    private readonly matches: Matcher
  ) {
    this.selection = new Selection(query.filter, matches, layout)
  }

  async answer(signal?: AbortSignal, mayShareFills = true): Promise<PartAnswer> {
    const { feed, feedFallback, fills, fillFallback, coherence, planner, slices } = this.parts
    const { query, layout, selection } = this
    const { requirement, deadlineMs } = query
    feed.keepWarm()
    let wanted = this.lookUp()
    if (mayShareFills) planner.noteRead(query, layout, wanted)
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
    if (remainder.length === 0) return this.result(wanted.length, 0)

    this.remainder = remainder
    const absent = fills.absent(layout, remainder, mayShareFills)
    const fillPlan = (this.fillPlan = absent.length === 0 ? AWAIT : planner.choose(query, layout, absent))
    if (fillPlan.choice === 'bypass') return { ...missingPart([]), plans: [this.plan()] }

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
    const filled = await fillFallback
      .wait(fetching, mayServeStale, deadlineMs)
      .finally(() => signal?.removeEventListener('abort', giveUp))
    while (slices.isOver) await slices.pause()
    signal?.throwIfAborted()
    if (filled instanceof DiscoError) {
      // When stale cells answer instead, the fill goes on, to refresh them for the next query.
      if (!mayServeStale) giveUp()
      for (const cell of remainder) this.fallBack(cell, filled)
      return this.result(wanted.length, this.missing.length)
    }
    // A fill that another query began may have been read too early for this one.
    if (
      !filled.every(
        fill => fill.requirement === requirement || coherence.meets(fill.watermark, requirement, query.collection)
      )
    ) {
      return {
        ...(await new CacheRead(this.parts, query, layout, this.matches).answer(signal, false)),
        missedCells: remainder.length
      }
    }
    const probed = selection.selected().runs.count
    remainder.forEach(({ key, types }, i) =>
      selection.addFetched(filled[i].contents.get(key)!, types, filled[i].watermark)
    )
    return this.result(wanted.length, remainder.length, probed)
  }

  private lookUp(): WantedCell[] {
    const wanted: WantedCell[] = []
    for (const { types, cells } of this.query.groups) {
      for (const key of cells) wanted.push({ key, types, cached: this.parts.store.find(this.layout, key, types) })
    }
    return wanted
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
      this.missing.push(cell.key)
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
  private result(cells: number, missedCells: number, probed?: number): PartAnswer {
    const { selection, isStale, missing, query } = this
    const selected = selection.selected()
    const {
      crossing,
      runs: { count }
    } = selected
    const plans = query.explain === true ? [this.plan()] : []
    const fetched = count - (probed ?? count)
    const part = {
      more: false,
      inner: count - crossing.length,
      crossing,
      fetched,
      cells,
      missedCells,
      hops: [0],
      watermark: selection.watermark,
      isStale,
      missing,
      plans
    }
    return query.after === undefined && count <= query.limit
      ? withLazyRecords(part, selected)
      : Object.assign(part, pageOf(selected.records(), query))
  }

  private plan(): PartPlan {
    const { choice, reason, widerTypes } = this.fillPlan
    const remainder = this.remainder.map(({ key }) => key)
    const probe = this.query.groups.flatMap(({ cells }) => cells).filter(key => !remainder.includes(key))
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
