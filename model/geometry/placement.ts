/** How two outlines lie to each other. All of it is exact, for invalid geometries too. */
import type { Box } from './box.js'
import { spend } from './steps.js'
import type { Outline } from './outline.js'
import { type EdgePairTest, edgeIsNear, edgesAlign, edgesCross, edgesMeet } from './planar.js'

/** Where one lies relative to the other. In `inside` and `around` no edges touch. `mixed` is any other meeting. */
export type Placement = 'apart' | 'inside' | 'around' | 'mixed'

const STEPS_PER_PAIR = 2

export function placementOf(a: Outline, b: Outline): Placement {
  if (someEdgePair(a, b, edgesMeet)) return 'mixed'
  // No edges meet, so each path is wholly inside the other's area or wholly outside.
  const pathsInside = countInside(a, b)
  const pathsAround = countInside(b, a)
  if (pathsInside === 0 && pathsAround === 0) return 'apart'
  if (pathsAround === 0 && pathsInside === a.pathCount) return 'inside'
  return pathsInside === 0 && pathsAround === b.pathCount ? 'around' : 'mixed'
}

/** Whether edges meet, and only ever by crossing: no vertex of one lies on the other. */
export function crossesCleanly(a: Outline, b: Outline): boolean {
  let crosses = false
  const touches = someEdgePair(a, b, (p, i, q, j) => {
    if (!edgesCross(p, i, q, j)) return edgesMeet(p, i, q, j)
    crosses = true
    return false
  })
  return crosses && !touches
}

/** How much of the length of some lines runs along the other's edges. No point is computed. */
export function shareOf(lines: Outline, other: Outline): 'none' | 'some' | 'all' {
  let isAnyShared = false
  let isAllShared = true
  lines.some(lines.envelope, (xy, first, last) => {
    for (let i = first; i < last; i += 2) {
      const axis = xy[i] === xy[i + 2] ? 1 : 0
      const [start, end] = stretchOf(xy, i + axis)
      if (start === end) continue
      const stretches: number[][] = []
      someEdgeNear(xy, i, other, (p, k, q, j) => {
        if (edgesAlign(p, k, q, j)) stretches.push(stretchOf(q, j + axis))
        return false
      })
      spend(10 + 10 * stretches.length)
      stretches.sort((p, q) => p[0] - q[0])
      isAnyShared ||= stretches.some(([from, to]) => Math.max(from, start) < Math.min(to, end))
      isAllShared &&=
        stretches.reduce((reached, [from, to]) => (from <= reached ? Math.max(reached, to) : reached), start) >= end
    }
    return isAnyShared && !isAllShared
  })
  return !isAnyShared ? 'none' : isAllShared ? 'all' : 'some'
}

/** Whether a vertex of `a` that is on no edge of `b` lies inside `b`'s area, or with `isInside` false, outside it. */
export function hasVertex(a: Outline, b: Outline, isInside: boolean): boolean {
  return a.some(isInside ? b.envelope : a.envelope, (xy, from, to) => {
    for (let i = from; i <= to; i += 2) {
      const x = xy[i]
      const y = xy[i + 1]
      if (b.areaContains(x, y) === isInside && !b.edgeMeetsBox([x, y, x, y])) return true
    }
    return false
  })
}

/** Whether `test` holds for an edge of each whose envelopes overlap. It is quickest if `b` is the one with an index. */
export function someEdgePair(a: Outline, b: Outline, test: EdgePairTest): boolean {
  const { envelope } = b
  return a.some(
    envelope,
    (xy, from, to) => {
      for (let i = from; i < to; i += 2) if (edgeIsNear(xy, i, envelope) && someEdgeNear(xy, i, b, test)) return true
      return false
    },
    a === b ? undefined : (boxes, at) => b.edgeMeetsBox([boxes[at], boxes[at + 1], boxes[at + 2], boxes[at + 3]])
  )
}

function someEdgeNear(xy: Float64Array, i: number, outline: Outline, test: EdgePairTest): boolean {
  const box: Box = [
    Math.min(xy[i], xy[i + 2]),
    Math.min(xy[i + 1], xy[i + 3]),
    Math.max(xy[i], xy[i + 2]),
    Math.max(xy[i + 1], xy[i + 3])
  ]
  return outline.some(box, (other, from, to) => {
    for (let j = from; j < to; j += 2) {
      if (!edgeIsNear(other, j, box)) continue
      spend(STEPS_PER_PAIR)
      if (test(xy, i, other, j)) return true
    }
    return false
  })
}

function countInside(paths: Outline, area: Outline): number {
  if (!area.hasArea) return 0
  let count = 0
  paths.forEachStart(area.envelope, (x, y) => {
    if (area.areaContains(x, y)) count++
  })
  return count
}

function stretchOf(xy: Float64Array, at: number): number[] {
  return [Math.min(xy[at], xy[at + 2]), Math.max(xy[at], xy[at + 2])]
}
