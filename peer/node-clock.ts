import type { Clock } from '../model/environment.js'

/** A clock whose timers all end together, so that a stopped node leaves none behind. */
export class NodeClock implements Clock {
  private readonly cancels = new Set<() => void>()
  private isStopped = false

  constructor (private readonly clock: Clock) {}

  now (): number {
    return this.clock.now()
  }

  after (delayMs: number, action: () => void): () => void {
    if (this.isStopped) return () => {}
    const cancel = this.clock.after(delayMs, () => {
      this.cancels.delete(cancel)
      action()
    })
    this.cancels.add(cancel)
    return () => {
      if (this.cancels.delete(cancel)) cancel()
    }
  }

  stop (): void {
    this.isStopped = true
    for (const cancel of this.cancels) cancel()
    this.cancels.clear()
  }
}
