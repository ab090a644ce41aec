/** Work that may be long. It yields wherever it can be paused. */
export type Steps<Result = void> = Generator<void, Result, void>

/** Runs the steps without a pause. */
export function atOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next()
    if (step.done === true) return step.value
  }
}
