import { BoundedMap } from '../../runtime/bounded-map.js'
import { Chore, type OverlayContext, pick } from '../context.js'
import type { Router } from '../routing/router.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from '../zones/territory.js'
import { spotAt } from '../zones/zone.js'
import type { Neighbors } from './neighbors.js'
import type { Origins } from './origins.js'
import { ownsSpot } from './peer-record.js'

const MAX_REMEMBERED = 16
const MAX_BACKOFF_BEATS = 16
const ROUTINE_AUDIT_BEATS = 32
/** For a peer with no neighbour. */
const LONE_AUDIT_BEATS = 2

/**
 * Peers beyond the neighbour table: those joined through, lately met, or lost, and the neighbours of the lost.
 * They are the way back in, and the way two overlays find each other when a partition heals. Each half then tiles the
 * world and sees nothing amiss, so a peer audits: it asks an acquaintance who owns its own zone, and greets the owner
 * if that is someone else.
 */
export class PassiveView {
  private readonly met: BoundedMap<string, Contact>
  private readonly lost: BoundedMap<string, { contact: Contact; waitBeats: number; backoffBeats: number }>
  private beats = 0
  private readonly routineAudit: Chore

  constructor(
    private readonly context: OverlayContext,
    private readonly parts: {
      links: Links
      territory: Territory
      neighbors: Neighbors
      router: Router
      origins: Origins
    },
    readonly seeds: readonly Contact[]
  ) {
    // Forgetting the oldest acquaintance is routine, not a bound being hit.
    this.met = new BoundedMap(MAX_REMEMBERED, () => {})
    this.lost = new BoundedMap(MAX_REMEMBERED, () => context.limits.reached('lostPeers'))
    this.routineAudit = new Chore('an audit', context.log)
    parts.neighbors.onMet = contact => this.met.set(contact.id, contact)
    parts.origins.leads = () => Array.from(this.lost.values(), ({ contact }) => contact)
  }

  /** Lost peers last. */
  all(): Contact[] {
    const contacts = [
      ...this.met.values(),
      ...this.seeds,
      ...this.parts.origins.others(),
      ...this.parts.origins.leads()
    ]
    return [...new Map(contacts.map(contact => [contact.id, contact])).values()].filter(
      ({ id }) => id !== this.context.self.id
    )
  }

  /** `itsNeighbors` may be all that is left of the other half by the time a partition heals. */
  markLost(contact: Contact, itsNeighbors: readonly Contact[] = []): void {
    for (const other of itsNeighbors) if (!this.lost.has(other.id)) this.met.set(other.id, other)
    this.met.delete(contact.id)
    this.lost.set(contact.id, { contact, waitBeats: 2, backoffBeats: 2 })
  }

  /**
   * Those we lost, for a peer that takes a zone of ours. If we leave, nobody else may remember them, and while we reach
   * no origin they may be its only way to one. Otherwise the addresses of the dead would spread to every joiner.
   */
  toPassOn(isLeaving: boolean): Contact[] {
    const { origins } = this.parts
    return isLeaving || origins.toAnnounce().length === 0 ? origins.leads() : []
  }

  beat(): void {
    const { links, territory, neighbors } = this.parts
    if (territory.zones.length === 0) return
    for (const [id, entry] of this.lost) {
      if (links.isOpen(id)) entry.waitBeats = Math.min(1, entry.waitBeats)
      if (--entry.waitBeats !== 0) continue
      entry.backoffBeats = Math.min(MAX_BACKOFF_BEATS, entry.backoffBeats * 1.5)
      // Only a lookup that ends here shows that the two of us are in one overlay. Anything less could cut the last
      // bridge.
      void this.audit(entry.contact)
        .catch(() => false)
        .then(isOneOverlay => {
          entry.waitBeats = Math.ceil(entry.backoffBeats * (0.5 + this.context.random() / 2))
          if (isOneOverlay && this.lost.delete(id)) this.met.set(id, entry.contact)
        })
    }
    const isAlone = neighbors.table.size === 0
    if (++this.beats % (isAlone ? LONE_AUDIT_BEATS : ROUTINE_AUDIT_BEATS) !== 0) return
    // An origin that restarts with no seeds knows nobody, but its former edges come to it for data.
    const contacts = isAlone && links.size > 0 ? links.contacts() : this.all()
    const contact = pick(
      contacts.filter(({ id }) => !neighbors.table.has(id) && !this.lost.has(id)),
      this.context.random
    )
    if (contact !== undefined) this.routineAudit.start(() => this.audit(contact))
  }

  private async audit(contact: Contact): Promise<boolean> {
    const { territory, router, neighbors } = this.parts
    const [west, south, east, north] = territory.zones[0].box
    const spot = spotAt([(west + east) / 2, (south + north) / 2])
    const card = await router.locateFrom(contact, spot)
    if (card.contact.id === this.context.self.id) return true
    if (ownsSpot(card, spot)) neighbors.greet(card)
    return false
  }
}
