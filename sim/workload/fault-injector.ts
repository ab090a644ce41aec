import { sleep } from '../../runtime/clock.js'
import type { Joined, Member } from '../engine/cluster.js'
import { between, pick, pickSeveral } from '../engine/random.js'
import type { Run } from '../engine/run.js'
import type { Death, Weather } from '../engine/testbed.js'

const DEATHS: Death[] = ['reset', 'silence']

/** Injects a random fault every few heartbeats. Faults overlap, but about half of the peers always serve. */
export class FaultInjector {
  /** The functions that end the pauses and partitions under way. */
  private readonly pendingRecoveries = new Set<() => void>()
  private isPartitioned = false

  constructor(private readonly run: Run) {}

  async inject(durationMs: number): Promise<void> {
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

  /** Ends every fault, waits for joins and leaves to finish, and makes sure that an origin runs. */
  async heal(): Promise<void> {
    const { run } = this
    for (const recover of this.pendingRecoveries) recover()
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
    const via = this.seedPeers()
    const origins = cluster.serving.filter(({ isOrigin }) => isOrigin).length
    for (let count = 0; count < 3; count++) {
      await cluster.start(random() < 0.5 ? via : this.seedPeers(), { isOrigin: origins + count < settings.origins })
    }
    return true
  }

  private async dieJoining(): Promise<boolean> {
    const { cluster, clock, settings, random } = this.run
    const { member } = await cluster.start(this.seedPeers(), { isOrigin: false })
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
    for (const member of gone) await cluster.start(this.seedPeers(), member)
    return gone.length > 0
  }

  /** The peer is back before its neighbours have declared it dead. */
  private async restartAtOnce(): Promise<boolean> {
    const victims = this.victims(1)
    if (!this.kill(victims)) return false
    await sleep(this.run.clock, this.beats(0, 2))
    await this.run.cluster.start(this.seedPeers(), victims[0])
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
    const recover = (): void => {
      if (this.pendingRecoveries.delete(recover)) end()
    }
    this.pendingRecoveries.add(recover)
    this.run.clock.after(delayMs, recover)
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

  private seedPeers(): Joined[] {
    return pickSeveral(this.run.random, this.run.cluster.serving, 2)
  }

  private beats(low: number, high: number): number {
    return between(this.run.random, low, high) * this.run.settings.heartbeatMs
  }
}
