import { DiscoError } from '../../runtime/errors.js'
import { malformed } from '../../wire/codec/decode.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import type { LoadMap } from '../balance/load.js'
import { Chore, type OverlayContext, pick } from '../context.js'
import type { Router } from '../routing/router.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import { halvesSplit, medianSplit } from '../zones/split.js'
import type { Territory } from '../zones/territory.js'
import type { Transfers } from '../zones/transfers.js'
import { Zone, spotAt } from '../zones/zone.js'
import type { Neighbors } from './neighbors.js'
import type { PassiveView } from './passive-view.js'
import { cardFromWire, cardToWire, contactFromWire } from './peer-record.js'

const MAX_REFERRALS = 8
/** A neighbour must be this much better to be worth another connection. */
const REFERRAL_MARGIN = 1.1
/** A peer that finds no zone's owner in this many tries claims the world. That claim gives way to any other. */
const TRIES_BEFORE_FOUNDING = 6

interface Parts {
  links: Links
  territory: Territory
  neighbors: Neighbors
  router: Router
  load: LoadMap
  transfers: Transfers
  acquaintances: PassiveView
}

/** Both sides of a join. The same steps serve a new peer, one that lost its zone, and one that gave it up to move. */
export class Joins {
  private readonly rejoining: Chore
  private failedTries = 0

  constructor(
    private readonly context: OverlayContext,
    private readonly parts: Parts
  ) {
    this.rejoining = new Chore('rejoining', context.log)
    parts.links.onRequest('Join', (join, fromId) => this.receive(join, fromId))
  }

  found(): void {
    this.parts.territory.add(new Zone([], this.context.clock.now()))
  }

  /** Starts at a random place in the data, so that joins through one seed still reach every part of the overlay. */
  async joinThrough(contact: Contact): Promise<void> {
    if (this.context.settings.split === 'random') return this.joinAt(contact)
    try {
      const { contact: start } = await this.parts.router.locateFrom(contact, spotAt(this.parts.load.randomPoint()))
      await this.ask(start, [])
    } catch (error) {
      if (this.parts.links.isSuspect(contact.id)) throw error
      await this.joinAt(contact)
    }
  }

  /** Asks that very peer for a zone. */
  joinAt(contact: Contact): Promise<void> {
    return this.ask(contact, [contact.id])
  }

  /** Looks for a zone if we have none. */
  beat(): void {
    const { territory, acquaintances, links } = this.parts
    if (territory.zones.length > 0) return
    this.rejoining.start(async () => {
      const contacts = acquaintances.all()
      const contact =
        pick(
          contacts.filter(({ id }) => links.isOpen(id)),
          this.context.random
        ) ?? pick(contacts, this.context.random)
      if (contact !== undefined && ++this.failedTries <= TRIES_BEFORE_FOUNDING) {
        await this.joinThrough(contact)
      } else {
        for (const lost of contacts) acquaintances.markLost(lost)
        this.found()
      }
      this.failedTries = 0
    })
  }

  private async ask(contact: Contact, via: readonly string[]): Promise<void> {
    const { links, territory, transfers } = this.parts
    if (territory.zones.length > 0) return
    const { transfer, next } = await links.request(contact, { type: 'Join', card: cardToWire(territory.card()), via })
    if (transfer !== undefined) return transfers.take(transfer)
    if (next === undefined || via.length >= MAX_REFERRALS) throw malformed('a join got neither a zone nor a referral')
    return this.ask(contactFromWire(next), [...via, contact.id])
  }

  /** Runs without an await, so concurrent joiners are served one after the other, each seeing the last one's split. */
  private receive({ card, via }: MessageOf<'Join'>, fromId: string): MessageOf<'JoinReply'> {
    const { territory, neighbors, transfers, load } = this.parts
    const joiner = cardFromWire(card)
    if (joiner.contact.id !== fromId) throw malformed("a join carries another peer's card")
    if (territory.zones.length === 0 || transfers.isLeaving)
      throw new DiscoError('unavailable', 'it has no zone to share at the moment.')
    if (territory.zones.length === 1 && via.length < MAX_REFERRALS && !via.includes(this.context.self.id)) {
      load.update()
      const [best] = neighbors
        .reachable()
        .filter(({ contact }) => contact.id !== fromId && !via.includes(contact.id))
        .sort((a, b) => b.indicator - a.indicator)
      if (best !== undefined && best.indicator > REFERRAL_MARGIN * load.indicator)
        return { type: 'JoinReply', next: best.contact }
    }
    const from = territory.zones.reduce((a, b) => (a.sinceMs > b.sinceMs ? a : b))
    const given = territory.zones.length > 1 ? from : this.halfOf(from)
    const transfer = transfers.release(from, given)
    this.context.log.info({ peer: fromId, zone: given.box }, 'gave a zone to a joining peer')
    // The joiner enters the table at once. If it dies before it speaks, it is missed like any neighbour, and taken
    // over.
    neighbors.meet({
      ...joiner,
      version: joiner.version + 0.5,
      zones: [given],
      indicator: load.indicator,
      load: load.load
    })
    return { type: 'JoinReply', transfer }
  }

  private halfOf(zone: Zone): Zone {
    const { settings, clock, random } = this.context
    const { load } = this.parts
    const isByWeight = settings.split === 'workload' || settings.split === 'cache'
    const line = (isByWeight ? medianSplit(zone, load.weights()) : undefined) ?? halvesSplit(zone, load.extent)
    if (line === undefined) throw new DiscoError('unavailable', 'its zone is too small to split.')
    return zone.split(line.axis, line.at, clock.now())[random() < 0.5 ? 0 : 1]
  }
}
