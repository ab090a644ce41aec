import type { Box } from '../../model/geometry/box.js'
import { type Sample, ratio, rounded } from '../engine/metrics.js'
import type { Run, Violation } from '../engine/run.js'
import type { Trial } from './trials.js'

/** How one way of keeping edges fresh did. */
export interface Scheme {
  name: string
  bytesPerSecond: number
  meanResponseMs: number
  p95ResponseMs: number
  backendQueries: number
}

export interface Result {
  scenario: string
  network: string
  seed: number
  /** Live at the end. */
  peers: number
  /** Whether no checker found a fault. */
  passed: boolean
  /** The command that runs it again. */
  replay: string
  queries: number
  wrongAnswers: number
  /** Excused by an outage or not. Those that are not are violations too. */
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
  /** Empty unless the scenario compares them. */
  schemes: Scheme[]
  /** Only the push scenario has any. */
  trials: Trial[]
  /** Faults that this network cannot inject. */
  leftOut: string[]
  violationCounts: Record<string, number>
  /** The first few. */
  violations: Violation[]
  series: Sample[]
  zones: Array<{ peer: string; boxes: Box[]; load: number }>
}

export function resultOf(run: Run, scenario: string, replay: string): Result {
  const {
    settings,
    cluster,
    metrics: { totals, series },
    violations,
    violationCounts
  } = run
  const load = run.load.spread()
  const counters = cluster.joined.map(({ node }) => node.status().overlay)
  return {
    scenario,
    network: settings.network,
    seed: settings.seed,
    peers: cluster.serving.length,
    passed: violations.length === 0,
    replay,
    queries: totals.queries,
    wrongAnswers: violationCounts.answers ?? 0,
    failedQueries: totals.failedQueries,
    hitRate: rounded(ratio(totals.cachedFeatures, totals.features)),
    backendQueries: cluster.backend.queries,
    backendFeatures: cluster.backend.features,
    meanHops: rounded(ratio(totals.hops, totals.parts)),
    maxLoad: load.max,
    meanLoad: rounded(load.mean),
    moves: counters.reduce((sum, { moves }) => sum + moves, 0),
    takeovers: counters.reduce((sum, { takeovers }) => sum + takeovers, 0),
    cacheBytes: settings.cacheBytes,
    seconds: run.elapsedMs / 1000,
    details: Object.fromEntries(Object.entries(run.details).map(([name, value]) => [name, rounded(value)])),
    schemes: run.schemes,
    trials: run.trials,
    leftOut: run.leftOut,
    violationCounts: { ...violationCounts },
    violations: [...violations],
    series,
    zones: cluster.serving.map(member => ({
      peer: member.name,
      boxes: member.node.status().zones,
      load: run.load.of(member)
    }))
  }
}
