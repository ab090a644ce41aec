import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { termsOf } from '../../model/filter/terms.js'
import { type Box, WORLD } from '../../model/geometry/box.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import { MAX_FILL_FEATURES } from '../../model/grid/cell-source.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { PartQuery } from '../../model/query/part.js'
import type { Clock } from '../../runtime/clock.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { CardinalityEstimator } from './cardinality.js'
import { FetchCost, type Work } from './fetch-cost.js'
import type { History } from './history.js'

/** A remainder this small is always fetched while there is room, so that an ordinary query is a hit the second time. */
export const SMALL_FEATURES = 8000
/** So is one that costs at most this many times the query itself. */
const MAX_FIRST_COST = 4
/** Features larger than this count as several, since the cost of fetching them is then in their bytes. */
export const USUAL_FEATURE_BYTES = 1000
/** A cell that was found too dense is tried again after this long, since it may have been emptied. */
const DENSE_FOR_MS = 600_000
/** From the sample alone, a cell counts as too dense only above this, which leaves a margin for sampling error. */
const DENSE_SAMPLE_FEATURES = 1.25 * MAX_FILL_FEATURES
/** A call fetches about this many cells, which share its cost. */
const CELLS_PER_CALL = 3

export interface CellEstimate extends Work {
  key: CellKey
  types: TypeSet
  /** Nothing is known of these types, so `features` rests on an assumed share. */
  isGuess: boolean
}

/** Estimates the cost of a miss in one collection, both as a fill of whole cells and as a direct query. */
export class Estimates {
  readonly cardinality: CardinalityEstimator
  readonly cost = new FetchCost()

  constructor(
    private readonly layout: Layout,
    private readonly history: History,
    private readonly clock: Clock,
    limits: LimitCounter
  ) {
    this.cardinality = new CardinalityEstimator(layout, limits)
  }

  /** `features` is past `MAX_FILL_FEATURES` only for a cell that no fill can fetch. */
  cells(keys: readonly CellKey[], types: TypeSet, assumedShare = 1): CellEstimate[] {
    const { hierarchy } = this.layout
    const share = this.cardinality.share(types)
    const sinceMs = this.clock.now() - DENSE_FOR_MS
    return keys.map(key => {
      const rows = this.cardinality.rows(key)
      const sizes =
        this.history
          .get(this.layout, key)
          ?.sizes.filter(({ features, atMs }) => features < MAX_FILL_FEATURES || atMs > sinceMs) ?? []
      const narrower = sizes.filter(size => hierarchy.subsumes(types, size.types))
      const known = narrower.find(size => hierarchy.subsumes(size.types, types))
      if (known !== undefined)
        return { key, types, features: known.features, rows: Math.max(rows, known.features), isGuess: false }
      const guess =
        types === 'all' && rows > DENSE_SAMPLE_FEATURES
          ? rows
          : Math.min(MAX_FILL_FEATURES, rows * (share ?? assumedShare))
      return {
        key,
        types,
        features: Math.max(guess, ...narrower.map(({ features }) => features)),
        rows,
        isGuess: share === undefined
      }
    })
  }

  fillMs(cells: readonly Work[]): number {
    return cells.reduce((ms, cell) => ms + this.cost.workMs(cell), this.cost.callMs)
  }

  /** What it would take to fetch the cell again. */
  cellMs(key: CellKey, features: number): number {
    return this.cost.callMs / CELLS_PER_CALL + this.cost.workMs({ features, rows: this.cardinality.rows(key) })
  }

  /**
   * The time to put this part of the query directly to the back end. An answer of several pages takes a second call, to
   * count its matches.
   */
  directMs({ filter, groups, limit, nearest }: PartQuery): number {
    if (nearest !== undefined) return this.cost.callMs + this.cost.workMs({ features: limit, rows: limit })
    const { grid, hierarchy } = this.layout
    const region = termsOf(filter, hierarchy).flatMap(({ region }) => region ?? [WORLD])
    let matches = 0
    let rows = 0
    for (const cell of groups.flatMap(({ cells, types }) => this.cells(cells, types))) {
      const box = grid.box(cell.key)
      const covered = Math.min(1, region.reduce((area, each) => area + overlap(each, box), 0) / overlap(box, box))
      matches += covered * cell.features
      rows += covered * cell.rows
    }
    const calls = matches > limit ? 2 : 1
    return calls * this.cost.callMs + this.cost.workMs({ features: Math.min(matches, limit), rows: calls * rows })
  }

  noteFill(contents: ReadonlyMap<CellKey, CellContent>, features: number, tookMs: number): void {
    const atMs = this.clock.now()
    let rows = 0
    for (const [key, content] of contents) {
      rows += this.cardinality.rows(key)
      this.cardinality.noteContent(key, content)
      this.history.noteSize(this.layout, key, {
        types: content.types,
        features: content.inner.length + content.crossing.length,
        atMs
      })
    }
    this.cost.note({ features, rows }, tookMs)
  }

  /**
   * Records a fill that was refused as too large. Its cells are assumed to hold twice the limit, so that the next
   * attempt fetches fewer at once. Only a cell that was fetched alone is marked as too dense.
   */
  noteTooLarge(cells: ReadonlyMap<CellKey, TypeSet>, maxFeatures: number): void {
    const atMs = this.clock.now()
    const guesses = [...cells].map(([key, types]) => this.cells([key], types)[0])
    const total = guesses.reduce((sum, { features }) => sum + features + 1, 0)
    for (const { key, types, features, rows, isGuess } of guesses) {
      const raised = Math.max(features, ((features + 1) * 2 * maxFeatures) / total)
      if (isGuess) this.cardinality.noteShare(types, rows, rows)
      this.history.noteSize(this.layout, key, {
        types,
        features: cells.size === 1 ? raised : Math.min(raised, MAX_FILL_FEATURES),
        atMs
      })
    }
  }
}

/**
 * Whether to bypass the cache for now. This is the ski rental rule: a large remainder is fetched only once its reads
 * would have paid for it. `cost` is the fill's cost as a multiple of the direct query's.
 */
export function isTooCostly(features: number, cost: number, reads: number): boolean {
  return features > SMALL_FEATURES && cost > Math.max(MAX_FIRST_COST, reads)
}

function overlap(a: Box, b: Box): number {
  return (
    Math.max(0, Math.min(a[2], b[2]) - Math.max(a[0], b[0])) * Math.max(0, Math.min(a[3], b[3]) - Math.max(a[1], b[1]))
  )
}
