import { sleep } from '../../runtime/clock.js'
import type { Joined, Member } from '../engine/cluster.js'
import { between, fork, pick, pickSeveral } from '../engine/random.js'
import type { Run } from '../engine/run.js'
import type { Death, Weather } from '../engine/testbed.js'
import { variedQuestion } from '../workload/questions.js'
import type { Scenario } from './scenario.js'

const QUERIES_PER_BEAT = 8
const CALM_BEATS = 10
const DEATHS: Death[] = ['reset', 'silence']

export const churn: Scenario = {
  name: 'churn',
  summary: 'kills, leaves, pauses, partitions, joins and restarts under traffic; then the overlay must heal',
  defaults: { peers: 16, origins: 3, durationMs: 60_000, heartbeatMs: 1000, speed: 2 },
  cacheFeatures: 600,
  townBlocks: 16,
  async play(run) {
    const { durationMs, heartbeatMs } = run.settings
    const random = fork(run.random)
    const ask = (forMs: number): Promise<void> =>
      run.askEvery(heartbeatMs / QUERIES_PER_BEAT, forMs, () => variedQuestion(random, run.dataset))
    await run.join()
    await Promise.all([run.grow(CALM_BEATS * heartbeatMs), ask(CALM_BEATS * heartbeatMs)])
    const storm = new Storm(run)
    await Promise.all([storm.rage(durationMs), ask(durationMs)])
    const [healMs] = await Promise.all([storm.calm().then(() => run.settle()), ask(CALM_BEATS * heartbeatMs)])
    run.details.healSeconds = healMs / 1000
    await run.join(false)
    run.markLastJoin()
    await ask(CALM_BEATS * heartbeatMs)
  }
}

/** Injects a random fault every few heartbeats. Faults overlap, but about half of the peers always serve. */
export class Storm {
  /** Ends of the pauses and partitions under way. */
  private readonly remedies = new Set<() => void>()
  private isPartitioned = false

  constructor(private readonly run: Run) {}

  async rage(durationMs: number): Promise<void> {
    const { run } = this
    const { weather, random, details } = run
    const faults: Record<string, () => boolean | Promise<boolean>> = {
      kills: () => this.kill(this.victims(1)),
      adjacentKills: () => this.kill(this.adjacentVictims()),
      originKills: () => this.kill(this.victims(1, ({ isOrigin }) => isOrigin)),
      leaves: () => this.leave(),
      concurrentJoins: () => this.joinSeveral(),
      abortedJoins: () => this.dieJoining(),
      restarts: () => this.restart(),
      quickRestarts: () => this.restartAtOnce(),
      ...(weather === undefined ? {} : { pauses: () => this.pause(weather), partitions: () => this.partition(weather) })
    }
    if (weather === undefined)
      run.leftOut.push('pauses', 'partitions', 'power loss (every kill closes its connections)')
    for (const name of Object.keys(faults)) details[name] = 0
    for (const endMs = run.elapsedMs + durationMs; run.elapsedMs < endMs;) {
      const name = pick(random, Object.keys(faults))
      if (await faults[name]()) details[name]++
      await run.sleepUntil(Math.min(endMs, run.elapsedMs + this.beats(0, 5)))
    }
  }

  /** Ends every fault, waits for joins and leaves, and sees that an origin runs. */
  async calm(): Promise<void> {
    const { run } = this
    for (const remedy of this.remedies) remedy()
    const unfinished = (): Member[] =>
      run.cluster.members.filter(({ state }) => state === 'joining' || state === 'leaving')
    await run.waitFor(() => unfinished().length === 0)
    run.violate(
      'joins',
      unfinished().map(({ name, state }) => `${name} is still ${state}`)
    )
    if (!run.cluster.serving.some(({ isOrigin }) => isOrigin)) await run.join(true)
  }

  private kill(victims: Member[]): boolean {
    for (const victim of victims) this.run.cluster.kill(victim, pick(this.run.random, DEATHS))
    return victims.length > 0
  }

  private leave(): boolean {
    const [victim] = this.victims(1)
    if (victim !== undefined) void this.run.cluster.leave(victim)
    return victim !== undefined
  }

  private async joinSeveral(): Promise<boolean> {
    const { cluster, settings, random } = this.run
    if (cluster.serving.length > 1.5 * settings.peers) return false
    const via = this.contacts()
    const origins = cluster.serving.filter(({ isOrigin }) => isOrigin).length
    for (let count = 0; count < 3; count++) {
      await cluster.start(random() < 0.5 ? via : this.contacts(), { isOrigin: origins + count < settings.origins })
    }
    return true
  }

  private async dieJoining(): Promise<boolean> {
    const { cluster, clock, settings, random } = this.run
    const { member } = await cluster.start(this.contacts(), { isOrigin: false })
    // A join takes some tens of one-way trips.
    await sleep(clock, between(random, 5, 40) * settings.latencyMs)
    return member.state !== 'gone' && this.kill([member])
  }

  private async restart(): Promise<boolean> {
    const { cluster, random } = this.run
    const latest = new Map(cluster.members.map(member => [member.slot, member]))
    const gone = pickSeveral(
      random,
      [...latest.values()].filter(({ state }) => state === 'gone'),
      2
    )
    for (const member of gone) await cluster.start(this.contacts(), member)
    return gone.length > 0
  }

  /** The peer is back before its neighbours have given it up. */
  private async restartAtOnce(): Promise<boolean> {
    const victims = this.victims(1)
    if (!this.kill(victims)) return false
    await sleep(this.run.clock, this.beats(0, 2))
    await this.run.cluster.start(this.contacts(), victims[0])
    return true
  }

  private pause(weather: Weather): boolean {
    const [victim] = this.victims(1)
    if (victim !== undefined) this.endLater(this.run.cluster.pause(victim, weather), this.beats(1, 15))
    return victim !== undefined
  }

  private partition(weather: Weather): boolean {
    const { cluster, random } = this.run
    if (this.isPartitioned || cluster.serving.length < 2) return false
    const heal = cluster.partition(
      pickSeveral(random, cluster.serving, Math.ceil((random() * cluster.serving.length) / 2)),
      weather
    )
    this.isPartitioned = true
    this.endLater(
      () => {
        this.isPartitioned = false
        heal()
      },
      this.beats(2, 20)
    )
    return true
  }

  private endLater(end: () => void, delayMs: number): void {
    const remedy = (): void => {
      if (this.remedies.delete(remedy)) end()
    }
    this.remedies.add(remedy)
    this.run.clock.after(delayMs, remedy)
  }

  private victims(count: number, isFit: (member: Joined) => boolean = () => true): Joined[] {
    const { cluster, settings, random } = this.run
    const spare = cluster.serving.length - Math.ceil(settings.peers / 2)
    return pickSeveral(random, cluster.serving.filter(isFit), Math.max(0, Math.min(count, spare)))
  }

  private adjacentVictims(): Joined[] {
    const [first, ...room] = this.victims(pick(this.run.random, [2, 3]))
    const neighbors = first?.node.status().neighbors ?? []
    const others = this.victims(room.length, ({ host }) => neighbors.includes(host.network.self.id))
    return others.length > 0 ? [first, ...others] : []
  }

  private contacts(): Joined[] {
    return pickSeveral(this.run.random, this.run.cluster.serving, 2)
  }

  private beats(low: number, high: number): number {
    return between(this.run.random, low, high) * this.run.settings.heartbeatMs
  }
}
