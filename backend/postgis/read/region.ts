/** Translates a box in longitude and latitude to a condition that a column's spatial index can serve, in any SRID. */
import { type Box, WORLD, boxContains, boxIntersection, boxUnion } from '../../../model/geometry/box.js'
import { ROUND_TRIP_DEGREES, widened } from '../catalog/projection.js'
import { ALWAYS, type Bounds, NEVER, type Sql, allOf, anyOf, some, sql } from '../sql.js'
import { MARGIN_DEGREES, largeGeometryMeetsBoxes } from './geometry-tests.js'
import { type GeometryColumn, type Placement, type TrustedArea, inLonLat, isLonLat } from './shape.js'

/** A region of more boxes is searched as one box round them all. */
export const MAX_BOXES = 64
/** Large geometries are tested against a region of at most this many boxes, since each takes a pass over them. */
const MAX_TESTED_BOXES = 8

const RADIANS = Math.PI / 180
const METERS_PER_DEGREE = 111_320
/** Past this, edges bend so far that the index would not narrow the search. */
const MAX_INDEXED_EDGE_DEGREES = 20
const MAX_GEOGRAPHY_RADIUS_DEGREES = 30
/** A geography's own datum lies at most this far from WGS 84. */
const DATUM_SHIFT_DEGREES = 0.02
/** With a wider search than this, it pays to drop rows by their converted envelope before they are sent. */
const RECHECK_DEGREES = 0.002
const FAR = 1e30

/**
 * Bounds on "the served geometry meets one of the boxes". `mayConvert` allows conversions and other functions that fail
 * on a broken geometry.
 */
export function regionBounds(
  placement: Placement,
  region: readonly Box[],
  mayConvert: boolean,
  maxBoxes = MAX_BOXES
): Bounds {
  if (region.length > maxBoxes)
    return { may: meetsBox(placement, region.reduce(boxUnion), mayConvert).may, must: NEVER }
  const bounds = some(region.map(box => meetsBox(placement, box, mayConvert)))
  if (!placement.hasLargeGeometries || !mayConvert || region.length === 0 || region.length > MAX_TESTED_BOXES)
    return bounds
  const { may, must } = largeGeometryMeetsBoxes(
    placement,
    region.map(box => envelope(widened(box, MARGIN_DEGREES, MARGIN_DEGREES))),
    region
      .map(shrunk)
      .filter(core => core !== null)
      .map(envelope)
  )
  return { may: allOf([bounds.may, anyOf([bounds.must, may])]), must: anyOf([bounds.must, must]) }
}

/** Bounds on "the served geometry meets the box", by its envelope. `must` says that the box holds all of it. */
export function meetsBox(placement: Placement, box: Box, mayConvert: boolean): Bounds {
  const { column, areas } = placement
  const { planar } = column
  const srids = [...areas.keys()]
  const needsConverting = !srids.every(isLonLat)
  const isInside = allOf([
    liesIn(column, box),
    column.declaredSrid === undefined ? sql`ST_SRID(${planar}) IN (0, 4326)` : ALWAYS
  ])
  const must = needsConverting ? NEVER : isInside
  const overlaps = sql`${needsConverting ? inLonLat(planar, column, srids) : planar} && ${envelope(box)}`
  if (!needsConverting && !column.isGeography) return { may: overlaps, must }
  const keys = searchKeys(placement, box)
  const indexed = keys === undefined ? ALWAYS : anyOf(keys.map(key => sql`${column.stored} && ${key}`))
  const isWide = indexed === ALWAYS || column.isGeography || bendDegrees(placement.edgeDegrees, box) > RECHECK_DEGREES
  return { may: allOf([indexed, !needsConverting || (mayConvert && isWide) ? overlaps : ALWAYS]), must }
}

function liesIn({ planar, hasOnlySinglePoints }: GeometryColumn, box: Box): Sql {
  const [west, south, east, north] = box
  if (hasOnlySinglePoints)
    return sql`(ST_X(${planar}) BETWEEN ${west} AND ${east} AND ST_Y(${planar}) BETWEEN ${south} AND ${north})`
  const core = shrunk(box)
  // The first test reads only the stored envelope, and settles all but the rows at the rim. `@` alone lets a NaN pass.
  return anyOf([
    core === null
      ? NEVER
      : allOf([sql`@`, sql`&<`, sql`&<|`].map(operator => sql`${planar} ${operator} ${envelope(core)}`)),
    sql`(ST_XMin(${planar}) >= ${west} AND ST_YMin(${planar}) >= ${south}
      AND ST_XMax(${planar}) <= ${east} AND ST_YMax(${planar}) <= ${north})`
  ])
}

/**
 * What to look up in the column's index: the stored value of a geometry that meets the box overlaps (`&&`) one of
 * these. `undefined` if the index cannot narrow the search.
 */
export function searchKeys(placement: Placement, box: Box): Sql[] | undefined {
  const { column, areas } = placement
  if (column.isGeography)
    return geographyKeys(placement, box, [...areas.keys()].every(isLonLat) ? 0 : DATUM_SHIFT_DEGREES)
  const keys = [...areas].map(([srid, area]) =>
    isLonLat(srid) ? [envelope(box)] : projectedKeys(placement, srid, area, box)
  )
  return keys.every(each => each !== undefined) ? keys.flat() : undefined
}

/**
 * The box less a rim wider than the rounding of stored envelopes, which have single precision; `null` if none is left.
 */
export function shrunk(box: Box): Box | null {
  const rim = (1 + Math.max(...box.map(Math.abs))) * 2 ** -22
  const core = widened(box, -rim, -rim)
  return core[0] < core[2] && core[1] < core[3] ? core : null
}

export function envelope([west, south, east, north]: Box): Sql {
  const within = (value: number): number => Math.max(-FAR, Math.min(FAR, value))
  return sql`ST_MakeEnvelope(${within(west)}, ${within(south)}, ${within(east)}, ${within(north)}, 4326)`
}

/**
 * Served edges are straight in longitude and latitude; stored ones are straight on the map or the globe. This bounds
 * the gap between the two by the sagitta, length² × curvature / 8, with room for the curvature of either.
 */
function bendDegrees(edgeDegrees: number, box: Box): number {
  const latitude = Math.min(90, Math.max(-box[1], box[3]) + edgeDegrees)
  return Math.min(edgeDegrees, (edgeDegrees ** 2 * RADIANS * (2 * Math.tan(latitude * RADIANS) + 2)) / 8)
}

/** No straight line within the box is longer, in degrees of a great circle. */
export function diagonalDegrees([west, south, east, north]: Box): number {
  return Math.hypot((east - west) * Math.cos(Math.max(0, south, -north) * RADIANS), north - south)
}

function padded(box: Box, degrees: number): Box {
  const latitude = Math.min(90, Math.max(-box[1], box[3]) + degrees)
  return boxIntersection(widened(box, degrees / Math.cos(latitude * RADIANS), degrees), WORLD) ?? WORLD
}

/**
 * A geography's index holds three-dimensional boxes, so it is searched by a radius round a point. This is the test that
 * `ST_DWithin` starts with.
 */
function geographyKeys({ edgeDegrees }: Placement, box: Box, shiftDegrees: number): Sql[] | undefined {
  const search = padded(box, bendDegrees(edgeDegrees, box) + shiftDegrees + ROUND_TRIP_DEGREES)
  const [west, south, east, north] = search
  const radiusDegrees = diagonalDegrees(search) / 2
  if (edgeDegrees > MAX_INDEXED_EDGE_DEGREES || radiusDegrees > MAX_GEOGRAPHY_RADIUS_DEGREES) return undefined
  const center = sql`ST_Point(${(west + east) / 2}, ${(south + north) / 2})::geography`
  return [sql`_ST_Expand(${center}, ${radiusDegrees * METERS_PER_DEGREE})`]
}

function projectedKeys(
  { edgeDegrees }: Placement,
  srid: number,
  area: TrustedArea | undefined,
  box: Box
): Sql[] | undefined {
  if (area === undefined || (!area.isCylindrical && edgeDegrees > MAX_INDEXED_EDGE_DEGREES)) return undefined
  // The box's own sides bend too, between the points at which they are projected.
  const stepDegrees = Math.min(1, Math.max(box[2] - box[0], box[3] - box[1]) + 0.1)
  const bend = area.isCylindrical ? 0 : bendDegrees(edgeDegrees, box) + bendDegrees(stepDegrees, box)
  const search = padded(box, bend + 2 * ROUND_TRIP_DEGREES)
  const trusted = boxIntersection(search, area.lonLat)
  const within =
    trusted === null ? [] : [sql`ST_Transform(ST_Segmentize(${envelope(trusted)}, ${stepDegrees}), ${srid}::int)`]
  if (boxContains(area.lonLat, search)) return within
  // The rest of the box may not be projectable. Any geometry there reaches out of the trusted area, so select all that
  // do.
  const [west, south, east, north] = area.native
  const beyond: Box[] = [
    [-FAR, -FAR, west, FAR],
    [east, -FAR, FAR, FAR],
    [west, -FAR, east, south],
    [west, north, east, FAR]
  ]
  return [...within, ...beyond.map(envelope)]
}
