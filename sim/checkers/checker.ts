import type { Clock } from '../../runtime/clock.js'
import type { Cluster } from '../engine/cluster.js'
import type { Dataset } from '../workload/data/dataset.js'
import type { Outcome } from '../workload/traffic.js'

/** The parts of a run that a checker may read. */
export interface CheckerContext {
  readonly clock: Clock
  readonly cluster: Cluster
  readonly dataset: Dataset
}

/** Each hook returns the faults it finds, one sentence each. */
export interface Checker {
  name: string
  /** Sees every query that was answered or that failed. */
  afterQuery?: (outcome: Outcome, context: CheckerContext) => string[]
  /** What must hold at any moment. */
  always?: (context: CheckerContext) => string[]
  /** What must come to hold, and then keep holding, once joins and faults have stopped. */
  eventually?: (context: CheckerContext) => string[]
}
