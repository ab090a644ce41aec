import type { Position } from '../../model/change/change.js'
import type { Feed } from '../../model/change/feed.js'
import type { Committed, WriteBatch } from '../../model/change/write.js'
import type { Catalog } from '../../model/feature/collection.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { Box } from '../../model/geometry/box.js'
import type { Answer, FeatureQuery, Query, Source } from '../../model/query/source.js'
import type { UpdatePolicy } from '../../nodecache/coherence/coherence.js'
import type { NodeCache } from '../../nodecache/node-cache.js'
import type { DataAccess } from '../../origin/data-access.js'
import type { ChangeTreePlugin } from '../../origin/plugin.js'
import type { SplitScheme } from '../../overlay/context.js'
import type { OverlayCounts } from '../../overlay/overlay.js'
import type { Network } from '../../overlay/transport/network.js'
import type { WatchSettings, WatchStatus, Watches } from '../../push/rules/watch/watches.js'
import type { Publisher, PublisherCounts } from '../../push/sync/publisher.js'
import type { Clock } from '../../runtime/clock.js'
import type { Log } from '../../runtime/log.js'
import type { Random } from '../../runtime/random.js'
import type { PUSH_STRATEGIES } from '../defaults.js'
import type { ClientPushStatus } from './client-push-plugin.js'
import type { ClusterSnapshot } from './cluster-snapshot.js'

/** What a node runs on. The node closes the network when it stops, but the caller must close the source. */
export interface NodeEnvironment {
  network: Network
  clock: Clock
  random: Random
  log: Log
  /** Makes the node an origin. Without it the node is an edge, and must join. */
  source?: Source
  /** Told of each committed write, which is acknowledged only once this resolves. */
  onWritten?: (writes: Array<{ collection: string; position: Position | undefined }>) => Promise<void>
}

export interface NodeSettings extends WatchSettings {
  /** Multiaddrs of peers to join through. With none, the node starts an overlay. */
  join?: readonly string[]
  secret?: string
  /** 256 MiB by default. */
  cacheBytes?: number
  /** `benefit` by default. `lru` fetches every miss as cells and evicts the least recently used, as a baseline. */
  cachePolicy?: 'benefit' | 'lru'
  /** What decides which zone a joiner splits, and where. `workload` by default. */
  split?: SplitScheme
  /** The overlay's unit of time: a neighbour counts as dead after four silent heartbeats. 1000 by default. */
  heartbeatMs?: number
  /** How fast past load is forgotten. 60 heartbeats by default. */
  loadHalfLifeMs?: number
  /** Idle peers give up their zones to split the busiest. On by default, under the `workload` split. */
  followLoad?: boolean
  /** Entry peers remember owners. On by default; off gives plain greedy CAN routing. */
  learnOwners?: boolean
  /** Entry peers keep copies of hot cells. On by default. */
  hotCopies?: boolean
  /** The staleness bound for collections with a change log, unless a query sets its own. 1000 by default. */
  maxStalenessMs?: number
  /** The same for a collection without one. A minute by default. */
  revalidateAfterMs?: number
  /** When changes are applied to cached cells. `adaptive` by default. */
  updates?: UpdatePolicy
  /**
   * With `client`, an edge sends the changes that it writes straight to the interested edges that also use `client`.
   * `server` by default.
   */
  pushStrategy?: (typeof PUSH_STRATEGIES)[number]
  plugins?: readonly ChangeTreePlugin[]
}

/** A peer without its HTTP API: back end, node cache and overlay, wired together. */
export interface PeerNode {
  readonly catalog: Catalog
  query: (query: Query, signal?: AbortSignal) => Promise<Answer>
  /** An answer with that one feature or none, from the cache where it holds it. */
  item: (query: FeatureQuery, signal?: AbortSignal) => Promise<Answer>
  /** Always from the back end. */
  feature: (collection: string, id: string, signal?: AbortSignal) => Promise<FeatureRecord | undefined>
  /** Resolves once the back end has committed the batch. From then on, queries that enter here show it. */
  write: (batch: WriteBatch) => Promise<Committed>
  /** From now on, queries that enter here show a write that was made through another peer. */
  noteWrite: (collection: string, position: Position | undefined) => void
  /** The changes that reach this peer. */
  readonly feed: Feed
  /** Rules, and the pushes to their subscribers. */
  readonly watches: Watches
  /** This peer as the parent of SDK clients: it serves cells from the overlay's caches, and changes from its feed. */
  readonly forClients: DataAccess & Pick<Publisher, 'forget'>
  /** The node cache, for saving and restoring it across a restart. */
  readonly cache: Pick<NodeCache, 'getDesc' | 'read' | 'insert'>
  status: () => NodeStatus
  /** A snapshot of the cluster: each member's zones, counters and cached cells of the collection. */
  census: (collection: string) => Promise<ClusterSnapshot>
  /** Hands its zones to neighbours, then stops. */
  leave: () => Promise<void>
  /** Stops without telling its neighbours, as a crash would. */
  stop: () => Promise<void>
}

export interface NodeStatus {
  peerId: string
  addresses: string[]
  role: 'origin' | 'edge'
  /** The peer through which an edge last reached the data. */
  parent: string | null
  zones: Box[]
  neighbors: string[]
  cache: NodeCache['usage']
  /**
   * How far this peer has followed the change log, and what it sends its followers. `ageMs` is null until its position
   * has first been confirmed.
   */
  changes: { position: number; ageMs: number | null; tracked: string[] } & PublisherCounts
  /** What this peer has read from its back end, for its own queries and its edges'. Zero at an edge. */
  backend: { queries: number; features: number }
  /** Queries that entered here. `features` counts those returned, and `cachedFeatures` those that came from a cache. */
  queries: {
    total: number
    hits: number
    bypassed: number
    failed: number
    stale: number
    partial: number
    features: number
    cachedFeatures: number
  }
  overlay: OverlayCounts
  pushes: WatchStatus
  /** An origin supports Client-Push for any edge that asks, whatever its own `pushStrategy`. */
  clientPush: ClientPushStatus
  /** For each limit that has been reached, how often. */
  limitsReached: Record<string, number>
}
