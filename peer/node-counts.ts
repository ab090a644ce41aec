import type { Answer } from '../model/source.js'
import type { NodeStatus } from './node-api.js'

/** Counts the queries that enter at a peer. */
export class QueryCounter {
  readonly counts: NodeStatus['queries'] = { total: 0, hits: 0, bypassed: 0, failed: 0, stale: 0, partial: 0, features: 0, cachedFeatures: 0 }

  async count (pending: Promise<Answer>): Promise<Answer> {
    const { counts } = this
    counts.total++
    try {
      const answer = await pending
      const { trace, matched = answer.records.length } = answer
      if (trace.cache === 'hit') counts.hits++
      if (trace.cache === 'bypass') counts.bypassed++
      if (answer.isStale) counts.stale++
      if (answer.missing.length > 0) counts.partial++
      counts.features += matched
      counts.cachedFeatures += matched - trace.fetched
      return answer
    } catch (error) {
      counts.failed++
      throw error
    }
  }
}
