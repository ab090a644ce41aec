import { BoundedMap } from '../../runtime/bounded-map.js'
import { malformed } from '../../wire/codec/decode.js'
import { LinkError } from '../../wire/rpc/channel.js'
import type { OverlayContext } from '../context.js'
import type { Neighbors } from '../membership/neighbors.js'
import {
  type PeerRecord,
  distanceTo,
  ownsSpot,
  peerRecordFromWire,
  peerRecordToWire
} from '../membership/peer-record.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from '../zones/territory.js'
import { type Spot, spotAt } from '../zones/zone.js'

const MAX_LEARNED_OWNERS = 1024
const MAX_HOPS = 128
/** In its first hops, up to this many, a lookup may move away from its target to get round a gap. */
const DETOUR_HOPS = 6

/** Greedy CAN routing, with short cuts to owners that this peer has learned from replies. Those may be out of date. */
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
      return { type: 'Located', card: peerRecordToWire(await this.locate(spotAt([longitude, latitude]), via)) }
    })
  }

  get learnedOwners(): number {
    return this.learned.size
  }

  learn(record: PeerRecord): void {
    const { id } = record.contact
    if (
      !this.context.settings.learnOwners ||
      id === this.context.self.id ||
      record.version <= (this.learned.get(id)?.version ?? 0)
    )
      return
    for (const [otherId, { zones }] of this.learned) {
      if (zones.some(old => record.zones.some(zone => zone.overlaps(old)))) this.learned.delete(otherId)
    }
    if (record.zones.length > 0) this.learned.set(id, record)
    else this.learned.delete(id)
  }

  forget(id: string): void {
    this.learned.delete(id)
  }

  /**
   * The peer believed to own the spot, or else the nearest to it that is nearer than we are. Skips the peers in `via`.
   */
  nextHop(spot: Spot, via: readonly string[], mayDetour = false): PeerRecord | undefined {
    if (via.length >= MAX_HOPS) {
      this.context.limits.reached('hops')
      return undefined
    }
    let best: PeerRecord | undefined
    let least = mayDetour ? Infinity : distanceTo(this.territory, spot)
    const consider = (record: PeerRecord, isLearned: boolean): void => {
      const distance = distanceTo(record, spot)
      const { id } = record.contact
      if (distance >= least || via.includes(id) || this.links.isSuspect(id)) return
      // A short cut is worth a new connection only if it leads from the entry peer to the owner.
      if (isLearned && (this.neighbors.table.has(id) || ((distance > 0 || via.length > 0) && !this.links.isOpen(id))))
        return
      best = record
      least = distance
    }
    for (const { record } of this.neighbors.table.values()) consider(record, false)
    for (const record of this.learned.values()) {
      if (least === 0) break
      consider(record, true)
    }
    return best
  }

  ownerOf(spot: Spot): PeerRecord | undefined {
    const record = this.nextHop(spot, [])
    return record !== undefined && ownsSpot(record, spot) ? record : undefined
  }

  /** The record of the spot's owner, or of the peer at which routing stopped. */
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
    return this.territory.record()
  }

  async locateFrom(start: Contact, [longitude, latitude]: Spot, via: readonly string[] = []): Promise<PeerRecord> {
    return peerRecordFromWire((await this.links.request(start, { type: 'Locate', longitude, latitude, via })).card)
  }
}
