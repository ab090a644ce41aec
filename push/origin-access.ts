import type { LimitCounter } from '../model/bounds.js'
import type { Description, Layouts } from '../model/cells.js'
import { type FeatureChange, UNTRACKED } from '../model/change.js'
import type { Clock, Log, Random } from '../model/environment.js'
import { DiscoError } from '../model/errors.js'
import type { HistoryQuery } from '../model/feed.js'
import type { FeatureRecord } from '../model/record.js'
import type { FetchOptions, Snapshot } from '../model/scope.js'
import type { Page, Query, Source } from '../model/source.js'
import type { WriteBatch } from '../model/write.js'
import { LogTail, NO_LOG } from './log-tail.js'
import type { News, Poll } from './news.js'
import { Publisher } from './publisher.js'
import { Snapshots } from './snapshots.js'
import type { Committed, DataAccess } from './upstream.js'

/** The data as an origin reaches it: the root of the change tree. */
export class OriginAccess implements DataAccess {
  /** What was read from the source to answer queries. */
  readonly counts = { queries: 0, features: 0 }
  readonly tail: LogTail
  readonly publisher: Publisher
  private readonly snapshots: Snapshots

  constructor (private readonly source: Source, layouts: Layouts, private readonly context: { clock: Clock, random: Random, log: Log, limits: LimitCounter }, pollMs: number) {
    this.tail = new LogTail(source.changes ?? NO_LOG, context, pollMs)
    this.publisher = new Publisher(this.tail, layouts, context)
    this.snapshots = new Snapshots({ backend: this, feed: this.tail, layouts, ...context })
  }

  async query (query: Query, signal?: AbortSignal): Promise<Page> {
    const page = await this.source.query(query, signal)
    this.counts.queries++
    this.counts.features += page.records.length
    return page
  }

  async feature (collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    const record = await this.source.feature(collection, id, signal)
    this.counts.queries++
    if (record !== undefined) this.counts.features++
    return record
  }

  fetchCells (description: Description, options: FetchOptions): Promise<Snapshot> {
    return this.snapshots.fetchCells(description, options)
  }

  poll (poll: Poll, signal: AbortSignal): Promise<News> {
    return this.publisher.poll(poll, signal)
  }

  async history (query: HistoryQuery): Promise<FeatureChange[] | undefined> {
    // The asker may have heard of `until` from another origin.
    await this.tail.catchUp({ sinceMs: -Infinity, position: query.until })
    return query.until > this.tail.position ? undefined : this.tail.history(query)
  }

  async write (batch: WriteBatch): Promise<Committed> {
    if (this.source.write === undefined) {
      throw new DiscoError('read-only', 'The source takes no writes. An origin takes them when it has DISCO_WRITE_TOKEN and its source is a file or PostGIS.')
    }
    const result = await this.source.write(batch)
    // The write stands whether or not the log can be read.
    const { tail } = this
    const isLogged = await tail.catchUp({ sinceMs: this.context.clock.now(), position: UNTRACKED })
      .then(() => batch.writes.every(({ collection }) => tail.tracked.has(collection)), () => false)
    return { ...result, position: isLogged ? tail.position : undefined }
  }
}
