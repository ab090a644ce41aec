import type { Box, Point } from '../../../model/geometry/box.js'
import { pointDistanceMeters } from '../../../model/geometry/sphere.js'

const RADIANS = Math.PI / 180

/** The point of a box that is nearest to the centre on the sphere. The box must lie within the world. */
export function nearestInBox(center: Point, [west, south, east, north]: Box): Point {
  const [x, y] = center
  const clamped = (latitude: number): number => Math.max(south, Math.min(north, latitude))
  if (west <= x && x <= east) return [x, clamped(y)]
  const cosineTo = (longitude: number): number => Math.cos((longitude - x) * RADIANS)
  const side = cosineTo(west) > cosineTo(east) ? west : east
  // Along that meridian, the cosine of the distance is a·sin(latitude) + b·cos(latitude).
  const a = Math.sin(y * RADIANS)
  const b = Math.cos(y * RADIANS) * cosineTo(side)
  if (b > 0) return [side, clamped(Math.atan2(a, b) / RADIANS)]
  const closeness = (latitude: number): number => a * Math.sin(latitude * RADIANS) + b * Math.cos(latitude * RADIANS)
  return [side, closeness(south) > closeness(north) ? south : north]
}

/** A range that holds the model's distance to the nearest point of a box, however either is rounded. */
export function boxDistanceMeters(center: Point, box: Box): { least: number; most: number } {
  const meters = pointDistanceMeters(center, nearestInBox(center, box))
  const slack = 0.01 + 1e-7 * meters
  return { least: meters - slack, most: meters + slack }
}
