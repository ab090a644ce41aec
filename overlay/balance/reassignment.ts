import type { MessageOf } from '../../wire/rpc/protocol.js'
import { BackgroundTask } from '../background-task.js'
import { type OverlayContext, pickRandom } from '../context.js'
import type { Joins } from '../membership/joins.js'
import type { Neighbors } from '../membership/neighbors.js'
import { type PeerRecord, contactFromWire, zoneFromWire, zoneToWire } from '../membership/peer-record.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from '../zones/territory.js'
import type { Transfers } from '../zones/transfers.js'
import type { Zone } from '../zones/zone.js'
import type { LoadMap } from './load.js'

const MAX_DESCENT_HOPS = 64
const MAX_WALK_HOPS = 24
const RECRUIT_BEATS = 3
/** Below this many recent part-queries, a difference in load is mostly chance. */
const MIN_HOT_LOAD = 64
/**
 * Two siblings merge only if together they have at most this share of the hot peer's load. The merged zone then has
 * less than either hot half, so it cannot undo the move; every move lowers the sum of squared loads, and so moves come
 * to an end.
 */
const IDLE_SHARE = 0.4
/** After its zone changes, a peer waits this fraction of a half-life for its load to be measured again. */
const SETTLE_HALF_LIVES = 0.125

interface Components {
  links: Links
  territory: Territory
  neighbors: Neighbors
  load: LoadMap
  transfers: Transfers
  joins: Joins
}

/**
 * Frees a peer by merging its zone into its sibling's, and sends it to join where it is needed: at a peer that holds
 * several zones after a takeover, or at one that is much busier than the rest.
 */
export class Reassignment {
  moves = 0
  private readonly moving: BackgroundTask
  private cooldownBeats = 0

  constructor(
    private readonly context: OverlayContext,
    private readonly components: Components
  ) {
    this.moving = new BackgroundTask('reassigning a zone', context.log)
    components.links.onNotice('Recruit', ({ target, within, maxLoad, via }) => {
      if (within === undefined) this.seekIdle(contactFromWire(target), maxLoad, via)
      else this.descend(zoneFromWire(within), contactFromWire(target), via)
    })
  }

  get isMoving(): boolean {
    return this.moving.isRunning
  }

  beat(): void {
    const { territory, load, neighbors } = this.components
    if (--this.cooldownBeats > 0 || this.isMoving) return
    if (territory.zones.length > 1) {
      this.shedZones()
    } else if (this.mayFollowLoad() && Math.min(load.load, load.indicator) >= MIN_HOT_LOAD) {
      if (neighbors.records().some(({ indicator }) => indicator > load.indicator)) return
      this.cooldownBeats = RECRUIT_BEATS
      this.seekIdle(this.context.self, IDLE_SHARE * Math.min(load.load, load.indicator), [])
    }
  }

  /** Hands each zone to the neighbour with the smallest split indicator that will take it. */
  async leave(): Promise<void> {
    const { territory, neighbors, transfers } = this.components
    transfers.isLeaving = true
    const candidates = neighbors.reachable().sort((a, b) => a.indicator - b.indicator)
    for (const record of candidates) {
      for (const zone of territory.zones) {
        if (territory.zones.includes(zone) && record.zones.some(other => other.touches(zone)))
          await transfers.give(zone, record, 'leave')
      }
    }
    neighbors.flush()
  }

  private shedZones(): void {
    const { territory, transfers } = this.components
    const newestFirst = territory.zones.toSorted((a, b) => b.sinceMs - a.sinceMs)
    const mergeable = newestFirst.find(zone => this.holderOfSibling(zone) !== undefined)
    if (mergeable !== undefined) {
      this.moving.start(() => transfers.give(mergeable, this.holderOfSibling(mergeable)!, 'merge'))
      return
    }
    this.cooldownBeats = RECRUIT_BEATS
    for (const zone of newestFirst.slice(0, -1)) this.descend(zone.sibling(), this.context.self, [])
  }

  /**
   * CAN's search for two sibling leaves: go to the deepest known zone of a subtree, then search that zone's sibling.
   */
  private descend(subtree: Zone, target: Contact, via: readonly string[]): void {
    const { territory, neighbors, links } = this.components
    const { self } = this.context
    const [deepest] = [territory.record(), ...neighbors.reachable()]
      .flatMap(({ contact, zones }) => zones.filter(zone => zone.isWithin(subtree)).map(zone => ({ contact, zone })))
      .sort((a, b) => b.zone.depth - a.zone.depth)
    if (deepest === undefined || deepest.zone.depth === 0 || via.length >= MAX_DESCENT_HOPS) return
    if (deepest.contact.id !== self.id) {
      links.notify(deepest.contact, {
        type: 'Recruit',
        target,
        within: zoneToWire(deepest.zone),
        maxLoad: 0,
        via: [...via, self.id]
      })
      return
    }
    const sibling = this.holderOfSibling(deepest.zone)
    if (sibling === undefined) this.descend(deepest.zone.sibling(), target, [...via, self.id])
    else this.move(deepest.zone, sibling, target)
  }

  /** Forwards the search to less loaded neighbours until it finds two siblings with at most `maxLoad` together. */
  private seekIdle(target: Contact, maxLoad: number, via: readonly string[]): void {
    const { territory, neighbors, links, load } = this.components
    const { self, random } = this.context
    const sibling = territory.zones.length === 1 ? this.holderOfSibling(territory.zones[0]) : undefined
    if (sibling !== undefined && load.load + sibling.load <= maxLoad && this.mayFollowLoad() && !this.isMoving) {
      this.moves++
      return this.move(territory.zones[0], sibling, target)
    }
    const idlest = neighbors
      .reachable()
      .filter(({ contact }) => !via.includes(contact.id))
      .sort((a, b) => a.load - b.load)
    // Taking either of the two idlest lets repeated walks reach different parts of the overlay.
    const next = pickRandom(idlest.slice(0, 2), random)
    const recruit: MessageOf<'Recruit'> = { type: 'Recruit', target, maxLoad, via: [...via, self.id] }
    if (next !== undefined && via.length < MAX_WALK_HOPS) links.notify(next.contact, recruit)
  }

  private move(zone: Zone, sibling: PeerRecord, target: Contact): void {
    const { transfers, joins } = this.components
    if (transfers.isLeaving) return
    this.moving.start(async () => {
      if ((await transfers.give(zone, sibling, 'merge')) && target.id !== this.context.self.id)
        await joins.joinAt(target)
    })
  }

  private mayFollowLoad(): boolean {
    const { settings, clock } = this.context
    return (
      settings.followLoad &&
      clock.now() - this.components.territory.changedMs >= SETTLE_HALF_LIVES * settings.loadHalfLifeMs
    )
  }

  private holderOfSibling(zone: Zone): PeerRecord | undefined {
    return this.components.neighbors.reachable().find(({ zones }) => zones.some(other => other.isSiblingOf(zone)))
  }
}
