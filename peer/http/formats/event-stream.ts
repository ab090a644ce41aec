import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Sink } from '../../../push/delivery/push.js'
import type { WatchEvent } from '../../../push/rules/events.js'
import type { Subscriber } from '../../../push/rules/watch/subscriber.js'
import type { Watches } from '../../../push/rules/watch/watches.js'

export const EVENT_STREAM_TYPE = 'text/event-stream'

/** Beyond this, events wait in their watch queue, where they can still be superseded. */
const HIGH_WATER_BYTES = 64 * 1024
/** Proxies commonly end a response that is silent for 30 seconds or a minute. */
const KEEP_ALIVE_MS = 15_000
const BLANK_LINE = Buffer.from('\n\n')

/**
 * A response as server-sent events. The headers are written with the first event, so until then the request can still
 * fail with an error status.
 */
export class EventStream implements Sink {
  readonly subscriber: Subscriber
  private pieces: Uint8Array[] = []
  private unsentBytes = 0
  private keepAlive?: NodeJS.Timeout
  private isOver = false

  /** `present` turns a feature's stored GeoJSON into what is sent. */
  constructor(
    watches: Watches,
    private readonly response: ServerResponse,
    private readonly headers: string[],
    private readonly present: (json: Uint8Array) => Uint8Array
  ) {
    this.subscriber = watches.subscribe(this)
    response.on('close', () => {
      clearInterval(this.keepAlive)
      this.subscriber.close()
    })
  }

  hasRoom(): boolean {
    return this.unsentBytes < HIGH_WATER_BYTES
  }

  send(event: WatchEvent): void {
    const id = event.cursor === '' ? '' : `id: ${event.cursor}\n`
    if ('json' in event)
      this.append(Buffer.from(`event: ${event.kind}\n${id}data: `), this.present(event.json), BLANK_LINE)
    // A block with no data updates the client's last event id without firing an event.
    else if (event.kind === 'progress') this.append(Buffer.from(`${id}\n`))
    else this.append(Buffer.from(`event: ${event.kind}\n${id}data: ${JSON.stringify(dataOf(event))}\n\n`))
    this.isOver ||= event.kind === 'failed'
  }

  flush(): void {
    const { response, subscriber } = this
    if (response.writableEnded || response.destroyed) return
    if (!response.headersSent) this.open()
    const bytes = Buffer.concat(this.pieces)
    const writtenMs = performance.now()
    this.pieces = []
    response.write(bytes, () => {
      this.unsentBytes -= bytes.length
      subscriber.measured(bytes.length, performance.now() - writtenMs)
      if (this.hasRoom()) subscriber.drained()
    })
    if (this.isOver || response.req.method === 'HEAD') response.end()
  }

  /** With bytes unsent, an orderly end would wait for a reader that may be gone. Clients reconnect either way. */
  close(): void {
    if (this.response.headersSent && this.unsentBytes === 0) this.response.end()
    else this.response.destroy()
  }

  private append(...pieces: Uint8Array[]): void {
    for (const piece of pieces) {
      this.pieces.push(piece)
      this.unsentBytes += piece.length
    }
  }

  private open(): void {
    this.response.writeHead(200, [
      ...this.headers,
      'Content-Type',
      EVENT_STREAM_TYPE,
      'Cache-Control',
      'no-store, no-transform',
      'X-Accel-Buffering',
      'no'
    ])
    this.keepAlive = setInterval(() => {
      if (this.unsentBytes > 0) return
      this.append(Buffer.from(':\n\n'))
      this.flush()
    }, KEEP_ALIVE_MS)
  }
}

/** Whether the request comes from an `EventSource` that is reconnecting. */
export function isResumingStream({ method, headers }: IncomingMessage): boolean {
  return method === 'GET' && headers['last-event-id'] !== undefined && headers.accept === EVENT_STREAM_TYPE
}

/** An `EventSource` gives up for good on a 503, but tries again after a stream that ends. `reason` is one line. */
export function askToReconnect(response: ServerResponse, reason: string, headers: string[]): void {
  response
    .writeHead(200, [...headers, 'Content-Type', EVENT_STREAM_TYPE, 'Cache-Control', 'no-store'])
    .end(`: ${reason}\n\n`)
}

function dataOf(event: WatchEvent): object {
  if ('id' in event) return { id: typeof event.id === 'bigint' ? String(event.id) : event.id }
  if ('error' in event) return { reason: event.error.message }
  return 'reason' in event ? { reason: event.reason } : {}
}
