/** Places clients and generated features by metres on the sphere. No answer is checked with these. */
import { destination, distance, lengthToDegrees } from '@turf/turf'
import type { Box, Point } from '../../model/geometry/box.js'
import type { Random } from '../../runtime/random.js'
import { gaussian } from '../engine/random.js'

const METERS = { units: 'meters' } as const
const EAST = 90

/**
 * The two axes are offset independently, so that the corners of a square share their longitudes and latitudes.
 * The result stops at the edge of the world, since a box here never crosses the antimeridian.
 */
export function offsetByMeters([x, y]: Point, eastMeters: number, northMeters: number): Point {
  const [longitude] = destination([x, y], eastMeters, EAST, METERS).geometry.coordinates
  const latitude = y + lengthToDegrees(northMeters, 'meters')
  return [Math.max(-180, Math.min(180, longitude)), Math.max(-90, Math.min(90, latitude))]
}

export function metersBetween([x1, y1]: Point, [x2, y2]: Point): number {
  return distance([x1, y1], [x2, y2], METERS)
}

export function squareAround(center: Point, sideMeters: number): Box {
  const half = sideMeters / 2
  return [...offsetByMeters(center, -half, -half), ...offsetByMeters(center, half, half)]
}

/** A normally distributed position. */
export function scatterAround(random: Random, center: Point, deviationMeters: number): Point {
  return offsetByMeters(center, gaussian(random) * deviationMeters, gaussian(random) * deviationMeters)
}
