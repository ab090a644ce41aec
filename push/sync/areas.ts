import type { Position } from '../../model/change/change.js'
import type { Coverage, Region } from '../../model/change/feed.js'
import type { Layouts } from '../../model/grid/cells.js'
import type { ScopeEdits } from './scope-edits.js'
import { type Tile, tilesOf } from './tiles.js'

interface Area {
  collection: string
  tile: Tile
  claims: number
  /** The parent has it. */
  isLive: boolean
}

interface Waiting {
  areas: Area[]
  resolve: () => void
  reject: (error: unknown) => void
}

/**
 * The regions that a follower's listeners need, as tiles that they share. However many rules there are, the parent sees
 * few tiles.
 */
export class Areas {
  private readonly byName = new Map<string, Area>()
  private readonly unsent = new Set<Area>()
  private readonly waiting = new Set<Waiting>()

  constructor(
    private readonly layouts: Layouts,
    private readonly edits: ScopeEdits,
    private readonly onEdit: () => void
  ) {}

  get size(): number {
    return this.byName.size
  }

  cover(collection: string, region: Region): Coverage {
    const areas = tilesOf(region, this.layouts.of(collection).grid.level).map(tile => this.claim(collection, tile))
    const ready = areas.every(({ isLive }) => isLive)
      ? Promise.resolve()
      : new Promise<void>((resolve, reject) => this.waiting.add({ areas, resolve, reject }))
    // A caller that lets go before it is ready does not wait for it.
    ready.catch(() => {})
    let held = areas
    return {
      ready,
      release: () => {
        for (const area of held) this.release(area)
        held = []
      }
    }
  }

  /** Called as a poll goes out with all the edits so far. Returns what to call once the parent has answered it. */
  sending(): () => void {
    const sent = [...this.unsent]
    return () => {
      for (const area of sent) area.isLive = this.unsent.delete(area)
      for (const waiting of this.waiting) {
        if (waiting.areas.every(({ isLive, claims }) => isLive || claims === 0) && this.waiting.delete(waiting))
          waiting.resolve()
      }
    }
  }

  fail(error: unknown): void {
    for (const { reject } of this.waiting) reject(error)
    this.waiting.clear()
  }

  /** Asks a new parent for every area, with what has changed there since `position`. */
  restart(position: Position): void {
    for (const { collection, tile, isLive } of this.byName.values())
      this.edits.editArea(collection, tile, 'area', isLive ? position : undefined)
  }

  private claim(collection: string, tile: Tile): Area {
    let area = this.byName.get(nameOf({ collection, tile }))
    if (area === undefined) {
      this.byName.set(nameOf({ collection, tile }), (area = { collection, tile, claims: 0, isLive: false }))
      this.unsent.add(area)
      this.edits.editArea(collection, tile, 'area')
      this.onEdit()
    }
    area.claims++
    return area
  }

  private release(area: Area): void {
    if (--area.claims > 0) return
    this.byName.delete(nameOf(area))
    this.unsent.delete(area)
    this.edits.editArea(area.collection, area.tile, 'drop-area')
    this.onEdit()
  }
}

function nameOf({ collection, tile }: Pick<Area, 'collection' | 'tile'>): string {
  return `${tile.level} ${tile.key} ${collection}`
}
