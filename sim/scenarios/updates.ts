import { sleep } from '../../runtime/clock.js'
import { type Random, seededRandom } from '../../runtime/random.js'
import { UNIT_BYTES } from '../../runtime/sizes.js'
import type { SimulatedSettings } from '../engine/baselines.js'
import { ratio, rounded } from '../engine/metrics.js'
import { ParentTraffic } from '../engine/parent-traffic.js'
import { pick } from '../engine/random.js'
import type { Scheme } from '../engine/result.js'
import type { Run } from '../engine/run.js'
import { scatterAround, squareAround } from '../workload/positions.js'
import { type Question, surroundings } from '../workload/questions.js'
import type { Scenario } from './scenario.js'

const QUERY_INTERVAL_MS = 50
const QUERY_SIDE_METERS = 100
/** Clients keep to this share of the features, those nearest the middle. */
const QUERIED_SHARE = 0.2
const BATCH = { changes: 15, intervalMs: 50 }
const WARM_UP = { queries: 200, intervalMs: 20 }

const WHAT_IS_SENT: Array<[string, SimulatedSettings]> = [
  ['everything', { scoping: false, deltas: false }],
  ['scoping', { deltas: false }],
  ['scoping and deltas', {}]
]
const SCHEMES: Array<[string, SimulatedSettings]> = [
  ...WHAT_IS_SENT.flatMap(([name, settings]) =>
    (['eager', 'lazy'] as const).map((updates): [string, SimulatedSettings] => [
      `${name}, ${updates}`,
      { ...settings, updates }
    ])
  ),
  ['scoping and deltas, adaptive', {}]
]

/** Follows the first experiment in chapter 6 of Goh's thesis. */
export const updates: Scenario = {
  name: 'updates',
  summary: 'traffic and response time of seven ways to keep edges fresh, one after another under the same load',
  defaults: {
    peers: 7,
    durationMs: 5000,
    heartbeatMs: 1000,
    speed: 1,
    bandwidthBytes: 1.25 * UNIT_BYTES.MB,
    followLoad: false
  },
  townBlocks: 28,
  hasWrites: true,
  async play(run) {
    const workloadSeed = run.random() * 2 ** 32
    for (const [name, settings] of SCHEMES) {
      for (const member of run.cluster.serving) run.cluster.kill(member, 'reset')
      run.schemes.push({ name, ...(await measure(run, settings, seededRandom(workloadSeed))) })
    }
  }
}

/**
 * Measures one scheme on a new overlay. Edges join under warm-up queries, so that the zones divide the queried area
 * among them.
 */
async function measure(run: Run, settings: SimulatedSettings, random: Random): Promise<Omit<Scheme, 'name'>> {
  const {
    cluster,
    clock,
    dataset,
    settings: { peers, origins, durationMs }
  } = run
  const places = dataset.places.slice(0, Math.ceil(QUERIED_SHARE * dataset.places.length))
  const question = (): Question => {
    const center = scatterAround(random, pick(random, places), QUERY_SIDE_METERS)
    return { ...surroundings(center, null), box: squareAround(center, QUERY_SIDE_METERS) }
  }
  const traffic = new ParentTraffic()
  const warmUp = (queries: number): Promise<void> =>
    run.askEvery(WARM_UP.intervalMs, queries * WARM_UP.intervalMs, question)
  for (let count = 0; count < peers; count++) {
    const isOrigin = count < origins
    const { member, failure } = await cluster.start(cluster.serving.slice(0, 1), {
      isOrigin,
      settings,
      tap: network => (isOrigin ? traffic.tap(network) : network)
    })
    const reason = await failure
    if (reason !== undefined) run.violate('joins', [`${member.name} could not join: ${reason}`])
    await warmUp(WARM_UP.queries / peers)
  }
  run.markLastJoin()
  await warmUp(WARM_UP.queries)
  await run.drain()

  const warmUpBytes = traffic.bytes
  const backendQueries = cluster.backend.queries
  const responsesMs: number[] = []
  const entries = cluster.serving.filter(({ isOrigin }) => !isOrigin || peers <= origins)
  const ask = async (): Promise<void> => {
    const askedMs = clock.now()
    await run.ask(question(), pick(random, entries))
    responsesMs.push(clock.now() - askedMs)
  }
  const change = (): void => {
    const { id: collection } = dataset.collection
    const writes = Array.from({ length: BATCH.changes }, () => ({
      op: 'update' as const,
      collection,
      id: String(pick(random, dataset.records).id),
      add: { visits: 1 }
    }))
    cluster.database.write({ writes })
  }
  const repeat = async (intervalMs: number, action: () => unknown): Promise<void> => {
    for (let doneMs = 0; doneMs < durationMs; doneMs += intervalMs)
      await sleep(clock, intervalMs).then(() => {
        action()
      })
  }
  await Promise.all([repeat(QUERY_INTERVAL_MS, ask), repeat(BATCH.intervalMs, change)])
  await run.drain()
  responsesMs.sort((a, b) => a - b)
  return {
    bytesPerSecond: Math.round(((traffic.bytes - warmUpBytes) * 1000) / durationMs),
    meanResponseMs: rounded(
      ratio(
        responsesMs.reduce((sum, ms) => sum + ms, 0),
        responsesMs.length
      )
    ),
    p95ResponseMs: responsesMs[Math.floor(0.95 * responsesMs.length)],
    backendQueries: cluster.backend.queries - backendQueries
  }
}
