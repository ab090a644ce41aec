import type { Clock } from './clock.js'
import { lateError } from './errors.js'

/** Rejects with `failure()` if the work takes longer than `limitMs`. The work itself is not stopped. */
export function withinTime<Result>(
  work: Promise<Result>,
  clock: Clock,
  limitMs: number,
  failure: () => Error
): Promise<Result> {
  if (limitMs === Infinity) return work
  return new Promise((resolve, reject) => {
    const cancel = clock.after(Math.max(0, limitMs), () => reject(failure()))
    work.finally(cancel).then(resolve, reject)
  })
}

/**
 * Runs `work` with a signal that aborts at the deadline or when `signal` does. At the deadline it rejects as `late`.
 */
export async function untilDeadline<Result>(
  work: (stop?: AbortSignal) => Promise<Result>,
  clock: Clock,
  deadlineMs: number | undefined,
  signal?: AbortSignal
): Promise<Result> {
  if (deadlineMs === undefined) return work(signal)
  signal?.throwIfAborted()
  if (clock.now() >= deadlineMs) throw lateError()
  const controller = new AbortController()
  const passOn = (): void => controller.abort(signal?.reason)
  signal?.addEventListener('abort', passOn)
  try {
    return await withinTime(work(controller.signal), clock, deadlineMs - clock.now(), lateError)
  } catch (error) {
    controller.abort(error)
    throw error
  } finally {
    signal?.removeEventListener('abort', passOn)
  }
}
