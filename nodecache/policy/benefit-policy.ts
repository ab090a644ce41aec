import { totalByteLength } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import { MAX_FILL_FEATURES } from '../../model/grid/cell-source.js'
import { type Layout, groupCells, planCells } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { PartQuery } from '../../model/query/part.js'
import type { Clock } from '../../runtime/clock.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { Cell } from '../store/cell.js'
import type { CellStore } from '../store/cell-store.js'
import type { Eviction } from '../store/eviction.js'
import { FEATURE_OVERHEAD_BYTES } from './cardinality.js'
import { type CellEstimate, Estimates, SMALL_FEATURES, USUAL_FEATURE_BYTES, isTooCostly } from './estimates.js'
import { History } from './history.js'
import { FILL, type FillPlan, type Planner, type WantedCell } from './planner.js'
import { ADMISSION_MARGIN, PolicySelector } from './policy-selector.js'

/**
 * The weight of past reads halves each time the cache has served or stored this many times its capacity. Bypassed
 * queries do not count, so a scan ages nothing.
 */
const HALF_LIFE_CAPACITIES = 4
/** Types are widened only while the cache is less full than this. */
const WIDEN_BELOW_SHARE = 0.75
/** The share of all features that a type which was never fetched is assumed to have, when widening is considered. */
const UNKNOWN_TYPE_SHARE = 0.1
/** The history keeps one uncached cell for this many bytes of capacity, within the two limits below. */
const BYTES_PER_REMEMBERED_CELL = 16_384
const MIN_REMEMBERED_CELLS = 1024
const MAX_REMEMBERED_CELLS = 65_536

/** A query does not wait for a fill that has more features than this, and costs over so many times the query itself. */
const MAX_AWAITED_FEATURES = 4000
const MAX_AWAITED_COST = 3

const TRIAL_FILL: FillPlan = {
  choice: 'fill',
  reason: `These types are new, and are fetched unless they exceed ${SMALL_FEATURES} features.`,
  maxFeatures: SMALL_FEATURES
}

interface Parts {
  store: () => CellStore
  layouts: readonly Layout[]
  clock: Clock
  limits: LimitCounter
}

/**
 * Decides admission, eviction and the plan for a miss, by benefit: a cell's decayed reads × the time to fetch it ÷ its
 * bytes.
 */
export class BenefitPolicy implements Eviction, Planner {
  private readonly history: History
  private readonly estimates = new Map<Layout, Estimates>()
  /** Created when the cache is first full. */
  private selector: PolicySelector | undefined

  constructor(
    private readonly parts: Parts,
    private readonly capacityBytes: number
  ) {
    const remembered = Math.min(
      MAX_REMEMBERED_CELLS,
      Math.max(MIN_REMEMBERED_CELLS, Math.floor(capacityBytes / BYTES_PER_REMEMBERED_CELL))
    )
    this.history = new History(parts.store, parts.limits, remembered)
    for (const layout of parts.layouts)
      this.estimates.set(layout, new Estimates(layout, this.history, parts.clock, parts.limits))
  }

  /**
   * The logarithm of the cell's benefit, offset so that it stays the same as reads decay. While the selector prefers
   * LRU, it is the cell's last use instead.
   */
  worth(cell: Cell): number {
    if (this.selector?.isRecencyAhead === true) return cell.usedAt
    const { ms, bytes } = this.costOf(cell)
    return this.history.logReads(cell.layout, cell.key, cell.types) + Math.log2(ms / bytes)
  }

  noteRead(query: PartQuery, layout: Layout, cells: readonly WantedCell[]): void {
    this.history.trim()
    const { selector } = this
    let bytes = 0
    for (const { key, types, cached } of cells) {
      // Until the cache has been full, nothing depends on which types are read.
      this.history.noteRead(layout, key, selector && types)
      if (cached !== undefined) bytes += cached.ownBytes
    }
    this.advanceAge(bytes)
    if (selector === undefined) return
    const { isRecencyAhead } = selector
    selector.note(query, layout, cells, this.estimatesOf(layout))
    if (selector.isRecencyAhead !== isRecencyAhead) this.parts.store().reweigh()
  }

  choose(query: PartQuery, layout: Layout, absent: readonly WantedCell[]): FillPlan {
    const estimates = this.estimatesOf(layout)
    const cells = groupCells(absent.map(({ key, types }) => [key, types])).flatMap(({ cells, types }) =>
      estimates.cells(cells, types)
    )
    if (cells.some(({ features }) => features > MAX_FILL_FEATURES))
      return bypass(`A cell holds more than ${MAX_FILL_FEATURES} features, too many to cache.`)
    const fill = { ...FILL, features: new Map(cells.map(({ key, features }) => [key, features])) }
    const bytes = sum(cells, ({ features }) => estimates.cardinality.bytes(features))
    const features = sum(cells, cell => cell.features)
    const isGuess = cells.some(cell => cell.isGuess)
    // A bypass returns no cells, and cannot return a partial answer at the deadline.
    if (query.needsCells === true || query.allowPartial === true) return fill

    const fillMs = estimates.fillMs(cells)
    const directMs = estimates.directMs(query)
    const reads =
      sum(cells, cell => this.history.reads(this.history.get(layout, cell.key)) * cell.features) / Math.max(1, features)
    const costs = `about ${round(features)} features and ${round(fillMs)} ms as cells, ${round(directMs)} ms as asked`
    const weight = features * Math.max(1, estimates.cardinality.featureBytes / USUAL_FEATURE_BYTES)
    // With few and large features, the calls' own cost hides how many more of them a fill reads.
    const cost = weight > features ? Math.max(fillMs / directMs, features / query.limit) : fillMs / directMs
    const isCostly = isTooCostly(weight, cost, reads)
    // The estimate assumed that every feature has these types. A fill with a low limit finds out whether few do.
    if (isGuess) return isCostly || bytes > this.capacityBytes ? TRIAL_FILL : (this.widened(layout, absent) ?? fill)
    if (bytes > this.capacityBytes) return bypass(`The remainder would not fit in the cache: ${costs}.`)
    if (isCostly) return bypass(`The remainder is too large for how seldom it is read: ${costs}.`)

    const freeBytes = this.capacityBytes - this.parts.store().usage.bytes
    if (bytes > freeBytes && !this.isAdmitted(layout, cells, bytes - freeBytes)) {
      // Other peers hold the query's other cells, and a bypass would fetch those too.
      const wholeMs =
        (directMs * sum(planCells(query.filter, layout) ?? query.groups, countCells)) / sum(query.groups, countCells)
      if (fillMs > wholeMs) return bypass(`The cache is full of cells that are worth more: ${costs}.`)
      // Added to a cell that holds other types, the remainder would take those along when it is evicted.
      if (cells.some(({ key }) => this.parts.store().get(layout, key) !== undefined)) {
        return {
          ...fill,
          reason:
            'The remainder is fetched but not kept, ' +
            `since the cache is full of cells that are worth more: ${costs}.`,
          isKept: false
        }
      }
    }
    if (weight > MAX_AWAITED_FEATURES && cost > MAX_AWAITED_COST) {
      const reason = `The back end answers sooner, and the remainder is fetched for later queries: ${costs}.`
      return { ...fill, choice: 'bypass', reason, fillsInBackground: true }
    }
    return (
      this.widened(layout, absent) ?? { ...fill, reason: `The remainder is fetched for the types asked: ${costs}.` }
    )
  }

  noteFill(layout: Layout, contents: ReadonlyMap<CellKey, CellContent>, features: number, tookMs: number): void {
    const estimates = this.estimatesOf(layout)
    estimates.noteFill(contents, features, tookMs)
    this.advanceAge(estimates.cardinality.bytes(features))
  }

  noteTooLarge(layout: Layout, cells: ReadonlyMap<CellKey, TypeSet>, maxFeatures: number): void {
    this.estimatesOf(layout).noteTooLarge(cells, maxFeatures)
  }

  private isAdmitted(layout: Layout, cells: readonly CellEstimate[], displacedBytes: number): boolean {
    const estimates = this.estimatesOf(layout)
    if ((this.selector ??= this.startSelector()).isRecencyAhead) return true
    const savedMs = sum(
      cells,
      ({ key, types, features }) => this.history.readsOf(layout, key, types) * estimates.cellMs(key, features)
    )
    const benefit = savedMs / sum(cells, ({ features }) => estimates.cardinality.bytes(features))
    return Math.log2(benefit / ADMISSION_MARGIN) + this.history.age > this.parts.store().worthAtRisk(displacedBytes)
  }

  /**
   * A plan to fetch a wider type, for cells that are fetched for one type after another. It is chosen once the earlier
   * calls have cost as much as the wider fetch adds.
   */
  private widened(layout: Layout, absent: readonly WantedCell[]): FillPlan | undefined {
    const { hierarchy } = layout
    const estimates = this.estimatesOf(layout)
    const keys = absent.map(({ key }) => key)
    const asked = [...new Set(absent.map(({ types }) => types))].reduce((a, b) => hierarchy.union(a, b))
    if (asked === 'all') return undefined
    const fillMs = estimates.fillMs(estimates.cells(keys, asked, UNKNOWN_TYPE_SHARE))
    const roomBytes = this.capacityBytes * WIDEN_BELOW_SHARE - this.parts.store().usage.bytes
    const topLevelTypes = asked.map(type => type.split('/')[0])
    for (const widerTypes of ['all' as const, hierarchy.union([], topLevelTypes)]) {
      if (hierarchy.subsumes(asked, widerTypes)) continue
      const spentMs = sum(keys, key =>
        sum(
          this.history
            .get(layout, key)
            ?.sizes.filter(({ types }) => hierarchy.subsumes(widerTypes, types) && !hierarchy.subsumes(types, asked)) ??
            [],
          ({ features }) => estimates.cellMs(key, features)
        )
      )
      const cells = estimates.cells(keys, widerTypes, UNKNOWN_TYPE_SHARE)
      const widerMs = estimates.fillMs(cells)
      const mostFeatures = sum(cells, ({ features, rows, isGuess }) => (isGuess ? rows : features))
      if (
        spentMs === 0 ||
        widerMs > fillMs + spentMs ||
        mostFeatures > SMALL_FEATURES ||
        estimates.cardinality.bytes(mostFeatures) > roomBytes
      )
        continue
      const reason =
        `Other types took ${round(spentMs)} ms in these cells. ` +
        `The wider one takes about ${round(widerMs)} ms, and those asked ${round(fillMs)} ms.`
      return { choice: 'widen', reason, widerTypes }
    }
    return undefined
  }

  private startSelector(): PolicySelector {
    const selector = new PolicySelector(this.history, this.capacityBytes, this.history.maxUncached)
    const cells = this.parts.store().cells()
    for (const cell of cells.sort((a, b) => a.usedAt - b.usedAt)) {
      selector.seed(this.history.getOrCreate(cell.layout, cell.key), { types: cell.types, ...this.costOf(cell) })
    }
    return selector
  }

  private costOf({ layout, key, inner, crossing, ownBytes }: Cell): { ms: number; bytes: number } {
    const ms = this.estimatesOf(layout).cellMs(key, inner.size + crossing.length)
    return { ms, bytes: ownBytes + totalByteLength(crossing) + FEATURE_OVERHEAD_BYTES * crossing.length }
  }

  /** Decays past reads, for this many bytes served or stored. */
  private advanceAge(bytes: number): void {
    if (bytes > 0) this.history.age += Math.min(1, bytes / this.capacityBytes) / HALF_LIFE_CAPACITIES
  }

  private estimatesOf(layout: Layout): Estimates {
    return this.estimates.get(layout)!
  }
}

function bypass(reason: string): FillPlan {
  return { choice: 'bypass', reason }
}

function sum<Item>(items: readonly Item[], valueOf: (item: Item) => number): number {
  return items.reduce((total, item) => total + valueOf(item), 0)
}

function countCells({ cells }: { cells: readonly CellKey[] }): number {
  return cells.length
}

function round(value: number): number {
  return Number(value.toPrecision(2))
}
