import { type Server, type Socket, createServer } from 'node:net'
import type { LimitCounter } from '../../runtime/limit-counter.js'
import type { Log } from '../../runtime/log.js'
import { type HttpAddress, bindPort } from '../http/server/port.js'

/** Resolves once the worker has the connection, and rejects if it ended first. */
export interface ConnectionTaker {
  accept: (socket: Socket) => Promise<void>
}

const MAX_WAITING_CONNECTIONS = 8192
/** A worker that has not taken its last connection after this long misses its turns until it does. */
const PATIENCE_MS = 50

/**
 * The HTTP port of several workers. It gives them its connections in turn, and reads none of their bytes.
 *
 * `node:cluster` would close the port whenever no worker is alive, and lose a connection that is on its way to a worker
 * that dies. Workers that all accept from one socket get very uneven shares.
 */
export class SharedPort {
  private readonly server: Server = createServer({ pauseOnConnect: true }, socket => this.enqueue(socket))
  private readonly waiting: Socket[] = []
  /** The workers that have a connection on its way to them, and since when. */
  private readonly busySinceMs = new Map<ConnectionTaker, number>()
  private turn = 0
  private timer?: NodeJS.Timeout
  private onEmpty = (): void => {}

  constructor(
    private readonly takers: () => readonly ConnectionTaker[],
    private readonly limits: LimitCounter<'waitingConnections'>,
    private readonly log: Log
  ) {}

  /** Resolves to the port's URL. */
  open(address: HttpAddress): Promise<string> {
    return bindPort(this.server, address, this.log)
  }

  /** Refuses new connections. Resolves once those that wait have gone to a worker, or no worker will take them. */
  async close(): Promise<void> {
    this.server.close()
    await new Promise<void>(resolve => {
      this.onEmpty = resolve
      this.dispatch()
    })
    for (const socket of this.waiting.splice(0)) socket.destroy()
  }

  /** Call it whenever `takers` has changed. */
  dispatch(): void {
    clearTimeout(this.timer)
    const takers = this.takers()
    for (let skipped = 0; this.waiting.length > 0 && skipped < takers.length; this.turn++) {
      const taker = takers[this.turn % takers.length]
      const sinceMs = this.busySinceMs.get(taker)
      if (sinceMs === undefined) void this.handOver(this.waiting.shift()!, taker)
      else if (performance.now() - sinceMs >= PATIENCE_MS) skipped++
      else {
        this.timer = setTimeout(() => this.dispatch(), sinceMs + PATIENCE_MS - performance.now())
        return
      }
    }
    this.onEmpty()
  }

  private enqueue(socket: Socket): void {
    socket.on('error', () => {})
    if (this.waiting.length >= MAX_WAITING_CONNECTIONS) {
      this.limits.reached('waitingConnections')
      socket.destroy()
      return
    }
    this.waiting.push(socket)
    this.dispatch()
  }

  /** A worker replies before it reads, so a connection that got no reply is still whole, and another can have it. */
  private async handOver(socket: Socket, taker: ConnectionTaker): Promise<void> {
    this.busySinceMs.set(taker, performance.now())
    try {
      await taker.accept(socket)
      socket.destroy()
    } catch {
      this.waiting.unshift(socket)
    }
    this.busySinceMs.delete(taker)
    this.dispatch()
  }
}
