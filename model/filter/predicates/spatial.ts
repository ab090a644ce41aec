import type { Geometry } from '../../feature/feature.js'
import type { FeatureRecord } from '../../feature/record.js'
import { AreaRaster } from '../../geometry/area-raster.js'
import { type Box, type Point, boxContains, splitAtAntimeridian } from '../../geometry/box.js'
import { deferring } from '../../geometry/deferring.js'
import { envelopeVerdict, recordIntersectsBox } from '../../geometry/intersects.js'
import { type Outline, outlineOfGeometry } from '../../geometry/outline.js'
import { crossesCleanly, hasVertex, placementOf, shareOf } from '../../geometry/placement.js'
import { outlineOf, parsedGeometryOf } from '../../geometry/record-outline.js'
import type { MatrixRelation } from '../../geometry/relate.js'
import { Shape, boxGeometry, shapeOf } from '../../geometry/shape.js'
import { Disc } from '../../geometry/sphere.js'
import { type Operand, type SpatialExpression, type SpatialRelation, type Truth, geometryFirst } from '../expression.js'

/** A literal that is tested this often is worth a raster. */
const TESTS_BEFORE_RASTER = 32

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
export function compileBoxes(boxes: readonly Box[], mayDefer = false): Test {
  const [first] = boxes
  if (boxes.length === 1 && !mayDefer) return record => recordIntersectsBox(record, first)
  const exact = (record: FeatureRecord): boolean => boxes.some(box => recordIntersectsBox(record, box))
  const settle = mayDefer ? deferring(exact, { op: 'boxes', boxes }) : exact
  return record => {
    let isOpen = false
    for (const box of boxes) {
      const verdict = envelopeVerdict(record, box)
      if (verdict === true) return true
      isOpen ||= verdict === undefined
    }
    return isOpen && settle(record)
  }
}

export function compileNear(center: Point, radiusMeters: number, mayDefer = false): Test {
  const disc = new Disc(center, radiusMeters)
  const exact = (record: FeatureRecord): boolean => disc.reaches(record)
  const settle = mayDefer ? deferring(exact, { op: 'near', center, radiusMeters }) : exact
  return record => disc.envelopeVerdict(record) ?? settle(record)
}

/** With `mayDefer`, here and above, the test throws a `Deferral` for a feature that would take it long. */
export function compileSpatial(test: SpatialExpression, relate: Relate, mayDefer = false): Test {
  const { relation, left, right } = geometryFirst(test)
  if (relation === 'disjoint') {
    const intersects = compileSpatial({ op: 'spatial', relation: 'intersects', left, right }, relate, mayDefer)
    return record => intersects(record) === false && !(left.kind === 'geometry' && hasNullGeometry(record))
  }
  const boxes = boxesOf(test)
  if (boxes !== undefined) return compileBoxes(boxes, mayDefer)
  const bounded = (exact: Test): Test => (mayDefer ? deferring(exact, test) : exact)
  const holds = (geometry: Geometry, shape: Shape): Truth =>
    relationHolds(relation, outlineOfGeometry(geometry), () => geometry, shape, relate)
  if (right.kind === 'geometry') {
    return bounded(record => {
      const geometry = parsedGeometryOf(record)
      return geometry !== null && holds(geometry, new Shape(geometry))
    })
  }
  const fixed = literalGeometry(right)
  if (fixed === undefined) return () => null
  const shape = shapeOf(fixed)
  if (left.kind !== 'geometry') {
    const other = literalGeometry(left)
    if (other === undefined) return () => null
    let truth: Truth | undefined
    const settle = bounded(() => holds(other, shape))
    return record => (truth === undefined ? (truth = settle(record)) : truth)
  }
  const bounds = shape.envelope
  if (bounds === null) return record => relation === 'equals' && record.envelope === null && !hasNullGeometry(record)
  let tests = 0
  let raster: AreaRaster | undefined
  const settle = bounded(record => {
    const outline = outlineOf(record)
    if (relation === 'intersects' && raster?.coversAVertexOf(outline) === true) return true
    return relationHolds(relation, outline, () => parsedGeometryOf(record)!, shape, relate)
  })
  return record => {
    if (envelopeVerdict(record, bounds) === false) return false
    if (++tests === TESTS_BEFORE_RASTER) raster = AreaRaster.of(shape.outline)
    const isCovered = raster?.covers(record.pack.envelopes, 4 * record.slot)
    if (isCovered !== undefined) return isCovered && (relation === 'intersects' || relation === 'within')
    const envelope = record.envelope!
    if ((relation === 'within' || relation === 'equals') && !boxContains(bounds, envelope)) return false
    if ((relation === 'contains' || relation === 'equals') && !boxContains(envelope, bounds)) return false
    if (shape.outline.edgeMeetsBox(envelope)) return settle(record)
    // The whole envelope is inside the shape's area, or outside it.
    return (relation === 'intersects' || relation === 'within') && shape.outline.areaContains(envelope[0], envelope[1])
  }
}

type MeetingRelation = Exclude<SpatialRelation, 'disjoint'>

/** `parse` gives the outline's geometry, which only a matrix needs. */
function relationHolds(
  relation: MeetingRelation,
  outline: Outline,
  parse: () => Geometry,
  shape: Shape,
  relate: Relate
): Truth {
  if (shape.envelope === null) return relation === 'equals' && outline.pathCount === 0
  const placement = placementOf(outline, shape.outline)
  if (relation === 'intersects') return placement !== 'apart'
  if (placement !== 'mixed')
    return (placement === 'inside' && relation === 'within') || (placement === 'around' && relation === 'contains')
  return (
    plainRelation(relation, outline, shape.outline) ??
    (!isRefuted(relation, outline, shape.outline) && relate(relation, parse(), shape.around(outline.envelope)))
  )
}

/**
 * Decides two cases without a matrix, and gives `undefined` for the rest. Edges that cross cleanly are by far the most
 * common case. Lines that share a stretch are the case that jsts gets wrong, since it rounds the points at which they
 * cross.
 */
function plainRelation(relation: MatrixRelation, a: Outline, b: Outline): boolean | undefined {
  if (a.dimension + b.dimension >= 3)
    return crossesCleanly(a, b) ? relation === (a.dimension === b.dimension ? 'overlaps' : 'crosses') : undefined
  const share = a.dimension === 1 && b.dimension === 1 ? shareOf(a, b) : 'none'
  if (share === 'none') return undefined
  const within = share === 'all'
  const contains = shareOf(b, a) === 'all'
  return {
    within,
    contains,
    equals: within && contains,
    overlaps: !within && !contains,
    touches: false,
    crosses: false
  }[relation]
}

/** Whether one vertex shows that the relation does not hold. That spares most neighbours of a shape their matrix. */
function isRefuted(relation: MatrixRelation, a: Outline, b: Outline): boolean {
  if (relation === 'touches') return hasVertex(a, b, true) || hasVertex(b, a, true)
  return (
    ((relation === 'within' || relation === 'equals') && hasVertex(a, b, false)) ||
    ((relation === 'contains' || relation === 'equals') && hasVertex(b, a, false))
  )
}

function literalGeometry(operand: Operand): Geometry | undefined {
  return operand.kind === 'shape' ? operand.geometry : operand.kind === 'box' ? boxGeometry(operand.box) : undefined
}
