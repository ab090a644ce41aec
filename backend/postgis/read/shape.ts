/**
 * Selects geometries in longitude and latitude. A shape is a geometry as the database sends it: GeoJSON text, or
 * hexadecimal WKB for the kinds that PostGIS cannot safely write as GeoJSON.
 */
import type { Position } from 'geojson'
import type { Geometry } from '../../../model/feature/feature.js'
import type { Box } from '../../../model/geometry/box.js'
import { DiscoError } from '../../../runtime/errors.js'
import { readWkb } from '../../wkb.js'
import type { Attribute } from '../catalog/discover.js'
import { type Row, type Run, tryGeometry } from '../database.js'
import { type Sql, identifier, sql } from '../sql.js'

/**
 * An area in which a projection was tested to be one to one, so that a query's box can be projected for an index
 * search.
 */
export interface TrustedArea {
  /** In the projection's coordinates. */
  native: Box
  /** In longitude and latitude, round all of `native`. */
  lonLat: Box
  /**
   * Whether x follows from longitude alone and y from latitude alone, as in Mercator's. Then envelopes stay envelopes.
   */
  isCylindrical: boolean
}

/** A geometry or geography column. Statements call its table `t`. */
export interface GeometryColumn {
  name: string
  declaration: string
  isGeography: boolean
  /** As in `Attribute`. */
  isComputed: boolean
  /** Whether its type allows nothing but points, which have no edges to bend. */
  hasOnlyPoints: boolean
  /** Whether it does not allow multi-points either. */
  hasOnlySinglePoints: boolean
  /** `undefined` where each row has its own. */
  declaredSrid: number | undefined
  stored: Sql
  /** The stored value as a `geometry`, in its own coordinates. */
  planar: Sql
}

/** What is known of where a column's geometries lie. */
export interface Placement {
  column: GeometryColumn
  /** For each SRID in the column, where its index can be trusted. Longitude and latitude need no such area. */
  areas: ReadonlyMap<number, TrustedArea | undefined>
  /** The SRID in which a written geometry is stored. */
  writtenSrid: number
  /** No edge is taken to be longer than this many degrees of a great circle. */
  edgeDegrees: number
  /** Whether its geometries have so many vertices that it pays to test them in SQL before they are sent. */
  hasLargeGeometries: boolean
}

export const LON_LAT = 4326

export function geometryColumnOf({ name, type, declaration, isComputed }: Attribute): GeometryColumn {
  const [, shape = '', srid] = /\((\w+)(?:,(\d+))?\)$/.exec(declaration) ?? []
  const stored = sql`t.${identifier(name)}`
  return {
    name,
    declaration,
    isGeography: type === 'geography',
    isComputed,
    hasOnlyPoints: /^(Multi)?Point/.test(shape),
    hasOnlySinglePoints: shape.startsWith('Point'),
    declaredSrid: srid === undefined ? undefined : Number(srid),
    stored,
    planar: sql`${stored}::geometry`
  }
}

/** Coordinates with no SRID are served as they are. */
export function isLonLat(srid: number): boolean {
  return srid === LON_LAT || srid === 0
}

/**
 * The kinds for which `ST_AsGeoJSON` always writes JSON, given finite numbers. It breaks on an empty point in a
 * MultiPoint.
 */
export function isPlain(geometry: Sql): Sql {
  return sql`GeometryType(${geometry}) IN ('POLYGON', 'POINT', 'LINESTRING', 'MULTIPOLYGON', 'MULTILINESTRING')`
}

/** PostGIS fails on some empty curves, and makes up points for others. */
function straightened(geometry: Sql): Sql {
  return sql`CASE WHEN NOT ST_IsEmpty(${geometry}) THEN ST_CurveToLine(${geometry})
    WHEN GeometryType(${geometry}) !~ 'CURVE|CIRCULAR|SURFACE' THEN ${geometry} END`
}

/**
 * A stored geometry in longitude and latitude. In a column that declares no SRID, one whose SRID is not among
 * `srids` is NULL: the index is not searched for it, and a feature must look the same to every query.
 */
export function inLonLat(geometry: Sql, column: GeometryColumn, srids: readonly number[]): Sql {
  const linear = column.hasOnlySinglePoints
    ? geometry
    : sql`CASE WHEN ${isPlain(geometry)} THEN ${geometry} ELSE ${straightened(geometry)} END`
  const converted = sql`ST_Transform(${linear}, 4326)`
  if (column.declaredSrid !== undefined) return isLonLat(column.declaredSrid) ? geometry : converted
  return sql`CASE WHEN ST_SRID(${geometry}) IN (0, 4326) THEN ${geometry}
    WHEN ST_SRID(${geometry}) = ANY(${srids}::int[]) THEN ${converted} END`
}

/** A geometry in longitude and latitude as a shape: its GeoJSON with every digit, or else its WKB in hex. */
export function shapeOf(geometry: Sql, isPoint = false): Sql {
  const json = sql`ST_AsGeoJSON(${geometry}, 30, 0)`
  if (isPoint) return json
  return sql`CASE WHEN ${isPlain(geometry)} THEN ${json}
    ELSE encode(ST_AsBinary(${straightened(geometry)}), 'hex') END`
}

/**
 * The shapes of stored geometries in hex, inside a transaction. Halving the list finds any that PostGIS cannot
 * convert, such as a point outside its projection's domain; those are null.
 */
export async function convertEach(run: Run, stored: Row, toLonLat: (geometry: Sql) => Sql): Promise<Row> {
  const rows = await tryGeometry(
    run,
    sql`SELECT ${shapeOf(sql`g`)}
    FROM (SELECT ${toLonLat(sql`hex::geometry`)} AS g FROM unnest(${stored}::text[]) hex OFFSET 0) s`
  )
  if (rows !== undefined) return rows.flat()
  if (stored.length <= 1) return stored.map(() => null)
  const half = stored.length >> 1
  return [
    ...(await convertEach(run, stored.slice(0, half), toLonLat)),
    ...(await convertEach(run, stored.slice(half), toLonLat))
  ]
}

/** Parses a shape. The result is null if a coordinate is not finite, or the WKB cannot be read. */
export function readShape(shape: string | null): Geometry | null {
  if (shape === null) return null
  try {
    return tidy(
      shape[0] === '{'
        ? (JSON.parse(shape.replace(/NaN|-?Infinity/g, 'null')) as Geometry)
        : readWkb(Buffer.from(shape, 'hex'))
    )
  } catch (error) {
    if (error instanceof DiscoError) return null
    throw error
  }
}

function tidy(geometry: Geometry): Geometry {
  if (geometry.type === 'GeometryCollection') return { ...geometry, geometries: geometry.geometries.map(tidy) }
  return { ...geometry, coordinates: tidyCoordinates(geometry.coordinates) } as Geometry
}

function tidyCoordinates(list: unknown[]): unknown[] {
  if (list.every(Array.isArray)) return list.map(tidyCoordinates).filter(part => part.length > 0)
  const [x, y, z] = list as Position
  if (!Number.isFinite(x) || !Number.isFinite(y)) throw new DiscoError('invalid', 'a coordinate is not a number')
  return Number.isFinite(z) ? [x, y, z] : [x, y]
}
