import type { Layout } from '../model/cells.js'
import type { CellKey } from '../model/grid.js'
import type { LimitCounter } from '../model/bounds.js'
import { type FeatureRecord, totalByteLength } from '../model/record.js'
import type { TypeSet } from '../model/types.js'
import type { CellContent } from './content.js'
import { CELL_BYTES, REFERENCE_BYTES, packBytes, recordBytes } from './footprint.js'
import { SharedRecords } from './shared-records.js'
import { shelve } from './shelving.js'

/** Under pressure, copies of other peers' cells get at most this share of the cache. */
const COPY_SHARE = 0.25

export interface Cell extends CellContent {
  layout: Layout
  key: CellKey
  isCopy: boolean
  /** Without the crossing features, which `SharedRecords` counts. */
  ownBytes: number
  usedAt: number
}

export interface CacheUsage {
  bytes: number
  capacityBytes: number
  cells: number
  features: number
  copiedCells: number
  evictedCells: number
}

/** The occupied cells of every collection's virtual grid, within a byte budget. The least recently used go first. */
export class CellStore {
  private readonly grids = new Map<Layout, { cells: Map<CellKey, Cell>, shared: SharedRecords }>()
  /** Both in order of use, oldest first. */
  private readonly owned = new Set<Cell>()
  private readonly copies = new Set<Cell>()
  private bytes = 0
  private copyBytes = 0
  private features = 0
  private evictedCells = 0
  private uses = 0

  constructor (private readonly capacityBytes: number, private readonly limits: LimitCounter) {}

  get usage (): CacheUsage {
    const { bytes, capacityBytes, features, evictedCells } = this
    return { bytes, capacityBytes, cells: this.owned.size + this.copies.size, features, copiedCells: this.copies.size, evictedCells }
  }

  /** Least recently used first, copies before the others. */
  cells (): Cell[] {
    return [...this.copies, ...this.owned]
  }

  get (layout: Layout, key: CellKey): Cell | undefined {
    return this.grids.get(layout)?.cells.get(key)
  }

  /** The cell, if it holds every feature of the types. */
  find (layout: Layout, key: CellKey, types: TypeSet): Cell | undefined {
    const cell = this.get(layout, key)
    return cell !== undefined && layout.hierarchy.subsumes(cell.types, types) ? cell : undefined
  }

  touch (cell: Cell): void {
    const list = cell.isCopy ? this.copies : this.owned
    list.delete(cell)
    list.add(cell)
    cell.usedAt = ++this.uses
  }

  /** Adds the content to what the cell holds of other types. */
  add (layout: Layout, key: CellKey, content: CellContent, isCopy: boolean): void {
    const old = this.get(layout, key)
    if (old === undefined) return this.set(layout, key, content, isCopy)
    const isOther = (record: FeatureRecord): boolean => !layout.hierarchy.has(content.types, record.type)
    this.set(layout, key, {
      types: layout.hierarchy.union(old.types, content.types),
      inner: [...old.inner.filter(isOther), ...content.inner],
      crossing: [...old.crossing.filter(isOther), ...content.crossing]
    }, isCopy && old.isCopy)
  }

  /** Replaces the cell. Content that could never fit is left out, rather than flushing everything else for it. */
  set (layout: Layout, key: CellKey, content: CellContent, isCopy: boolean): void {
    const room = isCopy ? this.capacityBytes * COPY_SHARE : this.capacityBytes
    if (totalByteLength(content.inner) + totalByteLength(content.crossing) > room) return this.limits.reached('cellBytes')
    let grid = this.grids.get(layout)
    if (grid === undefined) this.grids.set(layout, grid = { cells: new Map(), shared: new SharedRecords() })
    const { shared } = grid
    const inner = shelve(content.inner)
    const crossing = this.counting(shared, () => shared.hold(content.crossing))
    const old = grid.cells.get(key)
    if (old !== undefined) this.delete(old)
    const ownBytes = CELL_BYTES + REFERENCE_BYTES * (inner.length + crossing.length) +
      inner.reduce((total, record) => total + recordBytes(record), inner.length === 0 ? 0 : packBytes(inner[0].pack))
    const cell: Cell = { layout, key, types: content.types, inner, crossing, isCopy, ownBytes, usedAt: 0 }
    grid.cells.set(key, cell)
    this.touch(cell)
    this.count(cell, 1)
    while (this.bytes > this.capacityBytes) this.evict()
  }

  delete (cell: Cell): void {
    const { cells, shared } = this.grids.get(cell.layout)!
    cells.delete(cell.key)
    this.owned.delete(cell)
    this.copies.delete(cell)
    this.count(cell, -1)
    this.counting(shared, () => shared.release(cell.crossing))
  }

  private evict (): void {
    const [owned] = this.owned
    const [copy] = this.copies
    const copyGoes = owned === undefined ||
      (copy !== undefined && (copy.usedAt < owned.usedAt || this.copyBytes > this.capacityBytes * COPY_SHARE))
    this.delete(copyGoes ? copy : owned)
    this.evictedCells++
  }

  private count (cell: Cell, sign: 1 | -1): void {
    this.bytes += sign * cell.ownBytes
    this.features += sign * cell.inner.length
    if (cell.isCopy) this.copyBytes += sign * (cell.ownBytes + totalByteLength(cell.crossing))
  }

  private counting<Result> (shared: SharedRecords, change: () => Result): Result {
    const { bytes, size } = shared
    const result = change()
    this.bytes += shared.bytes - bytes
    this.features += shared.size - size
    return result
  }
}
