/** What a filter says of the features whose envelopes lie in a box. A back end uses it to leave features unread. */
import { FeatureRecord } from '../model/feature/record.js'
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
import { Shape, boxGeometry } from '../model/geometry/shape.js'
import { envelopeWithin, leastDistanceMeters } from '../model/geometry/sphere.js'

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
      return box => {
        const isWithin = envelopeWithin(filter.center, filter.radiusMeters, recordSpanning(box))
        return isWithin === undefined ? ACROSS : isWithin ? MATCHING : APART
      }
    case 'spatial':
      return testOfRelation(geometryFirst(filter))
    default:
      return unknown
  }
}

/** No feature whose envelope lies in the box is nearer than this. Distances ignore what lies outside the world. */
export function leastMetersTo(center: Point, box: Box): number {
  const inWorld = boxIntersection(box, WORLD)
  return inWorld === null ? Infinity : leastDistanceMeters(center, recordSpanning(inWorld))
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

function testOfRelation({ relation, left, right }: SpatialExpression): EnvelopeTest {
  if (relation === 'disjoint' || left.kind !== 'geometry') return unknown
  if (right.kind === 'box')
    return testOfBoxes(splitAtAntimeridian(right.box), relation === 'intersects' ? MATCHING : INSIDE)
  if (right.kind !== 'shape') return unknown
  const shape = new Shape(right.geometry)
  const { envelope } = shape
  if (envelope === null) return unknown
  const inside = relation === 'intersects' || relation === 'within' ? MATCHING : INSIDE
  return box => {
    const placement = boxesIntersect(envelope, box) ? shape.place(boxGeometry(box)) : 'apart'
    return placement === 'apart' ? APART : placement === 'inside' ? inside : ACROSS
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

const scratch = new FeatureRecord(
  0,
  null,
  false,
  { bytes: new Uint8Array(), offsets: new Uint32Array(2), envelopes: new Float64Array(4) },
  0
)

/** The bounds on distance take a record, of which they read only the envelope. It is valid until the next call. */
function recordSpanning(box: Box): FeatureRecord {
  for (let i = 0; i < 4; i++) scratch.pack.envelopes[i] = box[i]
  return scratch
}
