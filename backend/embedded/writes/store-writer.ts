import { setImmediate, setTimeout } from 'node:timers/promises'
import type { WriteBatch, WriteResult } from '../../../model/change/write.js'
import type { Collection, CollectionSettings } from '../../../model/feature/collection.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import type { Job } from '../../../runtime/job.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'
import { collectionNamed } from '../../remote-collections.js'
import { pruneLog, recordOf } from '../change-log.js'
import { Sqlite, sqliteCodeOf } from '../sqlite.js'
import { StoreJob } from '../store-job.js'
import { TableEditor } from './table-editor.js'
import { firstResult, keepResult } from './idempotency-keys.js'

const MAX_WAITING_BATCHES = 4096
/** A transaction takes no further batch once it has run this long. */
const MAX_TRANSACTION_MS = 8
const BUSY_RETRY_MS = 2
const DEFAULT_TIMEOUT_MS = 10_000
/** The limit on the size of the features that one batch touches, before and after together. */
const MAX_BATCH_BYTES = 64 * 1024 * 1024

interface PendingBatch {
  batch: WriteBatch
  deadlineMs: number
  resolve: (result: WriteResult) => void
  reject: (error: unknown) => void
}

export interface WriterSettings {
  collections?: Record<string, CollectionSettings>
  /** How long a batch waits while another process holds the store. */
  timeoutMs?: number
}

/**
 * Commits batches in the order of their arrival. Those that wait together share a transaction, and so one sync to disk.
 */
export class StoreWriter {
  private readonly sqlite: Sqlite
  private readonly editors: Map<string, TableEditor>
  private readonly waiting: PendingBatch[] = []
  private isDraining = false
  private isClosed = false

  constructor(
    private readonly path: string,
    collections: readonly Collection[],
    private readonly settings: WriterSettings,
    private readonly limits: LimitCounter,
    private readonly onCommit: () => void
  ) {
    // No busy timeout: SQLite would spend it asleep on the event loop's thread.
    this.sqlite = new Sqlite(path)
    this.sqlite.exec('PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864')
    this.editors = new Map(
      collections.map((each, i) => [
        each.id,
        new TableEditor(this.sqlite, i, each, settings.collections?.[each.id] ?? {})
      ])
    )
  }

  write(batch: WriteBatch): Promise<WriteResult> {
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw notWritten('the store is closed')
      if (this.waiting.length >= MAX_WAITING_BATCHES) {
        this.limits.reached('storeWaitingWrites')
        throw notWritten(`${MAX_WAITING_BATCHES} writes are already waiting for the store`)
      }
      this.waiting.push({
        batch,
        deadlineMs: performance.now() + (this.settings.timeoutMs ?? DEFAULT_TIMEOUT_MS),
        resolve,
        reject
      })
      if (!this.isDraining) void this.drain()
    })
  }

  close(): void {
    this.isClosed = true
    for (const { reject } of this.waiting.splice(0)) reject(notWritten('the store is closed'))
    this.sqlite.rollBack()
    this.sqlite.checkpoint()
    this.sqlite.close()
  }

  private async drain(): Promise<void> {
    this.isDraining = true
    await setImmediate()
    while (this.waiting.length > 0) {
      if (this.begin()) {
        await this.commitSome()
        await setImmediate()
      } else {
        await setTimeout(BUSY_RETRY_MS)
      }
    }
    this.isDraining = false
  }

  /**
   * Tries to begin a transaction. If the store is locked, it rejects the batches whose deadline has passed, and after
   * any other failure it rejects them all.
   */
  private begin(): boolean {
    try {
      this.sqlite.begin('IMMEDIATE')
      return true
    } catch (error) {
      const isBusy = sqliteCodeOf(error)?.startsWith('SQLITE_BUSY') === true
      const nowMs = performance.now()
      while (this.waiting.length > 0 && (!isBusy || this.waiting[0].deadlineMs <= nowMs)) {
        this.waiting
          .shift()
          ?.reject(notWritten(isBusy ? `another process keeps the store ${this.path} locked` : this.fault(error)))
      }
      return false
    }
  }

  /**
   * Commits as many waiting batches as fit in one transaction. A refusal is reported only after the commit too, since
   * its cause may be an earlier batch of the same transaction.
   */
  private async commitSome(): Promise<void> {
    const job = new StoreJob(() => this.isClosed)
    const deadlineMs = performance.now() + MAX_TRANSACTION_MS
    const taken: PendingBatch[] = []
    const outcomes: Array<WriteResult | DiscoError> = []
    let isCommitting = false
    try {
      do {
        taken.push(this.waiting.shift() as PendingBatch)
        outcomes.push(await this.attempt(taken[taken.length - 1].batch, job))
        job.check()
      } while (this.waiting.length > 0 && performance.now() < deadlineMs)
      pruneLog(this.sqlite)
      isCommitting = true
      this.sqlite.commit()
    } catch (error) {
      this.sqlite.rollBack()
      const unknown =
        `It is unknown whether the write was committed: ${this.fault(error)}. ` +
        'A retry is safe with an idempotency key.'
      for (const { reject } of taken)
        reject(isCommitting ? new DiscoError('unavailable', unknown) : notWritten(this.fault(error)))
      return
    }
    outcomes.forEach((outcome, i) =>
      outcome instanceof DiscoError ? taken[i].reject(outcome) : taken[i].resolve(outcome)
    )
    this.onCommit()
  }

  private async attempt(batch: WriteBatch, job: Job): Promise<WriteResult | DiscoError> {
    this.sqlite.run('SAVEPOINT batch')
    let outcome: WriteResult | DiscoError
    try {
      outcome = await this.apply(batch, job)
      job.check()
    } catch (error) {
      if (this.isClosed || sqliteCodeOf(error) !== undefined) throw error
      outcome =
        error instanceof DiscoError
          ? error
          : new DiscoError('internal', `Nothing was written: ${messageOf(error)}.`, { cause: error })
      this.sqlite.run('ROLLBACK TO batch')
    }
    this.sqlite.run('RELEASE batch')
    return outcome
  }

  /** It pauses between writes. Readers have connections of their own, and see nothing until the commit. */
  private async apply({ writes, idempotencyKey }: WriteBatch, job: Job): Promise<WriteResult> {
    const earlier = idempotencyKey === undefined ? undefined : firstResult(this.sqlite, idempotencyKey, writes)
    if (earlier !== undefined) return { records: earlier, isReplay: true }
    let bytes = 0
    const results: Array<Buffer | null> = []
    const records: Array<FeatureRecord | null> = []
    for (const write of writes) {
      if (job.isDue) await job.pause()
      const [before, after] = collectionNamed(this.editors, write.collection).apply(write)
      bytes += (before?.length ?? 0) + (after?.length ?? 0)
      if (bytes > MAX_BATCH_BYTES)
        throw new DiscoError(
          'too-large',
          `The features of one batch may take ${MAX_BATCH_BYTES >> 20} MB, before and after together.`
        )
      results.push(after)
      records.push(recordOf(after))
    }
    if (idempotencyKey !== undefined) keepResult(this.sqlite, idempotencyKey, writes, results)
    return { records, isReplay: false }
  }

  private fault(error: unknown): string {
    return `cannot write to the store ${this.path}: ${messageOf(error)}`
  }
}

function notWritten(reason: string): DiscoError {
  return new DiscoError('unavailable', `Nothing was written: ${reason}.`)
}
