import { type Description, type Layouts, cellsOf, groupCells } from '../model/cells.js'
import { TRUE } from '../model/expression.js'
import type { Point } from '../model/geometry/box.js'
import type { CellKey } from '../model/grid.js'
import type { LimitCounter } from '../model/bounds.js'
import { pageOf } from '../model/page.js'
import { type PartAnswer, type PartQuery, queryByCells } from '../model/part.js'
import type { FeatureRecord } from '../model/record.js'
import type { Answer, Query, Queryable } from '../model/source.js'
import type { TypeSet } from '../model/types.js'
import { type CacheUsage, CellStore } from './cell-store.js'
import { dealToCells } from './content.js'
import { Fills } from './fills.js'
import { Selection } from './selection.js'

/** The semantic cache of one peer: it answers the probe from its cells and fetches only the remainder. */
export class NodeCache implements Queryable {
  private readonly store: CellStore
  private readonly fills: Fills

  constructor (private readonly backend: Queryable, private readonly layouts: Layouts, limits: LimitCounter, capacityBytes: number) {
    this.store = new CellStore(capacityBytes, limits)
    this.fills = new Fills(backend, this.store, limits)
  }

  get usage (): CacheUsage {
    return this.store.usage
  }

  async query (query: Query, signal?: AbortSignal): Promise<Answer> {
    return queryByCells(query, this.layouts, part => this.queryCells(part), this.backend, signal)
  }

  async queryCells (query: PartQuery): Promise<PartAnswer> {
    const layout = this.layouts.of(query.collection)
    const selection = new Selection(query.filter, layout)
    const remainder: Array<[CellKey, TypeSet]> = []
    let cellCount = 0
    // The probe is read before the first await: while the remainder is fetched, its cells may be evicted.
    for (const { types, cells } of query.groups) {
      for (const key of cells) {
        const cell = this.store.find(layout, key, types)
        if (cell === undefined) {
          remainder.push([key, types])
          continue
        }
        this.store.touch(cell)
        selection.add(cell, types)
      }
      cellCount += cells.length
    }
    const probed = selection.records.length
    if (remainder.length > 0) {
      const contents = await this.fills.fetch(layout, remainder)
      contents.forEach((content, i) => selection.add(content, remainder[i][1]))
    }
    const { records, more } = pageOf(selection.records, query)
    const matched = selection.records.length
    return {
      records,
      more,
      inner: matched - selection.crossing.size,
      crossing: [...selection.crossing],
      fetched: matched - probed,
      cells: cellCount,
      missedCells: remainder.length,
      hops: [0]
    }
  }

  holds (collection: string, cell: CellKey, types: TypeSet): boolean {
    return this.store.find(this.layouts.of(collection), cell, types) !== undefined
  }

  /** What the cache holds completely, of the cells whose centre passes the test. */
  getDesc (includes: (center: Point) => boolean = () => true): Description[] {
    const byCollection = new Map<string, Array<[CellKey, TypeSet]>>()
    for (const { layout, key, types } of this.store.cells()) {
      if (!includes(layout.grid.center(key))) continue
      const { id } = layout.collection
      if (!byCollection.has(id)) byCollection.set(id, [])
      byCollection.get(id)!.push([key, types])
    }
    return [...byCollection].map(([collection, cells]) => ({ collection, groups: groupCells(cells) }))
  }

  /** Where the cached bytes lie. */
  bytesByCell (): Array<{ center: Point, weight: number }> {
    return this.store.cells().map(({ layout, key, ownBytes }) => ({ center: layout.grid.center(key), weight: ownBytes }))
  }

  /** The part of the description that is cached, with all its features. Fetches nothing. */
  read ({ collection, groups }: Description): { held: Description, records: FeatureRecord[] } {
    const layout = this.layouts.of(collection)
    const selection = new Selection(TRUE, layout)
    const held = cellsOf(groups).filter(([key, types]) => {
      const cell = this.store.find(layout, key, types)
      if (cell !== undefined) selection.add(cell, types)
      return cell !== undefined
    })
    return { held: { collection, groups: groupCells(held) }, records: selection.records }
  }

  /** Caches the described cells. `records` must hold every feature that the description covers. */
  insert ({ collection, groups }: Description, records: readonly FeatureRecord[], { asCopy = false } = {}): void {
    const layout = this.layouts.of(collection)
    for (const [cell, content] of dealToCells(records, groups, layout)) this.store.add(layout, cell, content, asCopy)
  }

  /** Drops the described types from the cells. As in the paper, a type stays where a wider one is cached. */
  remove ({ collection, groups }: Description): void {
    const layout = this.layouts.of(collection)
    const { hierarchy } = layout
    for (const [key, removed] of cellsOf(groups)) {
      const cell = this.store.get(layout, key)
      if (cell === undefined) continue
      if (hierarchy.subsumes(removed, cell.types)) {
        this.store.delete(cell)
      } else if (cell.types !== 'all') {
        const types = cell.types.filter(type => !hierarchy.has(removed, type))
        const isKept = (record: FeatureRecord): boolean => hierarchy.has(types, record.type)
        this.store.set(layout, key, { types, inner: cell.inner.filter(isKept), crossing: cell.crossing.filter(isKept) }, cell.isCopy)
      }
    }
  }
}
