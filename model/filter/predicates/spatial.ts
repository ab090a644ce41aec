import type { Geometry } from '../../feature/feature.js'
import type { FeatureRecord } from '../../feature/record.js'
import { type Box, type Point, boxContains, envelopeOf, splitAtAntimeridian } from '../../geometry/box.js'
import { envelopeVerdict, recordIntersectsBox } from '../../geometry/intersects.js'
import type { MatrixRelation } from '../../geometry/relate.js'
import { Shape, boxGeometry } from '../../geometry/shape.js'
import { circleBoxes, envelopeWithin, recordDistanceMeters } from '../../geometry/sphere.js'
import { type Operand, type SpatialExpression, type SpatialRelation, type Truth, geometryFirst } from '../expression.js'

export type Test = (record: FeatureRecord) => Truth

/** Decides a relation by its DE-9IM matrix. It is passed in, since it needs jsts, which would dominate a bundle. */
export type Relate = (relation: MatrixRelation, a: Geometry, b: Geometry) => Truth

export function hasNullGeometry(record: FeatureRecord): boolean {
  return Number.isNaN(record.pack.envelopes[record.slot * 4]) && record.feature().geometry === null
}

/** The boxes of a test that the feature's geometry intersects a box; `undefined` for any other test. */
export function boxesOf(test: SpatialExpression): Box[] | undefined {
  const { relation, left, right } = geometryFirst(test)
  return relation === 'intersects' && left.kind === 'geometry' && right.kind === 'box'
    ? splitAtAntimeridian(right.box)
    : undefined
}

/** False, not unknown, for a null geometry; so are the other tests here. */
export function compileBoxes(boxes: readonly Box[]): Test {
  const [first] = boxes
  if (boxes.length === 1) return record => recordIntersectsBox(record, first)
  return record => {
    let isOpen = false
    for (const box of boxes) {
      const verdict = envelopeVerdict(record, box)
      if (verdict === true) return true
      isOpen ||= verdict === undefined
    }
    if (isOpen) for (const box of boxes) if (recordIntersectsBox(record, box)) return true
    return false
  }
}

export function compileNear(center: Point, radiusMeters: number): Test {
  const boxes = circleBoxes(center, radiusMeters)
  const first = boxes[0]
  const second = boxes.at(1)
  return record => {
    if (envelopeVerdict(record, first) === false && (second === undefined || envelopeVerdict(record, second) === false))
      return false
    return envelopeWithin(center, radiusMeters, record) ?? recordDistanceMeters(center, record) <= radiusMeters
  }
}

export function compileSpatial(test: SpatialExpression, relate: Relate, mayDefer = false): Test {
  const { relation, left, right } = geometryFirst(test)
  if (relation === 'disjoint') {
    const intersects = compileSpatial({ op: 'spatial', relation: 'intersects', left, right }, relate, mayDefer)
    return record => intersects(record) === false && !(left.kind === 'geometry' && hasNullGeometry(record))
  }
  const boxes = boxesOf(test)
  if (boxes !== undefined) return compileBoxes(boxes)
  if (right.kind === 'geometry') {
    return record => {
      const { geometry } = record.feature()
      return geometry !== null && relationHolds(relation, geometry, new Shape(geometry), relate)
    }
  }
  const fixed = literalGeometry(right)
  if (fixed === undefined) return () => null
  const shape = new Shape(fixed)
  if (left.kind === 'geometry')
    return compileRelation(relation, shape, right.kind === 'box' ? splitAtAntimeridian(right.box) : [], relate)
  const other = literalGeometry(left)
  const truth = other === undefined ? null : relationHolds(relation, other, shape, relate)
  return () => truth
}

type MeetingRelation = Exclude<SpatialRelation, 'disjoint'>

/** `filled` are boxes that the shape is known to cover. */
function compileRelation(relation: MeetingRelation, shape: Shape, filled: readonly Box[], relate: Relate): Test {
  const bounds = shape.envelope
  return record => {
    if (bounds !== null) {
      if (envelopeVerdict(record, bounds) === false) return false
      const envelope = record.envelope as Box
      if ((relation === 'within' || relation === 'equals') && !boxContains(bounds, envelope)) return false
      if ((relation === 'contains' || relation === 'equals') && !boxContains(envelope, bounds)) return false
      if (
        filled.some(box => box[0] < envelope[0] && box[1] < envelope[1] && envelope[2] < box[2] && envelope[3] < box[3])
      ) {
        return relation === 'within'
      }
    }
    const { geometry } = record.feature()
    return geometry !== null && relationHolds(relation, geometry, shape, relate)
  }
}

function relationHolds(relation: MeetingRelation, geometry: Geometry, shape: Shape, relate: Relate): Truth {
  if (shape.envelope === null) return relation === 'equals' && envelopeOf(geometry) === null
  const placement = shape.place(geometry)
  if (relation === 'intersects') return placement !== 'apart'
  if (placement === 'mixed')
    return plainRelation(relation, geometry, shape) ?? relate(relation, geometry, shape.geometry)
  return (placement === 'inside' && relation === 'within') || (placement === 'around' && relation === 'contains')
}

const DIMENSIONS = {
  Point: 0,
  MultiPoint: 0,
  LineString: 1,
  MultiLineString: 1,
  Polygon: 2,
  MultiPolygon: 2,
  GeometryCollection: NaN
}

/**
 * Decides two cases without a matrix, and gives `undefined` for the rest. Edges that cross cleanly are by far the most
 * common case. Lines that share a stretch are the case that jsts gets wrong, since it rounds the points at which they
 * cross.
 */
function plainRelation(relation: MeetingRelation, geometry: Geometry, shape: Shape): boolean | undefined {
  const own = DIMENSIONS[geometry.type]
  const other = DIMENSIONS[shape.geometry.type]
  if (own + other >= 3)
    return shape.crossesCleanly(geometry) ? relation === (own === other ? 'overlaps' : 'crosses') : undefined
  const share = own === 1 && other === 1 ? shape.shareOf(geometry) : 'none'
  if (share === 'none') return undefined
  const within = share === 'all'
  const contains = new Shape(geometry).shareOf(shape.geometry) === 'all'
  return {
    intersects: true,
    within,
    contains,
    equals: within && contains,
    overlaps: !within && !contains,
    touches: false,
    crosses: false
  }[relation]
}

function literalGeometry(operand: Operand): Geometry | undefined {
  return operand.kind === 'shape' ? operand.geometry : operand.kind === 'box' ? boxGeometry(operand.box) : undefined
}
