import type { AskParent, MessageOf, ParentRequestType } from '../../wire/rpc/protocol.js'
import type * as wire from '../../wire/codec/generated/messages.js'
import { unpackHandouts } from './handouts.js'

/**
 * The edge's side of Client-Push, in which the edge that made a write delivers its changes to other edges, in place of
 * the origin. `sharers.ts` is the origin's side.
 *
 *     writer ── Write ──▶ origin ◀── Poll, held ── sharer
 *     writer ◀─ Written, with the response to each sharer's poll
 *     writer ── Handout ─────────────────────────▶ sharer
 *
 * A sharer is an edge whose scope the write touches, and a handout is its poll response, carried by the writer. A
 * handout is accepted only for the very poll that it was made for, and a poll takes only one response. So each change
 * is applied once and in log order, whichever way it arrives and however often.
 */

export interface ClientPushCounts {
  /** Handouts that this peer sent on after its own writes. */
  sent: number
  /** This peer's polls that a handout answered. */
  received: number
  /** Handouts that came after their poll had ended. */
  ignored: number
}

type Request = MessageOf<ParentRequestType>

export class ClientPush {
  readonly counts: ClientPushCounts = { sent: 0, received: 0, ignored: 0 }
  private openPoll?: { generation: number; round: number; answer: (response: MessageOf<'News'>) => void }

  constructor(
    private readonly askParent: AskParent,
    private readonly self: wire.Contact,
    private readonly notify: (to: wire.Contact, handout: MessageOf<'Handout'>) => void
  ) {}

  readonly ask = ((request: Request, signal?: AbortSignal) => {
    if (request.type === 'Write') return this.write(request, signal)
    // Only long polls take part. Any other has a caller waiting for it, and is answered by the origin directly.
    if (request.type === 'Poll' && request.waitMs > 0) return this.poll(request, signal)
    return this.askParent<ParentRequestType>(request, signal)
  }) as AskParent

  receive({ generation, round, news }: MessageOf<'Handout'>): void {
    const { openPoll } = this
    if (openPoll?.generation !== generation || openPoll.round !== round) return void this.counts.ignored++
    this.counts.received++
    openPoll.answer({ type: 'News', ...news })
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
    const controller = new AbortController()
    const cancelPoll = (): void => {
      this.openPoll = undefined
      controller.abort(signal?.reason)
    }
    signal?.addEventListener('abort', cancelPoll)
    try {
      return await new Promise((resolve, reject) => {
        const answer = (response: MessageOf<'News'>): void => {
          resolve(response)
          // Cancelling the poll tells the origin that it need not send the response itself.
          cancelPoll()
        }
        this.openPoll = { generation: request.generation, round: request.round, answer }
        this.askParent<'Poll'>({ ...request, sharer: this.self }, controller.signal).then(resolve, reject)
      })
    } finally {
      this.openPoll = undefined
      signal?.removeEventListener('abort', cancelPoll)
    }
  }
}
