import { type Box, envelopeOf, spansEnvelope } from '../geometry/box.js'
import { type Feature, type FeatureId, featureJson, typeOf } from './feature.js'
import { parseJson } from './json.js'
import { type Pack, Runs } from './pack.js'
import { RecordMemo } from './record-memo.js'

const COMMA = 0x2c
const NO_ENVELOPE: Box = [NaN, NaN, NaN, NaN]
const encoder = new TextEncoder()
const decoder = new TextDecoder()

/** A feature as every layer passes it on: ready-to-send bytes, and what is needed to select it without parsing them. */
export class FeatureRecord {
  constructor(
    readonly id: FeatureId,
    readonly type: string | null,
    /** See `spansEnvelope`. */
    readonly spansEnvelope: boolean,
    public pack: Pack,
    public slot: number
  ) {}

  get envelope(): Box | null {
    const { envelopes } = this.pack
    const at = this.slot * 4
    return Number.isNaN(envelopes[at]) ? null : [envelopes[at], envelopes[at + 1], envelopes[at + 2], envelopes[at + 3]]
  }

  /** The GeoJSON Feature, in UTF-8. */
  get json(): Uint8Array {
    const { bytes, offsets } = this.pack
    return bytes.subarray(offsets[this.slot], offsets[this.slot + 1] - 1)
  }

  /** Bytes it takes in a pack or an answer, comma included. */
  get byteLength(): number {
    return this.pack.offsets[this.slot + 1] - this.pack.offsets[this.slot]
  }

  /** The parsed feature, cached while it is read often. Callers must not change it. */
  feature(): Feature {
    return parsed.get(this, this.byteLength, record => record.parse())
  }

  /** Parses without using or filling the cache. */
  parse(): Feature {
    const { geometry, properties } = parseJson(decoder.decode(this.json)) as unknown as Feature
    return { id: this.id, geometry, properties: properties ?? {} }
  }
}

/** Two generations of parsed features, each from at most this much GeoJSON, are kept for the whole process. */
const parsed = new RecordMemo<Feature>(2 * 1024 * 1024)

/** What a record is made from. `json` is the whole GeoJSON Feature. */
export interface RecordParts {
  id: FeatureId
  type: string | null
  envelope: Box | null
  spansEnvelope: boolean
  json: string | Uint8Array
}

export function partsOf(feature: Feature, typeProperty: string): RecordParts & { json: string } {
  const envelope = envelopeOf(feature.geometry)
  return {
    id: feature.id,
    type: typeOf(feature.properties, typeProperty),
    envelope,
    spansEnvelope: spansEnvelope(feature.geometry, envelope),
    json: featureJson(feature)
  }
}

/** New records that share one new pack, in the order given. Records are themselves `RecordParts`. */
export function packRecords(parts: readonly RecordParts[]): FeatureRecord[] {
  const texts = parts.map(({ json }) => (typeof json === 'string' ? encoder.encode(json) : json))
  const offsets = new Uint32Array(parts.length + 1)
  texts.forEach((text, slot) => {
    offsets[slot + 1] = offsets[slot] + text.length + 1
  })
  const pack: Pack = {
    bytes: new Uint8Array(offsets[parts.length]),
    offsets,
    envelopes: new Float64Array(parts.length * 4)
  }
  return parts.map((part, slot) => {
    pack.bytes.set(texts[slot], offsets[slot])
    pack.bytes[offsets[slot + 1] - 1] = COMMA
    pack.envelopes.set(part.envelope ?? NO_ENVELOPE, slot * 4)
    return new FeatureRecord(part.id, part.type, part.spansEnvelope, pack, slot)
  })
}

/** A new pack of the records, in their order. It is one allocation. */
export function packOf(records: readonly FeatureRecord[]): Pack {
  const count = records.length
  const bytesAt = 44 * count + 4
  const buffer = new ArrayBuffer(bytesAt + totalByteLength(records))
  const envelopes = new Float64Array(buffer, 0, 4 * count)
  const offsets = new Uint32Array(buffer, 40 * count, count + 1)
  const bytes = new Uint8Array(buffer, bytesAt)
  copyRecords(records, bytes, 0)
  records.forEach((record, slot) => {
    offsets[slot + 1] = offsets[slot] + record.byteLength
    for (let i = 0; i < 4; i++) envelopes[4 * slot + i] = record.pack.envelopes[4 * record.slot + i]
  })
  return { bytes, offsets, envelopes, hashes: new Int32Array(buffer, 32 * count, 2 * count) }
}

/** Copies of the records in one new pack. Neighbours of one type share one string. */
export function repack(records: readonly FeatureRecord[]): FeatureRecord[] {
  if (records.length === 0) return []
  const pack = packOf(records)
  let type: string | null = null
  return records.map((record, slot) => {
    if (record.type !== type) type = record.type
    return new FeatureRecord(record.id, type, record.spansEnvelope, pack, slot)
  })
}

export function packFeatures(features: readonly Feature[], typeProperty: string): FeatureRecord[] {
  return packRecords(features.map(feature => partsOf(feature, typeProperty)))
}

/** A record that keeps these exact bytes of a GeoJSON Feature. Throws if they are not one. */
export function recordOfJson(id: FeatureId, json: Uint8Array, typeProperty: string): FeatureRecord {
  const { geometry, properties } = parseJson(decoder.decode(json)) as unknown as Feature
  const envelope = envelopeOf(geometry)
  return packRecords([
    {
      id,
      type: typeOf(properties ?? {}, typeProperty),
      envelope,
      spansEnvelope: spansEnvelope(geometry, envelope),
      json
    }
  ])[0]
}

/** How many bytes `copyRecords` writes. */
export function totalByteLength(records: readonly FeatureRecord[]): number {
  let total = 0
  for (const record of records) total += record.byteLength
  return total
}

/** Writes each record's GeoJSON and a comma. Returns the end offset. */
export function copyRecords(records: readonly FeatureRecord[], target: Uint8Array, offset: number): number {
  return new Runs().addRecords(records).copyTo(target, offset)
}
