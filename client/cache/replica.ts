import type { ScopeCell } from '../../model/change/cell-feed.js'
import type { Catalog } from '../../model/feature/collection.js'
import { Layouts } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import { DEFAULT_BOUNDS } from '../../model/query/freshness.js'
import type { CacheListener } from '../../nodecache/coherence/coherence.js'
import { NodeCache } from '../../nodecache/node-cache.js'
import { QueryCoordinator } from '../../nodecache/read/query-coordinator.js'
import { CellFollower } from '../../push/sync/cell-follower.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import { backOffMs } from '../connection/back-off.js'
import { GatewayClient } from '../connection/gateway-client.js'
import type { Link } from '../connection/link.js'
import { MovementTracker } from './movement-tracker.js'
import { ship } from './shipping.js'

/** Half of the gateway's `scopeCells` limit. Empty cells are so small that `cacheBytes` alone would exceed it. */
const MAX_FOLLOWED_CELLS = 4096
/** The longest that a peer holds a poll. Asking for longer would only delay noticing that the peer is gone. */
const IDLE_POLL_MS = 30_000

/** A search for the nearest fetches cells more readily than a peer's does, so that it can be repeated offline. */
const MAX_FETCHED_CIRCLES = 3

export interface ReplicaSettings {
  cacheBytes: number
  maxStalenessMs: number
}

export interface ReplicaCallbacks extends CacheListener {
  /** Whether a watch depends on the cell. Such cells are evicted last. */
  isWatched: (collection: string, key: CellKey) => boolean
}

/** The client's cache of one data set: the same node cache and follower that an edge has, without an overlay. */
export class Replica {
  readonly layouts: Layouts
  readonly cache: NodeCache
  readonly coordinator: QueryCoordinator
  readonly movement = new MovementTracker()
  private isClosed = false

  constructor(
    readonly catalog: Catalog,
    link: Link,
    clock: Clock,
    { cacheBytes, maxStalenessMs }: ReplicaSettings,
    private readonly callbacks: ReplicaCallbacks
  ) {
    const layouts = (this.layouts = new Layouts(catalog))
    // After a reconnection the peer may serve another data set, whose features must not get into this cache.
    const source = new GatewayClient(link, layouts, clock, () => {
      if (this.isClosed) throw new DiscoError('unavailable', 'The data set has changed.')
    })
    // The follower gets a clock whose timers wait while the link is offline, and back off while the peer is cut off
    // from the source. Its own quick retries would keep a phone's radio awake.
    const backOffClock: Clock = {
      now: () => clock.now(),
      after: (delayMs, action) =>
        link.retryAfter(delayMs + (source.failedPolls && backOffMs(source.failedPolls)), () => {
          if (!this.isClosed) action()
        })
    }
    const feed = new CellFollower(
      source,
      { clock: backOffClock, random: Math.random },
      {
        id: '',
        confirmMs: Math.min(maxStalenessMs / 3, IDLE_POLL_MS),
        wantsPatches: true,
        idleWaitMs: IDLE_POLL_MS,
        // Otherwise a peer that is cut off would go on answering polls, and a watch would never learn that it is stale.
        maxAgeMs: maxStalenessMs
      }
    )
    this.cache = new NodeCache(
      // Filters that need `relate` are always shipped to the peer, so that the SDK can do without jsts.
      { source, feed, layouts, clock, limits: new LimitCounter(), relate: () => null },
      { capacityBytes: cacheBytes, eviction: { worth: cell => this.worth(cell) }, listener: callbacks }
    )
    const bounds = { maxStalenessMs, revalidateAfterMs: Math.max(maxStalenessMs, DEFAULT_BOUNDS.revalidateAfterMs) }
    this.coordinator = new QueryCoordinator(
      {
        layouts,
        cells: this.cache,
        backend: { query: (query, signal) => ship(link, query, signal) },
        maxFetchedCircles: MAX_FETCHED_CIRCLES
      },
      clock,
      bounds
    )
  }

  /** Keeps the followed cells within the gateway's limit. Call it after cells were added. */
  trim(): void {
    this.cache.limitFollowedCells(MAX_FOLLOWED_CELLS)
  }

  close(): void {
    this.isClosed = true
  }

  /** The eviction priority. Watched cells are kept longest, then those that the user is near or moving towards. */
  private worth({ layout, key }: ScopeCell): number {
    return (
      (this.callbacks.isWatched(layout.collection.id, key) ? 1000 : 0) -
      this.movement.weightedDistance(layout.grid.center(key))
    )
  }
}
