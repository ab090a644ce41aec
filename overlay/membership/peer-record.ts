import { malformed } from '../../wire/codec/decode.js'
import type { Contact } from '../transport/network.js'
import { CUT_STEP, type Cut, type Spot, Zone } from '../zones/zone.js'
import type * as wire from '../../wire/codec/generated/messages.js'

const MAX_DEPTH = 160
const MAX_ZONES = 512
const MAX_ADDRESSES = 32

/** What a peer announces about itself. On the wire it is a `Card`. */
export interface PeerRecord {
  contact: Contact
  /** Rises whenever its zones change, across restarts too. */
  version: number
  zones: readonly Zone[]
  /** The split indicator: how much load a split of its zone would take off it. */
  indicator: number
  /** Recent part-queries for its zones. */
  load: number
}

export function ownsSpot({ zones }: Pick<PeerRecord, 'zones'>, spot: Spot): boolean {
  return zones.some(zone => zone.holds(spot))
}

export function distanceTo({ zones }: Pick<PeerRecord, 'zones'>, spot: Spot): number {
  let least = Infinity
  for (const zone of zones) least = Math.min(least, zone.distanceTo(spot))
  return least
}

export function zoneToWire({ cuts, sinceMs }: Zone): wire.Zone {
  const numbers: number[] = []
  for (const { axis, side, at, madeMs } of cuts) numbers.push(axis * 2 + side, at, madeMs)
  return { cuts: numbers, sinceMs }
}

export function zoneFromWire({ cuts: numbers, sinceMs }: wire.Zone): Zone {
  if (numbers.length % 3 !== 0 || numbers.length > 3 * MAX_DEPTH || !Number.isFinite(sinceMs))
    throw malformed('a zone is not a list of cuts')
  const cuts: Cut[] = []
  const box = [-180, -90, 180, 90]
  for (let i = 0; i < numbers.length; i += 3) {
    const cut = { axis: (numbers[i] >> 1) & 1, side: numbers[i] & 1, at: numbers[i + 1], madeMs: numbers[i + 2] } as Cut
    const isInside = box[cut.axis] < cut.at && cut.at < box[cut.axis + 2]
    if (!isInside || !Number.isInteger(cut.at / CUT_STEP) || !Number.isFinite(cut.madeMs))
      throw malformed('a cut misses its zone')
    box[cut.axis + 2 * (1 - cut.side)] = cut.at
    cuts.push(cut)
  }
  return new Zone(cuts, sinceMs)
}

export function contactFromWire({ id, addresses }: wire.Contact): Contact {
  if (id === '' || id.length > 128 || addresses.some(address => address.length > 1024))
    throw malformed('a contact has no usable id or address')
  return { id, addresses: addresses.slice(0, MAX_ADDRESSES) }
}

export function peerRecordToWire(record: PeerRecord): wire.Card {
  return { ...record, zones: record.zones.map(zoneToWire) }
}

export function peerRecordFromWire({ contact, version, zones, indicator, load }: wire.Card): PeerRecord {
  if (zones.length > MAX_ZONES || !Number.isFinite(version + indicator + load))
    throw malformed('a peer record is out of range')
  return { contact: contactFromWire(contact), version, zones: zones.map(zoneFromWire), indicator, load }
}
