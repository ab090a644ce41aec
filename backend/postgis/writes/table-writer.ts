import { randomUUID } from 'node:crypto'
import { isDeepStrictEqual } from 'node:util'
import { type Create, type Replace, type Update, type Write, checkTarget } from '../../../model/change/write.js'
import type { FeatureId, Geometry, Properties } from '../../../model/feature/feature.js'
import { type Json, stringifyJson } from '../../../model/feature/json.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import { mergePatch } from '../../merge-patch.js'
import { listNames } from '../../error-text.js'
import type { Column } from '../catalog/column.js'
import type { Table } from '../catalog/table.js'
import { type Run, isGeometryFault } from '../database.js'
import { recordsOfRows } from '../read/records.js'
import { type Sql, anyOf, identifier, joined, sql } from '../sql.js'
import { geometrySql, isJson, patchedJson, sumSql, valueSql } from './values.js'

/** By column name. */
type Assignments = Map<string, Sql>

/** Applies writes to one table, inside a transaction. `isolatesBadGeometry` is as for `recordsOfRows`. */
export class TableWriter {
  private readonly name: string

  constructor(
    private readonly run: Run,
    private readonly table: Table,
    private readonly isolatesBadGeometry: boolean
  ) {
    this.name = JSON.stringify(table.collection.id)
    if (table.key.names.length === 0)
      throw new DiscoError('read-only', `${this.name} takes no writes, because its table has no key.`)
  }

  /** Locks the rows in key order, so that two batches cannot each hold a row that the other waits for. */
  async lock(ids: readonly string[]): Promise<void> {
    const { name, key } = this.table
    await this.run(sql`SELECT FROM ${name} t WHERE ${anyOf(ids.map(key.is))} ORDER BY ${key.order} FOR UPDATE`)
  }

  async apply(write: Write): Promise<FeatureRecord | null> {
    if (write.op === 'create') return await this.create(write)
    const { name, key } = this.table
    const current = checkTarget(write, await this.find(write.id, sql`FOR UPDATE`))
    if (write.op === 'delete') {
      await this.change(sql`DELETE FROM ${name} t WHERE ${key.is(write.id)}`)
      return null
    }
    const assignments = write.op === 'replace' ? this.replacement(write, current) : this.update(write, current)
    if (assignments.size === 0) return current
    const list = joined([...assignments].map(([column, value]) => sql`${identifier(column)} = ${value}`))
    return await this.written(await this.change(sql`UPDATE ${name} t SET ${list} WHERE ${key.is(write.id)}`))
  }

  private async create({ id, geometry, properties }: Create): Promise<FeatureRecord> {
    const { name, key, placement } = this.table
    const assignments = this.assigned(properties).set(placement.column.name, geometrySql(placement, geometry))
    const [keyColumn] = key.names.map(each => this.column(each))
    if (key.names.length === 1 && (properties[keyColumn.name] ?? null) === null) {
      assignments.set(keyColumn.name, id === undefined ? await this.newId(keyColumn) : idSql(keyColumn, id))
    }
    if (!key.isEnforced) await this.lockInserts()
    const columns = joined([...assignments.keys()].map(column => identifier(column)))
    const created = await this.change(
      sql`INSERT INTO ${name} AS t (${columns}) VALUES (${joined([...assignments.values()])})`
    )
    if (id !== undefined && String(id) !== created) {
      throw new DiscoError(
        'invalid',
        `The id ${JSON.stringify(String(id))} does not agree with "${key.names.join('", "')}", which would make ` +
          `it ${JSON.stringify(created)}.`
      )
    }
    return await this.written(created)
  }

  private async newId(column: Column): Promise<Sql> {
    if (column.hasDefault) return sql`DEFAULT`
    if (['text', 'varchar', 'uuid'].includes(column.type)) return sql`${randomUUID()}`
    if (column.kind !== 'integer') throw new DiscoError('invalid', `A new feature of ${this.name} needs an id.`)
    await this.lockInserts()
    return sql`(SELECT coalesce(max(${column.stored}), 0) + 1 FROM ${this.table.name} t)`
  }

  /** An advisory lock that keeps two of DiSCO's insertions from taking the same id where no index or sequence does. */
  private async lockInserts(): Promise<void> {
    await this.run(sql`SELECT pg_advisory_xact_lock(hashtext('disco'), hashtext(${this.table.name.render().text}))`)
  }

  /** Hidden columns are not among the table's, and so keep their values. */
  private replacement({ geometry, properties }: Replace, current: FeatureRecord): Assignments {
    const { columns, key, placement } = this.table
    const assignments = this.assigned(this.withoutKey(properties, current), current.feature().properties)
    for (const { name, isComputed } of columns.values()) {
      if (!Object.hasOwn(properties, name) && !isComputed && !key.names.includes(name))
        assignments.set(name, sql`DEFAULT`)
    }
    return isSameGeometry(geometry, current)
      ? assignments
      : assignments.set(placement.column.name, geometrySql(placement, geometry))
  }

  private update({ geometry, properties = {}, add = {} }: Update, current: FeatureRecord): Assignments {
    const { key, placement } = this.table
    const stored = current.feature().properties
    const assignments: Assignments = new Map()
    for (const [name, patch] of Object.entries(this.withoutKey(properties, current))) {
      const column = this.column(name)
      const value = mergePatch(stored[name], patch)
      if (value === null) assignments.set(name, sql`NULL`)
      else if (!isUnchanged(value, stored, name))
        assignments.set(name, isJson(column) ? sql`${patchedJson(current.json, name, patch)}` : valueSql(column, value))
    }
    for (const [name, amount] of Object.entries(add)) {
      if (key.names.includes(name)) throw keyIsFixed(name)
      assignments.set(
        name,
        sumSql(this.column(name), Object.hasOwn(properties, name) ? properties[name] : undefined, amount)
      )
    }
    if (geometry === undefined || (geometry !== null && isSameGeometry(geometry, current))) return assignments
    return assignments.set(placement.column.name, geometrySql(placement, geometry))
  }

  /** Skips computed and unchanged properties, so that a feature that was read can be sent back as it is. */
  private assigned(properties: Properties, served: Properties = {}): Assignments {
    const changed = Object.entries(properties).filter(
      ([name, value]) => !this.column(name).isComputed && !isUnchanged(value, served, name)
    )
    return new Map(changed.map(([name, value]) => [name, valueSql(this.column(name), value)]))
  }

  private withoutKey(properties: Properties, current: FeatureRecord): Properties {
    const { names } = this.table.key
    const textOf = (value: Json): string => (typeof value === 'string' ? value : stringifyJson(value))
    const changed = names.find(
      name => Object.hasOwn(properties, name) && textOf(properties[name]) !== textOf(current.feature().properties[name])
    )
    if (changed !== undefined) throw keyIsFixed(changed)
    return Object.fromEntries(Object.entries(properties).filter(([name]) => !names.includes(name)))
  }

  /** A hidden column is refused in the same words as one that is not there. */
  private column(name: string): Column {
    const { columns } = this.table
    const column = columns.get(name)
    if (column !== undefined) return column
    throw new DiscoError(
      'invalid',
      `${this.name} has no property ${JSON.stringify(name)}; it has: ${listNames([...columns.keys()])}.`
    )
  }

  /** Runs a statement that is to change one row, and gives that row's id. */
  private async change(statement: Sql): Promise<string> {
    const [row] = await this.run(sql`${statement} RETURNING ${this.table.key.text}`).catch((error: unknown) => {
      throw isGeometryFault(error)
        ? new DiscoError('invalid', `${this.name} cannot hold this geometry: ${messageOf(error)}.`)
        : error
    })
    if (row === undefined) throw new DiscoError('conflict', `A trigger or policy of ${this.name} declined the write.`)
    if (row[0] === null) throw new DiscoError('invalid', `A feature of ${this.name} needs an id.`)
    return row[0]
  }

  /** Reads the row again, since the table's own triggers may have changed it after the statement. */
  private async written(id: string): Promise<FeatureRecord> {
    const record = await this.find(id, sql``)
    if (record === undefined)
      throw new DiscoError('conflict', `A trigger or policy of ${this.name} would hide the feature once it is written.`)
    return record
  }

  private async find(id: string, locking: Sql): Promise<FeatureRecord | undefined> {
    const { name, key, columns, placement } = this.table
    const stored = joined([...columns.values(), placement.column].map(column => column.stored))
    const rows = sql`(SELECT ${stored} FROM ${name} t WHERE ${key.is(id)} ${locking})`
    const found = (await recordsOfRows(this.run, this.table, rows, this.isolatesBadGeometry)).filter(
      record => record !== null && String(record.id) === id
    )
    if (found.length > 1)
      throw new DiscoError('conflict', `Another feature of ${this.name} has the id ${JSON.stringify(id)}.`)
    return found[0] ?? undefined
  }
}

/**
 * A value that is sent back as it was read must not be assigned. The round trip rounds a long decimal and turns NaN
 * into null, and the column may be one that a view computes or that the role may not update.
 */
function isUnchanged(value: Json, served: Properties, name: string): boolean {
  return Object.hasOwn(served, name) && stringifyJson(served[name]) === stringifyJson(value)
}

/** An unchanged geometry must not be assigned either, since its GeoJSON has lost any curves and measures. */
function isSameGeometry(geometry: Geometry | null, current: FeatureRecord): boolean {
  return isDeepStrictEqual(geometry, current.parse().geometry)
}

/** Binds the id as text for the column's type to parse, since an id past 2^53 arrives as a string. */
function idSql(column: Column, id: FeatureId): Sql {
  return column.kind === 'string' ? valueSql(column, String(id)) : sql`${String(id)}`
}

function keyIsFixed(name: string): DiscoError {
  return new DiscoError(
    'invalid',
    `The property ${JSON.stringify(name)} holds the feature's id, and cannot be changed.`
  )
}
