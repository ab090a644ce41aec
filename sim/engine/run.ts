import { type Clock, sleep } from '../../runtime/clock.js'
import type { Random } from '../../runtime/random.js'
import type { Checker, CheckerContext } from '../checkers/checker.js'
import type { Settings } from '../options.js'
import type { Dataset } from '../workload/data/dataset.js'
import type { Question } from '../workload/questions.js'
import { type Outcome, Traffic } from '../workload/traffic.js'
import type { Cluster, Joined } from './cluster.js'
import { Metrics, PeerCounterDelta } from './metrics.js'
import { fork, pick } from './random.js'
import type { Scheme, Trial, Violation } from './result.js'
import type { Testbed, Weather } from './testbed.js'

/** How long a query, a join or the overlay's recovery may take before it counts as failed. */
const TIMEOUT_HEARTBEATS = 180
/**
 * How long the checkers must find nothing. It is longer than it takes to declare a silent neighbour dead, so that a
 * lull is not taken for the end of a takeover.
 */
const STEADY_HEARTBEATS = 6
const MAX_VIOLATIONS = 50

export interface RunParts {
  settings: Settings
  dataset: Dataset
  testbed: Testbed
  cluster: Cluster
  checkers: readonly Checker[]
  random: Random
}

/** One run of a scenario: its cluster, clock and data, and the ways to query, grow and check them. */
export class Run implements CheckerContext {
  readonly settings: Settings
  readonly dataset: Dataset
  readonly cluster: Cluster
  readonly clock: Clock
  readonly weather: Weather | undefined
  /** The scenario's own source of randomness. */
  readonly random: Random
  readonly metrics: Metrics
  /** The first few. `violationCounts` counts them all. */
  readonly violations: Violation[] = []
  readonly violationCounts: Record<string, number> = {}
  /** The scenario's own figures. */
  readonly details: Record<string, number> = {}
  readonly schemes: Scheme[] = []
  readonly trials: Trial[] = []
  /** What the scenario would have done, had the network allowed it. */
  readonly leftOut: string[] = []
  /** Part-queries since the last join. */
  load: PeerCounterDelta
  hasFailedToSettle = false
  private readonly checkers: readonly Checker[]
  private readonly traffic: Traffic
  private readonly entryRandom: Random
  private readonly startMs: number

  constructor({ settings, dataset, testbed, cluster, checkers, random }: RunParts) {
    this.settings = settings
    this.dataset = dataset
    this.cluster = cluster
    this.clock = testbed.clock
    this.weather = testbed.weather
    this.checkers = checkers
    this.random = fork(random)
    this.entryRandom = fork(random)
    this.metrics = new Metrics(cluster)
    this.load = new PeerCounterDelta(cluster, 'parts')
    this.traffic = new Traffic(dataset.collection.id, this.clock, outcome => {
      this.checkOutcome(outcome)
    })
    this.startMs = this.clock.now()
  }

  get elapsedMs(): number {
    return this.clock.now() - this.startMs
  }

  violate(checker: string, messages: readonly string[]): void {
    for (const message of messages) {
      this.violationCounts[checker] = (this.violationCounts[checker] ?? 0) + 1
      if (this.violations.length < MAX_VIOLATIONS)
        this.violations.push({ checker, seconds: this.elapsedMs / 1000, message })
    }
  }

  /** Asks a peer, by default a random live one, and waits for its answer or the timeout. */
  async ask(question: Question, entry?: Joined): Promise<void> {
    const { serving } = this.cluster
    if (serving.length > 0)
      await this.withTimeout(this.traffic.ask(entry ?? pick(this.entryRandom, serving), question), undefined)
  }

  /** Asks at even intervals, whether or not the answers have come. */
  async askEvery(intervalMs: number, durationMs: number, next: (count: number) => Question): Promise<void> {
    const startMs = this.elapsedMs
    for (let count = 0; count < Math.round(durationMs / intervalMs); count++) {
      void this.ask(next(count))
      await this.sleepUntil(startMs + (count + 1) * intervalMs)
    }
  }

  /** Adds a peer through a random live one. Call it while no fault is under way: a failed join is a violation. */
  async join(isOrigin = this.cluster.members.length < this.settings.origins): Promise<void> {
    const { serving } = this.cluster
    const { member, failure } = await this.cluster.start(
      serving.length === 0 ? [] : [pick(this.entryRandom, serving)],
      { isOrigin }
    )
    const reason = await this.withTimeout(failure, 'it never finished')
    if (reason !== undefined) this.violate('joins', [`${member.name} could not join: ${reason}`])
  }

  /** Adds peers one at a time until all have joined: at even intervals over `periodMs`, or as fast as they can. */
  async grow(periodMs = 0): Promise<void> {
    const { peers } = this.settings
    for (let count = this.cluster.members.length; count < peers; count++) {
      await this.sleepUntil((periodMs * count) / peers)
      await this.join()
    }
    this.markLastJoin()
  }

  markLastJoin(): void {
    this.load = new PeerCounterDelta(this.cluster, 'parts')
  }

  async sleepUntil(elapsedMs: number): Promise<void> {
    if (elapsedMs > this.elapsedMs) await sleep(this.clock, elapsedMs - this.elapsedMs)
  }

  /** Polls the condition, and returns whether it came true before the timeout. */
  async waitFor(isDone: () => boolean): Promise<boolean> {
    const { heartbeatMs } = this.settings
    for (const endMs = this.elapsedMs + TIMEOUT_HEARTBEATS * heartbeatMs; !isDone();) {
      if (this.elapsedMs >= endMs) return false
      await sleep(this.clock, heartbeatMs / 2)
    }
    return true
  }

  /** Waits for the open queries. One that never ends is a failure. */
  async drain(): Promise<void> {
    if (!(await this.waitFor(() => !this.traffic.isWaiting))) this.traffic.giveUp()
  }

  /** Requires that every checker's `eventually` comes to hold and keeps holding. Returns how long it took to hold. */
  async settle(): Promise<number> {
    const startMs = this.elapsedMs
    let cleanSinceMs = Infinity
    let latest: Array<[string, string[]]> = []
    const isSettled = await this.waitFor(() => {
      const found = this.checkers.map(({ name, eventually }): [string, string[]] => [name, eventually?.(this) ?? []])
      const isClean = found.every(([, faults]) => faults.length === 0)
      if (!isClean) latest = found
      cleanSinceMs = isClean ? Math.min(cleanSinceMs, this.elapsedMs) : Infinity
      return this.elapsedMs - cleanSinceMs >= STEADY_HEARTBEATS * this.settings.heartbeatMs
    })
    this.hasFailedToSettle ||= !isSettled
    if (!isSettled) for (const [name, faults] of latest) this.violate(name, faults)
    return (isSettled ? cleanSinceMs : this.elapsedMs) - startMs
  }

  sample(): void {
    this.metrics.sample(this.elapsedMs / 1000)
    this.checkNow()
  }

  checkNow(): void {
    for (const { name, always } of this.checkers) this.violate(name, always?.(this) ?? [])
  }

  private checkOutcome(outcome: Outcome): void {
    this.metrics.count(outcome)
    for (const { name, afterQuery } of this.checkers) this.violate(name, afterQuery?.(outcome, this) ?? [])
  }

  private withTimeout<T>(work: Promise<T>, otherwise: T): Promise<T> {
    return new Promise((resolve, reject) => {
      const cancel = this.clock.after(TIMEOUT_HEARTBEATS * this.settings.heartbeatMs, () => {
        resolve(otherwise)
      })
      work.then(resolve, reject).finally(cancel)
    })
  }
}
