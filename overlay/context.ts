import type { TypeSet } from '../model/feature/type-hierarchy.js'
import type { Point } from '../model/geometry/box.js'
import type { Snapshot } from '../model/grid/cell-source.js'
import type { Description } from '../model/grid/cells.js'
import type { CellKey } from '../model/grid/grid.js'
import type { FreshnessRequirement } from '../model/query/freshness.js'
import type { PartAnswer, PartQuery } from '../model/query/part.js'
import type { Clock } from '../runtime/clock.js'
import type { LimitCounter } from '../runtime/limit-counter.js'
import type { Log } from '../runtime/log.js'
import type { Random } from '../runtime/random.js'
import type { Contact } from './transport/network.js'

/** The identity, clock and settings that all components of one peer's overlay share. */
export interface OverlayContext {
  self: Contact
  clock: Clock
  random: Random
  log: Log
  limits: LimitCounter
  settings: OverlaySettings
}

export type SplitScheme = 'workload' | 'cache' | 'random' | 'halves'

/** See `NodeSettings`. */
export interface OverlaySettings {
  split: SplitScheme
  heartbeatMs: number
  loadHalfLifeMs: number
  followLoad: boolean
  learnOwners: boolean
  hotCopies: boolean
}

export interface WeightedPoint {
  center: Point
  weight: number
}

/** The node cache, as the overlay sees it. */
export interface LocalCache {
  queryCells: (query: PartQuery, signal?: AbortSignal) => Promise<PartAnswer>
  holds: (collection: string, cell: CellKey, types: TypeSet) => boolean
  canAnswer: (collection: string, cell: CellKey, types: TypeSet, requirement: FreshnessRequirement) => boolean
  getDesc: (includes: (center: Point) => boolean) => Description[]
  bytesByCell: () => WeightedPoint[]
  read: (description: Description) => Snapshot & { held: Description }
  insert: (description: Description, snapshot: Snapshot, options: { asCopy: boolean }) => Promise<void>
  remove: (description: Description) => void
}

export function pickRandom<Item>(items: readonly Item[], random: Random): Item | undefined {
  return items[Math.floor(random() * items.length)]
}
