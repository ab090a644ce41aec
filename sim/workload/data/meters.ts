import type { Box, Point } from '../../../model/geometry/box.js'
import type { Random } from '../../../runtime/random.js'
import { gaussian } from '../../engine/random.js'

/** Flat-earth measures: good enough to place clients within a city. No answer depends on them. */
const METERS_PER_DEGREE = 111_195

function metersPerLongitude(latitude: number): number {
  return METERS_PER_DEGREE * Math.max(0.01, Math.cos((latitude * Math.PI) / 180))
}

/** Stops at the edge of the world. */
export function moved([x, y]: Point, eastMeters: number, northMeters: number): Point {
  return [
    Math.max(-180, Math.min(180, x + eastMeters / metersPerLongitude(y))),
    Math.max(-90, Math.min(90, y + northMeters / METERS_PER_DEGREE))
  ]
}

export function metersBetween(a: Point, b: Point): number {
  return Math.hypot((a[0] - b[0]) * metersPerLongitude(a[1]), (a[1] - b[1]) * METERS_PER_DEGREE)
}

export function squareRound(center: Point, sideMeters: number): Box {
  return [...moved(center, -sideMeters / 2, -sideMeters / 2), ...moved(center, sideMeters / 2, sideMeters / 2)]
}

export function scatteredRound(random: Random, center: Point, deviationMeters: number): Point {
  return moved(center, gaussian(random) * deviationMeters, gaussian(random) * deviationMeters)
}
