import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { hashOf } from '../../model/feature/version.js'
import { type Layouts, groupCells } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import { BoundedMap } from '../../runtime/bounded-map.js'
import type { OverlayContext } from '../context.js'
import type { Router } from '../routing/router.js'
import type { Contact } from '../transport/network.js'
import { spotAt } from '../zones/zone.js'
import type { CellCopies } from './cell-copies.js'

/** A cell is hot once this peer has asked others for it this often within a half-life. */
const HOT_REQUESTS = 4
const MAX_TRACKED_CELLS = 8192
const MAX_PULLS = 4

const utf8 = new TextEncoder()

/** Copies the other peers' cells that this entry peer asks for most, so that a hot cell cannot overload its owner. */
export class HotCells {
  private readonly counters: BoundedMap<string, { requests: number; sinceMs: number }>
  private pulls = 0

  constructor(
    private readonly context: OverlayContext,
    private readonly components: { router: Router; copies: CellCopies; layouts: Layouts }
  ) {
    this.counters = new BoundedMap(MAX_TRACKED_CELLS, () => context.limits.reached('trackedCells'))
  }

  /** Called once other peers have answered for the cells, and so have cached them, or else the `coarser` ones. */
  noteAnswered(collection: string, cells: ReadonlyArray<[CellKey, TypeSet]>, coarser: readonly CellKey[] = []): void {
    const { router, layouts, copies } = this.components
    const byOwner = new Map<string, { owner: Contact; cells: Array<[CellKey, TypeSet]> }>()
    // The key holds a hash, since a client can make the type names very long. A collision only makes a cell hot early.
    const hashes = new Map<TypeSet, string>()
    const { grid } = layouts.of(collection)
    const counted = new Set<CellKey>()
    for (const [asked, types] of cells) {
      const cell = coarser.find(outer => grid.contains(outer, asked)) ?? asked
      if (counted.size === counted.add(cell).size) continue
      if (!hashes.has(types)) hashes.set(types, hashOf(utf8.encode(JSON.stringify([collection, types]))))
      if (!this.isHot(`${cell} ${hashes.get(types)}`)) continue
      const owner = router.ownerOf(spotAt(grid.center(asked)))?.contact
      if (owner === undefined) continue
      if (!byOwner.has(owner.id)) byOwner.set(owner.id, { owner, cells: [] })
      byOwner.get(owner.id)!.cells.push([cell, types])
    }
    for (const { owner, cells } of byOwner.values()) {
      this.pulls++
      void copies
        .pull(owner, { collection, groups: groupCells(cells) }, 'copy')
        .catch((error: unknown) => this.context.log.debug({ error: String(error) }, 'copying hot cells failed'))
        .finally(() => this.pulls--)
    }
  }

  /** The count restarts when a cell turns hot, so a copy that is evicted is not fetched again on every request. */
  private isHot(key: string): boolean {
    const nowMs = this.context.clock.now()
    let counter = this.counters.get(key)
    if (counter === undefined || nowMs - counter.sinceMs > this.context.settings.loadHalfLifeMs) {
      this.counters.set(key, (counter = { requests: 0, sinceMs: nowMs }))
    }
    return ++counter.requests >= HOT_REQUESTS && this.pulls < MAX_PULLS && this.counters.delete(key)
  }
}
