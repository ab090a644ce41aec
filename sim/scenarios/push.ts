import type { Write } from '../../model/change/write.js'
import { relates } from '../../model/geometry/relate.js'
import { Layouts } from '../../model/grid/cells.js'
import { PUSH_STRATEGIES, SCHEDULER_NAMES } from '../../peer/defaults.js'
import { Watches } from '../../push/rules/watch/watches.js'
import { sleep } from '../../runtime/clock.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import { silentLog } from '../../runtime/log.js'
import type { Fence, SubscriptionChecker } from '../checkers/subscription.js'
import type { Cluster, Joined } from '../engine/cluster.js'
import { ratio, rounded } from '../engine/metrics.js'
import { fork } from '../engine/random.js'
import { OVERLOAD, type Trial } from '../engine/result.js'
import type { Run } from '../engine/run.js'
import { DEPOTS, stockDataset, textOf } from '../workload/data/stock.js'
import {
  EXPERIMENT_SETS,
  type Transaction,
  interests,
  rewrites,
  updateTransactions
} from '../workload/push-workload.js'
import { Subscriber } from '../workload/subscriber.js'
import type { Scenario } from './scenario.js'

const CLIENT_STEPS = 5
/** What the overloaded subscriber is offered, over what its link carries. */
const LOADS = [0.5, 1, 1.5, 2, 3]
const OVERLOADED_BYTES_PER_SECOND = 500_000
const MIXED_DEADLINES_MS = [1000, 3000, 10_000]
const TRIALS = PUSH_STRATEGIES.length * EXPERIMENT_SETS.length * CLIENT_STEPS + LOADS.length
const POLL_MS = 250
/** A trial's pushes may take this many times the trial's length, and at least `minMs`. */
const TIMEOUT = { trials: 100, minMs: 600_000 }

type Strategy = Trial['strategy']

/** One scheduler's rules and subscriber at one peer. */
interface SchedulerRig {
  scheduler: Trial['scheduler']
  watches: Watches
  subscriber: Subscriber
}

export const push: Scenario = {
  name: 'push',
  summary:
    "the push paper's experiments: deadlines met under Server-Push and Client-Push, by scheduler, and in overload",
  // The paper's 10 Mbit/s LAN. No peer fails here, so heartbeats can be rare.
  defaults: {
    peers: 101,
    durationMs: TRIALS * 10_000,
    heartbeatMs: 60_000,
    speed: 1,
    latencyMs: 1,
    bandwidthBytes: 1_250_000,
    followLoad: false
  },
  dataset: stockDataset,
  // Nobody queries.
  cacheFeatures: 0,
  hasWrites: true,
  async play(run) {
    const { network, peers, origins } = run.settings
    if (network !== 'virtual')
      throw new DiscoError('invalid', 'The push scenario needs the virtual network, whose links have a bandwidth.')
    if (peers < origins + CLIENT_STEPS)
      throw new DiscoError(
        'invalid',
        `The push scenario needs ${CLIENT_STEPS} clients beside the origins: --peers ${origins + CLIENT_STEPS} or more.`
      )
    const experiments = new Experiments(run)
    for (const strategy of PUSH_STRATEGIES) await experiments.playPaper(strategy)
    await experiments.playOverload()
  }
}

/**
 * Gives each strategy a cluster of its own and the same work. A client is an edge that writes. Schedulers act only
 * between a peer and its subscribers, so each peer runs them all side by side, on the same changes arriving at the same
 * times.
 */
class Experiments {
  private readonly trialMs: number
  private readonly fences = DEPOTS.map((box): Fence => ({ box, type: null }))
  private readonly rules: Array<ReturnType<typeof interests>>
  private readonly steps: Array<{ clients: number; sets: Transaction[][] }>
  private readonly overloads: Array<ReturnType<typeof rewrites>>
  private readonly rigs: SchedulerRig[] = []
  private edits = 0

  constructor(private readonly run: Run) {
    const {
      random,
      settings: { peers, origins, durationMs }
    } = run
    this.trialMs = durationMs / TRIALS
    this.rules = Array.from({ length: peers - origins }, () => interests(random))
    this.steps = Array.from({ length: CLIENT_STEPS }, (_, step) => {
      const clients = Math.round(((peers - origins) * (step + 1)) / CLIENT_STEPS)
      return { clients, sets: EXPERIMENT_SETS.map(set => updateTransactions(random, set, clients, this.trialMs)) }
    })
    this.overloads = LOADS.map(load => rewrites(random, load * OVERLOADED_BYTES_PER_SECOND, this.trialMs))
  }

  async playPaper(strategy: Strategy): Promise<void> {
    const { run, fences } = this
    const [origin] = await this.beginCluster(run.settings.origins)
    const edges: Joined[] = []
    for (const { clients, sets } of this.steps) {
      for (const rules of this.rules.slice(edges.length, clients)) {
        const edge = await this.startPeer([origin], { isOrigin: false, settings: { pushStrategy: strategy } })
        edges.push(edge)
        await this.subscribe(
          edge,
          run.settings.bandwidthBytes,
          rules.map(({ depot, withinMs }) => [fences[depot], withinMs])
        )
      }
      for (const [set, transactions] of sets.entries()) {
        await this.trial(
          { experiment: EXPERIMENT_SETS[set].name, level: clients, strategy },
          transactions,
          ({ client, items, isRelative }) =>
            edges[client].node.write({
              writes: items.map(item => this.update(item, isRelative ? {} : { stock: this.edits }, isRelative))
            })
        )
      }
    }
    this.audit()
  }

  /** The subscribers are at the origin, so that their own links are the only narrow ones. */
  async playOverload(): Promise<void> {
    const [origin] = await this.beginCluster(1)
    await this.subscribe(
      origin,
      OVERLOADED_BYTES_PER_SECOND,
      this.fences.map((fence, i) => [fence, MIXED_DEADLINES_MS[i % MIXED_DEADLINES_MS.length]])
    )
    for (const [step, work] of this.overloads.entries()) {
      await this.trial({ experiment: OVERLOAD, level: LOADS[step], strategy: 'server' }, work, ({ item, bytes }) =>
        origin.node.write({ writes: [this.update(item, { text: textOf(bytes, `${this.edits} `) }, false)] })
      )
    }
    this.audit()
  }

  private async beginCluster(originCount: number): Promise<Joined[]> {
    const { cluster } = this.run
    for (const { subscriber } of this.rigs.splice(0)) subscriber.disconnect()
    for (const member of cluster.serving) cluster.kill(member, 'silence', 'has served its turn')
    const origins: Joined[] = []
    while (origins.length < originCount) origins.push(await this.startPeer(origins.slice(0, 1), { isOrigin: true }))
    return origins
  }

  private async startPeer(...how: Parameters<Cluster['start']>): Promise<Joined> {
    const { member, failure } = await this.run.cluster.start(...how)
    const reason = await failure
    if (reason !== undefined) throw new Error(`${member.name} could not join: ${reason}`)
    return member as Joined
  }

  private async subscribe(peer: Joined, bytesPerSecond: number, rules: Array<[Fence, number]>): Promise<void> {
    const { run } = this
    const {
      node,
      host: { clock }
    } = peer
    const environment = {
      clock,
      log: silentLog,
      dataset: node.catalog.dataset,
      layouts: new Layouts(node.catalog),
      relate: relates,
      feed: node.feed,
      data: node
    }
    const rigs = SCHEDULER_NAMES.map(scheduler => {
      const isOwn = scheduler === node.watches.status().scheduler
      const watches = isOwn
        ? node.watches
        : new Watches({ ...environment, random: fork(run.random) }, new LimitCounter(), { scheduler })
      const subscriber = new Subscriber(run, bytesPerSecond)
      for (const [fence, withinMs] of rules) subscriber.watch(fence, withinMs)
      subscriber.connect(peer, watches)
      return { scheduler, watches, subscriber }
    })
    this.rigs.push(...rigs)
    await this.until(`a subscriber at ${peer.name} did not get its members`, () =>
      subscriptionsOf(rigs).every(({ isReady }) => isReady)
    )
  }

  private update(item: number, properties: Record<string, string | number>, isRelative: boolean): Write {
    return {
      op: 'update',
      collection: this.run.dataset.collection.id,
      id: String(item),
      properties: { ...properties, edit: ++this.edits },
      add: isRelative ? { stock: 1 } : undefined
    }
  }

  /** Writes at the given times, whether or not earlier writes are done, and then waits for every push. */
  private async trial<Job extends { atMs: number }>(
    what: Pick<Trial, 'experiment' | 'level' | 'strategy'>,
    jobs: readonly Job[],
    write: (job: Job) => Promise<unknown>
  ): Promise<void> {
    const { run } = this
    const { position } = run.cluster.database
    const groups = SCHEDULER_NAMES.map(name => this.rigs.filter(({ scheduler }) => scheduler === name))
    const before = groups.map(rigs => this.counts(rigs))
    const startMs = run.elapsedMs
    const writes: Array<Promise<unknown>> = []
    for (const job of jobs) {
      await run.sleepUntil(startMs + job.atMs)
      writes.push(write(job).catch((error: unknown) => run.violate('writes', [`a write failed: ${messageOf(error)}`])))
    }
    await Promise.all(writes)
    for (const each of subscriptionsOf(this.rigs))
      await this.until('a push never arrived', () => !each.delaysMs(position).includes(Infinity))
    for (const [i, rigs] of groups.entries()) {
      const pushes = subscriptionsOf(rigs).flatMap(each =>
        each.delaysMs(position).map(delayMs => ({ delayMs, isOnTime: delayMs <= each.withinMs }))
      )
      const after = this.counts(rigs)
      run.trials.push({
        ...what,
        scheduler: SCHEDULER_NAMES[i],
        pushes: pushes.length,
        onTime: rounded(ratio(pushes.filter(({ isOnTime }) => isOnTime).length, pushes.length)),
        medianDelayMs:
          pushes
            .map(({ delayMs }) => delayMs)
            .sort((a, b) => a - b)
            .at(pushes.length >> 1) ?? 0,
        superseded: after.superseded - before[i].superseded,
        handoutsTaken: after.handoutsTaken - before[i].handoutsTaken,
        backstops: after.backstops - before[i].backstops
      })
    }
  }

  private counts(rigs: readonly SchedulerRig[]): Pick<Trial, 'superseded' | 'handoutsTaken' | 'backstops'> {
    const direct = this.run.cluster.serving.map(({ node }) => node.status().clientPush)
    return {
      superseded: rigs.reduce((sum, { watches }) => sum + watches.status().superseded, 0),
      handoutsTaken: direct.reduce((sum, { received }) => sum + received, 0),
      backstops: direct.reduce((sum, { backstops }) => sum + backstops, 0)
    }
  }

  private async until(failure: string, isDone: () => boolean): Promise<void> {
    const { run } = this
    const endMs = run.elapsedMs + Math.max(TIMEOUT.minMs, TIMEOUT.trials * this.trialMs)
    while (!isDone()) {
      if (run.elapsedMs > endMs) throw new Error(failure)
      await sleep(run.clock, POLL_MS)
    }
  }

  private audit(): void {
    this.run.violate(
      'watches',
      subscriptionsOf(this.rigs).flatMap(subscription => subscription.finalFaults())
    )
  }
}

function subscriptionsOf(rigs: readonly SchedulerRig[]): SubscriptionChecker[] {
  return rigs.flatMap(({ subscriber }) => subscriber.subscriptions)
}
