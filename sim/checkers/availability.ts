import { describeQuestion } from '../workload/traffic.js'
import type { Checker } from './checker.js'

/** Invariant 3: a query may fail only if its entry peer was disturbed, or had no origin within reach all the while. */
export const availabilityChecker: Checker = {
  name: 'availability',
  afterQuery({ question, entry, askedAtMs, failure }, { cluster }) {
    if (failure === undefined || entry.state === 'gone' || entry.state === 'leaving') return []
    const asked = `${entry.name} failed ${describeQuestion(question)}`
    if (!failure.isUnavailable) return [`${asked}: ${failure.message}`]
    const origin = cluster.originInReach(entry, askedAtMs)
    return origin === undefined
      ? []
      : [`${asked} although it could reach the origin ${origin.name}: ${failure.message}`]
  }
}
