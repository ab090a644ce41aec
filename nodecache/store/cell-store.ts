import type { FeatureId } from '../../model/feature/feature.js'
import { type FeatureRecord, totalByteLength } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { type Box, boxesIntersect } from '../../model/geometry/box.js'
import { type CellContent, isInner } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { Watermark } from '../../model/query/freshness.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { Cell } from './cell.js'
import { coarseBox } from './coarse-boxes.js'
import { EvictionCandidates, type Eviction } from './eviction.js'
import { CELL_BYTES, REFERENCE_BYTES } from './footprint.js'
import { InnerRecords } from './inner-records.js'
import { SharedRecords } from './shared-records.js'

/** Under pressure, copies of other peers' cells get at most this share of the cache. */
const COPY_SHARE = 0.25
/** A cell that is changed in place is packed anew once it has grown by this factor. */
const REPACK_GROWTH = 1.25

export interface CellObserver {
  added: (cell: Cell) => void
  removed: (cell: Cell) => void
}

export interface CacheUsage {
  bytes: number
  capacityBytes: number
  cells: number
  features: number
  copiedCells: number
  evictedCells: number
}

/** The cached cells of every collection, within a byte budget. */
export class CellStore {
  private readonly grids = new Map<Layout, { cells: Map<CellKey, Cell>; shared: SharedRecords }>()
  private readonly owned: EvictionCandidates
  private readonly copies: EvictionCandidates
  private bytes = 0
  private copyBytes = 0
  private features = 0
  private evictedCells = 0
  private uses = 0

  constructor(
    private readonly capacityBytes: number,
    private readonly limits: LimitCounter,
    private readonly observer: CellObserver,
    private readonly eviction: Eviction
  ) {
    this.owned = new EvictionCandidates(eviction)
    this.copies = new EvictionCandidates(eviction)
  }

  get usage(): CacheUsage {
    const { bytes, capacityBytes, features, evictedCells } = this
    const copiedCells = this.copies.cells.size
    return { bytes, capacityBytes, cells: this.size, features, copiedCells, evictedCells }
  }

  get size(): number {
    return this.owned.cells.size + this.copies.cells.size
  }

  cells(): Cell[] {
    return [...this.copies.cells, ...this.owned.cells]
  }

  /** The cells that an envelope touches. */
  near(layout: Layout, envelope: Box | null): Cell[] {
    const cells = this.grids.get(layout)?.cells
    if (cells === undefined || envelope === null) return []
    const keys = layout.grid.touching(envelope, cells.size)
    if (keys === undefined)
      return [...cells.values()].filter(({ key }) => boxesIntersect(layout.grid.box(key), envelope))
    return keys.flatMap(key => cells.get(key) ?? [])
  }

  get(layout: Layout, key: CellKey): Cell | undefined {
    return this.grids.get(layout)?.cells.get(key)
  }

  /** The cell, if it holds every feature of the types. */
  find(layout: Layout, key: CellKey, types: TypeSet): Cell | undefined {
    const cell = this.get(layout, key)
    return cell !== undefined && layout.hierarchy.subsumes(cell.types, types) ? cell : undefined
  }

  touch(cell: Cell): void {
    cell.usedAt = ++this.uses
    cell.unreadChanges = 0
  }

  /** Replaces the cell. Content that could never fit is left out, rather than flushing everything else for it. */
  set(
    layout: Layout,
    key: CellKey,
    content: CellContent,
    { position, settledAt, asOfMs }: Watermark,
    isCopy: boolean
  ): void {
    const room = isCopy ? this.capacityBytes * COPY_SHARE : this.capacityBytes
    if (totalByteLength(content.inner) + totalByteLength(content.crossing) > room)
      return this.limits.reached('cellBytes')
    let grid = this.grids.get(layout)
    if (grid === undefined) this.grids.set(layout, (grid = { cells: new Map(), shared: new SharedRecords() }))
    const { shared } = grid
    const box = layout.grid.box(key)
    const inner = new InnerRecords(content.inner, box)
    const crossing = this.counting(shared, () => shared.hold(content.crossing))
    const old = grid.cells.get(key)
    if (old !== undefined) this.delete(old)
    const ownBytes = ownBytesOf({ inner, crossing })
    const coarseCrossing = crossing.map(({ envelope }) => coarseBox(envelope!, box))
    const cell: Cell = {
      layout,
      key,
      types: content.types,
      inner,
      crossing,
      coarseCrossing,
      isCopy,
      ownBytes,
      packedBytes: ownBytes,
      usedAt: ++this.uses,
      position,
      settledAt,
      asOfMs,
      state: 'untracked',
      unreadChanges: 0
    }
    grid.cells.set(key, cell)
    const list = isCopy ? this.copies : this.owned
    list.add(cell)
    this.count(cell, 1)
    this.observer.added(cell)
    this.trim()
  }

  /** Puts the record, or nothing, in place of the cell's feature with that id. Call `trim` afterwards. */
  replace(cell: Cell, id: FeatureId, record: FeatureRecord | null): void {
    const { shared } = this.grids.get(cell.layout)!
    this.count(cell, -1)
    const box = cell.layout.grid.box(cell.key)
    const isInside = record !== null && isInner(record.envelope, box)
    cell.inner.replace(id, isInside ? record : null)
    const index = cell.crossing.findIndex(held => held.id === id)
    const left = index < 0 ? [] : cell.crossing.splice(index, 1)
    if (index >= 0) cell.coarseCrossing.splice(index, 1)
    if (record !== null && !isInside) {
      cell.crossing.push(...this.counting(shared, () => shared.hold([record])))
      cell.coarseCrossing.push(coarseBox(record.envelope!, box))
    }
    this.counting(shared, () => shared.release(left))
    if ((cell.ownBytes = ownBytesOf(cell)) > REPACK_GROWTH * cell.packedBytes) {
      cell.inner = new InnerRecords(cell.inner.records(), box)
      cell.ownBytes = cell.packedBytes = ownBytesOf(cell)
    }
    this.count(cell, 1)
  }

  delete(cell: Cell): void {
    const { cells, shared } = this.grids.get(cell.layout)!
    cells.delete(cell.key)
    this.owned.delete(cell)
    this.copies.delete(cell)
    this.count(cell, -1)
    this.counting(shared, () => shared.release(cell.crossing))
    this.observer.removed(cell)
  }

  trim(): void {
    while (this.bytes > this.capacityBytes) this.evict()
  }

  /** The mean worth of the cells that would be evicted to free this many bytes. */
  worthAtRisk(bytes: number): number {
    const lists = [this.owned, this.copies].filter(({ cells }) => cells.size > 0)
    return lists.length === 0 ? -Infinity : Math.min(...lists.map(list => list.worthAtRisk(bytes)))
  }

  /** Call it when the worth of every cell has changed, as when the eviction policy switches. */
  reweigh(): void {
    this.owned.reweigh()
    this.copies.reweigh()
  }

  private evict(): void {
    const owned = this.owned.least()
    const copy = this.copies.least()
    const copyGoes =
      owned === undefined ||
      (copy !== undefined &&
        (this.eviction.worth(copy) < this.eviction.worth(owned) || this.copyBytes > this.capacityBytes * COPY_SHARE))
    this.delete(copyGoes ? copy! : owned)
    this.evictedCells++
  }

  private count(cell: Cell, sign: 1 | -1): void {
    this.bytes += sign * cell.ownBytes
    this.features += sign * cell.inner.size
    if (cell.isCopy) this.copyBytes += sign * (cell.ownBytes + totalByteLength(cell.crossing))
  }

  /** Runs a change to the shared records, and adds its effect to the store's totals. */
  private counting<Result>(shared: SharedRecords, change: () => Result): Result {
    const { bytes, size } = shared
    const result = change()
    this.bytes += shared.bytes - bytes
    this.features += shared.size - size
    return result
  }
}

function ownBytesOf({ inner, crossing }: Pick<Cell, 'inner' | 'crossing'>): number {
  return CELL_BYTES + inner.bytes + 2 * REFERENCE_BYTES * crossing.length
}
