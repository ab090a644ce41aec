/**
 * Tests in SQL on a row's geometry as it is served. They hold for invalid geometries too: GEOS is asked to relate only
 * points and envelopes, which are always valid, or else to test a rectangle.
 */
import type { Point } from '../../../model/geometry/box.js'
import { EARTH_RADIUS_METERS } from '../../../model/geometry/sphere.js'
import { type Bounds, NEVER, type Sql, anyOf, sql } from '../sql.js'
import { LON_LAT, type Placement, inLonLat, isPlain } from './shape.js'

/** About a centimetre: far more than the rounding in any test here, and too little to leave many rows undecided. */
export const MARGIN_DEGREES = 1e-7

const RADIANS = Math.PI / 180
/** More than the rounding error in the cosine of a distance. */
const COSINE_SLACK = 2e-14
/** The same for an angle that is worked out from such a cosine. */
const ANGLE_SLACK = 1e-6
const LARGE_VERTICES = 64

type Test = (geometry: Sql) => Sql

/** An expression on the served geometry, with the SRID 4326. A conversion is made once, however often it is used. */
export function onServed(placement: Placement, expression: Test): Sql {
  const { column, areas, hasLargeGeometries } = placement
  // A large geometry is stored compressed, and each function that is given the stored value would unpack it again.
  if (column.declaredSrid === LON_LAT && !column.isGeography && !hasLargeGeometries) return expression(column.planar)
  const served = sql`ST_SetSRID(${inLonLat(column.planar, column, [...areas.keys()])}, 4326)`
  return sql`(SELECT ${expression(sql`served.g`)} FROM (SELECT ${served} AS g OFFSET 0) served)`
}

function byKind(placement: Placement, ofPoint: Test, ofOther: Test): Sql {
  return onServed(placement, g =>
    placement.column.hasOnlySinglePoints
      ? ofPoint(g)
      : sql`CASE WHEN GeometryType(${g}) = 'POINT' THEN ${ofPoint(g)} ELSE ${ofOther(g)} END`
  )
}

function pointIsInWorld(g: Sql): Sql {
  return sql`(abs(ST_X(${g})) <= 180 AND abs(ST_Y(${g})) <= 90)`
}

function hasNoHoles(g: Sql): Sql {
  return sql`ST_NRings(${g}) <= ST_NumGeometries(${g})`
}

/** A line or polygon that is not empty, and not served as null for a coordinate that is no number. */
function hasEdges(g: Sql): Sql {
  return sql`CASE WHEN ${isPlain(g)} THEN ST_Length(${g}) + ST_Perimeter(${g}) BETWEEN 1e-30 AND 1e30 END`
}

/**
 * Its envelope is sure to hold all of it. PostGIS leaves holes out of an envelope, and an invalid one may stick out.
 */
function isEnclosed(g: Sql): Sql {
  return sql`(${hasEdges(g)} AND ${hasNoHoles(g)})`
}

/** Holds only for rows that are served with a geometry that lies within its stored envelope. */
export function isRegular(placement: Placement): Sql {
  return byKind(placement, pointIsInWorld, isEnclosed)
}

/** Holds for every geometry that comes near to a valid area. */
export function mayMeetArea(placement: Placement, area: Sql): Sql {
  return byKind(
    placement,
    g => sql`_ST_Intersects(${area}, ${g})`,
    g => sql`_ST_Intersects(${area}, ST_Expand(${g}, ${MARGIN_DEGREES}::float8))`
  )
}

/** Holds only for geometries that lie wholly in a valid area, or come within rounding of that. */
export function liesInArea(placement: Placement, area: Sql): Sql {
  return byKind(
    placement,
    g => sql`CASE WHEN ${pointIsInWorld(g)} THEN _ST_Intersects(${area}, ${g}) END`,
    g =>
      sql`CASE WHEN ${isEnclosed(g)} THEN _ST_ContainsProperly(${area}, ST_Expand(${g}, ${MARGIN_DEGREES}::float8)) END`
  )
}

function isLarge(g: Sql): Sql {
  return sql`(${isPlain(g)} AND ST_NPoints(${g}) >= ${LARGE_VERTICES})`
}

/**
 * Bounds on "the geometry meets a region" by its own edges, for geometries that cost much to send. The `outer`
 * rectangles cover the region, and the `inner` ones lie in it. GEOS tests a rectangle edge by edge and reads rings
 * even-odd, as the model does, so a geometry need not be valid.
 */
export function largeGeometryMeetsBoxes(placement: Placement, outer: Sql[], inner: Sql[]): Bounds {
  const meets = (g: Sql, boxes: Sql[]): Sql => anyOf(boxes.map(box => sql`_ST_Intersects(${box}, ${g})`))
  return {
    may: onServed(placement, g => sql`CASE WHEN ${isLarge(g)} THEN ${meets(g, outer)} ELSE TRUE END`),
    must: onServed(placement, g => sql`CASE WHEN ${isLarge(g)} AND ${hasEdges(g)} THEN ${meets(g, inner)} END`)
  }
}

/**
 * Bounds on "the geometry meets a shape" by its own edges, for geometries that cost much to send. `outer` is a little
 * larger than the shape and `inner` a little smaller. Both need few vertices, since every pair of edges is compared.
 *
 * PostGIS's distance reads a ring that crosses itself by its winding number, and the model even-odd. So an area can
 * only be larger for PostGIS, unless that ring is a hole.
 */
export function largeGeometryMeets(placement: Placement, outer: Sql, inner: Sql | undefined): Bounds {
  const meets = (g: Sql, shape: Sql): Sql => sql`_ST_DWithin(${g}, ${shape}, 0)`
  const may = onServed(
    placement,
    g => sql`CASE WHEN NOT ${isLarge(g)} THEN TRUE WHEN ${meets(g, outer)} THEN TRUE
      WHEN ${hasNoHoles(g)} THEN FALSE ELSE NOT ST_IsValid(${g}, 0) END`
  )
  if (inner === undefined) return { may, must: NEVER }
  const must = onServed(
    placement,
    g => sql`CASE WHEN (${isLarge(g)} AND ${hasEdges(g)} AND ${meets(g, inner)}) IS NOT TRUE THEN FALSE
      WHEN ST_Dimension(${g}) = 1 THEN TRUE WHEN ${meets(sql`ST_Boundary(${g})`, inner)} THEN TRUE
      ELSE ST_IsValid(${g}, 0) END`
  )
  return { may, must }
}

/** Bounds on "some point of the geometry is within the radius". No index serves them. */
export function circleBounds(placement: Placement, [x, y]: Point, radiusMeters: number): Bounds {
  const angle = Math.min(Math.PI, radiusMeters / EARTH_RADIUS_METERS)
  // The offsets keep every factor far from zero, since PostgreSQL fails on a product that underflows.
  const [sine, cosine] = [-Math.cos((y + 90) * RADIANS), Math.sin((y + 90) * RADIANS)]
  const cosineTo = (longitude: Sql, latitude: Sql): Sql =>
    sql`(${cosine}::float8 * sin(radians(${latitude} + 90)) * cos(radians(${longitude} + 360 - ${x}::float8))
      - ${sine}::float8 * cos(radians(${latitude} + 90)))`
  const ofPoint =
    (least: number): Test =>
    g =>
      sql`CASE WHEN ${pointIsInWorld(g)} THEN ${cosineTo(sql`ST_X(${g})`, sql`ST_Y(${g})`)} >= ${least}::float8
        ELSE FALSE END`
  // No point of an envelope is further from its middle than half its diagonal in degrees.
  const toMiddle = sql`acos(greatest(-1, least(1,
    ${cosineTo(sql`(w + e + 720) / 2 - 360`, sql`(s + n + 720) / 2 - 360`)})))`
  const reach = sql`radians(sqrt((e - w + 1e-9) ^ 2 + (n - s + 1e-9) ^ 2)) / 2`
  const ofEnvelope = (g: Sql, test: Sql, beyondWorld: Sql): Sql =>
    sql`(SELECT CASE WHEN w >= -180 AND s >= -90 AND e <= 180 AND n <= 90 AND w <= e AND s <= n THEN ${test}
      ELSE ${beyondWorld} END
      FROM (SELECT ST_XMin(b) AS w, ST_YMin(b) AS s, ST_XMax(b) AS e, ST_YMax(b) AS n
        FROM (SELECT ${g}::box3d AS b OFFSET 0) box OFFSET 0) sides)`
  return {
    may: byKind(placement, ofPoint(Math.cos(angle) - COSINE_SLACK), g =>
      ofEnvelope(g, sql`${toMiddle} - ${reach} <= ${angle + ANGLE_SLACK}::float8`, sql`TRUE`)
    ),
    must: byKind(
      placement,
      ofPoint(Math.cos(angle) + COSINE_SLACK),
      g =>
        sql`(${hasEdges(g)} AND ${ofEnvelope(g, sql`${toMiddle} + ${reach} <= ${angle - ANGLE_SLACK}::float8`, NEVER)})`
    )
  }
}
