import { discover } from '../../../dist/backend/postgis/catalog/discover.js'
import { openTable } from '../../../dist/backend/postgis/catalog/table.js'
import { Database } from '../../../dist/backend/postgis/database.js'
import { filterBounds } from '../../../dist/backend/postgis/read/pushdown.js'
import { sql } from '../../../dist/backend/postgis/sql.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { intersectsBox } from '../../../dist/model/filter/expression.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { allFeatures, allRecords, checkAgainstScan, recordingLog } from '../../support/source-checks.js'
import { postgisSuite } from './suite.js'

const { test, server, open, serve } = postgisSuite()

/** How many rows the database picks for a filter, and whether an index finds them. */
async function candidates(t, id, text) {
  const database = new Database(server.url, { log: silentLog })
  t.teardown(() => database.close())
  return database.use(undefined, async run => {
    const table = await openTable(run, (await discover(run, '')).relations.get(id), {
      id,
      settings: {},
      isUtf8: true,
      log: silentLog
    })
    const { may } = filterBounds(table, parseCql2Text(text, table.collection), { mayConvert: true })
    await run(sql`SET enable_seqscan = off`)
    const [[json]] = await run(sql`EXPLAIN (ANALYZE, FORMAT JSON) SELECT * FROM ${table.name} t WHERE ${may}`)
    return { rows: JSON.parse(json)[0].Plan['Actual Rows'], isIndexed: json.includes('Index Cond') }
  })
}

/** Fills a table with points, lines and triangles in a box, each at most `size` degrees wide and high. */
async function scatter(name, type, srid, [west, south, east, north], size) {
  await server.query(`SELECT setseed(0.5); CREATE TABLE ${name} (id int PRIMARY KEY, geom ${type});
    CREATE INDEX ON ${name} USING gist (geom);
    INSERT INTO ${name} SELECT n, ST_Transform(ST_SetSRID(CASE n % 3 WHEN 0 THEN a WHEN 1 THEN ST_MakeLine(a, b)
      ELSE ST_MakePolygon(ST_MakeLine(ARRAY[a, b, ST_Point(x, y + ${size}), a])) END, 4326), ${srid})
    FROM (SELECT n, ${west} + random() * ${east - west - size} AS x, ${south} + random() * ${north - south - size} AS y,
      random() ^ 4 AS rise
      FROM generate_series(1, 200) n) r, ST_Point(x, y) a, ST_Point(x + ${size}, y + rise * ${size}) b`)
}

const AACHEN = [6, 50.7, 6.2, 50.8]
const CASES = [
  ['utm', 'geometry(Geometry, 25832)', 25832, AACHEN, 0.005],
  ['utm_with_long_edges', 'geometry(Geometry, 25832)', 25832, [0, 45, 18, 60], 3],
  ['gauss_krueger_with_a_datum_shift', 'geometry(Geometry, 31466)', 31466, AACHEN, 0.005],
  ['lambert_in_feet', 'geometry(Geometry, 2263)', 2263, [-74.2, 40.5, -73.7, 40.9], 0.01],
  ['mercator_over_the_world', 'geometry(Geometry, 3857)', 3857, [-180, -85, 180, 85], 30],
  ['round_the_pole', 'geometry(Geometry, 3031)', 3031, [-180, -89.99, 180, -70], 0.5],
  ['beside_the_antimeridian', 'geometry(Geometry, 2193)', 2193, [167, -47, 179.9, -34], 0.1],
  ['etrs89_degrees', 'geometry(Geometry, 4258)', 4258, AACHEN, 0.005],
  ['with_no_declared_srid', 'geometry', 25832, AACHEN, 0.005],
  ['geography_in_a_town', 'geography', 4326, AACHEN, 0.005],
  ['geography_with_long_edges', 'geography', 4326, [-180, -89, 180, 89], 5],
  ['geography_in_nad83', 'geography(Geometry, 4269)', 4269, [-74.2, 40.5, -73.7, 40.9], 0.01]
]

for (const [name, type, srid, area, size] of CASES) {
  test(`${name.replaceAll('_', ' ')}: boxes find what a scan finds, through the index`, async t => {
    await scatter(name, type, srid, area, size)
    const source = await serve(t, name)
    const records = await allRecords(source, name)
    const expected = await server.query(
      `SELECT ST_AsGeoJSON(ST_Transform(geom::geometry, 4326), 30)::json AS g FROM ${name} ORDER BY id`
    )
    t.deepEqual(
      records.map(record => record.parse().geometry),
      expected.map(({ g }) => g)
    )
    const random = seededRandom(srid)
    // Tiny boxes at the middles of edges, where an edge as it is served lies farthest from the stored one.
    const specks = expected.slice(0, 24).map(({ g }) => {
      const [a, b = a] = g.type === 'Point' ? [g.coordinates] : g.type === 'Polygon' ? g.coordinates[0] : g.coordinates
      return [-1e-9, 1e-9].flatMap(margin => [(a[0] + b[0]) / 2 + margin, (a[1] + b[1]) / 2 + margin])
    })
    const wide = specks
      .slice(0, 12)
      .map(([x, y]) => [x, y, Math.min(180, x + 200 * random() ** 6), Math.min(90, y + 90 * random() ** 6)])
    const outside = [
      [-180, -90, 180, 90],
      [95, -5, 105, 5],
      [170, -90, -170, 90],
      [-180, -90, 180, -89],
      [-180, 0, area[0] + size, 90]
    ]
    for (const box of [...specks, ...wide, ...outside]) {
      await checkAgainstScan(t, source, records, { collection: name, filter: intersectsBox(box), limit: 1000 })
    }
    const { rows, isIndexed } = await candidates(
      t,
      name,
      `S_INTERSECTS(geom, BBOX(${specks[0].map(edge => edge.toFixed(10))}))`
    )
    t.true(isIndexed && rows > 0 && rows < 20, `${rows} candidates`)
  })
}

test("a geography's edges are straight in longitude and latitude, however long", async t => {
  await server.query(
    'CREATE TABLE routes (id int PRIMARY KEY, geom geography); ' +
      "INSERT INTO routes VALUES (1, 'LINESTRING(-60 50, 60 50)')"
  )
  const source = await serve(t, 'routes')
  t.is((await allRecords(source, 'routes', intersectsBox([-1, 49, 1, 51]))).length, 1)
  t.is((await allRecords(source, 'routes', intersectsBox([-1, 60, 1, 70]))).length, 0)
})

test('rows added far from the others are found, and one that cannot be converted fails no answer', async t => {
  await scatter('growing', 'geometry(Geometry, 25832)', 25832, AACHEN, 0.005)
  const log = recordingLog()
  const source = await serve(t, 'growing', {}, { log })
  await server.query(`INSERT INTO growing VALUES (1001, ST_Transform(ST_Point(20, -30, 4326), 25832)),
    (1002, ST_Point(1e12, 1e12, 25832)),
    (1003, ST_Transform('SRID=4326;CIRCULARSTRING(6 50, 6.01 50.01, 6.02 50)'::geometry, 25832))`)
  for (const each of [source, await serve(t, 'growing')]) {
    t.deepEqual(
      (await allFeatures(each, 'growing', intersectsBox([19, -31, 21, -29]))).map(({ id }) => id),
      [1001]
    )
    t.deepEqual(
      (await allFeatures(each, 'growing')).slice(-3).map(({ geometry }) => geometry?.type),
      ['Point', undefined, 'LineString']
    )
  }
  t.regex(log.lines.join(), /cannot be converted, and is served as null/)
})

test("a column that declares no SRID is served by its rows' own, or skipped with the fix", async t => {
  await server.query(`
    CREATE TABLE mixed (id int PRIMARY KEY, geom geometry);
    INSERT INTO mixed VALUES (1, ST_Point(6, 50)), (2, ST_Point(6, 50, 4326)),
      (3, ST_Transform(ST_Point(6, 50, 4326), 3857));
    CREATE TABLE metres (id int PRIMARY KEY, geom geometry); INSERT INTO metres VALUES (1, ST_Point(294000, 5628000));
    CREATE TABLE unknown (id int PRIMARY KEY, geom geometry); INSERT INTO unknown VALUES (1, ST_Point(1, 1, 123456));
    CREATE TABLE vacant (id int PRIMARY KEY, geom geometry(Point, 25832));
    CREATE ROLE finder LOGIN; GRANT SELECT ON mixed, metres, unknown, vacant TO finder`)
  const log = recordingLog()
  const source = await open(t, { log }, server.url.replace('postgres@', 'finder@'))
  await server.query('INSERT INTO vacant VALUES (1, ST_Transform(ST_Point(6, 50, 4326), 25832))')
  t.deepEqual(
    source.catalog.collections.map(({ id }) => id),
    ['mixed', 'vacant']
  )
  t.is((await allRecords(source, 'mixed', intersectsBox([5.9, 49.9, 6.1, 50.1]))).length, 3)
  t.is((await allRecords(source, 'vacant', intersectsBox([5.9, 49.9, 6.1, 50.1]))).length, 1)
  t.regex(log.lines.join(), /cannot serve "metres": the column "geom" has no SRID.*ST_SetSRID/)
  t.regex(log.lines.join(), /cannot serve "unknown".*123456.*spatial_ref_sys/)
})

test('a selective filter with no box is narrowed in the database, by its indexes', async t => {
  await server.query(`CREATE TABLE wide AS SELECT n AS id, 'n' || n AS name, 'kind/' || n AS type, n / 10.0 AS price,
    md5(n::text)::uuid AS code,
      timestamptz '2024-01-01Z' + n * interval '1 day' AS seen, NULL::geometry AS geom FROM generate_series(1, 500) n;
    CREATE INDEX ON wide (name); CREATE INDEX ON wide (price); CREATE INDEX ON wide (seen);
    CREATE INDEX ON wide (code)`)
  for (const text of [
    "name = 'n7'",
    "name IN ('n7', 'x')",
    'price = 0.7',
    "T_INTERSECTS(seen, INTERVAL('..', '2024-01-02T01:00:00Z'))",
    "code = 'c4ca4238-a0b9-2382-0dcc-509a6f75849b'"
  ])
    t.deepEqual(await candidates(t, 'wide', text), { rows: 1, isIndexed: true }, text)
  for (const text of [
    "CASEI(name) = CASEI('N7')",
    "name LIKE '%499'",
    'NOT id > 1',
    "INSTANCEOF(type, 'kind/7')",
    'id BETWEEN 7 AND 7.5'
  ]) {
    t.is((await candidates(t, 'wide', text)).rows, 1, text)
  }
})
