/**
 * Counts the work of geometry tests, so that one which proves too long can be abandoned and run elsewhere. The unit is
 * a step: about one edge or box looked at, or 20 nanoseconds. A count, unlike a clock, is the same on every run.
 */

/** What `spend` throws. There is only one, since its stack is of no use. */
export const EXHAUSTED = new Error('A geometry test ran out of steps.')

const effort = { stepsLeft: Infinity }

/** Sets the limit, which is `Infinity` between tests. Returns what was left of the last one. */
export function limitSteps(steps: number): number {
  const { stepsLeft } = effort
  effort.stepsLeft = steps
  return stepsLeft
}

export function areStepsLimited(): boolean {
  return effort.stepsLeft !== Infinity
}

export function spend(steps: number): void {
  if ((effort.stepsLeft -= steps) < 0) throw EXHAUSTED
}
