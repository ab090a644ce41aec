import { DiscoError } from '../../runtime/errors.js'
import { malformed } from '../../wire/codec/decode.js'
import type { MessageOf } from '../../wire/rpc/protocol.js'
import { BackgroundTask } from '../background-task.js'
import type { LoadMap } from '../balance/load.js'
import { type OverlayContext, pickRandom } from '../context.js'
import type { Router } from '../routing/router.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import { halvesSplit, medianSplit } from '../zones/split.js'
import type { Territory } from '../zones/territory.js'
import type { Transfers } from '../zones/transfers.js'
import { Zone, spotAt } from '../zones/zone.js'
import type { Neighbors } from './neighbors.js'
import type { PassiveView } from './passive-view.js'
import { contactFromWire, peerRecordFromWire, peerRecordToWire } from './peer-record.js'

const MAX_REFERRALS = 8
/** A joiner is referred to a neighbour only if its split indicator is this much higher: a referral costs a dial. */
const REFERRAL_MARGIN = 1.1
/** After this many failed attempts to rejoin, a peer claims the whole world. That claim gives way to any other. */
const ATTEMPTS_BEFORE_FOUNDING = 6

interface Components {
  links: Links
  territory: Territory
  neighbors: Neighbors
  router: Router
  load: LoadMap
  transfers: Transfers
  passiveView: PassiveView
}

/** Both sides of a join. The same steps serve a new peer, one that lost its zone, and one that gave it up to move. */
export class Joins {
  private readonly rejoining: BackgroundTask
  private failedAttempts = 0

  constructor(
    private readonly context: OverlayContext,
    private readonly components: Components
  ) {
    this.rejoining = new BackgroundTask('rejoining', context.log)
    components.links.onRequest('Join', (join, fromId) => this.receive(join, fromId))
  }

  /** Starts a new overlay by claiming the whole world. */
  found(): void {
    this.components.territory.add(new Zone([], this.context.clock.now()))
  }

  /** Starts at a random place in the data, so that joins through one seed still reach every part of the overlay. */
  async joinThrough(contact: Contact): Promise<void> {
    if (this.context.settings.split === 'random') return this.joinAt(contact)
    try {
      const { contact: start } = await this.components.router.locateFrom(
        contact,
        spotAt(this.components.load.randomPoint())
      )
      await this.ask(start, [])
    } catch (error) {
      if (this.components.links.isSuspect(contact.id)) throw error
      await this.joinAt(contact)
    }
  }

  /** Asks this particular peer for a zone. It will not refer us to another. */
  joinAt(contact: Contact): Promise<void> {
    return this.ask(contact, [contact.id])
  }

  /** Looks for a zone if we have none. */
  beat(): void {
    const { territory, passiveView, links } = this.components
    if (territory.zones.length > 0) return
    this.rejoining.start(async () => {
      const contacts = passiveView.all()
      const contact =
        pickRandom(
          contacts.filter(({ id }) => links.isOpen(id)),
          this.context.random
        ) ?? pickRandom(contacts, this.context.random)
      if (contact !== undefined && ++this.failedAttempts <= ATTEMPTS_BEFORE_FOUNDING) {
        await this.joinThrough(contact)
      } else {
        for (const lost of contacts) passiveView.markLost(lost)
        this.found()
      }
      this.failedAttempts = 0
    })
  }

  private async ask(contact: Contact, via: readonly string[]): Promise<void> {
    const { links, territory, transfers } = this.components
    if (territory.zones.length > 0) return
    const { transfer, next } = await links.request(contact, {
      type: 'Join',
      card: peerRecordToWire(territory.record()),
      via
    })
    if (transfer !== undefined) return transfers.take(transfer)
    if (next === undefined || via.length >= MAX_REFERRALS) throw malformed('a join got neither a zone nor a referral')
    return this.ask(contactFromWire(next), [...via, contact.id])
  }

  /** Runs without an await, so concurrent joiners are served one after the other, each seeing the last one's split. */
  private receive(join: MessageOf<'Join'>, fromId: string): MessageOf<'JoinReply'> {
    const { territory, neighbors, transfers, load } = this.components
    const { via } = join
    const joiner = peerRecordFromWire(join.card)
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
    // The joiner enters the neighbour table at once. If it dies before its first heartbeat, it times out like any
    // neighbour and its zone is taken over.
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
    const { load } = this.components
    const isByWeight = settings.split === 'workload' || settings.split === 'cache'
    const line = (isByWeight ? medianSplit(zone, load.weights()) : undefined) ?? halvesSplit(zone, load.extent)
    if (line === undefined) throw new DiscoError('unavailable', 'its zone is too small to split.')
    return zone.split(line.axis, line.at, clock.now())[random() < 0.5 ? 0 : 1]
  }
}
