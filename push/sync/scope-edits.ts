import type { ScopeCell } from '../../model/change/cell-feed.js'
import { type Position, UNTRACKED } from '../../model/change/change.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { ScopeEdit, ScopeMode } from './poll.js'
import type { Tile } from './tiles.js'

/** In one poll, beside the areas that it asks for. */
const MAX_EDITED_TILES = 4096

interface Pending extends Tile {
  collection: string
  mode: ScopeMode
  types: TypeSet
  since: Position
  cell?: ScopeCell
}

/** Edits on their way to the parent, with the cells behind each. */
export interface SentEdits {
  edits: ScopeEdit[]
  cells: ScopeCell[][]
  /** Puts them back, after a poll that failed. */
  restore: () => void
}

/** What a follower has yet to tell its parent of its scope. Of two edits of one tile, the later stands. */
export class ScopeEdits {
  private readonly cells = new Map<string, Pending>()
  private readonly areas = new Map<string, Pending>()

  get size(): number {
    return this.cells.size + this.areas.size
  }

  editCell(cell: ScopeCell, mode: 'eager' | 'lazy' | 'drop-cell'): void {
    const { layout, key, types, position } = cell
    const place = { collection: layout.collection.id, level: layout.grid.level, key, mode }
    this.cells.set(
      `${key} ${place.collection}`,
      mode === 'drop-cell' ? { ...place, types: 'all', since: UNTRACKED } : { ...place, types, since: position, cell }
    )
  }

  editArea(collection: string, { level, key }: Tile, mode: 'area' | 'drop-area', since: Position = UNTRACKED): void {
    this.areas.set(`${level} ${key} ${collection}`, { collection, level, key, mode, types: 'all', since })
  }

  clear(): void {
    this.cells.clear()
    this.areas.clear()
  }

  /**
   * One poll's worth, those that are alike as one. All new areas go at once, since their replays must be merged in
   * order.
   */
  take(): SentEdits {
    const taken: Array<[Map<string, Pending>, string, Pending]> = []
    const groups = new Map<string, { edit: ScopeEdit; cells: ScopeCell[] }>()
    for (const list of [this.areas, this.cells]) {
      for (const [name, pending] of list) {
        const isFull = taken.length >= MAX_EDITED_TILES
        if (isFull && list === this.cells) break
        if (isFull && pending.mode === 'drop-area') continue
        list.delete(name)
        taken.push([list, name, pending])
        const { key, cell, ...alike } = pending
        const likeness = JSON.stringify(alike)
        if (!groups.has(likeness)) groups.set(likeness, { edit: { ...alike, keys: [] }, cells: [] })
        groups.get(likeness)!.edit.keys.push(key)
        if (cell !== undefined) groups.get(likeness)!.cells.push(cell)
      }
    }
    return {
      edits: Array.from(groups.values(), ({ edit }) => edit),
      cells: Array.from(groups.values(), ({ cells }) => cells),
      restore() {
        for (const [list, name, pending] of taken) if (!list.has(name)) list.set(name, pending)
      }
    }
  }
}
