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
const WRITES_PER_HEARTBEAT = 24
const QUERIES_PER_HEARTBEAT = 2
const SHARE_THROUGH_PEERS = 0.6
/** In each heartbeat, the chance that a subscriber leaves a healthy peer for another. */
const ROAMING_CHANCE = 0.1
/** In each heartbeat, the chance that the log is pruned. A reset is half as likely. */
const LOG_FAULT_CHANCE = 0.03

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
    const reconnect = (shouldRoam: () => boolean): void => {
      for (const subscriber of subscribers) {
        if (cluster.serving.length === 0 || (subscriber.peer?.state === 'serving' && !shouldRoam())) continue
        subscriber.connect(pick(random, cluster.serving))
        details.connections++
      }
    }
    const writers = new Writers(run, fork(random))
    const injector = new FaultInjector(run)
    await Promise.all([
      injector.inject(durationMs),
      run.askEvery(heartbeatMs / QUERIES_PER_HEARTBEAT, durationMs, () => variedQuestion(random, dataset)),
      repeat(run, WRITES_PER_HEARTBEAT, () =>
        random() < SHARE_THROUGH_PEERS ? void writers.writeThroughPeer() : writers.writeDirectly()
      ),
      repeat(run, 1, () => {
        reconnect(() => random() < ROAMING_CHANCE)
        if (random() < LOG_FAULT_CHANCE) cluster.database.prune()
        if (random() < LOG_FAULT_CHANCE / 2) writers.writeDirectly({ isBulk: true })
      })
    ])
    await injector.heal()
    reconnect(() => false)
    await run.settle()
    const subscriptions = subscribers.flatMap(({ subscriptions }) => subscriptions)
    const finalFaults = (): string[] => subscriptions.flatMap(subscription => subscription.finalFaults())
    if (!(await run.waitFor(() => finalFaults().length === 0))) run.violate('watches', finalFaults())
    writers.audit()
    for (const count of ['events', 'resyncs'] as const)
      details[count] = subscriptions.reduce((sum, { counts }) => sum + counts[count], 0)
    const direct = cluster.joined.map(({ node }) => node.status().clientPush)
    details.handoutsTaken = direct.reduce((sum, { received }) => sum + received, 0)
    details.backstops = direct.reduce((sum, { backstops }) => sum + backstops, 0)
  }
}

/** Repeats the action at random intervals, for the run's duration. */
async function repeat(run: Run, timesPerHeartbeat: number, action: () => void): Promise<void> {
  const { durationMs, heartbeatMs } = run.settings
  for (const endMs = run.elapsedMs + durationMs; run.elapsedMs < endMs;) {
    action()
    await sleep(run.clock, (between(run.random, 0, 2) * heartbeatMs) / timesPerHeartbeat)
  }
}
