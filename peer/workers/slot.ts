import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import { type DataDir, openDataDir } from '../data-dir.js'
import type { WorkerStatus } from '../http/ops/status.js'
import type { PlainOptions, WorkerSetup } from './protocol.js'
import type { WorkerProcess } from './worker-process.js'

const FIRST_PAUSE_MS = 250
const MAX_PAUSE_MS = 30_000
/** A worker that has served for this long starts its count of failures afresh. */
const STEADY_MS = 60_000

/** A place for one worker: its settings, identity and history, which outlast each of its processes. */
export class Slot {
  process?: WorkerProcess
  /** Processes in a row that ended soon after their start. */
  failures = 0
  hasFailedToJoin = false
  isPausing = false
  peerId?: string
  private restarts = 0
  private lastExit: string | null = null
  private readonly identity: WorkerSetup['identity']

  private constructor(
    readonly number: number,
    readonly plan: PlainOptions,
    private readonly folder?: { path: string; dataDir: DataDir }
  ) {
    const { identitySeed = randomBytes(32), earlierPort } = folder?.dataDir ?? {}
    this.identity = { identitySeed, earlierPort }
  }

  /** The first worker has the data folder itself, so a folder can go from a lone peer to workers and back. */
  static async open(number: number, plan: PlainOptions): Promise<Slot> {
    if (plan.dataDir === undefined) return new Slot(number, plan)
    const path = number === 1 ? plan.dataDir : join(plan.dataDir, 'workers', String(number))
    return new Slot(number, plan, { path, dataDir: await openDataDir(path) })
  }

  get setup(): Pick<WorkerSetup, 'number' | 'identity' | 'cacheDir'> {
    return { number: this.number, identity: this.identity, cacheDir: this.folder?.path }
  }

  get status(): WorkerStatus {
    const { number, restarts, lastExit, process } = this
    const { pid = null, state = 'waiting', connections = 0, status } = process ?? {}
    const own = { worker: number, state, pid, restarts, lastExit, connections } as const
    if (status === undefined) return own
    const { peerId, addresses, role, zones, neighbors, cache, queries, eventLoopDelay } = status
    return {
      ...own,
      peerId,
      addresses,
      role,
      zones,
      neighbors,
      cache,
      queries,
      eventLoopDelay,
      process: status.process
    }
  }

  /** The next process listens there again, so that an address which users were given stays right. */
  noteAddresses(addresses: readonly string[]): void {
    this.identity.earlierAddresses = addresses
    this.peerId = addresses[0].split('/p2p/')[1]
  }

  rememberPort(port: number): void {
    this.identity.earlierPort = port
    this.folder?.dataDir.rememberPort(port)
  }

  /** Returns how long to pause before the next start. */
  noteExit({ servingSinceMs, membership, state }: WorkerProcess, reason: string): number {
    if (state === 'stopping' || performance.now() - servingSinceMs > STEADY_MS) this.failures = 0
    this.hasFailedToJoin = membership === undefined
    this.lastExit = reason
    this.restarts++
    return Math.min(MAX_PAUSE_MS, FIRST_PAUSE_MS * 2 ** this.failures++)
  }

  release(): void {
    this.folder?.dataDir.release()
  }
}
