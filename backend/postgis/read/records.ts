import { type FeatureId, type Properties, typeOf } from '../../../model/feature/feature.js'
import { parseJson } from '../../../model/feature/json.js'
import type { Pack } from '../../../model/feature/pack.js'
import { FeatureRecord } from '../../../model/feature/record.js'
import { envelopeOf, spansEnvelope } from '../../../model/geometry/box.js'
import { DiscoError } from '../../../runtime/errors.js'
import { duplicateRowId } from '../catalog/key.js'
import type { Table } from '../catalog/table.js'
import type { Row, Run } from '../database.js'
import { ALWAYS, type Sql, identifier, joined, sql } from '../sql.js'
import { scanEnvelope } from './envelope-scan.js'
import { convertEach, inLonLat, isLonLat, readShape, shapeOf } from './shape.js'

/** Where each value stands in a row of `selectFeatures`. */
export const [ID, TYPE, PROPERTIES, SHAPE] = [0, 1, 2, 3]
const FIRST_SLOTS = 64
const FIRST_BYTES = 16 * 1024
const MAX_PACK_BYTES = 2 ** 30

export interface Selection {
  condition: Sql
  limit: number | null
  isOrdered: boolean
  /** Selects the stored geometry unconverted, to be passed to `convertEach`. */
  isRaw: boolean
}

/** The inner query sorts and limits, so that only the rows that are sent get converted. */
export function selectFeatures(table: Table, { condition, limit, isOrdered, isRaw }: Selection): Sql {
  const {
    key,
    typeColumn,
    placement: { column, areas }
  } = table
  const columns = [...table.columns.values()]
  const properties = joined(columns.map(({ name, served }) => sql`${served} AS ${identifier(name)}`))
  const geometry = isRaw ? column.planar : inLonLat(column.planar, column, [...areas.keys()])
  // OFFSET 0 is an optimisation fence. Without it, the planner would repeat the conversion at each use of the geometry.
  const fence = isLonLat(column.declaredSrid ?? -1) && !column.isGeography ? sql`` : sql`OFFSET 0`
  const shape = isRaw ? sql`s.g` : shapeOf(sql`s.g`)
  return sql`SELECT ${key.text}, ${typeColumn?.served ?? sql`NULL`}, row_to_json(p.*), ${shape}
    FROM (SELECT ${joined([...columns, column].map(({ stored }) => stored))} FROM ${table.name} t
        WHERE ${condition} ${isOrdered ? sql`ORDER BY ${key.order}` : sql``} LIMIT ${limit}) t,
      LATERAL (SELECT ${properties}) p, LATERAL (SELECT ${geometry} AS g ${fence}) s`
}

interface GrowingPack extends Pack {
  bytes: Buffer
  offsets: Uint32Array
  envelopes: Float64Array
}

/**
 * Makes records from the rows of one `selectFeatures` as they arrive, copying the database's JSON without parsing it.
 * Holding on to the rows instead would cost more in garbage collection than all else here.
 */
export class RecordBuilder {
  private pack = emptyPack()
  private records: FeatureRecord[] = []
  private lastKey: string | null = null
  private occurrence = 1

  constructor(
    private readonly table: Table,
    private readonly options = { mayRepeatIds: false }
  ) {}

  readonly add = (row: Row): void => {
    const { pack } = this
    const slot = this.records.length
    if (slot + 1 === pack.offsets.length) addSlots(pack)
    const id = this.idOf(row[ID] as string)
    let shape = row[SHAPE]
    const lists = shape?.[0] === '{' ? scanEnvelope(shape, pack.envelopes, 4 * slot) : 0
    // `{"type":"M…` is a multi-geometry.
    let spans = lists === 1 && shape?.[9] !== 'M'
    if (lists === 0) {
      const geometry = readShape(shape)
      const envelope = envelopeOf(geometry)
      pack.envelopes.set(envelope ?? [NaN, NaN, NaN, NaN], 4 * slot)
      spans = spansEnvelope(geometry, envelope)
      shape = JSON.stringify(geometry)
    }
    const idJson = typeof id === 'number' ? row[ID] : JSON.stringify(String(id))
    const text = `{"type":"Feature","id":${idJson},"geometry":${shape},"properties":${row[PROPERTIES]}},`
    const start = pack.offsets[slot]
    reserveBytes(pack, start, 3 * text.length)
    pack.offsets[slot + 1] = start + pack.bytes.write(text, start)
    this.records.push(new FeatureRecord(id, this.typeOf(row), spans, pack, slot))
  }

  /** The records added since the last call, in one pack. */
  take(): FeatureRecord[] {
    const { pack, records } = this
    pack.bytes = pack.bytes.subarray(0, pack.offsets[records.length])
    pack.offsets = pack.offsets.subarray(0, records.length + 1)
    pack.envelopes = pack.envelopes.subarray(0, 4 * records.length)
    this.pack = emptyPack()
    this.records = []
    return records
  }

  private typeOf(row: Row): string | null {
    const {
      typeColumn,
      columns,
      collection: { typeProperty }
    } = this.table
    if (typeColumn !== undefined || !columns.has(typeProperty)) return row[TYPE]
    return typeOf(parseJson(row[PROPERTIES] as string) as Properties, typeProperty)
  }

  /** Where ids can repeat the rows come in id order, so a repeated id follows its first use. */
  private idOf(text: string): FeatureId {
    const { key, collection } = this.table
    this.occurrence = text === this.lastKey ? this.occurrence + 1 : 1
    this.lastKey = text
    if (this.occurrence === 1 || this.options.mayRepeatIds) return key.parse(text)
    if (key.names.length === 0) return duplicateRowId(text, this.occurrence)
    const fix = `make "${key.names.join('", "')}" unique, or name another column in the setting "id"`
    throw new DiscoError('unavailable', `several rows of "${collection.id}" have the id ${text}: ${fix}`)
  }
}

function emptyPack(): GrowingPack {
  return { bytes: Buffer.alloc(0), offsets: new Uint32Array(1), envelopes: new Float64Array() }
}

function addSlots(pack: GrowingPack): void {
  const { offsets, envelopes } = pack
  const slots = Math.max(FIRST_SLOTS, 4 * offsets.length)
  pack.offsets = new Uint32Array(slots + 1)
  pack.offsets.set(offsets)
  pack.envelopes = new Float64Array(4 * slots)
  pack.envelopes.set(envelopes)
}

function reserveBytes(pack: GrowingPack, usedBytes: number, moreBytes: number): void {
  if (usedBytes + moreBytes <= pack.bytes.length) return
  if (usedBytes + moreBytes > MAX_PACK_BYTES)
    throw new DiscoError('too-large', 'the answer is larger than 1 GB: ask for fewer features')
  const bytes = Buffer.allocUnsafeSlow(Math.max(FIRST_BYTES, 2 * (usedBytes + moreBytes)))
  pack.bytes.copy(bytes, 0, 0, usedBytes)
  pack.bytes = bytes
}

/**
 * Builds records from a subquery that has the table's columns, in its order. Ids may repeat, and a row without one
 * gives `null`. `isolatesBadGeometry` needs a transaction, and gives a null geometry where PostGIS would fail.
 */
export async function recordsOfRows(
  run: Run,
  table: Table,
  rows: Sql,
  isolatesBadGeometry: boolean
): Promise<Array<FeatureRecord | null>> {
  const {
    key,
    placement: { column, areas }
  } = table
  const selected = await run(
    selectFeatures(
      { ...table, name: rows, key: { ...key, text: sql`CASE WHEN ${key.isPresent} THEN ${key.text} END` } },
      { condition: ALWAYS, limit: null, isOrdered: false, isRaw: isolatesBadGeometry }
    )
  )
  const stored = selected.map(row => row[SHAPE])
  const shapes = isolatesBadGeometry
    ? await convertEach(run, stored, geometry => inLonLat(geometry, column, [...areas.keys()]))
    : stored
  const builder = new RecordBuilder(table, { mayRepeatIds: true })
  selected.forEach((row, i) => {
    if (row[ID] !== null) builder.add(row.with(SHAPE, shapes[i]))
  })
  const records = builder.take()
  let next = 0
  return selected.map(row => (row[ID] === null ? null : records[next++]))
}
