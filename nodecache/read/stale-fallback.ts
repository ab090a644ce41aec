import type { Clock } from '../../runtime/clock.js'
import { withinTime } from '../../runtime/deadline.js'
import { DiscoError, isOutOfReach, lateError } from '../../runtime/errors.js'

/** How long a query waits for its source when stale cells could answer it instead. */
const MAX_WAIT_MS = 1000

/**
 * Limits how long a query waits for a source that may be down. While one wait is overdue, queries that may be served
 * stale do not wait at all.
 */
export class StaleFallback {
  private overdue = 0

  constructor(private readonly clock: Clock) {}

  /** The work's result, or the reason why it could not be had in time. Other failures are thrown. */
  async wait<Result>(
    work: Promise<Result>,
    mayServeStale: boolean,
    deadlineMs = Infinity
  ): Promise<Result | DiscoError> {
    const { clock } = this
    if (mayServeStale && this.overdue > 0) {
      work.catch(() => {})
      return notAnswering()
    }
    const giveUp = (): DiscoError => {
      this.overdue++
      work.finally(() => this.overdue--).catch(() => {})
      return notAnswering()
    }
    try {
      return await withinTime(
        withinTime(work, clock, mayServeStale ? MAX_WAIT_MS : Infinity, giveUp),
        clock,
        deadlineMs - clock.now(),
        lateError
      )
    } catch (error) {
      if (isOutOfReach(error)) return error
      throw error
    }
  }
}

function notAnswering(): DiscoError {
  return new DiscoError('unavailable', 'The source is not answering.')
}
