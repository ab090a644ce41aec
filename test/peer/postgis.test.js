import { inspect } from 'node:util'
import ava from 'ava'
import { startPeer } from '../../dist/peer/index.js'
import { ask, idsOf, pagesOf } from '../support/http.js'
import { hasSharedData, testNeeding } from '../support/needs.js'
import { hasPostgis, loadAachen, startPostgis } from '../support/postgis.js'
import { recordingLog } from '../support/source-checks.js'
import { questionMaker } from './postgis-questions.js'

const test = testNeeding({ PostGIS: hasPostgis, 'the shared data': hasSharedData })
const PASSWORD = 'sesame-4711'
const log = recordingLog()
const peers = []
let server

/** The heartbeat is slow, so that a peer on a busy machine is not taken for dead. */
const start = options => startPeer({ http: '127.0.0.1:0', heartbeatMs: 10_000, log, ...options })
const itemsPath = (parameters, collection = 'aachen') =>
  `/collections/${collection}/items?${new URLSearchParams(parameters)}`
const sourceUrl = () => server.url.replace('postgres@', `reader:${PASSWORD}@`)

if (hasPostgis && hasSharedData) {
  ava.before(async () => {
    server = await startPostgis()
    await loadAachen(server)
    await server.query(`CREATE TABLE posts (id int PRIMARY KEY, geom geometry(Point, 4326));
      INSERT INTO posts SELECT n, ST_Point(n + 0.5, 0.5) FROM generate_series(1, 9) n;
      CREATE ROLE reader LOGIN PASSWORD '${PASSWORD}'; GRANT SELECT ON aachen, posts TO reader;
      ALTER ROLE reader SET default_transaction_read_only = on; ALTER ROLE postgres SET jit = off; SET jit = off`)
    peers.push(await start({ source: sourceUrl(), collections: { aachen: {}, posts: { gridLevel: 0 } } }))
    for (let i = 0; i < 2; i++) peers.push(await start({ join: peers[0].addresses }))
  })
}

ava.after.always(async () => {
  for (const peer of peers.reverse()) await peer.close()
  await server?.stop()
})

async function sqlIds(condition) {
  return (await server.query(`SELECT id FROM aachen WHERE ${condition}`)).map(({ id }) => id).sort()
}

for (const [kind, title, rounds] of [
  ['box', 'filters in a box', 60],
  ['shapes', 'filters on two shapes', 20],
  ['anywhere', 'filters with no region', 12],
  ['radius', 'radii', 36]
]) {
  test(`random ${title} give PostGIS's own answers through three peers, cold and warm`, async t => {
    const questions = questionMaker(rounds)
    let answered = 0
    for (let round = 0; round < rounds; round++) {
      const { parameters, condition } = questions[kind]()
      const expected = await sqlIds(condition)
      const path = itemsPath(parameters)
      const pages = await pagesOf(peers[round % 3].url, `${path}&limit=300`)
      t.deepEqual(pages.flatMap(idsOf).map(String).sort(), expected, condition)
      const { json, headers } = await ask(peers[(round + 1) % 3].url, `${path}&limit=10000`)
      t.deepEqual([idsOf(json).map(String).sort(), json.numberMatched], [expected, expected.length], condition)
      t.regex(headers['cache-status'], kind === 'anywhere' ? /bypass/ : /hit/, condition)
      if (expected.length > 0) answered++
    }
    t.true(answered > rounds / 2, `only ${answered} questions had an answer`)
  })
}

test('random nearest queries give the distances that PostGIS gives, in order', async t => {
  const questions = questionMaker(5)
  let answered = 0
  for (let round = 0; round < 24; round++) {
    const { parameters, condition, distance, within } = questions.nearest()
    const ids = idsOf((await ask(peers[round % 3].url, itemsPath(parameters))).json).map(String)
    const found = await server.query(
      `SELECT ${distance} AS meters FROM unnest($1::bigint[]) WITH ORDINALITY given (id, place)
      JOIN aachen USING (id) WHERE ${condition} ORDER BY place`,
      [[...new Set(ids)]]
    )
    t.is(found.length, ids.length, `each is a match, once: ${condition}`)
    // With K matches in hand, no better one lies beyond the farthest of them.
    const nearEnough =
      ids.length < parameters.nearest ? 'TRUE' : within(Math.max(...found.map(({ meters }) => meters)) + 1)
    const best = await server.query(
      `SELECT ${distance} AS meters FROM aachen WHERE ${nearEnough} AND ${condition}
      ORDER BY 1 LIMIT ${parameters.nearest}`
    )
    // Features that share their nearest vertex tie, so distances are compared and not ids.
    t.deepEqual(
      best.map(({ meters }, i) => Math.abs(meters - found[i]?.meters) < 0.001),
      found.map(() => true),
      inspect(parameters)
    )
    if (ids.length > 0) answered++
  }
  t.true(answered > 18)
})

test('all three peers took part, and only the origin read the database', t => {
  t.deepEqual(
    peers.map(peer => peer.status()).map(({ cache, backend }) => [cache.cells > 0, backend.queries > 0]),
    [
      [true, true],
      [true, false],
      [true, false]
    ]
  )
})

test('features reach a client of an edge as PostGIS writes them', async t => {
  const { json } = await ask(peers[2].url, itemsPath({ bbox: '6.083,50.774,6.085,50.776', limit: 10_000 }))
  const rows = await server.query(`SELECT id::float8, ST_AsGeoJSON(geom, 15)::json AS geometry,
    to_jsonb(aachen) - 'geom' AS properties
    FROM aachen WHERE ST_Intersects(geom, ST_MakeEnvelope(6.083, 50.774, 6.085, 50.776, 4326)) ORDER BY id`)
  t.true(rows.length > 100)
  t.deepEqual(
    json.features.sort((a, b) => a.id - b.id),
    rows.map(row => ({ type: 'Feature', ...row }))
  )
})

test('a database outage spares hits, gives misses a 503 until it ends, and never shows the password', async t => {
  const [cached, uncached] = ['1.1,0.1,2.9,0.9', '1.1,0.1,5.9,0.9'].map(bbox => itemsPath({ bbox }, 'posts'))
  t.is((await ask(peers[0].url, cached)).status, 200)
  await server.halt()
  const seen = []
  for (const { url } of peers) {
    const [hit, ...misses] = await Promise.all(
      [cached, uncached, itemsPath({}, 'posts'), '/collections/posts/items/7'].map(path => ask(url, path))
    )
    t.deepEqual([hit.status, hit.headers['cache-status'], idsOf(hit.json).sort()], [200, 'DiSCO; hit', [1, 2]])
    for (const { status, headers, json } of misses) {
      t.deepEqual([status, headers['content-type'], 'retry-after' in headers], [503, 'application/problem+json', true])
      t.regex(json.detail, /database/)
    }
    seen.push(misses, ...(await Promise.all(['/', '/api', '/collections', '/status'].map(path => ask(url, path)))))
  }
  await server.restart()
  for (const { url } of peers)
    t.deepEqual(idsOf((await ask(url, uncached)).json).sort(), [1, 2, 3, 4, 5], 'a failed fill left no cell behind')
  t.false(JSON.stringify([seen, log.lines]).includes(PASSWORD))
})
