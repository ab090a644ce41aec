import { seededRandom } from '../../../dist/runtime/random.js'
import { eventually } from '../../support/processes.js'
import { allFeatures } from '../../support/source-checks.js'
import { Follower } from '../change-contract.js'
import { trackingSuite } from './tracking.js'

const { test, server, serve, urlOf, track, places, follow, connect } = trackingSuite()

/** Runs each statement, and checks what the log then tells. */
async function transcript(t, { sql, follower }, steps) {
  for (const [statement, ...expected] of steps) {
    await sql(statement)
    t.deepEqual(await follower.sync(), expected, statement)
  }
}

test('a transaction that commits late is not skipped, and holds nobody back while it is open', async t => {
  const followed = await follow(t)
  const slow = await connect(t)
  await slow.query(`BEGIN; UPDATE ${followed.collection} SET name = 'first to write' WHERE id = 1`)
  await transcript(t, followed, [
    ['UPDATE @ SET visits = 0 WHERE id = 2', '~2'],
    ['DELETE FROM @ WHERE id = 3', '-3']
  ])
  await slow.query(`UPDATE ${followed.collection} SET visits = 1 WHERE id = 2; COMMIT`)
  await transcript(t, followed, [['UPDATE @ SET visits = 2 WHERE id = 2', '~1', '~2', '~2']])
})

test('rollbacks, changed keys, upserts and changes that change nothing', async t => {
  await transcript(t, await follow(t), [
    ['BEGIN; DELETE FROM @; ROLLBACK'],
    ['BEGIN; SAVEPOINT a; DELETE FROM @; ROLLBACK TO a; UPDATE @ SET visits = 0 WHERE id = 1; COMMIT', '~1'],
    ['UPDATE @ SET id = 9 WHERE id = 1', '-1', '+9'],
    ["INSERT INTO @ (id) VALUES (2), (4) ON CONFLICT (id) DO UPDATE SET name = 'again'", '~2', '+4'],
    ['UPDATE @ SET name = name'],
    ['BEGIN; INSERT INTO @ (id) VALUES (5); DELETE FROM @ WHERE id = 5; COMMIT'],
    ['BEGIN; DELETE FROM @ WHERE id = 2; INSERT INTO @ (id) VALUES (2); COMMIT', '-2', '+2']
  ])
})

test('keys may be swapped, in one statement or in two', async t => {
  const name = await places()
  await server.query(
    `ALTER TABLE ${name} DROP CONSTRAINT ${name}_pkey, ADD PRIMARY KEY (id) DEFERRABLE INITIALLY DEFERRED`
  )
  await transcript(t, await follow(t, name), [
    ['UPDATE @ SET id = 3 - id WHERE id < 3', '-1', '~2', '+1'],
    [
      "BEGIN; UPDATE @ SET id = 3 WHERE name = 'Café 1'; UPDATE @ SET id = 2 WHERE name = 'Café 3'; COMMIT",
      '-2',
      '~3',
      '+2'
    ]
  ])
})

test("the user's own triggers may change or delete a row before ours has seen it", async t => {
  const followed = await follow(t)
  await followed.sql(`
    CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      UPDATE @ SET rating = 0 WHERE id = NEW.id AND rating < 0;
      UPDATE @ SET visits = OLD.visits WHERE id = NEW.id AND visits < 0;
      DELETE FROM @ WHERE name = 'spam';
      RETURN NULL;
    END $$;
    CREATE TRIGGER a_first AFTER INSERT OR UPDATE ON @ FOR EACH ROW EXECUTE FUNCTION meddle()`)
  await transcript(t, followed, [
    ['UPDATE @ SET rating = -1 WHERE id = 1', '~1'],
    ['UPDATE @ SET visits = -1 WHERE id = 1'],
    ["INSERT INTO @ (id, name) VALUES (4, 'ham'), (5, 'spam')", '+4'],
    ["UPDATE @ SET name = 'spam' WHERE id = 2", '-2']
  ])
})

test("logged features equal queried ones, whatever the writer's role and settings", async t => {
  await server.query(`
    CREATE TYPE pair AS (a int, b text);
    CREATE TABLE "Odd 'one' $$" (id numeric(18,0) PRIMARY KEY, "a, ""b""" text, gone int, f float8, r real, n numeric,
      day date, at timestamptz, local timestamp,
      span interval, bytes bytea, doc json, list text[], pair pair, code char(4), cash money, secret text,
        geom geometry(Geometry, 25832));
    ALTER TABLE "Odd 'one' $$" DROP gone;
    CREATE ROLE writer LOGIN; GRANT INSERT, UPDATE ON "Odd 'one' $$" TO writer`)
  const { follower } = await follow(t, "Odd 'one' $$", { settings: { hidden: ['secret'] } })
  const writer = await connect(t, urlOf('writer'))
  await writer.query(`SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kathmandu'; SET extra_float_digits = -10;
    SET IntervalStyle = sql_standard;
    SET bytea_output = escape; SET search_path = ''; SET row_security = off;
    SET default_transaction_isolation = serializable`)
  const random = seededRandom(1)
  const text = () =>
    Array.from({ length: random() * 6 }, () => [...'"\\,() \n\'é😀'][Math.floor(random() * 10)]).join('')
  const shapes = [
    'POINT(294000.123456789 5628000)',
    'CIRCULARSTRING(294000 5628000, 294100 5628100, 294200 5628000)',
    'POLYGON EMPTY',
    'POINT(1e30 1e30)',
    null
  ]
  for (let i = 0; i < 40; i++) {
    await writer.query(
      `INSERT INTO public."Odd 'one' $$"
        VALUES ($1, $2, $3, $4, 1.50, '2024-02-03', '1900-01-02 03:04:05.678', '2024-02-03 04:05',
      '-1 day -2 hours', '\\x00ff5c', '{"b":  1,\n"a": 1e3}', $5, ROW(1, $2), 'x', 1234.5, 'classified', $6)`,
      [
        i === 0 ? 'NaN' : `${9007199254740990n + BigInt(i)}`,
        text(),
        i % 7 ? random() : 'NaN',
        random(),
        [text(), null],
        shapes[i % 5]
      ]
    )
  }
  await writer.query("UPDATE public.\"Odd 'one' $$\" SET secret = 'other'")
  t.is((await follower.sync()).length, 39)
})

test('a very large row is logged, and one beyond the limit is a reset', async t => {
  await transcript(t, await follow(t), [
    ["UPDATE @ SET name = repeat('x', 500000) WHERE id = 1", '~1'],
    ['UPDATE @ SET visits = 0 WHERE id = 1', '~1'],
    ["BEGIN; UPDATE @ SET name = repeat('x', 42000000) WHERE id = 2; DELETE FROM @ WHERE id = 2; COMMIT", 'reset']
  ])
})

test('up to 10,000 rows are logged in pages of limited size, and more are one reset', async t => {
  const { sql, follower, collection } = await follow(t)
  const other = await follow(t)
  for (const start of [1000, 2000, 3000])
    await sql(`INSERT INTO @ (id) SELECT generate_series(${start}, ${start + 999})`)
  t.deepEqual([(await follower.sync()).length, follower.pages], [3000, 3])
  await sql(
    `BEGIN; INSERT INTO @ (id) SELECT generate_series(10000, 20000); DELETE FROM ${other.collection} WHERE id = 1; ` +
      'COMMIT'
  )
  t.deepEqual([await follower.sync(), await other.follower.sync()], [['reset'], ['-1']])
  t.deepEqual(await sql("SELECT count(*)::int FROM disco.changes WHERE relid = '@'::regclass"), [{ count: 3000 }])

  // The bulk change reaches row 1 after another transaction changed it, and no longer logs by then.
  const bulk = await connect(t)
  await bulk.query(`BEGIN; DELETE FROM ${collection} WHERE id >= 10000`)
  await sql('UPDATE @ SET visits = 1 WHERE id = 1')
  await bulk.query(`UPDATE ${collection} SET visits = 2 WHERE id = 1; COMMIT`)
  t.deepEqual(await follower.sync(), ['reset'])
})

test('each change to the table itself is one reset, after which queries and the log go on', async t => {
  const followed = await follow(t)
  const { source, collection, follower } = followed
  for (const statement of [
    'ALTER TABLE @ ADD extra int DEFAULT 7',
    'ALTER TABLE @ DROP rating',
    'ALTER TABLE @ RENAME name TO label',
    "UPDATE @ SET visits = 5; ALTER TABLE @ ALTER visits TYPE numeric USING visits + 0.5; UPDATE @ SET label = 'x'",
    'ALTER TABLE @ ALTER geom TYPE geometry(Point, 3857) USING ST_Transform(geom, 3857)',
    'VACUUM FULL @',
    'ALTER TABLE @ DISABLE TRIGGER disco_log; DELETE FROM @ WHERE id = 3; ALTER TABLE @ ENABLE ALWAYS TRIGGER disco_log'
  ])
    await transcript(t, followed, [
      [statement, 'reset'],
      ['UPDATE @ SET visits = visits + 1 WHERE id = 1', '~1']
    ])
  t.deepEqual((await allFeatures(source, collection))[1].properties, {
    id: 2,
    type: 'amenity/cafe',
    label: 'x',
    visits: 5.5,
    details: { open: true, seats: 2 },
    extra: 7
  })
  await transcript(t, followed, [
    ['ANALYZE @'],
    ['VACUUM FREEZE @'],
    ['CREATE INDEX ON @ (label)'],
    ['TRUNCATE @', 'reset'],
    ['INSERT INTO @ (id) VALUES (1)', '+1']
  ])
  t.deepEqual(follower.tracked, [collection])
})

test('a reader from before an alteration gets a reset for the rows that it can no longer read', async t => {
  const { source, collection, sql, follower } = await follow(t)
  const late = await Follower.start(t, source, collection)
  await transcript(t, { sql, follower }, [
    ['DELETE FROM @ WHERE id = 1', '-1'],
    ['ALTER TABLE @ DROP type', 'reset'],
    ['DELETE FROM @ WHERE id = 2', '-2']
  ])
  t.deepEqual(await late.sync(), ['reset', '-2'])
})

test('a table without its trigger is not tracked, until it is tracked again', async t => {
  const { collection, sql, follower } = await follow(t)
  for (const statement of [
    'ALTER TABLE @ DISABLE TRIGGER ALL',
    'ALTER TABLE @ ENABLE TRIGGER ALL',
    'DROP TRIGGER disco_log ON @',
    'CREATE TABLE copy (LIKE @ INCLUDING ALL); DROP TABLE @; ALTER TABLE copy RENAME TO @'
  ]) {
    await sql(statement)
    t.deepEqual([await follower.sync(), follower.tracked], [['reset'], []], statement)
    await track(collection)
    t.deepEqual([await follower.sync(), follower.tracked], [['reset'], [collection]], statement)
  }
  await sql('DROP TABLE @')
  t.deepEqual([await follower.read(), follower.tracked], [['reset'], []])
})

test('a renamed hidden column stays hidden, and an untracked table survives a dropped column', async t => {
  const { source, collection, sql, follower } = await follow(t, undefined, { settings: { hidden: ['name'] } })
  await transcript(t, { sql, follower }, [['ALTER TABLE @ RENAME name TO label', 'reset']])
  t.deepEqual(Object.keys((await allFeatures(source, collection))[0].properties), [
    'id',
    'type',
    'visits',
    'rating',
    'details'
  ])
  const name = await places()
  const untracked = await serve(t, name)
  await server.query(`ALTER TABLE ${name} DROP details, DROP rating, DROP type`)
  t.deepEqual((await allFeatures(untracked, name))[0].properties, { id: 1, name: 'Café 1', visits: 10 })
})

test('partitions are followed, whatever their order of columns and whoever writes to them', async t => {
  await server.query(`
    CREATE TABLE parted (id int PRIMARY KEY, name text, geom geometry(Point, 4326)) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (geom geometry(Point, 4326), name text, id int NOT NULL);
    INSERT INTO high VALUES ('POINT(1 2)', 'high', 10)`)
  await transcript(t, await follow(t, 'parted'), [
    ["INSERT INTO low VALUES (1, 'low', 'POINT(3 4)')", '+1'],
    ['ALTER TABLE @ ATTACH PARTITION high FOR VALUES FROM (10) TO (20)', 'reset'],
    ["SET LOCAL session_replication_role = replica; UPDATE high SET name = 'direct'", '~10'],
    ['UPDATE @ SET id = 11 WHERE id = 1', '-1', '+11'],
    ['TRUNCATE high', 'reset'],
    ['ALTER TABLE @ DETACH PARTITION high', 'reset'],
    ['INSERT INTO high (id) VALUES (12)']
  ])
})

test('in a table without a key, every change is a reset', async t => {
  await server.query('CREATE TABLE keyless (name text, geom geometry)')
  await transcript(t, await follow(t, 'keyless'), [["INSERT INTO @ VALUES ('twin'), ('twin')", 'reset']])
})

test('a role sees in the log only what it may select', async t => {
  const [partly, barred, guarded] = [await places(), await places(), await places()]
  await track(barred, guarded)
  await server.query(`CREATE ROLE reader LOGIN; GRANT SELECT (id, type, geom) ON ${partly} TO reader;
    GRANT SELECT ON ${guarded} TO reader;
    ALTER ROLE reader SET default_transaction_read_only = on;
    ALTER ROLE reader SET default_transaction_isolation = serializable;
    ALTER TABLE ${guarded} ENABLE ROW LEVEL SECURITY; GRANT SELECT ON ALL TABLES IN SCHEMA disco TO reader`)
  const { follower } = await follow(t, partly, { url: urlOf('reader'), collections: { [partly]: {}, [guarded]: {} } })
  const { position } = follower
  for (const name of [partly, barred, guarded])
    await server.query(`UPDATE ${name} SET name = 'classified,"(', type = 'a,"b"\\)' WHERE id = 1`)
  t.deepEqual([await follower.sync(), follower.tracked], [['~1'], [partly]])
  const reader = await connect(t, urlOf('reader'))
  await reader.query('BEGIN ISOLATION LEVEL READ COMMITTED')
  const { rows } = await reader.query('SELECT * FROM disco.read_v1($1)', [position])
  t.is(rows.filter(({ after }) => after !== null).length, 1)
  t.notRegex(JSON.stringify(rows), /classified|Café/)
  t.deepEqual((await reader.query('SELECT * FROM disco.changes')).rows, [])
})

test('a change that cannot be logged is committed all the same, and ends in a reset', async t => {
  const { collection, sql, follower } = await follow(t)
  await sql("ALTER TABLE disco.changes ADD CONSTRAINT broken CHECK (after !~ 'unloggable') NOT VALID")
  t.teardown(() => sql('ALTER TABLE disco.changes DROP CONSTRAINT broken'))
  await transcript(t, { sql, follower }, [["UPDATE @ SET name = 'unloggable' WHERE id = 1", 'reset']])
  const slow = await connect(t)
  await slow.query(`BEGIN; UPDATE ${collection} SET name = 'unloggable' WHERE id = 2`)
  t.deepEqual([await follower.sync(), follower.tracked], [['reset'], []])
  await slow.query('COMMIT')
  t.deepEqual([await follower.sync(), follower.tracked], [['reset'], [collection]])
  t.deepEqual(await sql("SELECT id FROM @ WHERE name = 'unloggable' ORDER BY id"), [{ id: '1' }, { id: '2' }])
})

test('with no reader the log stops growing, and the next reader gets a reset', async t => {
  await server.query('UPDATE disco.settings SET max_unread = 20')
  t.teardown(() => server.query('UPDATE disco.settings SET max_unread = DEFAULT'))
  const { sql, follower } = await follow(t)
  for (let i = 0; i < 20; i++) await sql('UPDATE @ SET visits = visits + 1')
  t.deepEqual(await sql("SELECT count(*)::int FROM disco.changes WHERE relid = '@'::regclass"), [{ count: 20 }])
  t.deepEqual(await follower.sync(), ['reset'])
  await transcript(t, { sql, follower }, [['DELETE FROM @ WHERE id = 1', '-1']])
})

for (const limit of ["keep_for = '0'", 'max_kept = 0']) {
  test(`the log is pruned at ${limit}, which leaves behind only a reader that lags`, async t => {
    const { source, collection, sql, follower } = await follow(t)
    const late = await Follower.start(t, source, collection)
    await sql(`UPDATE disco.settings SET ${limit}`)
    t.teardown(() => sql('UPDATE disco.settings SET keep_for = DEFAULT, max_kept = DEFAULT'))
    await eventually('pruning', async () => {
      await transcript(t, { sql, follower }, [['UPDATE @ SET visits = visits + 1 WHERE id = 1', '~1']])
      return (await source.changes.read(late.position)).isBehind
    })
    t.true((await sql('SELECT FROM disco.changes')).length <= 2)
    t.deepEqual([await late.sync(), late.position], [['behind'], follower.position])
  })
}

test("an idle read writes nothing, and waits neither for queries nor for the table's lock", async t => {
  const { source, collection, sql, follower } = await follow(t, undefined, { maxConcurrentQueries: 1 })
  const nextXid = () => sql('SELECT pg_snapshot_xmax(pg_current_snapshot())::text')
  const before = await nextXid()
  await follower.read()
  t.deepEqual(await nextXid(), before)
  await sql('DELETE FROM @ WHERE id = 1')
  const locker = await connect(t)
  await locker.query(`BEGIN; LOCK ${collection}`)
  const blocked = allFeatures(source, collection)
  t.deepEqual(await follower.read(), ['-1'])
  await locker.query('COMMIT')
  t.is((await blocked).length, 2)
})

test('of commits that come fast only a few notify, each with an empty payload', async t => {
  const { collection, sql, follower } = await follow(t)
  const listener = await connect(t)
  const payloads = []
  await listener.on('notification', ({ payload }) => payloads.push(payload)).query('LISTEN disco_changes')
  const periodNow = async () =>
    (await sql("SELECT floor(date_part('epoch', clock_timestamp()) * 10) AS period"))[0].period
  const first = await periodNow()
  await sql(
    `DO $$ BEGIN FOR i IN 1..300 LOOP UPDATE ${collection} SET visits = -i WHERE id = 1; COMMIT; END LOOP; END $$`
  )
  const periods = (await periodNow()) - first + 1
  await listener.query('SELECT')
  t.true(payloads.length <= 4 * periods)
  t.deepEqual([[...new Set(payloads)], (await follower.sync()).length], [[''], 300])
})

test('two origins that read beside racing transactions agree on every position', async t => {
  const { collection, follower } = await follow(t)
  const followers = [follower, await Follower.start(t, await serve(t, collection), collection)]
  const random = seededRandom(2)
  let isWriting = true
  let commits = 0
  const writing = Promise.all(
    [1, 2, 3, 4].map(async () => {
      const client = await connect(t)
      for (let i = 0; i < 50; i++) {
        await client.query(
          `BEGIN; UPDATE ${collection} SET visits = visits + 1 WHERE id = ${1 + Math.floor(random() * 3)}; ` +
            `SELECT pg_sleep(${random() / 300})`
        )
        const isKept = random() > 0.2
        await client.query(isKept ? 'COMMIT' : 'ROLLBACK')
        if (isKept) commits++
      }
    })
  ).finally(() => {
    isWriting = false
  })
  const [first, second] = await Promise.all(
    followers.map(async each => {
      const seen = []
      for (let isLast = false; !isLast; seen.push(...each.changes.map(({ position, id }) => [position, id]))) {
        isLast = !isWriting
        await (isLast ? each.sync() : each.read())
      }
      return seen
    })
  )
  await writing
  t.is(first.length, commits)
  t.deepEqual(first, second)
})
