import { BoundedMap } from '../../runtime/bounded-map.js'
import { malformed } from '../../wire/codec/decode.js'
import { LinkError } from '../../wire/rpc/channel.js'
import type { OverlayContext } from '../context.js'
import type { Neighbors } from '../membership/neighbors.js'
import { type PeerRecord, cardFromWire, cardToWire, distanceTo, ownsSpot } from '../membership/peer-record.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from '../zones/territory.js'
import { type Spot, spotAt } from '../zones/zone.js'

const MAX_LEARNED_OWNERS = 1024
const MAX_HOPS = 128
/** A lookup may take this many first steps that lead no closer, to get round a hole. */
const DETOUR_HOPS = 6

/** Greedy CAN routing, cut short by the owners that this peer has learned. What it has learned may be out of date. */
export class Router {
  private readonly learned: BoundedMap<string, PeerRecord>

  constructor(
    private readonly context: OverlayContext,
    private readonly links: Links,
    private readonly territory: Territory,
    private readonly neighbors: Neighbors
  ) {
    this.learned = new BoundedMap(MAX_LEARNED_OWNERS, () => context.limits.reached('learnedOwners'))
    links.onRequest('Locate', async ({ longitude, latitude, via }) => {
      if (!Number.isFinite(longitude + latitude)) throw malformed('a lookup has no position')
      return { type: 'Located', card: cardToWire(await this.locate(spotAt([longitude, latitude]), via)) }
    })
  }

  get learnedOwners(): number {
    return this.learned.size
  }

  learn(card: PeerRecord): void {
    const { id } = card.contact
    if (
      !this.context.settings.learnOwners ||
      id === this.context.self.id ||
      card.version <= (this.learned.get(id)?.version ?? 0)
    )
      return
    for (const [otherId, { zones }] of this.learned) {
      if (zones.some(old => card.zones.some(zone => zone.overlaps(old)))) this.learned.delete(otherId)
    }
    if (card.zones.length > 0) this.learned.set(id, card)
    else this.learned.delete(id)
  }

  forget(id: string): void {
    this.learned.delete(id)
  }

  /**
   * The peer believed to own the spot, or else the closest to it of those closer than we are. `via` has been visited.
   */
  nextHop(spot: Spot, via: readonly string[], mayDetour = false): PeerRecord | undefined {
    if (via.length >= MAX_HOPS) {
      this.context.limits.reached('hops')
      return undefined
    }
    let best: PeerRecord | undefined
    let least = mayDetour ? Infinity : distanceTo(this.territory, spot)
    const consider = (card: PeerRecord, isLearned: boolean): void => {
      const distance = distanceTo(card, spot)
      const { id } = card.contact
      if (distance >= least || via.includes(id) || this.links.isSuspect(id)) return
      // A short cut is worth a new connection only if it leads from the entry peer to the owner.
      if (isLearned && (this.neighbors.table.has(id) || ((distance > 0 || via.length > 0) && !this.links.isOpen(id))))
        return
      best = card
      least = distance
    }
    for (const { card } of this.neighbors.table.values()) consider(card, false)
    for (const card of this.learned.values()) {
      if (least === 0) break
      consider(card, true)
    }
    return best
  }

  ownerOf(spot: Spot): PeerRecord | undefined {
    const card = this.nextHop(spot, [])
    return card !== undefined && ownsSpot(card, spot) ? card : undefined
  }

  /** The card of the spot's owner, or of the peer at which routing came to a stop. */
  async locate(spot: Spot, via: readonly string[] = []): Promise<PeerRecord> {
    for (let attempt = 0; attempt < 2 && !this.territory.owns(spot); attempt++) {
      const next = this.nextHop(spot, via, via.length < DETOUR_HOPS)
      if (next === undefined) break
      try {
        return await this.locateFrom(next.contact, spot, [...via, this.context.self.id])
      } catch (error) {
        if (!(error instanceof LinkError)) throw error
        this.forget(next.contact.id)
      }
    }
    return this.territory.card()
  }

  async locateFrom(start: Contact, [longitude, latitude]: Spot, via: readonly string[] = []): Promise<PeerRecord> {
    return cardFromWire((await this.links.request(start, { type: 'Locate', longitude, latitude, via })).card)
  }
}
