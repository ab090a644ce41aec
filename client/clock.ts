import type { Clock } from '../model/environment.js'

let aheadMs = -Infinity

/** The platform's clock, with timers that can all be ended at once. */
export class Timers implements Clock {
  private readonly pending = new Set<() => void>()
  private isStopped = false

  /** A sleeping phone's monotonic clock stands still, and its wall clock may be set back. This does neither. */
  now (): number {
    const upMs = performance.now()
    return upMs + (aheadMs = Math.max(aheadMs, Date.now() - upMs))
  }

  after (delayMs: number, action: () => void): () => void {
    if (this.isStopped || delayMs === Infinity) return () => {}
    const cancel = (): void => {
      clearTimeout(timer)
      this.pending.delete(cancel)
    }
    const timer = setTimeout(() => {
      cancel()
      action()
    }, delayMs)
    this.pending.add(cancel)
    return cancel
  }

  stop (): void {
    this.isStopped = true
    for (const cancel of this.pending) cancel()
  }
}

/** Doubles with each failure up to 15 s. The jitter keeps the clients of a lost peer from all coming back at once. */
export function backOffMs (failures: number): number {
  return Math.min(15_000, 250 * 2 ** failures) * (1 + Math.random()) / 2
}
