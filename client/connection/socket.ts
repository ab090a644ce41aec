import type { Clock } from '../../runtime/clock.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import { malformed } from '../../wire/codec/decode.js'
import { restoreEnvelopes } from '../../wire/messages/lean-records.js'
import { Channel, type ChannelHandler } from '../../wire/rpc/channel.js'
import { frameOf } from '../../wire/rpc/frames.js'
import type { MessageOf, ReplyTo, RequestType } from '../../wire/rpc/protocol.js'

/** What browsers, React Native and `ws` have in common. */
export interface WebSocketLike {
  binaryType: string
  onopen: () => void
  onmessage: (event: { data: ArrayBuffer }) => void
  onerror: (event: { message?: string }) => void
  onclose: () => void
  send: (bytes: Uint8Array) => void
  close: () => void
  terminate?: () => void
}

const PING = frameOf({ kind: 'ping', id: 0, payload: new Uint8Array(0) }, 0)

/** An RPC channel over one WebSocket. To save a phone's battery, it pings only when a reply is overdue. */
export class Socket {
  readonly channel: Channel
  private isOpen = false
  private cancelCheck?: () => void

  constructor(
    private readonly socket: WebSocketLike,
    private readonly clock: Clock,
    private readonly timeoutMs: number,
    handler: Omit<ChannelHandler, 'request'>
  ) {
    const unsent: Uint8Array[] = []
    const refuse = (): never => {
      throw malformed('a client takes no requests')
    }
    socket.binaryType = 'arraybuffer'
    socket.onopen = () => {
      this.isOpen = true
      for (const bytes of unsent.splice(0)) socket.send(bytes)
    }
    this.channel = new Channel(
      {
        listen({ data, close }) {
          socket.onmessage = event => data(new Uint8Array(event.data))
          socket.onerror = ({ message }) => close(message ?? 'the connection failed')
          socket.onclose = () => close('the connection was closed')
        },
        write: bytes => {
          if (this.isOpen) socket.send(bytes)
          else unsent.push(bytes)
          return true
        },
        // With `close`, `ws` would wait 30 s for a silent peer's closing handshake.
        close: () => (socket.terminate === undefined ? socket.close() : socket.terminate())
      },
      { ...handler, request: refuse },
      { clock, limits: new LimitCounter(), pingMs: Infinity }
    )
    this.channel.allowLargeMessages()
  }

  async request<Type extends RequestType>(
    message: { type: Type } & MessageOf<Type>,
    signal?: AbortSignal
  ): Promise<ReplyTo<Type>> {
    let cancel: () => void
    const checkAfter = (delayMs: number): void => {
      cancel = this.clock.after(delayMs + this.timeoutMs / 2, () => {
        this.checkAlive()
        checkAfter(0)
      })
    }
    checkAfter('waitMs' in message ? message.waitMs : 0)
    const reply = await this.channel.request<Type>(message, { maxSilenceMs: Infinity, signal }).finally(() => cancel())
    restoreEnvelopes(reply)
    return reply
  }

  /** Pings, and closes the channel unless some bytes arrive within half the timeout. */
  checkAlive(): void {
    if (this.cancelCheck !== undefined || this.channel.isClosed) return
    this.channel.heardBytes = 0
    if (this.isOpen) this.socket.send(PING)
    this.cancelCheck = this.clock.after(this.timeoutMs / 2, () => {
      this.cancelCheck = undefined
      if (this.channel.heardBytes === 0) this.close('it does not answer')
    })
  }

  close(reason: string): void {
    this.cancelCheck?.()
    this.channel.close(reason)
  }
}
