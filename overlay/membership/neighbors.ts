import { BoundedMap } from '../../runtime/bounded-map.js'
import { malformed } from '../../wire/codec/decode.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import type { OverlayContext } from '../context.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from '../zones/territory.js'
import type { Origins } from './origins.js'
import { type PeerRecord, contactFromWire, peerRecordFromWire, peerRecordToWire } from './peer-record.js'

const MAX_NEIGHBORS = 512
/** A neighbour is given up after this many silent beats. A failed dial counts as two more. */
const DEAD_BEATS = 4
/** A full heartbeat, with the peer record and the lists, is sent this often, in case a broken link lost one. */
const FULL_BEATS = 16
const GREET_AGAIN_BEATS = 3

export interface Neighbor {
  record: PeerRecord
  /** Its own neighbours, as it last listed them. */
  neighbors: readonly PeerRecord[]
  silentBeats: number
}

/**
 * The neighbour table, and the heartbeats that maintain it and detect failures. A peer enters the table only by its own
 * message: one that others mention is greeted (sent a heartbeat that asks for a reply), and enters when it replies. So
 * tables are symmetric, and out-of-date gossip never brings back a dead peer.
 */
export class Neighbors {
  readonly table = new Map<string, Neighbor>()
  /** Rises when the table or our zones change. */
  revision = 0
  onLost: (neighbor: Neighbor) => void = () => {}
  onMet: (contact: Contact) => void = () => {}
  private readonly greeted: BoundedMap<string, { atMs: number; versions: string }>
  private announced = -1
  private beats = 0
  private isFlushDue = false

  constructor(
    private readonly context: OverlayContext,
    private readonly links: Links,
    private readonly territory: Territory,
    private readonly origins: Origins
  ) {
    this.greeted = new BoundedMap(MAX_NEIGHBORS, () => context.limits.reached('greetings'))
    links.onNotice('Heartbeat', (heartbeat, fromId) => this.receive(heartbeat, fromId))
    territory.onChange = () => this.flushSoon()
  }

  records(): PeerRecord[] {
    return Array.from(this.table.values(), ({ record }) => record)
  }

  /** Those that routing may use. */
  reachable(): PeerRecord[] {
    return this.records().filter(({ contact }) => !this.links.isSuspect(contact.id))
  }

  /** Updates the table from a record that came from the peer itself. */
  meet(record: PeerRecord, itsNeighbors?: readonly PeerRecord[]): void {
    const { contact } = record
    const old = this.table.get(contact.id)
    if (contact.id === this.context.self.id || (old !== undefined && record.version < old.record.version)) return
    const hasToYield = this.territory.settleWith(record)
    // While our own change is still to be announced, a former neighbour stays: it has to hear of it too.
    const isNeighbor = this.isFlushDue || this.territory.touches(record)
    if (isNeighbor && old === undefined && this.table.size >= MAX_NEIGHBORS)
      return this.context.limits.reached('neighbors')
    if (isNeighbor)
      this.table.set(contact.id, { record, neighbors: itsNeighbors ?? old?.neighbors ?? [], silentBeats: 0 })
    else this.table.delete(contact.id)
    if (isNeighbor ? old?.record.version !== record.version : old !== undefined) this.revision++
    if (old === undefined) this.onMet(contact)
    if (!this.isFlushDue && (hasToYield || (isNeighbor && old === undefined)))
      this.links.notify(contact, this.fullHeartbeat(false))
    this.greetIfAdjacent(itsNeighbors ?? [])
  }

  /** For records heard second-hand: greets each peer that seems to border us, unless the table is up to date on it. */
  greetIfAdjacent(records: readonly PeerRecord[]): void {
    const { clock, settings } = this.context
    for (const record of records) {
      if (!this.isNewOrChanged(record)) continue
      // Two peers tend to hear of each other together. So that they do not both dial, the one whose zones changed last
      // goes first.
      if (record.version <= this.territory.version || this.links.isOpen(record.contact.id)) this.greet(record)
      else
        clock.after(settings.heartbeatMs / 2, () => {
          if (this.isNewOrChanged(record)) this.greet(record)
        })
    }
  }

  greet({ contact, version }: PeerRecord): void {
    const { clock, settings, self } = this.context
    const versions = `${version} ${this.territory.version}`
    const last = this.greeted.get(contact.id)
    if (
      contact.id === self.id ||
      (last?.versions === versions && clock.now() - last.atMs < GREET_AGAIN_BEATS * settings.heartbeatMs)
    )
      return
    this.greeted.set(contact.id, { atMs: clock.now(), versions })
    this.links.notify(contact, this.fullHeartbeat(true))
  }

  /** Silence is counted in our own beats, so a peer that wakes from a pause does not declare its neighbours dead. */
  beat(): void {
    for (const [id, neighbor] of this.table) {
      if (this.links.isStreaming(id)) neighbor.silentBeats = 0
      if (++neighbor.silentBeats <= DEAD_BEATS) continue
      this.context.log.warn({ peer: id }, 'lost a neighbour')
      this.table.delete(id)
      this.revision++
      this.links.drop(id)
      this.onLost(neighbor)
    }
    for (const [id, { atMs }] of this.greeted) {
      if (this.context.clock.now() - atMs > GREET_AGAIN_BEATS * this.context.settings.heartbeatMs)
        this.greeted.delete(id)
    }
    const hasChanged = this.announced !== this.revision + this.origins.revision
    this.announce(++this.beats % FULL_BEATS === 0 || hasChanged)
  }

  /** Tells the neighbours of a change in our zones, then keeps those that still border us. */
  flush(): void {
    if (!this.isFlushDue) return
    this.isFlushDue = false
    this.announce(true)
    const heardOf = [...this.table.values()].flatMap(({ neighbors }) => neighbors)
    for (const [id, { record }] of this.table) if (!this.territory.touches(record)) this.table.delete(id)
    this.revision++
    this.greetIfAdjacent(heardOf)
  }

  private isNewOrChanged(record: PeerRecord): boolean {
    return (
      (this.table.get(record.contact.id)?.record.version ?? -Infinity) < record.version &&
      this.territory.touches(record)
    )
  }

  private flushSoon(): void {
    this.revision++
    if (!this.isFlushDue) this.context.clock.after(0, () => this.flush())
    this.isFlushDue = true
  }

  private announce(inFull: boolean): void {
    if (inFull) this.announced = this.revision + this.origins.revision
    const heartbeat = inFull ? this.fullHeartbeat(false) : this.briefHeartbeat()
    for (const neighbor of this.table.values())
      this.links.notify(neighbor.record.contact, heartbeat, () => {
        neighbor.silentBeats += 2
      })
  }

  private briefHeartbeat(): MessageOf<'Heartbeat'> {
    const { version, indicator, load } = this.territory.record()
    return { type: 'Heartbeat', version, indicator, load, wantsReply: false, neighbors: [], origins: [] }
  }

  private fullHeartbeat(wantsReply: boolean): MessageOf<'Heartbeat'> {
    return {
      ...this.briefHeartbeat(),
      wantsReply,
      card: peerRecordToWire(this.territory.record()),
      neighbors: this.records().map(peerRecordToWire),
      origins: this.origins.toAnnounce()
    }
  }

  private receive(
    { version, indicator, load, wantsReply, card: record, neighbors, origins }: MessageOf<'Heartbeat'>,
    fromId: string
  ): void {
    if (!Number.isFinite(version + indicator + load) || neighbors.length > MAX_NEIGHBORS)
      throw malformed('a heartbeat is out of range')
    const known = this.table.get(fromId)
    if (record !== undefined) {
      if (record.contact.id !== fromId) throw malformed("a heartbeat carries another peer's card")
      const sender = peerRecordFromWire(record)
      const { revision } = this.origins
      this.origins.learn(origins.map(contactFromWire), fromId)
      // A new origin may be the only one alive, so it is announced without waiting for the next beat.
      if (this.origins.revision !== revision) this.announce(true)
      this.meet(sender, neighbors.map(peerRecordFromWire))
      const wasAnswered = known === undefined && this.table.has(fromId)
      if (wantsReply && !wasAnswered) this.links.notify(sender.contact, this.fullHeartbeat(false))
    } else if (known?.record.version === version) {
      known.silentBeats = 0
      known.record = { ...known.record, indicator, load }
    } else if (known === undefined || known.record.version < version) {
      this.links.notify({ id: fromId, addresses: [] }, this.fullHeartbeat(true))
    }
  }
}
