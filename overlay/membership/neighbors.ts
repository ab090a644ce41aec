import { BoundedMap } from '../../runtime/bounded-map.js'
import { malformed } from '../../wire/codec/decode.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import type { OverlayContext } from '../context.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from '../zones/territory.js'
import type { Origins } from './origins.js'
import { type PeerRecord, cardFromWire, cardToWire, contactFromWire } from './peer-record.js'

const MAX_NEIGHBORS = 512
/** A neighbour is given up after this many silent beats. A failed dial counts as two more. */
const DEAD_BEATS = 4
/** The whole card and lists are repeated this often, which mends whatever a broken link lost. */
const FULL_BEATS = 16
const GREET_AGAIN_BEATS = 3

export interface Neighbor {
  card: PeerRecord
  /** Its own neighbours, as it last listed them. */
  neighbors: readonly PeerRecord[]
  silentBeats: number
}

/**
 * The neighbour table and the heartbeats that keep it. Only a peer's own word puts it in the table: one that others
 * speak of is greeted, and enters when it replies. So tables are symmetric, and the dead are never talked back to life.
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

  cards(): PeerRecord[] {
    return Array.from(this.table.values(), ({ card }) => card)
  }

  /** Those that routing may use. */
  reachable(): PeerRecord[] {
    return this.cards().filter(({ contact }) => !this.links.isSuspect(contact.id))
  }

  /** Takes a peer's own word for its zones. */
  meet(card: PeerRecord, itsNeighbors?: readonly PeerRecord[]): void {
    const { contact } = card
    const old = this.table.get(contact.id)
    if (contact.id === this.context.self.id || (old !== undefined && card.version < old.card.version)) return
    const hasToYield = this.territory.settleWith(card)
    // While our own change is still to be announced, a former neighbour stays: it has to hear of it too.
    const isNeighbor = this.isFlushDue || this.territory.touches(card)
    if (isNeighbor && old === undefined && this.table.size >= MAX_NEIGHBORS)
      return this.context.limits.reached('neighbors')
    if (isNeighbor)
      this.table.set(contact.id, { card, neighbors: itsNeighbors ?? old?.neighbors ?? [], silentBeats: 0 })
    else this.table.delete(contact.id)
    if (isNeighbor ? old?.card.version !== card.version : old !== undefined) this.revision++
    if (old === undefined) this.onMet(contact)
    if (!this.isFlushDue && (hasToYield || (isNeighbor && old === undefined)))
      this.links.notify(contact, this.full(false))
    this.hearOf(itsNeighbors ?? [])
  }

  /** Greets those of the peers that seem to border us and are not in the table as described. */
  hearOf(cards: readonly PeerRecord[]): void {
    const { clock, settings } = this.context
    for (const card of cards) {
      if (!this.isNews(card)) continue
      // Two peers tend to hear of each other together. So that they do not both dial, the one whose zones changed last
      // goes first.
      if (card.version <= this.territory.version || this.links.isOpen(card.contact.id)) this.greet(card)
      else
        clock.after(settings.heartbeatMs / 2, () => {
          if (this.isNews(card)) this.greet(card)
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
    this.links.notify(contact, this.full(true))
  }

  /** Silence is counted in our own beats, so a peer that wakes from a pause does not bury its neighbours. */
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
    const hasNews = this.announced !== this.revision + this.origins.revision
    this.announce(++this.beats % FULL_BEATS === 0 || hasNews)
  }

  /** Tells the neighbours of a change in our zones, then keeps those that still border us. */
  flush(): void {
    if (!this.isFlushDue) return
    this.isFlushDue = false
    this.announce(true)
    const heardOf = [...this.table.values()].flatMap(({ neighbors }) => neighbors)
    for (const [id, { card }] of this.table) if (!this.territory.touches(card)) this.table.delete(id)
    this.revision++
    this.hearOf(heardOf)
  }

  private isNews(card: PeerRecord): boolean {
    return (this.table.get(card.contact.id)?.card.version ?? -Infinity) < card.version && this.territory.touches(card)
  }

  private flushSoon(): void {
    this.revision++
    if (!this.isFlushDue) this.context.clock.after(0, () => this.flush())
    this.isFlushDue = true
  }

  private announce(inFull: boolean): void {
    if (inFull) this.announced = this.revision + this.origins.revision
    const heartbeat = inFull ? this.full(false) : this.brief()
    for (const neighbor of this.table.values())
      this.links.notify(neighbor.card.contact, heartbeat, () => {
        neighbor.silentBeats += 2
      })
  }

  private brief(): MessageOf<'Heartbeat'> {
    const { version, indicator, load } = this.territory.card()
    return { type: 'Heartbeat', version, indicator, load, wantsReply: false, neighbors: [], origins: [] }
  }

  private full(wantsReply: boolean): MessageOf<'Heartbeat'> {
    const card = cardToWire(this.territory.card())
    return {
      ...this.brief(),
      wantsReply,
      card,
      neighbors: this.cards().map(cardToWire),
      origins: this.origins.toAnnounce()
    }
  }

  private receive(
    { version, indicator, load, wantsReply, card, neighbors, origins }: MessageOf<'Heartbeat'>,
    fromId: string
  ): void {
    if (!Number.isFinite(version + indicator + load) || neighbors.length > MAX_NEIGHBORS)
      throw malformed('a heartbeat is out of range')
    const known = this.table.get(fromId)
    if (card !== undefined) {
      if (card.contact.id !== fromId) throw malformed("a heartbeat carries another peer's card")
      const sender = cardFromWire(card)
      const { revision } = this.origins
      this.origins.learn(origins.map(contactFromWire), fromId)
      // A new origin may be the only one alive, so word of it does not wait for the next beat.
      if (this.origins.revision !== revision) this.announce(true)
      this.meet(sender, neighbors.map(cardFromWire))
      const wasAnswered = known === undefined && this.table.has(fromId)
      if (wantsReply && !wasAnswered) this.links.notify(sender.contact, this.full(false))
    } else if (known?.card.version === version) {
      known.silentBeats = 0
      known.card = { ...known.card, indicator, load }
    } else if (known === undefined || known.card.version < version) {
      this.links.notify({ id: fromId, addresses: [] }, this.full(true))
    }
  }
}
