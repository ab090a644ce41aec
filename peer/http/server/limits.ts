import { FILTER_LIMITS } from '../../../model/filter/limits.js'
import { Histogram } from '../../../runtime/histogram.js'
import type { LimitCounter } from '../../../runtime/limit-counter.js'

/** The limits of the HTTP API. docs/reference/http-api.md states them. */
export const HTTP_LIMITS = {
  /** The longest filter fits, even with every character percent-encoded. */
  urlBytes: 4 * FILTER_LIMITS.length,
  bodyBytes: 8 * 1024 * 1024,
  /** The bodies of all writes under way. */
  heldBodyBytes: 64 * 1024 * 1024,
  connections: 10_000,
  /** Requests waiting for the processor. */
  waitingRequests: 8192,
  /** Requests waiting for their answer. */
  activeRequests: 4096,
  /** Requests on one connection behind the one being answered. */
  pipelinedRequests: 256,
  /** Answers that their clients have not yet read. */
  unsentBytes: 256 * 1024 * 1024,
  /** How long a client may take to read an answer once `unsentBytes` is reached. */
  slowReaderMs: 5000,
  /** How long a client may read nothing. */
  stalledReaderMs: 60_000,
  /** Answers being compressed. Further ones are sent uncompressed. */
  compressions: 64,
  pageFeatures: 10_000
} as const

export const DEFAULT_PAGE_FEATURES = 10

export type HttpLimit = keyof typeof HTTP_LIMITS

/** The HTTP API's figures for /status. */
export class Counters {
  isReady = false
  requests = 0
  waitingRequests = 0
  activeRequests = 0
  abandonedRequests = 0
  unsentBytes = 0
  heldBodyBytes = 0
  /** By status code. */
  readonly errors: Record<string, number> = {}
  readonly durations = new Histogram()
  readonly limits: LimitCounter<HttpLimit | 'overload'>

  constructor(limits: LimitCounter) {
    this.limits = limits.within('http')
  }
}
