import { type Clock, sleep } from './environment.js'

const SLICE_MS = 10

/**
 * When one event wakes a crowd of queries, they would all run before the next heartbeat or socket is looked at. Each does
 * `while (slices.isOver) await slices.next` just before its work, so that the crowd leaves the thread now and then.
 */
export class Slices {
  /** Resolves after the event loop's next turn. */
  next?: Promise<void>
  private sinceMs = 0

  constructor (private readonly clock: Clock) {}

  get isOver (): boolean {
    const nowMs = this.clock.now()
    if (this.next !== undefined) return nowMs - this.sinceMs > SLICE_MS
    this.sinceMs = nowMs
    this.next = sleep(this.clock, 0).then(() => { this.next = undefined })
    return false
  }
}
