import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { TRUE } from '../../../dist/model/filter/expression.js'
import { envelopeOf } from '../../../dist/model/geometry/box.js'
import { allRecords, collectionOf, idsOf } from '../../support/source-checks.js'
import { postgisSuite } from './suite.js'

const { test, server, serve } = postgisSuite()

/** The result of `work`, and what the database sent meanwhile. */
async function received(work) {
  const { handleDataRow } = pg.Query.prototype
  const sent = { rows: 0, bytes: 0 }
  pg.Query.prototype.handleDataRow = function (message) {
    sent.rows++
    sent.bytes += message.length
    handleDataRow.call(this, message)
  }
  try {
    return { result: await work(), ...sent }
  } finally {
    pg.Query.prototype.handleDataRow = handleDataRow
  }
}

test('large features are read one by one, and no further than maxBytes', async t => {
  await server.query(`CREATE TABLE lakes (id int PRIMARY KEY, geom geometry(Polygon, 4326));
    INSERT INTO lakes SELECT n, ST_Buffer(ST_Point(n, 0, 4326), 2, 2000) FROM generate_series(1, 60) n`)
  const source = await serve(t, 'lakes')
  const collection = collectionOf(source, 'lakes')
  const ask = (text, more) => source.query({ collection: 'lakes', filter: parseCql2Text(text, collection), ...more })
  const [record] = (await ask('id = 30', { limit: 1 })).records
  t.deepEqual(record.envelope, envelopeOf(record.parse().geometry))
  t.true(record.spansEnvelope)
  t.true(Math.abs(Math.log2(collection.featureBytes / record.byteLength)) < 2)
  for (const [text, matched] of [
    ['TRUE', 60],
    ['S_INTERSECTS(geom, BBOX(0, -1, 20.5, 1))', 22]
  ]) {
    const { result, bytes } = await received(() => ask(text, { limit: 1 }))
    t.deepEqual([idsOf(result), result.more, result.matched], [[1], true, matched])
    t.true(bytes < 1.5 * record.byteLength, text)
  }
  const last = await ask('id % 20 = 1', { limit: 1, after: 21, count: false })
  t.deepEqual([idsOf(last), last.more], [[41], false])
  const { result, rows } = await received(() => ask('TRUE', { limit: 1000, maxBytes: 2.5 * record.byteLength }))
  t.deepEqual([result.records.length, result.more, rows < 40], [3, true, true])
  t.is((await ask('TRUE', { limit: 2, maxBytes: 1 })).records.length, 1)
})

test('a table that was empty is surveyed again, searched by few rows, and exported without recounting', async t => {
  await server.query(`CREATE TABLE dots (id int PRIMARY KEY, geom geometry(Point, 4326));
    CREATE INDEX ON dots USING gist (geom); ANALYZE dots`)
  const early = await serve(t, 'dots')
  await server.query(
    'INSERT INTO dots SELECT n, ST_Point(n % 200 / 10.0, 40 + n / 200 / 10.0) FROM generate_series(0, 19999) n'
  )
  const { featureCount, extent, sample, featureBytes } = await early.statistics('dots')
  t.deepEqual([featureCount, extent, sample.length], [20_000, [0, 40, 19.9, 49.9], 1024])
  t.true(featureBytes > 70 && featureBytes < 200)
  t.is(collectionOf(early, 'dots').featureCount, 0)

  const source = await serve(t, 'dots')
  const collection = collectionOf(source, 'dots')
  const nearest = await received(() => source.nearest({ collection, filter: TRUE, center: [-40, 20], count: 5 }))
  t.deepEqual([nearest.result[0].id, nearest.rows < 1000], [0, true])
  const corridor = parseCql2Text(
    'S_INTERSECTS(geom, POLYGON((0 40.01, 19.9 49.91, 19.9 49.99, 0 40.09, 0 40.01)))',
    collection
  )
  const along = await received(() => allRecords(source, 'dots', corridor))
  t.true(along.result.length > 100 && along.rows < along.result.length + 10)

  const filter = parseCql2Text('S_INTERSECTS(geom, BBOX(0, 0, 9.95, 90))', collection)
  const pages = [await source.query({ collection: 'dots', filter, limit: 900 })]
  while (pages.at(-1).more)
    pages.push(await source.query({ collection: 'dots', filter, limit: 900, after: pages.at(-1).records.at(-1).id }))
  t.deepEqual(
    pages.flatMap(idsOf),
    Array.from({ length: 20_000 }, (_, id) => id).filter(id => id % 200 < 100)
  )
  t.deepEqual([pages[0].matched, pages[1].matched], [10_000, undefined])
})

test('an abort ends a query whose rows are already arriving, in the database too', async t => {
  await server.query(`CREATE TABLE pace AS SELECT 10 AS count;
    CREATE VIEW endless AS SELECT n AS id, ST_Point(1, 1, 4326) AS geom FROM (SELECT generate_series(1, count) n
      FROM pace) s`)
  const source = await serve(t, 'endless')
  await server.query('UPDATE pace SET count = 200000')
  const controller = new AbortController()
  const { handleDataRow } = pg.Query.prototype
  t.teardown(() => Object.assign(pg.Query.prototype, { handleDataRow }))
  pg.Query.prototype.handleDataRow = function (message) {
    controller.abort(new Error('left'))
    handleDataRow.call(this, message)
  }
  await t.throwsAsync(source.query({ collection: 'endless', filter: TRUE, limit: 1e6 }, controller.signal), {
    message: 'left'
  })
  const running = "SELECT FROM pg_stat_activity WHERE application_name = 'disco' AND state = 'active'"
  while ((await server.query(running)).length > 0) await sleep(10)
  t.is((await source.feature('endless', '7')).id, 7)
})
