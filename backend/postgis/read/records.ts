import { type FeatureId, type Properties, typeOf } from '../../../model/feature/feature.js'
import { parseJson } from '../../../model/feature/json.js'
import type { Pack } from '../../../model/feature/pack.js'
import { FeatureRecord } from '../../../model/feature/record.js'
import { envelopeOf, spansEnvelope } from '../../../model/geometry/box.js'
import { DiscoError } from '../../../runtime/errors.js'
import { Job } from '../../../runtime/job.js'
import { systemClock } from '../../../runtime/system-clock.js'
import { selectProperties } from '../catalog/column.js'
import { duplicateRowId } from '../catalog/key.js'
import type { Table } from '../catalog/table.js'
import type { Row, Run } from '../database.js'
import { ALWAYS, type Sql, joined, sql } from '../sql.js'
import { scanEnvelope } from './envelope-scan.js'
import { convertEach, inLonLat, isLonLat, readShape, shapeOf } from './shape.js'

/** Where each value stands in a row of `selectFeatures`. */
export const [ID, TYPE, PROPERTIES, SHAPE] = [0, 1, 2, 3]
const ROWS_PER_CHECK = 64
const FIRST_BYTES = 16 * 1024
const MAX_ANSWER_BYTES = 2 ** 30
/** A longer shape is scanned in slices of about this many characters. */
const SLICE_LENGTH = 128 * 1024

export interface Selection {
  condition: Sql
  limit: number | null
  isOrdered: boolean
  /** Selects the stored geometry unconverted, to be passed to `convertEach`. */
  isRaw: boolean
}

/** The stored columns that are served, for a subquery that stands in for the table. */
export function storedColumns({ columns, placement }: Table): Sql {
  return joined([...columns.values(), placement.column].map(({ stored }) => stored))
}

/** The inner query sorts and limits, so that only the rows that are sent get converted. */
export function selectFeatures(table: Table, { condition, limit, isOrdered, isRaw }: Selection): Sql {
  const {
    key,
    typeColumn,
    placement: { column, areas }
  } = table
  const columns = [...table.columns.values()]
  const geometry = isRaw ? column.planar : inLonLat(column.planar, column, [...areas.keys()])
  // OFFSET 0 is an optimisation fence. Without it, the planner would repeat the conversion at each use of the geometry.
  const fence = isLonLat(column.declaredSrid ?? -1) && !column.isGeography ? sql`` : sql`OFFSET 0`
  const shape = isRaw ? sql`s.g` : shapeOf(sql`s.g`, column.hasOnlySinglePoints)
  return sql`SELECT ${key.text}, ${typeColumn?.served ?? sql`NULL`}, row_to_json(p.*), ${shape}
    FROM (SELECT ${storedColumns(table)} FROM ${table.name} t
        WHERE ${condition} ${isOrdered ? sql`ORDER BY ${key.order}` : sql``} LIMIT ${limit}) t,
      LATERAL (${selectProperties(columns)}) p, LATERAL (SELECT ${geometry} AS g ${fence}) s`
}

/**
 * Makes records from the rows of one `selectFeatures`, batch by batch, copying the database's JSON without parsing it.
 */
export class RecordBuilder {
  private scratch = Buffer.alloc(0)
  private lastKey: string | null = null
  private occurrence = 1

  constructor(
    private readonly table: Table,
    private readonly options = { mayRepeatIds: false }
  ) {}

  /** The records of the rows, in one pack. It pauses as the job asks, also within a large geometry. */
  async build(rows: readonly Row[], job: Job): Promise<FeatureRecord[]> {
    const pack = {
      bytes: this.scratch,
      offsets: new Uint32Array(rows.length + 1),
      envelopes: new Float64Array(4 * rows.length)
    }
    const { envelopes } = pack
    const records: FeatureRecord[] = []
    for (let slot = 0; slot < rows.length; slot++) {
      const shape = rows[slot][SHAPE]
      const at = 4 * slot
      envelopes[at] = envelopes[at + 1] = Infinity
      envelopes[at + 2] = envelopes[at + 3] = -Infinity
      let lists = 0
      if (shape?.[0] === '{') {
        for (let from = shape.indexOf('['), last = shape.length - 1; from < last;) {
          const cut = last - from > SLICE_LENGTH ? shape.indexOf(',[', from + SLICE_LENGTH) : -1
          const end = cut < 0 ? last : cut + 1
          lists += scanEnvelope(shape, from, end, envelopes, at)
          from = end
          if (cut >= 0 && job.isDue) await job.pause()
        }
      }
      records.push(this.add(rows[slot], lists, pack, slot))
      if (slot % ROWS_PER_CHECK === 0 && job.isDue) await job.pause()
    }
    const used = this.scratch.subarray(0, pack.offsets[rows.length])
    // A buffer that is nearly full is handed over. Otherwise it is copied, so that records hold no unused memory.
    if (used.length > 0.9 * this.scratch.length) {
      pack.bytes = used
      this.scratch = Buffer.alloc(0)
    } else {
      pack.bytes = Buffer.allocUnsafeSlow(used.length)
      pack.bytes.set(used)
    }
    return records
  }

  /** `lists` is as `scanEnvelope` gives it, or 0 for a shape that is not GeoJSON. */
  private add(row: Row, lists: number, pack: Pack, slot: number): FeatureRecord {
    const id = this.idOf(row[ID] as string)
    let shape = row[SHAPE]
    // `{"type":"M…` is a multi-geometry.
    let spans = lists === 1 && shape?.[9] !== 'M'
    if (!(lists > 0)) {
      const geometry = readShape(shape)
      const envelope = envelopeOf(geometry)
      pack.envelopes.set(envelope ?? [NaN, NaN, NaN, NaN], 4 * slot)
      spans = spansEnvelope(geometry, envelope)
      shape = JSON.stringify(geometry)
    }
    const idJson = typeof id === 'number' ? row[ID] : JSON.stringify(String(id))
    const text = `{"type":"Feature","id":${idJson},"geometry":${shape},"properties":${row[PROPERTIES]}},`
    const start = pack.offsets[slot]
    this.reserve(start, text.length > SLICE_LENGTH ? Buffer.byteLength(text) : 3 * text.length)
    pack.offsets[slot + 1] = start + this.scratch.write(text, start)
    return new FeatureRecord(id, this.typeOf(row), spans, pack, slot)
  }

  private reserve(usedBytes: number, moreBytes: number): void {
    if (usedBytes + moreBytes <= this.scratch.length) return
    checkAnswerSize(usedBytes + moreBytes)
    const bytes = Buffer.allocUnsafeSlow(Math.max(FIRST_BYTES, 2 * usedBytes + moreBytes))
    this.scratch.copy(bytes, 0, 0, usedBytes)
    this.scratch = bytes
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

export function checkAnswerSize(bytes: number): void {
  if (bytes > MAX_ANSWER_BYTES)
    throw new DiscoError('too-large', 'the answer is larger than 1 GB: ask for fewer features')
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
  const records = await new RecordBuilder(table, { mayRepeatIds: true }).build(
    selected.map((row, i) => row.with(SHAPE, shapes[i])).filter(row => row[ID] !== null),
    new Job(systemClock)
  )
  let next = 0
  return selected.map(row => (row[ID] === null ? null : records[next++]))
}
