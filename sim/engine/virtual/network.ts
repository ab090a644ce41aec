import type { Connection, Network } from '../../../overlay/transport/network.js'
import type { Random } from '../../../runtime/random.js'
import type { Host, Testbed, Weather } from '../testbed.js'
import { VirtualProcess } from './process.js'
import { type PacketNetwork, VirtualStream } from './stream.js'
import { Timeline } from './timeline.js'

/** One-way trips that TCP, Noise and the choice of a protocol take before the listener has its connection. */
const HANDSHAKE_TRIPS = 5
/** Linux's shortest retransmission timeout. */
const RETRANSMIT_MS = 200
const MAX_RETRANSMITS = 6

export interface LinkSettings {
  /** Mean one-way latency. Each pair of peers has its own, within half of this either way. */
  latencyMs: number
  /** Of each peer's uplink. */
  bytesPerSecond: number
  /** The chance that a write is lost and sent again. */
  loss: number
}

interface Machine {
  process: VirtualProcess
  streams: Set<VirtualStream>
  isClosed: boolean
  handler?: (connection: Connection) => void
}

/** A simulated clock and network. What happens in it depends on `random` alone. */
export class VirtualTestbed implements Testbed, PacketNetwork {
  readonly timeline = new Timeline()
  readonly clock = this.timeline
  private readonly machines = new Map<string, Machine>()
  private readonly partitions = new Set<ReadonlySet<string>>()
  private stalled: Array<() => void> = []

  readonly weather: Weather = {
    pause: peerId => (this.machines.get(peerId) as Machine).process.pause(),
    partition: peerIds => {
      this.partitions.add(peerIds)
      return () => {
        this.partitions.delete(peerIds)
        this.retryStalled()
      }
    }
  }

  constructor(
    private readonly links: LinkSettings,
    readonly random: Random
  ) {}

  boot(slot: number): Promise<Host> {
    const id = `peer${slot}`
    const process = new VirtualProcess(id, this.links.latencyMs * (0.25 + this.random() / 2), this.timeline)
    const machine: Machine = { process, streams: new Set(), isClosed: false }
    if (this.machines.has(id)) this.retryStalled()
    this.machines.set(id, machine)
    const network: Network = {
      self: { id, addresses: [`/memory/${id}/p2p/${id}`] },
      dial: (addresses, signal) => this.dial(machine, addresses, signal),
      accept: handler => {
        machine.handler = handler
      },
      close: () => {
        machine.isClosed = true
        for (const stream of machine.streams) stream.close()
        return Promise.resolve()
      }
    }
    const kill: Host['kill'] = death => {
      process.death ??= death
      for (const stream of machine.streams) stream.ownerDied()
    }
    return Promise.resolve({ network, clock: process.clock, kill })
  }

  run(main: () => Promise<void>): Promise<void> {
    return this.timeline.run(main)
  }

  transitMs(from: VirtualProcess, to: VirtualProcess, byteLength: number): number {
    const { elapsedMs } = this.timeline
    from.uplinkFreeAtMs = Math.max(elapsedMs, from.uplinkFreeAtMs) + (1000 * byteLength) / this.links.bytesPerSecond
    let delayMs = (from.accessMs + to.accessMs) * (0.9 + this.random() / 5)
    for (let tries = 0; tries < MAX_RETRANSMITS && this.random() < this.links.loss; tries++)
      delayMs += RETRANSMIT_MS << tries
    return from.uplinkFreeAtMs - elapsedMs + delayMs
  }

  reaches(from: VirtualProcess, to: VirtualProcess): boolean {
    for (const side of this.partitions) if (side.has(from.id) !== side.has(to.id)) return false
    return to.death !== 'silence' || this.machines.get(to.id)?.process !== to
  }

  retryWhenReachable(retry: () => void): void {
    this.stalled.push(retry)
  }

  private retryStalled(): void {
    for (const retry of this.stalled) this.timeline.after(RETRANSMIT_MS * 4 * this.random(), retry)
    this.stalled = []
  }

  private dial(caller: Machine, addresses: readonly string[], signal: AbortSignal): Promise<Connection> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted()
      if (caller.isClosed) throw new Error('the network is closed')
      const ids = addresses.map(address => address.slice(address.lastIndexOf('/') + 1))
      const id = ids.find(id => id !== caller.process.id && this.machines.has(id))
      if (id === undefined) throw new Error(`no other peer has the address ${addresses.join(' or ')}`)
      const abort = (): void => {
        reject(signal.reason as Error)
      }
      signal.addEventListener('abort', abort, { once: true })
      this.call(caller, id, stream => {
        signal.removeEventListener('abort', abort)
        if (stream !== undefined && !signal.aborted && !caller.isClosed) {
          resolve({ remoteId: id, stream })
        } else {
          stream?.close()
          reject(new Error(`connection to ${id} refused`))
        }
      })
    })
  }

  /**
   * `answer` gets the caller's end of the stream, or nothing for a refusal. It is never called if the other machine
   * cannot be reached.
   */
  private call(caller: Machine, id: string, answer: (stream?: VirtualStream) => void): void {
    const tripMs = this.transitMs(caller.process, (this.machines.get(id) as Machine).process, 0)
    const reply = (stream?: VirtualStream): void => {
      caller.process.clock.after(tripMs, () => {
        answer(stream)
      })
    }
    this.timeline.after(HANDSHAKE_TRIPS * tripMs, () => {
      const callee = this.machines.get(id) as Machine
      if (!this.reaches(caller.process, callee.process)) return
      if (callee.process.death !== undefined) return reply()
      callee.process.perform(() => {
        if (caller.process.death !== undefined || !this.reaches(callee.process, caller.process)) return
        if (callee.isClosed || callee.handler === undefined) return reply()
        const [near, far] = VirtualStream.pair(this, caller, callee)
        reply(near)
        callee.handler({ remoteId: caller.process.id, stream: far })
      })
    })
  }
}
