import { Chore, type OverlayContext, pick } from '../context.js'
import type { Neighbor, Neighbors } from '../membership/neighbors.js'
import type { PassiveView } from '../membership/passive-view.js'
import { type PeerRecord, ownsSpot } from '../membership/peer-record.js'
import type { Router } from '../routing/router.js'
import type { Links } from '../transport/links.js'
import { gapsAround, vacantZoneAt } from './gaps.js'
import type { Territory } from './territory.js'
import type { Spot, Zone } from './zone.js'

/**
 * Neighbours notice a failure up to a beat apart, so each candidate leaves the one before it a little longer than that.
 */
const TURN_BEATS = 1.5
const LOOKUP_AFTER_BEATS = 2
const CLAIM_AFTER_BEATS = 5
const MAX_GAPS_AT_ONCE = 4
const MAX_HINTS = 256

/**
 * Finds an owner for space that has none. A failed peer's neighbours take its zone in the order of their split
 * indicators. Whatever that misses (adjacent failures, a zone lost in transit) shows as a gap along someone's border.
 * Both may claim too much or twice over; `yieldTo` settles that.
 */
export class Takeover {
  takeovers = 0
  /** The neighbours of peers that failed: a gap's far side. */
  private hints: PeerRecord[] = []
  private gaps: Spot[] = []
  private gapsRevision = -1
  private gapBeats = 0
  private readonly mending: Chore

  constructor(
    private readonly context: OverlayContext,
    private readonly parts: {
      links: Links
      territory: Territory
      neighbors: Neighbors
      router: Router
      acquaintances: PassiveView
    }
  ) {
    this.mending = new Chore('mending a gap', context.log)
    parts.neighbors.onLost = neighbor => this.lose(neighbor)
  }

  beat(): void {
    const { territory, neighbors } = this.parts
    if (this.gapsRevision !== neighbors.revision) {
      const known = this.knownZones()
      this.gaps = territory.zones.flatMap(zone => gapsAround(zone, known))
      this.gapsRevision = neighbors.revision
    }
    this.gapBeats = this.gaps.length === 0 ? 0 : this.gapBeats + 1
    if (this.gapBeats === 0) this.hints = []
    if (this.gapBeats < LOOKUP_AFTER_BEATS) return
    // Chance keeps all the peers round a gap from claiming it in the same beat.
    const mayClaim = this.gapBeats >= CLAIM_AFTER_BEATS + 2 * this.context.random()
    this.mending.start(() => Promise.all(this.gaps.slice(0, MAX_GAPS_AT_ONCE).map(spot => this.mend(spot, mayClaim))))
  }

  private lose({ card: lost, neighbors: around }: Neighbor): void {
    const { clock, self, settings } = this.context
    const { territory, acquaintances, router, links } = this.parts
    acquaintances.markLost(
      lost.contact,
      around.map(({ contact }) => contact)
    )
    router.forget(lost.contact.id)
    this.hints = [...this.hints, ...around].filter(({ contact }) => contact.id !== lost.contact.id).slice(-MAX_HINTS)
    // All candidates rank by the failed peer's last list, so they agree on the order without a word.
    const candidates = around.some(({ contact }) => contact.id === self.id) ? around : [...around, territory.card()]
    for (const zone of lost.zones) {
      const turn = candidates
        .filter(
          ({ contact, zones }) =>
            contact.id === self.id || (!links.isSuspect(contact.id) && zones.some(other => other.touches(zone)))
        )
        .sort((a, b) => a.indicator - b.indicator || (a.contact.id < b.contact.id ? -1 : 1))
        .findIndex(({ contact }) => contact.id === self.id)
      clock.after(turn * TURN_BEATS * settings.heartbeatMs, () => {
        const isVacant = !this.knownZones().some(other => other.overlaps(zone))
        if (isVacant && territory.touches({ zones: [zone] })) this.claim(zone.claimedAt(clock.now()), around)
      })
    }
  }

  private async mend(spot: Spot, mayClaim: boolean): Promise<void> {
    const { router, neighbors, acquaintances, links, territory } = this.parts
    const hints = [...this.hints, ...[...neighbors.table.values()].flatMap(neighbor => neighbor.neighbors)].filter(
      ({ contact }) =>
        contact.id !== this.context.self.id && !neighbors.table.has(contact.id) && !links.isSuspect(contact.id)
    )
    neighbors.hearOf(hints)
    const afar = pick(
      acquaintances.all().filter(({ id }) => !links.isSuspect(id)),
      this.context.random
    )
    const lookups = await Promise.allSettled([
      router.locate(spot),
      ...(afar === undefined ? [] : [router.locateFrom(afar, spot)])
    ])
    const ends = lookups.flatMap(lookup =>
      lookup.status === 'fulfilled' && lookup.value.contact.id !== this.context.self.id ? lookup.value : []
    )
    neighbors.hearOf(ends)
    if (!mayClaim || territory.zones.length === 0 || ends.some(card => ownsSpot(card, spot))) return
    // A hint that covers the spot is out of date, or the lookup would have found its peer.
    const beyond = [...hints, ...ends].filter(card => !ownsSpot(card, spot))
    const zone = vacantZoneAt(
      spot,
      [...this.knownZones(), ...beyond.flatMap(({ zones }) => zones)],
      this.context.clock.now()
    )
    if (zone === undefined || !territory.touches({ zones: [zone] })) return
    this.claim(zone, beyond)
    this.gapBeats = CLAIM_AFTER_BEATS - 2
  }

  private claim(zone: Zone, around: readonly PeerRecord[]): void {
    this.context.log.info({ zone: zone.box }, 'took over a zone that had no owner')
    this.takeovers++
    this.parts.territory.add(zone)
    this.parts.neighbors.hearOf(around)
  }

  private knownZones(): Zone[] {
    return [...this.parts.territory.zones, ...this.parts.neighbors.cards().flatMap(({ zones }) => zones)]
  }
}
