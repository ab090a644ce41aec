import type { Committed, Write } from '../../model/change/write.js'
import { parseJson, stringifyJson } from '../../model/feature/json.js'
import { DiscoError, isOutOfReach } from '../../runtime/errors.js'
import type { AnyProperties, WriteOutcome, WriteReceipt } from '../api.js'
import { asDiscoError, check, tell } from '../calls.js'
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
  /** What the app was looking at, if it had yet heard of anything. */
  dataset?: string
}

interface Queued extends Batch {
  stored?: Promise<unknown>
  isInMemoryOnly?: boolean
  wasSent?: boolean
  /** Set while the caller still waits. */
  caller?: { resolve: (receipt: WriteReceipt) => void; reject: (error: unknown) => void }
}

export interface QueueOwner {
  commit: (batch: Batch) => Promise<Committed>
  makeRoom: () => Promise<void>
  changed: () => void
  settled?: (outcome: WriteOutcome) => void
}

/**
 * Writes are stored before they are sent, and sent in order under an idempotency key until a peer says how they ended.
 */
export class WriteQueue {
  private readonly queue: Queued[] = []
  private isSending = false
  private isResting = false
  private failures = 0
  private lastNumber = 0

  constructor(
    private readonly link: Link,
    private readonly shelf: VersionedStorage,
    private readonly owner: QueueOwner
  ) {}

  get size(): number {
    return this.queue.length
  }

  get areStored(): boolean {
    return !this.queue.some(({ isInMemoryOnly }) => isInMemoryOnly)
  }

  async restore(keys: readonly string[]): Promise<void> {
    for (const key of keys.filter(key => key.startsWith('write'))) {
      const batch = await this.shelf.readJson<Batch>(key)
      if (batch === undefined) continue
      this.queue.push(batch)
      this.lastNumber = parseInt(batch.key, 10)
    }
    if (this.size > 0) this.owner.changed()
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
    const queued: Queued = {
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
      this.owner.changed()
      if (this.isResting) void this.release()
      void this.send()
    }).finally(() => signal?.removeEventListener('abort', abort))
  }

  /** Tells the waiting callers that their writes are queued, once they are stored. */
  async release(): Promise<void> {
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
    const write = (): Promise<boolean> => this.shelf.writeJson(`write ${batch.key}`, batch)
    return (await write()) || this.owner.makeRoom().then(write)
  }

  private async send(): Promise<void> {
    if (this.isSending) return
    this.isSending = true
    while (this.size > 0) {
      const [queued] = this.queue
      const outcome = await this.attempt(queued)
      if (this.queue[0] !== queued) continue
      if (outcome === undefined) {
        void this.release()
        this.isResting = true
        await new Promise<void>(resolve => this.link.retryAfter(backOffMs(++this.failures), resolve))
        this.isResting = false
        continue
      }
      this.failures = 0
      const { caller } = queued
      queued.caller = undefined
      // The app hears first: if it ends in between, it hears again, which is better than never.
      if (caller === undefined) tell(this.owner.settled ?? warn, outcome)
      await this.remove(queued)
      if (outcome.error === undefined)
        caller?.resolve({ key: outcome.key, isCommitted: true, features: outcome.features })
      else caller?.reject(outcome.error)
    }
    this.isSending = false
  }

  /** `undefined` if it must be tried again. */
  private async attempt(queued: Queued): Promise<WriteOutcome | undefined> {
    const { key, writes } = queued
    try {
      await queued.stored
      await this.link.connected()
      if (this.queue[0] !== queued) return undefined
      queued.wasSent = true
      const { records } = await this.owner.commit(queued)
      return {
        key,
        writes,
        isCommitted: true,
        features: records.map(record => record && featureOf<AnyProperties>(record))
      }
    } catch (error) {
      // A refusal of the connection says nothing of the write. Its caller, if still there, is better off knowing.
      const isOfLink =
        error === this.link.error &&
        (queued.wasSent === true || queued.caller === undefined || this.link.state === 'closed')
      return isOutOfReach(error) || isOfLink
        ? undefined
        : { key, writes, isCommitted: false, features: [], error: asDiscoError(error) }
    }
  }

  private async remove(queued: Queued): Promise<void> {
    const index = this.queue.indexOf(queued)
    if (index < 0) return
    this.queue.splice(index, 1)
    await queued.stored
    await this.shelf.delete(`write ${queued.key}`)
    this.owner.changed()
  }
}

/** JSON writes NaN, an infinity and an invalid Date as null, which in an update removes the property. */
function refuseAccidentalNull(this: Record<string, unknown>, name: string, value: unknown): unknown {
  if (value === null || typeof value === 'number')
    check(this[name] === null || Number.isFinite(value), `A write cannot hold ${String(this[name])}, as in "${name}".`)
  return typeof value === 'bigint' ? 0 : value
}

function warn({ error }: WriteOutcome): void {
  if (error !== undefined) console.warn('A queued write was rejected:', error)
}
