import { type Box, boxIntersection } from '../../model/geometry/box.js'
import type { WeightedPoint } from '../context.js'
import { CUT_STEP, type Zone, spotAt } from './zone.js'

export interface SplitLine {
  axis: 0 | 1
  at: number
}

/** A cut that makes the zone thinner must divide the weight this much more evenly: thin zones split more queries. */
const THIN_ZONE_PENALTY = 0.1

/** The cut between two cells that divides the zone's weight most evenly; `undefined` if it all lies in one cell. */
export function medianSplit(zone: Zone, weights: readonly WeightedPoint[]): SplitLine | undefined {
  const points = weights
    .map(({ center, weight }) => ({ spot: spotAt(center), weight }))
    .filter(({ spot }) => zone.holds(spot))
  if (points.length < 2) return undefined
  const total = points.reduce((sum, { weight }) => sum + weight, 0)
  const sorted = ([0, 1] as const).map(axis => points.toSorted((a, b) => a.spot[axis] - b.spot[axis]))
  const [width, height] = sorted.map((line, axis) => line[line.length - 1].spot[axis] - line[0].spot[axis])
  const longer = width * Math.cos((points[0].spot[1] * Math.PI) / 180) >= height ? 0 : 1
  let best: SplitLine | undefined
  let leastCost = Infinity
  for (const axis of [0, 1] as const) {
    let below = 0
    sorted[axis].forEach(({ spot, weight }, i, line) => {
      const cost = Math.abs(below / total - 0.5) + (axis === longer ? 0 : THIN_ZONE_PENALTY)
      below += weight
      if (i === 0 || line[i - 1].spot[axis] === spot[axis] || cost >= leastCost) return
      leastCost = cost
      best = { axis, at: Math.floor((line[i - 1].spot[axis] + spot[axis]) / 2 / CUT_STEP) * CUT_STEP }
    })
  }
  return best
}

/**
 * CAN's original split: equal halves, along each axis in turn. It halves the part of the zone within the data's extent,
 * since halving the world would take some twenty joins to reach a city. `undefined` if the zone is too small to cut.
 */
export function halvesSplit(zone: Zone, extent: Box): SplitLine | undefined {
  const first = zone.cuts.at(-1)?.axis === 0 ? 1 : 0
  for (const box of [boxIntersection(zone.box, extent) ?? zone.box, zone.box]) {
    for (const axis of first === 0 ? ([0, 1] as const) : ([1, 0] as const)) {
      const at = Math.round((box[axis] + box[axis + 2]) / 2 / CUT_STEP) * CUT_STEP
      if (box[axis] < at && at < box[axis + 2]) return { axis, at }
    }
  }
  return undefined
}
