import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { Layout } from '../../model/grid/cells.js'
import type { PartQuery } from '../../model/query/part.js'
import { type Estimates, isDear } from './estimates.js'
import type { CellHistory, History } from './history.js'
import type { WantedCell } from './planner.js'

/**
 * To displace cells, others must be worth this many times as much. Else cells of like worth would keep changing places.
 */
export const ADMISSION_MARGIN = 2
/**
 * How far either side may lead, in the time it takes to fill the cache. A smaller lead is not worth a change of
 * content.
 */
const LEAD_REFILLS = 0.5
/** The model of benefit chooses its cells anew each time queries have read this many times the capacity. */
const CHOICE_CAPACITIES = 2

/** A cell as a model holds it. */
interface Shadow {
  types: TypeSet
  bytes: number
  ms: number
}

/** One cell of a query, as the models see it. */
interface Read {
  cell: CellHistory
  /** What a model holds of it afterwards. */
  shadow: Shadow
  isRecent: boolean
  isChosen: boolean
  /** What a model that lacks it pays. */
  ms: number
  /** Those that neither model has. */
  features: number
}

/**
 * Past reads foretell a hot spot's future, but not that of a few moving clients, whose next cells have never been read.
 * So two models of the cache, which hold no features, are shown every query: one keeps the cells read last and one
 * those of most benefit. The cache follows the one that has lately cost the back end less.
 */
export class PolicySelector {
  isRecencyAhead = false
  /** In order of use. */
  private readonly recent = new Map<CellHistory, Shadow>()
  private recentBytes = 0
  private recentMs = 0
  private chosen = new Map<CellHistory, Shadow>()
  /** Those read since the last choice. */
  private readonly contenders = new Map<CellHistory, Shadow>()
  private readBytes = 0
  /** What recency has saved over benefit. */
  private leadMs = 0

  /** Each model holds at most `maxCells`, however small they are. */
  constructor(
    private readonly history: History,
    private readonly capacityBytes: number,
    private readonly maxCells: number
  ) {}

  /** Both models start with what the cache holds. */
  seed(cell: CellHistory, shadow: Shadow): void {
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
      // The cache would bypass this query under either.
      if (isDear(newFeatures, recencyMs / directMs, 1)) return
      benefitMs = Math.min(benefitMs, directMs)
    }
    for (const { cell, shadow } of reads) {
      this.use(cell, shadow)
      this.contenders.set(cell, shadow)
      this.readBytes += shadow.bytes
    }
    if (this.readBytes > CHOICE_CAPACITIES * this.capacityBytes || this.contenders.size > this.maxCells)
      benefitMs += this.choose()
    const boundMs = LEAD_REFILLS * this.recentMs
    this.leadMs += benefitMs - recencyMs
    if (Math.abs(this.leadMs) <= boundMs) return
    this.isRecencyAhead = this.leadMs > 0
    this.leadMs = Math.sign(this.leadMs) * boundMs
  }

  private read(layout: Layout, { key, types }: WantedCell, estimates: Estimates): Read {
    const { hierarchy } = layout
    const cell = this.history.open(layout, key)
    const recent = this.recent.get(cell)
    const chosen = this.chosen.get(cell)
    const isRecent = recent !== undefined && hierarchy.subsumes(recent.types, types)
    const isChosen = chosen !== undefined && hierarchy.subsumes(chosen.types, types)
    const held = isRecent ? recent : isChosen ? chosen : undefined
    if (held !== undefined) return { cell, shadow: held, isRecent, isChosen, ms: held.ms, features: 0 }
    const [{ features }] = estimates.cells([key], types)
    const ms = estimates.cellMs(key, features)
    const bytes = estimates.census.bytes(features)
    const other = recent ?? chosen
    const shadow =
      other === undefined || hierarchy.subsumes(types, other.types)
        ? { types, bytes, ms }
        : { types: hierarchy.union(types, other.types), bytes: bytes + other.bytes, ms: ms + other.ms }
    return { cell, shadow, isRecent, isChosen, ms, features }
  }

  private use(cell: CellHistory, shadow: Shadow): void {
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

  /** Returns the time it takes to fetch the newly chosen. */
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
