import type { PropertyKind } from '../../../model/feature/collection.js'
import { ALWAYS, type Sql, identifier, joined, sql } from '../sql.js'
import type { Attribute } from './discover.js'

/** A column that is served as a property. Statements call its table `t`. */
export interface Column extends Attribute {
  kind: PropertyKind
  /** The stored value, which an index may cover. */
  stored: Sql
  /**
   * False where a stored value has no form in the model, and is served as null: NaN, an infinite number, a year outside
   * 1 to 9999.
   */
  isServable: Sql
  /** The property's value, ready for `row_to_json`. */
  served: Sql
}

const INTEGER_TYPES = ['int2', 'int4', 'int8']

export function isSpatial({ type }: Attribute): boolean {
  return type === 'geometry' || type === 'geography'
}

export function isBinaryInteger({ type }: Attribute): boolean {
  return INTEGER_TYPES.includes(type)
}

export function columnOf(attribute: Attribute): Column {
  const stored = sql`t.${identifier(attribute.name)}`
  const column = (kind: PropertyKind, value: Sql, isServable = ALWAYS): Column => ({
    ...attribute,
    kind,
    stored,
    isServable,
    served: isServable === ALWAYS ? value : sql`CASE WHEN ${isServable} THEN ${value} END`
  })
  const isFinite = sql`${stored} - ${stored} = 0`
  const isInYearRange = sql`(${stored} >= '0001-01-01' AND ${stored} < '10000-01-01' OR NOT isfinite(${stored}))`
  if (isBinaryInteger(attribute)) return column('integer', stored)
  switch (attribute.type) {
    case 'numeric':
      return column(attribute.declaration.endsWith(',0)') ? 'integer' : 'number', stored, isFinite)
    case 'float4':
    case 'float8':
      return column('number', stored, isFinite)
    case 'bool':
      return column('boolean', stored)
    case 'date':
      return column('date', stored, isInYearRange)
    // Sessions run in UTC, and a timestamp without a zone is taken to be in UTC.
    case 'timestamp':
    case 'timestamptz':
      return column(
        'timestamp',
        sql`replace(replace(${stored}::timestamptz::text, ' ', 'T'), '+00', 'Z')`,
        isInYearRange
      )
    // A cast to text would add "/32" to a host's address.
    case 'inet':
      return column('string', sql`abbrev(${stored})`)
    case 'json':
      return column('any', onOneLine(stored))
    case 'jsonb':
    case 'hstore':
      return column('any', stored)
  }
  return attribute.category === 'A' || attribute.category === 'C'
    ? column('any', onOneLine(sql`to_json(${stored})`))
    : column('string', sql`${stored}::text`)
}

/**
 * The type `json` keeps the line breaks it was written with, also inside an array or a composite. They can only lie
 * between tokens.
 */
function onOneLine(json: Sql): Sql {
  return sql`translate(${json}::text, chr(10) || chr(13), '')::json`
}

/** A query for one row, which `row_to_json` turns into a feature's properties. */
export function selectProperties(columns: readonly Column[]): Sql {
  return sql`SELECT ${joined(columns.map(({ name, served }) => sql`${served} AS ${identifier(name)}`))}`
}

/** Whether the server can take the text as a value and compares it by code point. */
export function isBindable(text: string, isUtf8: boolean): boolean {
  return !text.includes('\0') && !(isUtf8 ? /\p{Surrogate}/u : /\P{ASCII}/u).test(text)
}

/** The condition that a string column equals one of the texts, stated so that an index on the column can serve it. */
export function textIsAmong({ type, stored, served }: Column, texts: readonly string[]): Sql {
  if (type === 'uuid') return sql`${stored} = ANY(${texts.filter(isUuid)}::uuid[])`
  // The first test can use the column's index, but its collation may call different texts equal. The second, in "C", is
  // exact but seldom has an index.
  return sql`(${served}::text = ANY(${texts}::text[]) AND ${served}::text COLLATE "C" = ANY(${texts}::text[]))`
}

export function isUuid(text: string): boolean {
  return /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(text)
}
