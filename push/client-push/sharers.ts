import { decodeId } from '../../model/feature/feature.js'
import type { Layouts } from '../../model/grid/cells.js'
import { type Clock, sleep } from '../../runtime/clock.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { batchFromWire } from '../../wire/messages/writes.js'
import type { MessageOf, ParentHandlers } from '../../wire/rpc/protocol.js'
import { type Addressed, packHandouts } from './handouts.js'
import type * as wire from '../../wire/codec/generated/messages.js'

/**
 * How long a writer has to reach a sharer before the origin does: time for a first dial across a region, and for the
 * bytes to go to the writer and on from there at 8 Mbit/s. Stepping in sooner sends them twice, just when links are
 * full.
 */
const GRACE = { leastMs: 250, bytesPerMs: 1000, mostMs: 2000 }
/** Beyond these the origin sends the news itself, so that a write's reply stays far below the largest message. */
const MAX_SHARERS_PER_WRITE = 128
const MAX_HANDOUT_BYTES = 128 * 1024
const DELIVERY_BYTES = 100

export interface SharerCounts {
  /** Answers to polls that were given to a writer to deliver. */
  handedOut: number
  /** Answers that were kept for a writer, and that the origin then had to send itself. */
  backstops: number
}

/** A write that is under way, and whose writer will push it. */
interface PendingWrite {
  writerId: string
  /** As `collection id`. A creation that leaves the id to the back end gives the collection alone. */
  features: ReadonlySet<string>
  /** The answers kept for the writer, each with the way to set when it is sent from here after all. */
  kept: Map<Addressed, (delayMs: number) => void>
}

/**
 * Client-Push, at an origin: the followers whose polls a write answers are its sharer list. Their answers are kept back
 * and go to the writer instead. Which changes are the write's is only a guess, and a wrong one costs time and nothing
 * else.
 */
export class Sharers {
  readonly counts: SharerCounts = { handedOut: 0, backstops: 0 }
  readonly handlers: ParentHandlers
  private readonly claims = new Set<PendingWrite>()

  constructor(
    private readonly plain: ParentHandlers,
    private readonly layouts: Layouts,
    private readonly context: { clock: Clock; limits: LimitCounter }
  ) {
    this.handlers = {
      ...plain,
      Write: (write, signal) => this.write(write, signal),
      Poll: (poll, signal) => this.poll(poll, signal)
    }
  }

  private async write(write: MessageOf<'Write'>, signal: AbortSignal): Promise<MessageOf<'Written'>> {
    if (write.writer === undefined) return this.plain.Write(write, signal)
    const features = new Set(
      batchFromWire(write.batch, this.layouts).writes.map(({ collection, id }) =>
        id === undefined ? collection : `${collection} ${id}`
      )
    )
    const claim: PendingWrite = { writerId: write.writer.id, features, kept: new Map() }
    this.claims.add(claim)
    try {
      const written = await this.plain.Write(write, signal)
      // The log has been read past the write. The polls which that woke get here within this turn.
      await sleep(this.context.clock, 0)
      if (signal.aborted || claim.kept.size === 0) return written
      const handouts = packHandouts([...claim.kept.keys()])
      const bytes = [...claim.kept.keys()].reduce(
        (sum, { handout }) => sum + bytesOf(handout.news),
        bytesOf(handouts) + written.records.json.length
      )
      for (const sendIn of claim.kept.values()) sendIn(Math.min(GRACE.mostMs, GRACE.leastMs + bytes / GRACE.bytesPerMs))
      this.counts.handedOut += claim.kept.size
      claim.kept.clear()
      return { ...written, handouts }
    } finally {
      this.claims.delete(claim)
      for (const sendIn of claim.kept.values()) sendIn(0)
    }
  }

  private async poll(poll: MessageOf<'Poll'>, signal: AbortSignal): Promise<MessageOf<'News'>> {
    const news = await this.plain.Poll(poll, signal)
    const { sharer: contact, generation, round } = poll
    if (contact === undefined || signal.aborted || news.deliveries.length === 0) return news
    const claim = [...this.claims].find(claim => news.deliveries.every(delivery => isClaimed(delivery, claim)))
    if (claim !== undefined && claim.writerId !== contact.id && this.fits(news, claim)) {
      await this.keep({ contact, handout: { generation, round, news } }, claim, signal)
    }
    return news
  }

  private fits(news: wire.News, { kept }: PendingWrite): boolean {
    const bound =
      kept.size >= MAX_SHARERS_PER_WRITE
        ? 'sharersPerWrite'
        : bytesOf(news) > MAX_HANDOUT_BYTES
          ? 'handoutBytes'
          : undefined
    if (bound !== undefined) this.context.limits.reached(bound)
    return bound === undefined
  }

  /** Until the sharer gives up its poll, as it does when the handout arrives, or the grace is over. */
  private keep(answer: Addressed, { kept }: PendingWrite, signal: AbortSignal): Promise<void> {
    const { clock } = this.context
    return new Promise(resolve => {
      const end = (): void => {
        if (!signal.aborted) this.counts.backstops++
        cancel()
        signal.removeEventListener('abort', end)
        kept.delete(answer)
        resolve()
      }
      let cancel = clock.after(GRACE.leastMs, end)
      signal.addEventListener('abort', end)
      kept.set(answer, delayMs => {
        cancel()
        cancel = clock.after(delayMs, end)
      })
    })
  }
}

function bytesOf({ deliveries }: { deliveries: readonly wire.Delivery[] }): number {
  return deliveries.reduce((sum, { before, after }) => sum + DELIVERY_BYTES + before.length + after.length, 0)
}

function isClaimed({ collection, id, before, from }: wire.Delivery, { features }: PendingWrite): boolean {
  if (id === '') return false
  return (
    features.has(`${collection} ${decodeId(id)}`) || (features.has(collection) && before.length + from.length === 0)
  )
}
