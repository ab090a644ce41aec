import type { WebSocket } from 'ws'
import type { Clock } from '../../runtime/clock.js'
import type { ByteStream, StreamListener } from '../../wire/rpc/byte-stream.js'
import { GATEWAY_LIMITS, type GatewayLimit } from './limits.js'

const HIGH_WATER_BYTES = 256 * 1024
const LINGER_MS = 2000

/**
 * A client's WebSocket as a byte stream. While the client is not reading, the peer stops reading its requests, so
 * replies cannot pile up.
 */
export class SocketStream implements ByteStream {
  private listener?: StreamListener
  private unsentBytes = 0
  private cancelStall?: () => void
  private cancelSilence?: () => void
  private wasHeard = true
  private wasPinged = false

  constructor(
    private readonly socket: WebSocket,
    private readonly clock: Clock,
    private readonly reached: (limit: GatewayLimit) => void
  ) {}

  listen(listener: StreamListener): void {
    this.listener = listener
    this.socket.on('message', bytes => {
      this.wasHeard = true
      listener.data(bytes as Buffer)
    })
    this.socket.on('pong', () => {
      this.wasHeard = true
    })
    this.socket.on('error', error => listener.close(error.message))
    this.socket.on('close', () => listener.close('the client went away'))
    this.watchSilence()
  }

  write(bytes: Uint8Array): boolean {
    this.unsentBytes += bytes.length
    this.socket.send(bytes, () => this.sent(bytes.length))
    if (this.unsentBytes < HIGH_WATER_BYTES) return true
    this.socket.pause()
    this.cancelStall ??= this.clock.after(GATEWAY_LIMITS.stalledReaderMs, () => this.drop('stalledReaderMs'))
    return false
  }

  close(): void {
    this.cancelStall?.()
    this.cancelSilence?.()
    if (this.socket.readyState === this.socket.CLOSED) return
    this.socket.once(
      'close',
      this.clock.after(LINGER_MS, () => this.socket.terminate())
    )
    this.socket.resume()
    this.socket.close()
  }

  private sent(byteLength: number): void {
    this.unsentBytes -= byteLength
    if (this.cancelStall === undefined || this.unsentBytes >= HIGH_WATER_BYTES) return
    this.cancelStall()
    this.cancelStall = undefined
    this.socket.resume()
    this.listener?.drain()
  }

  /**
   * Pings a silent client, and drops it if it stays silent: a phone that loses its signal never closes its socket. A
   * client that is sending anyway is not pinged, so pings never wake it.
   */
  private watchSilence(): void {
    if (!this.wasHeard && this.wasPinged) return this.drop('silenceMs')
    this.wasPinged = !this.wasHeard
    this.wasHeard = false
    if (this.wasPinged) this.socket.ping()
    this.cancelSilence = this.clock.after(GATEWAY_LIMITS.silenceMs, () => this.watchSilence())
  }

  private drop(limit: GatewayLimit): void {
    this.reached(limit)
    this.socket.terminate()
  }
}
