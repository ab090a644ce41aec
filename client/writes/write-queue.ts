import type { Committed, Write } from '../../model/change/write.js'
import { parseJson, stringifyJson } from '../../model/feature/json.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import type { AnyProperties, WriteOutcome, WriteReceipt } from '../api.js'
import { asDiscoError, checkArgument, callHandler } from '../app-boundary.js'
import { featureOf } from '../conditions.js'
import { backOffMs } from '../connection/back-off.js'
import type { Link } from '../connection/link.js'
import type { VersionedStorage } from '../storage/versioned-storage.js'

const MAX_QUEUED_WRITES = 10_000
/** What fits in a client's message. */
const MAX_BATCH_BYTES = 2_000_000

export interface Batch {
  /** The idempotency key. Keys sort in the order in which the writes were made. */
  key: string
  writes: readonly Write[]
  /** The data set that the writes were made for. Unset if the client had no catalog yet. */
  dataset?: string
}

interface QueuedBatch extends Batch {
  stored?: Promise<unknown>
  isInMemoryOnly?: boolean
  wasSent?: boolean
  /** Set while the app's `write` call has not yet settled. */
  caller?: { resolve: (receipt: WriteReceipt) => void; reject: (error: unknown) => void }
}

export interface WriteQueueCallbacks {
  commit: (batch: Batch) => Promise<Committed>
  freeStorage: () => Promise<void>
  changed: () => void
  settled?: (outcome: WriteOutcome) => void
}

/**
 * The queue of the app's writes. Each batch is stored before it is sent. Batches are sent in order, and each is retried
 * under its idempotency key until a peer commits or rejects it.
 */
export class WriteQueue {
  private readonly queue: QueuedBatch[] = []
  private isSending = false
  private isBackingOff = false
  private failures = 0
  private lastNumber = 0

  constructor(
    private readonly link: Link,
    private readonly storage: VersionedStorage,
    private readonly callbacks: WriteQueueCallbacks
  ) {}

  get size(): number {
    return this.queue.length
  }

  get areStored(): boolean {
    return !this.queue.some(({ isInMemoryOnly }) => isInMemoryOnly)
  }

  async restore(keys: readonly string[]): Promise<void> {
    for (const key of keys.filter(key => key.startsWith('write'))) {
      const batch = await this.storage.readJson<Batch>(key)
      if (batch === undefined) continue
      this.queue.push(batch)
      this.lastNumber = parseInt(batch.key, 10)
    }
    if (this.size > 0) this.callbacks.changed()
    void this.send()
  }

  add(writes: readonly Write[], dataset: string | undefined, signal?: AbortSignal): Promise<WriteReceipt> {
    JSON.stringify(writes, refuseAccidentalNull)
    const json = stringifyJson(writes)
    if (new TextEncoder().encode(json).length > MAX_BATCH_BYTES)
      throw new DiscoError('too-large', `The writes are over ${MAX_BATCH_BYTES} bytes.`)
    if (this.size >= MAX_QUEUED_WRITES)
      throw new DiscoError('too-large', `${MAX_QUEUED_WRITES} writes are already queued.`)
    this.lastNumber = Math.max(this.lastNumber + 1, Date.now())
    const key = [
      String(this.lastNumber).padStart(15, '0'),
      ...[0, 1].map(() => Math.random().toString(36).slice(2))
    ].join('-')
    const batch: Batch = { key, writes: parseJson(json) as unknown as Write[], dataset }
    const queued: QueuedBatch = {
      ...batch,
      stored: this.store(batch).then(isStored => {
        queued.isInMemoryOnly = !isStored
      })
    }
    const abort = (): void => {
      if (queued.wasSent === true) return
      queued.caller?.reject(signal!.reason)
      void this.remove(queued)
    }
    signal?.addEventListener('abort', abort)
    return new Promise<WriteReceipt>((resolve, reject) => {
      queued.caller = { resolve, reject }
      this.queue.push(queued)
      this.callbacks.changed()
      if (this.isBackingOff) void this.resolveAsQueued()
      void this.send()
    }).finally(() => signal?.removeEventListener('abort', abort))
  }

  /** Resolves the pending `write` calls as not yet committed, each once its batch is stored. */
  async resolveAsQueued(): Promise<void> {
    await Promise.all(
      this.queue.map(async queued => {
        const { key, caller, stored } = queued
        queued.caller = undefined
        await stored
        caller?.resolve({ key, isCommitted: false, features: [] })
      })
    )
  }

  private async store(batch: Batch): Promise<boolean> {
    const write = (): Promise<boolean> => this.storage.writeJson(`write ${batch.key}`, batch)
    return (await write()) || this.callbacks.freeStorage().then(write)
  }

  private async send(): Promise<void> {
    if (this.isSending) return
    this.isSending = true
    while (this.size > 0) {
      const [queued] = this.queue
      const outcome = await this.attempt(queued)
      if (this.queue[0] !== queued) continue
      if (outcome === undefined) {
        void this.resolveAsQueued()
        this.isBackingOff = true
        await new Promise<void>(resolve => this.link.retryAfter(backOffMs(++this.failures), resolve))
        this.isBackingOff = false
        continue
      }
      this.failures = 0
      const { caller } = queued
      queued.caller = undefined
      // Report the outcome before deleting the batch. If the app is killed in between, it gets the outcome again on its
      // next run, which is better than never getting it.
      if (caller === undefined) callHandler(this.callbacks.settled ?? warnIfRejected, outcome)
      await this.remove(queued)
      if (outcome.error === undefined)
        caller?.resolve({ key: outcome.key, isCommitted: true, features: outcome.features })
      else caller?.reject(outcome.error)
    }
    this.isSending = false
  }

  /** Sends the batch once. Returns `undefined` if it must be tried again. */
  private async attempt(queued: QueuedBatch): Promise<WriteOutcome | undefined> {
    const { key, writes } = queued
    try {
      await queued.stored
      await this.link.connected()
      if (this.queue[0] !== queued) return undefined
      queued.wasSent = true
      const { records } = await this.callbacks.commit(queued)
      return {
        key,
        writes,
        isCommitted: true,
        features: records.map(record => record && featureOf<AnyProperties>(record))
      }
    } catch (error) {
      // A refused connection says nothing about the batch, which stays queued. The exception is a batch that was never
      // sent and whose caller still waits: that call is better off failing with the refusal.
      const isConnectionError =
        error === this.link.error &&
        (queued.wasSent === true || queued.caller === undefined || this.link.state === 'closed')
      return isOutOfReach(error) || isConnectionError
        ? undefined
        : { key, writes, isCommitted: false, features: [], error: asDiscoError(error) }
    }
  }

  private async remove(queued: QueuedBatch): Promise<void> {
    const index = this.queue.indexOf(queued)
    if (index < 0) return
    this.queue.splice(index, 1)
    await queued.stored
    await this.storage.delete(`write ${queued.key}`)
    this.callbacks.changed()
  }
}

/** JSON writes NaN, an infinity and an invalid Date as null, which in an update removes the property. */
function refuseAccidentalNull(this: Record<string, unknown>, name: string, value: unknown): unknown {
  if (value === null || typeof value === 'number')
    checkArgument(
      this[name] === null || Number.isFinite(value),
      `A write cannot hold ${String(this[name])}, as in "${name}".`
    )
  return typeof value === 'bigint' ? 0 : value
}

function warnIfRejected({ error }: WriteOutcome): void {
  if (error !== undefined) console.warn('A queued write was rejected:', error)
}
