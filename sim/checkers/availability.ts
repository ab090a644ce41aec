import type { Member } from '../engine/cluster.js'
import { describeQuestion } from '../workload/questions.js'
import type { Outcome } from '../workload/traffic.js'
import type { Checker } from './checker.js'

/** After failing to read the change log, a peer backs off before it tries again, and so does its origin. */
const RECOVERY_MS = 1000

/** Invariant 3: a query may fail only if its entry peer was disturbed, or no origin was in its reach throughout. */
export const availabilityChecker: Checker = {
  name: 'availability',
  afterQuery: (outcome, { cluster }) =>
    unexcusedFailure(outcome, () => cluster.originInReach(outcome.entry, outcome.askedAtMs))
}

/** Invariant 3, on data that changes: a database outage also excuses a failure, and peers get a moment to recover. */
export const recoveryChecker: Checker = {
  name: 'availability',
  afterQuery(outcome, { cluster }) {
    const sinceMs = outcome.askedAtMs - RECOVERY_MS
    return unexcusedFailure(outcome, () =>
      cluster.database.downUntilMs < sinceMs ? cluster.originInReach(outcome.entry, sinceMs) : undefined
    )
  }
}

function unexcusedFailure({ question, entry, failure }: Outcome, usableOrigin: () => Member | undefined): string[] {
  if (failure === undefined || entry.state === 'gone' || entry.state === 'leaving') return []
  const asked = `${entry.name} failed ${describeQuestion(question)}`
  if (!failure.isUnavailable) return [`${asked}: ${failure.message}`]
  const origin = usableOrigin()
  return origin === undefined ? [] : [`${asked} although it could reach the origin ${origin.name}: ${failure.message}`]
}
