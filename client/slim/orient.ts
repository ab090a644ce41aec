/** Stands in for robust-predicates in bundles, by package.json's `browser` map: as exact, 1 KB smaller, and slower on near-ties. */

/** Shewchuk's bound on the rounding error of the determinant. */
const RELATIVE_ERROR = 3.3306690738754716e-16
/** No double has more binary places. */
const MAX_PLACES = 1074

/** Positive if the points turn counterclockwise with y pointing down, negative if clockwise, and zero if they lie on a line. */
export function orient2d (ax: number, ay: number, bx: number, by: number, cx: number, cy: number): number {
  const left = (ay - cy) * (bx - cx)
  const right = (ax - cx) * (by - cy)
  if (Math.abs(left - right) >= RELATIVE_ERROR * Math.abs(left + right)) return left - right
  const [aX, aY, bX, bY, cX, cY] = [ax, ay, bx, by, cx, cy].map(scaled)
  return Math.sign(Number((aY - cY) * (bX - cX) - (aX - cX) * (bY - cY)))
}

function scaled (value: number): bigint {
  let places = 0
  for (; value % 1 !== 0 && places < MAX_PLACES; places++) value *= 2
  return BigInt(value) << BigInt(MAX_PLACES - places)
}
