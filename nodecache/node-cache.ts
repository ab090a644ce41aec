import type { CellFeed } from '../model/change/cell-feed.js'
import type { FeatureId } from '../model/feature/feature.js'
import type { FeatureRecord } from '../model/feature/record.js'
import type { TypeSet } from '../model/feature/type-hierarchy.js'
import type { Relate } from '../model/filter/predicates/spatial.js'
import type { Box, Point } from '../model/geometry/box.js'
import { type CellContent, dealToCells } from '../model/grid/cell-content.js'
import type { CellSource, Snapshot } from '../model/grid/cell-source.js'
import { type Description, type Layout, type Layouts, cellsOf, groupCells } from '../model/grid/cells.js'
import type { CellKey } from '../model/grid/grid.js'
import { type FreshnessRequirement, NO_WATERMARK, type Watermark, joinWatermarks } from '../model/query/freshness.js'
import type { PartAnswer, PartQuery } from '../model/query/part.js'
import type { Clock } from '../runtime/clock.js'
import { Job } from '../runtime/job.js'
import type { LimitCounter } from '../runtime/limit-counter.js'
import { TimeSlices } from '../runtime/time-slices.js'
import { type CacheListener, Coherence, type CoherenceCounts, type UpdatePolicy } from './coherence/coherence.js'
import { FillLevels } from './policy/fill-levels.js'
import { ALWAYS_FILL, type Planner } from './policy/planner.js'
import { CacheRead, type CacheReadParts } from './read/cache-read.js'
import { answeringCell, lookUpCells } from './read/cell-lookup.js'
import { Fills } from './read/fills.js'
import { StaleFallback } from './read/stale-fallback.js'
import { type Cell, featureIn, recordsOf } from './store/cell.js'
import { type CacheUsage, CellStore } from './store/cell-store.js'
import { type Eviction, LEAST_RECENTLY_USED } from './store/eviction.js'

export interface CacheParts {
  source: CellSource
  feed: CellFeed
  layouts: Layouts
  clock: Clock
  limits: LimitCounter
  /** Decides the spatial relations that need jsts. It is passed in, so that the SDK can leave that library out. */
  relate: Relate
  /** Whether the box lies wholly in the peer's zones. Left out where there is no overlay. */
  owns?: (box: Box) => boolean
}

export interface CacheSettings {
  capacityBytes: number
  updates?: UpdatePolicy
  eviction?: Eviction
  listener?: CacheListener
  /**
   * Makes the policy that plans each miss, and that also evicts unless `eviction` is given. Without a policy, every
   * miss is fetched as cells.
   */
  policy?: (store: () => CellStore) => Planner & Eviction
}

/**
 * The semantic cache of one peer or SDK client. It answers the part of a query that its cells cover (the probe), and
 * fetches only the rest (the remainder). A `QueryCoordinator` in front of it turns queries into cells.
 */
export class NodeCache {
  private readonly store: CellStore
  private readonly eviction: Eviction
  private readonly coherence: Coherence
  private readonly readParts: CacheReadParts

  constructor(
    private readonly parts: CacheParts,
    { capacityBytes, updates = 'adaptive', eviction, listener, policy: makePolicy }: CacheSettings
  ) {
    const policy = makePolicy?.(() => this.store)
    const planner = policy ?? ALWAYS_FILL
    const { source, feed, layouts, clock, limits } = parts
    const coherence = (this.coherence = new Coherence({ feed, layouts, store: () => this.store, listener }, updates))
    this.eviction = eviction ?? policy ?? LEAST_RECENTLY_USED
    const store = (this.store = new CellStore(capacityBytes, limits, coherence, this.eviction))
    const levels = new FillLevels(clock, limits, parts.owns)
    const fills = new Fills({
      levels,
      source,
      planner,
      clock,
      limits,
      keep: (layout, key, content, watermark) => this.add(layout, key, content, watermark, false),
      drop: ({ collection }, key) =>
        this.remove({ collection: collection.id, groups: [{ types: 'all', cells: [key] }] })
    })
    this.readParts = {
      store,
      coherence,
      fills,
      planner,
      feed,
      feedFallback: new StaleFallback(clock),
      fillFallback: new StaleFallback(clock),
      slices: new TimeSlices(clock),
      levels,
      relate: parts.relate,
      clock
    }
  }

  get usage(): CacheUsage & CoherenceCounts {
    return { ...this.store.usage, ...this.coherence.counts }
  }

  async queryCells(query: PartQuery, signal?: AbortSignal): Promise<PartAnswer> {
    const layout = this.parts.layouts.of(query.collection)
    return new CacheRead(this.readParts, query, layout).answer(signal)
  }

  /**
   * The feature whose `String(id)` is `id`, if a cell holds it and is fresh enough or can catch up. Without a
   * `requirement`, any cell will do. The cache cannot tell that a feature does not exist.
   */
  async feature(
    collection: string,
    id: string,
    requirement?: FreshnessRequirement
  ): Promise<{ record: FeatureRecord; watermark: Watermark } | undefined> {
    const { store, coherence } = this
    const { feed, layouts } = this.parts
    const layout = layouts.of(collection)
    let holders = store.holding(layout, id)
    let fresh = holders.find(
      ([cell]) =>
        requirement === undefined ||
        (cell.state !== 'behind' &&
          cell.state !== 'outdated' &&
          coherence.meets(coherence.watermarkOf(cell), requirement, collection))
    )
    const lagging = holders.find(([{ state }]) => state !== 'behind' && state !== 'untracked')?.[0]
    if (lagging !== undefined) feed.keepWarm()
    if (fresh === undefined && lagging !== undefined && requirement !== undefined) {
      if (lagging.state === 'outdated') coherence.follow(lagging)
      if ((await this.readParts.feedFallback.wait(feed.catchUp(requirement), true)) !== undefined) return undefined
      holders = store.holding(layout, id)
      fresh = holders.find(([{ state }]) => state === 'following')
    }
    if (fresh === undefined) return undefined
    const [cell, record] = fresh
    store.touch(cell)
    if (cell.state === 'untracked' && requirement !== undefined) coherence.checkTracking(requirement)
    return { record, watermark: coherence.watermarkOf(cell) }
  }

  /** Whether it has the cell, or one round it, however old. */
  holds(collection: string, cell: CellKey, types: TypeSet): boolean {
    return answeringCell(this.store, this.parts.layouts.of(collection), cell, types) !== undefined
  }

  /** Whether it has the cell, and could answer from it without a call to the back end. */
  canAnswer(collection: string, key: CellKey, types: TypeSet, requirement: FreshnessRequirement): boolean {
    const cell = answeringCell(this.store, this.parts.layouts.of(collection), key, types)
    return (
      cell !== undefined &&
      cell.state !== 'behind' &&
      (cell.state !== 'untracked' || this.coherence.meets(cell, requirement, collection))
    )
  }

  /** The cells that a query with `keepsLevel` would read now: those described, or coarser ones that are cached. */
  cellsReadFor({ collection, groups }: Description): CellKey[] {
    return lookUpCells(this.store, this.parts.layouts.of(collection), { groups, keepsLevel: true }).map(
      ({ key }) => key
    )
  }

  /** Whether all these cells are cached and receive their changes as they happen. */
  follows(collection: string, keys: Iterable<CellKey>): boolean {
    const layout = this.parts.layouts.of(collection)
    return [...keys].every(key => this.store.get(layout, key)?.state === 'following')
  }

  /** Counts the cells' changes so far as read, so that the `adaptive` policy keeps following them. */
  markChangesRead(collection: string, keys: Iterable<CellKey>): void {
    for (const cell of this.cellsAt(collection, keys)) cell.unreadChanges = 0
  }

  /** The feature, if one of these cells holds it. */
  featureIn(collection: string, keys: Iterable<CellKey>, id: FeatureId): FeatureRecord | undefined {
    for (const cell of this.cellsAt(collection, keys)) {
      const record = featureIn(cell, id)
      if (record !== undefined) return record
    }
    return undefined
  }

  /** If more than `maxCells` cells are followed, evicts those worth least, down to a sixteenth below the limit. */
  limitFollowedCells(maxCells: number): void {
    if (this.store.size <= maxCells) return
    const followed = this.store.cells().filter(({ state }) => state === 'following' || state === 'joining')
    if (followed.length <= maxCells) return
    followed.sort((a, b) => this.eviction.worth(b) - this.eviction.worth(a))
    for (const cell of followed.slice(maxCells - maxCells / 16)) this.store.delete(cell)
  }

  /** Describes the cached cells whose centre passes the test, with the types for which each is complete. */
  getDesc(includes: (center: Point) => boolean = () => true): Description[] {
    const byCollection = new Map<string, Array<[CellKey, TypeSet]>>()
    for (const { layout, key, types } of this.store.cells()) {
      if (!includes(layout.grid.center(key))) continue
      const { id } = layout.collection
      if (!byCollection.has(id)) byCollection.set(id, [])
      byCollection.get(id)!.push([key, types])
    }
    return [...byCollection].map(([collection, cells]) => ({ collection, groups: groupCells(cells) }))
  }

  /** The centre and size in bytes of each cached cell. */
  bytesByCell(): Array<{ center: Point; weight: number }> {
    return this.store
      .cells()
      .map(({ layout, key, ownBytes }) => ({ center: layout.grid.center(key), weight: ownBytes }))
  }

  /**
   * The part of the description that is cached, with all its features and the oldest cell's watermark. Fetches nothing.
   */
  read({ collection, groups }: Description): Snapshot & { held: Description } {
    const layout = this.parts.layouts.of(collection)
    const records = new Map<FeatureId, FeatureRecord>()
    let watermark = NO_WATERMARK
    const held = cellsOf(groups).filter(([key, types]) => {
      const cell = this.store.find(layout, key, types)
      if (cell === undefined) return false
      watermark = joinWatermarks(watermark, this.coherence.watermarkOf(cell))
      const wantsAll = layout.hierarchy.subsumes(types, cell.types)
      for (const record of recordsOf(cell))
        if (!records.has(record.id) && (wantsAll || layout.hierarchy.has(types, record.type)))
          records.set(record.id, record)
      return true
    })
    return { held: { collection, groups: groupCells(held) }, records: [...records.values()], watermark }
  }

  /** Caches the described cells. The snapshot must hold every feature that the description covers. */
  async insert(
    { collection, groups }: Description,
    { records, watermark }: Snapshot,
    { asCopy = false } = {}
  ): Promise<void> {
    const job = new Job(this.parts.clock)
    const layout = this.parts.layouts.of(collection)
    for (const [key, content] of await dealToCells(records, groups, layout, job)) {
      const own = this.store.find(layout, key, content.types)
      if (own === undefined || this.coherence.watermarkOf(own).asOfMs < watermark.asOfMs || (own.isCopy && !asCopy))
        this.add(layout, key, content, watermark, asCopy)
      if (job.isDue) await job.pause()
    }
  }

  /** Drops the described types from the cells. As in the paper, a type stays where a supertype is cached. */
  remove({ collection, groups }: Description): void {
    const layout = this.parts.layouts.of(collection)
    const { hierarchy } = layout
    for (const [key, removed] of cellsOf(groups)) {
      const cell = this.store.get(layout, key)
      if (cell === undefined) continue
      if (hierarchy.subsumes(removed, cell.types)) {
        this.store.delete(cell)
      } else if (cell.types !== 'all') {
        const types = cell.types.filter(type => !hierarchy.has(removed, type))
        const isKept = (record: FeatureRecord): boolean => hierarchy.has(types, record.type)
        this.store.set(
          layout,
          key,
          { types, inner: cell.inner.records().filter(isKept), crossing: cell.crossing.filter(isKept) },
          this.coherence.watermarkOf(cell),
          cell.isCopy
        )
      }
    }
  }

  private cellsAt(collection: string, keys: Iterable<CellKey>): Cell[] {
    const layout = this.parts.layouts.of(collection)
    return [...keys].flatMap(key => this.store.get(layout, key) ?? [])
  }

  /** Merges the content with the cell's features of other types, or replaces them if they are known to be outdated. */
  private add(layout: Layout, key: CellKey, content: CellContent, watermark: Watermark, isCopy: boolean): void {
    const { hierarchy } = layout
    const old = this.store.get(layout, key)
    if (
      old === undefined ||
      old.state === 'outdated' ||
      old.state === 'behind' ||
      hierarchy.subsumes(content.types, old.types)
    ) {
      return this.store.set(layout, key, content, watermark, isCopy && old?.isCopy !== false)
    }
    const ids = new Set([...content.inner, ...content.crossing].map(({ id }) => id))
    const isOther = ({ id, type }: FeatureRecord): boolean => !hierarchy.has(content.types, type) && !ids.has(id)
    const oldWatermark = this.coherence.watermarkOf(old)
    // A feature whose type changed between the two positions may be in neither part. So the cell is not settled until
    // the log has been replayed up to the later position.
    const joined = joinWatermarks(oldWatermark, watermark)
    if (oldWatermark.position !== watermark.position)
      joined.settledAt = Math.max(joined.settledAt, oldWatermark.position, watermark.position)
    this.store.set(
      layout,
      key,
      {
        types: hierarchy.union(old.types, content.types),
        inner: [...old.inner.records().filter(isOther), ...content.inner],
        crossing: [...old.crossing.filter(isOther), ...content.crossing]
      },
      joined,
      isCopy && old.isCopy
    )
  }
}
