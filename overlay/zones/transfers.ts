import type { Layouts } from '../../model/grid/cells.js'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { malformed } from '../../wire/codec/decode.js'
import type { Transfer } from '../../wire/codec/generated/messages.js'
import { descriptionFromWire, descriptionToWire } from '../../wire/messages/queries.js'
import type { CellCopies } from '../balance/cell-copies.js'
import type { LoadMap } from '../balance/load.js'
import type { LocalCache, OverlayContext } from '../context.js'
import type { Neighbors } from '../membership/neighbors.js'
import type { PassiveView } from '../membership/passive-view.js'
import {
  type PeerRecord,
  contactFromWire,
  peerRecordFromWire,
  peerRecordToWire,
  zoneFromWire,
  zoneToWire
} from '../membership/peer-record.js'
import type { Links } from '../transport/links.js'
import type { Contact } from '../transport/network.js'
import type { Territory } from './territory.js'
import { type Zone, spotAt } from './zone.js'

const MAX_WARM_CELLS = 2 ** 20

interface Components {
  links: Links
  territory: Territory
  neighbors: Neighbors
  passiveView: PassiveView
  load: LoadMap
  copies: CellCopies
  cache: LocalCache
  layouts: Layouts
}

/**
 * Passes a zone from one peer to another, with its neighbours, its load and its cached cells. The giver releases the
 * zone before the taker claims it. A lost message then leaves a gap, which `Takeover` fills, and never two peers that
 * wait for each other.
 */
export class Transfers {
  /** Set while warm cells are arriving. Never rejects. */
  warming?: Promise<void>
  isLeaving = false

  constructor(
    private readonly context: OverlayContext,
    private readonly components: Components
  ) {
    components.links.onRequest('Give', ({ transfer, mustMerge }) => {
      const zone = zoneFromWire(transfer.zone)
      const merges = components.territory.zones.some(ours => ours.isSiblingOf(zone))
      if (this.isLeaving || (mustMerge && !merges)) throw new DiscoError('refused', 'The zone is of no use here.')
      this.take(transfer)
      return { type: 'Taken', card: peerRecordToWire(components.territory.record()) }
    })
  }

  /** Lets go of `given`, which is all or half of our zone `from`. */
  release(from: Zone, given: Zone, withCells = true): Transfer {
    const { territory, neighbors, passiveView, load, cache, layouts } = this.components
    const loaded = load.loadIn(given).flatMap(({ center, weight }) => [...center, weight])
    const warm = withCells ? cache.getDesc(center => given.holds(spotAt(center))) : []
    territory.replace(from, given === from ? [] : [given.sibling()])
    return {
      zone: zoneToWire(given),
      giver: peerRecordToWire(territory.record()),
      neighbors: neighbors.records().map(peerRecordToWire),
      load: loaded,
      warm: warm.map(description => descriptionToWire(description, layouts)),
      lost: passiveView.toPassOn(this.isLeaving)
    }
  }

  take(transfer: Transfer): void {
    const giver = peerRecordFromWire(transfer.giver)
    const around = transfer.neighbors.map(peerRecordFromWire)
    const lost = transfer.lost.map(contactFromWire).filter(({ id }) => id !== this.context.self.id)
    this.hold(transfer)
    this.components.neighbors.meet(giver, around)
    for (const contact of lost) this.components.passiveView.markLost(contact)
    if (transfer.warm.length === 0) return
    const warming = Promise.all([this.warming, this.warm(giver.contact, transfer)]).then(() => {
      if (this.warming === warming) this.warming = undefined
    })
    this.warming = warming
  }

  /** Returns whether the other peer took the zone. If not, it is ours again. */
  async give(zone: Zone, to: PeerRecord, purpose: 'merge' | 'leave'): Promise<boolean> {
    const { links, neighbors } = this.components
    const around = neighbors.records()
    // A peer that leaves does not hand over its cells: they would evict the taker's own.
    const transfer = this.release(zone, zone, purpose === 'merge')
    try {
      neighbors.meet(
        peerRecordFromWire(
          (await links.request(to.contact, { type: 'Give', transfer, mustMerge: purpose === 'merge' })).card
        )
      )
      return true
    } catch {
      this.hold(transfer)
      neighbors.greetIfAdjacent(around)
      return false
    }
  }

  private hold({ zone, load: loaded }: Transfer): void {
    const { territory, load } = this.components
    if (loaded.length % 3 !== 0 || !loaded.every(Number.isFinite))
      throw malformed("a zone's load is not a list of cells")
    const taken = zoneFromWire(zone)
    for (let i = 0; i < loaded.length; i += 3) load.add([loaded[i], loaded[i + 1]], loaded[i + 2])
    territory.add(taken)
  }

  private async warm(giver: Contact, { warm }: Transfer): Promise<void> {
    try {
      for (const cells of warm)
        await this.components.copies.pull(
          giver,
          descriptionFromWire(cells, this.components.layouts, MAX_WARM_CELLS),
          'handover'
        )
    } catch (error) {
      this.context.log.warn(
        { peer: giver.id, reason: messageOf(error) },
        'some warm cells were not handed over, and will be fetched when asked for'
      )
    }
  }
}
