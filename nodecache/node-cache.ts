import type { LimitCounter } from '../model/bounds.js'
import { type Description, type Layout, type Layouts, cellsOf, groupCells } from '../model/cells.js'
import type { Collection } from '../model/collection.js'
import { type CellContent, dealToCells } from '../model/content.js'
import type { Clock } from '../model/environment.js'
import type { Matcher } from '../model/evaluate-core.js'
import { type Expression, TRUE } from '../model/expression.js'
import { type Need, type Stamp, joinStamps } from '../model/freshness.js'
import type { Point } from '../model/geometry/box.js'
import type { CellKey } from '../model/grid.js'
import type { PartAnswer, PartQuery } from '../model/part.js'
import type { FeatureRecord } from '../model/record.js'
import type { CellFeed, CellSource, Snapshot } from '../model/scope.js'
import { Slices } from '../model/slices.js'
import type { TypeSet } from '../model/types.js'
import { type CacheUsage, CellStore } from './cell-store.js'
import { type Eviction, LEAST_RECENTLY_USED } from './eviction.js'
import { Fills } from './fills.js'
import { Patience } from './patience.js'
import { ALWAYS_FILL, type Planner } from './planner.js'
import { Reading, type ReadingParts } from './reading.js'
import { Selection } from './selection.js'
import { type UpdatePolicy, Upkeep, type UpkeepCounts } from './upkeep.js'

export interface CacheLayers {
  source: CellSource
  feed: CellFeed
  layouts: Layouts
  clock: Clock
  limits: LimitCounter
  /** Passed in, so that a small bundle can leave out the spatial relations that need a large library. */
  compileFilter: (filter: Expression, collection: Collection) => Matcher
}

export interface CacheSettings {
  capacityBytes: number
  updates?: UpdatePolicy
  eviction?: Eviction
  /** Makes a policy that chooses plans, and evicts unless `eviction` is given. Without one, every miss is fetched as cells. */
  policy?: (store: () => CellStore) => Planner & Eviction
}

/** The semantic cache of one peer: it answers the probe from its cells and fetches only the remainder. An `Entry` gives it the paper's `query`. */
export class NodeCache {
  private readonly store: CellStore
  private readonly upkeep: Upkeep
  private readonly readingParts: ReadingParts

  constructor (private readonly layers: CacheLayers, { capacityBytes, updates = 'adaptive', eviction, policy: makePolicy }: CacheSettings) {
    const policy = makePolicy?.(() => this.store)
    const planner = policy ?? ALWAYS_FILL
    const { source, feed, layouts, clock, limits } = layers
    const upkeep = this.upkeep = new Upkeep({ feed, layouts, store: () => this.store }, updates)
    const store = this.store = new CellStore(capacityBytes, limits, upkeep, eviction ?? policy ?? LEAST_RECENTLY_USED)
    const fills = new Fills({
      source,
      planner,
      clock,
      limits,
      keep: (layout, { contents, stamp }) => {
        for (const [key, content] of contents) this.add(layout, key, content, stamp, false)
      },
      drop: ({ collection }, key) => this.remove({ collection: collection.id, groups: [{ types: 'all', cells: [key] }] })
    })
    this.readingParts = { store, upkeep, fills, planner, feed, feedPatience: new Patience(clock), fillPatience: new Patience(clock), slices: new Slices(clock) }
  }

  get usage (): CacheUsage & UpkeepCounts {
    return { ...this.store.usage, ...this.upkeep.counts }
  }

  async queryCells (query: PartQuery, signal?: AbortSignal): Promise<PartAnswer> {
    const layout = this.layers.layouts.of(query.collection)
    return new Reading(this.readingParts, query, layout, this.layers.compileFilter(query.filter, layout.collection)).answer(signal)
  }

  /** Whether it has the cell, however old. */
  holds (collection: string, cell: CellKey, types: TypeSet): boolean {
    return this.store.find(this.layers.layouts.of(collection), cell, types) !== undefined
  }

  /** Whether it has the cell, and could answer from it without a call to the back end. */
  canAnswer (collection: string, key: CellKey, types: TypeSet, need: Need): boolean {
    const cell = this.store.find(this.layers.layouts.of(collection), key, types)
    return cell !== undefined && cell.state !== 'behind' && (cell.state !== 'untracked' || this.upkeep.meets(cell, need, collection))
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

  /** The part of the description that is cached, with all its features and the stamp of the oldest. Fetches nothing. */
  read ({ collection, groups }: Description): Snapshot & { held: Description } {
    const layout = this.layers.layouts.of(collection)
    const selection = new Selection(TRUE, () => true, layout)
    const held = cellsOf(groups).filter(([key, types]) => {
      const cell = this.store.find(layout, key, types)
      if (cell !== undefined) selection.add(cell, types, this.upkeep.stampOf(cell))
      return cell !== undefined
    })
    return { held: { collection, groups: groupCells(held) }, records: selection.selected().records(), stamp: selection.stamp }
  }

  /** Caches the described cells. The snapshot must hold every feature that the description covers. */
  insert ({ collection, groups }: Description, { records, stamp }: Snapshot, { asCopy = false } = {}): void {
    const layout = this.layers.layouts.of(collection)
    for (const [key, content] of dealToCells(records, groups, layout)) {
      const own = this.store.find(layout, key, content.types)
      if (own === undefined || this.upkeep.stampOf(own).asOfMs < stamp.asOfMs || (own.isCopy && !asCopy)) this.add(layout, key, content, stamp, asCopy)
    }
  }

  /** Drops the described types from the cells. As in the paper, a type stays where a wider one is cached. */
  remove ({ collection, groups }: Description): void {
    const layout = this.layers.layouts.of(collection)
    const { hierarchy } = layout
    for (const [key, removed] of cellsOf(groups)) {
      const cell = this.store.get(layout, key)
      if (cell === undefined) continue
      if (hierarchy.subsumes(removed, cell.types)) {
        this.store.delete(cell)
      } else if (cell.types !== 'all') {
        const types = cell.types.filter(type => !hierarchy.has(removed, type))
        const isKept = (record: FeatureRecord): boolean => hierarchy.has(types, record.type)
        this.store.set(layout, key, { types, inner: cell.inner.records().filter(isKept), crossing: cell.crossing.filter(isKept) }, this.upkeep.stampOf(cell), cell.isCopy)
      }
    }
  }

  /** Adds the content to what the cell holds of other types, unless that is known to be out of date. */
  private add (layout: Layout, key: CellKey, content: CellContent, stamp: Stamp, isCopy: boolean): void {
    const { hierarchy } = layout
    const old = this.store.get(layout, key)
    if (old === undefined || old.state === 'outdated' || old.state === 'behind' || hierarchy.subsumes(content.types, old.types)) {
      return this.store.set(layout, key, content, stamp, isCopy && old?.isCopy !== false)
    }
    const ids = new Set([...content.inner, ...content.crossing].map(({ id }) => id))
    const isOther = ({ id, type }: FeatureRecord): boolean => !hierarchy.has(content.types, type) && !ids.has(id)
    const oldStamp = this.upkeep.stampOf(old)
    // Between the two positions a feature may have changed its type, and be in neither part. Replaying the log mends that.
    const joined = joinStamps(oldStamp, stamp)
    if (oldStamp.position !== stamp.position) joined.settledAt = Math.max(joined.settledAt, oldStamp.position, stamp.position)
    this.store.set(layout, key, {
      types: hierarchy.union(old.types, content.types),
      inner: [...old.inner.records().filter(isOther), ...content.inner],
      crossing: [...old.crossing.filter(isOther), ...content.crossing]
    }, joined, isCopy && old.isCopy)
  }
}
