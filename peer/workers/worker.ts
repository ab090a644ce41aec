import { once } from 'node:events'
import type { Log } from '../../runtime/log.js'
import type { PeerStatus } from '../http/ops/status.js'
import type { HttpServer } from '../http/server/server.js'
import type { PeerNode } from '../node/peer-node.js'
import type { PeerOptions } from '../options.js'
import { type KillablePeer, type Peer, type WorkerHost, launchPeer } from '../peer.js'
import { Channel } from './channel.js'
import type { SupervisorCalls, WorkerCalls, WorkerSetup, WriteNotice } from './protocol.js'

/** What the command adds to a worker's peer. */
export interface WorkerHooks {
  prepare: (setup: WorkerSetup) => { log: Log } & Pick<PeerOptions, 'onProgress'>
  onServing: (peer: Peer) => void
}

/** A peer in a child process, which does as its supervisor says. */
export class Worker {
  private readonly supervisor: Channel<SupervisorCalls, WorkerCalls>
  private readonly stopping = new AbortController()
  private starting?: Promise<KillablePeer>
  private peer?: KillablePeer
  private http?: HttpServer
  private node?: PeerNode
  private isDraining = false
  private hasFinished = false

  constructor(private readonly hooks: WorkerHooks) {
    this.supervisor = new Channel<SupervisorCalls, WorkerCalls>(process, {
      start: setup => this.start(setup),
      accept: socket => void (socket !== undefined && this.http?.accept(socket)),
      status: () => this.peer?.status(),
      noteWrites: writes => this.noteWrites(writes),
      drain: () => {
        this.isDraining = true
        this.http?.drain()
      },
      finish: () => this.finish(),
      stop: async ({ handsOver }) => (handsOver ? this.peer?.close() : this.peer?.kill())
    })
  }

  askToBeReplaced(): void {
    void this.supervisor.call('terminated')
  }

  private async start(setup: WorkerSetup): Promise<PeerStatus> {
    const { log, onProgress } = this.hooks.prepare(setup)
    const ownLog: Log = {
      debug: (...line) => log.debug(...line),
      info: (...line) => log.info(...line),
      // Its siblings are stopping too, and their loss is no cause for alarm.
      warn: (...line) => log[this.hasFinished ? 'debug' : 'warn'](...line),
      error: (...line) => log.error(...line)
    }
    const options = { ...setup.options, log: ownLog, onProgress, signal: this.stopping.signal }
    this.peer = await (this.starting = launchPeer(options, undefined, this.hostOf(setup)))
    if (this.isDraining) this.http?.drain()
    this.hooks.onServing(this.peer)
    return this.peer.status()
  }

  private hostOf({ url, identity, cacheDir, localAddresses }: WorkerSetup): WorkerHost {
    const { supervisor } = this
    const { signal } = this.stopping
    return {
      port: { url, totalStatus: () => supervisor.call('status') },
      identity: { ...identity, rememberPort: port => supervisor.call('pickedPort', port) },
      cacheDir,
      localAddresses,
      onListening: http => {
        this.http = http
        void supervisor.call('listening')
      },
      onJoined: async (node, membership) => {
        this.node = node
        signal.throwIfAborted()
        const joined = supervisor.call('joined', membership).then(writes => this.noteWrites(writes))
        await Promise.race([joined, once(signal, 'abort')])
        signal.throwIfAborted()
      },
      onWritten: writes => supervisor.call('written', writes)
    }
  }

  private noteWrites(writes: WriteNotice[]): void {
    for (const { collection, position } of writes) this.node?.noteWrite(collection, position)
  }

  private async finish(): Promise<void> {
    this.stopping.abort()
    await (await this.starting?.catch(() => undefined))?.finish()
    this.hasFinished = true
  }
}
