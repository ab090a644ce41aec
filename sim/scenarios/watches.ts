import { SCHEDULER_NAMES } from '../../peer/defaults.js'
import { sleep } from '../../runtime/clock.js'
import { between, fork, pick } from '../engine/random.js'
import type { Run } from '../engine/run.js'
import { FaultInjector } from '../workload/fault-injector.js'
import { variedQuestion } from '../workload/questions.js'
import { Subscriber } from '../workload/subscriber.js'
import { Writers } from '../workload/writers.js'
import type { Scenario } from './scenario.js'

const SUBSCRIBERS = 8
const RULES_PER_SUBSCRIBER = 4
const DEADLINES_MS = [50, 500, 5000]
const WRITES_PER_BEAT = 24
const QUERIES_PER_BEAT = 2
const THROUGH_PEERS = 0.6
/**
 * In each beat, the chance that a subscriber leaves a healthy peer for another, and that the log is pruned or reset.
 */
const ROAMING = 0.1
const LOG_FAULTS = 0.03

export const watches: Scenario = {
  name: 'watches',
  summary: 'subscribers resume at other peers through writes, kills and partitions; none may miss a crossing',
  defaults: { peers: 8, origins: 2, durationMs: 30_000, heartbeatMs: 1000, speed: 1 },
  cacheFeatures: 900,
  townBlocks: 10,
  hasWrites: true,
  settingsOfPeer: random => ({
    scheduler: pick(random, SCHEDULER_NAMES),
    pushStrategy: random() < 0.8 ? 'client' : 'server'
  }),
  async play(run) {
    const {
      random,
      dataset,
      details,
      cluster,
      settings: { durationMs, heartbeatMs, bandwidthBytes }
    } = run
    await run.grow()
    const subscribers = Array.from({ length: SUBSCRIBERS }, () => new Subscriber(run, bandwidthBytes))
    for (const subscriber of subscribers) {
      for (let rule = 0; rule < RULES_PER_SUBSCRIBER; rule++)
        subscriber.watch(variedQuestion(random, dataset), pick(random, DEADLINES_MS))
    }
    details.connections = 0
    const reconnect = (isRestless: () => boolean): void => {
      for (const subscriber of subscribers) {
        if (cluster.serving.length === 0 || (subscriber.peer?.state === 'serving' && !isRestless())) continue
        subscriber.connect(pick(random, cluster.serving))
        details.connections++
      }
    }
    const writers = new Writers(run, fork(random))
    const injector = new FaultInjector(run)
    await Promise.all([
      injector.inject(durationMs),
      run.askEvery(heartbeatMs / QUERIES_PER_BEAT, durationMs, () => variedQuestion(random, dataset)),
      repeat(run, WRITES_PER_BEAT, () =>
        random() < THROUGH_PEERS ? void writers.writeThroughPeer() : writers.writeDirectly()
      ),
      repeat(run, 1, () => {
        reconnect(() => random() < ROAMING)
        if (random() < LOG_FAULTS) cluster.database.prune()
        if (random() < LOG_FAULTS / 2) writers.writeDirectly({ isBulk: true })
      })
    ])
    await injector.heal()
    reconnect(() => false)
    await run.settle()
    const subscriptions = subscribers.flatMap(({ subscriptions }) => subscriptions)
    const shortfalls = (): string[] => subscriptions.flatMap(subscription => subscription.shortfalls())
    if (!(await run.waitFor(() => shortfalls().length === 0))) run.violate('watches', shortfalls())
    writers.audit()
    for (const count of ['events', 'resyncs'] as const)
      details[count] = subscriptions.reduce((sum, { counts }) => sum + counts[count], 0)
    const direct = cluster.joined.map(({ node }) => node.status().clientPush)
    details.handoutsTaken = direct.reduce((sum, { received }) => sum + received, 0)
    details.backstops = direct.reduce((sum, { backstops }) => sum + backstops, 0)
  }
}

/** At uneven intervals, for the run's duration. */
async function repeat(run: Run, timesPerBeat: number, action: () => void): Promise<void> {
  const { durationMs, heartbeatMs } = run.settings
  for (const endMs = run.elapsedMs + durationMs; run.elapsedMs < endMs;) {
    action()
    await sleep(run.clock, (between(run.random, 0, 2) * heartbeatMs) / timesPerBeat)
  }
}
