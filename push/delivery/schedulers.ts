import type { Push } from './push.js'
import type { TransitEstimator } from './transit-estimator.js'

export interface Scheduler {
  /** A push with a lower rank is sent sooner. The rank must not depend on the time, as it is a key in a heap. */
  rank: (push: Push, transit: TransitEstimator) => number
  /** Whether a push that can no longer be on time makes way for those that can. */
  demotesLate: boolean
}

/** Ranks are whole milliseconds, so that nearly equal deadlines tie, and the change with more watches goes first. */
export const SCHEDULERS = {
  fcfs: { rank: ({ serial }) => serial, demotesLate: false },
  edf: { rank: ({ deadlineMs }, { latencyMs }) => Math.round(deadlineMs - latencyMs), demotesLate: true },
  'least-slack': {
    rank: ({ deadlineMs, bytes }, transit) => Math.round(deadlineMs - transit.msFor(bytes)),
    demotesLate: true
  }
} satisfies Record<string, Scheduler>

export type SchedulerName = keyof typeof SCHEDULERS
