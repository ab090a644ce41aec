/** The result of crawling the cluster. It is plain JSON and uses no Node built-in, as the console's page imports it. */
import type { Box } from '../../model/geometry/box.js'
import type { CellKey } from '../../model/grid/grid.js'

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
  /** The time since it last confirmed its position in the change log. `null` if it follows no log. */
  changeAgeMs: number | null
  cacheBytes: number
  /** How many cells of the collection it caches. */
  cellCount: number
  /** The keys of those cells, cut to this member's share of the crawl's limit. */
  cells: readonly CellKey[]
}

export interface ClusterSnapshot {
  /** By the clock of the peer that took the snapshot. Only differences between such times are meaningful. */
  takenMs: number
  latencyBoundsMs: readonly number[]
  /** The peer that took the snapshot comes first. */
  members: Member[]
  /** Peers that a member names as neighbours, and that did not answer in time. */
  silent: string[]
  /** False if a limit ended the crawl early. */
  isComplete: boolean
}
