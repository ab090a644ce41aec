import type { Source } from '../../model/query/source.js'
import type { Network } from '../../overlay/transport/network.js'
import type { NodeEnvironment, PeerNode } from '../../peer/node/peer-node.js'
import { messageOf } from '../../runtime/errors.js'
import type { Log } from '../../runtime/log.js'
import type { Random } from '../../runtime/random.js'
import type { ChangingDatabase } from '../workload/data/changing-database.js'
import { changingSource } from '../workload/data/changing-source.js'
import { type BackendTally, type MemoryIndex, memorySource } from '../workload/data/memory-source.js'
import type { SimulatedSettings } from './baselines.js'
import { fork } from './random.js'
import type { Death, Host, Testbed, Weather } from './testbed.js'

export type StartNode = (environment: NodeEnvironment, settings: SimulatedSettings) => Promise<PeerNode>

/** One run of a peer, from its start to its end. A restart makes a new member in the same slot. */
export interface Member {
  readonly slot: number
  readonly name: string
  readonly isOrigin: boolean
  readonly host: Host
  state: 'joining' | 'serving' | 'paused' | 'leaving' | 'gone'
  /** When it joined, or last woke. */
  servingSinceMs: number
  node?: PeerNode
}

export type Joined = Member & { node: PeerNode }

interface StartOptions {
  isOrigin: boolean
  slot?: number
  /** Settings in which this peer differs from the others. */
  settings?: SimulatedSettings
  /** Wraps its network. */
  tap?: (network: Network) => Network
}

export interface Joining {
  member: Member
  /** Why the join failed, or `undefined` if it worked. Never settles for a joiner killed on the virtual network. */
  failure: Promise<string | undefined>
}

export interface ClusterEnvironment {
  testbed: Testbed
  index: MemoryIndex
  /** If set, origins read this in place of the index. */
  database?: ChangingDatabase
  random: Random
  startNode: StartNode
  logFor: (name: string) => Log
}

/** The peers of a simulation. It starts them, injects faults, and records which peers could reach which. */
export class Cluster {
  readonly members: Member[] = []
  readonly backend: BackendTally = { queries: 0, features: 0 }
  private readonly partitions: Array<{ side: ReadonlySet<Member['slot']>; healedAtMs: number }> = []
  private readonly log: Log
  private servingNow: Joined[] | undefined
  private slots = 0

  constructor(
    private readonly environment: ClusterEnvironment,
    readonly settings: SimulatedSettings & { cacheBytes: number }
  ) {
    this.log = environment.logFor('sim')
  }

  /** The back end of a scenario that sets `hasWrites`. */
  get database(): ChangingDatabase {
    if (this.environment.database === undefined)
      throw new Error('Only a scenario that sets hasWrites has a changing database.')
    return this.environment.database
  }

  get serving(): readonly Joined[] {
    return (this.servingNow ??= this.members.filter((member): member is Joined => member.state === 'serving'))
  }

  /** Every member that ever served. */
  get joined(): Joined[] {
    return this.members.filter((member): member is Joined => member.node !== undefined)
  }

  /** Starts a peer, in a new slot or as a restart of an earlier one. */
  async start(
    via: readonly Member[],
    { isOrigin, slot = this.slots++, settings, tap }: StartOptions
  ): Promise<Joining> {
    const { testbed, index, database, startNode, logFor } = this.environment
    const random = fork(this.environment.random)
    const host = await testbed.boot(slot)
    const { clock } = host
    const network = tap?.(host.network) ?? host.network
    const member: Member = { slot, name: `peer${slot}`, isOrigin, host, state: 'joining', servingSinceMs: Infinity }
    this.members.push(member)
    this.log.info({ via: via.map(({ name }) => name) }, `${member.name} starts as an ${isOrigin ? 'origin' : 'edge'}`)
    const connect = (): Source =>
      database === undefined
        ? memorySource(index, clock, this.backend)
        : changingSource(database, { clock, random: fork(random) }, this.backend)
    const source = isOrigin ? connect() : undefined
    const join = via.flatMap(({ host }) => host.network.self.addresses)
    const failure = startNode(
      { network, clock, random, log: logFor(member.name), source },
      { ...this.settings, ...settings, join }
    ).then(
      async node => {
        if (member.state === 'gone') return await node.stop().then(() => undefined)
        member.node = node
        this.change(member, 'serving', 'has joined')
      },
      (error: unknown) => {
        if (member.state !== 'gone') this.kill(member, 'reset', `could not join: ${messageOf(error)}`)
        return messageOf(error)
      }
    )
    return { member, failure }
  }

  kill(member: Member, death: Death, event = death === 'reset' ? 'is killed' : 'loses power'): void {
    this.change(member, 'gone', event)
    member.host.kill(death)
    void member.node?.stop()
  }

  async leave(member: Joined): Promise<void> {
    this.change(member, 'leaving', 'leaves')
    await member.node.leave()
    this.change(member, 'gone', 'has left')
    member.host.kill('reset')
  }

  /** Freezes the peer. Returns a function that wakes it. */
  pause(member: Joined, weather: Weather): () => void {
    const wake = weather.pause(member.host.network.self.id)
    this.change(member, 'paused', 'is paused')
    return () => {
      this.change(member, 'serving', 'wakes')
      wake()
    }
  }

  /** Cuts these peers off from the rest. Returns a function that heals the partition. */
  partition(side: readonly Member[], weather: Weather): () => void {
    const heal = weather.partition(new Set(side.map(({ host }) => host.network.self.id)))
    const partition = { side: new Set(side.map(({ slot }) => slot)), healedAtMs: Infinity }
    this.partitions.push(partition)
    const names = side.map(({ name }) => name).join(' ')
    this.log.info({}, `a partition cuts off ${names}`)
    return () => {
      partition.healedAtMs = this.environment.testbed.clock.now()
      this.log.info({}, `the partition of ${names} heals`)
      heal()
    }
  }

  /** An origin that `entry` could reach all the time since `sinceMs`: both served, with no partition between them. */
  originInReach(entry: Member, sinceMs: number): Member | undefined {
    const isSteady = ({ state, servingSinceMs }: Member): boolean => state === 'serving' && servingSinceMs <= sinceMs
    const cuts = this.partitions.filter(({ healedAtMs }) => healedAtMs >= sinceMs)
    if (!isSteady(entry)) return undefined
    return this.serving.find(
      origin =>
        origin.isOrigin && isSteady(origin) && cuts.every(({ side }) => side.has(origin.slot) === side.has(entry.slot))
    )
  }

  private change(member: Member, state: Member['state'], event: string): void {
    member.state = state
    if (state === 'serving') member.servingSinceMs = this.environment.testbed.clock.now()
    this.servingNow = undefined
    this.log.info({}, `${member.name} ${event}`)
  }
}
