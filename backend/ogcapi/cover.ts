import type { TypeHierarchy } from '../../model/feature/type-hierarchy.js'
import { type Term, termsOf } from '../../model/filter/terms.js'
import { type Box, boxContains, boxUnion } from '../../model/geometry/box.js'
import { APART, testOfExpression } from '../envelope-test.js'

const STRIPS = 12
const PIECES_PER_STRIP = 32
/** A cover is worth its further requests if it leaves out at least half of the box. */
const MAX_COVERED_SHARE = 0.5

/**
 * Strips that cover what a polygon, a line or a circle takes up of one of the boxes round it, if they are much smaller
 * than that box. It follows one literal only: a feature can meet two of them and miss what they share.
 */
export function coverOf({ residual }: Term, box: Box, hierarchy: TypeHierarchy): Box[] | undefined {
  const literal = (residual.op === 'and' ? residual.args : [residual]).find(
    test =>
      (test.op === 'spatial' || test.op === 'near') &&
      termsOf(test, hierarchy)[0].region?.some(own => boxContains(own, box) && boxContains(box, own)) === true
  )
  if (literal === undefined) return undefined
  const test = testOfExpression(literal)
  const [west, south, east, north] = box
  const x = (i: number): number => (i === PIECES_PER_STRIP ? east : west + ((east - west) * i) / PIECES_PER_STRIP)
  const y = (i: number): number => (i === STRIPS ? north : south + ((north - south) * i) / STRIPS)
  const strips: Box[] = []
  for (let row = 0; row < STRIPS; row++) {
    const pieces = Array.from({ length: PIECES_PER_STRIP }, (_, i): Box => [x(i), y(row), x(i + 1), y(row + 1)])
    const met = pieces.filter(piece => test(piece) !== APART)
    if (met.length > 0) strips.push(met.reduce(boxUnion))
  }
  const width = strips.reduce((sum, strip) => sum + strip[2] - strip[0], 0)
  return width < MAX_COVERED_SHARE * STRIPS * (east - west) ? strips : undefined
}
