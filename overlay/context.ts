import type { Description } from '../model/cells.js'
import type { Clock, Log, Random } from '../model/environment.js'
import type { Need } from '../model/freshness.js'
import type { Point } from '../model/geometry/box.js'
import type { CellKey } from '../model/grid.js'
import type { LimitCounter } from '../model/bounds.js'
import type { PartAnswer, PartQuery } from '../model/part.js'
import type { Snapshot } from '../model/scope.js'
import type { TypeSet } from '../model/types.js'
import type { Contact } from './network.js'

/** What every part of one peer's overlay works with. */
export interface Context {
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
  canAnswer: (collection: string, cell: CellKey, types: TypeSet, need: Need) => boolean
  getDesc: (includes: (center: Point) => boolean) => Description[]
  bytesByCell: () => WeightedPoint[]
  read: (description: Description) => Snapshot & { held: Description }
  insert: (description: Description, snapshot: Snapshot, options: { asCopy: boolean }) => void
  remove: (description: Description) => void
}

export function pick<Item> (items: readonly Item[], random: Random): Item | undefined {
  return items[Math.floor(random() * items.length)]
}

/** Runs one task at a time in the background. A failure is only logged: upkeep tries again on a later beat. */
export class Chore {
  isRunning = false

  constructor (private readonly name: string, private readonly log: Log) {}

  start (task: () => Promise<unknown>): void {
    if (this.isRunning) return
    this.isRunning = true
    void task()
      .catch((error: unknown) => this.log.debug({ error: String(error) }, `${this.name} failed`))
      .finally(() => { this.isRunning = false })
  }
}
