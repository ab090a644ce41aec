import { once } from 'node:events'
import { readFile, writeFile } from 'node:fs/promises'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { inspect } from 'node:util'
import { MAX_WAITING_QUERIES } from '../../../dist/backend/query-gate.js'
import { TRUE, and, instanceOf, intersectsBox, or } from '../../../dist/model/filter/expression.js'
import { allFeatures, allRecords, recordingLog } from '../../support/source-checks.js'
import { postgisSuite } from './suite.js'

const { test, server, open, serve } = postgisSuite()
const WAITING = "FROM pg_stat_activity WHERE application_name = 'disco' AND wait_event = 'PgSleep'"

async function createTable(name) {
  await server.query(`CREATE TABLE ${name} AS
    SELECT n AS id, 'amenity/cafe' AS type, ST_Point(n, n, 4326)::geometry(Point, 4326) AS geom
      FROM generate_series(1, 3) n`)
}

/** A source on a view whose queries hang until `release` is called. */
async function stalled(t, name, options) {
  await server.query(`CREATE TABLE ${name}_brake AS SELECT false AS is_on;
    CREATE FUNCTION ${name}_wait() RETURNS int LANGUAGE plpgsql
      AS 'BEGIN WHILE (SELECT is_on FROM ${name}_brake) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN 1; END';
    CREATE VIEW ${name} AS SELECT ${name}_wait() AS id, NULL::geometry AS geom`)
  const source = await serve(t, name, {}, options)
  await server.query(`UPDATE ${name}_brake SET is_on = true`)
  return {
    source,
    ask: signal => source.query({ collection: name, filter: TRUE, limit: 1 }, signal),
    release: () => server.query(`UPDATE ${name}_brake SET is_on = false`)
  }
}

async function untilRunning(count) {
  const running = "SELECT FROM pg_stat_activity WHERE application_name = 'disco' AND state = 'active'"
  while ((await server.query(running)).length !== count) await sleep(10)
}

/** A TCP relay to the server that counts round trips in `turns`, and drops all data while `isFrozen` is set. */
async function startRelay(t) {
  const relay = { turns: 0, isFrozen: false }
  const sockets = []
  const listener = createServer(client => {
    const database = connect(server.port, '127.0.0.1')
    let last = database
    for (const [from, to] of [
      [client, database],
      [database, client]
    ]) {
      sockets.push(from)
      from
        .on('close', () => to.destroy())
        .on('error', () => {})
        .on('data', bytes => {
          if (from === client && last !== client) relay.turns++
          last = from
          if (!relay.isFrozen) to.write(bytes)
        })
    }
  })
  await once(listener.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    listener.close()
    sockets.forEach(socket => socket.destroy())
  })
  return Object.assign(relay, { url: server.url.replace(`:${server.port}`, `:${listener.address().port}`) })
}

test('a cache fill is one round trip', async t => {
  await createTable('filled')
  const relay = await startRelay(t)
  const source = await open(t, { collections: { filled: {} } }, relay.url)
  relay.turns = 0
  const filter = and([or([intersectsBox([0, 0, 1, 1]), intersectsBox([3, 3, 4, 4])]), instanceOf(['amenity'])])
  t.is((await source.query({ collection: 'filled', filter, limit: 50_000, count: false })).records.length, 2)
  t.is(relay.turns, 1)
})

test('a read-only role works, and the data set is the same across roles, addresses, restarts and writes', async t => {
  await createTable('shared')
  await server.query(
    'CREATE ROLE reader LOGIN; GRANT SELECT ON shared TO reader; ' +
      'ALTER ROLE reader SET default_transaction_read_only = on'
  )
  const { dataset } = (await serve(t, 'shared')).catalog
  await server.query("INSERT INTO shared VALUES (4, 'shop', 'POINT(50 50)')")
  await server.restart()
  const source = await open(t, {}, (await startRelay(t)).url.replace('postgres@', 'reader@'))
  t.is(source.catalog.dataset, dataset)
  t.is((await source.query({ collection: 'shared', filter: TRUE, limit: 1 })).matched, 4)
  await server.query('ALTER TABLE shared ENABLE ROW LEVEL SECURITY')
  t.not(
    (await open(t, {}, server.url.replace('postgres@', 'reader@'))).catalog.dataset,
    dataset,
    'this role now sees other rows'
  )
})

test('a role that may read only some columns is served those', async t => {
  await createTable('partly')
  await server.query('CREATE ROLE peeker LOGIN; GRANT SELECT (id, geom) ON partly TO peeker')
  t.deepEqual(
    (await allFeatures(await open(t, {}, server.url.replace('postgres@', 'peeker@')), 'partly'))[0].properties,
    { id: 1 }
  )
})

test('a password reaches no log, error or catalog', async t => {
  await createTable('locked')
  await server.query("CREATE ROLE keeper LOGIN PASSWORD 'sesame/@'; GRANT SELECT ON locked TO keeper")
  const rules = join(server.folder, 'data', 'pg_hba.conf')
  await writeFile(rules, `host all keeper 127.0.0.1/32 scram-sha-256\n${await readFile(rules, 'utf8')}`)
  await server.restart()
  const log = recordingLog()
  const as = credentials => server.url.replace('postgres@', `${credentials}@`)
  const source = await open(t, { log }, as('keeper:sesame%2F%40'))
  const errors = [
    await t.throwsAsync(open(t, { log }, as('keeper:sesame')), {
      message: /password authentication failed for user "keeper"/
    }),
    await t.throwsAsync(open(t, { log }, as('keeper:sesame/x')), { message: /malformed.*percent-encode/ }),
    await t.throwsAsync(open(t, { log }, `postgres://127.0.0.1:${server.port}/sesame@127.0.0.1/postgres`), {
      message: /malformed/
    }),
    await t.throwsAsync(open(t, { log }, 'postgres://keeper:sesame@127.0.0.1:port/postgres'), { message: /malformed/ })
  ]
  await server.halt()
  t.teardown(server.restart)
  errors.push(await t.throwsAsync(allRecords(source, 'locked')))
  t.notRegex(inspect([errors, log.lines, source.catalog], { depth: 9, showHidden: true }), /sesame/)
})

test('a database that is down makes queries unavailable, and they work again when it is back', async t => {
  await createTable('fragile')
  const source = await serve(t, 'fragile')
  await server.halt()
  const errors = await Promise.all(Array.from({ length: 50 }, () => t.throwsAsync(allRecords(source, 'fragile'))))
  t.true(errors.every(({ kind, message }) => kind === 'unavailable' && message.includes(`127.0.0.1:${server.port}`)))
  t.is((await t.throwsAsync(serve(t, 'fragile'))).kind, 'unavailable')
  await server.restart()
  t.is((await allRecords(source, 'fragile')).length, 3)
})

test('a query whose connection is cut is run again', async t => {
  const { ask, release } = await stalled(t, 'cut')
  const answer = ask()
  while ((await server.query(`SELECT pg_terminate_backend(pid) ${WAITING}`)).length === 0) await sleep(10)
  await release()
  t.is((await answer).records.length, 1)
})

test('a slow statement times out in the database, and a silent database in the peer', async t => {
  const { ask, release } = await stalled(t, 'slow', { timeoutMs: 4000 })
  await createTable('silent')
  const relay = await startRelay(t)
  const source = await open(t, { collections: { silent: {} }, timeoutMs: 4000 }, relay.url)
  relay.isFrozen = true
  const errors = await Promise.all(
    [ask(), allRecords(source, 'silent')].map(answer =>
      t.throwsAsync(answer, { message: /did not answer within 4000 ms/ })
    )
  )
  t.deepEqual(
    errors.map(({ kind }) => kind),
    ['unavailable', 'unavailable']
  )
  t.deepEqual(source.limitsReached, { 'backend.timeoutMs': 1 })
  await untilRunning(0)
  await release()
  relay.isFrozen = false
  t.is((await ask()).records.length, 1)
  t.is((await allRecords(source, 'silent')).length, 3)
})

test("queries past the cap wait, and past the queue's limit they are refused", async t => {
  const { source, ask, release } = await stalled(t, 'capped', { maxConcurrentQueries: 2, timeoutMs: 120_000 })
  const leaving = Array.from({ length: MAX_WAITING_QUERIES - 3 }, () => new AbortController())
  const answers = Array.from({ length: 5 }, () => ask())
  const left = Promise.allSettled(leaving.map(({ signal }) => ask(signal)))
  t.is((await t.throwsAsync(ask(), { message: /is busy/ })).kind, 'unavailable')
  t.deepEqual(source.limitsReached, {
    'backend.maxConcurrentQueries': MAX_WAITING_QUERIES + 1,
    'backend.waitingQueries': 1
  })
  await untilRunning(2)
  leaving.forEach(controller => controller.abort())
  t.true((await left).every(({ reason }) => reason.name === 'AbortError'))
  await release()
  t.true((await Promise.all(answers)).every(({ records }) => records.length === 1))
})

test('an abort or a close stops the statement in the database', async t => {
  const { source, ask } = await stalled(t, 'endless', { timeoutMs: 600_000 })
  const controller = new AbortController()
  for (const [signal, stop] of [
    [controller.signal, () => controller.abort(new Error('gone'))],
    [undefined, source.close]
  ]) {
    const failure = t.throwsAsync(ask(signal), { message: signal === undefined ? /lost the connection/ : 'gone' })
    while ((await server.query(`SELECT ${WAITING}`)).length === 0) await sleep(10)
    await stop()
    await failure
    await untilRunning(0)
  }
  await t.throwsAsync(ask(), { message: /is closed/ })
  t.deepEqual(source.limitsReached, {})
})
