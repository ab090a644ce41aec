import type { Steps } from '../../../runtime/steps.js'
import { Job, type JobLimits } from '../../../runtime/job.js'
import { systemClock } from '../../../runtime/system-clock.js'

/** So many bytes are copied, scanned, hashed or compressed in a millisecond or two at most. */
export const STEP_BYTES = 256 * 1024

/** Runs the steps as a job. It returns a promise only if it had to pause. Work of one step never reads the clock. */
export function inTurns<Result>(steps: Steps<Result>, limits?: JobLimits): Result | Promise<Result> {
  const first = steps.next()
  return first.done === true ? first.value : resume(steps, new Job(systemClock, limits))
}

function resume<Result>(steps: Steps<Result>, job: Job): Result | Promise<Result> {
  for (;;) {
    const step = steps.next()
    if (step.done === true) return step.value
    if (job.isDue) return job.pause().then(() => resume(steps, job))
  }
}
