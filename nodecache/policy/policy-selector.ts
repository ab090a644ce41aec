import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Layout } from '../../model/grid/cells.js'
import type { PartQuery } from '../../model/query/part.js'
import { type Estimates, isTooCostly } from './estimates.js'
import type { CellHistory, History } from './history.js'
import type { WantedCell } from './planner.js'

/** New cells must be worth this many times those that they displace, or cells of similar worth would keep swapping. */
export const ADMISSION_MARGIN = 2
/**
 * The lead at which the policy switches, as a share of the time to refill the cache. A smaller lead is not worth
 * changing the cache's content for. The lead is also clamped to this.
 */
const LEAD_REFILLS = 0.5
/** The benefit shadow cache chooses its cells anew each time queries have read this many times the capacity. */
const CHOICE_CAPACITIES = 2

/** A cell in a shadow cache: its types, its size and the time to fetch it, without its features. */
interface ShadowCell {
  types: TypeSet
  bytes: number
  ms: number
}

/** One cell of a query, as the shadow caches see it. */
interface Read {
  cell: CellHistory
  /** What a shadow cache holds of it after the read. */
  shadow: ShadowCell
  /** Whether it is a hit in the LRU shadow cache. */
  isRecent: boolean
  /** Whether it is a hit in the benefit shadow cache. */
  isChosen: boolean
  /** What a miss costs. */
  ms: number
  /** Its features if it misses in both shadow caches, or else 0. */
  features: number
}

/**
 * Switches the cache between LRU and benefit. Past reads predict a hot spot's future, but not that of a few moving
 * clients, whose next cells have never been read. So every query is also run against two shadow caches, which hold no
 * features: one keeps the cells read last, and the other those of most benefit. The real cache follows the one that has
 * lately cost the back end less.
 */
export class PolicySelector {
  isRecencyAhead = false
  /** The LRU shadow cache, least recently used first. */
  private readonly recent = new Map<CellHistory, ShadowCell>()
  private recentBytes = 0
  private recentMs = 0
  /** The benefit shadow cache. */
  private chosen = new Map<CellHistory, ShadowCell>()
  /** The cells read since `choose` last ran. */
  private readonly contenders = new Map<CellHistory, ShadowCell>()
  private readBytes = 0
  /** The back-end time that LRU has saved over benefit. It is negative while benefit leads. */
  private leadMs = 0

  /** Each shadow cache holds at most `maxCells`, however small they are. */
  constructor(
    private readonly history: History,
    private readonly capacityBytes: number,
    private readonly maxCells: number
  ) {}

  /** Both shadow caches start with what the real cache holds. */
  seed(cell: CellHistory, shadow: ShadowCell): void {
    this.use(cell, shadow)
    if (this.chosen.size === this.maxCells) this.chosen.delete(this.chosen.keys().next().value!)
    this.chosen.set(cell, shadow)
  }

  note(query: PartQuery, layout: Layout, cells: readonly WantedCell[], estimates: Estimates): void {
    const reads = cells.map(cell => this.read(layout, cell, estimates))
    let recencyMs = 0
    let benefitMs = 0
    let newFeatures = 0
    for (const { isRecent, isChosen, ms, features } of reads) {
      if (!isRecent) recencyMs += ms
      if (!isChosen) benefitMs += ms
      newFeatures += features
    }
    if (benefitMs > 0) {
      const directMs = estimates.directMs(query)
      // The cache would bypass this query under either policy.
      if (isTooCostly(newFeatures, recencyMs / directMs, 1)) return
      benefitMs = Math.min(benefitMs, directMs)
    }
    for (const { cell, shadow } of reads) {
      this.use(cell, shadow)
      this.contenders.set(cell, shadow)
      this.readBytes += shadow.bytes
    }
    if (this.readBytes > CHOICE_CAPACITIES * this.capacityBytes || this.contenders.size > this.maxCells)
      benefitMs += this.choose()
    const maxLeadMs = LEAD_REFILLS * this.recentMs
    this.leadMs += benefitMs - recencyMs
    if (Math.abs(this.leadMs) <= maxLeadMs) return
    this.isRecencyAhead = this.leadMs > 0
    this.leadMs = Math.sign(this.leadMs) * maxLeadMs
  }

  private read(layout: Layout, { key, types }: WantedCell, estimates: Estimates): Read {
    const { hierarchy } = layout
    const cell = this.history.getOrCreate(layout, key)
    const recent = this.recent.get(cell)
    const chosen = this.chosen.get(cell)
    const isRecent = recent !== undefined && hierarchy.subsumes(recent.types, types)
    const isChosen = chosen !== undefined && hierarchy.subsumes(chosen.types, types)
    const held = isRecent ? recent : isChosen ? chosen : undefined
    if (held !== undefined) return { cell, shadow: held, isRecent, isChosen, ms: held.ms, features: 0 }
    const [{ features }] = estimates.cells([key], types)
    const ms = estimates.cellMs(key, features)
    const bytes = estimates.cardinality.bytes(features)
    const other = recent ?? chosen
    const shadow =
      other === undefined || hierarchy.subsumes(types, other.types)
        ? { types, bytes, ms }
        : { types: hierarchy.union(types, other.types), bytes: bytes + other.bytes, ms: ms + other.ms }
    return { cell, shadow, isRecent, isChosen, ms, features }
  }

  private use(cell: CellHistory, shadow: ShadowCell): void {
    this.forget(cell)
    this.recent.set(cell, shadow)
    this.recentBytes += shadow.bytes
    this.recentMs += shadow.ms
    while (this.recent.size > (this.recentBytes > this.capacityBytes ? 1 : this.maxCells))
      this.forget(this.recent.keys().next().value!)
  }

  private forget(cell: CellHistory): void {
    const shadow = this.recent.get(cell)
    if (shadow === undefined) return
    this.recent.delete(cell)
    this.recentBytes -= shadow.bytes
    this.recentMs -= shadow.ms
  }

  /** Refills the benefit shadow cache with the best cells. Returns the time to fetch those that are new to it. */
  private choose(): number {
    const before = this.chosen
    const ranked = [...new Map([...before, ...this.contenders])]
      .map(([cell, shadow]) => ({
        cell,
        shadow,
        benefit: ((this.history.reads(cell) * shadow.ms) / shadow.bytes) * (before.has(cell) ? ADMISSION_MARGIN : 1)
      }))
      .sort((a, b) => b.benefit - a.benefit)
    this.chosen = new Map()
    this.contenders.clear()
    this.readBytes = 0
    let freeBytes = this.capacityBytes
    let ms = 0
    for (const { cell, shadow } of ranked) {
      if (shadow.bytes > freeBytes || this.chosen.size === this.maxCells) continue
      freeBytes -= shadow.bytes
      this.chosen.set(cell, shadow)
      ms += Math.max(0, shadow.ms - (before.get(cell)?.ms ?? 0))
    }
    return ms
  }
}
