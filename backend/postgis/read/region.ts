/** Translates a box in longitude and latitude to a condition that a column's spatial index can serve, in any SRID. */
import { type Box, WORLD, boxContains, boxIntersection } from '../../../model/geometry/box.js'
import { ROUND_TRIP_DEGREES, type TrustedArea, widened } from '../catalog/projection.js'
import { ALWAYS, type Bounds, NEVER, type Sql, allOf, anyOf, sql } from '../sql.js'
import { type GeometryColumn, inLonLat, isLonLat } from './shape.js'

/** What is known of where a column's geometries lie. */
export interface Placement {
  column: GeometryColumn
  /** For each SRID in the column, where its index can be trusted. Longitude and latitude need no such area. */
  areas: ReadonlyMap<number, TrustedArea | undefined>
  /** The SRID in which a written geometry is stored. */
  writtenSrid: number
  /** No edge is taken to be longer than this many degrees of a great circle. */
  edgeDegrees: number
}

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

/** Bounds on "the served geometry meets the box". `mayConvert` allows conversions, which fail on a broken geometry. */
export function meetsBox(placement: Placement, box: Box, mayConvert: boolean): Bounds {
  const { column, areas } = placement
  const { planar } = column
  const srids = [...areas.keys()]
  const needsConverting = !srids.every(isLonLat)
  const isInside = sql`(ST_XMin(${planar}) >= ${box[0]} AND ST_YMin(${planar}) >= ${box[1]}
    AND ST_XMax(${planar}) <= ${box[2]} AND ST_YMax(${planar}) <= ${box[3]}
    AND ST_SRID(${planar}) IN (0, 4326))`
  const must = needsConverting ? NEVER : isInside
  const overlaps = sql`${needsConverting ? inLonLat(planar, column, srids) : planar} && ${envelope(box)}`
  if (!needsConverting && !column.isGeography) return { may: overlaps, must }
  const indexed = column.isGeography
    ? geographyNear(placement, box, needsConverting ? DATUM_SHIFT_DEGREES : 0)
    : anyOf(
        [...areas].map(([srid, area]) =>
          isLonLat(srid) ? sql`${planar} && ${envelope(box)}` : projectedNear(placement, srid, area, box)
        )
      )
  const isWide = indexed === ALWAYS || column.isGeography || bendDegrees(placement.edgeDegrees, box) > RECHECK_DEGREES
  return { may: allOf([indexed, !needsConverting || (mayConvert && isWide) ? overlaps : ALWAYS]), must }
}

function envelope([west, south, east, north]: Box): Sql {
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
function geographyNear({ column, edgeDegrees }: Placement, box: Box, shiftDegrees: number): Sql {
  const search = padded(box, bendDegrees(edgeDegrees, box) + shiftDegrees + ROUND_TRIP_DEGREES)
  const [west, south, east, north] = search
  const radiusDegrees = diagonalDegrees(search) / 2
  if (edgeDegrees > MAX_INDEXED_EDGE_DEGREES || radiusDegrees > MAX_GEOGRAPHY_RADIUS_DEGREES) return ALWAYS
  const center = sql`ST_Point(${(west + east) / 2}, ${(south + north) / 2})::geography`
  return sql`${column.stored} && _ST_Expand(${center}, ${radiusDegrees * METERS_PER_DEGREE})`
}

function projectedNear({ column, edgeDegrees }: Placement, srid: number, area: TrustedArea | undefined, box: Box): Sql {
  if (area === undefined || (!area.isCylindrical && edgeDegrees > MAX_INDEXED_EDGE_DEGREES)) return ALWAYS
  // The box's own sides bend too, between the points at which they are projected.
  const stepDegrees = Math.min(1, Math.max(box[2] - box[0], box[3] - box[1]) + 0.1)
  const bend = area.isCylindrical ? 0 : bendDegrees(edgeDegrees, box) + bendDegrees(stepDegrees, box)
  const search = padded(box, bend + 2 * ROUND_TRIP_DEGREES)
  const trusted = boxIntersection(search, area.lonLat)
  const within =
    trusted === null
      ? NEVER
      : sql`${column.planar} && ST_Transform(ST_Segmentize(${envelope(trusted)}, ${stepDegrees}), ${srid}::int)`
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
  return anyOf([within, ...beyond.map(side => sql`${column.planar} && ${envelope(side)}`)])
}
