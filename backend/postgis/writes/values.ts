import type { Geometry } from '../../../model/feature/feature.js'
import { type Json, STRING_OR_NUMBER, stringifyJson } from '../../../model/feature/json.js'
import { parseInstant } from '../../../model/feature/time.js'
import { DiscoError } from '../../../runtime/errors.js'
import { mergePatch } from '../../merge-patch.js'
import { previewOf } from '../../error-text.js'
import type { Column } from '../catalog/column.js'
import { LON_LAT, type Placement, isLonLat } from '../read/shape.js'
import { Sql, sql } from '../sql.js'

const KIND_NAMES = {
  string: 'a string',
  integer: 'an integer',
  number: 'a number',
  boolean: 'true or false',
  date: 'a date such as 2024-05-17',
  timestamp: 'an RFC 3339 timestamp',
  any: 'an array or an object, as its column is'
}

/** A property's value, for assigning to its column. It has no cast, since a cast would silently truncate long text. */
export function valueSql(column: Column, value: Json): Sql {
  if (value === null) return sql`NULL`
  if (!fits(column, value))
    throw new DiscoError(
      'invalid',
      `The property ${JSON.stringify(column.name)} must be ${KIND_NAMES[column.kind]}, not ${previewOf(value)}.`
    )
  if (column.kind === 'timestamp') return sql`${value}::timestamptz`
  if (column.kind !== 'any') return sql`${value}`
  const json = stringifyJson(value)
  if (isJson(column)) return sql`${json}`
  if (column.type === 'hstore')
    return sql`(SELECT coalesce(hstore(array_agg(key), array_agg(value)), '') FROM json_each_text(${json}))`
  const type = new Sql([column.declaration], [])
  return sql`(SELECT value FROM json_to_record(${`{"value":${json}}`}) given (value ${type}))`
}

/** The stored value, or else `base`, plus an amount. */
export function sumSql(column: Column, base: Json | undefined, amount: number | bigint): Sql {
  const name = JSON.stringify(column.name)
  if (column.kind !== 'integer' && column.kind !== 'number')
    throw new DiscoError('invalid', `Cannot add to the property ${name}: it is not a number.`)
  if (!fits(column, amount))
    throw new DiscoError(
      'invalid',
      `The amount to add to ${name} must be ${KIND_NAMES[column.kind]}, not ${previewOf(amount)}.`
    )
  const type = column.type.startsWith('float') ? sql`float8` : sql`numeric`
  return sql`coalesce(${base === undefined ? column.served : valueSql(column, base)}::${type}, 0) + ${amount}::${type}`
}

/** A geometry, for assigning to its column. */
export function geometrySql({ column, writtenSrid: srid }: Placement, geometry: Geometry | null): Sql {
  if (geometry === null) return column.isComputed ? sql`DEFAULT` : sql`NULL`
  if (column.isComputed)
    throw new DiscoError(
      'invalid',
      'The database generates the geometry: write the properties that it comes from, with "geometry": null.'
    )
  const givenSrid = isLonLat(srid) ? srid : LON_LAT
  const given = sql`ST_SetSRID(ST_GeomFromGeoJSON(${JSON.stringify(geometry)}::text), ${givenSrid}::int)`
  const converted = isLonLat(srid) ? given : sql`ST_Transform(${given}, ${srid}::int)`
  return column.declaration.includes('(Multi') ? sql`ST_Multi(${converted})` : converted
}

export function isJson({ type }: Column): boolean {
  return type === 'json' || type === 'jsonb'
}

function fits(column: Column, value: Json): boolean {
  switch (column.kind) {
    case 'integer':
      return typeof value === 'bigint' || Number.isInteger(value)
    case 'number':
      return typeof value === 'bigint' || Number.isFinite(value)
    case 'date':
      return typeof value === 'string' && value.length <= 10 && parseInstant(value) !== null
    case 'timestamp':
      return typeof value === 'string' && parseInstant(value) !== null
    case 'any':
      return isJson(column) || (typeof value === 'object' && Array.isArray(value) === (column.category === 'A'))
    case 'string':
      return typeof value === 'string' && !/\p{Surrogate}/u.test(value)
    case 'boolean':
      return typeof value === 'boolean'
  }
}

/**
 * The text of a feature's property once it is patched. The numbers that the patch leaves alone keep all their digits.
 */
export function patchedJson(featureJson: Uint8Array, name: string, patch: Json): string {
  const { sproperties: properties } = parseMarked(Buffer.from(featureJson).toString()) as Record<
    string,
    Record<string, Json>
  >
  const merged = mergePatch(properties[`s${name}`], parseMarked(stringifyJson(patch)))
  return JSON.stringify(merged).replace(STRING_OR_NUMBER, token =>
    token[1] === 's' ? `"${token.slice(2)}` : token.slice(2, -1)
  )
}

/**
 * Parses JSON without rounding numbers. Each number becomes a string that starts with `n`, and each real string and
 * member name gets the prefix `s`.
 */
function parseMarked(text: string): Json {
  return JSON.parse(
    text.replace(STRING_OR_NUMBER, token => (token[0] === '"' ? `"s${token.slice(1)}` : `"n${token}"`))
  ) as Json
}
