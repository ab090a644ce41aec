import { type ChildProcess, fork } from 'node:child_process'
import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { DiscoError } from '../../runtime/errors.js'
import type { PeerStatus } from '../http/ops/status.js'
import { Channel } from './channel.js'
import type { Membership, SupervisorCalls, WorkerCalls } from './protocol.js'

/** How long a status waits for a busy worker, before its last figures are used. */
const STATUS_WAIT_MS = 500

/** One run of a worker, from its fork to its exit, as the supervisor sees it. */
export class WorkerProcess {
  state: 'starting' | 'serving' | 'stopping' = 'starting'
  isListening = false
  /** Set once it is in the overlay. */
  membership?: Membership
  servingSinceMs = Infinity
  /** The last that it gave. */
  status?: PeerStatus
  /** The supervisor's checks since it last gave a status. */
  silentChecks = 0
  connections = 0
  hasEnded = false
  readonly channel: Channel<WorkerCalls, SupervisorCalls>
  /** Resolves to the reason, in words. */
  readonly ended: Promise<string>
  private readonly child: ChildProcess
  private killedFor?: string
  private isOverdue = false

  constructor(
    program: URL,
    readonly isOrigin: boolean,
    handlers: SupervisorCalls
  ) {
    const child = (this.child = fork(program, {
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc']
    }))
    this.channel = new Channel(child, handlers)
    child.on('error', error => this.kill(error.message))
    // Unlike 'exit', 'close' comes after the last of its messages.
    this.ended = new Promise(resolve =>
      child.on('close', (code, signal) => {
        const reason = this.killedFor ?? `it ended with ${signal ?? `status ${code}`}`
        this.hasEnded = true
        this.channel.close(new DiscoError('unavailable', `A worker could not start: ${reason}.`))
        resolve(reason)
      })
    )
  }

  get pid(): number | undefined {
    return this.child.pid
  }

  async accept(socket: Socket): Promise<void> {
    await this.channel.call('accept', socket)
    this.connections++
  }

  async refreshStatus(): Promise<void> {
    if (this.membership === undefined || this.isOverdue) return
    const asked = this.channel.call('status').then(
      status => {
        this.status = status ?? this.status
        this.silentChecks = 0
      },
      () => {}
    )
    if ((await Promise.race([asked, sleep(STATUS_WAIT_MS, 'late', { ref: false })])) !== 'late') return
    this.isOverdue = true
    void asked.then(() => (this.isOverdue = false))
  }

  /** Resolves once it has ended its connections and saved its cache, or has died. */
  async finish(): Promise<void> {
    this.state = 'stopping'
    if (!this.isListening) this.kill('it was stopped')
    await this.channel.call('finish').catch(() => {})
    await this.refreshStatus()
  }

  async stop(handsOver: boolean): Promise<void> {
    await this.channel.call('stop', { handsOver }).catch(() => {})
    this.kill('it was stopped')
    await this.ended
  }

  kill(reason: string): void {
    this.killedFor ??= reason
    this.child.kill('SIGKILL')
  }
}
