import { type Clock, onNextTurn } from './clock.js'

const DEFAULT_SLICE_MS = 10

/**
 * Keeps work from holding the event loop, so that sockets and heartbeats are served in between. A slice begins when
 * `isOver` is first read, and ends with the loop's next turn.
 *
 * One long job checks as it goes: `if (slices.isOver) await slices.pause()`.
 *
 * Many short jobs that one event wakes together share an instance, and each checks just before its work:
 * `while (slices.isOver) await slices.pause()`. The loop matters, since other jobs may have used up the next slice too.
 */
export class TimeSlices {
  /** Set while a slice runs. It resolves on the event loop's next turn. */
  private nextTurn?: Promise<void>
  private beganMs = 0

  constructor(
    private readonly clock: Clock,
    private readonly sliceMs = DEFAULT_SLICE_MS
  ) {}

  get isOver(): boolean {
    const { clock } = this
    const nowMs = clock.now()
    if (this.nextTurn !== undefined) return nowMs - this.beganMs > this.sliceMs
    this.beganMs = nowMs
    this.nextTurn = new Promise(resolve => {
      const end = (): void => {
        this.nextTurn = undefined
        resolve()
      }
      onNextTurn(clock, end)
    })
    return false
  }

  /** Resolves once the running slice has ended. */
  pause(): Promise<void> {
    return this.nextTurn ?? Promise.resolve()
  }
}
