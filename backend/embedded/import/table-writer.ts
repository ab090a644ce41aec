import { setImmediate } from 'node:timers/promises'
import type { CollectionSettings } from '../../../model/feature/collection.js'
import type { Feature, FeatureId } from '../../../model/feature/feature.js'
import { packRecords, partsOf } from '../../../model/feature/record.js'
import { DensitySampler } from '../../../model/grid/density.js'
import { DiscoError } from '../../../runtime/errors.js'
import { type FileFeature, type Layer, columnCalled } from '../../files/layer.js'
import { listNames } from '../../error-text.js'
import { idKey, idOf, numberWrittenAs } from '../ids.js'
import { type StoredCollection, decodeRecords, encodeRecord, featureTables } from '../schema.js'
import type { Sqlite } from '../sqlite.js'
import { PropertyKinds } from './property-kinds.js'

const ROWS_PER_INDEX_STEP = 10_000

/** Fills one collection's tables, giving every feature an id of its own. */
export class TableWriter {
  private readonly features: string
  private readonly insertSql: string
  private readonly typeProperty: string
  private readonly density = new DensitySampler()
  private readonly properties: PropertyKinds
  /** The properties that the settings name and that no feature has had so far. */
  private readonly unseen: Set<string>
  private count = 0
  private hasNumberIds = false
  private hasNumeralIds = false
  private repeatedIds = 0
  private firstRepeatedId = ''

  constructor(
    private readonly sqlite: Sqlite,
    private readonly table: number,
    private readonly layer: Layer,
    private readonly settings: CollectionSettings
  ) {
    this.features = `features_${table}`
    this.insertSql = `INSERT INTO ${this.features} VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)
      ON CONFLICT (slot) DO UPDATE SET id = excluded.id, record = excluded.record ON CONFLICT (id) DO NOTHING`
    this.typeProperty = settings.type ?? columnCalled('type', Object.keys(layer.columns ?? {})) ?? 'type'
    this.properties = new PropertyKinds(layer.holdsOnlyText === true)
    this.unseen = new Set([settings.id ?? [], settings.type ?? [], settings.hidden ?? []].flat())
    if (settings.type !== undefined && settings.hidden?.includes(settings.type) === true) {
      throw this.badSettings(`the type property ${JSON.stringify(settings.type)} cannot be hidden`)
    }
    sqlite.exec(featureTables(table))
  }

  add({ id, geometry, properties }: FileFeature): void {
    const { id: idProperty, hidden = [] } = this.settings
    const ownId = idOf(
      idProperty === undefined ? id : Object.hasOwn(properties, idProperty) ? properties[idProperty] : null
    )
    for (const name of this.unseen) if (Object.hasOwn(properties, name)) this.unseen.delete(name)
    for (const name of hidden) delete properties[name]
    const slot = this.count + 1
    const feature = { id: ownId ?? slot, geometry, properties }
    if (!this.insert(slot, feature, ownId !== undefined)) this.resolveIdClash(slot, feature, ownId !== undefined)
    this.count++
    this.properties.add(properties)
  }

  collection(): StoredCollection {
    const { name, title = name, description, attribution, geometryName = 'geometry', columns = {} } = this.layer
    const { geometry = geometryName, hidden = [] } = this.settings
    if (geometry !== geometryName) {
      throw this.badSettings(
        `there is no geometry ${JSON.stringify(geometry)}; its geometry is ${JSON.stringify(geometryName)}`
      )
    }
    const properties = this.properties.kinds(columns)
    const unknown = [...this.unseen].find(property => !Object.hasOwn(columns, property))
    if (unknown !== undefined) {
      throw this.badSettings(
        `there is no property ${JSON.stringify(unknown)}; it has: ${listNames(Object.keys(properties))}`
      )
    }
    for (const property of hidden) delete properties[property]
    return {
      id: name,
      title,
      description,
      attribution,
      ...this.density.result(this.count),
      geometryName,
      typeProperty: this.typeProperty,
      properties,
      ...(this.properties.hasOverflowed && { hasUnlistedProperties: true })
    }
  }

  warnings(): string[] {
    if (this.repeatedIds === 0) return []
    return [
      `collection ${JSON.stringify(this.layer.name)}: ${this.repeatedIds} features repeat an earlier id, first ` +
        `${JSON.stringify(this.firstRepeatedId)}; each is served as that id, a tilde and its number in the file`
    ]
  }

  async buildIndex(progress: (fraction: number) => void): Promise<void> {
    const sql = `INSERT INTO boxes_${this.table} SELECT slot, west, east, south, north FROM ${this.features}
      WHERE slot > ? AND slot <= ? AND west IS NOT NULL`
    for (let slot = 0; slot < this.count; slot += ROWS_PER_INDEX_STEP) {
      progress(slot / this.count)
      await setImmediate()
      this.sqlite.run(sql, [slot, slot + ROWS_PER_INDEX_STEP])
    }
  }

  /** Writes the feature into the slot, or renames the one already there. False if its id is taken. */
  private insert(slot: number, feature: Feature, hasOwnId: boolean): boolean {
    if (this.mayClashAsText(feature.id) && this.holderOf(feature.id) !== undefined) return false
    const parts = partsOf(feature, this.typeProperty)
    const { id, type, envelope } = parts
    const bounds = envelope ?? [null, null, null, null]
    const row = [
      slot,
      idKey(id),
      Number(hasOwnId),
      type === null ? null : Buffer.from(type),
      ...bounds,
      encodeRecord(parts)
    ]
    if (this.sqlite.run(this.insertSql, row) === 0) return false
    if (envelope !== null && slot > this.count) this.density.add(envelope)
    return true
  }

  /**
   * 7 and "7" are the same id in a URL, but differ in the unique index, so such a clash needs a look-up. A file that
   * does not mix numeric ids with ids that are numerals as text is spared it.
   */
  private mayClashAsText(id: FeatureId): boolean {
    if (typeof id !== 'string') this.hasNumberIds = true
    else if (numberWrittenAs(id) !== undefined) this.hasNumeralIds = true
    else return false
    return this.hasNumberIds && this.hasNumeralIds
  }

  private holderOf(id: FeatureId): [slot: bigint, hasOwnId: bigint, record: Buffer] | undefined {
    const text = String(id)
    return this.sqlite.row(`SELECT slot, has_own_id, record FROM ${this.features} WHERE id IN (?, ?)`, [
      idKey(text),
      numberWrittenAs(text) ?? null
    ])
  }

  /** An id from the file wins over a generated one. Otherwise the earlier feature keeps the id. */
  private resolveIdClash(slot: number, feature: Feature, hasOwnId: boolean): void {
    const holder = this.holderOf(feature.id)
    if (hasOwnId && holder?.[1] === 0n) {
      this.insertRenamed(Number(holder[0]), packRecords(decodeRecords(holder[2]))[0].parse(), 'feature')
      this.insert(slot, feature, true)
      return
    }
    if (hasOwnId && ++this.repeatedIds === 1) this.firstRepeatedId = String(feature.id)
    this.insertRenamed(slot, feature, hasOwnId ? String(feature.id) : 'feature')
  }

  private insertRenamed(slot: number, feature: Feature, stem: string): void {
    let id = `${stem}~${slot}`
    while (this.holderOf(id) !== undefined) id += '~'
    this.insert(slot, { ...feature, id }, false)
  }

  private badSettings(fault: string): DiscoError {
    return new DiscoError(
      'invalid',
      `the settings of collection ${JSON.stringify(this.layer.name)} do not fit: ${fault}`
    )
  }
}
