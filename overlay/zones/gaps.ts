import { WORLD } from '../../model/geometry/box.js'
import { CUT_STEP, type Spot, Zone, compareCuts, spotAt } from './zone.js'

/** One spot just outside each stretch of the zone's border that none of the known zones touches. */
export function gapsAround({ box }: Zone, known: readonly Zone[]): Spot[] {
  const gaps: Spot[] = []
  for (let side = 0; side < 4; side++) {
    if (box[side] === WORLD[side]) continue
    const across = side % 2
    const along = 1 - across
    const outside = box[side] + (side < 2 ? -CUT_STEP : CUT_STEP) / 2
    const stretches = known
      .filter(other => other.box[across] < outside && outside < other.box[across + 2])
      .map(other => [other.box[along], other.box[along + 2]])
      .sort((a, b) => a[0] - b[0])
    const end = box[along + 2]
    let coveredTo = box[along]
    for (const [from, to] of [...stretches, [end, end]]) {
      if (coveredTo < Math.min(from, end)) {
        const middle = (coveredTo + Math.min(from, end)) / 2
        gaps.push(spotAt(across === 0 ? [outside, middle] : [middle, outside]))
      }
      coveredTo = Math.max(coveredTo, to)
    }
  }
  return gaps
}

/**
 * The largest zone of the tree that holds the spot and none of the known zones; `undefined` if one of them holds it.
 */
export function vacantZoneAt(spot: Spot, known: readonly Zone[], nowMs: number): Zone | undefined {
  let zone = new Zone([], nowMs)
  for (let within = known; within.length > 0;) {
    const { depth } = zone
    if (within.some(other => other.depth === depth)) return undefined
    const [cut] = within.map(other => other.cuts[depth]).sort(compareCuts)
    const half = new Zone([...zone.cuts, { ...cut, side: spot[cut.axis] < cut.at ? 0 : 1 }], nowMs)
    within = within.filter(other => other.isWithin(half))
    zone = half
  }
  return zone
}
