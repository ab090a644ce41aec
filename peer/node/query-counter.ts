import { countOf } from '../../model/query/lazy-records.js'
import type { PartAnswer } from '../../model/query/part.js'
import type { Answer, Page, Trace } from '../../model/query/source.js'
import type { Clock } from '../../runtime/clock.js'
import { Histogram } from '../../runtime/histogram.js'
import type { NodeStatus } from './peer-node.js'

type Outcome = Pick<Trace, 'cache' | 'fetched'> & Pick<Page, 'matched'>

/** Counts the queries that enter at a peer, over HTTP or from the SDK. */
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

  count(ask: () => Promise<Answer>): Promise<Answer> {
    return this.measure(ask, ({ trace, matched }) => ({ cache: trace.cache, fetched: trace.fetched, matched }))
  }

  /** Counts an SDK client's request for cells. */
  countCells(ask: () => Promise<PartAnswer>): Promise<PartAnswer> {
    return this.measure(ask, ({ missedCells, fetched, inner, crossing }) => ({
      cache: missedCells === 0 ? 'hit' : 'miss',
      fetched,
      matched: inner + crossing.length
    }))
  }

  private async measure<Result extends Answer | PartAnswer>(
    ask: () => Promise<Result>,
    outcomeOf: (result: Result) => Outcome
  ): Promise<Result> {
    const { counts } = this
    const startMs = this.clock.now()
    try {
      const answer = await ask()
      this.latencies.add(this.clock.now() - startMs)
      const returned = countOf(answer)
      const { cache, fetched, matched = returned } = outcomeOf(answer)
      if (cache === 'hit') counts.hits++
      if (cache === 'bypass') counts.bypassed++
      if (answer.isStale) counts.stale++
      if (answer.missing.length > 0) counts.partial++
      // Count this page's features, not `matched`, or every page of a long answer would count all of them again.
      counts.features += returned
      if (matched > 0) counts.cachedFeatures += Math.round(returned * (1 - Math.min(1, fetched / matched)))
      return answer
    } catch (error) {
      counts.failed++
      throw error
    } finally {
      counts.total++
    }
  }
}
