import { type Collection, SAMPLE_SIZE, type Statistics } from '../../../model/feature/collection.js'
import { type Box, boxContains, boxUnion, envelopeOf } from '../../../model/geometry/box.js'
import { DensitySampler } from '../../../model/grid/density.js'
import { DiscoError } from '../../../runtime/errors.js'
import { Job } from '../../../runtime/job.js'
import type { Log } from '../../../runtime/log.js'
import { systemClock } from '../../../runtime/system-clock.js'
import { type Run, inSnapshot, planOf } from '../database.js'
import { diagonalDegrees } from '../read/region.js'
import {
  type GeometryColumn,
  LON_LAT,
  type Placement,
  type TrustedArea,
  convertEach,
  inLonLat,
  isLonLat,
  readShape
} from '../read/shape.js'
import { type Sql, identifier, sql } from '../sql.js'
import { type Column, selectProperties } from './column.js'
import type { Relation } from './discover.js'
import { findTrustedArea, lonLatExtent } from './projection.js'

/** A table with more pages than this is sampled on about this many. */
const PAGES_READ = 4096
/** A view has no pages to sample, so its first rows are read. */
const VIEW_ROWS_READ = 200_000
const SAMPLED_ENVELOPES = 8192
const SAMPLED_PROPERTIES = 256
const SAMPLED_VERTICES = 16
/** A converted position has all its digits. */
const FULL_VERTEX_BYTES = 39
/** A later survey reads about this much of the large values that are stored outside a table's pages. */
const TOAST_BYTES_READ = 64 * 2 ** 20
/** A feature's GeoJSON without its coordinates and properties. */
const FRAME_BYTES = 90
/** The mean number of vertices from which geometries count as large. */
const LARGE_VERTICES = 200
const SAMPLED_LARGEST = 16
const MAX_SRIDS = 16
/** Any column that holds more than points is assumed to have edges of at least this length, about 25 km. */
const LEAST_EDGE_DEGREES = 0.225
/** Longitudes up to 360 are common enough to be taken for degrees. */
const DEGREES: Box = [-361, -91, 361, 91]
/** The globe, with room for the rounding errors that world maps have at their rim. */
const GLOBE: Box = [-180.001, -90.001, 180.001, 90.001]

export interface Surveyed {
  relation: Relation
  column: GeometryColumn
  properties: readonly Column[]
}

export interface TableStatistics {
  density: Statistics & Pick<Collection, 'gridLevel'>
  placement: Placement
}

/** The part of a table that a survey reads. */
interface Sample {
  /** What follows FROM. It calls the table `t`. */
  from: Sql
  /** A subquery of its geometries, as `g`. */
  rows: Sql
  share: number
}

interface Measures {
  count: number
  meanVertices: number
  /** For each SRID, in its own coordinates. */
  extents: Map<number, Box>
}

/** Learns where a table's geometries lie. It reads a limited part of the table, and the same part every time. */
export function tableStatistics(run: Run, surveyed: Surveyed, log: Log): Promise<TableStatistics> {
  const { relation, column } = surveyed
  return inSnapshot(run, async () => {
    const sample = sampleOf(surveyed, relation.pages)
    const measures = await measure(run, sample.rows)
    const { extents } = measures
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
    const srids = [...areas.keys()]
    const sampled = await envelopesOf(run, column, srids, selectEnvelopes(surveyed, sample, SAMPLED_ENVELOPES))
    const hasBendingEdges = !column.hasOnlyPoints && (column.isGeography || !srids.every(isLonLat))
    const largest = !hasBendingEdges
      ? []
      : await envelopesOf(
          run,
          column,
          srids,
          sql`SELECT ST_Envelope(g) FROM ${sample.rows}
      ORDER BY ST_XMax(g) - ST_XMin(g) + ST_YMax(g) - ST_YMin(g) DESC NULLS LAST LIMIT ${SAMPLED_LARGEST}`
        )
    const sizes = [...sampled, ...largest].map(diagonalDegrees)
    const edgeDegrees = hasBendingEdges ? Math.max(LEAST_EDGE_DEGREES, 1.5 * Math.max(...sizes)) : 0
    const density = samplerOf(sampled)
    const statistics = await statisticsOf(run, surveyed, sample, measures, sampled)
    // PostGIS refuses to relate geometries of two SRIDs, so a new one among the rest would break the application's own
    // queries.
    const writtenSrid = column.declaredSrid ?? (extents.size === 1 ? [...extents.keys()][0] : LON_LAT)
    return {
      density: { ...statistics, gridLevel: density.result(statistics.featureCount).gridLevel },
      placement: {
        column,
        areas,
        writtenSrid,
        edgeDegrees,
        hasLargeGeometries: measures.meanVertices >= LARGE_VERTICES
      }
    }
  })
}

/** Surveys a table that may have grown. It goes by the size of its files, since the catalog's waits for an ANALYZE. */
export function surveyAgain(run: Run, surveyed: Surveyed): Promise<Statistics> {
  const { relation, column } = surveyed
  return inSnapshot(run, async () => {
    const [sizes] = await run(sql`WITH RECURSIVE family (oid) AS (
        SELECT format('%I.%I', ${relation.schema}::text, ${relation.name}::text)::regclass::oid
        UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid)
      SELECT sum(pg_relation_size(oid)) / current_setting('block_size')::int,
        sum(pg_relation_size(nullif(reltoastrelid, 0)))
      FROM family JOIN pg_class USING (oid)`)
    const sample = sampleOf(surveyed, Number(sizes[0]), Number(sizes[1]))
    const measures = await measure(run, sample.rows)
    const srids = [...measures.extents.keys()]
    const sampled = await envelopesOf(run, column, srids, selectEnvelopes(surveyed, sample, SAMPLE_SIZE))
    return statisticsOf(run, surveyed, sample, measures, sampled)
  })
}

function sampleOf({ relation, column }: Surveyed, pages: number, toastBytes = 0): Sample {
  const table = identifier(relation.schema, relation.name)
  const pageShare = relation.isStored ? Math.min(1, PAGES_READ / pages) : 1
  // A few pages can hold very many large geometries, so these are thinned row by row.
  const rowShare = Math.min(1, TOAST_BYTES_READ / (toastBytes * pageShare))
  const paged = pageShare < 1 ? sql`${table} t TABLESAMPLE SYSTEM (${100 * pageShare}) REPEATABLE (0)` : sql`${table} t`
  const from = rowShare < 1 ? sql`${paged} WHERE random() < ${rowShare}` : paged
  const limit = relation.isStored ? null : VIEW_ROWS_READ
  return {
    from,
    rows: sql`(SELECT ${column.planar} AS g FROM ${from} LIMIT ${limit}) sampled`,
    share: pageShare * rowShare
  }
}

function selectEnvelopes({ relation, column }: Surveyed, { from, rows, share }: Sample, count: number): Sql {
  // Rows of one page tend to lie together, and several from each would make the data look denser than it is.
  return share < 1 && relation.isWhollyReadable
    ? sql`SELECT DISTINCT ON (t.tableoid, (t.ctid::text::point)[0]) ST_Envelope(${column.planar}) FROM ${from}
      ORDER BY t.tableoid, (t.ctid::text::point)[0], hashtext(t.ctid::text)`
    : sql`SELECT ST_Envelope(g) FROM ${rows} ORDER BY hashint8(row_number() OVER ()) LIMIT ${count}`
}

/** The envelopes, in longitude and latitude, of the stored geometries that a statement selects. */
async function envelopesOf(run: Run, column: GeometryColumn, srids: number[], statement: Sql): Promise<Box[]> {
  const stored = (await run(statement)).map(([hex]) => hex)
  const job = new Job(systemClock)
  const envelopes: Box[] = []
  for (const shape of await convertEach(run, stored, geometry => inLonLat(geometry, column, srids))) {
    const envelope = envelopeOf(readShape(shape))
    if (envelope !== null) envelopes.push(envelope)
    if (job.isDue) await job.pause()
  }
  return envelopes
}

function samplerOf(envelopes: readonly Box[]): DensitySampler {
  const sampler = new DensitySampler()
  for (const envelope of envelopes) sampler.add(envelope)
  return sampler
}

async function statisticsOf(
  run: Run,
  { relation, properties }: Surveyed,
  { from, rows, share }: Sample,
  { count, meanVertices, extents }: Measures,
  envelopes: readonly Box[]
): Promise<Statistics> {
  const isCutShort = !relation.isStored && count === VIEW_ROWS_READ
  const featureCount = isCutShort
    ? Math.max(count, (await planOf(run, sql`SELECT FROM ${identifier(relation.schema, relation.name)}`)).rows)
    : Math.round(count / share)
  // With a count of 0 the sampler does not search for a grid level, which is slow.
  const { extent, sample } = samplerOf(envelopes).result(0)
  const statistics = {
    extent: envelopes.length < featureCount ? await wholeExtent(run, extent, extents) : extent,
    featureCount,
    sample
  }
  if (count === 0) return statistics
  const [[propertyBytes]] = await run(sql`SELECT avg(octet_length(json::text))
    FROM (SELECT (SELECT row_to_json(p.*) FROM (${selectProperties(properties)}) p) AS json FROM ${from}
      LIMIT ${SAMPLED_PROPERTIES}) sampled`)
  // A vertex takes what it does as a point, less the 30 characters round it.
  const [[measured]] =
    await run(sql`SELECT avg(length(ST_AsGeoJSON(ST_GeometryN(ST_Points(g), 1 + ST_NPoints(g) / 3), 30, 0))) - 30
    FROM (SELECT g FROM ${rows} WHERE ST_SRID(g) IN (0, 4326) LIMIT ${SAMPLED_VERTICES}) first`)
  const vertexBytes = Number(measured ?? FULL_VERTEX_BYTES)
  return { ...statistics, featureBytes: Math.round(FRAME_BYTES + Number(propertyBytes) + meanVertices * vertexBytes) }
}

async function measure(run: Run, rows: Sql): Promise<Measures> {
  const groups = await run(sql`SELECT ST_SRID(g), count(*), sum(ST_NPoints(g)),
      min(ST_XMin(box)), min(ST_YMin(box)), max(ST_XMax(box)), max(ST_YMax(box))
    FROM ${rows} LEFT JOIN LATERAL (SELECT g::box3d AS box OFFSET 0) b
      ON abs(ST_XMin(box)) + abs(ST_YMin(box)) + abs(ST_XMax(box)) + abs(ST_YMax(box)) < 1e9
    GROUP BY 1 ORDER BY 1`)
  const [count, vertices] = [1, 2].map(at => groups.reduce((sum, group) => sum + Number(group[at]), 0))
  return {
    count,
    meanVertices: vertices / Math.max(1, count),
    extents: new Map(
      groups
        .filter(group => group[3] !== null)
        .map(([srid, , , ...box]) => [Number(srid), box.map(Number) as unknown as Box])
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
