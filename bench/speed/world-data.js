// A lopsided world, generated in SQL: dense cities, a sparse countryside, empty oceans, and a layer of huge polygons.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, renameSync, rmSync, symlinkSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { seededRandom } from '../../dist/runtime/random.js'
import { between, pick } from '../../dist/sim/engine/random.js'
import { startPostgis } from '../../test/support/postgis.js'
import { applyPlan } from '../../test/support/tracking.js'
import { hugePolygon, randomTime, roundedPoint } from './databases.js'
import { rounded } from './question.js'

export const PLACES = { name: 'places', properties: ['id', 'type', 'name', 'rating', 'updated'] }
export const REGIONS = { name: 'regions', properties: ['id', 'name'] }
/** Two tables of places, the second four times as long as the first. */
export const EXPORTS = ['few_places', 'more_places'].map(name => ({ ...PLACES, name }))
export const PLACE_TYPES = [
  'amenity/cafe',
  'amenity/bench',
  'amenity/school',
  'shop/bakery',
  'shop/books',
  'natural/tree'
]

const CONTINENTS = [
  [0, 42, 25, 54],
  [-105, 32, -85, 44],
  [100, 20, 118, 32],
  [-62, -28, -48, -14]
]
export const OCEANS = [
  [-45, 10, -25, 45],
  [-170, -40, -120, 20],
  [60, -40, 95, -10]
]
const CITY_SHARE = 0.75
const CITY_SIGMA_DEGREES = 0.04
const REGION_VERTICES = 50_000

export const pointIn = (random, [west, south, east, north]) =>
  rounded([between(random, west, east), between(random, south, north)])
export const landPoint = random => pointIn(random, pick(random, CONTINENTS))

const layout = seededRandom(1)
/** By falling size: the first holds a fifth of all who live in cities, and the last one in 200. */
export const CITIES = Array.from({ length: 40 }, () => landPoint(layout))

function generation(points) {
  const at = (rows, column, index) => `(ARRAY[${rows.map(row => row[column])}]::float8[])[${index}]`
  const coordinate = (axis, wave) => `CASE WHEN is_urban
    THEN ${at(CITIES, axis, 'city')} + ${CITY_SIGMA_DEGREES} * sqrt(-2 * ln(1 - u)) * ${wave}(2 * pi() * v)
    ELSE ${at(CONTINENTS, axis, 'land')}
      + ${'uv'[axis]} * (${at(CONTINENTS, axis + 2, 'land')} - ${at(CONTINENTS, axis, 'land')}) END`
  const regionCenter = axis => at(CITIES, axis, `1 + id % ${CITIES.length}`)
  const exported = ({ name }, i) =>
    `CREATE TABLE ${name} AS SELECT * FROM places WHERE id <= ${Math.ceil(points / 60) * 4 ** i};`
  const indexed = ({ name }) => `ALTER TABLE ${name} ADD PRIMARY KEY (id); CREATE INDEX ON ${name} USING gist (geom);`
  return `SET maintenance_work_mem = '512MB'; SELECT setseed(0.5);
    CREATE TABLE places AS SELECT id,
        (ARRAY['${PLACE_TYPES.join("', '")}'])[1 + floor(random() * ${PLACE_TYPES.length})] AS type,
        'Place ' || left(md5(id::text), 8) AS name, floor(random() * 1000)::int AS rating, ${randomTime()} AS updated,
        ${roundedPoint(coordinate(0, 'cos'), coordinate(1, 'sin'))} AS geom
      FROM (SELECT id::bigint, random() < ${CITY_SHARE} AS is_urban, random() AS u, random() AS v,
          floor(${CITIES.length + 1} ^ random())::int AS city, 1 + floor(random() * ${CONTINENTS.length})::int AS land
        FROM generate_series(1, ${points}) id) draws;
    CREATE TABLE regions AS SELECT id, 'Region ' || id AS name,
        ${hugePolygon(regionCenter(0), regionCenter(1), '(1 + id / 50.0)::float8', REGION_VERTICES)} AS geom
      FROM generate_series(1, ${Math.ceil(points / 20_000)}) id;
    ${EXPORTS.map(exported).join('\n')}
    ${[PLACES, REGIONS, ...EXPORTS].map(indexed).join('\n')}
    CREATE INDEX ON places USING gist ((geom::geography)); CREATE INDEX ON places (rating);
    CREATE INDEX ON places (updated)`
}

/** Has the server run on a data directory in `folder`. The first time, that is a copy of its own. */
async function keepDataIn(postgis, folder) {
  const [own, kept] = [join(postgis.folder, 'data'), resolve(folder, 'disco-world')]
  await postgis.halt()
  if (!existsSync(kept)) {
    mkdirSync(folder, { recursive: true })
    // Node's own copy would not keep the files' owner.
    execFileSync('cp', ['-aT', own, `${kept}.new`])
    renameSync(`${kept}.new`, kept)
  }
  rmSync(own, { recursive: true })
  symlinkSync(kept, own)
  await postgis.restart().catch(cause => {
    throw new Error(`PostgreSQL cannot use ${kept}. Is it in use, or out of the user postgres's reach?`, { cause })
  })
}

/** A server with the world's tables, tracked. A kept world is used again if the same SQL made it. */
export async function startWorld(points, keptFolder) {
  const postgis = await startPostgis()
  if (keptFolder !== undefined) await keepDataIn(postgis, keptFolder)
  const sql = generation(points)
  const tables = [PLACES, REGIONS, ...EXPORTS].map(({ name }) => name)
  await postgis.query('CREATE TABLE IF NOT EXISTS generation (sql text)')
  if ((await postgis.query('SELECT FROM generation WHERE sql = $1', [sql])).length === 0) {
    console.log(`Generating a world of ${points.toLocaleString('en')} points`)
    await postgis.query(`TRUNCATE generation; DROP SCHEMA IF EXISTS disco CASCADE; DROP TABLE IF EXISTS ${tables}`)
    await postgis.query(sql)
    await postgis.query('VACUUM ANALYZE')
    await postgis.query('INSERT INTO generation VALUES ($1)', [sql])
    await postgis.query('CHECKPOINT')
  }
  await applyPlan(postgis.url, 'planTrack', ...tables)
  return postgis
}
