import type { Cell } from './cell.js'

/** An eviction policy. The cell of least worth is evicted first, even if it was just fetched. */
export interface Eviction {
  worth: (cell: Cell) => number
}

export const LEAST_RECENTLY_USED: Eviction = { worth: cell => cell.usedAt }

/** Up to this many cells, the worth of each is computed for every eviction. */
const FEW_CELLS = 64
/** With more, one pass shortlists this share of them, and at least `FEW_CELLS`. Those are then evicted in turn. */
const SHORTLIST_SHARE = 1 / 16

interface Candidate {
  cell: Cell
  worth: number
  usedAt: number
}

/** A set of cells that finds the one of least worth without computing every cell's worth each time. */
export class EvictionCandidates {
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

  /** The mean worth of the cells that would be evicted to free this many bytes, as far as the shortlist reaches. */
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
