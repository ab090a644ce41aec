import type { Box } from '../../model/geometry/box.js'
import { PUSH_STRATEGIES, SCHEDULER_NAMES } from '../../peer/defaults.js'
import type { Sample } from './metrics.js'

/** How one way of keeping edges fresh did. */
export interface Scheme {
  name: string
  bytesPerSecond: number
  meanResponseMs: number
  p95ResponseMs: number
  backendQueries: number
}

export const OVERLOAD = 'overload'

/** One measurement of the push scenario. */
export interface Trial {
  /** One of the paper's sets, or `overload`. */
  experiment: string
  /** The number of clients; in overload, the load offered over what the link carries. */
  level: number
  strategy: (typeof PUSH_STRATEGIES)[number]
  scheduler: (typeof SCHEDULER_NAMES)[number]
  /** Pairs of a change and a rule that it concerns. */
  pushes: number
  /** The share of them whose subscriber had the change, or a later one, within the rule's deadline from the commit. */
  onTime: number
  medianDelayMs: number
  superseded: number
  handoutsTaken: number
  backstops: number
}

/** A fault that a checker found. */
export interface Violation {
  checker: string
  seconds: number
  message: string
}

/** What `simulate` returns, and what `disco sim --json` prints. */
export interface Result {
  scenario: string
  network: string
  seed: number
  /** How many were live at the end. */
  peers: number
  /** Whether no checker found a fault. */
  passed: boolean
  /** The command that runs it again. */
  replay: string
  queries: number
  wrongAnswers: number
  /** Includes the failures that an outage excuses. The others are also violations. */
  failedQueries: number
  /** Features answered from a cache, over features answered. */
  hitRate: number
  backendQueries: number
  backendFeatures: number
  /** Forwards from the entry peer to an owner, over all part-queries. */
  meanHops: number
  /** Part-queries at the busiest peer after the last join. */
  maxLoad: number
  meanLoad: number
  moves: number
  takeovers: number
  cacheBytes: number
  seconds: number
  /** The scenario's own figures. */
  details: Record<string, number>
  /** Empty unless the scenario compares ways to keep edges fresh. */
  schemes: Scheme[]
  /** Only the push scenario has any. */
  trials: Trial[]
  /** Faults that this network cannot inject. */
  leftOut: string[]
  violationCounts: Record<string, number>
  /** The first few. `violationCounts` counts them all. */
  violations: Violation[]
  series: Sample[]
  zones: Array<{ peer: string; boxes: Box[]; load: number }>
}
