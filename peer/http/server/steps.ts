import { Job, type JobLimits } from '../../../runtime/job.js'
import { systemClock } from '../../../runtime/system-clock.js'
import type { Call } from './call.js'

/** Work that may be long. It yields wherever it can be paused, which is after about `STEP_BYTES`. */
export type Steps<Result = void> = Generator<void, Result, void>

/** So many bytes are copied, scanned, hashed or compressed in a millisecond or two at most. */
export const STEP_BYTES = 256 * 1024

const LONG_FILTER_CHARACTERS = 4096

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

/**
 * Parses a request's parameters. Parsing a long filter takes one long step, and compiling it another, so each gets a
 * turn of its own. It returns a promise only then.
 */
export function parseInTurns<Parsed>({ target, signal }: Call, parse: () => Parsed): Parsed | Promise<Parsed> {
  if ((target.parameters.get('filter')?.length ?? 0) < LONG_FILTER_CHARACTERS) return parse()
  const job = new Job(systemClock, { signal })
  return job.pause().then(async () => {
    const parsed = parse()
    await job.pause()
    return parsed
  })
}

/** Runs the steps without a pause. */
export function atOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next()
    if (step.done === true) return step.value
  }
}
