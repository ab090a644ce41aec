import type { TypeSet } from '../../../model/feature/type-hierarchy.js'
import type { Comparison, Expression, Operand, TemporalRelation } from '../../../model/filter/expression.js'
import { type Term, termsOf } from '../../../model/filter/terms.js'
import { isBindable, textIsAmong } from '../catalog/column.js'
import type { Table } from '../catalog/table.js'
import { ALWAYS, type Bounds, NEVER, UNDECIDED, allOf, anyOf, every, exactly, some, sql } from '../sql.js'
import { columnNamedBy, comparisonBounds, likeBounds, listBounds } from './comparisons.js'
import { MAX_BOXES, regionBounds } from './region.js'
import { type SpatialOptions, spatialBounds } from './spatial.js'

/** A statement takes at most 65,535 values, and long ones are slow to plan. */
const MAX_VALUES = 10_000

const OPPOSITES: Record<Comparison, Comparison> = { '=': '<>', '<>': '=', '<': '>=', '<=': '>', '>': '<=', '>=': '<' }

type End = 'start' | 'end'

/** What each relation demands of the ends of its left and right period. */
const END_COMPARISONS: Record<Exclude<TemporalRelation, 'disjoint'>, Array<[End, Comparison, End]>> = {
  after: [['start', '>', 'end']],
  before: [['end', '<', 'start']],
  contains: [
    ['start', '<', 'start'],
    ['end', '>', 'end']
  ],
  during: [
    ['start', '>', 'start'],
    ['end', '<', 'end']
  ],
  equals: [
    ['start', '=', 'start'],
    ['end', '=', 'end']
  ],
  finishedBy: [
    ['start', '<', 'start'],
    ['end', '=', 'end']
  ],
  finishes: [
    ['start', '>', 'start'],
    ['end', '=', 'end']
  ],
  intersects: [
    ['end', '>=', 'start'],
    ['start', '<=', 'end']
  ],
  meets: [['end', '=', 'start']],
  metBy: [['start', '=', 'end']],
  overlappedBy: [
    ['start', '>', 'start'],
    ['start', '<', 'end'],
    ['end', '>', 'end']
  ],
  overlaps: [
    ['start', '<', 'start'],
    ['end', '>', 'start'],
    ['end', '<', 'end']
  ],
  startedBy: [
    ['start', '=', 'start'],
    ['end', '>', 'end']
  ],
  starts: [
    ['start', '=', 'start'],
    ['end', '<', 'end']
  ]
}

/**
 * Translates a filter to bounds in SQL on the rows that `compileFilter` accepts: `may` picks the candidates, and `must`
 * those that can be counted without fetching them. Only AND and OR combine them, so a NULL in SQL acts as false.
 */
export function filterBounds(table: Table, filter: Expression, options: SpatialOptions): Bounds {
  const terms = termsOf(filter, table.hierarchy)
  const placed = ({ region }: Term, maxBoxes: number): Bounds =>
    region === null ? exactly(ALWAYS) : regionBounds(table.placement, region, options.mayConvert, maxBoxes)
  const full = some(
    terms.map(term =>
      every([
        placed(term, MAX_BOXES),
        typeBounds(table, term.types, true),
        truthBounds(table, term.residual, true, options)
      ])
    )
  )
  if (allOf([full.may, full.must === NEVER ? ALWAYS : full.must]).render().values.length <= MAX_VALUES) return full
  return { may: anyOf(terms.map(term => placed(term, 1).may)), must: NEVER }
}

function typeBounds(
  { typeColumn, columns, collection, hierarchy, isUtf8 }: Table,
  types: TypeSet,
  truth: boolean
): Bounds {
  if (types === 'all') return exactly(ALWAYS)
  if (!columns.has(collection.typeProperty)) return exactly(NEVER)
  const paths = hierarchy.paths(types)
  if (typeColumn === undefined || paths.length === 0 || !paths.every(path => isBindable(path, isUtf8))) return UNDECIDED
  const prefixes = paths.map(path => `${path.replace(/[\\%_]/g, '\\$&')}/%`)
  const holds = anyOf([
    textIsAmong(typeColumn, paths),
    sql`${typeColumn.served}::text COLLATE "C" LIKE ANY(${prefixes}::text[])`
  ])
  return exactly(truth ? holds : sql`NOT ${holds}`)
}

/** Bounds on the rows for which the test has this truth. Unknown is neither true nor false. */
function truthBounds(table: Table, test: Expression, truth: boolean, options: SpatialOptions): Bounds {
  const [all, any] = truth ? [every, some] : [some, every]
  const compared = (left: Operand, comparison: Comparison, right: Operand): Bounds =>
    comparisonBounds(table, left, truth ? comparison : OPPOSITES[comparison], right)
  switch (test.op) {
    case 'constant':
      return exactly(test.value === truth ? ALWAYS : NEVER)
    case 'and':
      return all(test.args.map(arg => truthBounds(table, arg, truth, options)))
    case 'or':
      return any(test.args.map(arg => truthBounds(table, arg, truth, options)))
    case 'not':
      return truthBounds(table, test.arg, !truth, options)
    case 'instanceof':
      return typeBounds(table, test.types, truth)
    case 'compare':
      return compared(test.left, test.comparison, test.right)
    case 'like':
      return likeBounds(table, test.value, test.pattern, truth)
    case 'between':
      if (mixesTimes(table, test.value, [test.low, test.high])) return UNDECIDED
      return all([compared(test.value, '>=', test.low), compared(test.value, '<=', test.high)])
    case 'in':
      if (test.list.length === 0 || mixesTimes(table, test.value, test.list)) return UNDECIDED
      return (
        listBounds(table, test.value, test.list, truth) ??
        any(test.list.map(member => compared(test.value, '=', member)))
      )
    case 'isNull': {
      const column = columnNamedBy(table, test.value)
      if (column === undefined) return UNDECIDED
      const isNull =
        column.kind === 'any'
          ? sql`coalesce(json_typeof(to_json(${column.served})), 'null') = 'null'`
          : sql`(${column.kind === 'string' ? column.stored : column.served}) IS NULL`
      return exactly(truth ? isNull : sql`NOT ${isNull}`)
    }
    case 'temporal':
      return truth ? temporalBounds(table, test) : UNDECIDED
    case 'spatial':
    case 'near':
      return spatialBounds(table.placement, test, truth, options)
  }
}

function isTime(table: Table, operand: Operand): boolean {
  const { kind } = columnNamedBy(table, operand) ?? operand
  return kind === 'date' || kind === 'timestamp'
}

/**
 * If any operand of IN or BETWEEN is a time, `compileFilter` reads all of them as instants. Translating the test pair
 * by pair would not, so it is left undecided.
 */
function mixesTimes(table: Table, value: Operand, others: Operand[]): boolean {
  return !isTime(table, value) && others.some(other => isTime(table, other))
}

function temporalBounds(table: Table, { relation, left, right }: Extract<Expression, { op: 'temporal' }>): Bounds {
  if (relation === 'disjoint') return UNDECIDED
  const endOf = (period: Operand, end: End): Operand | null => (period.kind === 'interval' ? period[end] : period)
  const demands = END_COMPARISONS[relation].map(([leftEnd, comparison, rightEnd]) => {
    const [a, b] = [endOf(left, leftEnd), endOf(right, rightEnd)]
    return a !== null && b !== null && isTime(table, a) && isTime(table, b)
      ? comparisonBounds(table, a, comparison, b).may
      : ALWAYS
  })
  return { may: allOf(demands), must: NEVER }
}
