import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { TRUE, instanceOf, intersectsBox, or } from '../../../dist/model/filter/expression.js'
import { envelopeOf } from '../../../dist/model/geometry/box.js'
import {
  allFeatures,
  allRecords,
  checkAgainstScan,
  collectionOf,
  idsOf,
  recordingLog
} from '../../support/source-checks.js'
import { postgisSuite } from './suite.js'

const { test, server, open, serve } = postgisSuite()
const POINT = "'SRID=4326;POINT(6 50)'::geometry(Point, 4326)"

async function pagedIds(source, collection, limit) {
  const ids = []
  for (let more = true; more;) {
    const page = await source.query({ collection, filter: TRUE, limit, after: ids.at(-1) })
    ids.push(...page.records.map(({ id }) => id))
    more = page.more
  }
  return ids
}

async function checkFilters(t, source, collection, filters) {
  const records = await allRecords(source, collection)
  for (const text of filters.flatMap(each => [each, `NOT (${each})`])) {
    await checkAgainstScan(t, source, records, {
      collection,
      filter: parseCql2Text(text, collectionOf(source, collection)),
      limit: 1
    })
  }
}

test('tables, views, materialised views and partitioned tables are found, under any name', async t => {
  await server.query(`
    CREATE SCHEMA "Städte";
    CREATE TABLE "Städte"."Mixed ""Case""; --" ("Id" int PRIMARY KEY, "Straße $1" text, p text, t text, g text,
      "__proto__" int, "Geo m" geography);
    INSERT INTO "Städte"."Mixed ""Case""; --" VALUES (1, 'Markt', 'p', 't', 'g', 7, 'POINT(6 50)');
    CREATE DOMAIN spot AS geometry(Point, 4326);
    CREATE TABLE plain (id int PRIMARY KEY, geom spot); INSERT INTO plain VALUES (1, ${POINT});
    COMMENT ON TABLE plain IS 'Plain points';
    CREATE VIEW seen AS SELECT * FROM plain;
    CREATE MATERIALIZED VIEW kept AS SELECT * FROM plain;
    CREATE MATERIALIZED VIEW unfilled AS SELECT * FROM plain WITH NO DATA;
    CREATE TABLE parted (id int PRIMARY KEY, geom geometry) PARTITION BY RANGE (id);
    CREATE TABLE part PARTITION OF parted DEFAULT; INSERT INTO parted SELECT * FROM plain;
    CREATE TABLE no_geometry (id int)`)
  const log = recordingLog()
  const source = await open(t, { log })
  const odd = 'Städte.Mixed "Case"; --'
  t.deepEqual(
    source.catalog.collections.map(({ id }) => id),
    [odd, 'kept', 'parted', 'plain', 'seen']
  )
  for (const { id } of source.catalog.collections)
    t.deepEqual(idsOf({ records: await allRecords(source, id, intersectsBox([5, 49, 7, 51])) }), [1])
  t.is(
    Buffer.from((await source.feature(odd, '1')).json).toString(),
    '{"type":"Feature","id":1,"geometry":{"type":"Point","coordinates":[6,50]},' +
      '"properties":{"Id":1,"Straße $1":"Markt","p":"p","t":"t","g":"g","__proto__":7}}'
  )
  t.is(collectionOf(source, odd).geometryName, 'Geo m')
  t.like(collectionOf(source, 'plain'), { description: 'Plain points', featureCount: 1, extent: [6, 50, 6, 50] })
  t.regex(log.lines.join(), /cannot serve "unfilled".*not been populated/)
  t.deepEqual(
    await allRecords(source, 'plain', instanceOf(['amenity'])),
    [],
    'a table with no type column has no types'
  )
})

test('bigint, uuid, text and composite keys page in id order and can be looked up', async t => {
  const uuids = [
    '0a000000-0000-0000-0000-000000000000',
    '9a000000-0000-0000-0000-000000000000',
    'f0000000-0000-0000-0000-000000000000'
  ]
  const cases = [
    ['bigint', [-9223372036854775808n, 9, 10, 9007199254740992n, 9007199254740993n, 9223372036854775807n]],
    ['numeric(10)', [9, 10, 11]],
    ['uuid', uuids],
    ['text', ['10', '9', 'B', 'Z', 'a', 'ä', '\uffee', '😀']]
  ]
  for (const [type, ids] of cases) {
    await server.query(`DROP TABLE IF EXISTS keyed; CREATE TABLE keyed (k ${type} PRIMARY KEY, geom geometry)`)
    await server.query(`INSERT INTO keyed SELECT unnest($1::${type}[])`, [ids.toReversed()])
    const source = await serve(t, 'keyed')
    t.deepEqual(await pagedIds(source, 'keyed', 2), ids)
    for (const id of ids)
      t.is(
        JSON.parse(Buffer.from((await source.feature('keyed', String(id))).json)).id,
        typeof id === 'bigint' ? String(id) : id
      )
    t.is(await source.feature('keyed', 'no such id'), undefined)
  }
  await server.query(
    'CREATE TABLE pairs (a text, b int, geom geometry, PRIMARY KEY (a, b)); ' +
      "INSERT INTO pairs VALUES ('x', 2), ('x', 10), ('x,y', 1)"
  )
  const source = await serve(t, 'pairs')
  t.deepEqual(await pagedIds(source, 'pairs', 1), ['("x,y",1)', '(x,10)', '(x,2)'])
  t.is((await source.feature('pairs', '(x,2)')).parse().properties.b, 2)
})

test('a view without a key loses no row, even among identical ones', async t => {
  await server.query(`CREATE VIEW keyless AS SELECT n % 3 AS id, ${POINT} AS geom FROM generate_series(1, 36) n`)
  const log = recordingLog()
  const source = await serve(t, 'keyless', {}, { log })
  const ids = await pagedIds(source, 'keyless', 5)
  t.is(new Set(ids).size, 36)
  t.deepEqual(ids, await pagedIds(await serve(t, 'keyless'), 'keyless', 100))
  t.is((await source.feature('keyless', ids[11])).id, ids[11])
  t.regex(log.lines.join(), /found no key.*setting "id"/)
  await t.throwsAsync(serve(t, 'keyless', { id: 'id' }), { message: /"id" must hold a different value in every row/ })
})

test('an id that repeats after the start fails the answer, with the fix', async t => {
  await server.query('CREATE TABLE loose (gid int, geom geometry); INSERT INTO loose VALUES (1), (2)')
  const source = await serve(t, 'loose')
  t.deepEqual(await pagedIds(source, 'loose', 1), [1, 2])
  await server.query('INSERT INTO loose VALUES (2)')
  await t.throwsAsync(allRecords(source, 'loose'), {
    message: /several rows of "loose" have the id 2: make "gid" unique/
  })
})

test('no row is repeated or lost when others come and go between pages', async t => {
  await server.query(
    'CREATE TABLE busy (id int PRIMARY KEY, geom geometry); INSERT INTO busy SELECT generate_series(10, 60, 10)'
  )
  const source = await serve(t, 'busy')
  t.deepEqual(idsOf(await source.query({ collection: 'busy', filter: TRUE, limit: 3 })), [10, 20, 30])
  await server.query('INSERT INTO busy VALUES (1), (2), (3); DELETE FROM busy WHERE id = 30')
  t.deepEqual(idsOf(await source.query({ collection: 'busy', filter: TRUE, limit: 3, after: 30 })), [40, 50, 60])
})

const ODD_GEOMETRIES = [
  [null, null],
  ['POINT EMPTY', { type: 'Point', coordinates: [] }],
  ['POLYGON EMPTY', { type: 'Polygon', coordinates: [] }],
  ['GEOMETRYCOLLECTION EMPTY', { type: 'GeometryCollection', geometries: [] }],
  ['CIRCULARSTRING EMPTY', null],
  ['CURVEPOLYGON EMPTY', null],
  ['POINT(NaN 1)', null],
  ['MULTIPOINT(EMPTY, 1 1)', { type: 'MultiPoint', coordinates: [[1, 1]] }],
  [
    'MULTILINESTRING(EMPTY, (0 0, 1 1))',
    {
      type: 'MultiLineString',
      coordinates: [
        [
          [0, 0],
          [1, 1]
        ]
      ]
    }
  ],
  ['POINT Z(1 1 5)', { type: 'Point', coordinates: [1, 1, 5] }],
  ['POINT M(1 1 5)', { type: 'Point', coordinates: [1, 1] }],
  [
    'LINESTRING ZM(0 0 1 2, 1 1 NaN 4)',
    {
      type: 'LineString',
      coordinates: [
        [0, 0, 1],
        [1, 1]
      ]
    }
  ],
  [
    'POLYGON((0 0, 2 2, 2 0, 0 2, 0 0))',
    {
      type: 'Polygon',
      coordinates: [
        [
          [0, 0],
          [2, 2],
          [2, 0],
          [0, 2],
          [0, 0]
        ]
      ]
    }
  ],
  [
    'TRIANGLE((0 0, 1 1, 1 0, 0 0))',
    {
      type: 'Polygon',
      coordinates: [
        [
          [0, 0],
          [1, 1],
          [1, 0],
          [0, 0]
        ]
      ]
    }
  ],
  [
    'TIN(((0 0, 1 1, 1 0, 0 0)))',
    {
      type: 'MultiPolygon',
      coordinates: [
        [
          [
            [0, 0],
            [1, 1],
            [1, 0],
            [0, 0]
          ]
        ]
      ]
    }
  ],
  [
    'COMPOUNDCURVE((0 0, 1 1))',
    {
      type: 'LineString',
      coordinates: [
        [0, 0],
        [1, 1]
      ]
    }
  ],
  [
    'GEOMETRYCOLLECTION(GEOMETRYCOLLECTION(POINT(1 1)))',
    {
      type: 'GeometryCollection',
      geometries: [{ type: 'GeometryCollection', geometries: [{ type: 'Point', coordinates: [1, 1] }] }]
    }
  ]
]

test('null, empty, invalid, curved, Z and M geometries fail no answer', async t => {
  await server.query('CREATE TABLE odd (id serial PRIMARY KEY, geom geometry)')
  const curves = [
    'CIRCULARSTRING(0 0, 1 1, 2 0)',
    'CURVEPOLYGON(CIRCULARSTRING(0 0, 2 0, 0 0))',
    'GEOMETRYCOLLECTION(CURVEPOLYGON EMPTY, POINT(1 1))'
  ]
  await server.query('INSERT INTO odd (geom) SELECT unnest($1::text[])', [
    [...ODD_GEOMETRIES.map(([wkt]) => wkt), ...curves]
  ])
  const source = await serve(t, 'odd')
  const records = await allRecords(source, 'odd')
  const geometries = records.map(record => record.parse().geometry)
  t.deepEqual(
    geometries.slice(0, -3),
    ODD_GEOMETRIES.map(([, geometry]) => geometry)
  )
  t.deepEqual(
    geometries.slice(-3, -1).map(({ type }) => type),
    ['LineString', 'Polygon']
  )
  t.true(geometries.at(-3).coordinates.every(([x, y]) => Math.abs(Math.hypot(x - 1, y) - 1) < 1e-9))
  t.deepEqual(
    records.map(({ envelope }) => envelope),
    geometries.map(envelopeOf)
  )
  await server.query('DELETE FROM odd WHERE id = $1', [records.pop().id])
  t.deepEqual(
    await allFeatures(source, 'odd'),
    records.map(record => record.parse())
  )
  for (const box of [
    [0.9, 0.9, 1.1, 1.1],
    [-5, -5, 5, 5],
    [0.9, -1, 1.1, -0.9]
  ]) {
    t.true(
      (await checkAgainstScan(t, source, records, { collection: 'odd', filter: intersectsBox(box), limit: 1 })) > 0
    )
  }
})

test("values keep their digits and the model's forms, whatever the role's settings", async t => {
  await server.query(`
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE TABLE typed (id int PRIMARY KEY, big int8, exact numeric, real float8, day date, zoned timestamptz,
      local timestamp, padded char(4),
      mood mood, list int[], doc json, span interval, geom geometry, other geometry);
    INSERT INTO typed VALUES (1, 9007199254740993, 12345678901234567890.123456789, 0.1::float8 + 0.2, '2024-02-01',
      '2024-02-01 12:00:00.25+05:30',
      '2024-02-01 00:00', 'ab', 'glad', '{1,2}', E'{"a":\\n1}', '1 day', NULL, ${POINT}),
      (2, NULL, 'NaN', 'Infinity', '0044-03-15 BC', 'infinity', '20000-01-01', NULL, 'sad', NULL, 'null', NULL, NULL,
        NULL),
      (3, 9007199254740992, 0.1000000000000000000001, 'NaN', '-infinity', '1800-01-01 00:00Z', NULL, 'ab c', NULL, '{}',
        '"x"', NULL, NULL, NULL);
    CREATE ROLE abroad LOGIN; GRANT SELECT ON typed TO abroad;
    ALTER ROLE abroad SET DateStyle = 'German'; ALTER ROLE abroad SET TimeZone = 'Asia/Kathmandu';
    ALTER ROLE abroad SET extra_float_digits = -3; ALTER ROLE abroad SET search_path = ''`)
  const source = await open(t, {}, server.url.replace('postgres@', 'abroad@'))
  const [first, second] = await allRecords(source, 'typed')
  t.is(
    Buffer.from(first.json).toString().split('"properties":')[1],
    '{"id":1,"big":9007199254740993,"exact":12345678901234567890.123456789,' +
      '"real":0.30000000000000004,"day":"2024-02-01","zoned":"2024-02-01T06:30:00.25Z",' +
      '"local":"2024-02-01T00:00:00Z","padded":"ab",' +
      '"mood":"glad","list":[1,2],"doc":{"a":1},"span":"P1D"}}'
  )
  t.like(second.parse().properties, { exact: null, real: null, day: null, zoned: 'infinity', local: null })
  await checkFilters(t, source, 'typed', [
    'big = 9007199254740993',
    'big > 0.5',
    'exact = 0.1',
    'exact > 0.1',
    'exact > 0',
    'real > 0',
    'real IS NULL',
    "day < DATE('2000-01-01')",
    "zoned > TIMESTAMP('2024-02-01T06:30:00.249999999Z')",
    'local < zoned',
    'local IS NULL',
    "padded = 'ab'",
    "padded = 'ab  '",
    "mood < 'happy'",
    "mood IN ('glad', 'none')",
    'doc IS NULL',
    "doc = 'x'",
    'list IS NULL'
  ])
})

test('JSON inside an array or a composite brings no line break, which would end a server-sent event', async t => {
  await server.query(`CREATE TYPE noted AS (note json);
    CREATE TABLE nested (id int PRIMARY KEY, docs json[], noted noted, geom geometry);
    INSERT INTO nested VALUES (1, ARRAY[E'{"a":\\r\\n"x\\\\ny"}'::json], ROW(E'[1,\\n\\n2]'), NULL)`)
  const { json } = await (await serve(t, 'nested')).feature('nested', '1')
  t.is(
    Buffer.from(json).toString().split('"properties":')[1],
    '{"id":1,"docs":[{"a":"x\\ny"}],"noted":{"note":[1,2]}}}'
  )
})

test('a database in another encoding, with PostGIS in a schema of its own, keeps code point order', async t => {
  await server.query("CREATE DATABASE legacy TEMPLATE template0 ENCODING 'WIN1252' LOCALE_PROVIDER libc LOCALE 'C'")
  const url = server.url.replace(/postgres$/, 'legacy')
  await t.throwsAsync(open(t, {}, url), { message: /has no PostGIS: run CREATE EXTENSION postgis/ })
  await server.queryIn(
    'legacy',
    `CREATE SCHEMA gis; CREATE EXTENSION postgis SCHEMA gis;
    CREATE TABLE old (name text PRIMARY KEY, geom gis.geometry);
    INSERT INTO old VALUES ('€', 'POINT(1 1)'), ('ä', NULL), ('z', NULL)`
  )
  const source = await open(t, {}, url)
  t.deepEqual(await pagedIds(source, 'old', 1), ['z', 'ä', '€'])
  t.is(await source.feature('old', '😀'), undefined)
  await checkFilters(t, source, 'old', [
    "name > 'ä'",
    "name = '😀'",
    "name > 'a'",
    "name LIKE '_'",
    'S_INTERSECTS(geom, BBOX(0,0,2,2))'
  ])
})

test('settings pick the id, type and geometry, and hidden columns are never asked for', async t => {
  await server.query(`
    CREATE TABLE staff (n int PRIMARY KEY, code text, grade int, salary int, home geometry, work geometry);
    INSERT INTO staff VALUES (1, 'a', 7, 100, 'POINT(1 1)', 'POINT(2 2)');
    CREATE VIEW guarded AS SELECT code, grade, 1 / (salary - 100) AS salary, home, work FROM staff`)
  const source = await serve(t, 'guarded', { id: 'code', type: 'grade', geometry: 'work', hidden: ['salary', 'home'] })
  t.deepEqual(await allFeatures(source, 'guarded', instanceOf(['7'])), [
    { id: 'a', geometry: { type: 'Point', coordinates: [2, 2] }, properties: { code: 'a', grade: 7 } }
  ])
  const probe = {
    op: 'compare',
    comparison: '>',
    left: { kind: 'property', name: 'salary' },
    right: { kind: 'literal', value: 0 }
  }
  t.deepEqual(await allRecords(source, 'guarded', probe), [])
  for (const [settings, message] of [
    [{ id: 'kode' }, /"id" names "kode", which is not among: "n", "code"/],
    [{ type: 'kind' }, /"type" names "kind"/],
    [{ hidden: ['salery'] }, /"hidden" names "salery"/],
    [{ time: { start: 'when' } }, /"time.start" names "when"/],
    [{ time: { start: 'grade' } }, /"grade", which holds no dates/],
    [{ geometry: 'code' }, /must name a geometry column.*home, work/],
    [{ id: 'code', hidden: ['code'] }, /"code" cannot be hidden/]
  ])
    t.is((await t.throwsAsync(serve(t, 'staff', settings), { message })).kind, 'invalid')
  await t.throwsAsync(serve(t, 'stuff'), { message: /has no collection "stuff"; it has: / })
})

test('a filter with more values than a statement takes is still answered', async t => {
  await server.query(
    'CREATE TABLE many AS SELECT n AS id, n / 2.0 AS half, ST_Point(n, 0, 4326) AS geom FROM generate_series(1, 100) n'
  )
  const source = await serve(t, 'many')
  const records = await allRecords(source, 'many')
  const list = Array.from({ length: 18_000 }, (_, i) => ({ kind: 'literal', value: i + 0.5 }))
  const boxes = Array.from({ length: 500 }, (_, i) => intersectsBox([i / 4, 0, i / 4, 0]))
  t.is(
    await checkAgainstScan(t, source, records, {
      collection: 'many',
      filter: { op: 'in', value: { kind: 'property', name: 'half' }, list },
      limit: 5
    }),
    50
  )
  t.is(await checkAgainstScan(t, source, records, { collection: 'many', filter: or(boxes), limit: 5 }), 100)
})

test('a large table is measured on a repeatable sample, and counted only where that is cheap', async t => {
  await server.query(`CREATE TABLE large (id int PRIMARY KEY, n int, padding text, geom geometry(Point, 4326))
    WITH (fillfactor = 10);
    INSERT INTO large SELECT n, n, repeat('x', 90), ST_Point(n % 200 / 100.0, n / 200 / 100.0)
      FROM generate_series(0, 39999) n`)
  const source = await serve(t, 'large')
  const { featureCount, gridLevel, sample } = collectionOf(source, 'large')
  t.true(Math.abs(featureCount - 40_000) < 2000)
  t.is(gridLevel, 3, 'the first level with at most 400 of these points in a cell')
  t.true(sample.some(([, y]) => y < 0.1) && sample.some(([, y]) => y > 1.9))
  t.deepEqual((await serve(t, 'large')).catalog, source.catalog)
  const ask = text =>
    source.query({ collection: 'large', filter: parseCql2Text(text, collectionOf(source, 'large')), limit: 3 })
  t.is((await ask('n >= 10 AND S_INTERSECTS(geom, BBOX(0, 0, 2, 1.495))')).matched, 29_990)
  const sparse = await ask('n % 1500 = 1499')
  t.deepEqual([idsOf(sparse), sparse.more, sparse.matched], [[1499, 2999, 4499], true, undefined])
})

test('an inet column is served, compared and looked up as psql prints it', async t => {
  await server.query(
    'CREATE TABLE hosts (ip inet PRIMARY KEY, geom geometry); ' +
      "INSERT INTO hosts VALUES ('10.0.0.1'), ('10.1.0.0/16'), ('::1')"
  )
  const source = await serve(t, 'hosts')
  t.deepEqual(await pagedIds(source, 'hosts', 1), ['10.0.0.1', '10.1.0.0/16', '::1'])
  t.is((await source.feature('hosts', '10.0.0.1')).parse().properties.ip, '10.0.0.1')
  await checkFilters(t, source, 'hosts', ["ip = '10.0.0.1'", "ip LIKE '%1'"])
})

test('the type column is found in any case', async t => {
  await server.query(`CREATE TABLE shouting ("ID" int PRIMARY KEY, "TYPE" text, geom geometry);
    INSERT INTO shouting VALUES (1, 'amenity/cafe'), (2, 'shop')`)
  t.deepEqual(
    idsOf({ records: await allRecords(await serve(t, 'shouting'), 'shouting', instanceOf(['amenity'])) }),
    [1]
  )
})

test('coordinates off the globe bring a warning, whose remedy works', async t => {
  await server.query(`CREATE TABLE pacific (id int PRIMARY KEY, geom geometry(Point, 4326));
    INSERT INTO pacific VALUES (1, 'POINT(190 10)');
    CREATE VIEW wrapped AS SELECT id, ST_WrapX(geom, 180, -360) AS geom FROM pacific`)
  const log = recordingLog()
  const wrapped = await serve(t, 'wrapped', {}, { log })
  t.deepEqual(idsOf({ records: await allRecords(wrapped, 'wrapped', intersectsBox([-171, 9, -169, 11])) }), [1])
  t.notRegex(log.lines.join(), /beyond longitude/)
  await serve(t, 'pacific', {}, { log })
  t.regex(log.lines.join(), /beyond longitude.*ST_WrapX/)
})
