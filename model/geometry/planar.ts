/** Exact tests in the plane. They only compare coordinates and take signs of `orient2d`, so nothing is rounded. */
import type { Position } from 'geojson'
import { orient2d } from 'robust-predicates'
import type { Box } from './box.js'
import type { Pieces } from './pieces.js'

export function edgeIntersectsBox(a: Position, b: Position, box: Box): boolean {
  if (Math.max(a[0], b[0]) < box[0] || Math.min(a[0], b[0]) > box[2]) return false
  if (Math.max(a[1], b[1]) < box[1] || Math.min(a[1], b[1]) > box[3]) return false
  // The envelopes overlap, so the edge misses the box only if the two corners furthest across it lie on one side.
  const rises = b[0] > a[0] === b[1] > a[1]
  return side(a, b, box[0], rises ? box[3] : box[1]) * side(a, b, box[2], rises ? box[1] : box[3]) <= 0
}

/** Whether the edges share a point. Their envelopes must overlap, or two collinear edges would always meet. */
export function edgesMeet(a: Position, b: Position, c: Position, d: Position): boolean {
  return side(a, b, c[0], c[1]) * side(a, b, d[0], d[1]) <= 0 && side(c, d, a[0], a[1]) * side(c, d, b[0], b[1]) <= 0
}

/** Whether the edges cross at one point that is the end of neither. */
export function edgesCross(a: Position, b: Position, c: Position, d: Position): boolean {
  return side(a, b, c[0], c[1]) * side(a, b, d[0], d[1]) < 0 && side(c, d, a[0], a[1]) * side(c, d, b[0], b[1]) < 0
}

export function edgesAlign(a: Position, b: Position, c: Position, d: Position): boolean {
  return side(a, b, c[0], c[1]) === 0 && side(a, b, d[0], d[1]) === 0
}

/** Whether a point that is on no edge lies in one of the polygons. A ring that crosses itself is read even-odd. */
export function areaContains({ polygons }: Pieces, x: number, y: number): boolean {
  return polygons.some(rings => rings.every((ring, index) => ringContains(ring, x, y) === (index === 0)))
}

function ringContains(ring: Position[], x: number, y: number): boolean {
  let inside = false
  for (let i = 1; i < ring.length; i++) if (crossesRay(ring[i - 1], ring[i], x, y)) inside = !inside
  return inside
}

/**
 * Whether the edge crosses a horizontal ray from a point that is not on it. A ring contains the point if an odd number
 * of its edges do.
 */
export function crossesRay(a: Position, b: Position, x: number, y: number): boolean {
  return a[1] > y !== b[1] > y && side(a, b, x, y) > 0 === b[1] > a[1]
}

function side(a: Position, b: Position, x: number, y: number): number {
  return Math.sign(orient2d(a[0], a[1], b[0], b[1], x, y))
}
