/** Prepares a filter's geometry literals for SQL. */
import type { Position } from 'geojson'
import type { Geometry } from '../../../model/feature/feature.js'
import { type Expression, geometryFirst } from '../../../model/filter/expression.js'
import { type Box, boxUnion } from '../../../model/geometry/box.js'
import { piecesOf } from '../../../model/geometry/pieces.js'
import { widened } from '../catalog/projection.js'
import { type Run, isGeometryFault } from '../database.js'
import { type Sql, sql } from '../sql.js'
import { MARGIN_DEGREES } from './geometry-tests.js'

/**
 * Two valid areas that follow a literal's edges closely: `outer` holds the literal, and `inner` lies in it. PostGIS
 * rounds where the model is exact, so it is asked about these, and the rows between them are left to the model.
 */
export interface Margins {
  outer: Sql
  inner: Sql | undefined
  vertices: number
}

const STRIPS = 16
/** Strips are used if they take at most this share of the envelope. */
const MAX_STRIP_SHARE = 0.5

/** The literals that the feature's geometry is tested against. */
export function literalsOf(filter: Expression): Geometry[] {
  if (filter.op === 'and' || filter.op === 'or') return filter.args.flatMap(literalsOf)
  if (filter.op === 'not') return literalsOf(filter.arg)
  if (filter.op !== 'spatial') return []
  const { left, right } = geometryFirst(filter)
  return left.kind === 'geometry' && right.kind === 'shape' ? [right.geometry] : []
}

export function vertexCount(geometry: Geometry): number {
  return piecesOf(geometry).paths.reduce((sum, path) => sum + path.length, 0)
}

/**
 * `undefined` for a literal that is not valid, which PostGIS and the model may read differently. A buffer can come out
 * wrong, so both are checked against the literal. This must not run in a transaction, which a failure would end.
 */
export async function marginsOf(run: Run, literal: Geometry): Promise<Margins | undefined> {
  const buffer = (degrees: number): Sql => sql`ST_Buffer(g, ${degrees}::float8, 'join=mitre endcap=square')`
  try {
    const rows =
      await run(sql`SELECT grown, CASE WHEN _ST_ContainsProperly(g, shrunk) THEN shrunk END, ST_NPoints(grown)
      FROM (SELECT g, ${buffer(MARGIN_DEGREES)} AS grown,
          CASE WHEN GeometryType(g) ~ 'POLYGON' THEN ${buffer(-MARGIN_DEGREES)} END AS shrunk
        FROM (SELECT ST_Force2D(ST_SetSRID(ST_GeomFromGeoJSON(${JSON.stringify(literal)}::text), 4326))
          AS g OFFSET 0) literal
        WHERE ST_IsValid(g, 0) OFFSET 0) buffered
      WHERE ST_IsValid(grown, 0) AND NOT EXISTS (SELECT FROM ST_Dump(g) part
        WHERE NOT _ST_ContainsProperly(grown, part.geom))`)
    if (rows.length === 0) return undefined
    const [[outer, inner, vertices]] = rows
    return {
      outer: sql`${outer}::geometry`,
      inner: inner === null ? undefined : sql`${inner}::geometry`,
      vertices: Number(vertices)
    }
  } catch (error) {
    if (isGeometryFault(error)) return undefined
    throw error
  }
}

/**
 * Boxes that cover a literal far more tightly than its envelope, as for a slanting corridor; `undefined` if there are
 * none. The envelope is cut into strips from west to east, and each is trimmed to the edges that pass through it.
 */
export function stripsOf(literal: Geometry, [west, south, east, north]: Box): Box[] | undefined {
  const width = (east - west) / STRIPS
  if (width < MARGIN_DEGREES || north - south < MARGIN_DEGREES) return undefined
  const strips = new Map<number, Box>()
  const stripAt = (x: number): number => Math.min(STRIPS - 1, Math.floor((x - west) / width))
  const addEdge = (from: Position, to: Position): void => {
    const [[x0, y0], [x1, y1]] = from[0] <= to[0] ? [from, to] : [to, from]
    const [first, last] = [stripAt(x0), stripAt(x1)]
    const yAt = (x: number): number => y0 + (y1 - y0) * Math.max(0, Math.min(1, (x - x0) / (x1 - x0)))
    for (let strip = first; strip <= last; strip++) {
      // Strips overlap by the margin, so that rounding loses no part of a steep edge.
      const left = strip === first ? x0 : west + strip * width - MARGIN_DEGREES
      const right = strip === last ? x1 : west + (strip + 1) * width + MARGIN_DEGREES
      const [a, b] = [strip === first ? y0 : yAt(left), strip === last ? y1 : yAt(right)]
      const box: Box = [left, Math.min(a, b), right, Math.max(a, b)]
      strips.set(strip, boxUnion(strips.get(strip) ?? box, box))
    }
  }
  // A point is an edge of no length.
  for (const path of piecesOf(literal).paths) path.forEach((to, i) => addEdge(path[Math.max(0, i - 1)], to))
  const boxes = [...strips.values()].map(box => widened(box, MARGIN_DEGREES, MARGIN_DEGREES))
  const area = boxes.reduce((sum, box) => sum + (box[2] - box[0]) * (box[3] - box[1]), 0)
  return area <= MAX_STRIP_SHARE * (east - west) * (north - south) ? boxes : undefined
}
