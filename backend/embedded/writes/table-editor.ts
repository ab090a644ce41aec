import { randomUUID } from 'node:crypto'
import { type Create, type Update, type Write, checkTarget } from '../../../model/change/write.js'
import type { Collection, CollectionSettings, PropertyKind } from '../../../model/feature/collection.js'
import type { Feature, FeatureId, Properties } from '../../../model/feature/feature.js'
import type { Json } from '../../../model/feature/json.js'
import { type FeatureRecord, partsOf } from '../../../model/feature/record.js'
import { DiscoError } from '../../../runtime/errors.js'
import { mergePatch } from '../../merge-patch.js'
import { previewOf } from '../../error-text.js'
import { appendChange, recordOf } from '../change-log.js'
import { idKey, idOf, numberWrittenAs } from '../ids.js'
import { MAX_LISTED_PROPERTIES, kindOf } from '../import/property-kinds.js'
import { encodeRecord } from '../schema.js'
import type { Sqlite } from '../sqlite.js'

/** For a property of each kind, the kinds of value that it takes, and what to call them. */
const ACCEPTED: Record<Exclude<PropertyKind, 'any'>, [PropertyKind[], string]> = {
  string: [['string', 'date', 'timestamp'], 'a string'],
  integer: [['integer', 'number'], 'a number'],
  number: [['integer', 'number'], 'a number'],
  boolean: [['boolean'], 'true or false'],
  date: [['date'], 'a date such as 2024-05-17'],
  timestamp: [['timestamp'], 'an RFC 3339 timestamp']
}

/** Applies writes to one collection and logs them, inside a transaction. */
export class TableEditor {
  private readonly features: string
  private readonly boxes: string

  constructor(
    private readonly sqlite: Sqlite,
    private readonly table: number,
    private readonly collection: Collection,
    private readonly settings: CollectionSettings
  ) {
    this.features = `features_${table}`
    this.boxes = `boxes_${table}`
  }

  /** Returns the encoded feature before and after the write. */
  apply(write: Write): [before: Buffer | null, after: Buffer | null] {
    if (write.op === 'create') return [null, this.create(write)]
    const [slot, before] = this.find(write.id) ?? [0n, null]
    const current = checkTarget(write, recordOf(before) ?? undefined)
    if (write.op === 'delete') {
      this.remove(slot, current.id)
      appendChange(this.sqlite, this.table, before, null)
      return [before, null]
    }
    const { geometry, properties } = write.op === 'replace' ? write : updated(current, write)
    return [before, this.put(slot, before, { id: current.id, geometry, properties })]
  }

  private create({ id: givenId, geometry, properties }: Create): Buffer {
    const id = idOf(givenId) ?? this.idAmong(properties) ?? this.newId()
    if (this.find(String(id)) !== undefined) {
      throw new DiscoError(
        'conflict',
        `${JSON.stringify(this.collection.id)} already has a feature with the id ${JSON.stringify(String(id))}.`
      )
    }
    this.sqlite.run('UPDATE tallies SET features = features + 1 WHERE table_number = ?', [this.table])
    return this.put(this.sqlite.value(`SELECT coalesce(max(slot), 0) + 1 FROM ${this.features}`) as bigint, null, {
      id,
      geometry,
      properties
    })
  }

  private put(slot: bigint, before: Buffer | null, feature: Feature): Buffer {
    this.checkProperties(feature, recordOf(before))
    const parts = partsOf(feature, this.collection.typeProperty)
    const after = encodeRecord(parts)
    if (before?.equals(after) === true) return after
    const { id, type, envelope } = parts
    const row = [
      slot,
      idKey(id),
      type === null ? null : Buffer.from(type),
      ...(envelope ?? [null, null, null, null]),
      after
    ]
    this.sqlite.run(`INSERT OR REPLACE INTO ${this.features} VALUES (?, ?, 1, ?, ?, ?, ?, ?, ?)`, row)
    this.sqlite.run(`DELETE FROM ${this.boxes} WHERE slot = ?`, [slot])
    if (envelope !== null)
      this.sqlite.run(`INSERT INTO ${this.boxes} (slot, west, south, east, north) VALUES (?, ?, ?, ?, ?)`, [
        slot,
        ...envelope
      ])
    appendChange(this.sqlite, this.table, before, after)
    return after
  }

  private remove(slot: bigint, id: FeatureId): void {
    this.sqlite.run(`DELETE FROM ${this.features} WHERE slot = ?`, [slot])
    this.sqlite.run(`DELETE FROM ${this.boxes} WHERE slot = ?`, [slot])
    this.sqlite.run(
      'UPDATE tallies SET features = features - 1, highest_deleted_id = max(highest_deleted_id, ?) ' +
        'WHERE table_number = ?',
      [typeof id === 'number' ? id : 0, this.table]
    )
  }

  private find(id: string): [slot: bigint, record: Buffer] | undefined {
    return this.sqlite.row(`SELECT slot, record FROM ${this.features} WHERE id IN (?, ?)`, [
      idKey(id),
      numberWrittenAs(id) ?? null
    ])
  }

  /** The value of the property that the settings take ids from. */
  private idAmong(properties: Properties): FeatureId | undefined {
    return this.settings.id === undefined ? undefined : idOf(ownValue(properties, this.settings.id))
  }

  /** The next integer that was never an id, in a collection that has such ids; otherwise a UUID. */
  private newId(): FeatureId {
    // Every number sorts before the empty blob.
    const highest = this.sqlite.value(`SELECT max(id) FROM ${this.features} WHERE id < x''`)
    const deleted = this.sqlite.value('SELECT highest_deleted_id FROM tallies WHERE table_number = ?', [this.table])
    const next = Math.floor(Math.max(Number(highest), Number(deleted))) + 1
    return highest !== null && Number.isSafeInteger(next) && this.find(String(next)) === undefined ? next : randomUUID()
  }

  /**
   * Peers filter by the kinds that the catalog gave them, so a listed property keeps its kind. A new one may hold
   * anything.
   */
  private checkProperties({ id, properties }: Feature, earlier: FeatureRecord | null): void {
    const claimedId = this.idAmong(properties)
    if (
      claimedId !== undefined &&
      String(claimedId) !== String(id) &&
      (earlier === null || claimedId !== this.idAmong(earlier.parse().properties))
    ) {
      throw new DiscoError(
        'invalid',
        `The property ${JSON.stringify(this.settings.id)} holds the feature's id, so it must ` +
          `be ${JSON.stringify(String(id))}.`
      )
    }
    for (const [name, value] of Object.entries(properties)) {
      if (this.settings.hidden?.includes(name) === true)
        throw new DiscoError('invalid', `The property ${JSON.stringify(name)} cannot be written.`)
      const listed = Object.hasOwn(this.collection.properties, name) ? this.collection.properties[name] : undefined
      if (listed === undefined) this.recordProperty(name, 'any')
      if (listed === undefined || listed === 'any' || value === null) continue
      const [kinds, expected] = ACCEPTED[listed]
      const kind = kindOf(value)
      if (!kinds.includes(kind))
        throw new DiscoError(
          'invalid',
          `The property ${JSON.stringify(name)} must be ${expected}, not ${previewOf(value)}.`
        )
      if (listed === 'integer' && kind === 'number') this.recordProperty(name, 'number')
    }
  }

  /** Stores a property's kind, for the catalog that is built at the next start. */
  private recordProperty(name: string, kind: PropertyKind): void {
    this.sqlite.run(
      'INSERT OR IGNORE INTO written_properties SELECT ?, ?, ? WHERE ? ' +
        'OR (SELECT coalesce(max(rowid), 0) FROM written_properties) < ?',
      [this.table, JSON.stringify(name), kind, Number(kind !== 'any'), MAX_LISTED_PROPERTIES]
    )
  }
}

function updated(record: FeatureRecord, { geometry, properties = {}, add = {} }: Update): Omit<Feature, 'id'> {
  const current = record.parse()
  const patched = mergePatch(current.properties, properties) as Properties
  const sums = Object.entries(add).map(([name, amount]): [string, Json] => [
    name,
    sum(name, ownValue(patched, name) ?? 0, amount)
  ])
  return {
    geometry: geometry === undefined ? current.geometry : geometry,
    properties: { ...patched, ...Object.fromEntries(sums) }
  }
}

/** Exact for integers. */
function sum(name: string, base: Json, amount: number | bigint): number | bigint {
  if (typeof base !== 'number' && typeof base !== 'bigint')
    throw new DiscoError('invalid', `Cannot add to the property ${JSON.stringify(name)}: it is not a number.`)
  const rounded = Number(base) + Number(amount)
  if (!Number.isFinite(rounded))
    throw new DiscoError('invalid', `Cannot add to the property ${JSON.stringify(name)}: the sum is too large.`)
  if (![base, amount].every(term => typeof term === 'bigint' || Number.isSafeInteger(term))) return rounded
  const exact = BigInt(base) + BigInt(amount)
  return Number.isSafeInteger(Number(exact)) ? Number(exact) : exact
}

function ownValue(properties: Properties, name: string): Json {
  return Object.hasOwn(properties, name) ? properties[name] : null
}
