// The PostGIS tables that the parts share, and peers in front of them.
import proj4 from 'proj4'
import { loadAachen, startPostgis } from '../../test/support/postgis.js'
import { startPeerProcess } from '../../test/support/processes.js'
import { applyPlan } from '../../test/support/tracking.js'
import { CENTER } from '../support/hot-spot.js'

/** Within the city, distances in this plane are those on a peer's sphere, to a millimetre. */
const SPHERE = '+R=6371008.7714'
const LON_LAT = `+proj=longlat ${SPHERE}`
const CITY_PLANE = `+proj=aeqd +lon_0=${CENTER[0]} +lat_0=${CENTER[1]} ${SPHERE}`
/** Given a projection as text, ST_Transform would set it up again for each row. */
const CITY_SRID = 900_001

/**
 * A table is described by its name and the properties that its features have. `projected` is a copy with a further,
 * indexed geometry `planar` in metres. PostGIS measures distances there much faster than between geographies.
 */
export const AACHEN = {
  name: 'aachen',
  properties: ['id', 'type', 'name', 'levels', 'wheelchair'],
  projected: { name: 'aachen_projected', project: proj4(LON_LAT, CITY_PLANE).forward }
}
/** A copy of Aachen in which each feature has a time in the ten years from 2015. */
export const DATED = { name: 'dated', properties: [...AACHEN.properties, 'updated'] }

let aachen

/** One server with the tracked table `aachen`, started on first use. */
export async function aachenDatabase() {
  if (aachen === undefined) {
    aachen = await startPostgis()
    await loadAachen(aachen)
    await applyPlan(aachen.url, 'planTrack', 'aachen')
  }
  return aachen
}

export async function stopAachenDatabase() {
  await aachen?.stop()
}

/** Makes a tracked table with a key and a spatial index, unless it exists. Says whether it did. */
export async function addTable(postgis, name, select) {
  if ((await postgis.query('SELECT to_regclass($1) AS found', [name]))[0].found !== null) return false
  await postgis.query(`SELECT setseed(0.5); CREATE TABLE ${name} AS ${select};
    ALTER TABLE ${name} ADD PRIMARY KEY (id); CREATE INDEX ON ${name} USING gist (geom)`)
  await postgis.query(`VACUUM ANALYZE ${name}`)
  await applyPlan(postgis.url, 'planTrack', name)
  return true
}

/** The Aachen server with `dated` too, the projected copy, and an index for each column that a shape tests. */
export async function indexedAachenDatabase() {
  const postgis = await aachenDatabase()
  if (await addTable(postgis, 'dated', `SELECT *, ${randomTime()} AS updated FROM aachen`)) {
    await postgis.query(`CREATE INDEX ON aachen (type text_pattern_ops); CREATE INDEX ON aachen (name text_pattern_ops);
      CREATE INDEX ON aachen (levels); CREATE INDEX ON aachen (wheelchair); CREATE INDEX ON dated (updated);
      INSERT INTO spatial_ref_sys (srid, proj4text) VALUES (${CITY_SRID}, '${CITY_PLANE}');
      CREATE TABLE aachen_projected AS
        SELECT *, ST_SetSRID(ST_Transform(geom, ${CITY_SRID}), 0) AS planar FROM aachen;
      CREATE INDEX ON aachen_projected USING gist (planar); CREATE INDEX ON aachen_projected (type text_pattern_ops)`)
    await postgis.query('VACUUM ANALYZE aachen, dated, aachen_projected')
  }
  return postgis
}

/** SQL for a whole second in the ten years from 2015. */
export function randomTime() {
  return `timestamptz '2015-01-01Z' + floor(random() * 3653 * 86400) * interval '1 second'`
}

/** SQL for a point with seven decimals, as in OpenStreetMap. */
export function roundedPoint(x, y) {
  return `ST_Point(round((${x}) * 1e7) / 1e7, round((${y}) * 1e7) / 1e7, 4326)::geometry(Geometry, 4326)`
}

/** SQL for a valid polygon with a wavy outline. Each argument is an SQL expression, and the radius is in degrees. */
export function hugePolygon(x, y, radius, vertices) {
  return `(SELECT ST_MakePolygon(ST_MakeLine(${roundedPoint(`${x} + r * cos(a)`, `${y} + r * sin(a)`)} ORDER BY v))
    FROM generate_series(0, ${vertices}) v, LATERAL (SELECT 2 * pi() * (v % ${vertices}) / ${vertices} AS a) angle,
      LATERAL (SELECT ${radius} * (1 + 0.1 * sin(7 * a) + 0.01 * sin(401 * a)) AS r) reach)::geometry(Geometry, 4326)`
}

export function startOrigin(postgis, ...args) {
  return startPeerProcess(['--source', postgis.url, ...args])
}
