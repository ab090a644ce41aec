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
import type { Geometry } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'
import { type Box, type Point, WORLD, splitAtAntimeridian } from './box.js'
import { spend } from './steps.js'
import { type Outline, outlineOfGeometry } from './outline.js'
import { outlineOf } from './record-outline.js'

/** The mean radius of WGS 84, which PostGIS uses with `use_spheroid = false`. */
export const EARTH_RADIUS_METERS = 6371008.7714
/** No two places are further apart. */
export const MAX_DISTANCE_METERS = Math.PI * EARTH_RADIUS_METERS

const RADIANS = Math.PI / 180
/** Along a stretch this short, distance falls and rises at most once, to within a millimetre. */
const SHORT_STRETCH_RADIANS = 1e-3
/** Bounds are loosened by this share, so that rounding never makes them disagree with the exact distance. */
const SLACK = 1e-7
/** And by this much, which is about a micrometre, since a point that is computed on an edge may lie just off it. */
const SLACK_DEGREES = 1e-11
/** Within this many degrees of the centre, the sphere is flat enough for bounds that need no trigonometry. */
const FLAT_DEGREES = 1
/** The haversine of a small angle is at most its square in degrees times this, */
const MAX_HAVERSINE = (RADIANS / 2) ** 2
/** and up to `FLAT_DEGREES` at least its square times this. */
const MIN_HAVERSINE = MAX_HAVERSINE * (1 - (FLAT_DEGREES * RADIANS) ** 2 / 12) * (1 - SLACK)
const STEPS_PER_STRETCH = 30

/** The great-circle distance. It is within a millimetre of PostGIS's, or half a metre next to the antipode. */
export function pointDistanceMeters(from: Point, to: Point): number {
  // In radians, since Turf's own radius of the Earth is rounded.
  const radians = distance([...from], [...to], { units: 'radians' })
  // At the antipode, rounding can make Turf take the square root of a negative number.
  return Number.isNaN(radians) ? MAX_DISTANCE_METERS : radians * EARTH_RADIUS_METERS
}

/** To the geometry's nearest point; 0 inside a polygon. Infinite if no part of it lies within ±180 and ±90. */
export function distanceMeters(center: Point, geometry: Geometry | null): number {
  return metersOf(new Ruler(center).leastOn(outlineOfGeometry(geometry), Infinity, 0))
}

/** `distanceMeters` for a record. */
export function recordDistanceMeters(center: Point, record: FeatureRecord): number {
  return new Ruler(center).metersTo(record)
}

/** Measures from one centre. Cheap bounds come first, and the exact formula is used only where they cannot decide. */
export class Ruler {
  protected readonly x: number
  protected readonly y: number
  protected readonly cosine: number
  /** The cosine of a latitude differs from the centre's by at most this for each degree, within `FLAT_DEGREES`. */
  protected readonly cosineSlope: number

  constructor(private readonly center: Point) {
    this.x = center[0]
    this.y = center[1]
    this.cosine = cosine(this.y)
    this.cosineSlope = RADIANS * Math.min(1, (Math.abs(this.y) + FLAT_DEGREES) * RADIANS)
  }

  metersTo(record: FeatureRecord): number {
    return metersOf(this.leastOnRecord(record, Infinity, 0))
  }

  /** No point in the envelope that starts at index `at` is nearer than this. NaN for a missing envelope. */
  leastMeters(envelopes: Float64Array, at: number): number {
    return metersOf(this.leastInBox(envelopes, at))
  }

  /** The least haversine to the outline, or `bound` if that is less. It may stop at any that is at most `enough`. */
  leastOn(outline: Outline, bound: number, enough: number): number {
    const { x, y, center } = this
    const { envelope } = outline
    const isInEnvelope = envelope[0] <= x && x <= envelope[2] && envelope[1] <= y && y <= envelope[3]
    if (isInEnvelope && outline.intersectsBox([x, y, x, y])) return 0
    let least = bound
    outline.nearestFirst(
      (boxes, at) => this.leastInBox(boxes, at),
      bound,
      (xy, from, to) => {
        spend(2 * (to - from))
        // The most promising edge goes first, after which few others need measuring.
        let best = -1
        let bestBound = least
        for (let i = from; i < to; i += 2) {
          const edgeBound = this.leastOnSegment(xy, i)
          if (edgeBound >= bestBound) continue
          best = i
          bestBound = edgeBound
        }
        if (best < 0) return least
        least = leastOnEdge(center, xy, best, least, enough)
        for (let i = from; i < to && least > enough; i += 2)
          if (i !== best && this.leastOnSegment(xy, i) < least) least = leastOnEdge(center, xy, i, least, enough)
        return least > enough ? least : 0
      }
    )
    return least
  }

  protected leastOnRecord(record: FeatureRecord, bound: number, enough: number): number {
    const { envelopes } = record.pack
    const at = record.slot * 4
    const x = envelopes[at]
    const y = envelopes[at + 1]
    if (x < envelopes[at + 2] || y < envelopes[at + 3]) return this.leastOn(outlineOf(record), bound, enough)
    return isInWorld(x, y) ? haversineTo(this.center, x, y) : Infinity
  }

  protected leastInBox(boxes: Float64Array, at: number): number {
    return this.leastWithin(boxes[at], boxes[at + 1], boxes[at + 2], boxes[at + 3])
  }

  /** A bound below the haversine to any point of the box that lies in the world. */
  private leastWithin(west: number, south: number, east: number, north: number): number {
    const { x, y } = this
    const along = Math.max(0, Math.max(south - y, y - north) - SLACK_DEGREES)
    const across = Math.max(0, Math.max(west - x, x - east) - SLACK_DEGREES)
    const reach = Math.max(y - south, north - y)
    if (reach < FLAT_DEGREES && Math.max(x - west, east - x) < FLAT_DEGREES)
      return MIN_HAVERSINE * (along * along + this.leastWeight(reach) * across * across)
    // The shorter way may be round the back of the world.
    const behind = 360 - Math.max(x - Math.max(west, -180), Math.min(east, 180) - x) - SLACK_DEGREES
    const weight = this.cosine * cosine(Math.min(90, Math.max(-south, north) + SLACK_DEGREES))
    return (1 - SLACK) * (haversine(along) + weight * haversine(Math.max(0, Math.min(across, behind))))
  }

  /** The same for an edge. Near the centre, it is the distance in a plane whose scale is never too great. */
  private leastOnSegment(xy: Float64Array, i: number): number {
    const ax = xy[i] - this.x
    const ay = xy[i + 1] - this.y
    const bx = xy[i + 2] - this.x
    const by = xy[i + 3] - this.y
    const reach = Math.max(Math.abs(ay), Math.abs(by))
    if (Math.max(reach, Math.abs(ax), Math.abs(bx)) >= FLAT_DEGREES) {
      spend(5)
      return this.leastWithin(
        Math.min(xy[i], xy[i + 2]),
        Math.min(xy[i + 1], xy[i + 3]),
        Math.max(xy[i], xy[i + 2]),
        Math.max(xy[i + 1], xy[i + 3])
      )
    }
    const weight = this.leastWeight(reach)
    const dx = bx - ax
    const dy = by - ay
    const t = Math.max(0, Math.min(1, -(weight * ax * dx + ay * dy) / (weight * dx * dx + dy * dy) || 0))
    const degrees = Math.sqrt(weight * (ax + t * dx) ** 2 + (ay + t * dy) ** 2)
    return MIN_HAVERSINE * Math.max(0, degrees - SLACK_DEGREES) ** 2
  }

  /** The least that a difference of longitude counts for, within so many degrees of the centre's latitude. */
  private leastWeight(reach: number): number {
    return this.cosine * Math.max(0, this.cosine - this.cosineSlope * (reach + SLACK_DEGREES))
  }
}

/** Tests whether records come within a radius, with the same result as comparing their distances to it. */
export class Disc extends Ruler {
  /** Haversines that are surely within the radius, and surely beyond it. */
  private readonly inner: number
  private readonly outer: number

  constructor(
    center: Point,
    private readonly radiusMeters: number
  ) {
    super(center)
    const haversineOf = (meters: number): number => haversine(Math.min(180, meters / EARTH_RADIUS_METERS / RADIANS))
    this.inner = haversineOf(Math.max(0, radiusMeters)) * (1 - SLACK)
    this.outer = haversineOf(loosened(radiusMeters)) * (1 + SLACK)
  }

  /** Whether the record is within the radius, or `undefined` if its envelope cannot tell. */
  envelopeVerdict({ pack: { envelopes }, slot }: FeatureRecord): boolean | undefined {
    const at = 4 * slot
    // Written so that the NaN of a missing envelope fails it.
    if (!(this.leastInBox(envelopes, at) < this.outer)) return false
    const south = envelopes[at + 1]
    const north = envelopes[at + 3]
    if (!isInWorld(envelopes[at], south) || !isInWorld(envelopes[at + 2], north)) return undefined
    const toWest = Math.abs(envelopes[at] - this.x)
    const toEast = Math.abs(envelopes[at + 2] - this.x)
    const toSouth = Math.abs(south - this.y)
    const toNorth = Math.abs(north - this.y)
    const across = Math.max(toWest, toEast)
    const along = Math.max(toSouth, toNorth)
    if (along >= FLAT_DEGREES || across >= FLAT_DEGREES) {
      const weight = this.cosine * cosine(Math.max(0, south, -north))
      const round = 360 - (envelopes[at] > this.x || envelopes[at + 2] < this.x ? Math.min(toWest, toEast) : 0)
      return haversine(along) + weight * haversine(Math.min(180, across, round)) < this.inner || undefined
    }
    // Every side of an envelope holds a vertex, so it is enough that one whole side lies within the radius.
    const weight = this.cosine * (this.cosine + this.cosineSlope * along)
    const nearestSide = Math.min(
      along * along + weight * Math.min(toWest, toEast) ** 2,
      Math.min(toSouth, toNorth) ** 2 + weight * across * across
    )
    return MAX_HAVERSINE * nearestSide < this.inner || undefined
  }

  /** The exact test, for a record whose envelope cannot tell. */
  reaches(record: FeatureRecord): boolean {
    const least = this.leastOnRecord(record, this.outer, this.inner)
    return least < this.outer && metersOf(least) <= this.radiusMeters
  }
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

/** The lesser of `bound` and the least haversine along the edge, by branch and bound. It may stop at `enough`. */
function leastOnEdge(center: Point, xy: Float64Array, i: number, bound: number, enough: number): number {
  const x = xy[i]
  const y = xy[i + 1]
  const dx = xy[i + 2] - x
  const dy = xy[i + 3] - y
  const range = rangeInWorld(xy, i)
  if (range === null) return bound
  let least = bound
  const visit = (t: number): number => {
    const value = t === 1 ? haversineTo(center, xy[i + 2], xy[i + 3]) : haversineTo(center, x + t * dx, y + t * dy)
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
    if (least <= enough) return
    spend(STEPS_PER_STRETCH)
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
function rangeInWorld(xy: Float64Array, i: number): [number, number] | null {
  let start = 0
  let end = 1
  for (let axis = 0; axis < 2; axis++) {
    const limit = WORLD[axis + 2]
    const from = xy[i + axis]
    const to = xy[i + 2 + axis]
    const step = to - from
    if (Math.abs(from) <= limit && Math.abs(to) <= limit) continue
    if (step === 0) return null
    start = Math.max(start, (-Math.sign(step) * limit - from) / step)
    end = Math.min(end, (Math.sign(step) * limit - from) / step)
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
