import { type Clock, withinTime } from './environment.js'
import { lateError } from './errors.js'

/** Fails as `late` at the deadline, and then stops the work, as it does when `signal` aborts. */
export async function untilDeadline<Result> (
  work: (stop?: AbortSignal) => Promise<Result>, clock: Clock, deadlineMs: number | undefined, signal?: AbortSignal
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
