/** Translates a filter's comparisons to SQL. `Bounds` in sql.ts explains the `may` and `must` that each one returns. */
import { instantLiteral } from '../../../model/feature/time.js'
import type { Comparison, Operand } from '../../../model/filter/expression.js'
import { foldAccents, foldCase } from '../../../model/filter/predicates/text.js'
import { type Column, isBinaryInteger, isBindable, textIsAmong } from '../catalog/column.js'
import type { Table } from '../catalog/table.js'
import { type Bounds, NEVER, type Sql, UNDECIDED, allOf, anyOf, exactly, sql } from '../sql.js'

type Literal = string | number | bigint | boolean

const OPERATORS: Record<Comparison, Sql> = {
  '=': sql`=`,
  '<>': sql`<>`,
  '<': sql`<`,
  '<=': sql`<=`,
  '>': sql`>`,
  '>=': sql`>=`
}
const MIRRORED: Record<Comparison, Comparison> = { '=': '=', '<>': '<>', '<': '>', '<=': '>=', '>': '<', '>=': '<=' }

export function columnNamedBy(table: Table, operand: Operand): Column | undefined {
  return operand.kind === 'property' ? table.columns.get(operand.name) : undefined
}

/** Bounds on the rows for which `left comparison right` is true. */
export function comparisonBounds(table: Table, left: Operand, comparison: Comparison, right: Operand): Bounds {
  const value = literalOf(right)
  if (literalOf(left) !== undefined)
    return value === undefined ? comparisonBounds(table, right, MIRRORED[comparison], left) : UNDECIDED
  const column = columnNamedBy(table, left)
  const operator = OPERATORS[comparison]
  if (value === undefined) return columnsCompared(table, column, operator, columnNamedBy(table, right))
  if (column?.kind === 'date' || column?.kind === 'timestamp') {
    const instant = typeof value === 'string' ? instantLiteral(value)?.value : undefined
    // PostgreSQL has no year 0, and stops at microseconds.
    if (instant === undefined || /^0000|\.\d{7}/.test(instant)) return UNDECIDED
    return exactly(allOf([sql`${column.stored} ${operator} ${instant}::timestamptz`, column.isServable]))
  }
  if (right.kind === 'date' || right.kind === 'timestamp') return UNDECIDED
  if (typeof value === 'string') {
    if (comparison === '=') return membershipBounds(table, left, [right], true)
    return isBindable(value, table.isUtf8)
      ? textBounds(table, left, text => sql`${text} ${operator} ${value}`)
      : UNDECIDED
  }
  if (typeof value === 'boolean')
    return column?.kind === 'boolean' ? exactly(sql`${column.stored} ${operator} ${value}`) : UNDECIDED
  return column?.kind === 'integer' || column?.kind === 'number' ? numberBounds(column, comparison, value) : UNDECIDED
}

/**
 * Bounds on the rows for which `value IN (list)` has this truth; `undefined` unless the list can be bound as one array.
 */
export function listBounds(table: Table, value: Operand, list: Operand[], truth: boolean): Bounds | undefined {
  const column = columnNamedBy(table, value)
  const members = list.map(member =>
    member.kind === 'date' || member.kind === 'timestamp' ? undefined : literalOf(member)
  )
  if (column !== undefined && isBinaryInteger(column) && members.every(isInt64)) {
    return exactly(
      truth ? sql`${column.stored} = ANY(${members}::int8[])` : sql`${column.stored} <> ALL(${members}::int8[])`
    )
  }
  const isTextual = (column?.kind ?? 'string') === 'string' && members.every(member => typeof member === 'string')
  return isTextual ? membershipBounds(table, value, list, truth) : undefined
}

function membershipBounds(table: Table, value: Operand, list: Operand[], truth: boolean): Bounds {
  const texts = list.map(member => literalOf(member) as string)
  if (!texts.every(text => isBindable(text, table.isUtf8))) return UNDECIDED
  const column = columnNamedBy(table, value)
  if (truth && column?.kind === 'string') return exactly(textIsAmong(column, texts))
  return textBounds(table, value, text =>
    truth ? sql`${text} = ANY(${texts}::text[])` : sql`${text} <> ALL(${texts}::text[])`
  )
}

/** Bounds on the rows for which `value LIKE pattern` has this truth. */
export function likeBounds(table: Table, value: Operand, patternOperand: Operand, truth: boolean): Bounds {
  const pattern = literalOf(patternOperand)
  if (typeof pattern !== 'string' || !isBindable(pattern, table.isUtf8)) return UNDECIDED
  // PostgreSQL refuses an escape at the end, and in some other encodings `_` is one byte.
  if (pattern.endsWith('\\') || (!table.isUtf8 && pattern.includes('_'))) return UNDECIDED
  return textBounds(table, value, text => (truth ? sql`${text} LIKE ${pattern}` : sql`${text} NOT LIKE ${pattern}`))
}

/**
 * A test on a string column. SQL folds case and accents as the model does only in ASCII, so other rows stay undecided.
 */
function textBounds(table: Table, operand: Operand, test: (text: Sql) => Sql): Bounds {
  const folds: string[] = []
  for (; operand.kind === 'casei' || operand.kind === 'accenti'; operand = operand.arg) folds.push(operand.kind)
  const column = columnNamedBy(table, operand)
  if (column?.kind !== 'string') return UNDECIDED
  const text = sql`${column.served} COLLATE "C"`
  if (folds.length === 0) return exactly(test(text))
  const holds = test(folds.includes('casei') ? sql`lower(${text})` : text)
  const isForeign = sql`${text} ~ '[^[:ascii:]]'`
  return { may: anyOf([holds, isForeign]), must: allOf([holds, sql`NOT ${isForeign}`]) }
}

function numberBounds(column: Column, comparison: Comparison, value: number | bigint): Bounds {
  const { stored, type, isServable } = column
  if (!Number.isFinite(Number(value))) return UNDECIDED
  if (isBinaryInteger(column) && isInt64(value)) return exactly(sql`${stored} ${OPERATORS[comparison]} ${value}::int8`)
  if (type === 'float8' && typeof value === 'number') {
    return exactly(allOf([sql`${stored} ${OPERATORS[comparison]} ${value}::float8`, isServable]))
  }
  // `compileFilter` sees the double nearest to the value's decimal text, which SQL does not. So values this close to
  // the literal are left for it to decide.
  const slack = Math.abs(Number(value)) * (type === 'float4' ? 1e-6 : 1e-14) + 1e-37
  const cast = type.startsWith('float') ? sql`float8` : sql`numeric`
  const [low, high] = [Number(value) - slack, Number(value) + slack]
  if (!Number.isFinite(high - low)) return UNDECIDED
  const isBelow = (bound: number): Sql => sql`${stored} < ${bound}::${cast}`
  const isAbove = (bound: number): Sql => sql`${stored} > ${bound}::${cast}`
  switch (comparison) {
    case '=':
      return { may: allOf([isAbove(low), isBelow(high)]), must: NEVER }
    case '<>':
      return { may: sql`${stored} IS NOT NULL`, must: allOf([anyOf([isBelow(low), isAbove(high)]), isServable]) }
    case '<':
    case '<=':
      return { may: isBelow(high), must: allOf([isBelow(low), isServable]) }
    case '>':
    case '>=':
      return { may: isAbove(low), must: allOf([isAbove(high), isServable]) }
  }
}

function columnsCompared(
  { isUtf8 }: Table,
  left: Column | undefined,
  operator: Sql,
  right: Column | undefined
): Bounds {
  if (left === undefined || right === undefined) return UNDECIDED
  const both = (test: (column: Column) => boolean): boolean => test(left) && test(right)
  if (isUtf8 && both(({ kind }) => kind === 'string'))
    return exactly(sql`${left.served} COLLATE "C" ${operator} ${right.served} COLLATE "C"`)
  if (
    both(isBinaryInteger) ||
    both(({ type }) => type === 'float8') ||
    both(({ kind }) => kind === 'date' || kind === 'timestamp')
  ) {
    return exactly(allOf([sql`${left.stored} ${operator} ${right.stored}`, left.isServable, right.isServable]))
  }
  return { may: sql`(${left.stored} IS NOT NULL AND ${right.stored} IS NOT NULL)`, must: NEVER }
}

function literalOf(operand: Operand): Literal | undefined {
  if (operand.kind === 'literal' || operand.kind === 'date' || operand.kind === 'timestamp') return operand.value
  if (operand.kind !== 'casei' && operand.kind !== 'accenti') return undefined
  const text = literalOf(operand.arg)
  return typeof text === 'string' ? (operand.kind === 'casei' ? foldCase : foldAccents)(text) : undefined
}

function isInt64(value: Literal | undefined): boolean {
  return typeof value === 'bigint' ? BigInt.asIntN(64, value) === value : Number.isSafeInteger(value)
}
