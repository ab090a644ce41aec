import type { CellChange } from '../../model/change/cell-feed.js'
import type { FeatureId } from '../../model/feature/feature.js'
import { type FeatureRecord, recordOfJson } from '../../model/feature/record.js'
import { versionOf } from '../../model/feature/version.js'
import { type Matcher, compileFilterWithoutMatrix } from '../../model/filter/evaluate.js'
import type { Expression } from '../../model/filter/expression.js'
import type { Box } from '../../model/geometry/box.js'
import { type Layout, cellsOf, planCells } from '../../model/grid/cells.js'
import type { CellKey } from '../../model/grid/grid.js'
import type { RemoteWatch } from '../../push/rules/remote-watches.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import type { Conditions, Feature, Watch, WatchHandlers, WatchQuery } from '../api.js'
import { type Answering, regionsOf } from '../cache/answering.js'
import type { Replica } from '../cache/replica.js'
import { asDiscoError, check, tell } from '../calls.js'
import { featureOf, filterOf } from '../conditions.js'
import { backOffMs } from '../connection/back-off.js'
import type { Link } from '../connection/link.js'

const MAX_MEMBERS = 10_000
/** A larger region would crowd all else out of the cache. */
const MAX_AUTO_CELLS = 128

export interface WatchHost {
  link: Link
  answering: Answering
  replica: () => Promise<Replica>
  watches: Set<LiveQuery<never>>
}

/** What a watch reads from the cache. */
interface Plan {
  replica: Replica
  layout: Layout
  matches: Matcher
  cells: Set<CellKey>
}

/**
 * A watch. Where it can be, it is evaluated on the client's own cells, and so goes on following the user while offline.
 */
export class LiveQuery<Properties> implements Watch<Properties> {
  missing: Box[] = []
  private readonly members = new Map<FeatureId, FeatureRecord>()
  private plan?: Plan
  private rule?: RemoteWatch
  /** The query that the rule was last given. */
  private shipped?: WatchQuery
  /** What `ready` last said, since the last move. */
  private announced?: boolean
  private wasInStep = false
  private isReading = false
  private isDue = false
  private failures = 0
  private cancelTimer?: () => void

  constructor(
    private readonly host: WatchHost,
    private readonly collection: string,
    private query: WatchQuery,
    private handlers: WatchHandlers<Properties>
  ) {
    if (query.signal?.aborted === true) return
    query.signal?.addEventListener('abort', this.close)
    host.watches.add(this as never)
    this.refresh()
  }

  get features(): Array<Feature<Properties>> {
    return Array.from(this.members.values(), featureOf<Properties>)
  }

  readonly move = (conditions: Conditions): void => {
    this.query = { ...this.query, ...conditions }
    this.announced = undefined
    this.refresh()
  }

  readonly close = (): void => {
    this.query.signal?.removeEventListener('abort', this.close)
    this.host.watches.delete(this as never)
    this.handlers = {}
    this.stopRule()
    this.cancelTimer?.()
  }

  needs(collection: string, key: CellKey): boolean {
    return collection === this.collection && this.plan?.cells.has(key) === true
  }

  /**
   * Each change is judged by itself, so a feature that passes through within one batch of news still enters and leaves.
   */
  applied({ collection, id, to }: CellChange): void {
    if (collection !== this.collection || this.plan === undefined) return
    const { replica, layout, matches, cells } = this.plan
    if (this.isReading || !this.isInStep) return this.refresh()
    replica.cache.markChangesRead(collection, cells)
    const touched = to === null ? [] : (layout.grid.touching(to, cells.size)?.filter(key => cells.has(key)) ?? cells)
    const record = replica.cache.featureIn(collection, touched, id)
    this.put(id, record !== undefined && matches(record) ? record : undefined)
  }

  /**
   * Cells that have just caught up, or fallen behind, call for a new reading. One that is merely too large for the
   * cache must not.
   */
  cellsChanged(tookChanges: boolean): void {
    if (this.plan !== undefined && (tookChanges || this.isInStep !== this.wasInStep)) this.refresh()
  }

  /** Reads the query's answer anew, and reports how it differs. */
  refresh(): void {
    this.isDue = true
    if (!this.isReading) void this.keepReading()
  }

  private get isInStep(): boolean {
    const { replica, cells } = this.plan!
    return replica.cache.follows(this.collection, cells)
  }

  /**
   * Cells for which no changes are pushed are read again and again. The cache answers by itself while they are fresh.
   */
  private async keepReading(): Promise<void> {
    const { link, watches } = this.host
    this.isReading = true
    while (this.isDue && watches.has(this as never)) {
      this.cancelTimer?.()
      let isSettled = false
      try {
        const replica = await this.host.replica().finally(() => {
          this.isDue = false
        })
        if (!watches.has(this as never)) break
        isSettled = await this.read(replica, this.query)
      } catch (error) {
        if (!isOutOfReach(error)) {
          this.plan = undefined
          this.stopRule()
          this.fail(asDiscoError(error))
          continue
        }
      }
      this.wasInStep = this.plan === undefined || this.isInStep
      if (isSettled && this.wasInStep) this.failures = 0
      else this.cancelTimer = link.retryAfter(backOffMs(++this.failures), () => this.refresh())
    }
    this.isReading = false
  }

  /** Whether the answer was whole and fresh. */
  private async read(replica: Replica, query: WatchQuery): Promise<boolean> {
    const { collection, members } = this
    const layout = replica.layouts.of(collection)
    const filter = filterOf(query, layout.collection, ['withinMs'])
    const matches = compileFilterWithoutMatrix(filter, layout.collection)
    const groups = planCells(filter, layout)
    const cells = cellsOf(groups ?? []).map(([key]) => key)
    check(query.withinMs === undefined || query.withinMs > 0, 'withinMs must be more than 0.')
    const isShipped =
      query.strategy === 'ship' ||
      query.withinMs !== undefined ||
      (query.strategy !== 'cells' && cells.length > MAX_AUTO_CELLS)
    if (matches === undefined || groups === undefined || isShipped) return this.ship(layout, filter)
    this.stopRule()
    this.plan = { replica, layout, matches, cells: new Set(cells) }
    const { records, more, missing, isStale } = await this.host.answering.fromCells(replica, {
      collection,
      filter,
      limit: MAX_MEMBERS
    })
    if (more) throw new DiscoError('too-large', `A watch may hold ${MAX_MEMBERS} features.`)
    this.missing = missing
    const ids = new Set(records.map(({ id }) => id))
    // Of a region that is missing, what was last known stands.
    for (const [id, record] of members)
      if (!ids.has(id) && !(missing.length > 0 && matches(record))) this.put(id, undefined)
    for (const record of records) this.put(record.id, record)
    if (missing.length > 0) this.announced = undefined
    else if (query === this.query && (this.announced === undefined || (this.announced && !isStale)))
      tell(this.handlers.ready, { isStale: (this.announced = isStale) })
    return missing.length === 0 && !isStale
  }

  /** Has the peer evaluate it. The rule resumes by itself over a lost connection. */
  private ship(layout: Layout, filter: Expression): true {
    const {
      collection,
      members,
      query: { withinMs }
    } = this
    this.plan = undefined
    if (this.shipped === this.query) return true
    this.shipped = this.query
    this.missing = regionsOf(filter, layout)
    this.rule?.move(filter)
    const rule: RemoteWatch = (this.rule ??= this.host.link.rules.watch({ collection, filter, withinMs }, event => {
      if ('id' in event) {
        this.put(
          event.id,
          'json' in event ? recordOfJson(event.id, event.json, layout.collection.typeProperty) : undefined
        )
      } else if (event.kind === 'ready') {
        // The app is spared a resync, and told only the difference.
        for (const id of members.keys()) if (!rule.members.has(id)) this.put(id, undefined)
        this.missing = []
        tell(this.handlers.ready, { isStale: false })
      } else if (event.kind === 'offline') {
        this.host.link.leave()
      } else if (event.kind === 'failed') {
        this.rule = undefined
        this.fail(event.error)
      }
    }))
    return true
  }

  /** Without a handler, a wrong watch would look like one over an empty place. */
  private fail(error: DiscoError): void {
    if (this.host.watches.has(this as never)) tell(this.handlers.error ?? console.error, error)
  }

  private stopRule(): void {
    this.rule?.stop()
    this.rule = this.shipped = undefined
  }

  private put(id: FeatureId, record: FeatureRecord | undefined): void {
    const old = this.members.get(id)
    if (record === undefined) this.members.delete(id)
    else this.members.set(id, record)
    if (old === record || (old && record && versionOf(old) === versionOf(record))) return
    const handler = this.handlers[old === undefined ? 'enter' : record === undefined ? 'leave' : 'update']
    if (handler !== undefined) tell(handler, featureOf<Properties>(record ?? old!))
  }
}
