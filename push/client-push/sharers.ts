import { decodeId } from '../../model/feature/feature.js'
import type { Layouts } from '../../model/grid/cells.js'
import { type Clock, sleep } from '../../runtime/clock.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { batchFromWire } from '../../wire/messages/writes.js'
import type { MessageOf, ParentHandlers } from '../../wire/rpc/protocol.js'
import { type AddressedHandout, packHandouts } from './handouts.js'
import type * as wire from '../../wire/codec/generated/messages.js'

/**
 * The grace period in which a writer may deliver a handout before the origin sends the response itself. It allows for a
 * first dial across a region, and for the bytes to travel to the writer and on at 8 Mbit/s. A shorter one would send
 * them twice, just when links are saturated.
 */
const GRACE = { minMs: 250, bytesPerMs: 1000, maxMs: 2000 }
/** Past these limits the origin responds itself, so that a write's reply stays far below the largest message. */
const MAX_SHARERS_PER_WRITE = 128
const MAX_HANDOUT_BYTES = 128 * 1024
const CHANGE_OVERHEAD_BYTES = 100

export interface SharerCounts {
  /** Poll responses that were given to a writer to deliver. */
  handedOut: number
  /** Responses that were withheld for a writer, and that the origin then had to send itself. */
  backstops: number
}

/** A write in progress, whose writer will deliver its changes. */
interface PendingWrite {
  writerId: string
  /** The features written, as `collection id`. Just `collection` for a creation whose id the back end chooses. */
  features: ReadonlySet<string>
  /** The responses withheld for the writer. Each maps to a function that resets when the origin sends it itself. */
  withheld: Map<AddressedHandout, (delayMs: number) => void>
}

/**
 * The origin's side of Client-Push, which `client-push.ts` describes. The sharers of a write are the followers whose
 * polls it wakes. Their responses are withheld, and returned to the writer as handouts. Changes are matched to a write
 * by feature id, which is only a guess, but a wrong guess costs nothing but time.
 */
export class Sharers {
  readonly counts: SharerCounts = { handedOut: 0, backstops: 0 }
  readonly handlers: ParentHandlers
  private readonly pendingWrites = new Set<PendingWrite>()

  constructor(
    private readonly inner: ParentHandlers,
    private readonly layouts: Layouts,
    private readonly context: { clock: Clock; limits: LimitCounter }
  ) {
    this.handlers = {
      ...inner,
      Write: (write, signal) => this.write(write, signal),
      Poll: (poll, signal) => this.poll(poll, signal)
    }
  }

  private async write(write: MessageOf<'Write'>, signal: AbortSignal): Promise<MessageOf<'Written'>> {
    if (write.writer === undefined) return this.inner.Write(write, signal)
    const features = new Set(
      batchFromWire(write.batch, this.layouts).writes.map(({ collection, id }) =>
        id === undefined ? collection : `${collection} ${id}`
      )
    )
    const pending: PendingWrite = { writerId: write.writer.id, features, withheld: new Map() }
    this.pendingWrites.add(pending)
    try {
      const written = await this.inner.Write(write, signal)
      // The log has been read past the write. Yield once, so that the polls which that woke reach `withhold`.
      await sleep(this.context.clock, 0)
      if (signal.aborted || pending.withheld.size === 0) return written
      const handouts = packHandouts([...pending.withheld.keys()])
      const bytes = [...pending.withheld.keys()].reduce(
        (sum, { handout }) => sum + bytesOf(handout.news),
        bytesOf(handouts) + written.records.json.length
      )
      for (const sendAfter of pending.withheld.values())
        sendAfter(Math.min(GRACE.maxMs, GRACE.minMs + bytes / GRACE.bytesPerMs))
      this.counts.handedOut += pending.withheld.size
      pending.withheld.clear()
      return { ...written, handouts }
    } finally {
      this.pendingWrites.delete(pending)
      for (const sendAfter of pending.withheld.values()) sendAfter(0)
    }
  }

  private async poll(poll: MessageOf<'Poll'>, signal: AbortSignal): Promise<MessageOf<'News'>> {
    const response = await this.inner.Poll(poll, signal)
    const { sharer: contact, generation, round } = poll
    if (contact === undefined || signal.aborted || response.deliveries.length === 0) return response
    const pending = [...this.pendingWrites].find(pending =>
      response.deliveries.every(change => belongsTo(change, pending))
    )
    if (pending !== undefined && pending.writerId !== contact.id && this.fits(response, pending)) {
      await this.withhold({ contact, handout: { generation, round, news: response } }, pending, signal)
    }
    return response
  }

  private fits(response: wire.News, { withheld }: PendingWrite): boolean {
    const limit =
      withheld.size >= MAX_SHARERS_PER_WRITE
        ? 'sharersPerWrite'
        : bytesOf(response) > MAX_HANDOUT_BYTES
          ? 'handoutBytes'
          : undefined
    if (limit !== undefined) this.context.limits.reached(limit)
    return limit === undefined
  }

  /** Waits until the sharer cancels its poll, as it does when the handout arrives, or until the grace period ends. */
  private withhold(answer: AddressedHandout, { withheld }: PendingWrite, signal: AbortSignal): Promise<void> {
    const { clock } = this.context
    return new Promise(resolve => {
      const end = (): void => {
        if (!signal.aborted) this.counts.backstops++
        cancel()
        signal.removeEventListener('abort', end)
        withheld.delete(answer)
        resolve()
      }
      let cancel = clock.after(GRACE.minMs, end)
      signal.addEventListener('abort', end)
      withheld.set(answer, delayMs => {
        cancel()
        cancel = clock.after(delayMs, end)
      })
    })
  }
}

function bytesOf({ deliveries }: { deliveries: readonly wire.Delivery[] }): number {
  return deliveries.reduce((sum, { before, after }) => sum + CHANGE_OVERHEAD_BYTES + before.length + after.length, 0)
}

function belongsTo({ collection, id, before, from }: wire.Delivery, { features }: PendingWrite): boolean {
  if (id === '') return false
  return (
    features.has(`${collection} ${decodeId(id)}`) || (features.has(collection) && before.length + from.length === 0)
  )
}
