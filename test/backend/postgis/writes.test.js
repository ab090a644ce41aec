import { once } from 'node:events'
import { connect as dial, createServer } from 'node:net'
import { eventually } from '../../support/processes.js'
import { changeContract, contentOf, point } from '../change-contract.js'
import { trackingSuite } from './tracking.js'

const { test, server, open, serve, urlOf, places, follow, connect } = trackingSuite()

const visit = (id, visits = 1) => ({ op: 'update', id: String(id), add: { visits } })

function writerOf(t, { source, collection }) {
  const batch = (writes, idempotencyKey) =>
    source.write({ writes: writes.map(each => ({ collection, ...each })), idempotencyKey })
  const refuses = async (one, kind, message) =>
    t.is((await t.throwsAsync(batch([one]), { name: 'DiscoError', message })).kind, kind)
  return { batch, refuses, write: async one => (await batch([one])).records[0] }
}

async function table(t, name, definition, options) {
  await server.query(`CREATE TABLE ${name} (${definition})`)
  const followed = await follow(t, name, options)
  return { ...followed, ...writerOf(t, followed) }
}

function someoneWaits() {
  return eventually(
    'a wait for a lock',
    async () => (await server.query('SELECT FROM pg_locks WHERE NOT granted')).length > 0
  )
}

test('without the schema, writes work but a batch with a key is refused', async t => {
  const collection = await places()
  t.is((await serve(t, collection)).write, undefined)
  const { batch, write } = writerOf(t, { source: await serve(t, collection, {}, { writable: true }), collection })
  await t.throwsAsync(batch([visit(1)], 'key'), { message: /nothing was written\. Run "disco track"/ })
  t.is((await write(visit(1))).parse().properties.visits, 11)
})

changeContract(test, follow)

test('values of every kind come back as they were written', async t => {
  await server.query("CREATE EXTENSION hstore; CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE pair AS (a int, b text)")
  const { write, follower } = await table(
    t,
    'kinds',
    `id serial PRIMARY KEY, "a ""b""; --" text, flag bool, day date, at timestamptz, local timestamp,
    price numeric(6,2), small real, list int8[], tags hstore, pair pair, mood mood, doc json, uuid uuid, geom geography`
  )
  const properties = {
    'a "b"; --': "'); DROP TABLE kinds; --",
    flag: false,
    day: '2024-02-29',
    at: '2024-05-17T10:00:00.5Z',
    local: '2024-05-17T10:00:00Z',
    price: 12.34,
    small: 0.1,
    list: [1, null, 9007199254740993n],
    tags: { a: 'b', 'c"': null },
    pair: { a: 1, b: 'x,y' },
    mood: 'calm',
    doc: 'text',
    uuid: '00000000-0000-4000-8000-000000000000'
  }
  const record = await write({
    op: 'create',
    geometry: point(-179.5, 89),
    properties: { ...properties, local: '2024-05-17T12:00:00+02:00' }
  })
  t.deepEqual(record.parse(), { id: 1, geometry: point(-179.5, 89), properties: { id: 1, ...properties } })
  t.deepEqual(contentOf(await write({ op: 'replace', ...record.parse(), id: '1' })), contentOf(record))
  const patched = await write({
    op: 'update',
    id: '1',
    properties: { tags: { a: null, 'c"': null, d: 'e' }, pair: { a: 2 }, price: 0.1 },
    add: { price: 0.2 }
  })
  t.like(patched.parse().properties, { pair: { a: 2, b: 'x,y' }, price: 0.3 })
  t.deepEqual(patched.parse().properties.tags, { d: 'e' })
  t.deepEqual(await follower.sync(), ['+1', '~1'])
})

test('an invalid write changes nothing and says why, without showing hidden values', async t => {
  const { write, refuses, follower, sql } = await table(
    t,
    'strict',
    `id int PRIMARY KEY, code varchar(3) NOT NULL UNIQUE, n int2 CHECK (n >= 0), day date,
    parent int REFERENCES strict DEFERRABLE INITIALLY DEFERRED, secret text DEFAULT 'classified',
      geom geometry(Point, 4326)`,
    { settings: { hidden: ['secret'] } }
  )
  await sql("INSERT INTO @ (id, code, n) VALUES (1, 'a', 1), (2, 'b', 1)")
  await follower.sync()
  const set = properties => ({ op: 'update', id: '1', properties })
  for (const [bad, kind, message] of [
    [set({ colour: 'red' }), 'invalid', /no property "colour"; it has: "id", "code", "n", "day", "parent"\.$/],
    [set({ secret: 'x' }), 'invalid', /no property "secret"/],
    [set({ code: 'long' }), 'invalid', /too long/],
    [set({ code: 'a\0' }), 'invalid', /0x00/],
    [set({ code: 7 }), 'invalid', /"code" must be a string, not 7/],
    [set({ code: null }), 'invalid', /"code".*not-null constraint\.$/],
    [set({ code: 'b' }), 'conflict', /strict_code_key/],
    [set({ n: 1.5 }), 'invalid', /must be an integer/],
    [set({ n: 40000 }), 'invalid', /out of range/],
    [set({ day: 'yesterday' }), 'invalid', /must be a date/],
    [set({ parent: 9 }), 'conflict', /strict_parent_fkey/],
    [set({ id: 5 }), 'invalid', /cannot be changed/],
    [{ op: 'update', id: '1', add: { n: -2 } }, 'conflict', /"strict_n_check"\.$/],
    [{ op: 'update', id: '1', add: { n: 0.5 } }, 'invalid', /must be an integer/],
    [
      {
        op: 'update',
        id: '1',
        geometry: {
          type: 'LineString',
          coordinates: [
            [0, 0],
            [1, 1]
          ]
        }
      },
      'invalid',
      /does not match column type/
    ],
    [{ op: 'create', id: 'x', geometry: null, properties: { code: 'c' } }, 'invalid', /integer: "x"/],
    [{ op: 'create', id: 3, geometry: null, properties: { id: 4, code: 'c' } }, 'invalid', /does not agree/]
  ])
    await refuses(bad, kind, message)
  t.deepEqual(await follower.sync(), [])
  await sql("UPDATE @ SET secret = 'kept'")
  await write({ op: 'replace', id: '1', geometry: null, properties: { code: 'z' } })
  t.deepEqual(await sql('SELECT code, n, secret FROM @ WHERE id = 1'), [{ code: 'z', n: null, secret: 'kept' }])
})

test("a geometry is stored in its column's projection and type, and a broken one can be replaced", async t => {
  const { write, refuses, follower, sql } = await table(
    t,
    'projected',
    'id int PRIMARY KEY, geom geometry(MultiPoint, 25832)'
  )
  await write({ op: 'create', geometry: point(9, 0), properties: {} })
  t.deepEqual(
    await sql('SELECT ST_AsEWKT(ST_SnapToGrid(geom, 1), 0) ~ \'25832;MULTIPOINT\\(+500000 0\' AS "isRight" FROM @'),
    [{ isRight: true }]
  )
  await refuses({ op: 'update', id: '1', geometry: point(99, 0) }, 'invalid', /cannot hold this geometry/)
  await sql("UPDATE @ SET geom = 'MULTIPOINT(1e30 1e30)'")
  t.deepEqual(await follower.sync(), ['+1', '~1'])
  t.is(follower.changes[1].after.parse().geometry, null)
  t.is((await write({ op: 'update', id: '1', geometry: point(9, 50) })).parse().geometry.type, 'MultiPoint')
})

test('a column that declares no SRID gets the one that its rows share', async t => {
  for (const [name, srids, expected] of [
    ['all_utm', [25832], '25832 500000'],
    ['all_none', [0], '0 9'],
    ['mixed', [0, 25832], '4326 9'],
    ['no_rows', [], '4326 9']
  ]) {
    await server.query(`CREATE TABLE ${name} (id int PRIMARY KEY, geom geometry);
      INSERT INTO ${name} SELECT -srid, ST_SetSRID(ST_Point(6, 50), srid) FROM unnest('{${srids}}'::int[]) srid`)
    const { write } = writerOf(t, { source: await serve(t, name, {}, { writable: true }), collection: name })
    t.is(
      Math.round(
        (await write({ op: 'create', id: 1, geometry: point(9, 0), properties: {} })).parse().geometry.coordinates[0]
      ),
      9
    )
    t.deepEqual(
      await server.query(`SELECT ST_SRID(geom) || ' ' || round(ST_X(geom)) AS stored FROM ${name} WHERE id = 1`),
      [{ stored: expected }]
    )
  }
})

test('a generated geometry follows its columns, and another one is refused', async t => {
  const { write, refuses } = await table(
    t,
    'derived',
    `id int PRIMARY KEY, lon float8, lat float8,
    geom geometry(Point, 4326) GENERATED ALWAYS AS (ST_SetSRID(ST_Point(lon, lat), 4326)) STORED`
  )
  const { geometry } = (await write({ op: 'create', geometry: null, properties: { lon: 6, lat: 50 } })).parse()
  t.deepEqual(geometry, point(6, 50))
  t.deepEqual(
    (await write({ op: 'replace', id: '1', geometry, properties: { lon: 7, lat: 50 } })).parse().geometry,
    point(7, 50)
  )
  for (const target of [{ op: 'create' }, { op: 'replace', id: '1' }, { op: 'update', id: '1' }]) {
    await refuses({ ...target, geometry: point(1, 2), properties: {} }, 'invalid', /database generates the geometry/)
  }
})

test('ids of every kind are picked, checked and kept', async t => {
  const create = (id, properties = {}) => ({ op: 'create', id, geometry: null, properties })
  const texts = await table(t, 'texts', 'key text PRIMARY KEY, geom geometry')
  t.regex((await texts.write(create())).id, /^[\da-f-]{36}$/)
  t.is((await texts.write(create(7))).id, '7')
  const pairs = await table(t, 'pairs', 'a text, b int, visits int, geom geometry, PRIMARY KEY (a, b)')
  t.is((await pairs.write(create(undefined, { a: 'x y', b: 2 }))).id, '("x y",2)')
  t.is((await pairs.write(visit('("x y",2)'))).parse().properties.visits, 1)
  const loose = await table(t, 'loose', 'id int, geom geometry')
  const outcomes = await Promise.allSettled([1, 1, 1].map(id => loose.write(create(id))))
  t.deepEqual(outcomes.map(({ reason }) => reason?.kind ?? 'won').sort(), ['conflict', 'conflict', 'won'])
  const computed = await table(
    t,
    'computed',
    'id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int, twice int GENERATED ALWAYS AS (2 * n) ' +
      'STORED, geom geometry'
  )
  await computed.write(create())
  t.is(
    (await computed.write({ op: 'replace', id: '1', geometry: null, properties: { id: 1, n: 4, twice: 0 } })).parse()
      .properties.twice,
    8
  )
  await computed.refuses(create(5), 'invalid', /non-DEFAULT/)
  await (await table(t, 'keyless', 'name text, geom geometry')).refuses(create(), 'read-only', /no key/)
  for (const { follower } of [texts, pairs, loose, computed]) await follower.sync()
})

test('a view takes writes if it can be updated', async t => {
  const { collection, sql, follower } = await follow(t)
  await sql('CREATE VIEW simple AS SELECT * FROM @; CREATE VIEW grouped AS SELECT DISTINCT * FROM @')
  const source = await open(t, { collections: { simple: {}, grouped: {}, [collection]: {} }, writable: true })
  await writerOf(t, { source, collection: 'grouped' }).refuses(visit(1), 'read-only', /DISTINCT/)
  await writerOf(t, { source, collection: 'simple' }).batch([visit(1), { ...visit(2), collection }])
  t.deepEqual(await follower.sync(), ['~1', '~2'])
})

test('a feature of a view can be sent back with the columns that the view computes', async t => {
  const collection = await places()
  await server.query(
    `CREATE VIEW shouted AS SELECT id, name, upper(name) AS loud, ST_Multi(geom) AS geom FROM ${collection}`
  )
  const source = await serve(t, 'shouted', {}, { writable: true })
  const { write, refuses } = writerOf(t, { source, collection: 'shouted' })
  const { geometry, properties } = (await source.feature('shouted', '1')).parse()
  t.is(
    (await write({ op: 'replace', id: '1', geometry, properties: { ...properties, name: 'new' } })).parse().properties
      .loud,
    'NEW'
  )
  await refuses({ op: 'update', id: '1', properties: { loud: 'OTHER' } }, 'read-only', /column "loud"/)
})

test('a role that may update one column can send the others back', async t => {
  const collection = await places()
  await server.query(`CREATE ROLE namer LOGIN; GRANT SELECT, UPDATE (name) ON ${collection} TO namer`)
  const source = await open(t, { collections: { [collection]: {} }, writable: true }, urlOf('namer'))
  const { write, refuses } = writerOf(t, { source, collection })
  const { geometry, properties } = (await source.feature(collection, '1')).parse()
  for (const op of ['replace', 'update'])
    t.is((await write({ op, id: '1', geometry, properties: { ...properties, name: op } })).parse().properties.name, op)
  await refuses(visit(1), 'read-only', /permission denied/)
})

test('a role that may only read can neither write nor claim a key', async t => {
  const collection = await places()
  await server.query(`CREATE ROLE looker LOGIN; GRANT SELECT ON ${collection} TO looker`)
  const { batch, refuses } = writerOf(t, await follow(t, collection, { url: urlOf('looker') }))
  await refuses(visit(1), 'read-only', /permission denied/)
  await t.throwsAsync(batch([visit(1)], 'key'), { message: /permission denied to write to/ })
  await server.query(`GRANT UPDATE ON ${collection} TO looker`)
  t.false((await batch([visit(1)], 'key')).isReplay)
})

test('keys are kept for a day, and then make room', async t => {
  const { batch } = writerOf(t, await follow(t))
  const age = hours => server.query(`UPDATE disco.write_keys SET used_at = now() - interval '${hours} hours'`)
  await server.query('DELETE FROM disco.write_keys')
  for (const [hours, isReplay] of [
    [24, true],
    [26, false]
  ]) {
    await batch([visit(1)], 'old')
    await age(hours)
    await batch([visit(2)], `new at ${hours}`)
    t.is((await batch([visit(1)], 'old')).isReplay, isReplay)
  }
})

test('a batch that deadlocks with the application is tried again', async t => {
  const followed = await follow(t)
  const { collection, sql } = followed
  const application = await connect(t)
  await application.query(`BEGIN; SET deadlock_timeout = '1h'; INSERT INTO ${collection} (id) VALUES (4)`)
  await sql(`CREATE ROLE patient LOGIN SUPERUSER; ALTER ROLE patient SET deadlock_timeout = '50ms'`)
  const gate = await connect(t)
  await gate.query(`BEGIN; INSERT INTO ${collection} (id) VALUES (5)`)
  const source = await open(t, { collections: { [collection]: {} }, writable: true }, urlOf('patient'))
  const create = id => ({ op: 'create', id, geometry: null, properties: {} })
  const writing = writerOf(t, { source, collection }).batch([visit(1), create(5), create(4)])
  await someoneWaits()
  const updating = application.query(`UPDATE ${collection} SET visits = 100 WHERE id = 1; ROLLBACK`)
  await eventually('both to wait', async () => (await sql('SELECT FROM pg_locks WHERE NOT granted')).length === 2)
  // The batch holds row 1, which the application wants, and now goes on to want the application's row 4.
  await gate.query('ROLLBACK')
  await updating
  t.is((await writing).records[0].parse().properties.visits, 11)
})

test('when the answer to a commit is lost, the outcome is called unknown, and a retry counts once', async t => {
  let isCutting = false
  const relay = createServer(near => {
    const far = dial(server.port, '127.0.0.1')
    near
      .on('error', () => {})
      .on('close', () => far.destroy())
      .pipe(far)
    far
      .on('error', () => {})
      .on('data', data => (isCutting && data.includes('COMMIT\0') ? near.destroy() : near.write(data)))
  }).listen(0, '127.0.0.1')
  await once(relay, 'listening')
  t.teardown(() => {
    relay.close()
  })
  const followed = await follow(t, undefined, { url: `postgres://postgres@127.0.0.1:${relay.address().port}/postgres` })
  const { batch } = writerOf(t, followed)
  isCutting = true
  for (const key of [undefined, 'cut'])
    t.is((await t.throwsAsync(batch([visit(1)], key), { message: /unknown whether/ })).kind, 'unavailable')
  isCutting = false
  t.true((await batch([visit(1)], 'cut')).isReplay)
  t.deepEqual(await followed.follower.sync(), ['~1', '~1'])
})

test('what is sent back as it was read, or left out of a patch, stays as it is stored', async t => {
  const { write, source, collection } = await table(
    t,
    'echoed',
    'id int PRIMARY KEY, name text, long numeric, price numeric, odd float8, doc jsonb, geom geometry'
  )
  await server.query(`INSERT INTO echoed SELECT id, 'a', 12345678901234567.891, 1.10, 'NaN',
    '{"n": 0.12345678901234567890123, "s": "n\\"1", "gone": 1}', ST_GeomFromText(wkt, 4326)
    FROM (VALUES (1, 'POINT ZM (6 50 3 4)'), (2, 'CIRCULARSTRING(6 50, 6.1 50.1, 6.2 50)')) given (id, wkt)`)
  const stored = () =>
    server.query('SELECT long::text, price::text, odd::text, doc::text, ST_AsText(geom) AS wkt FROM echoed ORDER BY id')
  const before = await stored()
  for (const id of ['1', '2']) {
    const { geometry, properties } = (await source.feature(collection, id)).parse()
    t.is(
      (await write({ op: 'replace', id, geometry, properties: { ...properties, name: 'b' } })).parse().properties.name,
      'b'
    )
    await write({ op: 'update', id, geometry, properties: { long: properties.long, price: 1.1 } })
  }
  t.deepEqual(await stored(), before)
  await write({
    op: 'update',
    id: '1',
    geometry: point(1, 2),
    properties: { price: 1.2, odd: null, doc: { gone: null, x: [true, 9007199254740993n] } }
  })
  t.deepEqual((await stored())[0], {
    long: '12345678901234567.891',
    price: '1.2',
    odd: null,
    wkt: 'POINT(1 2)',
    doc: '{"n": 0.12345678901234567890123, "s": "n\\"1", "x": [true, 9007199254740993]}'
  })
})
