import type { CollectionSettings } from '../../../model/feature/collection.js'
import { type FeatureId, integerId } from '../../../model/feature/feature.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import type { Run } from '../database.js'
import { ALWAYS, NEVER, type Sql, allOf, identifier, joined, sql } from '../sql.js'
import { type Column, isBinaryInteger, isBindable, isUuid, textIsAmong } from './column.js'
import type { Relation } from './discover.js'

/** How a table's rows get their ids. */
export interface Key {
  /** The columns it is made from; none when it is a digest of the row. */
  names: string[]
  /** Set when a unique index guarantees that ids differ. */
  isEnforced?: true
  /** Set when the key's own index, if it has one, is in the order of `order` whatever its collation. */
  isIndexInOrder?: true
  /** Set when it is one column of type `text` or `varchar`. */
  isPlainText?: boolean
  text: Sql
  /** Sorts as `compareIds` does. */
  order: Sql
  isPresent: Sql
  parse: (text: string) => FeatureId
  /** Holds for every id after this one, and perhaps for a few others. */
  after: (id: FeatureId) => Sql
  /** Holds for the id that reads as this text, and perhaps for a few others. */
  is: (text: string) => Sql
  /** Holds for the rows whose `text` is among these, which the database gave. */
  among: (texts: string[]) => Sql
}

const USUAL_NAMES = ['id', 'fid', 'gid', 'ogc_fid', 'objectid', 'uuid']
/**
 * For a column with no unique index, this many rows are checked for duplicates at the start, and every answer later.
 */
const ROWS_CHECKED = 200_000
const DIGEST_LENGTH = 32

interface KeyCandidates {
  relation: Relation
  columns: readonly Column[]
  geometry: Sql
  isUtf8: boolean
}

/**
 * Picks the column that the settings name, else a unique index, else a column with a usual name, else a digest of the
 * row.
 */
export async function chooseKey(
  run: Run,
  candidates: KeyCandidates,
  settings: CollectionSettings,
  log: Log
): Promise<Key> {
  const { relation, columns, geometry, isUtf8 } = candidates
  const named = (name: string): Column | undefined => columns.find(column => column.name === name)
  const indexed = relation.uniqueKeys
    .map(names => names.map(named))
    .filter((key): key is Column[] => !key.includes(undefined))
  const certain = indexed.filter(key => key.every(column => column.isRequired))
  const isUsable = (key: Column[]): Promise<boolean> => looksUnique(run, relation, keyOf(key, isUtf8))
  const enforced = certain.find(key => settings.id === undefined || (key.length === 1 && key[0].name === settings.id))
  if (enforced !== undefined) return { ...keyOf(enforced, isUtf8), isEnforced: true }
  if (settings.id !== undefined) {
    const key = columns.filter(column => column.name === settings.id)
    if (key.length > 0 && (await isUsable(key))) return keyOf(key, isUtf8)
    throw new DiscoError(
      'invalid',
      `the id column "${settings.id}" must hold a different value in every row, and no NULL`
    )
  }
  const usual = USUAL_NAMES.flatMap(name =>
    columns.filter(column => column.name.toLowerCase() === name).map(column => [column])
  )
  for (const key of [...indexed, ...usual]) {
    if (await isUsable(key)) return keyOf(key, isUtf8)
  }
  log.warn(
    { table: `${relation.schema}.${relation.name}` },
    'found no key, so ids are digests that change with the row: ' +
      'add a primary key, or name a unique column in the setting "id"'
  )
  return digestKey([...columns.map(column => column.stored), geometry])
}

/** Whether an index is sure to serve `key.among`. */
export function isFoundByIndex({ isEnforced, isIndexInOrder, isPlainText }: Key): boolean {
  return isEnforced === true && (isIndexInOrder === true || isPlainText === true)
}

async function looksUnique(run: Run, { schema, name }: Relation, key: Key): Promise<boolean> {
  const [[isUnique]] = await run(sql`SELECT count(*) = count(DISTINCT id)
    FROM (SELECT ${key.order} AS id FROM ${identifier(schema, name)} t LIMIT ${ROWS_CHECKED}) ids`)
  return isUnique === 't'
}

function keyOf(columns: Column[], isUtf8: boolean): Key {
  const names = columns.map(column => column.name)
  if (columns.length > 1) return textKey(names, sql`ROW(${joined(columns.map(column => column.stored))})::text`, isUtf8)
  const [column] = columns
  const { stored } = column
  const isPresent = column.isRequired ? ALWAYS : sql`${stored} IS NOT NULL`
  if (isBinaryInteger(column) || /^numeric\((\d|1[0-8]),0\)$/.test(column.declaration))
    return integerKey(column, isPresent)
  const key = { ...textKey(names, column.kind === 'string' ? column.served : sql`${stored}::text`, isUtf8), isPresent }
  if (column.kind !== 'string') return key
  const is = (text: string): Sql => (isBindable(text, isUtf8) ? textIsAmong(column, [text]) : key.is(text))
  const among = (texts: string[]): Sql => textIsAmong(column, texts)
  if (column.type !== 'uuid') return { ...key, is, among, isPlainText: ['text', 'varchar'].includes(column.type) }
  return {
    ...key,
    is,
    among,
    isIndexInOrder: true,
    order: stored,
    after: id => (typeof id === 'string' && isUuid(id) ? sql`${stored} > ${id}::uuid` : key.after(id))
  }
}

function integerKey({ name, stored, isServable }: Column, isPresent: Sql): Key {
  const fits = (value: bigint): boolean => BigInt.asIntN(64, value) === value
  return {
    names: [name],
    isIndexInOrder: true,
    among: texts => sql`${stored} = ANY(${texts}::int8[])`,
    text: stored,
    order: stored,
    isPresent: allOf([isPresent, isServable]),
    parse: text => (text.length < 16 ? Number(text) : integerId(BigInt(text))),
    after: id => {
      if (typeof id === 'string') return NEVER
      const floor = typeof id === 'bigint' ? id : BigInt(Math.floor(id))
      return fits(floor) ? sql`${stored} > ${floor}::int8` : floor < 0 ? ALWAYS : NEVER
    },
    is: text => (/^-?\d{1,19}$/.test(text) && fits(BigInt(text)) ? sql`${stored} = ${text}::int8` : NEVER)
  }
}

function textKey(names: string[], text: Sql, isUtf8: boolean): Key {
  const order = isUtf8 ? sql`${text} COLLATE "C"` : sql`convert_to(${text}, 'UTF8')`
  // PostgreSQL's text can hold neither a NUL nor half a surrogate pair, so the value is cut before the first. That
  // prefix sorts no later than the whole.
  const bindable = (value: string): string | Buffer => {
    const [start] = value.split(/[\0\p{Surrogate}]/u)
    return isUtf8 ? start : Buffer.from(start)
  }
  return {
    names,
    text,
    order,
    isPresent: ALWAYS,
    parse: id => id,
    among: texts => sql`${text} COLLATE "C" = ANY(${texts}::text[])`,
    after: id => (typeof id === 'string' ? sql`${order} > ${bindable(id)}` : ALWAYS),
    is: id => sql`${order} = ${bindable(id)}`
  }
}

/** Identical rows have the same digest, and `duplicateRowId` tells them apart. */
function digestKey(values: Sql[]): Key {
  const key = textKey([], sql`md5(ROW(${joined(values)})::text)`, true)
  const digestOf = (id: string): string => /^[\da-f]*/.exec(id.slice(0, DIGEST_LENGTH))?.[0] ?? ''
  return {
    ...key,
    after: id => (typeof id === 'string' ? sql`${key.order} >= ${digestOf(id)}` : ALWAYS),
    is: id => key.is(digestOf(id))
  }
}

/** The id of the `ordinal`th of several identical rows, from the second on. The padding keeps them in order. */
export function duplicateRowId(digest: string, ordinal: number): string {
  return `${digest}-${String(ordinal).padStart(9, '0')}`
}
