import { type Clock, onNextTurn } from './clock.js'

const DEFAULT_SLICE_MS = 10

/**
 * Keeps a crowd of short tasks, which one event wakes together, from holding the event loop. One long task uses a
 * `Job`. A slice begins when `isOver` is first read, and ends with the loop's next turn.
 *
 * The tasks share an instance, and each checks just before its work: `while (slices.isOver) await slices.pause()`. The
 * loop matters, since other tasks may have used up the next slice too.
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
