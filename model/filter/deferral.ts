import { Job } from '../../runtime/job.js'
import { FeatureRecord } from '../feature/record.js'

/**
 * Thrown by a matcher that was compiled with `mayDefer`, when one feature is too costly to test without a pause. The
 * caller awaits `finish`, which does that work in turns or on another thread, and then tests the same feature again.
 */
export class Deferral extends Error {
  constructor(readonly finish: (job: Job) => Promise<void>) {
    super('A test was deferred.')
  }
}

/** The records that match, in their order. It pauses as the job asks, and finishes the tests that are deferred. */
export async function filterInTurns(
  records: readonly FeatureRecord[],
  matches: (record: FeatureRecord) => boolean,
  job: Job
): Promise<FeatureRecord[]> {
  const found: FeatureRecord[] = []
  for (let i = 0; i < records.length;) {
    try {
      if (matches(records[i])) found.push(records[i])
      i++
    } catch (error) {
      if (!(error instanceof Deferral)) throw error
      await error.finish(job)
    }
    if (job.isDue) await job.pause()
  }
  return found
}
