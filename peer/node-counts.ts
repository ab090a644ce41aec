import type { FeatureRecord } from '../model/record.js'
import type { Answer, Page, Query } from '../model/source.js'
import type { Backend } from '../overlay/parent.js'
import type { NodeStatus } from './node-api.js'

/** Counts what is read from an origin's own source. */
export class CountedBackend implements Backend {
  readonly counts: NodeStatus['backend'] = { queries: 0, features: 0 }

  constructor (private readonly source: Backend) {}

  async query (query: Query, signal?: AbortSignal): Promise<Page> {
    this.counts.queries++
    const page = await this.source.query(query, signal)
    this.counts.features += page.records.length
    return page
  }

  async feature (collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    this.counts.queries++
    const record = await this.source.feature(collection, id, signal)
    if (record !== undefined) this.counts.features++
    return record
  }
}

/** Counts the queries that enter at a peer. */
export class QueryCounter {
  readonly counts: NodeStatus['queries'] = { total: 0, hits: 0, bypassed: 0, failed: 0, features: 0, cachedFeatures: 0 }

  async count (pending: Promise<Answer>): Promise<Answer> {
    const { counts } = this
    counts.total++
    try {
      const answer = await pending
      const { trace, matched = answer.records.length } = answer
      if (trace.cache === 'hit') counts.hits++
      if (trace.cache === 'bypass') counts.bypassed++
      counts.features += matched
      counts.cachedFeatures += matched - trace.fetched
      return answer
    } catch (error) {
      counts.failed++
      throw error
    }
  }
}
