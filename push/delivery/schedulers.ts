import type { Push } from './push.js'
import type { Transit } from './transit.js'

export interface Scheduler {
  /** The lower, the sooner. It does not depend on the time, so it is worked out once. */
  rank: (push: Push, transit: Transit) => number
  /** Whether a push that can no longer be on time makes way for those that can. */
  demotesTardy: boolean
}

/** Ranks are whole milliseconds, so that deadlines too close to tell apart are settled by the client count. */
export const SCHEDULERS = {
  fcfs: { rank: ({ serial }) => serial, demotesTardy: false },
  edf: { rank: ({ deadlineMs }, { latencyMs }) => Math.round(deadlineMs - latencyMs), demotesTardy: true },
  'least-slack': {
    rank: ({ deadlineMs, bytes }, transit) => Math.round(deadlineMs - transit.msFor(bytes)),
    demotesTardy: true
  }
} satisfies Record<string, Scheduler>

export type SchedulerName = keyof typeof SCHEDULERS
