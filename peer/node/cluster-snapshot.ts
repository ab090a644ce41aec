import type { Box } from '../../model/geometry/box.js'
import type { CellKey } from '../../model/grid/grid.js'

/** What one peer learns of all the members. Plain JSON with no Node built-in, since the console's page reads it too. */

/** Totals since a peer started, in their order on the wire. Add at the end. */
export const COUNTS = [
  'queries',
  'hits',
  'failed',
  'stale',
  'features',
  'cachedFeatures',
  'backendQueries',
  'parts',
  'pushesOnTime',
  'pushesMissed'
] as const
export type Counts = Record<(typeof COUNTS)[number], number>

export interface Member {
  id: string
  role: 'origin' | 'edge'
  zones: Box[]
  counts: Counts
  /** Queries by duration: one count for each of `latencyBoundsMs`, and one for the rest. */
  latencies: readonly number[]
  /** Since it last confirmed the change log. `null` if it follows none. */
  changeAgeMs: number | null
  cacheBytes: number
  /** How many cells of the collection it caches. */
  cellCount: number
  /** Those cells, or as many as its share of the bound allows. */
  cells: readonly CellKey[]
}

export interface ClusterSnapshot {
  /** By the clock of the peer that took it. Only differences mean anything. */
  takenMs: number
  latencyBoundsMs: readonly number[]
  /** The peer that took it comes first. */
  members: Member[]
  /** Peers that a member names as neighbours, and that did not answer in time. */
  silent: string[]
  /** False if a bound ended the walk early. */
  isComplete: boolean
}
