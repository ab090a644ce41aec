/** What a filter says of the features whose envelopes lie in a box. A back end uses it to leave features unread. */
import { type Expression, type SpatialExpression, geometryFirst } from '../model/filter/expression.js'
import type { Term } from '../model/filter/terms.js'
import {
  type Box,
  type Point,
  WORLD,
  boxContains,
  boxIntersection,
  boxUnion,
  boxesIntersect,
  splitAtAntimeridian
} from '../model/geometry/box.js'
import { shapeOf } from '../model/geometry/shape.js'
import { MAX_DISTANCE_METERS, Ruler, pointDistanceMeters } from '../model/geometry/sphere.js'

/** None of the features matches. */
export const APART = 0
/** A smaller box may tell more. */
export const ACROSS = 1
/** A smaller box would tell no more: the features have to be read. */
export const INSIDE = 2
/** All of the features match. */
export const MATCHING = 3

/** One of the four above. They are ordered so that AND is the lesser of two, and OR the greater. */
export type Verdict = number
export type EnvelopeTest = (box: Box) => Verdict

/** A region of more boxes is tested as fewer and larger ones. */
const MAX_BOXES = 64
/** More than the rounding error of any distance, which is largest next to the antipode. */
const SLACK_METERS = 1
const scratch = new Float64Array(4)

/** The test for a filter's terms. It leaves their types to the caller. */
export function envelopeTestOf(terms: readonly Term[]): EnvelopeTest {
  return anyOf(
    terms.map(({ region, residual }) =>
      allOf([...(region === null ? [] : [testOfBoxes(region)]), testOfExpression(residual)])
    )
  )
}

export function testOfExpression(filter: Expression): EnvelopeTest {
  switch (filter.op) {
    case 'constant':
      return () => (filter.value ? MATCHING : APART)
    case 'and':
      return allOf(filter.args.map(testOfExpression))
    case 'or':
      return anyOf(filter.args.map(testOfExpression))
    case 'near':
      return testOfCircle(filter.center, filter.radiusMeters)
    case 'spatial':
      return testOfRelation(geometryFirst(filter))
    default:
      return unknown
  }
}

/** No feature whose envelope lies in the box is nearer than this. Distances ignore what lies outside the world. */
export function leastMetersTo(ruler: Ruler, box: Box): number {
  const inWorld = boxIntersection(box, WORLD)
  if (inWorld === null) return Infinity
  for (let i = 0; i < 4; i++) scratch[i] = inWorld[i]
  return ruler.leastMeters(scratch, 0) - SLACK_METERS
}

/** At most `MAX_BOXES` boxes that cover the given ones. */
export function fewBoxes(boxes: readonly Box[]): Box[] {
  const distinct = [...new Map(boxes.map(box => [box.join(), box])).values()].sort((a, b) => a[0] - b[0] || a[1] - b[1])
  const groupSize = Math.ceil(distinct.length / MAX_BOXES)
  const merged: Box[] = []
  for (let i = 0; i < distinct.length; i += groupSize) merged.push(distinct.slice(i, i + groupSize).reduce(boxUnion))
  return merged
}

const unknown: EnvelopeTest = () => INSIDE

function testOfCircle(center: Point, radiusMeters: number): EnvelopeTest {
  const ruler = new Ruler(center)
  return box => {
    const leastMeters = leastMetersTo(ruler, box)
    if (leastMeters > radiusMeters) return APART
    const [west, south, east, north] = box
    // No point of the box is further from its middle than half its width and half its height together.
    const spareMeters = radiusMeters - SLACK_METERS - ((east - west + north - south) / 360) * MAX_DISTANCE_METERS
    const mayFit = leastMeters <= spareMeters && boxContains(WORLD, box)
    return mayFit && pointDistanceMeters(center, [(west + east) / 2, (south + north) / 2]) <= spareMeters
      ? MATCHING
      : ACROSS
  }
}

function testOfRelation({ relation, left, right }: SpatialExpression): EnvelopeTest {
  if (relation === 'disjoint' || left.kind !== 'geometry') return unknown
  if (right.kind === 'box')
    return testOfBoxes(splitAtAntimeridian(right.box), relation === 'intersects' ? MATCHING : INSIDE)
  if (right.kind !== 'shape') return unknown
  const { envelope, outline } = shapeOf(right.geometry)
  if (envelope === null) return unknown
  const inside = relation === 'intersects' || relation === 'within' ? MATCHING : INSIDE
  return box => {
    if (!boxesIntersect(envelope, box)) return APART
    if (outline.edgeMeetsBox(box)) return ACROSS
    // A box that no edge meets is wholly inside an area or wholly outside, so one corner tells which.
    return outline.areaContains(box[0], box[1]) ? inside : APART
  }
}

function testOfBoxes(boxes: readonly Box[], inside: Verdict = MATCHING): EnvelopeTest {
  if (boxes.length > MAX_BOXES) return testOfBoxes(fewBoxes(boxes), INSIDE)
  return box => {
    let verdict = APART
    for (const each of boxes) {
      if (boxContains(each, box)) return inside
      if (boxesIntersect(each, box)) verdict = ACROSS
    }
    return verdict
  }
}

function allOf(tests: readonly EnvelopeTest[]): EnvelopeTest {
  return box => {
    let verdict = MATCHING
    for (let i = 0; i < tests.length && verdict > APART; i++) verdict = Math.min(verdict, tests[i](box))
    return verdict
  }
}

function anyOf(tests: readonly EnvelopeTest[]): EnvelopeTest {
  return box => {
    let verdict = APART
    for (let i = 0; i < tests.length && verdict < MATCHING; i++) verdict = Math.max(verdict, tests[i](box))
    return verdict
  }
}
