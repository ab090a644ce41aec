import type { CellChange, CellSink, ScopeCell } from '../../model/change/cell-feed.js'
import { isReset } from '../../model/change/change.js'
import type { Catalog } from '../../model/feature/collection.js'
import { versionOf } from '../../model/feature/version.js'
import { Layouts } from '../../model/grid/cells.js'
import { DEFAULT_BOUNDS } from '../../model/query/freshness.js'
import { NodeCache } from '../../nodecache/node-cache.js'
import { QueryCoordinator } from '../../nodecache/read/query-coordinator.js'
import type { Cell } from '../../nodecache/store/cell.js'
import { ParentCellClient } from '../../origin/parent-client.js'
import { CellFollower } from '../../push/sync/cell-follower.js'
import type { Clock } from '../../runtime/clock.js'
import { DiscoError } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import { descriptionFromWire } from '../../wire/messages/queries.js'
import { compareShortly } from '../../wire/messages/short-versions.js'
import type { AskParent, ParentRequestType } from '../../wire/rpc/protocol.js'
import { backOffMs } from '../connection/back-off.js'
import type { Link } from '../connection/link.js'
import { Heading } from './heading.js'
import { ship } from './shipping.js'

/**
 * Half of what a gateway lets a client follow. Empty cells take so few bytes that the capacity alone would not see to
 * that.
 */
const MAX_FOLLOWED_CELLS = 4096
/** The longest that a peer holds a poll. To ask for longer would only put off noticing that the peer is gone. */
const IDLE_POLL_MS = 30_000
/** More would not fit in a client's message. Features without a base come whole. */
const MAX_BASES = 8192

export interface ReplicaSettings {
  cacheBytes: number
  maxStalenessMs: number
}

export interface ReplicaObserver {
  /** A followed cell has taken the change. */
  applied: (change: CellChange) => void
  /** Cells caught up, went, or fell out of step. */
  changed: (tookChanges: boolean) => void
  /** Whether a watch depends on the cell. */
  isWatched: (cell: ScopeCell) => boolean
}

/** The client's part of one data set: an edge's node cache and follower, without an overlay. */
export class Replica {
  readonly layouts: Layouts
  readonly cache: NodeCache
  readonly entry: QueryCoordinator
  readonly heading = new Heading()
  /** By `cellName`. */
  readonly followed = new Map<string, Cell>()
  private isClosed = false

  constructor(
    readonly catalog: Catalog,
    link: Link,
    clock: Clock,
    { cacheBytes, maxStalenessMs }: ReplicaSettings,
    private readonly observer: ReplicaObserver
  ) {
    const layouts = (this.layouts = new Layouts(catalog))
    /**
     * Polls in a row that the peer has failed, being cut off itself. The follower's own retries are too quick for a
     * phone.
     */
    let refusals = 0
    // The link may come to lead to another data set, of which nothing must get in here.
    const guard = (): void => {
      if (this.isClosed) throw new DiscoError('unavailable', 'The data set has changed.')
    }
    const ask: AskParent = async (request, signal) => {
      const message = request as Parameters<AskParent>[0]
      if (message.type === 'Poll') {
        if (message.waitMs > 0 && !message.isWarm) message.waitMs = IDLE_POLL_MS
        // A peer that is cut off would answer a poll that demands nothing, and a watch would fall silent for good.
        message.maxAgeMs = Math.min(message.maxAgeMs, maxStalenessMs)
      }
      if (message.type === 'GetDeltas') message.bases = message.bases.slice(0, MAX_BASES)
      if (message.type === 'Compare') {
        const held = this.cache.read(descriptionFromWire(message.cells, layouts, Infinity)).records.map(versionOf)
        const comparison = await compareShortly(short => link.ask(short, signal, guard), message, held)
        if (comparison !== undefined) return comparison as never
      }
      const reply = link.ask<ParentRequestType>(message, signal, guard)
      if (message.type === 'Poll')
        reply.then(
          () => {
            refusals = 0
          },
          () => {
            if (link.state === 'online' && signal?.aborted !== true) refusals++
          }
        )
      return reply as never
    }
    const source = new ParentCellClient(ask, layouts, clock)
    const feed = new ObservedFollower(
      source,
      {
        clock: {
          now: () => clock.now(),
          after: (delayMs, action) =>
            link.retryAfter(delayMs + (refusals && backOffMs(refusals)), () => {
              if (!this.isClosed) action()
            })
        },
        random: Math.random
      },
      { id: '', confirmMs: Math.min(maxStalenessMs / 3, IDLE_POLL_MS), wantsPatches: true }
    )
    Object.assign(feed, { observer, followed: this.followed })
    this.cache = new NodeCache(
      { source, feed, layouts, clock, limits: new LimitCounter(), relate: () => null },
      { capacityBytes: cacheBytes, eviction: { worth: cell => this.worth(cell) } }
    )
    const bounds = { maxStalenessMs, revalidateAfterMs: Math.max(maxStalenessMs, DEFAULT_BOUNDS.revalidateAfterMs) }
    this.entry = new QueryCoordinator(
      { layouts, cells: this.cache, backend: { query: (query, signal) => ship(link, query, [], signal) } },
      clock,
      bounds
    )
  }

  /** Call it after cells were added. */
  trim(): void {
    const excess = this.followed.size - MAX_FOLLOWED_CELLS
    if (excess <= 0) return
    for (const { layout, key } of [...this.followed.values()]
      .sort((a, b) => this.worth(a) - this.worth(b))
      .slice(0, excess + MAX_FOLLOWED_CELLS / 16)) {
      this.cache.remove({ collection: layout.collection.id, groups: [{ types: 'all', cells: [key] }] })
    }
  }

  close(): void {
    this.isClosed = true
  }

  private worth(cell: ScopeCell): number {
    return (this.observer.isWatched(cell) ? 1000 : 0) - this.heading.remoteness(cell.layout.grid.center(cell.key))
  }
}

export function cellName(collection: string, key: number): string {
  return `${key} ${collection}`
}

/** Shows the observer what the follower and the cache tell each other. */
class ObservedFollower extends CellFollower {
  declare observer: ReplicaObserver
  declare followed: Map<string, Cell>

  override attach(sink: CellSink): void {
    const { observer } = this
    super.attach({
      apply(change) {
        sink.apply(change)
        if (!isReset(change)) observer.applied(change)
      },
      join(cells, missed) {
        sink.join(cells, missed)
        observer.changed(missed !== undefined && missed.length > 0)
      },
      outdate: (collection, key) => sink.outdate(collection, key),
      restart: () => sink.restart()
    })
  }

  override follow(cell: ScopeCell, isLazy: boolean): void {
    super.follow(cell, isLazy)
    this.followed.set(cellName(cell.layout.collection.id, cell.key), cell as Cell)
  }

  override unfollow(cell: ScopeCell): void {
    super.unfollow(cell)
    this.followed.delete(cellName(cell.layout.collection.id, cell.key))
    this.observer.changed(false)
  }
}
