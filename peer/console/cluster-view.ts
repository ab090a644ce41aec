/** What `GET /console/cluster` gives: the contract between a peer and its page. Plain JSON, with no Node built-in. */
import type { Box } from '../../model/geometry/box.js'
import type { CellKey } from '../../model/grid.js'

export const VIEW_VERSION = 1

/** The demo's controls take only requests with this header, which no other site's page can send. */
export const DEMO_HEADER = 'disco-console'

/** A collection up to this size is drawn whole. That query has no region, so it leaves the peers' caches as they are. */
export const MAX_WHOLE_FEATURES = 30_000

/** Totals since a peer started, in their order on the wire. Add at the end. */
export const COUNTS = ['queries', 'hits', 'failed', 'stale', 'features', 'cachedFeatures', 'backendQueries', 'parts', 'pushesOnTime', 'pushesMissed'] as const
export type Counts = Record<typeof COUNTS[number], number>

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

export interface Census {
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

export interface DemoState {
  maxPeers: number
  /** The type of the features that the demo moves, if it moves any. */
  vehicleType?: string
}

export interface ClusterView extends Census {
  version: number
  /** Where the map opens for each collection. Empty if the request names one. */
  homes: Array<[collection: string, home: Box | null]>
  baseMap?: { url: string, credit?: string }
  demo?: DemoState
}
