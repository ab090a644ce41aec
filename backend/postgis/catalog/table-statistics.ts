import type { Collection } from '../../../model/feature/collection.js'
import { type Box, boxContains, boxUnion, envelopeOf } from '../../../model/geometry/box.js'
import { DensitySampler } from '../../../model/grid/density.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import { type Run, inSnapshot } from '../database.js'
import { type Placement, diagonalDegrees } from '../read/region.js'
import { type GeometryColumn, LON_LAT, convertEach, inLonLat, isLonLat, readShape } from '../read/shape.js'
import { type Sql, identifier, sql } from '../sql.js'
import type { Relation } from './discover.js'
import { type TrustedArea, findTrustedArea, lonLatExtent } from './projection.js'

/** A table with more pages than this is sampled on about this many. */
const PAGES_READ = 4096
/** A view has no pages to sample, so its first rows are read. */
const VIEW_ROWS_READ = 200_000
const SAMPLED_ENVELOPES = 8192
const SAMPLED_LARGEST = 16
const MAX_SRIDS = 16
/** Any column that holds more than points is assumed to have edges of at least this length, about 25 km. */
const LEAST_EDGE_DEGREES = 0.225
/** Longitudes up to 360 are common enough to be taken for degrees. */
const DEGREES: Box = [-361, -91, 361, 91]
/** The globe, with room for the rounding errors that world maps have at their rim. */
const GLOBE: Box = [-180.001, -90.001, 180.001, 90.001]

export interface TableStatistics {
  density: Pick<Collection, 'extent' | 'featureCount' | 'sample' | 'gridLevel'>
  placement: Placement
}

/** Learns where a table's geometries lie. It reads a limited part of the table, and the same part every time. */
export function tableStatistics(
  run: Run,
  relation: Relation,
  column: GeometryColumn,
  log: Log
): Promise<TableStatistics> {
  return inSnapshot(run, async () => {
    const table = identifier(relation.schema, relation.name)
    const share = relation.isStored ? Math.min(1, PAGES_READ / relation.pages) : 1
    const from = share < 1 ? sql`${table} t TABLESAMPLE SYSTEM (${100 * share}) REPEATABLE (0)` : sql`${table} t`
    const limit = relation.isStored ? null : VIEW_ROWS_READ
    const rows = sql`(SELECT ${column.planar} AS g FROM ${from} LIMIT ${limit}) sampled`
    const { count, extents } = await measure(run, rows)
    const areas = await placeSrids(run, column, extents)
    if ([...areas].some(([srid, area]) => !isLonLat(srid) && area === undefined) && !column.isGeography) {
      log.warn(
        { table: `${relation.schema}.${relation.name}` },
        "the table is empty or reaches outside its projection's valid area, so boxes are answered without its " +
          'index until a restart'
      )
    }
    if ([...extents].some(([srid, extent]) => isLonLat(srid) && !boxContains(GLOBE, extent))) {
      log.warn(
        { table: `${relation.schema}.${relation.name}` },
        'some coordinates lie beyond longitude ±180 or latitude ±90, where no bbox or near finds them: ' +
          'serve a view with ST_WrapX(geom, 180, -360) for longitudes up to 360, ST_FlipCoordinates for swapped ' +
          'axes, or the right SRID'
      )
    }
    const envelopesOf = async (statement: Sql): Promise<Box[]> => {
      const stored = (await run(statement)).map(([hex]) => hex)
      const converted = await convertEach(run, stored, geometry => inLonLat(geometry, column, [...areas.keys()]))
      return converted.map(shape => envelopeOf(readShape(shape))).filter(envelope => envelope !== null)
    }
    // Rows of one page tend to lie together, and several from each would make the data look denser than it is.
    const sampled = await envelopesOf(
      share < 1 && relation.isWhollyReadable
        ? sql`SELECT DISTINCT ON (t.tableoid, (t.ctid::text::point)[0]) ST_Envelope(${column.planar}) FROM ${from}
          ORDER BY t.tableoid, (t.ctid::text::point)[0], hashtext(t.ctid::text)`
        : sql`SELECT ST_Envelope(g) FROM ${rows} ORDER BY hashint8(row_number() OVER ()) LIMIT ${SAMPLED_ENVELOPES}`
    )
    const hasBendingEdges = !column.hasOnlyPoints && (column.isGeography || ![...areas.keys()].every(isLonLat))
    const largest = !hasBendingEdges
      ? []
      : await envelopesOf(sql`SELECT ST_Envelope(g) FROM ${rows}
      ORDER BY ST_XMax(g) - ST_XMin(g) + ST_YMax(g) - ST_YMin(g) DESC NULLS LAST LIMIT ${SAMPLED_LARGEST}`)
    const sizes = [...sampled, ...largest].map(diagonalDegrees)
    const edgeDegrees = hasBendingEdges ? Math.max(LEAST_EDGE_DEGREES, 1.5 * Math.max(...sizes)) : 0

    const density = new DensitySampler()
    for (const envelope of sampled) density.add(envelope)
    const isCutShort = !relation.isStored && count === VIEW_ROWS_READ
    const result = density.result(
      isCutShort ? Math.max(count, await plannedRows(run, table)) : Math.round(count / share)
    )
    if (sampled.length < result.featureCount) result.extent = await wholeExtent(run, result.extent, extents)
    // PostGIS refuses to relate geometries of two SRIDs, so a new one among the rest would break the application's own
    // queries.
    const writtenSrid = column.declaredSrid ?? (extents.size === 1 ? [...extents.keys()][0] : LON_LAT)
    return { density: result, placement: { column, areas, writtenSrid, edgeDegrees } }
  })
}

/** Counts the rows, and finds for each SRID the extent in its own coordinates. */
async function measure(run: Run, rows: Sql): Promise<{ count: number; extents: Map<number, Box> }> {
  const groups = await run(sql`SELECT ST_SRID(g), count(*),
      min(ST_XMin(box)), min(ST_YMin(box)), max(ST_XMax(box)), max(ST_YMax(box))
    FROM ${rows} LEFT JOIN LATERAL (SELECT g::box3d AS box OFFSET 0) b
      ON abs(ST_XMin(box)) + abs(ST_YMin(box)) + abs(ST_XMax(box)) + abs(ST_YMax(box)) < 1e9
    GROUP BY 1 ORDER BY 1`)
  return {
    count: groups.reduce((sum, [, count]) => sum + Number(count), 0),
    extents: new Map(
      groups
        .filter(group => group[2] !== null)
        .map(([srid, , ...box]) => [Number(srid), box.map(Number) as unknown as Box])
    )
  }
}

async function placeSrids(run: Run, column: GeometryColumn, extents: Map<number, Box>): Promise<Placement['areas']> {
  const fix =
    'declare it, as in ALTER COLUMN … TYPE geometry(Geometry, 25832) USING ST_SetSRID(…, 25832), or ' +
    'with a cast in a view'
  const unlabelled = extents.get(0)
  if (unlabelled !== undefined && !boxContains(DEGREES, unlabelled)) {
    throw new DiscoError(
      'invalid',
      `the column "${column.name}" has no SRID and its coordinates are not degrees: ${fix}`
    )
  }
  if (extents.size > MAX_SRIDS) {
    throw new DiscoError(
      'invalid',
      `the column "${column.name}" mixes more than ${MAX_SRIDS} SRIDs: serve a view that converts it to one`
    )
  }
  const areas = new Map<number, TrustedArea | undefined>()
  for (const srid of column.declaredSrid === undefined ? [LON_LAT, ...extents.keys()] : [column.declaredSrid]) {
    const extent = extents.get(srid)
    if (!isLonLat(srid) && (await run(sql`SELECT FROM spatial_ref_sys WHERE srid = ${srid}`)).length === 0) {
      throw new DiscoError(
        'invalid',
        `the column "${column.name}" has the SRID ${srid}: add its definition to spatial_ref_sys`
      )
    }
    areas.set(srid, isLonLat(srid) || extent === undefined ? undefined : await findTrustedArea(run, srid, extent))
  }
  return areas
}

async function wholeExtent(run: Run, sampled: Box | null, extents: Map<number, Box>): Promise<Box | null> {
  let whole = sampled
  for (const [srid, native] of extents) {
    const extent = isLonLat(srid) ? native : await lonLatExtent(run, srid, native)
    if (extent !== undefined) whole = boxUnion(whole ?? extent, extent)
  }
  return whole
}

async function plannedRows(run: Run, table: Sql): Promise<number> {
  const [[json]] = await run(sql`EXPLAIN (FORMAT JSON) SELECT FROM ${table}`)
  return (JSON.parse(json as string) as [{ Plan: { 'Plan Rows': number } }])[0].Plan['Plan Rows']
}
