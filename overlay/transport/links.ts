import { BoundedMap } from '../../runtime/bounded-map.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { malformed } from '../../wire/codec/decode.js'
import type { Message } from '../../wire/codec/generated/messages.js'
import { Channel, LinkError, type RequestOptions } from '../../wire/rpc/channel.js'
import { MAX_CHUNK_BYTES } from '../../wire/rpc/frames.js'
import {
  type MessageOf,
  type NoticeType,
  PARENT_REQUESTS,
  type ReplyTo,
  type RequestType
} from '../../wire/rpc/protocol.js'
import type { Reply } from '../../wire/rpc/responder.js'
import type { OverlayContext } from '../context.js'
import type { Handshake } from './handshake.js'
import type { Connection, Contact, Network } from './network.js'

const MAX_LINKS = 4096
const MAX_UNADMITTED = 256
const REFUSAL_LOG_MS = 60_000
/** Durations, in heartbeats. */
const DIAL_BEATS = 3
const MAX_SILENCE_BEATS = 2
const SUSPECT_BEATS = 8
const IDLE_BEATS = 120
const SUPERSEDED_IDLE_BEATS = 4
/** Every other message counts as overlay maintenance. */
const DATA_MESSAGES: ReadonlySet<string> = new Set(['Part', 'Copy', 'Handout', 'GetReport', ...PARENT_REQUESTS])
/**
 * Replies that wait while the link is congested, highest priority first. Cells go before answers, since a peer that has
 * the cells stops asking. Copies never wait, since few are under way at a time.
 */
const BULKY_REQUESTS = [['Fill'], ['Part', 'Fetch']] as const

interface Link {
  remoteId: string
  channel: Channel
  isOutbound: boolean
  isAdmitted: boolean
  openedMs: number
  quietBeats: number
  isStreaming: boolean
}

type RequestHandler<Type extends RequestType> = (
  message: MessageOf<Type>,
  fromId: string,
  signal: AbortSignal
) => Reply<ReplyTo<Type>> | Promise<Reply<ReplyTo<Type>>>
type AnyHandler = (message: Message, fromId: string, signal?: AbortSignal) => Reply | Promise<Reply>

/**
 * One long-lived stream to each peer that this one talks to. A link is dialled when first needed, and admitted (opened
 * to overlay messages) once the handshake succeeds.
 */
export class Links {
  maintenanceMessages = 0
  private readonly all = new Set<Link>()
  private readonly current = new Map<string, Link>()
  private readonly dials = new Map<string, Promise<Link>>()
  private readonly aborts = new Set<AbortController>()
  private readonly suspectUntilMs: BoundedMap<string, number>
  private readonly refusals: BoundedMap<string, { told: string; loggedMs: number }>
  private readonly requestHandlers = new Map<string, AnyHandler>()
  private readonly noticeHandlers = new Map<string, (message: Message, fromId: string) => void>()
  private isClosed = false

  constructor(
    private readonly context: OverlayContext,
    private readonly network: Network,
    private readonly handshake: Handshake
  ) {
    this.suspectUntilMs = new BoundedMap(1024, () => context.limits.reached('suspects'))
    this.refusals = new BoundedMap(1024, () => context.limits.reached('refusals'))
    network.accept(connection => this.accept(connection))
  }

  get size(): number {
    return this.current.size
  }

  /** The peers at the other ends, without their addresses. */
  contacts(): Contact[] {
    return Array.from(this.current.keys(), id => ({ id, addresses: [] }))
  }

  isOpen(id: string): boolean {
    return this.current.has(id)
  }

  /** Whether so much came from the peer in the last beat that its heartbeats may be stuck behind more. */
  isStreaming(id: string): boolean {
    return this.current.get(id)?.isStreaming === true
  }

  /** Whether the peer lately failed to answer. Routing goes round it until it is heard from. */
  isSuspect(id: string): boolean {
    return this.suspectUntilMs.has(id) && this.suspectUntilMs.get(id)! > this.context.clock.now()
  }

  onRequest<Type extends RequestType>(type: Type, handler: RequestHandler<Type>): void {
    this.requestHandlers.set(type, handler as unknown as AnyHandler)
  }

  onNotice<Type extends NoticeType>(type: Type, handler: (message: MessageOf<Type>, fromId: string) => void): void {
    this.noticeHandlers.set(type, handler as (message: Message, fromId: string) => void)
  }

  /** The request may be sent twice: if the open link turns out to have just closed, it is retried on a new one. */
  async request<Type extends RequestType>(
    to: Contact,
    message: { type: Type } & MessageOf<Type>,
    { signal, maxSilenceBeats = MAX_SILENCE_BEATS }: { signal?: AbortSignal; maxSilenceBeats?: number } = {}
  ): Promise<ReplyTo<Type>> {
    if (!DATA_MESSAGES.has((message as MessageOf<RequestType>).type)) this.maintenanceMessages++
    const open = this.current.get(to.id)
    const link = open ?? (await this.dial(to))
    const options = { signal, maxSilenceMs: maxSilenceBeats * this.context.settings.heartbeatMs }
    try {
      link.quietBeats = 0
      return await link.channel.request<Type>(message, options)
    } catch (error) {
      if (!(error instanceof LinkError) || open?.channel.isClosed !== true || this.isSuspect(to.id))
        return this.fail(link, error)
      return this.requestOver<Type>(this.current.get(to.id) ?? (await this.dial(to)), message, options)
    }
  }

  /**
   * For a request that must not be sent twice. The inner promise is that of the reply: if the outer one rejects,
   * nothing was sent.
   */
  async requestOnce<Type extends RequestType>(
    to: Contact,
    message: { type: Type } & MessageOf<Type>,
    maxSilenceBeats: number
  ): Promise<{ reply: Promise<ReplyTo<Type>> }> {
    const link = this.current.get(to.id) ?? (await this.dial(to))
    return {
      reply: this.requestOver<Type>(link, message, {
        maxSilenceMs: maxSilenceBeats * this.context.settings.heartbeatMs
      })
    }
  }

  /**
   * Opens a link if there is none. A dial that was already under way may have met a fault that has ended since, so its
   * failure is not final.
   */
  async reach(to: Contact): Promise<void> {
    if (!this.current.has(to.id)) await this.dials.get(to.id)?.catch(() => {})
    if (!this.current.has(to.id)) await this.dial(to)
  }

  notify(to: Contact, message: MessageOf<NoticeType>, onUnreachable?: () => void): void {
    if (!DATA_MESSAGES.has(message.type)) this.maintenanceMessages++
    const link = this.current.get(to.id)
    if (link !== undefined) link.channel.notify(message)
    else
      this.dial(to)
        .then(({ channel }) => channel.notify(message))
        .catch(() => onUnreachable?.())
  }

  /** Gives up on a silent peer: its links may be half open. */
  drop(id: string): void {
    this.suspect(id)
    for (const link of this.all) if (link.remoteId === id) link.channel.close('it fell silent')
  }

  /** Closes links that are idle, have been superseded by a newer one, or never completed the handshake. */
  beat(): void {
    for (const link of this.all) {
      const { channel } = link
      link.quietBeats = link.isAdmitted && (channel.heardBytes > 0 || channel.isBusy) ? 0 : link.quietBeats + 1
      link.isStreaming = channel.heardBytes >= MAX_CHUNK_BYTES
      channel.heardBytes = 0
      if (link.quietBeats > (this.current.get(link.remoteId) === link ? IDLE_BEATS : SUPERSEDED_IDLE_BEATS))
        channel.close('the link was idle')
    }
  }

  close(): void {
    this.isClosed = true
    for (const controller of this.aborts) controller.abort()
    for (const { channel } of this.all) channel.close('this peer is stopping')
  }

  private requestOver<Type extends RequestType>(
    link: Link,
    message: MessageOf<Type>,
    options: RequestOptions
  ): Promise<ReplyTo<Type>> {
    return link.channel.request<Type>(message, options).catch((error: unknown) => this.fail(link, error))
  }

  /** If the link failed, its other end may be gone for good, as after a power cut. The next request dials anew. */
  private fail(link: Link, error: unknown): never {
    if (error instanceof LinkError) {
      if (this.current.get(link.remoteId) === link) this.current.delete(link.remoteId)
      this.suspect(link.remoteId)
    }
    throw error
  }

  private suspect(id: string): void {
    this.suspectUntilMs.set(id, this.context.clock.now() + SUSPECT_BEATS * this.context.settings.heartbeatMs)
  }

  /** A contact with an empty id is known by its address alone. */
  private dial(to: Contact): Promise<Link> {
    const key = to.id || to.addresses.join()
    let dial = this.dials.get(key)
    if (dial === undefined) this.dials.set(key, (dial = this.connect(to).finally(() => this.dials.delete(key))))
    return dial
  }

  private async connect(to: Contact): Promise<Link> {
    const timeoutMs = DIAL_BEATS * this.context.settings.heartbeatMs
    const controller = new AbortController()
    const cancelTimeout = this.context.clock.after(timeoutMs, () => controller.abort())
    this.aborts.add(controller)
    let link: Link | undefined
    try {
      if (this.isClosed || to.addresses.length === 0) throw new LinkError('there is no way to reach it')
      link = this.open(await this.network.dial(to.addresses, controller.signal), true)
      if (link.remoteId === this.context.self.id) throw new DiscoError('refused', "that is this peer's own address.")
      const welcome = await link.channel.request<'Hello'>(
        { type: 'Hello', ...this.handshake.hello(link.remoteId) },
        { maxSilenceMs: timeoutMs }
      )
      this.handshake.checkWelcome(welcome, link.remoteId)
      this.admit(link)
      return link
    } catch (error) {
      link?.channel.close('it was not admitted')
      if (!this.current.has(to.id)) this.suspect(to.id)
      const isSilent = link === undefined && controller.signal.aborted
      throw new LinkError(isSilent ? `nobody answered within ${timeoutMs} ms` : messageOf(error), { cause: error })
    } finally {
      cancelTimeout()
      this.aborts.delete(controller)
    }
  }

  private accept(connection: Connection): void {
    const isFull = this.all.size >= MAX_LINKS || this.all.size - this.current.size >= MAX_UNADMITTED
    if (isFull) this.context.limits.reached('links')
    if (isFull) connection.stream.close()
    else this.open(connection, false)
  }

  private open({ remoteId, stream }: Connection, isOutbound: boolean): Link {
    const { clock, limits, log, settings } = this.context
    const channel = new Channel(
      stream,
      {
        request: (message, signal) => this.serve(link, message, signal),
        bulky: BULKY_REQUESTS,
        notice: message => {
          // A notice may arrive before we have read the other side's welcome, or be meant for this peer before it
          // restarted. It is safe to miss one.
          if (!link.isAdmitted || !this.handshake.isServing) return
          const handler = this.noticeHandlers.get(message.type)
          if (handler === undefined) throw malformed(`${message.type} is not a notice`)
          this.heardFrom(link)
          handler(message, remoteId)
        },
        closed: fault => {
          if (fault !== undefined)
            log.warn({ peer: remoteId, reason: fault }, 'closed the link to a peer that broke the protocol')
          this.all.delete(link)
          if (this.current.get(remoteId) === link) this.current.delete(remoteId)
        }
      },
      { clock, limits, pingMs: settings.heartbeatMs / 2 }
    )
    const link: Link = {
      remoteId,
      channel,
      isOutbound,
      isAdmitted: false,
      openedMs: clock.now(),
      quietBeats: 0,
      isStreaming: false
    }
    this.all.add(link)
    if (this.isClosed) channel.close('this peer is stopping')
    return link
  }

  private serve(link: Link, message: Message, signal: AbortSignal): Reply | Promise<Reply> {
    if (message.type === 'Hello' && !link.isOutbound && !link.isAdmitted) return this.answerHello(link, message)
    if (!link.isAdmitted) throw new DiscoError('refused', 'Only members may send overlay messages.')
    // A restarted peer dials its seed before it has handlers, and the seed may use that link for requests that were
    // meant for the previous process.
    if (!this.handshake.isServing) throw new DiscoError('unavailable', 'The peer is still starting.')
    const handler = this.requestHandlers.get(message.type)
    if (handler === undefined) throw malformed(`${message.type} is not a request`)
    this.heardFrom(link)
    if (!DATA_MESSAGES.has(message.type)) this.maintenanceMessages++
    return handler(message, link.remoteId, signal)
  }

  private answerHello(link: Link, hello: MessageOf<'Hello'>): Message {
    try {
      const welcome = this.handshake.welcome(hello, link.remoteId)
      // We send on the link only after the welcome has gone out, which the channel does asynchronously.
      link.isAdmitted = true
      link.channel.allowLargeMessages()
      this.context.clock.after(0, () => this.admit(link))
      return { type: 'Welcome', ...welcome }
    } catch (error) {
      this.logRefusal(link.remoteId, messageOf(error))
      throw error
    }
  }

  /** A refused edge dials again several times a second. */
  private logRefusal(peer: string, told: string): void {
    const { clock, log } = this.context
    const last = this.refusals.get(peer)
    if (last?.told === told && clock.now() < last.loggedMs + REFUSAL_LOG_MS) return
    this.refusals.set(peer, { told, loggedMs: clock.now() })
    log.warn({ peer, told }, 'refused a peer')
  }

  private heardFrom(link: Link): void {
    this.suspectUntilMs.delete(link.remoteId)
    if (!this.current.has(link.remoteId)) this.current.set(link.remoteId, link)
  }

  private admit(link: Link): void {
    if (link.channel.isClosed) return
    link.isAdmitted = true
    link.channel.allowLargeMessages()
    this.suspectUntilMs.delete(link.remoteId)
    // A newer link replaces an older, whose other end may have restarted. But when two peers dial each other at
    // once, each sees the two links in its own order: both keep the one that the lower id dialled.
    const old = this.current.get(link.remoteId)
    const isSimultaneous =
      old !== undefined &&
      old.isOutbound !== link.isOutbound &&
      Math.abs(link.openedMs - old.openedMs) < this.context.settings.heartbeatMs
    if (!isSimultaneous || link.isOutbound === this.context.self.id < link.remoteId)
      this.current.set(link.remoteId, link)
  }
}
