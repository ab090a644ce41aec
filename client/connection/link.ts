import { RemoteWatches } from '../../push/rules/remote-watches.js'
import { type Clock, sleep } from '../../runtime/clock.js'
import { DiscoError, isOutOfReach, messageOf } from '../../runtime/errors.js'
import { Semaphore } from '../../runtime/semaphore.js'
import type { ClientWelcome } from '../../wire/codec/generated/messages.js'
import { LinkError } from '../../wire/rpc/channel.js'
import {
  GATEWAY_PATH,
  type MessageOf,
  GATEWAY_PROTOCOL_VERSION,
  type ReplyTo,
  type RequestType
} from '../../wire/rpc/protocol.js'
import type { Status } from '../api.js'
import { backOffMs } from './back-off.js'
import { Socket, type WebSocketLike } from './socket.js'

/** A connection that lasted this long was sound, so the back-off starts anew. */
const STEADY_MS = 5000
/**
 * A peer that cannot reach the data is left at most this often, so that clients do not go round and round while none
 * can.
 */
const LEAVE_EVERY_MS = 60_000
/** Leaves room, below the gateway's bound, for the requests of `RemoteWatches`. */
const MAX_ACTIVE_REQUESTS = 24

export interface LinkSettings {
  urls: readonly string[]
  token: string
  timeoutMs: number
  WebSocket: new (url: string) => unknown
}

export interface LinkOwner {
  catalogTag: () => string
  /** Comes before the link counts as online. Throwing rejects the peer. */
  welcomed: (welcome: ClientWelcome) => void
  changed: () => void
}

/**
 * The connection to whichever peer answers.
 *
 *     connecting ──(a peer welcomes us)──▶ online ──(lost, or left)──▶ connecting, with the next peer
 *         │                                  ▲
 *     (every peer failed)──▶ offline ──(back-off, then every peer again)
 *
 * Requests wait while it is connecting, and fail at once while it is offline.
 */
export class Link {
  state: Status['connection'] = 'connecting'
  url?: string
  error?: DiscoError
  /** The watches that the peer evaluates. */
  readonly rules: RemoteWatches
  private socket?: Socket
  private readonly waiting: Array<() => void> = []
  private readonly parked = new Set<() => void>()
  /** The URLs of the peers that were left lately. */
  private readonly left = new Set<string>()
  private readonly turns = new Semaphore(MAX_ACTIVE_REQUESTS)
  private endBackOff?: () => void

  constructor(
    private readonly settings: LinkSettings,
    private readonly clock: Clock,
    private readonly owner: LinkOwner
  ) {
    this.rules = new RemoteWatches(clock)
  }

  async run(): Promise<void> {
    const {
      clock,
      settings: { urls }
    } = this
    let failures = 0
    let untried = urls.length
    let refusal: DiscoError | undefined
    for (let turn = 0; !this.isClosed; turn++) {
      const url = urls[turn % urls.length]
      try {
        const onlineMs = await this.use(url)
        failures = onlineMs < STEADY_MS ? failures + 1 : 0
        untried = urls.length
        refusal = undefined
        await sleep(clock, backOffMs(Math.min(failures - 1, 3)))
      } catch (error) {
        if (error instanceof DiscoError && error.kind === 'refused') refusal = error
        if (--untried > 0) continue
        this.become(
          'offline',
          refusal ?? new DiscoError('unavailable', `No peer can be reached (${url}: ${messageOf(error)}).`)
        )
        untried = urls.length
        refusal = undefined
        await new Promise<void>(resolve => clock.after(backOffMs(++failures), (this.endBackOff = resolve)))
      }
    }
  }

  /** Resolves once it is online, and rejects if it is or goes offline. */
  async connected(): Promise<void> {
    while (this.state === 'connecting') await new Promise<void>(resolve => this.waiting.push(resolve))
    if (this.state !== 'online') throw this.error!
  }

  /**
   * A request that is cut off, or for which the peer is left, is sent to the next peer, at most once more for each URL.
   * Every one is safe to repeat. `guard` may throw before each sending.
   */
  ask<Type extends RequestType>(
    message: { type: Type } & MessageOf<Type>,
    signal?: AbortSignal,
    guard?: () => void
  ): Promise<ReplyTo<Type>> {
    return this.turns.run(async () => {
      for (let repeats = this.settings.urls.length; ; repeats--) {
        await this.connected()
        guard?.()
        try {
          const reply = await this.socket!.request<Type>(message, signal)
          if (!('isStale' in reply && reply.isStale && repeats > 0 && this.leave())) return reply
        } catch (error) {
          if (repeats === 0 || !(error instanceof LinkError || (isOutOfReach(error) && this.leave()))) throw error
        }
      }
    })
  }

  /**
   * Like the clock's `after`, except that while offline it waits for the connection instead: no retry wakes a phone in
   * vain.
   */
  retryAfter(delayMs: number, action: () => void): () => void {
    const run = (): void => {
      cancel()
      action()
    }
    const cancel = (): void => {
      cancelTimer()
      this.parked.delete(run)
    }
    const cancelTimer = this.clock.after(this.state === 'offline' ? Infinity : delayMs, run)
    if (this.state === 'offline') this.parked.add(run)
    return cancel
  }

  /**
   * The peer answers, but cannot reach the data. Returns whether the next one is tried. Unless online, it does nothing.
   */
  leave(): boolean {
    const { url, left } = this
    if (url === undefined || this.settings.urls.length === 1 || left.has(url)) return false
    left.add(url)
    this.clock.after(LEAVE_EVERY_MS, () => {
      left.delete(url)
      // A watch says only once that it is offline, and may have done so while the peer could not be left.
      if (this.url === url && this.rules.isOffline) this.leave()
    })
    this.socket!.close('it cannot reach the data')
    return true
  }

  hurry(): void {
    this.endBackOff?.()
    if (this.state === 'online') this.socket!.check()
  }

  close(): void {
    this.become('closed', new DiscoError('refused', 'The client is closed.'))
    this.socket?.close('the client is closed')
  }

  private get isClosed(): boolean {
    return this.state === 'closed'
  }

  /** Resolves, with how long it lasted, once the connection is lost. Rejects if there was none. */
  private async use(url: string): Promise<number> {
    const {
      clock,
      owner,
      rules,
      settings: { WebSocket, token, timeoutMs }
    } = this
    let end: () => void
    const ended = new Promise<void>(resolve => {
      end = resolve
    })
    const socket = (this.socket = new Socket(
      new WebSocket(url.replace(/^http/i, 'ws').replace(/\/*$/, GATEWAY_PATH)) as WebSocketLike,
      clock,
      timeoutMs,
      {
        notice: message => {
          if (message.type === 'WatchEvents') rules.receive(message)
        },
        closed: () => {
          rules.disconnected()
          if (this.state === 'online') this.become('connecting')
          end()
        }
      }
    ))
    try {
      owner.welcomed(
        await socket.request({
          type: 'ClientHello',
          version: GATEWAY_PROTOCOL_VERSION,
          token,
          catalogTag: owner.catalogTag()
        })
      )
    } catch (error) {
      socket.close('it did not let us in')
      throw error
    }
    const sinceMs = clock.now()
    rules.connected({
      request: message =>
        socket.request(message).catch((error: unknown) => {
          if (isOutOfReach(error)) this.leave()
          throw error
        }),
      notify: message => socket.channel.notify(message)
    })
    this.become('online', undefined, url)
    await ended
    if (this.state === 'online') this.become('connecting')
    return clock.now() - sinceMs
  }

  private become(state: Status['connection'], error?: DiscoError, url?: string): void {
    if (this.isClosed) return
    const isNews = state !== this.state || error?.kind !== this.error?.kind
    Object.assign(this, { state, error, url })
    for (const resolve of this.waiting.splice(0)) resolve()
    if (state === 'online') for (const run of [...this.parked]) run()
    if (isNews) this.owner.changed()
  }
}
