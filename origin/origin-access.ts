import { type FeatureChange, UNTRACKED } from '../model/change/change.js'
import type { HistoryQuery } from '../model/change/feed.js'
import type { Committed, WriteBatch } from '../model/change/write.js'
import type { FeatureRecord } from '../model/feature/record.js'
import type { FetchOptions, Snapshot } from '../model/grid/cell-source.js'
import type { Description, Layouts } from '../model/grid/cells.js'
import { nearest } from '../model/query/nearest.js'
import type { Circle, Page, Query, Queryable, Source } from '../model/query/source.js'
import { LogTail, NO_LOG } from '../push/feed/log-tail.js'
import type { Poll, PollResponse } from '../push/sync/poll.js'
import { Publisher } from '../push/sync/publisher.js'
import type { Clock } from '../runtime/clock.js'
import { DiscoError } from '../runtime/errors.js'
import type { LimitCounter } from '../runtime/limit-counter.js'
import type { Log } from '../runtime/log.js'
import type { Random } from '../runtime/random.js'
import type { DataAccess } from './data-access.js'
import { Snapshots } from './snapshots.js'

/**
 * How an origin reaches the data: straight from its back end. It is also the root of the change tree, where the change
 * log is read and published to followers.
 */
export class OriginAccess implements DataAccess {
  /** What was read from the source to answer queries. */
  readonly counts = { queries: 0, features: 0 }
  readonly tail: LogTail
  readonly publisher: Publisher
  private readonly snapshots: Snapshots

  constructor(
    private readonly source: Source,
    private readonly layouts: Layouts,
    private readonly context: { clock: Clock; random: Random; log: Log; limits: LimitCounter },
    pollMs: number
  ) {
    this.tail = new LogTail(source.changes ?? NO_LOG, context, pollMs)
    this.publisher = new Publisher(this.tail, layouts, context)
    this.snapshots = new Snapshots({ backend: this, feed: this.tail, layouts, ...context })
  }

  async query(query: Query, signal?: AbortSignal): Promise<Page> {
    if (query.nearest !== undefined) return this.nearest(query, query.nearest, signal)
    return this.counted(await this.source.query(query, signal))
  }

  async feature(collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    const record = await this.source.feature(collection, id, signal)
    this.counts.queries++
    if (record !== undefined) this.counts.features++
    return record
  }

  fetchCells(description: Description, options: FetchOptions): Promise<Snapshot> {
    return this.snapshots.fetchCells(description, options)
  }

  poll(poll: Poll, signal: AbortSignal): Promise<PollResponse> {
    return this.publisher.poll(poll, signal)
  }

  async history(query: HistoryQuery): Promise<FeatureChange[] | undefined> {
    // The caller may have got `until` from another origin, which has read further in the log than this one.
    await this.tail.catchUp({ sinceMs: -Infinity, position: query.until })
    return query.until > this.tail.position ? undefined : this.tail.history(query)
  }

  async write(batch: WriteBatch): Promise<Committed> {
    if (this.source.write === undefined) {
      throw new DiscoError(
        'read-only',
        'The source takes no writes. ' +
          'An origin takes them when it has DISCO_WRITE_TOKEN and its source is a file or PostGIS.'
      )
    }
    const result = await this.source.write(batch)
    // The write is committed even if the log cannot be read now. It then has no position to report.
    const { tail } = this
    const isLogged = await tail.catchUp({ sinceMs: this.context.clock.now(), position: UNTRACKED }).then(
      () => batch.writes.every(({ collection }) => tail.tracked.has(collection)),
      () => false
    )
    return { ...result, position: isLogged ? tail.position : undefined }
  }

  private async nearest(query: Query, circle: Circle, signal?: AbortSignal): Promise<Page> {
    const { collection } = this.layouts.of(query.collection)
    const search = { collection, filter: query.filter, count: query.limit, ...circle }
    const indexed = await this.source.nearest?.(search, signal)
    if (indexed !== undefined) return this.counted({ records: indexed, more: false })
    const { deadlineMs } = query
    const backend: Queryable = { query: step => this.query({ ...step, deadlineMs }, signal) }
    return { records: await nearest(backend, search, signal), more: false }
  }

  private counted(page: Page): Page {
    this.counts.queries++
    this.counts.features += page.records.length
    return page
  }
}
