import type { Geometry } from '../feature/feature.js'
import type { TypeSet } from '../feature/type-hierarchy.js'
import type { Box, Point } from '../geometry/box.js'

/** A condition on a feature. Logic has three values, as in SQL: a feature matches when the condition is true. */
export type Expression =
  | { op: 'constant'; value: boolean }
  | { op: 'and' | 'or'; args: Expression[] }
  | { op: 'not'; arg: Expression }
  /** The feature's type is one of `types` or a subtype. Unknown for a feature with no type. */
  | { op: 'instanceof'; types: readonly string[] }
  | { op: 'compare'; comparison: Comparison; left: Operand; right: Operand }
  | { op: 'like'; value: Operand; pattern: Operand }
  | { op: 'between'; value: Operand; low: Operand; high: Operand }
  | { op: 'in'; value: Operand; list: Operand[] }
  | { op: 'isNull'; value: Operand }
  | { op: 'spatial'; relation: SpatialRelation; left: Operand; right: Operand }
  | { op: 'temporal'; relation: TemporalRelation; left: Operand; right: Operand }
  /** Some point of the feature's geometry is at most `radiusMeters` from `center`, on the sphere. */
  | { op: 'near'; center: Point; radiusMeters: number }

export type Operand =
  | { kind: 'property'; name: string }
  /** The feature's own geometry. */
  | { kind: 'geometry' }
  | { kind: 'literal'; value: string | number | bigint | boolean }
  /** RFC 3339. */
  | { kind: 'date' | 'timestamp'; value: string }
  /** A `null` end is open. */
  | { kind: 'interval'; start: Operand | null; end: Operand | null }
  /** Crosses the antimeridian if its west exceeds its east. */
  | { kind: 'box'; box: Box }
  | { kind: 'shape'; geometry: Geometry }
  | { kind: 'casei' | 'accenti'; arg: Operand }
  | { kind: 'arithmetic'; operator: ArithmeticOperator; left: Operand; right: Operand }
  /** A condition as a Boolean value, null where it is unknown: `(a < b) IS NULL`. */
  | { kind: 'condition'; condition: Expression }

export const COMPARISONS = ['=', '<>', '<', '<=', '>', '>='] as const
export const ARITHMETIC_OPERATORS = ['+', '-', '*', '/', '%', 'div', '^'] as const
export const SPATIAL_RELATIONS = [
  'intersects',
  'disjoint',
  'equals',
  'touches',
  'within',
  'overlaps',
  'crosses',
  'contains'
] as const
export const TEMPORAL_RELATIONS = [
  'after',
  'before',
  'contains',
  'disjoint',
  'during',
  'equals',
  'finishedBy',
  'finishes',
  'intersects',
  'meets',
  'metBy',
  'overlappedBy',
  'overlaps',
  'startedBy',
  'starts'
] as const

export type Comparison = (typeof COMPARISONS)[number]
export type ArithmeticOperator = (typeof ARITHMETIC_OPERATORS)[number]
export type SpatialRelation = (typeof SPATIAL_RELATIONS)[number]
export type TemporalRelation = (typeof TEMPORAL_RELATIONS)[number]

export type SpatialExpression = Extract<Expression, { op: 'spatial' }>

/** SQL's three truth values: `null` is unknown. */
export type Truth = boolean | null

export const TRUE: Expression = { op: 'constant', value: true }
export const FALSE: Expression = { op: 'constant', value: false }

export function and(args: readonly Expression[]): Expression {
  return junction('and', args, TRUE)
}

export function or(args: readonly Expression[]): Expression {
  return junction('or', args, FALSE)
}

function junction(op: 'and' | 'or', args: readonly Expression[], neutral: Expression): Expression {
  const kept: Expression[] = []
  for (const arg of args) {
    if (arg.op === op) for (const inner of arg.args) kept.push(inner)
    else if (arg !== neutral) kept.push(arg)
  }
  return kept.length > 1 ? { op, args: kept } : (kept[0] ?? neutral)
}

export function intersectsBox(box: Box): Expression {
  return { op: 'spatial', relation: 'intersects', left: { kind: 'geometry' }, right: { kind: 'box', box } }
}

export function instanceOf(types: TypeSet): Expression {
  return types === 'all' ? TRUE : { op: 'instanceof', types }
}

/** Whether the relation can take a DE-9IM matrix to decide. */
export function needsMatrix(relation: SpatialRelation): boolean {
  return relation !== 'intersects' && relation !== 'disjoint'
}

const CONVERSES: Partial<Record<SpatialRelation, SpatialRelation>> = { within: 'contains', contains: 'within' }

/** The same test with the feature's geometry on the left, if it is on either side. */
export function geometryFirst(test: SpatialExpression): SpatialExpression {
  if (test.left.kind === 'geometry' || test.right.kind !== 'geometry') return test
  return { op: 'spatial', relation: CONVERSES[test.relation] ?? test.relation, left: test.right, right: test.left }
}
