import type { CellChange, CellFeed, CellSink, ScopeCell } from '../../model/change/cell-feed.js'
import { type Reset, UNTRACKED, isReset } from '../../model/change/change.js'
import { applyPatch } from '../../model/change/patch.js'
import { type FeatureRecord, recordOfJson } from '../../model/feature/record.js'
import { belongsIn, isInnerOf } from '../../model/grid/cell-content.js'
import type { Layouts } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { FreshnessRequirement, Watermark } from '../../model/query/freshness.js'
import { Job } from '../../runtime/job.js'
import { type Cell, featureIn } from '../store/cell.js'
import type { CellObserver, CellStore } from '../store/cell-store.js'

/**
 * - `eager`: every change to a cell is sent and applied.
 * - `lazy`: the first change only marks the cell, and its next reader brings it up to date.
 * - `adaptive`: eager, until a cell has taken more changes since it was last read than a lazy catch-up would cost.
 */
export const UPDATE_POLICIES = ['adaptive', 'eager', 'lazy'] as const
export type UpdatePolicy = (typeof UPDATE_POLICIES)[number]

/**
 * A cell turns lazy after this many changes without a read. That is about what one catch-up costs, so by the ski-rental
 * argument the total is at most twice that of the better fixed policy.
 */
const MAX_UNREAD_CHANGES = 32
/** The list of tracked collections may be this much older than a query's staleness bound. */
const TRACKING_CHECK_MS = 2000

export interface CoherenceCounts {
  appliedChanges: number
  outdatedCells: number
  /** Cells that the log could not bring up to date. */
  behindCells: number
}

/** Is notified of what the change feed does to the cached cells. The SDK drives its watches from this. */
export interface CacheListener {
  /** The change has been applied to the followed cells. */
  applied: (change: CellChange) => void
  /** Cells began or ceased to be followed. `tookChanges` is true if changes were replayed as they caught up. */
  followingChanged: (tookChanges: boolean) => void
}

/** Keeps cached cells up to date from the change feed. `../store/cell.ts` shows the states of a cell. */
export class Coherence implements CellSink, CellObserver {
  readonly counts: CoherenceCounts = { appliedChanges: 0, outdatedCells: 0, behindCells: 0 }

  constructor(
    private readonly parts: { feed: CellFeed; layouts: Layouts; store: () => CellStore; listener?: CacheListener },
    private readonly policy: UpdatePolicy
  ) {
    parts.feed.attach(this)
  }

  /** A followed cell is as fresh as the feed, even if no change has touched it. Any other keeps its own watermark. */
  watermarkOf(cell: Cell): Watermark {
    const { position, settledAt, asOfMs } = cell
    if (cell.state !== 'following') return { position, settledAt, asOfMs }
    const { feed } = this.parts
    return { position: Math.max(position, feed.position), settledAt, asOfMs: Math.max(asOfMs, feed.confirmedMs) }
  }

  /**
   * Whether cells with this watermark are fresh enough. Times compare strictly, since a confirmation in the very
   * instant of the query may have missed a commit in that instant.
   */
  meets({ position, asOfMs }: Watermark, requirement: FreshnessRequirement, collection: string): boolean {
    if (position !== UNTRACKED) return asOfMs > requirement.sinceMs && position >= requirement.position
    return (
      asOfMs >
      Math.max(requirement.untrackedSinceMs, this.parts.feed.tracked.has(collection) ? requirement.sinceMs : -Infinity)
    )
  }

  /**
   * Refreshes the list of tracked collections in the background. Untracked cells cause no polls, so nothing else would
   * show that `disco track` has been run.
   */
  checkTracking({ sinceMs }: FreshnessRequirement): void {
    const { feed } = this.parts
    const target = { sinceMs: sinceMs - TRACKING_CHECK_MS, position: UNTRACKED }
    if (feed.confirmedMs < target.sinceMs) feed.catchUp(target).catch(() => {})
  }

  added(cell: Cell): void {
    if (cell.position !== UNTRACKED) this.follow(cell)
  }

  removed(cell: Cell): void {
    this.unfollow(cell, 'behind')
  }

  follow(cell: Cell): void {
    Object.assign(cell, this.watermarkOf(cell))
    cell.state = 'joining'
    this.parts.feed.follow(cell, this.policy === 'lazy')
  }

  async join(cells: readonly ScopeCell[], missed: readonly CellChange[] | undefined, job: Job): Promise<void> {
    const joining = new Set((cells as Cell[]).filter(({ state }) => state === 'joining'))
    for (const change of missed ?? []) {
      const touched = this.cellsTouchedBy(change).filter(cell => joining.has(cell))
      this.applyTo(touched, change)
      // A replay merges each feature's changes into one. A feature that seems to have stayed may have left and returned
      // meanwhile, so the cell is not settled before this position.
      for (const cell of touched) cell.settledAt = Math.max(cell.settledAt, change.position)
      if (job.isDue) await job.pause()
    }
    for (const cell of joining) {
      cell.unreadChanges = 0
      if (missed === undefined) this.markBehind(cell)
      else if (cell.state === 'joining') cell.state = 'following'
    }
    this.parts.store().trim()
    this.parts.listener?.followingChanged(missed !== undefined && missed.length > 0)
  }

  apply(change: CellChange | Reset): void {
    const store = this.parts.store()
    if (isReset(change)) {
      for (const cell of store.cells())
        if (cell.layout.collection.id === change.collection && cell.state === 'following') this.markBehind(cell)
      return
    }
    const cells = this.cellsTouchedBy(change).filter(
      ({ state, position }) => state === 'following' && position < change.position
    )
    this.applyTo(cells, change)
    for (const cell of cells) {
      if (this.policy === 'adaptive' && cell.unreadChanges > MAX_UNREAD_CHANGES)
        this.outdate(change.collection, cell.key)
    }
    store.trim()
    this.parts.listener?.applied(change)
  }

  outdate(collection: string, key: CellKey): void {
    const cell = this.parts.store().get(this.parts.layouts.of(collection), key)
    if (cell?.state !== 'following') return
    this.counts.outdatedCells++
    this.unfollow(cell, 'outdated')
  }

  restart(): void {
    for (const cell of this.parts.store().cells())
      if (cell.state === 'following' || cell.state === 'joining') this.follow(cell)
  }

  private cellsTouchedBy({ collection, from, to }: CellChange): Cell[] {
    const store = this.parts.store()
    const layout = this.parts.layouts.of(collection)
    return [...new Set([...store.near(layout, from), ...store.near(layout, to)])]
  }

  private applyTo(cells: readonly Cell[], change: CellChange): void {
    const held = cells.map(cell => featureIn(cell, change.id))
    const after = change.after instanceof Uint8Array ? this.patched(held, change, change.after) : change.after
    cells.forEach((cell, i) => {
      if (after === undefined) return this.markBehind(cell)
      const record = belongsIn(after, cell.key, cell.types, cell.layout) ? after : null
      if (record === null && held[i] === undefined) return
      this.parts.store().replace(cell, change.id, record)
      const staysInside =
        isInnerOf(change.from, cell.key, cell.layout.grid) && isInnerOf(change.to, cell.key, cell.layout.grid)
      // If the feature may have passed between cells, this one must not be combined with cells from before the change.
      // That includes any feature that enters, even by an insertion or a new type: a cell further behind may still hold
      // it.
      const mayBeElsewhere = held[i] === undefined || (change.to !== null && !staysInside)
      if (mayBeElsewhere) cell.settledAt = Math.max(cell.settledAt, change.position)
      // Live changes come in log order, so the cell has had all earlier ones. Replayed changes come in any order.
      if (cell.state === 'following') cell.position = change.position
      cell.unreadChanges++
      this.counts.appliedChanges++
    })
  }

  /**
   * The feature after the patch, or `undefined` if none of the cells holds the version that the patch was made from.
   */
  private patched(
    bases: ReadonlyArray<FeatureRecord | undefined>,
    { collection, id }: CellChange,
    patch: Uint8Array
  ): FeatureRecord | undefined {
    for (const base of bases) {
      const json = base && applyPatch(base.json, patch)
      if (json !== undefined) return recordOfJson(id, json, this.parts.layouts.of(collection).collection.typeProperty)
    }
    return undefined
  }

  private markBehind(cell: Cell): void {
    this.counts.behindCells++
    this.unfollow(cell, 'behind')
  }

  private unfollow(cell: Cell, state: 'outdated' | 'behind'): void {
    if (cell.state !== 'following' && cell.state !== 'joining') return
    Object.assign(cell, this.watermarkOf(cell))
    cell.state = state
    this.parts.feed.unfollow(cell)
    this.parts.listener?.followingChanged(false)
  }
}
