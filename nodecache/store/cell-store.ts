import type { FeatureId } from '../../model/feature/feature.js'
import { type FeatureRecord, totalByteLength } from '../../model/feature/record.js'
import type { TypeSet } from '../../model/feature/type-hierarchy.js'
import { type Box, boxesIntersect } from '../../model/geometry/box.js'
import { type CellContent, isInnerOf } from '../../model/grid/cell-content.js'
import type { Layout } from '../../model/grid/cells.js'
import { type CellKey, WHOLE_COLLECTION } from '../../model/grid/grid.js'
import type { Watermark } from '../../model/query/freshness.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { type Cell, featureIn } from './cell.js'
import { coarseBox } from './coarse-boxes.js'
import { type Eviction, EvictionCandidates } from './eviction.js'
import { CELL_BYTES, REFERENCE_BYTES } from './footprint.js'
import { IdIndex } from './id-index.js'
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

interface CollectionCells {
  cells: Map<CellKey, Cell>
  /** The levels that have any cells, finest first. */
  levels: Array<{ level: number; cells: number }>
  shared: SharedRecords
  /** Made when a feature is first looked up by its id. */
  ids?: IdIndex
}

/** The cached cells of every collection, within a byte budget. */
export class CellStore {
  private readonly grids = new Map<Layout, CollectionCells>()
  private readonly owned: EvictionCandidates
  private readonly copies: EvictionCandidates
  private bytes = 0
  private copyBytes = 0
  private features = 0
  private evictedCells = 0
  private uses = 0
  private isTrimDue = false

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
    const { usedBytes: bytes, capacityBytes, features, evictedCells } = this
    const copiedCells = this.copies.cells.size
    return { bytes, capacityBytes, cells: this.size, features, copiedCells, evictedCells }
  }

  get size(): number {
    return this.owned.cells.size + this.copies.cells.size
  }

  cells(): Cell[] {
    return [...this.copies.cells, ...this.owned.cells]
  }

  /** The cells of any level that may hold a feature with this envelope. */
  near(layout: Layout, envelope: Box | null): Cell[] {
    const { grid } = layout
    const { cells, levels } = this.grids.get(layout) ?? {}
    if (cells === undefined || levels === undefined) return []
    if (envelope === null) return cells.has(WHOLE_COLLECTION) ? [cells.get(WHOLE_COLLECTION)!] : []
    return levels.flatMap(({ level, cells: count }) => {
      const keys = grid.atLevel(level).touching(envelope, Math.max(count, 4))
      if (keys !== undefined) return keys.flatMap(key => cells.get(key) ?? [])
      return [...cells.values()].filter(
        ({ key }) => grid.levelOf(key) === level && boxesIntersect(grid.box(key), envelope)
      )
    })
  }

  get(layout: Layout, key: CellKey): Cell | undefined {
    return this.grids.get(layout)?.cells.get(key)
  }

  /** The cell, if it holds every feature of the types. */
  find(layout: Layout, key: CellKey, types: TypeSet): Cell | undefined {
    const cell = this.get(layout, key)
    return cell !== undefined && layout.hierarchy.subsumes(cell.types, types) ? cell : undefined
  }

  /** The cell, or else the smallest one round it, that holds every feature of the types. */
  covering(layout: Layout, key: CellKey, types: TypeSet): Cell | undefined {
    let cell = this.find(layout, key, types)
    if (cell !== undefined) return cell
    const ownLevel = layout.grid.levelOf(key)
    for (const { level } of this.grids.get(layout)?.levels ?? []) {
      if (level < ownLevel) cell ??= this.find(layout, layout.grid.ancestor(key, level), types)
    }
    return cell
  }

  /** The cells that hold the feature whose `String(id)` is `id`, each with its record of it. */
  holding(layout: Layout, id: string): Array<[Cell, FeatureRecord]> {
    const grid = this.grids.get(layout)
    return grid === undefined ? [] : (grid.ids ?? this.indexIds(grid)).find(id)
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
    if (grid === undefined)
      this.grids.set(
        layout,
        (grid = { cells: new Map(), levels: [], shared: new SharedRecords(bytes => this.columnsGrew(bytes)) })
      )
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
    this.countLevel(cell, 1)
    this.watchColumns(cell)
    grid.ids?.addCell(cell)
    const list = isCopy ? this.copies : this.owned
    list.add(cell)
    this.count(cell, 1)
    this.observer.added(cell)
    this.trim()
  }

  /** Puts the record, or nothing, in place of the cell's feature with that id. Call `trim` afterwards. */
  replace(cell: Cell, id: FeatureId, record: FeatureRecord | null): void {
    const { shared, ids } = this.grids.get(cell.layout)!
    const isNew = ids !== undefined && record !== null && featureIn(cell, id) === undefined
    this.count(cell, -1)
    const box = cell.layout.grid.box(cell.key)
    const isInside = record !== null && isInnerOf(record.envelope, cell.key, cell.layout.grid)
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
      cell.inner.onColumns = undefined
      cell.inner = new InnerRecords(cell.inner.records(), box)
      this.watchColumns(cell)
      cell.ownBytes = cell.packedBytes = ownBytesOf(cell)
    }
    this.count(cell, 1)
    if (isNew) ids.add(cell, id)
  }

  delete(cell: Cell): void {
    const { cells, shared } = this.grids.get(cell.layout)!
    cells.delete(cell.key)
    cell.inner.onColumns = undefined
    this.countLevel(cell, -1)
    this.owned.delete(cell)
    this.copies.delete(cell)
    this.count(cell, -1)
    this.counting(shared, () => shared.release(cell.crossing))
    this.observer.removed(cell)
  }

  trim(): void {
    while (this.size > 0 && this.usedBytes > this.capacityBytes) this.evict()
    if (this.size === 0) for (const grid of this.grids.values()) grid.ids = undefined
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

  private indexIds(grid: CollectionCells): IdIndex {
    grid.ids = new IdIndex(grid.cells)
    this.columnsGrew(0)
    return grid.ids
  }

  private countLevel({ layout, key }: Cell, sign: 1 | -1): void {
    const grid = this.grids.get(layout)!
    const level = layout.grid.levelOf(key)
    const entry = grid.levels.find(each => each.level === level)
    if (entry === undefined) grid.levels = [...grid.levels, { level, cells: 1 }].sort((a, b) => b.level - a.level)
    else if ((entry.cells += sign) === 0) grid.levels = grid.levels.filter(each => each !== entry)
  }

  private watchColumns(cell: Cell): void {
    cell.inner.onColumns = bytes => {
      cell.ownBytes += bytes
      cell.packedBytes += bytes
      if (cell.isCopy) this.copyBytes += bytes
      this.columnsGrew(bytes)
    }
  }

  /** Columns are made in the middle of a read, so room is made for them only once that has let go of the cells. */
  private columnsGrew(bytes: number): void {
    this.bytes += bytes
    if (this.isTrimDue || this.usedBytes <= this.capacityBytes) return
    this.isTrimDue = true
    void Promise.resolve().then(() => {
      this.isTrimDue = false
      this.trim()
    })
  }

  private get usedBytes(): number {
    let { bytes } = this
    for (const { ids } of this.grids.values()) bytes += ids?.bytes ?? 0
    return bytes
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
