import { startNode } from '../peer/node/node.js'
import { DiscoError } from '../runtime/errors.js'
import { type Log, silentLog } from '../runtime/log.js'
import { type Random, seededRandom } from '../runtime/random.js'
import { UNIT_BYTES } from '../runtime/sizes.js'
import { answersChecker } from './checkers/answers.js'
import { availabilityChecker, recoveryChecker } from './checkers/availability.js'
import { budgetChecker } from './checkers/budget.js'
import { cellsChecker, freshAnswersChecker } from './checkers/freshness.js'
import { zonesChecker } from './checkers/zones.js'
import { withBaselines } from './engine/baselines.js'
import { Cluster, type StartNode } from './engine/cluster.js'
import { ratio, rounded } from './engine/metrics.js'
import { fork } from './engine/random.js'
import type { Result } from './engine/result.js'
import { Run } from './engine/run.js'
import type { Testbed } from './engine/testbed.js'
import { VirtualTestbed } from './engine/virtual/network.js'
import { type Options, type Settings, checkOptions, replayCommand } from './options.js'
import { scenarioNamed } from './scenarios/index.js'
import type { Scenario } from './scenarios/scenario.js'
import { ChangingDatabase } from './workload/data/changing-database.js'
import { type Dataset, loadDataset, townDataset } from './workload/data/dataset.js'

const SAMPLES_PER_DURATION = 72
const PAPER_CACHE_FEATURES = 10_000
/** Real peers share one thread, so the more there are, the rarer their heartbeats must be. */
const REAL_HEARTBEAT_MS_PER_PEER = 10
const MIN_REAL_HEARTBEAT_MS = 500

export interface Progress {
  seconds: number
  peers: number
  queries: number
  hitRate: number
  violations: number
}

/** What a caller may supply beside the options. */
export interface Hooks {
  /** From `datasetFor`, to spare several runs reading the same data. */
  dataset?: Dataset
  /** Starts each peer. Wrap the shipped one to plant a fault. */
  startNode?: StartNode
  onProgress?: (progress: Progress) => void
  /** Gets the faults injected and every peer's log, a line at a time. */
  onLog?: (line: string) => void
}

export async function datasetFor(scenario: string | Scenario, { source, collection }: Options = {}): Promise<Dataset> {
  const { name, townBlocks, dataset } = typeof scenario === 'string' ? scenarioNamed(scenario) : scenario
  if (dataset !== undefined && source !== undefined)
    throw new DiscoError('invalid', `The ${name} scenario makes its own data, so it takes no --source.`)
  return source === undefined ? (dataset?.() ?? townDataset(townBlocks)) : await loadDataset(source, collection)
}

/** Plays a scenario on the shipped peer code. What the checkers find is in the result; only bad options reject. */
export async function simulate(which: string | Scenario, options: Options = {}, hooks: Hooks = {}): Promise<Result> {
  const scenario = typeof which === 'string' ? scenarioNamed(which) : which
  checkOptions(options)
  const dataset = hooks.dataset ?? (await datasetFor(scenario, options))
  const settings = settingsOf(scenario, options, dataset)
  const random = seededRandom(settings.seed)
  const testbed = await testbedFor(settings, fork(random))
  const { split, cacheBytes, learnOwners, hotCopies, followLoad, heartbeatMs, speed } = settings
  const logFor = (name: string): Log => lineLog(name, () => run.elapsedMs, hooks.onLog)
  const database = scenario.hasWrites === true ? new ChangingDatabase(dataset.index, testbed.clock) : undefined
  // Data that never changes need not be read again.
  const bounds = database === undefined ? { revalidateAfterMs: Infinity } : {}
  const start: StartNode = (environment, common) =>
    (hooks.startNode ?? startNode)(
      environment,
      withBaselines({ ...common, ...scenario.settingsOfPeer?.(environment.random) }, environment.source !== undefined, [
        dataset.collection.id
      ])
    )
  const cluster = new Cluster(
    { testbed, index: dataset.index, database, random: fork(random), startNode: start, logFor },
    {
      split,
      cacheBytes,
      learnOwners,
      hotCopies,
      followLoad,
      heartbeatMs: heartbeatMs / speed,
      ...bounds,
      ...scenario.nodeSettings
    }
  )
  const dataCheckers =
    database === undefined
      ? [answersChecker, availabilityChecker]
      : [freshAnswersChecker, recoveryChecker, cellsChecker()]
  const checkers = [...dataCheckers, zonesChecker, budgetChecker, ...(scenario.checkers ?? [])]
  const run: Run = new Run({ settings, dataset, testbed, cluster, checkers, random })
  const replay = replayCommand(scenario.name, { ...options, seed: settings.seed })
  let result: Result | undefined
  try {
    await testbed.run(async () => {
      await play(scenario, run, hooks.onProgress)
      result = resultOf(run, scenario.name, replay)
    })
  } catch (error) {
    if (error instanceof DiscoError && cluster.members.length === 0) throw error
    run.violate('crash', [error instanceof Error ? (error.stack ?? error.message) : String(error)])
  }
  return result ?? resultOf(run, scenario.name, replay)
}

async function play(scenario: Scenario, run: Run, onProgress: Hooks['onProgress']): Promise<void> {
  const {
    clock,
    settings,
    metrics: { totals }
  } = run
  const sampleLater = (): (() => void) =>
    clock.after(settings.durationMs / SAMPLES_PER_DURATION, () => {
      stopSampling = sampleLater()
      run.sample()
      onProgress?.({
        seconds: run.elapsedMs / 1000,
        peers: run.cluster.serving.length,
        queries: totals.queries,
        hitRate: ratio(totals.cachedFeatures, totals.features),
        violations: run.violations.length
      })
    })
  let stopSampling = sampleLater()
  try {
    await scenario.play(run)
    await run.drain()
  } finally {
    stopSampling()
  }
  run.checkNow()
  if (!run.hasFailedToSettle) await run.settle()
}

function settingsOf(scenario: Scenario, options: Options, { meanFeatureBytes }: Dataset): Settings {
  const settings: Settings = {
    origins: 1,
    seed: 1,
    network: 'virtual',
    split: 'workload',
    cacheBytes: Math.round((scenario.cacheFeatures ?? PAPER_CACHE_FEATURES) * meanFeatureBytes),
    learnOwners: true,
    hotCopies: true,
    latencyMs: 10,
    bandwidthBytes: 12 * UNIT_BYTES.MB,
    loss: 0.001,
    ...scenario.defaults,
    ...Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined))
  }
  if (settings.network === 'virtual') return { ...settings, speed: 1 }
  const realHeartbeatMs = Math.max(MIN_REAL_HEARTBEAT_MS, REAL_HEARTBEAT_MS_PER_PEER * settings.peers)
  return {
    ...settings,
    heartbeatMs: options.heartbeatMs ?? Math.max(settings.heartbeatMs, realHeartbeatMs * settings.speed)
  }
}

async function testbedFor(
  { network, speed, latencyMs, bandwidthBytes, loss }: Settings,
  random: Random
): Promise<Testbed> {
  if (network === 'virtual') return new VirtualTestbed({ latencyMs, bytesPerSecond: bandwidthBytes, loss }, random)
  const { Libp2pTestbed } = await import('./engine/libp2p-testbed.js')
  return new Libp2pTestbed(speed, random)
}

function lineLog(name: string, elapsedMs: () => number, onLog: Hooks['onLog']): Log {
  if (onLog === undefined) return silentLog
  const write = (fields: object, message: string): void => {
    const rest = Object.keys(fields).length === 0 ? '' : ` ${JSON.stringify(fields)}`
    onLog(`${(elapsedMs() / 1000).toFixed(3).padStart(10)} ${name.padEnd(8)} ${message}${rest}`)
  }
  return { debug: write, info: write, warn: write, error: write }
}

function resultOf(run: Run, scenario: string, replay: string): Result {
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
