/** The reply of `GET /console/cluster`, shared by the peer and the console's page. It uses no Node built-in. */
import type { Box } from '../../model/geometry/box.js'
import type { ClusterSnapshot } from '../node/cluster-snapshot.js'

export const VIEW_VERSION = 1

/** The demo's controls take only requests with this header, which no other site's page can send. */
export const DEMO_HEADER = 'disco-console'

/**
 * A collection up to this size is drawn whole. That query has no region, so it leaves the peers' caches as they are.
 */
export const MAX_WHOLE_FEATURES = 30_000

export interface DemoState {
  maxPeers: number
  /** The type of the features that the demo moves, if it moves any. */
  vehicleType?: string
}

export interface ClusterView extends ClusterSnapshot {
  version: number
  /** Where the map opens for each collection. Empty if the request names one. */
  homes: Array<[collection: string, home: Box | null]>
  baseMap?: { url: string; credit?: string }
  demo?: DemoState
}
