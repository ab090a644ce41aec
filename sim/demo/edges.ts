import { DEFAULT_HTTP, MAX_DEMO_PEERS } from '../../peer/defaults.js'
import type { PeerStatus } from '../../peer/index.js'
import { type KillablePeer, launchPeer } from '../../peer/peer.js'
import { DiscoError, quote } from '../../runtime/errors.js'

/** The demo's edges, which the console can add and kill. */
export class Edges {
  readonly running: KillablePeer[] = []
  /** The final status of each killed edge, so that its counts stay in the totals. */
  readonly lastStatuses: PeerStatus[] = []
  /** The origin's addresses, once it serves. */
  seeds: readonly string[] = []
  /** Starts and kills that are under way. */
  private readonly pending = new Set<Promise<unknown>>()
  private isClosed = false

  constructor(private readonly signal: AbortSignal) {}

  /** Resolves with the new peer's id. */
  async add(): Promise<string> {
    if (this.isClosed || this.seeds.length === 0)
      throw new DiscoError('unavailable', 'The demo is starting or stopping.')
    if (1 + this.running.length + this.pending.size >= MAX_DEMO_PEERS)
      throw new DiscoError('conflict', `The demo runs at most ${MAX_DEMO_PEERS} peers.`)
    return this.track(
      launchPeer({ join: this.seeds, http: `${DEFAULT_HTTP.host}:0`, signal: this.signal }).then(peer => {
        this.running.push(peer)
        return peer.status().peerId
      })
    )
  }

  /** The peer hands nothing over, so its neighbours must notice and take its zones. */
  async kill(id: string): Promise<void> {
    const index = this.running.findIndex(peer => peer.status().peerId === id)
    if (index < 0)
      throw new DiscoError(
        'not-found',
        `The demo runs no edge ${quote(id)}. It kills neither its origin nor a peer that it did not start.`
      )
    const [peer] = this.running.splice(index, 1)
    this.lastStatuses.push(peer.status())
    await this.track(peer.kill())
  }

  async close(): Promise<void> {
    this.isClosed = true
    await Promise.allSettled(this.pending)
    for (const peer of this.running.splice(0).reverse()) await peer.close()
  }

  private track<Result>(work: Promise<Result>): Promise<Result> {
    this.pending.add(work)
    return work.finally(() => this.pending.delete(work))
  }
}
