import type { Cell } from './cell.js'

/** What keeping a cell is worth. Those worth least go first, and that may be the one just fetched. */
export interface Eviction {
  worth: (cell: Cell) => number
}

export const LEAST_RECENTLY_USED: Eviction = { worth: cell => cell.usedAt }

/** Among this many cells, all are weighed for every eviction. */
const FEW_CELLS = 64
/** Among more, one weighing finds this share of them, or else that many, which then go in turn. */
const SHORTLIST_SHARE = 1 / 16

interface Candidate {
  cell: Cell
  worth: number
  usedAt: number
}

/** Some cells, from which the one worth least can be had without weighing them all each time. */
export class Candidates {
  readonly cells = new Set<Cell>()
  /** The one worth least is last. */
  private shortlist: Candidate[] = []

  constructor(private readonly eviction: Eviction) {}

  add(cell: Cell): void {
    this.cells.add(cell)
    if (this.shortlist.length === 0) return
    const candidate = this.weigh(cell)
    const index = this.shortlist.findLastIndex(({ worth }) => worth > candidate.worth)
    if (index >= 0) this.shortlist.splice(index + 1, 0, candidate)
  }

  delete(cell: Cell): void {
    // The shortlist must not keep a dropped cell's bytes alive.
    const index = this.cells.delete(cell) ? this.shortlist.findLastIndex(candidate => candidate.cell === cell) : -1
    if (index >= 0) this.shortlist.splice(index, 1)
  }

  reweigh(): void {
    this.shortlist = []
  }

  least(): Cell | undefined {
    while (this.shortlist.length > 0 && this.shortlist.at(-1)!.usedAt !== this.shortlist.at(-1)!.cell.usedAt)
      this.shortlist.pop()
    if (this.shortlist.length === 0 || this.cells.size <= FEW_CELLS) {
      this.shortlist = Array.from(this.cells, cell => this.weigh(cell))
        .sort((a, b) => b.worth - a.worth)
        .slice(-Math.max(FEW_CELLS, Math.ceil(this.cells.size * SHORTLIST_SHARE)))
    }
    return this.shortlist.at(-1)?.cell
  }

  /** The mean worth of the cells that would go to free these bytes, as far as the shortlist reaches. */
  worthAtRisk(bytes: number): number {
    if (this.least() === undefined) return -Infinity
    let freed = 0
    let total = 0
    for (let i = this.shortlist.length - 1; i >= 0 && freed < bytes; i--) {
      const { cell, worth, usedAt } = this.shortlist[i]
      if (usedAt !== cell.usedAt) continue
      freed += cell.ownBytes
      total += cell.ownBytes * worth
    }
    return total / freed
  }

  private weigh(cell: Cell): Candidate {
    return { cell, worth: this.eviction.worth(cell), usedAt: cell.usedAt }
  }
}
