import type { Clock } from './clock.js'

/** A clock whose timers can all be cancelled at once, so that a stopped peer or SDK client leaves none behind. */
export class StoppableClock implements Clock {
  readonly nextTurn: Clock['nextTurn']
  private readonly cancels = new Set<() => void>()
  private isStopped = false

  constructor(private readonly clock: Clock) {
    this.nextTurn = clock.nextTurn
  }

  now(): number {
    return this.clock.now()
  }

  after(delayMs: number, action: () => void): () => void {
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

  stop(): void {
    this.isStopped = true
    for (const cancel of this.cancels) cancel()
    this.cancels.clear()
  }
}
