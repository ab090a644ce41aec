import { statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { kindOfSource } from '../../backend/open-source.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import type { Log } from '../../runtime/log.js'
import { DEFAULT_HTTP } from '../defaults.js'
import { type PeerStatus, processStatus } from '../http/ops/status.js'
import { type LogSettings, checkOptions } from '../options.js'
import type { Peer } from '../peer.js'
import { asEdge, localAddressesOf, planWorkers } from './plan.js'
import type { Membership, PlainOptions, WriteNotice } from './protocol.js'
import { SharedPort } from './shared-port.js'
import { Slot } from './slot.js'
import { countersOf, sumOf } from './totals.js'
import { WorkerProcess } from './worker-process.js'

const CHECK_MS = 1000
/** Silence is counted in checks and not in time, which would also pass while the whole command is suspended. */
const MAX_SILENT_CHECKS = 15
const FAILURES_BEFORE_GIVING_UP = 5
/** A signal to the whole process group may reach a worker first. This is how long the supervisor waits for its own. */
const OWN_SIGNAL_MS = 100

export interface SupervisorSettings {
  count: number
  /** The module that a worker runs. */
  program: URL
  logSettings: LogSettings
  log: Log
}

/**
 * Runs several peers as child processes behind one port, restarts those that end, and presents them as one peer.
 *
 * One worker starts alone: it imports the file, and founds or joins the overlay. The others then join through it, and
 * all begin to serve together. A restarted worker joins through whichever are alive.
 */
export class Supervisor implements Peer {
  url = ''
  addresses: readonly string[] = []
  collections: readonly string[] = []
  /** Resolves to the reason if the workers cannot be started, or cannot be kept running. */
  readonly failed: Promise<Error>
  private fail!: (error: Error) => void
  private readonly allJoined: Promise<void>
  private noteAllJoined!: () => void
  private readonly allServing: Promise<void>
  private noteAllServing!: () => void
  private phase: 'starting' | 'serving' | 'stopping' = 'starting'
  private readonly plans: PlainOptions[]
  private readonly slots: Slot[] = []
  private readonly limits = new LimitCounter().within<'waitingConnections' | 'silenceMs'>('workers')
  private readonly port: SharedPort
  private readonly log: Log
  /** The last write of each collection with a position, and the last without one, for workers that start later. */
  private readonly lastWrites = new Map<string, WriteNotice>()
  private countersOfEnded: Partial<PeerStatus> = {}
  private importedFileStamp?: string
  private checks?: NodeJS.Timeout
  private closing?: Promise<void>

  constructor(
    private readonly options: PlainOptions,
    private readonly settings: SupervisorSettings
  ) {
    this.log = settings.log
    this.plans = planWorkers(options, settings.count)
    this.port = new SharedPort(() => this.takers(), this.limits, this.log)
    this.failed = new Promise(resolve => (this.fail = resolve))
    this.allJoined = new Promise(resolve => (this.noteAllJoined = resolve))
    this.allServing = new Promise(resolve => (this.noteAllServing = resolve))
  }

  /** Resolves once every worker serves. If it rejects, nothing is left open. */
  async start(signal: AbortSignal): Promise<void> {
    signal.throwIfAborted()
    signal.addEventListener('abort', () => this.phase === 'starting' && this.fail(signal.reason as Error))
    process.on('exit', () => this.workers().forEach(worker => worker.kill('the supervisor ended')))
    try {
      this.url = await this.port.open(checkOptions(this.options).http ?? DEFAULT_HTTP)
      for (const [index, plan] of this.plans.entries()) this.slots.push(await Slot.open(index + 1, plan))
      this.checks = setInterval(() => this.check(), CHECK_MS)
      this.startWorkers()
      const failure = await Promise.race([this.allServing, this.failed])
      if (failure !== undefined) throw failure
    } catch (error) {
      await this.shutDown(0)
      throw error
    }
  }

  /** The totals of the figures that the workers last gave. */
  readonly status = (): PeerStatus => {
    const [first, ...others] = this.workers().flatMap(({ status }) => status ?? [])
    const own = { process: processStatus(), limitsReached: this.limits.counts }
    const total = sumOf(first, ...others, own, this.countersOfEnded)
    return {
      ...total,
      neighbors: total.neighbors.filter(id => id !== total.peerId),
      workers: this.slots.map(({ status }) => status)
    }
  }

  readonly close = (): Promise<void> => (this.closing ??= this.shutDown(this.options.drainMs ?? 0))

  private workers(): WorkerProcess[] {
    return this.slots.flatMap(({ process }) => (process === undefined || process.hasEnded ? [] : process))
  }

  /** The workers that are in the overlay, and are staying. */
  private members(): WorkerProcess[] {
    return this.workers().filter(({ membership, state }) => membership !== undefined && state !== 'stopping')
  }

  /** While none serves, those that are starting answer the probes, and tell other clients to try again. */
  private takers(): WorkerProcess[] {
    const listening = this.workers().filter(({ isListening, state }) => isListening && state !== 'stopping')
    const serving = listening.filter(({ state }) => state === 'serving')
    return serving.length > 0 ? serving : listening
  }

  private startWorkers(): void {
    for (const slot of this.slots) {
      if (this.phase === 'stopping' || slot.process !== undefined || slot.isPausing) continue
      // Two that started with no sibling to join would each found an overlay.
      const mayFound = this.workers().length === 0 && slot.plan.source === this.options.source
      if (mayFound || this.members().length > 0) void this.run(slot)
    }
  }

  private async run(slot: Slot): Promise<void> {
    const { program, logSettings } = this.settings
    const options = this.optionsFor(slot)
    const worker: WorkerProcess = (slot.process = new WorkerProcess(program, options.source !== undefined, {
      listening: () => {
        worker.isListening = true
        this.port.dispatch()
      },
      pickedPort: port => slot.rememberPort(port),
      joined: membership => this.admit(slot, worker, membership),
      written: writes => this.spread(writes, worker),
      status: () => this.refreshStatuses().then(this.status),
      terminated: () => void this.replace(worker)
    }))
    const localAddresses = localAddressesOf(this.plans)
    worker.channel.call('start', { ...slot.setup, options, logSettings, url: this.url, localAddresses }).then(
      status => this.noteServing(slot, worker, status),
      (error: Error) => {
        if (this.phase === 'starting') this.fail(error)
        worker.kill(messageOf(error))
      }
    )
    const reason = await worker.ended
    slot.process = undefined
    if (worker.status !== undefined) this.countersOfEnded = sumOf(this.countersOfEnded, countersOf(worker.status))
    this.port.dispatch()
    if (this.phase === 'serving') return this.restart(slot, worker, reason)
    this.fail(new DiscoError('unavailable', `Worker ${slot.number} could not start: ${reason}.`))
  }

  /**
   * A worker that cannot open the source, or would find other data there than its siblings serve, can still be an edge
   * of theirs.
   */
  private optionsFor({ plan, number, hasFailedToJoin }: Slot): PlainOptions {
    const members = this.members()
    const options = {
      ...plan,
      join: [...members.flatMap(({ membership }) => membership!.addresses), ...[plan.join ?? []].flat()]
    }
    if (plan.source === undefined) return options
    const stamp = fileStampOf(plan.source)
    if (members.length === 0) this.importedFileStamp = stamp
    const isDoubtful = hasFailedToJoin || stamp !== this.importedFileStamp
    if (!isDoubtful || !members.some(({ isOrigin }) => isOrigin)) return options
    this.log.warn({ worker: number }, 'starting a worker as an edge, as its source has changed or could not be opened')
    return asEdge(options)
  }

  private async admit(slot: Slot, worker: WorkerProcess, membership: Membership): Promise<WriteNotice[]> {
    worker.membership = membership
    slot.noteAddresses(membership.addresses)
    if (slot.number === 1) ({ addresses: this.addresses, collections: this.collections } = membership)
    if (this.members().length === this.slots.length) this.noteAllJoined()
    this.startWorkers()
    await this.allJoined
    return [...this.lastWrites.values()]
  }

  private noteServing(slot: Slot, worker: WorkerProcess, status: PeerStatus): void {
    worker.status = status
    if (worker.state !== 'starting') return
    worker.state = 'serving'
    worker.servingSinceMs = performance.now()
    if (this.phase === 'serving') this.log.info({ worker: slot.number, pid: worker.pid }, 'a worker serves again')
    if (this.phase === 'starting' && this.slots.every(({ process }) => process?.state === 'serving')) {
      this.phase = 'serving'
      this.noteAllServing()
    }
    this.port.dispatch()
  }

  private async restart(slot: Slot, worker: WorkerProcess, reason: string): Promise<void> {
    const pauseMs = slot.noteExit(worker, reason)
    if (this.isHopeless())
      return this.fail(new DiscoError('unavailable', `The workers keep failing. Worker ${slot.number}: ${reason}`))
    const fields = { worker: slot.number, pid: worker.pid, reason, pauseMs }
    this.log[worker.state === 'stopping' ? 'info' : 'warn'](fields, 'a worker has ended, and will be restarted')
    slot.isPausing = true
    this.startWorkers()
    await sleep(pauseMs)
    slot.isPausing = false
    this.startWorkers()
  }

  /** Whether every worker that could reach the data keeps failing. A restart of the whole command may then help. */
  private isHopeless(): boolean {
    const hasSource = this.options.source !== undefined
    return this.slots
      .filter(({ plan }) => plan.source === this.options.source)
      .every(({ process, failures }) =>
        process?.membership === undefined ? failures >= FAILURES_BEFORE_GIVING_UP : hasSource && !process.isOrigin
      )
  }

  /** Waits for a worker that hangs until it is killed. Otherwise it might wake, and answer without the write. */
  private async spread(writes: WriteNotice[], writer: WorkerProcess): Promise<void> {
    for (const write of writes) {
      const key = `${write.position === undefined} ${write.collection}`
      if ((write.position ?? 0) >= (this.lastWrites.get(key)?.position ?? -Infinity)) this.lastWrites.set(key, write)
    }
    const others = this.workers().filter(worker => worker !== writer && worker.membership !== undefined)
    await Promise.allSettled(others.map(({ channel }) => channel.call('noteWrites', writes)))
  }

  private async replace(worker: WorkerProcess): Promise<void> {
    await sleep(OWN_SIGNAL_MS)
    if (this.phase === 'stopping' || worker.state === 'stopping') return
    await worker.finish()
    await worker.stop(true)
  }

  private check(): void {
    for (const worker of this.workers()) {
      if (worker.membership === undefined || ++worker.silentChecks !== MAX_SILENT_CHECKS + 1) continue
      this.limits.reached('silenceMs')
      worker.kill(`it did not answer for ${(MAX_SILENT_CHECKS * CHECK_MS) / 1000} s`)
    }
    void this.refreshStatuses()
  }

  private async refreshStatuses(): Promise<void> {
    await Promise.all(this.workers().map(worker => worker.refreshStatus()))
  }

  /** All finish their requests before any leaves, since a request may need the cells or the source of another. */
  private async shutDown(drainMs: number): Promise<void> {
    this.phase = 'stopping'
    for (const { channel } of this.workers()) channel.call('drain').catch(() => {})
    if (drainMs > 0) await sleep(drainMs)
    await this.port.close()
    const workers = this.workers()
    await Promise.all(workers.map(worker => worker.finish()))
    const ownIds = new Set(this.slots.map(({ peerId }) => peerId))
    const hasOutsiders = workers.some(({ status }) => status?.neighbors.some(id => !ownIds.has(id)))
    // One at a time, or two workers would each offer their zones to the other, and both refuse.
    if (hasOutsiders) for (const worker of workers.toReversed()) await worker.stop(true)
    else await Promise.all(workers.map(worker => worker.stop(false)))
    clearInterval(this.checks)
    for (const slot of this.slots) slot.release()
  }
}

/** Differs once a source file has been changed or removed. */
function fileStampOf(source: string): string | undefined {
  if (kindOfSource(source) !== 'file') return undefined
  try {
    const { size, mtimeMs } = statSync(source)
    return `${size} ${mtimeMs}`
  } catch {
    return undefined
  }
}
