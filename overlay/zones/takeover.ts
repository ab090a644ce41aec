import { BackgroundTask } from '../background-task.js'
import { type OverlayContext, pickRandom } from '../context.js'
import type { Neighbor, Neighbors } from '../membership/neighbors.js'
import type { PassiveView } from '../membership/passive-view.js'
import { type PeerRecord, ownsSpot } from '../membership/peer-record.js'
import type { Router } from '../routing/router.js'
import type { Links } from '../transport/links.js'
import { gapsAround, vacantZoneAt } from './gaps.js'
import type { Territory } from './territory.js'
import type { Spot, Zone } from './zone.js'

/** How long each candidate waits for the one before it. Neighbours notice a failure up to one beat apart. */
const STAGGER_BEATS = 1.5
const LOOKUP_AFTER_BEATS = 2
const CLAIM_AFTER_BEATS = 5
const MAX_GAPS_AT_ONCE = 4
const MAX_HINTS = 256

/**
 * Zone takeover: gives a new owner to a zone whose peer has failed, in two ways.
 *
 * 1. When a neighbour is lost, its neighbours take its zone in the order of their split indicators, lowest first
 *    (`scheduleTakeover`).
 * 2. What that misses, such as adjacent failures or a zone lost in a transfer, shows as a gap along some peer's border.
 *    That peer looks for the gap's owner, and claims the gap if there is none (`fillGap`).
 *
 * Either may claim too much, or claim what another peer also claims. `yieldTo` in conflicts.ts settles that.
 */
export class Takeover {
  takeovers = 0
  /** The neighbours of peers that failed. They probably own the far side of the gap. */
  private hints: PeerRecord[] = []
  private gaps: Spot[] = []
  private gapsRevision = -1
  private gapBeats = 0
  private readonly gapFilling: BackgroundTask

  constructor(
    private readonly context: OverlayContext,
    private readonly components: {
      links: Links
      territory: Territory
      neighbors: Neighbors
      router: Router
      passiveView: PassiveView
    }
  ) {
    this.gapFilling = new BackgroundTask('mending a gap', context.log)
    components.neighbors.onLost = neighbor => this.scheduleTakeover(neighbor)
  }

  beat(): void {
    const { territory, neighbors } = this.components
    if (this.gapsRevision !== neighbors.revision) {
      const known = this.knownZones()
      this.gaps = territory.zones.flatMap(zone => gapsAround(zone, known))
      this.gapsRevision = neighbors.revision
    }
    this.gapBeats = this.gaps.length === 0 ? 0 : this.gapBeats + 1
    if (this.gapBeats === 0) this.hints = []
    if (this.gapBeats < LOOKUP_AFTER_BEATS) return
    // The jitter keeps the peers round a gap from all claiming it in the same beat.
    const mayClaim = this.gapBeats >= CLAIM_AFTER_BEATS + 2 * this.context.random()
    this.gapFilling.start(() =>
      Promise.all(this.gaps.slice(0, MAX_GAPS_AT_ONCE).map(spot => this.fillGap(spot, mayClaim)))
    )
  }

  private scheduleTakeover({ record: lost, neighbors: itsNeighbors }: Neighbor): void {
    const { clock, self, settings } = this.context
    const { territory, passiveView, router, links } = this.components
    passiveView.markLost(
      lost.contact,
      itsNeighbors.map(({ contact }) => contact)
    )
    router.forget(lost.contact.id)
    this.hints = [...this.hints, ...itsNeighbors]
      .filter(({ contact }) => contact.id !== lost.contact.id)
      .slice(-MAX_HINTS)
    // Every candidate ranks by the failed peer's last neighbour list, so they agree without exchanging messages.
    const candidates = itsNeighbors.some(({ contact }) => contact.id === self.id)
      ? itsNeighbors
      : [...itsNeighbors, territory.record()]
    for (const zone of lost.zones) {
      const rank = candidates
        .filter(
          ({ contact, zones }) =>
            contact.id === self.id || (!links.isSuspect(contact.id) && zones.some(other => other.touches(zone)))
        )
        .sort((a, b) => a.indicator - b.indicator || (a.contact.id < b.contact.id ? -1 : 1))
        .findIndex(({ contact }) => contact.id === self.id)
      clock.after(rank * STAGGER_BEATS * settings.heartbeatMs, () => {
        const isVacant = !this.knownZones().some(other => other.overlaps(zone))
        if (isVacant && territory.touches({ zones: [zone] })) this.claim(zone.claimedAt(clock.now()), itsNeighbors)
      })
    }
  }

  private async fillGap(spot: Spot, mayClaim: boolean): Promise<void> {
    const { router, neighbors, passiveView, links, territory } = this.components
    const hints = [...this.hints, ...[...neighbors.table.values()].flatMap(neighbor => neighbor.neighbors)].filter(
      ({ contact }) =>
        contact.id !== this.context.self.id && !neighbors.table.has(contact.id) && !links.isSuspect(contact.id)
    )
    neighbors.greetIfAdjacent(hints)
    const remotePeer = pickRandom(
      passiveView.all().filter(({ id }) => !links.isSuspect(id)),
      this.context.random
    )
    const lookups = await Promise.allSettled([
      router.locate(spot),
      ...(remotePeer === undefined ? [] : [router.locateFrom(remotePeer, spot)])
    ])
    const lookupEnds = lookups.flatMap(lookup =>
      lookup.status === 'fulfilled' && lookup.value.contact.id !== this.context.self.id ? lookup.value : []
    )
    neighbors.greetIfAdjacent(lookupEnds)
    if (!mayClaim || territory.zones.length === 0 || lookupEnds.some(record => ownsSpot(record, spot))) return
    // A hint that covers the spot is out of date, or the lookup would have found its peer.
    const beyond = [...hints, ...lookupEnds].filter(record => !ownsSpot(record, spot))
    const zone = vacantZoneAt(
      spot,
      [...this.knownZones(), ...beyond.flatMap(({ zones }) => zones)],
      this.context.clock.now()
    )
    if (zone === undefined || !territory.touches({ zones: [zone] })) return
    this.claim(zone, beyond)
    this.gapBeats = CLAIM_AFTER_BEATS - 2
  }

  private claim(zone: Zone, nearby: readonly PeerRecord[]): void {
    this.context.log.info({ zone: zone.box }, 'took over a zone that had no owner')
    this.takeovers++
    this.components.territory.add(zone)
    this.components.neighbors.greetIfAdjacent(nearby)
  }

  private knownZones(): Zone[] {
    return [...this.components.territory.zones, ...this.components.neighbors.records().flatMap(({ zones }) => zones)]
  }
}
