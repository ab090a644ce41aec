import { DEFAULT_HTTP, MAX_DEMO_PEERS } from '../../peer/defaults.js'
import type { PeerStatus } from '../../peer/index.js'
import { type KillablePeer, launchPeer } from '../../peer/peer.js'
import { DiscoError, quote } from '../../runtime/errors.js'

/** The demo's edges, which come and go. */
export class Edges {
  readonly running: KillablePeer[] = []
  /** What the killed ones had counted. */
  readonly lastStatuses: PeerStatus[] = []
  /** The origin's addresses, once it serves. */
  seeds: readonly string[] = []
  private readonly changes = new Set<Promise<unknown>>()
  private isClosed = false

  constructor(private readonly signal: AbortSignal) {}

  /** Resolves with the new peer's id. */
  async add(): Promise<string> {
    if (this.isClosed || this.seeds.length === 0)
      throw new DiscoError('unavailable', 'The demo is starting or stopping.')
    if (1 + this.running.length + this.changes.size >= MAX_DEMO_PEERS)
      throw new DiscoError('conflict', `The demo runs at most ${MAX_DEMO_PEERS} peers.`)
    return this.change(
      launchPeer({ join: this.seeds, http: `${DEFAULT_HTTP.host}:0`, signal: this.signal }).then(peer => {
        this.running.push(peer)
        return peer.status().peerId
      })
    )
  }

  /** The peer hands nothing over, so its neighbours must notice and take its zones. */
  async kill(id: string): Promise<void> {
    const place = this.running.findIndex(peer => peer.status().peerId === id)
    if (place < 0)
      throw new DiscoError(
        'not-found',
        `The demo runs no edge ${quote(id)}. It kills neither its origin nor a peer that it did not start.`
      )
    const [peer] = this.running.splice(place, 1)
    this.lastStatuses.push(peer.status())
    await this.change(peer.kill())
  }

  async close(): Promise<void> {
    this.isClosed = true
    await Promise.allSettled(this.changes)
    for (const peer of this.running.splice(0).reverse()) await peer.close()
  }

  private change<Result>(pending: Promise<Result>): Promise<Result> {
    this.changes.add(pending)
    return pending.finally(() => this.changes.delete(pending))
  }
}
