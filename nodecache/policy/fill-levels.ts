import type { Collection } from '../../model/feature/collection.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { hashOf } from '../../model/feature/version.js'
import type { Box } from '../../model/geometry/box.js'
import type { CellContent } from '../../model/grid/cell-content.js'
import { LEVEL_STEP, type Layout } from '../../model/grid/cells.js'
import { featuresPerCell } from '../../model/grid/density.js'
import { type CellKey, MIN_GRID_LEVEL } from '../../model/grid/grid.js'
import { sampledFeatures } from '../../model/grid/sample-density.js'
import { BoundedMap } from '../../runtime/bounded-map.js'
import type { Clock } from '../../runtime/clock.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import type { WantedCell } from './planner.js'

/** A coarser cell is fetched only on trial, and given up if it holds more than this many times the usual features. */
const TRIAL_FACTOR = 4
const MIN_TRIAL_FEATURES = 256
/** How many levels above the collection's own a cell may be that is fetched because the area is sparse. */
const SPARSE_LEVELS = 2 * LEVEL_STEP
/** What fills have found is forgotten after this long, since the data changes. */
const REMEMBER_MS = 600_000
const MAX_OBSERVATIONS = 16_384

/** What fills have found within one cell. */
interface Observation {
  features: number
  /** The area that they covered, as a share of the cell's. */
  share: number
  sinceMs: number
}

/**
 * Chooses the level at which a missing cell is fetched, by the density where it lies. A small query in a city gets the
 * cell of the collection's own level, unless that has turned out to be crowded. In the countryside, once one miss has
 * shown an area to be nearly empty, the next fetches a cell of up to 256 times the area.
 */
export class FillLevels {
  private readonly observations: BoundedMap<string, Observation>

  /**
   * `owns` tells whether all of a box is this cache's to fetch. Otherwise several peers would each fetch a large cell.
   */
  constructor(
    private readonly clock: Clock,
    limits: LimitCounter,
    private readonly owns: (box: Box) => boolean = () => true
  ) {
    this.observations = new BoundedMap(MAX_OBSERVATIONS, () => limits.reached('rememberedDensities'))
  }

  /** The cell itself, or a coarser one to fetch in its place. */
  choose(layout: Layout, key: CellKey, types: TypeSet): CellKey {
    const { grid, collection } = layout
    for (const cell of coarserCells(layout, key)) {
      const observed = this.observed(layout, cell, types)
      const features = Math.max(observed ?? 0, sampledFeatures(layout, cell))
      const isFit =
        grid.levelOf(cell) >= grid.level
          ? features <= trialFeatures(collection)
          : observed !== undefined && features <= featuresPerCell(collection.featureCount) && this.owns(grid.box(cell))
      if (isFit) return cell
    }
    return key
  }

  /** Whether a fill of the cell was lately given up. */
  isTooLarge(layout: Layout, key: CellKey, types: TypeSet): boolean {
    return this.observed(layout, key, types) === Infinity
  }

  noteFill(layout: Layout, contents: ReadonlyMap<CellKey, CellContent>): void {
    const { grid } = layout
    for (const [key, { types, inner, crossing }] of contents) {
      for (const cell of [...coarserCells(layout, key), key])
        this.note(layout, cell, types, inner.length + crossing.length, 4 ** (grid.levelOf(cell) - grid.levelOf(key)))
    }
  }

  /** For cells whose fill was given up. */
  noteTooLarge(layout: Layout, cells: readonly WantedCell[]): void {
    for (const { key, types } of cells) this.note(layout, key, types, Infinity, 1)
  }

  /** How many features the cell would hold, were it all like the parts that have been fetched. */
  private observed(layout: Layout, key: CellKey, types: TypeSet): number | undefined {
    const observation = this.current(nameOf(layout, key, types))
    return observation && observation.features / observation.share
  }

  private note(layout: Layout, key: CellKey, types: TypeSet, features: number, share: number): void {
    if (layout.collection.hasLevels !== true) return
    const name = nameOf(layout, key, types)
    const { features: earlier = 0, share: covered = 0, sinceMs = this.clock.now() } = this.current(name) ?? {}
    this.observations.set(name, { features: earlier + features, share: covered + share, sinceMs })
  }

  private current(name: string): Observation | undefined {
    const observation = this.observations.get(name)
    return observation !== undefined && this.clock.now() - observation.sinceMs < REMEMBER_MS ? observation : undefined
  }
}

/** The most features that a cell may hold which is fetched in place of finer ones. */
export function trialFeatures({ featureCount }: Collection): number {
  return Math.max(MIN_TRIAL_FEATURES, TRIAL_FACTOR * featuresPerCell(featureCount))
}

/** The cells that may be fetched in place of this one, coarsest first. */
function coarserCells({ grid, collection }: Layout, key: CellKey): CellKey[] {
  const cells: CellKey[] = []
  const coarsest = Math.max(MIN_GRID_LEVEL, grid.level - SPARSE_LEVELS)
  if (collection.hasLevels === true)
    for (let level = grid.levelOf(key) - LEVEL_STEP; level >= coarsest; level -= LEVEL_STEP)
      cells.unshift(grid.ancestor(key, level))
  return cells
}

const encoder = new TextEncoder()

/** Clients choose the types, and so their length. Sets that share a hash only share an estimate. */
function nameOf({ collection }: Layout, key: CellKey, types: TypeSet): string {
  return `${key} ${types === 'all' ? '' : hashOf(encoder.encode(String(types)))} ${collection.id}`
}
