import type { Clock } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import type { Log } from '../../runtime/log.js'
import type { ClientHello, Message } from '../../wire/codec/generated/messages.js'
import { withoutEnvelopes } from '../../wire/messages/lean-records.js'
import type { ByteStream } from '../../wire/rpc/byte-stream.js'
import { Channel } from '../../wire/rpc/channel.js'
import { FrameReader } from '../../wire/rpc/frames.js'
import type { MessageOf, NoticeType, RequestType } from '../../wire/rpc/protocol.js'
import { GATEWAY_LIMITS, type GatewayLimit, type GatewayStatus } from './limits.js'
import type { ClientLink, Service } from './service.js'

/** What a connection needs from the gateway. */
export interface ConnectionHost {
  clock: Clock
  log: Log
  counts: GatewayStatus
  reached: (limit: GatewayLimit) => void
  /** Throws if the client is refused. */
  greet: (hello: ClientHello, link: ClientLink) => { welcome: MessageOf<'ClientWelcome'>; services: Service[] }
  closed: () => void
}

type Handler = (message: Message, signal: AbortSignal) => Message | Promise<Message>

/** One client's connection: a handshake, and then the requests that its services handle. */
export class Connection {
  private readonly channel: Channel
  private readonly cancelHello: () => void
  private services?: Service[]
  private hasSaidHello = false
  private activeRequests = 0
  private unsentBytes = 0

  constructor(
    stream: ByteStream,
    private readonly host: ConnectionHost
  ) {
    const { clock } = host
    this.cancelHello = clock.after(GATEWAY_LIMITS.helloMs, () => {
      if (!this.hasSaidHello) host.reached('helloMs')
      this.close()
    })
    this.channel = new Channel(
      this.withLimits(stream),
      {
        request: (message, signal) => this.request(message, signal),
        notice: message => this.notice(message),
        closed: fault => this.closed(fault)
      },
      { clock, limits: new LimitCounter(), pingMs: GATEWAY_LIMITS.silenceMs }
    )
  }

  close(): void {
    this.channel.close('the gateway closed the connection')
  }

  private async request(message: Message, signal: AbortSignal): Promise<Message> {
    const { host } = this
    host.counts.requests++
    if (message.type === 'ClientHello' && !this.hasSaidHello) return this.greet(message)
    const handler = this.services?.map(({ handlers }) => handlers[message.type as RequestType]).find(Boolean) as
      Handler | undefined
    if (handler === undefined) {
      this.channel.close('the client broke the protocol', `${message.type} is not a request that it may make now`)
      throw new DiscoError('refused', `${message.type} is not served.`)
    }
    if (this.activeRequests >= GATEWAY_LIMITS.activeRequests) {
      host.reached('activeRequests')
      throw new DiscoError(
        'unavailable',
        `This client already has ${GATEWAY_LIMITS.activeRequests} requests under way.`
      )
    }
    this.activeRequests++
    try {
      const reply = withoutEnvelopes(await handler(message, signal))
      if (!signal.aborted) this.reserveUnsent(payloadBytesOf(reply))
      return reply
    } catch (error) {
      if (error instanceof DiscoError || signal.aborted) throw error
      host.log.error({ request: message.type, error: messageOf(error) }, 'request failed')
      throw new DiscoError('internal', 'The peer failed to answer. Its log has the cause.')
    } finally {
      this.activeRequests--
    }
  }

  /** Counts a reply against the limits on unsent bytes, or throws if one of them is already reached. */
  private reserveUnsent(bytes: number): void {
    const { counts, reached } = this.host
    const isClientFull = this.unsentBytes >= GATEWAY_LIMITS.unsentBytesPerClient
    if (bytes > 0 && (isClientFull || counts.unsentBytes >= GATEWAY_LIMITS.unsentBytes)) {
      reached(isClientFull ? 'unsentBytesPerClient' : 'unsentBytes')
      throw new DiscoError('unavailable', 'Too many replies are waiting to be read.')
    }
    this.unsentBytes += bytes
    counts.unsentBytes += bytes
  }

  private releaseUnsent(bytes: number): void {
    const released = Math.min(bytes, this.unsentBytes)
    this.unsentBytes -= released
    this.host.counts.unsentBytes -= released
  }

  private notice(message: Message): void {
    const handler = this.services?.map(({ notices }) => notices?.[message.type as NoticeType]).find(Boolean)
    if (handler === undefined) throw new Error(`${message.type} is not a notice that it may send now`)
    handler(message as never)
  }

  private greet(hello: ClientHello): Message {
    this.hasSaidHello = true
    const { welcome, services } = this.host.greet(hello, {
      notify: message => this.channel.notify(message),
      disconnect: reason => this.channel.close(reason)
    })
    this.services = services
    this.cancelHello()
    this.channel.allowLargeMessages()
    return welcome
  }

  private closed(fault: string | undefined): void {
    this.cancelHello()
    this.releaseUnsent(Infinity)
    for (const service of this.services ?? []) service.close()
    if (fault !== undefined) {
      this.host.counts.faults++
      this.host.log.debug({ fault }, 'a client broke the protocol')
    }
    this.host.closed()
  }

  /**
   * Applies the gateway's limits to a stream. A `Channel` accepts messages as large as peers send each other, so a
   * second frame reader with the lower limit for clients sees the bytes first.
   */
  private withLimits(stream: ByteStream): ByteStream {
    const sizeChecker = new FrameReader(GATEWAY_LIMITS.messageBytes, () => {})
    const fits = (bytes: Uint8Array): boolean => {
      try {
        if (!this.channel.isClosed) sizeChecker.push(bytes)
      } catch (error) {
        if (messageOf(error).includes('over the limit')) this.host.reached('messageBytes')
        this.channel.close('the client broke the protocol', messageOf(error))
      }
      return !this.channel.isClosed
    }
    return {
      listen: listener =>
        stream.listen({
          ...listener,
          data: bytes => {
            if (fits(bytes)) listener.data(bytes)
          }
        }),
      write: bytes => {
        this.releaseUnsent(bytes.length)
        return stream.write(bytes)
      },
      close: () => stream.close()
    }
  }
}

/** The bytes of features and patches in a message, which are nearly all of it. */
function payloadBytesOf(value: unknown): number {
  if (value instanceof Uint8Array) return value.length
  return typeof value === 'object' && value !== null
    ? Object.values(value).reduce((total: number, member) => total + payloadBytesOf(member), 0)
    : 0
}
