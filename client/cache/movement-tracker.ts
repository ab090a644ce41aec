import { bearing } from '@turf/bearing'
import { distance } from '@turf/distance'
import type { Point } from '../../model/geometry/box.js'

/** A point straight ahead counts as up to this fraction nearer than it is, and one behind as that much further. */
const DIRECTION_WEIGHT = 0.6
/** The weight of the latest move in the direction of travel, so that one bend or noisy GPS fix does not reverse it. */
const SMOOTHING = 0.5

/**
 * Estimates the user's position and direction of travel from the centres of their queries. The cache evicts by it, and
 * so keeps the cells that the user is near or is moving towards.
 */
export class MovementTracker {
  private position?: Point
  /** The direction of travel: a moving average of the moves' unit vectors. */
  private east = 0
  private north = 0

  moveTo(position: Point): void {
    const { degrees, east, north } = this.courseTo(position)
    this.position = position
    if (degrees === 0) return
    this.east += SMOOTHING * (east - this.east)
    this.north += SMOOTHING * (north - this.north)
  }

  /** The distance from the user in degrees of arc, reduced for a point ahead and increased for one behind. */
  weightedDistance(point: Point): number {
    const { degrees, east, north } = this.courseTo(point)
    return degrees * (1 - DIRECTION_WEIGHT * (east * this.east + north * this.north))
  }

  /** The distance to the point, and the unit vector towards it. */
  private courseTo(point: Point): { degrees: number; east: number; north: number } {
    const [from, to] = [[...(this.position ?? point)], [...point]]
    const degrees = distance(from, to, { units: 'degrees' })
    const radians = (bearing(from, to) * Math.PI) / 180
    // Between antipodes, rounding can make Turf's distance NaN.
    return { degrees: Number.isNaN(degrees) ? 180 : degrees, east: Math.sin(radians), north: Math.cos(radians) }
  }
}
