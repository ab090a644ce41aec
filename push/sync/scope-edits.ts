import type { ScopeCell } from '../../model/change/cell-feed.js'
import { type Position, UNTRACKED } from '../../model/change/change.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import type { ScopeEdit, ScopeMode } from './poll.js'
import type { Tile } from './tiles.js'

/** The most cells and tiles that one poll edits. New tile subscriptions may exceed it. */
const MAX_EDITED_TILES = 4096

interface PendingEdit extends Tile {
  collection: string
  mode: ScopeMode
  types: TypeSet
  since: Position
  cell?: ScopeCell
}

/** The edits in one poll. `cells[i]` holds the cached cells that `edits[i]` is for. */
export interface SentEdits {
  edits: ScopeEdit[]
  cells: ScopeCell[][]
  /** Makes the edits pending again, after the poll has failed. */
  restore: () => void
}

/** The scope edits that a follower has yet to send. A later edit of a cell or tile replaces an earlier one. */
export class ScopeEdits {
  private readonly cells = new Map<string, PendingEdit>()
  private readonly tiles = new Map<string, PendingEdit>()

  get size(): number {
    return this.cells.size + this.tiles.size
  }

  editCell(cell: ScopeCell, mode: 'eager' | 'lazy' | 'drop-cell'): void {
    const { layout, key, types, position } = cell
    const place = { collection: layout.collection.id, level: layout.grid.level, key, mode }
    this.cells.set(
      `${key} ${place.collection}`,
      mode === 'drop-cell' ? { ...place, types: 'all', since: UNTRACKED } : { ...place, types, since: position, cell }
    )
  }

  editTile(collection: string, { level, key }: Tile, mode: 'area' | 'drop-area', since: Position = UNTRACKED): void {
    this.tiles.set(`${level} ${key} ${collection}`, { collection, level, key, mode, types: 'all', since })
  }

  clear(): void {
    this.cells.clear()
    this.tiles.clear()
  }

  /**
   * Takes the edits for one poll, and merges those that differ only in their key. All new tile subscriptions go in the
   * same poll, since their replays must be merged in log order.
   */
  take(): SentEdits {
    const taken: Array<[Map<string, PendingEdit>, string, PendingEdit]> = []
    const groups = new Map<string, { edit: ScopeEdit; cells: ScopeCell[] }>()
    for (const list of [this.tiles, this.cells]) {
      for (const [name, pending] of list) {
        const isFull = taken.length >= MAX_EDITED_TILES
        if (isFull && list === this.cells) break
        if (isFull && pending.mode === 'drop-area') continue
        list.delete(name)
        taken.push([list, name, pending])
        const { key, cell, ...shared } = pending
        const groupKey = JSON.stringify(shared)
        if (!groups.has(groupKey)) groups.set(groupKey, { edit: { ...shared, keys: [] }, cells: [] })
        groups.get(groupKey)!.edit.keys.push(key)
        if (cell !== undefined) groups.get(groupKey)!.cells.push(cell)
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
