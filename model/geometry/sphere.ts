/**
 * Distances on the sphere, as PostGIS measures them with `use_spheroid = false`.
 *
 * Turf measures from point to point. What decides a radius or a nearest query is written by hand, for three reasons:
 * - It runs for every candidate feature, and must allocate nothing for a point or an envelope. Turf copies both
 *   positions on each call.
 * - The envelope bounds, the radius test and the order of the nearest must agree to the last bit, so they all share one
 *   formula. Turf's rounds differently, and leaves a gap between two longitudes of the same pole.
 * - Edges here are straight in longitude and latitude, as they are for every spatial predicate. Turf's
 *   `pointToLineDistance` follows great circles, and its planar method misses the nearest point of a slanting edge.
 *
 * The hand-written part works on the haversine of the central angle, which grows with distance and is precise when
 * small.
 */
import { distance } from '@turf/distance'
import type { Position } from 'geojson'
import type { Geometry } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import { type Box, type Point, WORLD, splitAtAntimeridian } from './box.js'
import { piecesIntersectBox } from './intersects.js'
import { piecesOf, someEdge } from './pieces.js'

/** The mean radius of WGS 84, which PostGIS uses with `use_spheroid = false`. */
export const EARTH_RADIUS_METERS = 6371008.7714
/** No two places are further apart. */
export const MAX_DISTANCE_METERS = Math.PI * EARTH_RADIUS_METERS

const RADIANS = Math.PI / 180
/** Along a stretch this short, distance falls and rises at most once, to within a millimetre. */
const SHORT_STRETCH_RADIANS = 1e-3
/** Bounds are loosened by this share, so that rounding never makes them disagree with the exact distance. */
const SLACK = 1e-7

/** The great-circle distance. It is within a millimetre of PostGIS's, or half a metre next to the antipode. */
export function pointDistanceMeters(from: Point, to: Point): number {
  // In radians, since Turf's own radius of the Earth is rounded.
  const radians = distance([...from], [...to], { units: 'radians' })
  // At the antipode, rounding can make Turf take the square root of a negative number.
  return Number.isNaN(radians) ? MAX_DISTANCE_METERS : radians * EARTH_RADIUS_METERS
}

/** To the geometry's nearest point; 0 inside a polygon. Infinite if no part of it lies within ±180 and ±90. */
export function distanceMeters(center: Point, geometry: Geometry | null): number {
  if (geometry === null) return Infinity
  const pieces = piecesOf(geometry)
  if (piecesIntersectBox(pieces, [center[0], center[1], center[0], center[1]])) return 0
  let least = Infinity
  someEdge(pieces, (from, to) => {
    least = leastOnEdge(center, from, to, least)
    return least === 0
  })
  return metersOf(least)
}

/** `distanceMeters` for a record, which is not parsed if it is a point. */
export function recordDistanceMeters(center: Point, record: FeatureRecord): number {
  const { envelopes } = record.pack
  const at = record.slot * 4
  const x = envelopes[at]
  const y = envelopes[at + 1]
  if (x !== envelopes[at + 2] || y !== envelopes[at + 3]) return distanceMeters(center, record.feature().geometry)
  return isInWorld(x, y) ? metersOf(haversineTo(center, x, y)) : Infinity
}

/** Whether the record is within the radius, or `undefined` if its envelope cannot tell. */
export function envelopeWithin(center: Point, radiusMeters: number, record: FeatureRecord): boolean | undefined {
  const { envelopes } = record.pack
  const at = record.slot * 4
  const west = envelopes[at]
  const south = envelopes[at + 1]
  const east = envelopes[at + 2]
  const north = envelopes[at + 3]
  if ((west === east && south === north) || !isInWorld(west, south) || !isInWorld(east, north)) return undefined
  const [x, y] = center
  const opposite = x > 0 ? x - 180 : x + 180
  const toWest = haversine(west - x)
  const toEast = haversine(east - x)
  const furthest =
    haversine(Math.max(y - south, north - y)) +
    cosine(y) *
      cosine(Math.max(0, south, -north)) *
      (west <= opposite && opposite <= east ? 1 : Math.max(toWest, toEast))
  if (loosened(metersOf(furthest)) <= radiusMeters) return true
  const nearest =
    haversine(Math.max(0, south - y, y - north)) +
    cosine(y) * cosine(Math.max(-south, north)) * (west <= x && x <= east ? 0 : Math.min(toWest, toEast))
  return metersOf(nearest) > loosened(radiusMeters) ? false : undefined
}

/** No point of the record is nearer than this. It is worked out from the envelope alone. */
export function leastDistanceMeters([x, y]: Point, { pack: { envelopes }, slot }: FeatureRecord): number {
  const west = envelopes[4 * slot]
  const south = envelopes[4 * slot + 1]
  const east = envelopes[4 * slot + 2]
  const north = envelopes[4 * slot + 3]
  if (!isInWorld(west, south) || !isInWorld(east, north)) return 0
  const across = west <= x && x <= east ? 0 : Math.min(haversine(west - x), haversine(east - x))
  const least = haversine(Math.max(0, south - y, y - north)) + cosine(y) * cosine(Math.max(-south, north)) * across
  return Math.max(0, metersOf(least) * (1 - SLACK) - 1e-6)
}

/** One or two boxes, inside the world, that hold every point within the radius. */
export function circleBoxes([x, y]: Point, radiusMeters: number): Box[] {
  const angle = loosened(radiusMeters) / EARTH_RADIUS_METERS
  const south = Math.max(-90, y - angle / RADIANS)
  const north = Math.min(90, y + angle / RADIANS)
  if (south === -90 || north === 90) return [[-180, south, 180, north]]
  const reach = Math.asin(Math.min(1, Math.sin(angle) / cosine(y))) / RADIANS
  return splitAtAntimeridian([
    x - reach <= -180 ? x - reach + 360 : x - reach,
    south,
    x + reach >= 180 ? x + reach - 360 : x + reach,
    north
  ])
}

/** The lesser of `bound` and the least haversine along the edge, by branch and bound. */
function leastOnEdge(center: Point, from: Position, to: Position, bound: number): number {
  const [x, y] = from
  const dx = to[0] - x
  const dy = to[1] - y
  const range = rangeInWorld(from, to)
  if (range === null) return bound
  let least = bound
  const visit = (t: number): number => {
    const value = t === 1 ? haversineTo(center, to[0], to[1]) : haversineTo(center, x + t * dx, y + t * dy)
    if (value < least) least = value
    return value
  }
  const slopeAt = (t: number): number => {
    const latitude = y + t * dy
    const across = x + t * dx - center[0]
    return (
      dy * Math.sin((latitude - center[1]) * RADIANS) +
      cosine(center[1]) *
        (dx * cosine(latitude) * Math.sin(across * RADIANS) - 2 * dy * Math.sin(latitude * RADIANS) * haversine(across))
    )
  }
  const search = (start: number, end: number, atStart: number, atEnd: number): void => {
    const span = (Math.abs(dx) + Math.abs(dy)) * RADIANS * (end - start)
    // The second derivative along the stretch is at most span² / 2, which limits how far it can sag between its ends.
    if (!(Math.min(atStart, atEnd) - (span * span) / 16 < least)) return
    const middle = (start + end) / 2
    if (span > SHORT_STRETCH_RADIANS && start < middle && middle < end) {
      const atMiddle = visit(middle)
      search(start, middle, atStart, atMiddle)
      search(middle, end, atMiddle, atEnd)
    } else {
      visit(lowestPoint(slopeAt, start, end))
    }
  }
  search(range[0], range[1], visit(range[0]), visit(range[1]))
  return least
}

/** Where a nearly linear slope turns from falling to rising, by false position; `start` if it does not. */
function lowestPoint(slopeAt: (t: number) => number, start: number, end: number): number {
  let falling = slopeAt(start)
  let rising = slopeAt(end)
  let t = start
  for (let step = 0; step < 6 && falling < 0 && rising > 0; step++) {
    t = start + ((end - start) * falling) / (falling - rising)
    const slope = slopeAt(t)
    if (slope < 0) [start, falling] = [t, slope]
    else [end, rising] = [t, slope]
  }
  return t
}

/** The range of an edge, from 0 to 1, that lies within ±180 and ±90. No cell holds the rest, so distances ignore it. */
function rangeInWorld(from: Position, to: Position): [number, number] | null {
  let start = 0
  let end = 1
  for (let axis = 0; axis < 2; axis++) {
    const limit = WORLD[axis + 2]
    const step = to[axis] - from[axis]
    if (Math.abs(from[axis]) <= limit && Math.abs(to[axis]) <= limit) continue
    if (step === 0) return null
    start = Math.max(start, (-Math.sign(step) * limit - from[axis]) / step)
    end = Math.min(end, (Math.sign(step) * limit - from[axis]) / step)
  }
  return start <= end ? [start, end] : null
}

export function isInWorld(longitude: number, latitude: number): boolean {
  return Math.abs(longitude) <= 180 && Math.abs(latitude) <= 90
}

function haversineTo(center: Point, x: number, y: number): number {
  return haversine(y - center[1]) + cosine(center[1]) * cosine(y) * haversine(x - center[0])
}

/** Exactly 0 for a full turn, so that 180 and -180 are one place. */
function haversine(degrees: number): number {
  const size = Math.abs(degrees)
  return Math.sin((Math.min(size, 360 - size) * RADIANS) / 2) ** 2
}

/** Exactly 0 at the poles. */
function cosine(latitude: number): number {
  return Math.sin((90 - Math.abs(latitude)) * RADIANS)
}

function metersOf(value: number): number {
  return value === Infinity ? Infinity : 2 * EARTH_RADIUS_METERS * Math.asin(Math.sqrt(Math.max(0, Math.min(1, value))))
}

function loosened(meters: number): number {
  return meters * (1 + SLACK) + 1e-6
}
