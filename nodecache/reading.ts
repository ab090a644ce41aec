import type { Layout } from '../model/cells.js'
import type { Matcher } from '../model/evaluate-core.js'
import { DiscoError } from '../model/errors.js'
import type { CellKey } from '../model/grid.js'
import { pageOf } from '../model/page.js'
import { type PartAnswer, type PartQuery, missingPart } from '../model/part.js'
import type { PartPlan } from '../model/plan.js'
import { withFound } from '../model/runs.js'
import type { CellFeed } from '../model/scope.js'
import type { Slices } from '../model/slices.js'
import type { TypeSet } from '../model/types.js'
import type { CellStore } from './cell-store.js'
import type { Fills } from './fills.js'
import type { Patience } from './patience.js'
import type { Order, Planner, Wanted } from './planner.js'
import { Selection } from './selection.js'
import type { Upkeep } from './upkeep.js'

/** While some cells catch up, others may be outdated. Another wait is cheaper than a fill. */
const MAX_CATCH_UPS = 3

const PROBE: Order = { choice: 'probe', reason: 'Every cell is cached.' }
const AWAIT: Order = { choice: 'fill', reason: 'The remainder is out of date, or is being fetched for another query.' }

export interface ReadingParts {
  store: CellStore
  upkeep: Upkeep
  fills: Fills
  planner: Planner
  feed: CellFeed
  feedPatience: Patience
  fillPatience: Patience
  slices: Slices
}

/** One query's way through the cache: catch up if need be, answer the probe, fetch the remainder. */
export class Reading {
  private readonly selection: Selection
  private readonly missing: CellKey[] = []
  private isStale = false
  private hasCaughtUp = false
  private remainder: readonly Wanted[] = []
  private order = PROBE

  constructor (private readonly parts: ReadingParts, private readonly query: PartQuery, private readonly layout: Layout, private readonly matches: Matcher) {
    this.selection = new Selection(query.filter, matches, layout)
  }

  async answer (signal?: AbortSignal, mayShareFills = true): Promise<PartAnswer> {
    const { feed, feedPatience, fills, fillPatience, upkeep, planner, slices } = this.parts
    const { query, layout, selection } = this
    const { need, deadlineMs } = query
    feed.keepWarm()
    let wanted = this.lookUp()
    if (mayShareFills) planner.noteRead(query, layout, wanted)
    let failure: DiscoError | undefined
    for (let round = 0; round < MAX_CATCH_UPS && failure === undefined; round++) {
      const lagging = wanted.filter(cell => !this.isUsable(cell) && cell.old !== undefined && cell.old.state !== 'behind' && cell.old.state !== 'untracked')
      if (lagging.length === 0) break
      for (const { old } of lagging) if (old!.state === 'outdated') upkeep.follow(old!)
      failure = await feedPatience.wait(feed.catchUp(need), !need.isStrict, deadlineMs) ?? undefined
      while (slices.isOver) await slices.next
      this.hasCaughtUp = failure === undefined
      wanted = this.lookUp()
    }

    // The probe is read before the next await: while the remainder is fetched, its cells may change or be evicted.
    const remainder: Wanted[] = []
    for (const cell of wanted) {
      if (this.isUsable(cell)) this.take(cell)
      else if (failure !== undefined && cell.old !== undefined) this.makeDo(cell, failure)
      else remainder.push(cell)
    }
    if (remainder.length === 0) return this.result(wanted.length, 0)

    this.remainder = remainder
    const absent = fills.absent(layout, remainder, mayShareFills)
    const order = this.order = absent.length === 0 ? AWAIT : planner.choose(query, layout, absent)
    if (order.choice === 'bypass') return { ...missingPart([]), plans: [this.plan()] }

    const canDoWithout = !need.isStrict && remainder.every(({ old }) => old !== undefined)
    signal?.throwIfAborted()
    const interest = new AbortController()
    const giveUp = (): void => interest.abort()
    signal?.addEventListener('abort', giveUp)
    const fetching = fills.fetch(layout, remainder, order, { need, deadlineMs, unwanted: interest.signal }, mayShareFills)
    const filled = await fillPatience.wait(fetching, canDoWithout, deadlineMs).finally(() => signal?.removeEventListener('abort', giveUp))
    while (slices.isOver) await slices.next
    signal?.throwIfAborted()
    if (filled instanceof DiscoError) {
      // Stale cells that stand in are still brought up to date, for the next query.
      if (!canDoWithout) giveUp()
      for (const cell of remainder) this.makeDo(cell, filled)
      return this.result(wanted.length, this.missing.length)
    }
    // A fill that another query began may have been read too early for this one.
    if (!filled.every(fill => fill.need === need || upkeep.meets(fill.stamp, need, query.collection))) {
      return { ...await new Reading(this.parts, query, layout, this.matches).answer(signal, false), missedCells: remainder.length }
    }
    const probed = selection.selected().runs.count
    remainder.forEach(({ key, types }, i) => selection.addFetched(filled[i].contents.get(key)!, types, filled[i].stamp))
    return this.result(wanted.length, remainder.length, probed)
  }

  private lookUp (): Wanted[] {
    const wanted: Wanted[] = []
    for (const { types, cells } of this.query.groups) {
      for (const key of cells) wanted.push({ key, types, old: this.parts.store.find(this.layout, key, types) })
    }
    return wanted
  }

  /** A cell that is known to have changed is worth one wait for its changes, even while it is within the bound. */
  private isUsable ({ old }: Wanted): boolean {
    const { upkeep } = this.parts
    if (old === undefined || old.state === 'behind' || (old.state === 'outdated' && !this.hasCaughtUp)) return false
    return (this.hasCaughtUp && old.state === 'following') || upkeep.meets(upkeep.stampOf(old), this.query.need, this.query.collection)
  }

  private take ({ old, types }: Wanted): void {
    this.parts.store.touch(old!)
    if (old!.state === 'untracked') this.parts.upkeep.checkTracking(this.query.need)
    this.selection.add(old!, types, this.parts.upkeep.stampOf(old!))
  }

  /** The source is out of reach. */
  private makeDo (cell: Wanted, failure: DiscoError): void {
    const { upkeep } = this.parts
    const { need, collection, allowPartial } = this.query
    const isInBound = cell.old !== undefined && upkeep.meets(upkeep.stampOf(cell.old), need, collection)
    if (isInBound || (cell.old !== undefined && !need.isStrict)) {
      this.isStale ||= !isInBound
      this.take(cell)
    } else if (allowPartial === true) {
      this.missing.push(cell.key)
    } else if (cell.old === undefined || failure.kind === 'late') {
      throw failure
    } else {
      throw new DiscoError('unavailable', `The cache is not as fresh as was asked, and cannot be brought up to date: ${failure.message}`)
    }
  }

  /** `probed` is how many matches the cache had, if not all. */
  private result (cells: number, missedCells: number, probed?: number): PartAnswer {
    const { selection, isStale, missing, query } = this
    const selected = selection.selected()
    const { crossing, runs: { count } } = selected
    const plans = query.explain === true ? [this.plan()] : []
    const fetched = count - (probed ?? count)
    const part = { more: false, inner: count - crossing.length, crossing, fetched, cells, missedCells, hops: [0], stamp: selection.stamp, isStale, missing, plans }
    return query.after === undefined && count <= query.limit ? withFound(part, selected) : Object.assign(part, pageOf(selected.records(), query))
  }

  private plan (): PartPlan {
    const { choice, reason, widerTypes } = this.order
    const remainder = this.remainder.map(({ key }) => key)
    const probe = this.query.groups.flatMap(({ cells }) => cells).filter(key => !remainder.includes(key))
    const askedTypes = [...new Set(this.remainder.map(({ types }) => types))].reduce<TypeSet>((all, types) => this.layout.hierarchy.union(all, types), [])
    return { peer: '', hops: 0, choice, reason, probe, remainder, fetchedTypes: choice === 'bypass' ? [] : widerTypes ?? askedTypes }
  }
}
