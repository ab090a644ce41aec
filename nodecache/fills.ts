import { type CellGroup, type Layout, filterOf, groupCells } from '../model/cells.js'
import { DiscoError } from '../model/errors.js'
import type { CellKey } from '../model/grid.js'
import type { LimitCounter } from '../model/bounds.js'
import type { Queryable } from '../model/source.js'
import type { TypeSet } from '../model/types.js'
import type { CellStore } from './cell-store.js'
import { type CellContent, dealToCells } from './content.js'

/** A remainder with more features than this is not cached. */
const MAX_FILL_FEATURES = 50_000
const MAX_FILLS = 1024

interface Fill {
  layout: Layout
  wanted: Map<CellKey, TypeSet>
  contents: Promise<Map<CellKey, CellContent>>
}

/** Fetches remainders from the back end into the store. Concurrent misses of a cell share one fetch. */
export class Fills {
  private readonly underWay = new Set<Fill>()

  constructor (private readonly backend: Queryable, private readonly store: CellStore, private readonly limits: LimitCounter) {}

  /**
   * The cells' contents, from at most one new back-end call. They are handed over directly, not read back from the
   * store, where a small cache may already have evicted them. A fill outlives an abandoned query: others may share it.
   */
  async fetch (layout: Layout, remainder: ReadonlyArray<[CellKey, TypeSet]>): Promise<CellContent[]> {
    const others = [...this.underWay].filter(fill => fill.layout === layout)
    const shared = remainder.map(([cell, types]) =>
      others.find(({ wanted }) => wanted.has(cell) && layout.hierarchy.subsumes(wanted.get(cell)!, types)))
    const unshared = remainder.filter((_, i) => shared[i] === undefined)
    const own = unshared.length > 0 ? this.start(layout, unshared) : undefined
    return Promise.all(remainder.map(async ([cell], i) => (await (shared[i] ?? own!).contents).get(cell)!))
  }

  private start (layout: Layout, cells: Array<[CellKey, TypeSet]>): Fill {
    if (this.underWay.size >= MAX_FILLS) {
      this.limits.reached('fills')
      throw new DiscoError('unavailable', `${MAX_FILLS} fetches are already waiting for the back end.`)
    }
    // The fill leaves `underWay` only after its cells are stored, so no miss can fall between the two and fetch again.
    const contents = this.fill(layout, groupCells(cells)).finally(() => this.underWay.delete(fill))
    const fill: Fill = { layout, wanted: new Map(cells), contents }
    this.underWay.add(fill)
    return fill
  }

  private async fill (layout: Layout, groups: CellGroup[]): Promise<Map<CellKey, CellContent>> {
    const filter = filterOf(groups, layout.grid)
    const page = await this.backend.query({ collection: layout.collection.id, filter, limit: MAX_FILL_FEATURES, count: false })
    if (page.more) {
      // Invariant 2: a fill that was cut short describes no cell.
      this.limits.reached('fillFeatures')
      throw new DiscoError('too-large', `These cells hold more than ${MAX_FILL_FEATURES} features.`)
    }
    const contents = dealToCells(page.records, groups, layout)
    for (const [cell, content] of contents) this.store.add(layout, cell, content, false)
    return contents
  }
}
