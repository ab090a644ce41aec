/** Stands in for model/deadline.ts in bundles, by package.json's `browser` map. A client's queries have a signal and no deadline. */
export function untilDeadline<Result> (work: (stop?: AbortSignal) => Promise<Result>, _clock: unknown, _deadlineMs: undefined, signal?: AbortSignal): Promise<Result> {
  return work(signal)
}
