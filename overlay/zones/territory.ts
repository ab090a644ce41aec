import type { LoadMap } from '../balance/load.js'
import type { OverlayContext } from '../context.js'
import { type PeerRecord, ownsSpot } from '../membership/peer-record.js'
import { yieldTo } from './conflicts.js'
import type { Spot, Zone } from './zone.js'

/** The zones that this peer claims: one as a rule, none while it joins, several after a takeover. */
export class Territory {
  zones: readonly Zone[] = []
  version: number
  changedMs: number
  onChange = (): void => {}

  constructor(
    private readonly context: OverlayContext,
    private readonly load: LoadMap
  ) {
    this.version = this.changedMs = context.clock.now()
  }

  record(): PeerRecord {
    return {
      contact: this.context.self,
      version: this.version,
      zones: this.zones,
      indicator: this.load.indicator,
      load: this.load.load
    }
  }

  owns(spot: Spot): boolean {
    return ownsSpot(this, spot)
  }

  touches({ zones }: Pick<PeerRecord, 'zones'>): boolean {
    return this.zones.some(ours => zones.some(theirs => ours.touches(theirs)))
  }

  /**
   * Adds the zone and merges siblings. A clash with one of our own zones is settled by the same rule as between peers.
   */
  add(added: Zone): void {
    const nowMs = this.context.clock.now()
    if (this.zones.some(zone => added.isWithin(zone) || zone.relationTo(added) === 'older-cut')) return
    const others = this.zones.filter(zone => zone.relationTo(added) === 'apart')
    let merged = added
    for (let i; (i = others.findIndex(zone => zone.isSiblingOf(merged))) >= 0;) {
      others.splice(i, 1)
      merged = merged.ancestor(merged.depth - 1, nowMs)
    }
    this.set([...others, merged])
  }

  replace(zone: Zone, by: readonly Zone[]): void {
    this.set(this.zones.flatMap(other => (other === zone ? by : other)))
  }

  /** Gives up whatever the other peer's claims win. Returns whether that peer must give up anything in turn. */
  settleWith({ contact, zones: claims }: PeerRecord): boolean {
    const nowMs = this.context.clock.now()
    let zones = this.zones
    for (const theirs of claims)
      zones = zones.flatMap(ours => yieldTo(ours, theirs, this.context.self.id < contact.id, nowMs))
    if (zones.length !== this.zones.length || zones.some((zone, i) => zone !== this.zones[i])) {
      this.context.log.info({ peer: contact.id }, "gave way to another peer's claim on a zone")
      this.set(zones)
    }
    return zones.some(ours => claims.some(theirs => ours.relationTo(theirs) !== 'apart'))
  }

  private set(zones: readonly Zone[]): void {
    this.zones = zones
    this.changedMs = this.context.clock.now()
    this.version = Math.max(this.version + 1, this.changedMs)
    this.load.setZones(zones)
    this.onChange()
  }
}
