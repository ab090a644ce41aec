import type { Clock } from '../../../runtime/clock.js'
import type { Death } from '../testbed.js'
import type { Timeline } from './timeline.js'

/** A peer's process. Everything that happens in it goes through `perform`, so it can be frozen or ended. */
export class VirtualProcess {
  death: Death | undefined
  /** When its uplink has sent all that is queued. */
  uplinkFreeAtMs = 0
  private isPaused = false
  private readonly backlog: Array<() => void> = []

  readonly clock: Clock = {
    now: () => this.timeline.now(),
    after: (delayMs, action) => {
      let isCancelled = false
      // As in Node, no timer is shorter than a millisecond.
      const cancel = this.timeline.after(Math.max(1, delayMs), () => {
        this.perform(() => {
          if (!isCancelled) action()
        })
      })
      return () => {
        isCancelled = true
        cancel()
      }
    }
  }

  /** `accessMs` is its share of the one-way latency to any other process. */
  constructor(
    readonly id: string,
    readonly accessMs: number,
    private readonly timeline: Timeline
  ) {}

  perform(action: () => void): void {
    if (this.death !== undefined) return
    if (this.isPaused || this.backlog.length > 0) this.backlog.push(action)
    else action()
  }

  pause(): () => void {
    this.isPaused = true
    return () => {
      this.isPaused = false
      this.catchUp()
    }
  }

  /** Runs the backlog one action per event, so that promises settle between them. */
  private catchUp(): void {
    this.timeline.after(0, () => {
      if (this.isPaused || this.death !== undefined) return
      this.backlog.shift()?.()
      if (this.backlog.length > 0) this.catchUp()
    })
  }
}
