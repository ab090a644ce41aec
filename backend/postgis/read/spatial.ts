/** Translates a filter's spatial relations and radii to SQL. `Bounds` in sql.ts explains `may` and `must`. */
import type { Geometry } from '../../../model/feature/feature.js'
import { type Expression, type Operand, type SpatialRelation, geometryFirst } from '../../../model/filter/expression.js'
import { type Box, boxUnion, envelopeOf, splitAtAntimeridian } from '../../../model/geometry/box.js'
import { ALWAYS, type Bounds, NEVER, type Sql, UNDECIDED, allOf, anyOf, sql, unless } from '../sql.js'
import { circleBounds, isRegular, largeGeometryMeets, liesInArea, mayMeetArea } from './geometry-tests.js'
import { type Margins, stripsOf } from './literals.js'
import { envelope, meetsBox, regionBounds, shrunk } from './region.js'
import { type Placement, isLonLat, isPlain } from './shape.js'

export interface SpatialOptions {
  /** Allows conversions and other functions that fail on a broken geometry. */
  mayConvert: boolean
  /** A literal without an entry is tested by boxes alone. */
  margins?: ReadonlyMap<Geometry, Margins>
}

/** Where a row's geometry lies relative to a literal. */
interface Position {
  meets: Bounds
  /** Holds only where all of it lies in the literal's interior. */
  isInside: Sql
  /** The literal's envelope. */
  extent: Box
}

/** Large geometries are compared edge by edge with a literal of at most this many vertices. */
const MAX_COMPARED_VERTICES = 32

/** Bounds on the rows for which the test has this truth. */
export function spatialBounds(
  placement: Placement,
  test: Extract<Expression, { op: 'spatial' | 'near' }>,
  truth: boolean,
  options: SpatialOptions
): Bounds {
  if (!options.mayConvert) return UNDECIDED
  // Without a geometry a test is neither true nor false, so the opposite is certain only where there is one.
  const withTruth = (bounds: Bounds, isTrue: boolean): Bounds =>
    isTrue ? bounds : { may: unless(bounds.must), must: allOf([unless(bounds.may), isRegular(placement)]) }
  if (test.op === 'near') return withTruth(circleBounds(placement, test.center, test.radiusMeters), truth)
  const { relation, left, right } = geometryFirst(test)
  const position = left.kind === 'geometry' ? positionTo(placement, right, options) : undefined
  if (position === undefined) return UNDECIDED
  return relation === 'disjoint'
    ? withTruth(position.meets, !truth)
    : withTruth(relationBounds(placement, relation, position), truth)
}

function relationBounds(
  placement: Placement,
  relation: SpatialRelation,
  { meets, isInside, extent }: Position
): Bounds {
  if (relation === 'intersects') return meets
  const { planar } = placement.column
  const isStoredAsServed = [...placement.areas.keys()].every(isLonLat)
  const envelopes = (operator: Sql): Sql =>
    isStoredAsServed ? sql`(${planar} ${operator} ${envelope(extent)} OR NOT ${isPlain(planar)})` : ALWAYS
  const fits = relation === 'within' || relation === 'equals' ? envelopes(sql`@`) : ALWAYS
  if (relation === 'within') return { may: allOf([fits, meets.may]), must: isInside }
  const spans = relation === 'contains' || relation === 'equals' ? envelopes(sql`~`) : ALWAYS
  return { may: allOf([fits, spans, meets.may, unless(isInside)]), must: NEVER }
}

function positionTo(placement: Placement, literal: Operand, { margins }: SpatialOptions): Position | undefined {
  if (literal.kind === 'box') {
    const boxes = splitAtAntimeridian(literal.box)
    const cores = boxes.map(shrunk).filter(core => core !== null)
    const isInCore = anyOf(cores.map(core => meetsBox(placement, core, true).must))
    return {
      meets: regionBounds(placement, boxes, true),
      isInside: allOf([isInCore, isRegular(placement)]),
      extent: boxes.reduce(boxUnion)
    }
  }
  if (literal.kind !== 'shape') return undefined
  const extent = envelopeOf(literal.geometry)
  if (extent === null) return undefined
  const strips = stripsOf(literal.geometry, extent)
  const mayMeet = (boxes: Box[]): Sql => anyOf(boxes.map(box => meetsBox(placement, box, false).may))
  const margin = margins?.get(literal.geometry)
  if (margin === undefined) return { meets: { may: mayMeet(strips ?? [extent]), must: NEVER }, isInside: NEVER, extent }
  const { outer, inner, vertices } = margin
  const isInside = inner === undefined ? NEVER : liesInArea(placement, inner)
  const byEdges =
    placement.hasLargeGeometries && vertices <= MAX_COMPARED_VERTICES
      ? largeGeometryMeets(placement, outer, inner)
      : UNDECIDED
  return {
    meets: {
      may: allOf([strips === undefined ? ALWAYS : mayMeet(strips), mayMeetArea(placement, outer), byEdges.may]),
      must: anyOf([isInside, byEdges.must])
    },
    isInside,
    extent
  }
}
