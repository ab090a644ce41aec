import { type FeatureId, decodeId } from '../../model/feature/feature.js'
import { parseJson, stringifyJson } from '../../model/feature/json.js'
import type { Pack } from '../../model/feature/pack.js'
import { FeatureRecord, copyRecords, recordOfJson, totalByteLength } from '../../model/feature/record.js'
import { malformed } from '../codec/decode.js'
import type { Records } from '../codec/generated/messages.js'

const [OPEN, CLOSE, COMMA] = new TextEncoder().encode('{},')

export function recordsToWire(records: readonly FeatureRecord[]): Records {
  const json = new Uint8Array(totalByteLength(records))
  copyRecords(records, json, 0)
  const typeNumbers = new Map<string, number>()
  const ends: number[] = []
  const envelopes: number[] = []
  const traits: number[] = []
  let end = 0
  for (const { type, spansEnvelope, pack, slot, byteLength } of records) {
    ends.push((end += byteLength))
    for (let i = 0; i < 4; i++) envelopes.push(pack.envelopes[slot * 4 + i])
    if (type !== null && !typeNumbers.has(type)) typeNumbers.set(type, typeNumbers.size + 1)
    traits.push(2 * (type === null ? 0 : typeNumbers.get(type)!) + Number(spansEnvelope))
  }
  return {
    json,
    ends,
    envelopes,
    ids: idsToWire(records.map(({ id }) => id)),
    typeNames: [...typeNumbers.keys()],
    traits
  }
}

/** Checks that the columns agree. The GeoJSON itself is not parsed: peers are trusted with its content. */
export function recordsFromWire({ json, ends, envelopes, ids: idsJson, typeNames, traits }: Records): FeatureRecord[] {
  const ids = idsFromWire(idsJson)
  if (ends.length !== ids.length || traits.length !== ids.length || envelopes.length !== 4 * ids.length) {
    throw malformed('the columns of its features differ in length')
  }
  const offsets = new Uint32Array(ends.length + 1)
  offsets.set(ends, 1)
  const pack: Pack = { bytes: json, offsets, envelopes: new Float64Array(envelopes) }
  return ids.map((id, slot) => {
    const start = offsets[slot]
    const end = offsets[slot + 1]
    if (end < start + 3 || json[start] !== OPEN || json[end - 2] !== CLOSE || json[end - 1] !== COMMA) {
      throw malformed('a feature does not lie where it says')
    }
    const typeNumber = traits[slot] >>> 1
    if (typeNumber > typeNames.length) throw malformed('a feature has an unlisted type')
    return new FeatureRecord(
      id,
      typeNumber === 0 ? null : typeNames[typeNumber - 1],
      traits[slot] % 2 === 1,
      pack,
      slot
    )
  })
}

/** One feature that came as its GeoJSON alone. */
export function recordFromWire(id: FeatureId, json: Uint8Array, typeProperty: string): FeatureRecord {
  try {
    return recordOfJson(id, json, typeProperty)
  } catch {
    throw malformed('a feature is not GeoJSON')
  }
}

export function idFromWire(text: string): FeatureId {
  const id = decodeId(text)
  if (id === undefined) throw malformed('an id is neither a string nor a number')
  return id
}

export function idsToWire(ids: readonly FeatureId[]): string {
  return stringifyJson(ids)
}

export function idsFromWire(text: string): FeatureId[] {
  let ids: unknown
  try {
    ids = parseJson(text)
  } catch {
    throw malformed('its ids are not JSON')
  }
  const isId = (id: unknown): id is FeatureId =>
    typeof id === 'string' || typeof id === 'number' || typeof id === 'bigint'
  if (!Array.isArray(ids) || !ids.every(isId)) throw malformed('an id is neither a string nor a number')
  return ids
}
