import { BoundedMap } from '../../runtime/bounded-map.js'
import { BackgroundTask } from '../background-task.js'
import { type OverlayContext, pickRandom } from '../context.js'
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
const ROUTINE_CHECK_BEATS = 32
/** For a peer with no neighbour. */
const LONE_CHECK_BEATS = 2

/**
 * Peers known beyond the neighbour table: seeds, peers lately met or lost, and the neighbours of the lost. A peer
 * rejoins through them, and through them two overlays merge when a partition heals. By then each half covers the whole
 * world and looks complete. So a peer checks for a partition: it asks one of these peers who owns its own zone, and
 * greets the owner if that is someone else.
 */
export class PassiveView {
  private readonly met: BoundedMap<string, Contact>
  private readonly lost: BoundedMap<string, { contact: Contact; waitBeats: number; backoffBeats: number }>
  private beats = 0
  private readonly routineCheck: BackgroundTask

  constructor(
    private readonly context: OverlayContext,
    private readonly components: {
      links: Links
      territory: Territory
      neighbors: Neighbors
      router: Router
      origins: Origins
    },
    readonly seeds: readonly Contact[]
  ) {
    // Dropping the oldest of these is routine, so it does not count as reaching a limit.
    this.met = new BoundedMap(MAX_REMEMBERED, () => {})
    this.lost = new BoundedMap(MAX_REMEMBERED, () => context.limits.reached('lostPeers'))
    this.routineCheck = new BackgroundTask('an audit', context.log)
    components.neighbors.onMet = contact => this.met.set(contact.id, contact)
    components.origins.lostPeers = () => Array.from(this.lost.values(), ({ contact }) => contact)
  }

  /** Lost peers last. */
  all(): Contact[] {
    const contacts = [
      ...this.met.values(),
      ...this.seeds,
      ...this.components.origins.others(),
      ...this.components.origins.lostPeers()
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
   * The lost peers to name to a peer that takes a zone of ours. If we are leaving, nobody else may remember them. If we
   * reach no origin, they may be the taker's only way to one. In other cases none are named, or the addresses of dead
   * peers would spread to every joiner.
   */
  toPassOn(isLeaving: boolean): Contact[] {
    const { origins } = this.components
    return isLeaving || origins.toAnnounce().length === 0 ? origins.lostPeers() : []
  }

  beat(): void {
    const { links, territory, neighbors } = this.components
    if (territory.zones.length === 0) return
    for (const [id, entry] of this.lost) {
      if (links.isOpen(id)) entry.waitBeats = Math.min(1, entry.waitBeats)
      if (--entry.waitBeats !== 0) continue
      entry.backoffBeats = Math.min(MAX_BACKOFF_BEATS, entry.backoffBeats * 1.5)
      // A peer stops counting as lost only when its lookup ends at us, which proves that we are in one overlay. On
      // weaker evidence we could forget our last contact in the other half.
      void this.checkForPartition(entry.contact)
        .catch(() => false)
        .then(isOneOverlay => {
          entry.waitBeats = Math.ceil(entry.backoffBeats * (0.5 + this.context.random() / 2))
          if (isOneOverlay && this.lost.delete(id)) this.met.set(id, entry.contact)
        })
    }
    const isAlone = neighbors.table.size === 0
    if (++this.beats % (isAlone ? LONE_CHECK_BEATS : ROUTINE_CHECK_BEATS) !== 0) return
    // An origin that restarts with no seeds knows nobody, but its former edges come to it for data.
    const contacts = isAlone && links.size > 0 ? links.contacts() : this.all()
    const contact = pickRandom(
      contacts.filter(({ id }) => !neighbors.table.has(id) && !this.lost.has(id)),
      this.context.random
    )
    if (contact !== undefined) this.routineCheck.start(() => this.checkForPartition(contact))
  }

  /** Resolves to true if the contact's lookup of our own zone ends at us. */
  private async checkForPartition(contact: Contact): Promise<boolean> {
    const { territory, router, neighbors } = this.components
    const [west, south, east, north] = territory.zones[0].box
    const spot = spotAt([(west + east) / 2, (south + north) / 2])
    const record = await router.locateFrom(contact, spot)
    if (record.contact.id === this.context.self.id) return true
    if (ownsSpot(record, spot)) neighbors.greet(record)
    return false
  }
}
