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

/** A connection that lasted this long resets the back-off. */
const STABLE_CONNECTION_MS = 5000
/**
 * The client fails over from each peer at most this often. Otherwise it would cycle through the peers without end while
 * none of them can reach the data.
 */
const FAILOVER_INTERVAL_MS = 60_000
/** Below the gateway's `activeRequests` limit, to leave room for the requests of `RemoteWatches`. */
const MAX_ACTIVE_REQUESTS = 24

export interface LinkSettings {
  urls: readonly string[]
  token: string
  timeoutMs: number
  WebSocket: new (url: string) => unknown
}

export interface LinkCallbacks {
  catalogTag: () => string
  /** Called with the peer's welcome, before the link counts as online. Throwing rejects the peer. */
  welcomed: (welcome: ClientWelcome) => void
  changed: () => void
}

/**
 * The client's connection to one peer at a time, with failover and reconnection.
 *
 *     connecting ──(a peer welcomes us)──▶ online ──(lost, or failed over)──▶ connecting, with the next peer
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
  readonly remoteWatches: RemoteWatches
  private socket?: Socket
  private readonly stateWaiters: Array<() => void> = []
  private readonly deferredRetries = new Set<() => void>()
  /** The URLs that it has failed over from within `FAILOVER_INTERVAL_MS`. */
  private readonly recentFailovers = new Set<string>()
  private readonly requestSlots = new Semaphore(MAX_ACTIVE_REQUESTS)
  private endBackOff?: () => void

  constructor(
    private readonly settings: LinkSettings,
    private readonly clock: Clock,
    private readonly callbacks: LinkCallbacks
  ) {
    this.remoteWatches = new RemoteWatches(clock)
  }

  /** Connects, and keeps reconnecting until the link is closed. */
  async run(): Promise<void> {
    const {
      clock,
      settings: { urls }
    } = this
    let failures = 0
    let untried = urls.length
    let refusal: DiscoError | undefined
    for (let attempt = 0; !this.isClosed; attempt++) {
      const url = urls[attempt % urls.length]
      try {
        const onlineMs = await this.connectTo(url)
        failures = onlineMs < STABLE_CONNECTION_MS ? failures + 1 : 0
        untried = urls.length
        refusal = undefined
        await sleep(clock, backOffMs(Math.min(failures - 1, 3)))
      } catch (error) {
        if (error instanceof DiscoError && error.kind === 'refused') refusal = error
        if (--untried > 0) continue
        this.setState(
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
    while (this.state === 'connecting') await new Promise<void>(resolve => this.stateWaiters.push(resolve))
    if (this.state !== 'online') throw this.error!
  }

  /**
   * Sends a request. If the connection breaks, or the reply causes a failover, the request is sent again to the next
   * peer, at most once more for each URL. Every request is safe to repeat. `guard` runs before each attempt, and may
   * throw to stop it.
   */
  ask<Type extends RequestType>(
    message: { type: Type } & MessageOf<Type>,
    signal?: AbortSignal,
    guard?: () => void
  ): Promise<ReplyTo<Type>> {
    return this.requestSlots.run(async () => {
      for (let repeats = this.settings.urls.length; ; repeats--) {
        await this.connected()
        guard?.()
        try {
          const reply = await this.socket!.request<Type>(message, signal)
          if (!('isStale' in reply && reply.isStale && repeats > 0 && this.failOver())) return reply
        } catch (error) {
          if (repeats === 0 || !(error instanceof LinkError || (isOutOfReach(error) && this.failOver()))) throw error
        }
      }
    })
  }

  /**
   * Like `Clock.after`, except that while offline the action waits for the connection instead of the delay. That way no
   * futile retry wakes a phone.
   */
  retryAfter(delayMs: number, action: () => void): () => void {
    const run = (): void => {
      cancel()
      action()
    }
    const cancel = (): void => {
      cancelTimer()
      this.deferredRetries.delete(run)
    }
    const cancelTimer = this.clock.after(this.state === 'offline' ? Infinity : delayMs, run)
    if (this.state === 'offline') this.deferredRetries.add(run)
    return cancel
  }

  /**
   * Drops a peer that answers but cannot reach the data, so that the next is tried. Returns false, and does nothing, if
   * the link is not online, has only one URL, or has recently failed over from this peer.
   */
  failOver(): boolean {
    const { url, recentFailovers } = this
    if (url === undefined || this.settings.urls.length === 1 || recentFailovers.has(url)) return false
    recentFailovers.add(url)
    this.clock.after(FAILOVER_INTERVAL_MS, () => {
      recentFailovers.delete(url)
      // A watch reports `offline` only once, and may have done so while failing over from this peer was barred.
      if (this.url === url && this.remoteWatches.isOffline) this.failOver()
    })
    this.socket!.close('it cannot reach the data')
    return true
  }

  /** Ends the back-off if offline, or checks that the peer still answers if online. */
  reconnectNow(): void {
    this.endBackOff?.()
    if (this.state === 'online') this.socket!.checkAlive()
  }

  close(): void {
    this.setState('closed', new DiscoError('refused', 'The client is closed.'))
    this.socket?.close('the client is closed')
  }

  private get isClosed(): boolean {
    return this.state === 'closed'
  }

  /** Resolves when the connection ends, with how long it lasted. Rejects if it could not be made. */
  private async connectTo(url: string): Promise<number> {
    const {
      clock,
      callbacks,
      remoteWatches,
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
          if (message.type === 'WatchEvents') remoteWatches.receive(message)
        },
        closed: () => {
          remoteWatches.disconnected()
          if (this.state === 'online') this.setState('connecting')
          end()
        }
      }
    ))
    try {
      callbacks.welcomed(
        await socket.request({
          type: 'ClientHello',
          version: GATEWAY_PROTOCOL_VERSION,
          token,
          catalogTag: callbacks.catalogTag()
        })
      )
    } catch (error) {
      socket.close('it did not let us in')
      throw error
    }
    const sinceMs = clock.now()
    remoteWatches.connected({
      request: message =>
        socket.request(message).catch((error: unknown) => {
          if (isOutOfReach(error)) this.failOver()
          throw error
        }),
      notify: message => socket.channel.notify(message)
    })
    this.setState('online', undefined, url)
    await ended
    if (this.state === 'online') this.setState('connecting')
    return clock.now() - sinceMs
  }

  private setState(state: Status['connection'], error?: DiscoError, url?: string): void {
    if (this.isClosed) return
    const hasChanged = state !== this.state || error?.kind !== this.error?.kind
    Object.assign(this, { state, error, url })
    for (const resolve of this.stateWaiters.splice(0)) resolve()
    if (state === 'online') for (const run of [...this.deferredRetries]) run()
    if (hasChanged) this.callbacks.changed()
  }
}
