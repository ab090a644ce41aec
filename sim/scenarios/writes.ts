import { cellsOf } from '../../model/grid/cells.js'
import { Grid } from '../../model/grid/grid.js'
import { UPDATE_POLICIES } from '../../nodecache/coherence/coherence.js'
import { sleep } from '../../runtime/clock.js'
import type { Random } from '../../runtime/random.js'
import { cellFaults } from '../checkers/freshness.js'
import { between, fork, pick } from '../engine/random.js'
import type { Run } from '../engine/run.js'
import { FaultInjector } from '../workload/fault-injector.js'
import { type Question, surroundings, variedQuestion } from '../workload/questions.js'
import { Writers } from '../workload/writers.js'
import type { Scenario } from './scenario.js'

const QUERIES_PER_HEARTBEAT = 12
const WRITES_PER_HEARTBEAT = 24
const SHARE_THROUGH_PEERS = 0.25
const CALM_HEARTBEATS = 6
const REVALIDATE_AFTER_MS = 4000

export const writes: Scenario = {
  name: 'writes',
  summary: 'writes race fills, splits, kills, partitions and database faults; then every cache must converge',
  defaults: { peers: 8, origins: 3, durationMs: 30_000, heartbeatMs: 1000, speed: 1 },
  cacheFeatures: 900,
  townBlocks: 12,
  hasWrites: true,
  nodeSettings: { revalidateAfterMs: REVALIDATE_AFTER_MS },
  settingsOfPeer: random => ({
    updates: pick(random, UPDATE_POLICIES),
    deltas: random() < 0.85,
    scoping: random() < 0.9
  }),
  async play(run) {
    const { durationMs, heartbeatMs } = run.settings
    const [asking, writing, breaking] = [fork(run.random), fork(run.random), fork(run.random)]
    const writers = new Writers(run, writing)
    const work = (forMs: number): Promise<unknown> =>
      Promise.all([
        run.askEvery(heartbeatMs / QUERIES_PER_HEARTBEAT, forMs, () => questionWithFreshness(asking, run)),
        write(run, writers, writing, forMs)
      ])
    await run.join()
    await Promise.all([run.grow(CALM_HEARTBEATS * heartbeatMs), work(CALM_HEARTBEATS * heartbeatMs)])
    const injector = new FaultInjector(run)
    await Promise.all([injector.inject(durationMs), injectDatabaseFaults(run, writers, breaking), work(durationMs)])
    await Promise.all([injector.heal().then(() => run.settle()), work(CALM_HEARTBEATS * heartbeatMs)])
    await run.drain()
    await converge(run)
    writers.audit()
    run.details.changes = run.cluster.database.history.length
    for (const count of ['appliedChanges', 'outdatedCells', 'behindCells'] as const) {
      run.details[count] = run.cluster.joined.reduce((sum, { node }) => sum + node.status().cache[count], 0)
    }
    run.details.staleAnswers = run.cluster.joined.reduce((sum, { node }) => sum + node.status().queries.stale, 0)
  }
}

function questionWithFreshness(random: Random, { dataset }: Run): Question {
  const kind = random()
  const freshness =
    kind < 0.15 ? { maxAgeMs: 0 } : kind < 0.3 ? { maxAgeMs: Math.round(between(random, 20, 5000)) } : undefined
  return { ...variedQuestion(random, dataset), freshness }
}

async function write(run: Run, writers: Writers, random: Random, durationMs: number): Promise<void> {
  for (const endMs = run.elapsedMs + durationMs; run.elapsedMs < endMs;) {
    if (random() < SHARE_THROUGH_PEERS) void writers.writeThroughPeer()
    else writers.writeDirectly()
    await sleep(run.clock, (between(random, 0, 2) * run.settings.heartbeatMs) / WRITES_PER_HEARTBEAT)
  }
}

/** Injects one fault after another, a few heartbeats apart. All have ended when it resolves. */
async function injectDatabaseFaults(run: Run, writers: Writers, random: Random): Promise<void> {
  const {
    cluster: { database },
    clock,
    details,
    settings: { durationMs, heartbeatMs }
  } = run
  const beats = (low: number, high: number): Promise<void> => sleep(clock, between(random, low, high) * heartbeatMs)
  const faults: Record<string, () => void | Promise<void>> = {
    prunings: () => database.prune(),
    bulkChanges: () => writers.writeDirectly({ isBulk: true }),
    async outages() {
      database.isDown = true
      await beats(0.05, 3)
      database.isDown = false
    },
    async untrackings() {
      const track = database.untrack()
      await beats(0.05, 3)
      track()
    }
  }
  for (const name of Object.keys(faults)) details[name] = 0
  // The checkers can demand less while there is no change log, so most runs keep it throughout.
  const names = Object.keys(faults).filter(name => name !== 'untrackings' || random() < 0.3)
  for (const endMs = run.elapsedMs + durationMs; await beats(1, 8), run.elapsedMs < endMs;) {
    const name = pick(random, names)
    details[name]++
    await faults[name]()
  }
}

/**
 * Once writes and faults have stopped for longer than any bound, each peer's own cells must give the back end's data.
 */
async function converge(run: Run): Promise<void> {
  const { cluster, dataset, clock } = run
  const grid = new Grid(dataset.collection.gridLevel)
  await sleep(clock, 2 * REVALIDATE_AFTER_MS)
  const staleAnswers = (): number => cluster.serving.reduce((sum, { node }) => sum + node.status().queries.stale, 0)
  const staleBefore = staleAnswers()
  await Promise.all(
    cluster.serving.map(async member => {
      for (const [key, types] of member.node.cache.getDesc().flatMap(({ groups }) => cellsOf(groups))) {
        await run.ask(
          { ...surroundings(grid.center(key), types === 'all' ? null : types[0]), box: grid.box(key) },
          member
        )
      }
      run.violate('cells', cellFaults(member, run))
    })
  )
  if (staleAnswers() > staleBefore)
    run.violate('convergence', [`${staleAnswers() - staleBefore} answers were stale long after the last fault`])
}
