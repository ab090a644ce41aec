import type { CellChange } from '../../model/change/cell-feed.js'
import type { FeatureId } from '../../model/feature/feature.js'
import { type FeatureRecord, recordOfJson } from '../../model/feature/record.js'
import { versionOf } from '../../model/feature/version.js'
import { type Matcher, compileFilterWithoutMatrix } from '../../model/filter/evaluate.js'
import type { Expression } from '../../model/filter/expression.js'
import { type Box, boxesIntersect } from '../../model/geometry/box.js'
import { type CellGroup, type Layout, cellsOf, planCells } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { RemoteWatch } from '../../push/rules/remote-watches.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import type { Conditions, Feature, Watch, WatchHandlers, WatchQuery } from '../api.js'
import { asDiscoError, callHandler, checkArgument } from '../app-boundary.js'
import { type QueryExecutor, regionsOf } from '../cache/query-executor.js'
import type { Replica } from '../cache/replica.js'
import { cellWeight } from '../cache/shipping.js'
import { featureOf, filterOf } from '../conditions.js'
import { backOffMs } from '../connection/back-off.js'
import type { Link } from '../connection/link.js'

const MAX_MEMBERS = 10_000
/** Under `auto`, the peer evaluates a watch over more cells than this. They would crowd all else out of the cache. */
const MAX_AUTO_CELLS = 128

export interface WatchContext {
  link: Link
  executor: QueryExecutor
  replica: () => Promise<Replica>
  watches: Set<LiveQuery<never>>
}

/** How the client evaluates a watch from its own cache. */
interface LocalPlan {
  replica: Replica
  matches: Matcher
  groups: CellGroup[]
  /** The cells that it was last read from, which may be coarser than `groups` asks for. */
  cells: Set<CellKey>
}

/**
 * Implements `Watch`. Where possible the client evaluates it on its own cells (`plan`), so that it keeps following the
 * user while offline. Otherwise the peer evaluates it (`remoteWatch`).
 */
export class LiveQuery<Properties> implements Watch<Properties> {
  missing: Box[] = []
  private readonly members = new Map<FeatureId, FeatureRecord>()
  private plan?: LocalPlan
  private remoteWatch?: RemoteWatch
  /** The query that `remoteWatch` was last given. */
  private shippedQuery?: WatchQuery
  /** The `isStale` of the last `ready` call. Unset if there was none since the last move or missing region. */
  private reportedStale?: boolean
  private wasFollowing = false
  private isRefreshing = false
  private needsRefresh = false
  private failures = 0
  private cancelTimer?: () => void

  constructor(
    private readonly context: WatchContext,
    private readonly collection: string,
    private query: WatchQuery,
    private handlers: WatchHandlers<Properties>
  ) {
    if (query.signal?.aborted === true) return
    query.signal?.addEventListener('abort', this.close)
    context.watches.add(this as never)
    this.refresh()
  }

  get features(): Array<Feature<Properties>> {
    return Array.from(this.members.values(), featureOf<Properties>)
  }

  readonly move = (conditions: Conditions): void => {
    this.query = { ...this.query, ...conditions }
    this.reportedStale = undefined
    this.refresh()
  }

  readonly close = (): void => {
    this.query.signal?.removeEventListener('abort', this.close)
    this.context.watches.delete(this as never)
    this.handlers = {}
    this.stopRemoteWatch()
    this.cancelTimer?.()
  }

  needs(collection: string, key: CellKey): boolean {
    return collection === this.collection && this.plan?.cells.has(key) === true
  }

  /**
   * Called for each change that the cache applies. Changes are evaluated one by one, so a feature that passes through
   * the region within one poll response still enters and leaves.
   */
  applied({ collection, id, to }: CellChange): void {
    if (collection !== this.collection || this.plan === undefined) return
    const { replica, matches, cells } = this.plan
    if (this.isRefreshing || !this.isFollowing) return this.refresh()
    replica.cache.markChangesRead(collection, cells)
    const { grid } = replica.layouts.of(collection)
    const touched = to === null ? [] : [...cells].filter(key => boxesIntersect(grid.box(key), to))
    const record = replica.cache.featureIn(collection, touched, id)
    this.setMember(id, record !== undefined && matches(record) ? record : undefined)
  }

  /**
   * Refreshes if cells changed as they caught up, or if the watch's cells began or ceased to be followed. It must not
   * refresh on every call: a watch that is too large for the cache would then evict and refetch its cells for ever.
   */
  cellsChanged(tookChanges: boolean): void {
    if (this.plan !== undefined && (tookChanges || this.isFollowing !== this.wasFollowing)) this.refresh()
  }

  /** Evaluates the query again, and reports the difference. */
  refresh(): void {
    this.needsRefresh = true
    if (!this.isRefreshing) void this.refreshLoop()
  }

  private get isFollowing(): boolean {
    const { collection } = this
    const { replica, groups, cells } = this.plan!
    // A coarser cell that has grown crowded no longer stands in, so that the watch stops receiving all its changes.
    return (
      replica.cache.follows(collection, cells) &&
      replica.cache.cellsReadFor({ collection, groups }).every(key => cells.has(key))
    )
  }

  /**
   * Evaluates the query until no refresh is pending. While some of its cells are not followed, no changes arrive for
   * them, so it schedules another refresh. That costs no request while the cells are fresh.
   */
  private async refreshLoop(): Promise<void> {
    const { link, watches } = this.context
    this.isRefreshing = true
    while (this.needsRefresh && watches.has(this as never)) {
      this.cancelTimer?.()
      let isCompleteAndFresh = false
      try {
        const replica = await this.context.replica().finally(() => {
          this.needsRefresh = false
        })
        if (!watches.has(this as never)) break
        isCompleteAndFresh = await this.read(replica, this.query)
      } catch (error) {
        if (!isOutOfReach(error)) {
          this.plan = undefined
          this.stopRemoteWatch()
          this.fail(asDiscoError(error))
          continue
        }
      }
      this.wasFollowing = this.plan === undefined || this.isFollowing
      if (isCompleteAndFresh && this.wasFollowing) this.failures = 0
      else this.cancelTimer = link.retryAfter(backOffMs(++this.failures), () => this.refresh())
    }
    this.isRefreshing = false
  }

  /** Evaluates the query once. Resolves to whether the answer was complete and fresh. */
  private async read(replica: Replica, query: WatchQuery): Promise<boolean> {
    const { collection, members } = this
    const layout = replica.layouts.of(collection)
    const filter = filterOf(query, layout.collection, ['withinMs'])
    const matches = compileFilterWithoutMatrix(filter, layout.collection)
    const groups = planCells(filter, layout)
    const size = cellsOf(groups ?? []).reduce((total, [key]) => total + cellWeight(key, layout.grid), 0)
    checkArgument(query.withinMs === undefined || query.withinMs > 0, 'withinMs must be more than 0.')
    const isShipped =
      query.strategy === 'ship' || query.withinMs !== undefined || (query.strategy !== 'cells' && size > MAX_AUTO_CELLS)
    if (matches === undefined || groups === undefined || isShipped) return this.ship(layout, filter)
    this.stopRemoteWatch()
    this.plan = { replica, groups, matches, cells: new Set(replica.cache.cellsReadFor({ collection, groups })) }
    const { records, more, missing, isStale } = await this.context.executor.fromCells(replica, {
      collection,
      filter,
      limit: MAX_MEMBERS,
      keepsLevel: true
    })
    if (more) throw new DiscoError('too-large', `A watch may hold ${MAX_MEMBERS} features.`)
    this.missing = missing
    const ids = new Set(records.map(({ id }) => id))
    // While a region is missing, a member that is not in the answer may lie there, so it stays if it still matches.
    for (const [id, record] of members)
      if (!ids.has(id) && !(missing.length > 0 && matches(record))) this.setMember(id, undefined)
    for (const record of records) this.setMember(record.id, record)
    if (missing.length > 0) this.reportedStale = undefined
    else if (query === this.query && (this.reportedStale === undefined || (this.reportedStale && !isStale)))
      callHandler(this.handlers.ready, { isStale: (this.reportedStale = isStale) })
    return missing.length === 0 && !isStale
  }

  /** Has the peer evaluate the watch. A `RemoteWatch` resumes by itself after a lost connection. */
  private ship(layout: Layout, filter: Expression): true {
    const {
      collection,
      members,
      query: { withinMs }
    } = this
    this.plan = undefined
    if (this.shippedQuery === this.query) return true
    this.shippedQuery = this.query
    this.missing = regionsOf(filter, layout)
    this.remoteWatch?.move(filter)
    const remoteWatch: RemoteWatch = (this.remoteWatch ??= this.context.link.remoteWatches.watch(
      { collection, filter, withinMs },
      event => {
        if ('id' in event) {
          this.setMember(
            event.id,
            'json' in event ? recordOfJson(event.id, event.json, layout.collection.typeProperty) : undefined
          )
        } else if (event.kind === 'ready') {
          // After a resync the app gets only the difference: members that the peer no longer lists leave here.
          for (const id of members.keys()) if (!remoteWatch.members.has(id)) this.setMember(id, undefined)
          this.missing = []
          callHandler(this.handlers.ready, { isStale: false })
        } else if (event.kind === 'offline') {
          this.context.link.failOver()
        } else if (event.kind === 'failed') {
          this.remoteWatch = undefined
          this.fail(event.error)
        }
      }
    ))
    return true
  }

  /** Logs the error if there is no handler, or an invalid watch would look like one with no matches. */
  private fail(error: DiscoError): void {
    if (this.context.watches.has(this as never)) callHandler(this.handlers.error ?? console.error, error)
  }

  private stopRemoteWatch(): void {
    this.remoteWatch?.stop()
    this.remoteWatch = this.shippedQuery = undefined
  }

  /** Adds, updates or (with `undefined`) removes a match, and calls the handler for that. */
  private setMember(id: FeatureId, record: FeatureRecord | undefined): void {
    const old = this.members.get(id)
    if (record === undefined) this.members.delete(id)
    else this.members.set(id, record)
    if (old === record || (old && record && versionOf(old) === versionOf(record))) return
    const handler = this.handlers[old === undefined ? 'enter' : record === undefined ? 'leave' : 'update']
    if (handler !== undefined) callHandler(handler, featureOf<Properties>(record ?? old!))
  }
}
