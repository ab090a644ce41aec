import type { Cell } from '../../nodecache/cell.js'
import type { Eviction } from '../../nodecache/eviction.js'

export const LEAST_RECENTLY_USED: Eviction = { worth: cell => cell.usedAt }

/** Stands in for nodecache/eviction.ts in bundles, by package.json's `browser` map. A client has few cells and no planner, so it needs no shortlist. */
export class Candidates {
  readonly cells = new Set<Cell>()

  constructor (private readonly eviction: Eviction) {}

  add (cell: Cell): void {
    this.cells.add(cell)
  }

  delete (cell: Cell): void {
    this.cells.delete(cell)
  }

  least (): Cell | undefined {
    let least: Cell | undefined
    let leastWorth = Infinity
    for (const cell of this.cells) {
      const worth = this.eviction.worth(cell)
      if (worth <= leastWorth) [least, leastWorth] = [cell, worth]
    }
    return least
  }
}
