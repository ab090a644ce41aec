import type { Position } from '../../model/change/change.js'
import type { Coverage, Region } from '../../model/change/feed.js'
import type { Layouts } from '../../model/grid/cells.js'
import type { ScopeEdits } from './scope-edits.js'
import { type Tile, tilesOf } from './tiles.js'

interface Subscription {
  collection: string
  tile: Tile
  /** How many coverages use the tile. */
  refCount: number
  /** The parent has answered a poll that added the tile to the scope. */
  isConfirmed: boolean
}

interface Waiter {
  subscriptions: Subscription[]
  resolve: () => void
  reject: (error: unknown) => void
}

/**
 * The regions whose changes a follower's listeners need, as reference-counted tiles. Regions share tiles, so the parent
 * sees few of them however many rules there are. In a poll, these are the edits with the mode `area`.
 */
export class TileSubscriptions {
  private readonly byName = new Map<string, Subscription>()
  private readonly unsent = new Set<Subscription>()
  private readonly waiters = new Set<Waiter>()

  constructor(
    private readonly layouts: Layouts,
    private readonly edits: ScopeEdits,
    private readonly onEdit: () => void
  ) {}

  get size(): number {
    return this.byName.size
  }

  cover(collection: string, region: Region): Coverage {
    const subscriptions = tilesOf(region, this.layouts.of(collection).grid.level).map(tile =>
      this.acquire(collection, tile)
    )
    const ready = subscriptions.every(({ isConfirmed }) => isConfirmed)
      ? Promise.resolve()
      : new Promise<void>((resolve, reject) => this.waiters.add({ subscriptions, resolve, reject }))
    // A caller that releases the coverage early never awaits `ready`, so a rejection would be unhandled.
    ready.catch(() => {})
    let held = subscriptions
    return {
      ready,
      release: () => {
        for (const subscription of held) this.release(subscription)
        held = []
      }
    }
  }

  /** Call it when a poll is sent with all the edits so far. Returns a function to call once the parent has answered. */
  beginPoll(): () => void {
    const sent = [...this.unsent]
    return () => {
      for (const subscription of sent) subscription.isConfirmed = this.unsent.delete(subscription)
      for (const waiter of this.waiters) {
        if (
          waiter.subscriptions.every(({ isConfirmed, refCount }) => isConfirmed || refCount === 0) &&
          this.waiters.delete(waiter)
        )
          waiter.resolve()
      }
    }
  }

  fail(error: unknown): void {
    for (const { reject } of this.waiters) reject(error)
    this.waiters.clear()
  }

  /** Subscribes to every tile again at a new parent. Confirmed tiles ask for a replay from `position`. */
  restart(position: Position): void {
    for (const { collection, tile, isConfirmed } of this.byName.values())
      this.edits.editTile(collection, tile, 'area', isConfirmed ? position : undefined)
  }

  private acquire(collection: string, tile: Tile): Subscription {
    let subscription = this.byName.get(nameOf({ collection, tile }))
    if (subscription === undefined) {
      this.byName.set(
        nameOf({ collection, tile }),
        (subscription = { collection, tile, refCount: 0, isConfirmed: false })
      )
      this.unsent.add(subscription)
      this.edits.editTile(collection, tile, 'area')
      this.onEdit()
    }
    subscription.refCount++
    return subscription
  }

  private release(subscription: Subscription): void {
    if (--subscription.refCount > 0) return
    this.byName.delete(nameOf(subscription))
    this.unsent.delete(subscription)
    this.edits.editTile(subscription.collection, subscription.tile, 'drop-area')
    this.onEdit()
  }
}

function nameOf({ collection, tile }: Pick<Subscription, 'collection' | 'tile'>): string {
  return `${tile.level} ${tile.key} ${collection}`
}
