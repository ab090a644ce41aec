/**
 * Exact tests in the plane. They only compare coordinates and take signs of `orient2d`, so nothing is rounded. An edge
 * is given as a flat list of x and y, and the index at which its two positions start.
 */
import { orient2d } from 'robust-predicates'
import type { Box } from './box.js'

export type EdgePairTest = (a: Float64Array, i: number, b: Float64Array, j: number) => boolean

/** Whether the edge's envelope overlaps the box. */
export function edgeIsNear(xy: Float64Array, i: number, box: Box): boolean {
  return (
    (xy[i + 1] >= box[1] || xy[i + 3] >= box[1]) &&
    (xy[i + 1] <= box[3] || xy[i + 3] <= box[3]) &&
    (xy[i] >= box[0] || xy[i + 2] >= box[0]) &&
    (xy[i] <= box[2] || xy[i + 2] <= box[2])
  )
}

export function edgeIntersectsBox(xy: Float64Array, i: number, box: Box): boolean {
  if (!edgeIsNear(xy, i, box)) return false
  if (xy[i] >= box[0] && xy[i] <= box[2] && xy[i + 1] >= box[1] && xy[i + 1] <= box[3]) return true
  // The envelopes overlap, so the edge misses the box only if the two corners furthest across it lie on one side.
  const rises = xy[i + 2] > xy[i] === xy[i + 3] > xy[i + 1]
  return side(xy, i, box[0], rises ? box[3] : box[1]) * side(xy, i, box[2], rises ? box[1] : box[3]) <= 0
}

/** Whether the edges share a point. Their envelopes must overlap, or two collinear edges would always meet. */
export const edgesMeet: EdgePairTest = (a, i, b, j) => sides(a, i, b, j) <= 0 && sides(b, j, a, i) <= 0

/** Whether the edges cross at one point that is the end of neither. */
export const edgesCross: EdgePairTest = (a, i, b, j) => sides(a, i, b, j) < 0 && sides(b, j, a, i) < 0

export const edgesAlign: EdgePairTest = (a, i, b, j) =>
  side(a, i, b[j], b[j + 1]) === 0 && side(a, i, b[j + 2], b[j + 3]) === 0

/**
 * Whether the edge crosses the ray that runs west from a point that is not on it. A ring contains the point if an odd
 * number of its edges do.
 */
export function crossesRay(xy: Float64Array, i: number, x: number, y: number): boolean {
  return xy[i + 1] > y !== xy[i + 3] > y && side(xy, i, x, y) > 0 === xy[i + 3] > xy[i + 1]
}

/** Negative if the ends of the second edge lie on either side of the first one's line, and 0 if one lies on it. */
function sides(a: Float64Array, i: number, b: Float64Array, j: number): number {
  return side(a, i, b[j], b[j + 1]) * side(a, i, b[j + 2], b[j + 3])
}

function side(xy: Float64Array, i: number, x: number, y: number): number {
  const turn = orient2d(xy[i], xy[i + 1], xy[i + 2], xy[i + 3], x, y)
  return turn > 0 ? 1 : turn < 0 ? -1 : 0
}
