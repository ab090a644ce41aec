import type { ChangeLog, Position } from '../../model/change/change.js'
import type { Catalog, Statistics } from '../../model/feature/collection.js'
import type { FeatureRecord } from '../../model/feature/record.js'
import type { NearestQuery, Page, Query, Source } from '../../model/query/source.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import type { Job } from '../../runtime/job.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import { endOfLog, readLog } from './change-log.js'
import type { FeatureTable } from './read/feature-table.js'
import { Snapshots } from './read/snapshots.js'
import { type Sqlite, sqliteCodeOf } from './sqlite.js'
import { StoreJob } from './store-job.js'
import { StoreWriter, type WriterSettings } from './writes/store-writer.js'

/** How often to look for the writes of other processes. */
const POLL_INTERVAL_MS = 50

/** An imported file, as a source. `catalog.collections` are in the order of the store's tables. */
export class Store implements Source {
  readonly write?: Source['write']
  private readonly limits = new LimitCounter()
  private readonly ids: string[]
  private readonly snapshots: Snapshots
  private readonly writer?: StoreWriter
  private wake = (): void => {}
  private pollTimer?: NodeJS.Timeout
  private isClosed = false

  /** `writing.writerLock` keeps an import from replacing the store while this one takes writes. */
  constructor(
    private readonly sqlite: Sqlite,
    private readonly path: string,
    readonly catalog: Catalog,
    private readonly writing?: WriterSettings & { writerLock: Sqlite }
  ) {
    this.ids = catalog.collections.map(({ id }) => id)
    this.snapshots = new Snapshots(path, catalog.collections, this.limits)
    if (writing === undefined) return
    const writer = (this.writer = new StoreWriter(path, catalog.collections, writing, this.limits, () => this.wake()))
    this.write = batch => writer.write(batch)
  }

  readonly changes: ChangeLog = {
    read: after => this.guarded(undefined, job => readLog(this.sqlite, after, this.ids, job)),
    onWake: listener => {
      this.wake = listener
      let seen: Position | undefined
      // A failure is ignored here: the log's reader meets it in its own next read.
      const poll = (): Promise<void> =>
        this.changes.read(undefined).then(
          ({ position }) => {
            if (position !== seen) this.wake()
            seen = position
          },
          () => {}
        )
      if (!this.isClosed) this.pollTimer ??= setInterval(() => void poll(), POLL_INTERVAL_MS).unref()
    }
  }

  get limitsReached(): Source['limitsReached'] {
    return this.limits.counts
  }

  query(query: Query, signal?: AbortSignal): Promise<Page> {
    return this.use(query.collection, signal, (table, job) => table.query(query, job))
  }

  feature(collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    return this.use(collection, signal, table => table.feature(id))
  }

  nearest(query: NearestQuery, signal?: AbortSignal): Promise<FeatureRecord[]> {
    return this.use(query.collection.id, signal, (table, job) => table.nearest(query, job))
  }

  statistics(collection: string): Promise<Statistics> {
    return this.use(collection, undefined, (table, job) => table.statistics(job))
  }

  readonly close = (): Promise<void> => {
    if (this.isClosed) return Promise.resolve()
    this.isClosed = true
    clearInterval(this.pollTimer)
    this.snapshots.close()
    this.sqlite.close()
    this.writer?.close()
    this.writing?.writerLock.close()
    return Promise.resolve()
  }

  private use<Result>(
    collection: string,
    signal: AbortSignal | undefined,
    read: (table: FeatureTable, job: Job) => Result | Promise<Result>
  ): Promise<Result> {
    return this.guarded(signal, job => {
      const table = this.ids.indexOf(collection)
      if (table === -1) throw new DiscoError('not-found', `there is no collection ${JSON.stringify(collection)}`)
      return this.snapshots.use(endOfLog(this.sqlite), job, tables => read(tables[table], job))
    })
  }

  private async guarded<Result>(
    signal: AbortSignal | undefined,
    read: (job: Job) => Result | Promise<Result>
  ): Promise<Result> {
    const job = new StoreJob(() => this.isClosed, signal)
    try {
      job.check()
      return await read(job)
    } catch (error) {
      if (sqliteCodeOf(error) === undefined) throw error
      const advice = 'if it is damaged, move its folder away and start again to import the file afresh'
      throw new DiscoError('unavailable', `cannot read the store ${this.path}: ${messageOf(error)}; ${advice}`, {
        cause: error
      })
    }
  }
}
