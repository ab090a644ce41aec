import { DiscoError } from '../../model/errors.js'
import { type FeatureId, type Properties, typeOf } from '../../model/feature.js'
import { envelopeOf, spansEnvelope } from '../../model/geometry/box.js'
import { parseJson } from '../../model/json.js'
import { FeatureRecord, type Pack } from '../../model/record.js'
import type { Row } from './database.js'
import { twinId } from './key.js'
import { inLonLat, isLonLat, isReadyToSend, readShape, shapeAndEnvelope } from './shape.js'
import { type Sql, identifier, joined, sql } from './sql.js'
import type { Table } from './table.js'

/** Where each value stands in a row of `selectFeatures`. */
export const [ID, TYPE, PROPERTIES, SHAPE, ENVELOPE] = [0, 1, 2, 3, 4]
const ENVELOPE_BYTES = 32
/** Offsets into a pack have 32 bits. */
const MAX_PACK_BYTES = 2 ** 31

/**
 * Rows in id order. The inner query sorts and cuts, so that only the rows that are sent get converted. With `isRaw`, the
 * shape is the stored geometry, for `convertEach`.
 */
export function selectFeatures (table: Table, condition: Sql, limit: number | null, isRaw: boolean): Sql {
  const { key, typeColumn, placement: { column, areas } } = table
  const columns = [...table.columns.values()]
  const properties = joined(columns.map(({ name, served }) => sql`${served} AS ${identifier(name)}`))
  const isStoredAsServed = isLonLat(column.declaredSrid ?? -1) && !column.isGeography
  const geometry = isRaw ? column.planar : inLonLat(column.planar, column, [...areas.keys()])
  return sql`SELECT ${key.text}, ${typeColumn?.served ?? sql`NULL`}, row_to_json(p.*), ${isRaw ? sql`s.g, NULL` : shapeAndEnvelope(sql`s.g`)}
    FROM (SELECT ${joined([...columns, column].map(({ stored }) => stored))} FROM ${table.name} t
        WHERE ${condition} ORDER BY ${key.order} LIMIT ${limit}) t,
      LATERAL (SELECT ${properties}) p, LATERAL (SELECT ${geometry} AS g ${isStoredAsServed ? sql`` : sql`OFFSET 0`}) s`
}

/** Makes records from the batches of one `selectFeatures`, copying the database's JSON without parsing it. */
export class RecordMaker {
  private lastKey: string | null = null
  private twins = 1

  constructor (private readonly table: Table) {}

  make (rows: Row[]): FeatureRecord[] {
    const envelopeBytes = Buffer.from(rows.map(row => row[ENVELOPE] ?? 'ff'.repeat(ENVELOPE_BYTES)).join(''), 'hex')
    const view = new DataView(envelopeBytes.buffer, envelopeBytes.byteOffset)
    const envelopes = Float64Array.from({ length: 4 * rows.length }, (_, i) => view.getFloat64(8 * i))
    const offsets = new Uint32Array(rows.length + 1)
    const pack: { -readonly [Name in keyof Pack]: Pack[Name] } = { bytes: new Uint8Array(), offsets, envelopes }
    const texts: string[] = []
    const records = rows.map((row, slot) => {
      const id = this.idOf(row[ID] as string)
      let shape = row[SHAPE]
      let spans: boolean
      if (shape !== null && isReadyToSend(shape)) {
        // `{"type":"M…` is a multi-geometry, and `]],[[` parts a polygon's rings.
        spans = shape[9] !== 'M' && !shape.includes(']],[[')
      } else {
        const geometry = readShape(shape)
        const envelope = envelopeOf(geometry)
        envelopes.set(envelope ?? [NaN, NaN, NaN, NaN], 4 * slot)
        spans = spansEnvelope(geometry, envelope)
        shape = JSON.stringify(geometry)
      }
      const idJson = typeof id === 'number' ? id : JSON.stringify(String(id))
      const text = `{"type":"Feature","id":${idJson},"geometry":${shape},"properties":${row[PROPERTIES]}},`
      const end = offsets[slot] + Buffer.byteLength(text)
      if (end > MAX_PACK_BYTES) throw new DiscoError('too-large', 'the answer is larger than 2 GB: ask for fewer features')
      offsets[slot + 1] = end
      texts.push(text)
      return new FeatureRecord(id, this.typeOf(row), spans, pack, slot)
    })
    const bytes = Buffer.allocUnsafeSlow(offsets[rows.length])
    texts.forEach((text, slot) => bytes.write(text, offsets[slot]))
    pack.bytes = new Uint8Array(bytes.buffer)
    return records
  }

  private typeOf (row: Row): string | null {
    const { typeColumn, columns, collection: { typeProperty } } = this.table
    if (typeColumn !== undefined || !columns.has(typeProperty)) return row[TYPE]
    return typeOf(parseJson(row[PROPERTIES] as string) as Properties, typeProperty)
  }

  /** Rows come in id order, so a repeated id follows its first use. */
  private idOf (text: string): FeatureId {
    const { key, collection } = this.table
    this.twins = text === this.lastKey ? this.twins + 1 : 1
    this.lastKey = text
    if (this.twins === 1) return key.parse(text)
    if (key.names.length === 0) return twinId(text, this.twins)
    throw new DiscoError('unavailable',
      `several rows of "${collection.id}" have the id ${text}: make "${key.names.join('", "')}" unique, or name another column in the setting "id"`)
  }
}
