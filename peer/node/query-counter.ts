import { countOf } from '../../model/query/lazy-records.js'
import type { Answer } from '../../model/query/source.js'
import type { Clock } from '../../runtime/clock.js'
import { Histogram } from '../../runtime/histogram.js'
import type { NodeStatus } from './peer-node.js'

/** Counts the queries that enter at a peer. */
export class QueryCounter {
  readonly counts: NodeStatus['queries'] = {
    total: 0,
    hits: 0,
    bypassed: 0,
    failed: 0,
    stale: 0,
    partial: 0,
    features: 0,
    cachedFeatures: 0
  }
  readonly latencies = new Histogram()

  constructor(private readonly clock: Clock) {}

  async count(ask: () => Promise<Answer>): Promise<Answer> {
    const { counts } = this
    const startMs = this.clock.now()
    try {
      const answer = await ask()
      this.latencies.add(this.clock.now() - startMs)
      const returned = countOf(answer)
      const { trace, matched = returned } = answer
      if (trace.cache === 'hit') counts.hits++
      if (trace.cache === 'bypass') counts.bypassed++
      if (answer.isStale) counts.stale++
      if (answer.missing.length > 0) counts.partial++
      // Count this page's features, not `matched`, or every page of a long answer would count all of them again.
      counts.features += returned
      if (matched > 0) counts.cachedFeatures += Math.round(returned * (1 - trace.fetched / matched))
      return answer
    } catch (error) {
      counts.failed++
      throw error
    } finally {
      counts.total++
    }
  }
}
