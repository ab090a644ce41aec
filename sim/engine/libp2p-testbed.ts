import { createHash, randomUUID } from 'node:crypto'
import { startLibp2pNetwork } from '../../overlay/transport/libp2p-network.js'
import type { Clock } from '../../runtime/clock.js'
import type { Random } from '../../runtime/random.js'
import { systemClock } from '../../runtime/system-clock.js'
import type { Host, Testbed } from './testbed.js'

/**
 * Real libp2p peers, with Noise, on in-memory addresses. Peers live in real time; the scenario runs `speed` times
 * faster.
 */
export class Libp2pTestbed implements Testbed {
  readonly clock: Clock
  /** Memory addresses are shared by the whole process. */
  private readonly namespace = randomUUID()
  private readonly identitySalt: number
  private readonly closers = new Map<number, () => Promise<void>>()
  private readonly timers = new Set<() => void>()
  private isOver = false

  constructor(speed: number, random: Random) {
    this.identitySalt = random()
    const startMs = systemClock.now()
    this.clock = {
      now: () => startMs + Math.round((systemClock.now() - startMs) * speed),
      after: (delayMs, action) => this.after(delayMs / speed, action)
    }
  }

  async boot(slot: number): Promise<Host> {
    await this.closers.get(slot)?.()
    const network = await startLibp2pNetwork({
      listen: [`/memory/${this.namespace}-${slot}`],
      identitySeed: createHash('sha256').update(`${this.identitySalt} ${slot}`).digest(),
      hasSecret: false
    })
    let closing: Promise<void> | undefined
    const close = (): Promise<void> => (closing ??= network.close())
    this.closers.set(slot, close)
    return {
      network: { self: network.self, dial: network.dial.bind(network), accept: network.accept.bind(network), close },
      clock: {
        now: () => systemClock.now(),
        after: (delayMs, action) =>
          this.after(delayMs, () => {
            if (closing === undefined) action()
          })
      },
      kill: () => {
        void close()
      }
    }
  }

  async run(main: () => Promise<void>): Promise<void> {
    try {
      await main()
    } finally {
      this.isOver = true
      for (const cancel of this.timers) cancel()
      await Promise.all([...this.closers.values()].map(close => close()))
    }
  }

  /** No timer outlives the run, so the process can end. */
  private after(delayMs: number, action: () => void): () => void {
    if (this.isOver) return () => {}
    const stop = systemClock.after(delayMs, () => {
      this.timers.delete(cancel)
      action()
    })
    const cancel = (): void => {
      this.timers.delete(cancel)
      stop()
    }
    this.timers.add(cancel)
    return cancel
  }
}
