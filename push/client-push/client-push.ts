import type { AskParent, MessageOf, ParentRequestType } from '../../wire/rpc/protocol.js'
import type * as wire from '../../wire/codec/generated/messages.js'
import { unpackHandouts } from './handouts.js'

/**
 * Client-Push, at an edge. `sharers.ts` is the origin's side.
 *
 *     writer ── Write ──▶ origin ◀── Poll, held ── sharer
 *     writer ◀─ Written, with the answer to each sharer's poll
 *     writer ── Handout ─────────────────────────▶ sharer
 *
 * A handout is taken only as the answer to the very poll that it was made for, and a poll has one answer. So each
 * change is applied once and in the log's order, whichever way it comes and however often.
 */

export interface ClientPushCounts {
  /** Handouts that this peer sent on after its own writes. */
  sent: number
  /** Polls of this peer's that a writer answered. */
  received: number
  /** Handouts that came after their poll had ended. */
  ignored: number
}

type Request = MessageOf<ParentRequestType>

export class ClientPush {
  readonly counts: ClientPushCounts = { sent: 0, received: 0, ignored: 0 }
  private open?: { generation: number; round: number; answer: (news: MessageOf<'News'>) => void }

  constructor(
    private readonly askParent: AskParent,
    private readonly self: wire.Contact,
    private readonly notify: (to: wire.Contact, handout: MessageOf<'Handout'>) => void
  ) {}

  readonly ask = ((request: Request, signal?: AbortSignal) => {
    if (request.type === 'Write') return this.write(request, signal)
    // Any other poll has someone waiting for it, and takes the shortest way.
    if (request.type === 'Poll' && request.waitMs > 0) return this.poll(request, signal)
    return this.askParent<ParentRequestType>(request, signal)
  }) as AskParent

  receive({ generation, round, news }: MessageOf<'Handout'>): void {
    const { open } = this
    if (open?.generation !== generation || open.round !== round) return void this.counts.ignored++
    this.counts.received++
    open.answer({ type: 'News', ...news })
  }

  private async write(request: MessageOf<'Write'>, signal: AbortSignal | undefined): Promise<MessageOf<'Written'>> {
    const written = await this.askParent<'Write'>({ ...request, writer: this.self }, signal)
    for (const { contact, handout } of written.handouts === undefined ? [] : unpackHandouts(written.handouts)) {
      this.counts.sent++
      this.notify(contact, { type: 'Handout', ...handout })
    }
    return written
  }

  private async poll(request: MessageOf<'Poll'>, signal: AbortSignal | undefined): Promise<MessageOf<'News'>> {
    signal?.throwIfAborted()
    const asking = new AbortController()
    const giveUp = (): void => {
      this.open = undefined
      asking.abort(signal?.reason)
    }
    signal?.addEventListener('abort', giveUp)
    try {
      return await new Promise((resolve, reject) => {
        const answer = (news: MessageOf<'News'>): void => {
          resolve(news)
          // This tells the origin that it need not step in.
          giveUp()
        }
        this.open = { generation: request.generation, round: request.round, answer }
        this.askParent<'Poll'>({ ...request, sharer: this.self }, asking.signal).then(resolve, reject)
      })
    } finally {
      this.open = undefined
      signal?.removeEventListener('abort', giveUp)
    }
  }
}
