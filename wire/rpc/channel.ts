import type { Clock } from '../../runtime/clock.js'
import { DiscoError, ERROR_KINDS, messageOf } from '../../runtime/errors.js'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import { decodeMessage, malformed } from '../codec/decode.js'
import { encodeMessage } from '../codec/encode.js'
import type { Message } from '../codec/generated/messages.js'
import type { ByteStream } from './byte-stream.js'
import { type FrameKind, FrameReader, type FramedMessage, MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES } from './frames.js'
import { Outbox } from './outbox.js'
import {
  ALWAYS_ANSWERED,
  MAX_REQUESTS,
  type MessageOf,
  type NoticeType,
  REPLIES,
  type ReplyTo,
  type RequestType
} from './protocol.js'
import { type RequestHandler, Responder } from './responder.js'

const MAX_QUEUED_BYTES = 2 * MAX_MESSAGE_BYTES
const NOTHING = new Uint8Array(0)

/** The other side could not be reached or fell silent, as opposed to replying with a failure. */
export class LinkError extends DiscoError {
  constructor(message: string, options?: ErrorOptions) {
    super('unavailable', message, options)
  }
}

export interface ChannelHandler extends RequestHandler {
  /** Throwing closes the channel. */
  notice: (message: Message) => void
  /** `fault` is set when the other side broke the protocol. */
  closed: (fault?: string) => void
}

export interface RequestOptions {
  /** Give up after this long without any bytes, even a pong. A slow reply from a live peer is awaited. */
  maxSilenceMs: number
  signal?: AbortSignal
}

interface Pending {
  reply: Message['type']
  maxSilenceMs: number
  silentMs: number
  resolve: (message: Message) => void
  reject: (error: unknown) => void
}

/** Requests, replies and notices in both directions over one byte stream. */
export class Channel {
  /** Bytes received since the owner last reset this. */
  heardBytes = 0
  private readonly outbox: Outbox
  private readonly reader = new FrameReader(MAX_CHUNK_BYTES, message => this.receive(message))
  private readonly pending = new Map<number, Pending>()
  private readonly responder: Responder
  private lastId = 0
  private heardSincePing = false
  private cancelWatch?: () => void
  private closeReason?: string

  constructor(
    private readonly stream: ByteStream,
    private readonly handler: ChannelHandler,
    private readonly environment: { clock: Clock; limits: LimitCounter; pingMs: number }
  ) {
    this.outbox = new Outbox(stream)
    this.responder = new Responder(
      handler,
      { queuedBytes: () => this.outbox.queuedBytes, send: (id, reply) => this.send('reply', id, this.encode(reply)) },
      environment
    )
    stream.listen({
      data: bytes => this.read(bytes),
      drain: () => {
        this.outbox.drained()
        this.responder.advance()
      },
      close: reason => this.close(reason)
    })
  }

  get isBusy(): boolean {
    return this.pending.size + this.responder.size + this.outbox.queuedBytes > 0
  }

  get isClosed(): boolean {
    return this.closeReason !== undefined
  }

  /** Until this is called, the other side may send nothing larger than one chunk. */
  allowLargeMessages(): void {
    this.reader.maxMessageBytes = MAX_MESSAGE_BYTES
  }

  async request<Type extends RequestType>(
    message: MessageOf<Type>,
    { maxSilenceMs, signal }: RequestOptions
  ): Promise<ReplyTo<Type>> {
    signal?.throwIfAborted()
    if (this.closeReason !== undefined) throw new LinkError(this.closeReason)
    if (this.pending.size >= MAX_REQUESTS) {
      this.environment.limits.reached('requestsPerLink')
      throw new DiscoError('unavailable', `${MAX_REQUESTS} requests are already waiting for that peer.`)
    }
    const payload = this.encode(message)
    const id = (this.lastId = (this.lastId + 1) >>> 0)
    const abort = (): void =>
      ALWAYS_ANSWERED.has((message as Message).type) ? this.send('cancel', id) : this.abandon(id, signal?.reason)
    signal?.addEventListener('abort', abort)
    try {
      return (await new Promise<Message>((resolve, reject) => {
        this.pending.set(id, {
          reply: REPLIES[(message as MessageOf<RequestType>).type],
          maxSilenceMs,
          silentMs: 0,
          resolve,
          reject
        })
        this.watch()
        this.send('request', id, payload)
      })) as ReplyTo<Type>
    } finally {
      signal?.removeEventListener('abort', abort)
    }
  }

  notify(message: MessageOf<NoticeType>): void {
    this.send('notice', ++this.lastId >>> 0, this.encode(message))
  }

  close(reason: string, fault?: string): void {
    if (this.closeReason !== undefined) return
    this.closeReason = reason
    this.cancelWatch?.()
    for (const { reject } of this.pending.values()) reject(new LinkError(reason))
    this.responder.close(new LinkError(reason))
    this.pending.clear()
    this.stream.close()
    this.handler.closed(fault)
  }

  private encode(message: Message): Uint8Array {
    const payload = encodeMessage(message)
    if (payload.length <= MAX_MESSAGE_BYTES) return payload
    this.environment.limits.reached('messageBytes')
    throw new DiscoError(
      'too-large',
      `The answer is over the ${MAX_MESSAGE_BYTES >> 20} MiB that peers send each other: lower the limit.`
    )
  }

  private send(kind: FrameKind, id: number, payload: Uint8Array = NOTHING): void {
    if (this.closeReason !== undefined) return
    if (this.outbox.queuedBytes + payload.length <= MAX_QUEUED_BYTES) return this.outbox.send({ kind, id, payload })
    this.environment.limits.reached('queuedBytesPerLink')
    this.close('the peer does not read what it is sent')
  }

  private read(bytes: Uint8Array): void {
    if (this.closeReason !== undefined) return
    this.heardBytes += bytes.length
    this.heardSincePing = true
    try {
      this.reader.push(bytes)
    } catch (error) {
      this.close('the peer broke the protocol', messageOf(error))
    }
  }

  private receive({ kind, id, payload }: FramedMessage): void {
    if (this.closeReason !== undefined) return
    if (kind === 'ping') this.send('pong', id)
    else if (kind === 'cancel') this.responder.cancel(id, new LinkError('the asker gave up'))
    else if (kind === 'notice') this.handler.notice(decodeMessage(payload))
    else if (kind === 'reply') this.settle(id, decodeMessage(payload))
    else if (kind === 'request') this.responder.start(id, decodeMessage(payload))
  }

  private settle(id: number, message: Message): void {
    const pending = this.pending.get(id)
    if (pending === undefined) return
    if (message.type === 'Failure') {
      pending.reject(new DiscoError(ERROR_KINDS.find(kind => kind === message.kind) ?? 'internal', message.message))
    } else if (message.type === pending.reply) {
      pending.resolve(message)
    } else {
      throw malformed(`${message.type} came in place of ${pending.reply}`)
    }
    this.pending.delete(id)
  }

  private abandon(id: number, error: unknown): void {
    this.pending.get(id)?.reject(error)
    if (this.pending.delete(id)) this.send('cancel', id)
  }

  /**
   * Silence is counted in our own ticks, not by the clock, so a process that wakes from a pause does not time out a
   * live peer.
   */
  private watch(): void {
    const { clock, pingMs } = this.environment
    this.cancelWatch ??= clock.after(pingMs, () => {
      this.cancelWatch = undefined
      for (const [id, pending] of this.pending) {
        pending.silentMs = this.heardSincePing ? 0 : pending.silentMs + pingMs
        if (pending.silentMs >= pending.maxSilenceMs)
          this.abandon(id, new LinkError(`it was silent for ${pending.maxSilenceMs} ms`))
      }
      this.heardSincePing = false
      if (this.pending.size === 0 || this.closeReason !== undefined) return
      this.send('ping', 0)
      this.watch()
    })
  }
}
