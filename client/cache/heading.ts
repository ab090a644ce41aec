import type { Point } from '../../model/geometry/box.js'

/** A cell straight ahead counts as this share nearer than it is, and one behind as that much further. */
const HEADING_WEIGHT = 0.6
/** How much of the heading each step replaces, so that one bend or jittery fix does not turn it round. */
const TURN_SHARE = 0.5

/** Where the user is looking and where that is going, as told by the centres of their queries. */
export class Heading {
  private position?: Point
  private east = 0
  private north = 0

  moveTo(position: Point): void {
    const [east, north, length] = this.offsetOf(position)
    this.position = position
    if (length === 0) return
    this.east += TURN_SHARE * (east / length - this.east)
    this.north += TURN_SHARE * (north / length - this.north)
  }

  /** The distance in degrees of latitude, less ahead and more behind. */
  remoteness(point: Point): number {
    const [east, north, length] = this.offsetOf(point)
    return length - HEADING_WEIGHT * (east * this.east + north * this.north)
  }

  private offsetOf(point: Point): [east: number, north: number, length: number] {
    const [x, y] = this.position ?? point
    const east = (((point[0] - x + 540) % 360) - 180) * Math.cos((y * Math.PI) / 180)
    return [east, point[1] - y, Math.hypot(east, point[1] - y)]
  }
}
