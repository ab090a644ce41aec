import test from 'ava'
import { WebSocket } from 'ws'
import { DiscoError, connect } from '../../../dist/client/node.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { decodeMessage } from '../../../dist/wire/codec/decode.js'
import { FrameReader } from '../../../dist/wire/rpc/frames.js'
import { idsOf } from '../../support/http.js'
import { eventually } from '../../support/processes.js'
import { CENTER, clientOf, contentOf, overHttp, point, randomQuery, relayTo, startTown } from '../town.js'

let peer
test.before(async () => {
  peer = await startTown()
})
test.after.always(() => peer?.close())

/** A client, and the requests that it has sent. */
function tappedClient(t, options) {
  const requests = []
  class Tapped extends WebSocket {
    reader = new FrameReader(
      Infinity,
      ({ kind, payload }) => kind === 'request' && requests.push(decodeMessage(payload))
    )
    send(bytes) {
      this.reader.push(bytes)
      super.send(bytes)
    }
  }
  return { client: clientOf(t, peer.url, { WebSocket: Tapped, ...options }), requests }
}

test.serial(
  "answers equal the HTTP API's on random queries, with a large cache and with one that keeps evicting",
  async t => {
    const random = seededRandom(1)
    const clients = [clientOf(t, peer.url), clientOf(t, peer.url, { cacheBytes: 30_000 })]
    const ways = new Set()
    for (let i = 0; i < 120; i++) {
      const query = randomQuery(random)
      const expected = await overHttp(peer.url, query)
      for (const client of clients) {
        const answer = await client.query('town', query)
        t.deepEqual(contentOf(answer), contentOf(expected), JSON.stringify(query))
        if (query.nearest !== undefined) t.deepEqual(idsOf(answer), idsOf(expected))
        t.true(answer.isComplete)
        ways.add(answer.trace.shipped ? 'shipped' : answer.trace.remainder.length > 0 ? 'fetched' : 'cached')
      }
    }
    t.is(ways.size, 3)
    t.true(clients[1].status.cache.bytes <= 30_000)
  }
)

test.serial('a contained query sends nothing, and panning fetches only the remainder', async t => {
  const { client, requests } = tappedClient(t, { maxStalenessMs: 3_600_000 })
  const first = await client.query('town', { bbox: [6.01, 50.01, 6.02, 50.02] })
  t.deepEqual([first.trace.probe.length, first.trace.remainder.length], [0, 16])
  await eventually('a held poll', () => requests.at(-1).waitMs > 0)
  requests.length = 0
  const inside = await client.query('town', {
    near: [6.015, 50.015],
    radiusMeters: 200,
    types: ['shop'],
    filter: 'levels < 5'
  })
  t.true(inside.features.length > 0)
  t.deepEqual([requests, inside.trace.remainder], [[], []])

  const { trace } = await client.query('town', { bbox: [6.014, 50.01, 6.024, 50.02] })
  t.deepEqual([trace.probe.length, trace.remainder.length], [12, 4])
  t.true(trace.remainder.every(([west]) => west > 6.02))
  t.deepEqual(
    requests.filter(({ type }) => type !== 'Poll').map(({ type, cells }) => [type, cells.groups[0].cells.length]),
    [['Fill', 4]]
  )
  t.is(client.cachedCells('town').length, 20)
})

test.serial('what costs more as cells is shipped, until it has been asked for often enough', async t => {
  const client = clientOf(t, peer.url)
  const isShipped = async query => (await client.query('town', query)).trace.shipped !== undefined
  const bbox = [6.01, 50.01, 6.02, 50.02]
  t.true(await isShipped({ bbox: [6, 50, 6.04, 50.04], limit: 5 }))
  t.true(await isShipped({ filter: "name = 'Place 9'", strategy: 'cells' }))
  t.true(await isShipped({ bbox, filter: 'S_WITHIN(geometry, BBOX(6, 50, 7, 51))', strategy: 'cells' }))
  t.is(client.status.cache.cells, 0)
  const ways = []
  for (let i = 0; i < 10; i++) ways.push(await isShipped({ bbox, filter: 'levels = 1' }))
  t.regex(ways.map(Number).join(''), /^1+0+$/)
})

test.serial("explain gives each peer's probe and remainder", async t => {
  const { trace } = await clientOf(t, peer.url).query('town', { bbox: [6.01, 50.01, 6.02, 50.02], explain: true })
  t.deepEqual(
    trace.shipped.plan.parts.map(({ peer, probe, remainder }) => [peer, probe.length + remainder.length]),
    [[peer.status().peerId, 16]]
  )
})

test.serial('pages follow each other in id order, from cells and shipped', async t => {
  const client = clientOf(t, peer.url)
  const query = { near: CENTER, radiusMeters: 500 }
  const expected = idsOf(await overHttp(peer.url, query)).sort((a, b) => a - b)
  for (const strategy of ['ship', 'cells']) {
    const ids = []
    for (let page = {}; ids.length === 0 || page.next !== undefined;) {
      page = await client.query('town', { ...query, strategy, limit: 25, after: page.next })
      ids.push(...idsOf(page))
    }
    t.deepEqual(ids, expected)
  }
})

test.serial('a client reads its own write, and integers past 2^53 survive', async t => {
  const client = clientOf(t, peer.url)
  const query = { near: [7, 51], radiusMeters: 10 }
  t.deepEqual((await client.query('town', query)).features, [])
  const receipt = await client.write({
    op: 'create',
    collection: 'town',
    id: 9007199254740993n,
    geometry: point([7, 51]),
    properties: { levels: 9007199254740995n }
  })
  const { features } = await client.query('town', query)
  t.deepEqual(features, receipt.features)
  t.like(features, [{ id: '9007199254740993', properties: { levels: 9007199254740995n } }])
})

test.serial('a full cache keeps what is near and ahead, rather than what was used last', async t => {
  const sizer = clientOf(t, peer.url)
  const cellAt = x => ({ bbox: [x, 50.02, x, 50.02] })
  // Empty cells are all of one size.
  const columns = Array.from({ length: 9 }, (_, i) => 8.002 + i / 256)
  await sizer.query('town', cellAt(columns[0]))
  const client = clientOf(t, peer.url, { cacheBytes: 5.5 * sizer.status.cache.bytes })
  for (const column of [6, 0, 1, 2, 3, 4]) await client.query('town', cellAt(columns[column]))
  const kept = () =>
    client
      .cachedCells('town')
      .map(([west]) => (west - 8) * 256)
      .sort()
  t.deepEqual(kept(), [1, 2, 3, 4, 6])
  // Heading east from 5, the cell three ahead outlasts the one two behind.
  const east = clientOf(t, peer.url, { cacheBytes: 3.5 * sizer.status.cache.bytes })
  for (const column of [8, 3, 4, 5]) await east.query('town', cellAt(columns[column]))
  t.deepEqual(
    east
      .cachedCells('town')
      .map(([west]) => (west - 8) * 256)
      .sort(),
    [4, 5, 8]
  )
})

test.serial(
  'panning over empty sea stays within the cells that a gateway follows, and so does a burst of queries',
  async t => {
    const client = clientOf(t, peer.url)
    await Promise.all(Array.from({ length: 80 }, (_, i) => client.query('town', { bbox: [i, 0.001, i + 0.04, 0.04] })))
    await client.query('town', { bbox: [79, 0.001, 79.04, 0.04], maxAgeMs: 0 })
    t.true(client.status.cache.cells <= 4096)
    t.deepEqual(
      Object.keys(peer.status().limitsReached).filter(name => name.startsWith('gateway')),
      []
    )
  }
)

test.serial('bad input gets a typed error that names the cause', async t => {
  const client = clientOf(t, peer.url)
  const cases = [
    [{ radius: 5 }, /takes no "radius"/],
    [{ near: CENTER }, /radiusMeters or nearest/],
    [{ near: [6, 95], nearest: 1 }, /latitude/],
    [{ near: CENTER, radiusMeters: NaN }, /radiusMeters/],
    [{ bbox: [1, 2, 3] }, /4 numbers/],
    [{ limit: 0 }, /limit/],
    [{ types: 'shop' }, /list/],
    [{ filter: 'levels >' }, /position/],
    [{ after: '{' }, /after/],
    [{ strategy: 'fast' }, /strategy/],
    [
      {
        intersects: {
          type: 'Polygon',
          coordinates: [
            [
              [0, 0],
              [1, 1]
            ]
          ]
        }
      },
      /ring/
    ],
    [{ maxAgeMs: -1 }, /maxAgeMs/]
  ]
  for (const [query, message] of cases)
    t.is((await t.throwsAsync(client.query('town', query), { instanceOf: DiscoError, message })).kind, 'invalid')
  t.is((await t.throwsAsync(client.query('city'))).kind, 'not-found')
  t.is((await t.throwsAsync(client.write({ op: 'delete', collection: 'town', id: 'nobody' }))).kind, 'not-found')
  t.is(
    (
      await t.throwsAsync(
        client.write({ op: 'create', collection: 'town', geometry: null, properties: { name: 'x'.repeat(3e6) } })
      )
    ).kind,
    'too-large'
  )
  t.is(
    (
      await t.throwsAsync(
        clientOf(t, peer.url, { token: undefined }).write({ op: 'delete', collection: 'town', id: '1' })
      )
    ).kind,
    'read-only'
  )
  for (const urls of ['localhost:8080', []])
    t.throws(() => connect(urls), { instanceOf: DiscoError, message: /URL of a peer/ })
  await client.close()
  await t.throwsAsync(client.query('town'), { message: /closed/ })
})

test.serial('a signal ends a call that waits, and so does closing', async t => {
  const relay = await relayTo(t, peer.url)
  const client = clientOf(t, relay.url, { timeoutMs: 600_000 })
  t.like(await client.collections(), [{ id: 'town' }])
  relay.state = 'silent'
  const controller = new AbortController()
  const calls = ['cells', 'ship'].map(strategy =>
    client.query('town', { near: CENTER, radiusMeters: 100, strategy, signal: controller.signal })
  )
  const last = t.throwsAsync(client.query('town', { near: CENTER, radiusMeters: 900 }), { instanceOf: DiscoError })
  setTimeout(() => controller.abort(new Error('enough')), 20)
  await Promise.all(calls.map(call => t.throwsAsync(call, { message: 'enough' })))
  await t.throwsAsync(client.write({ op: 'delete', collection: 'town', id: '1' }, controller), { message: 'enough' })
  await client.close()
  await last
})

test.serial('features round the antimeridian, at a pole and without a geometry come as over HTTP', async t => {
  const client = clientOf(t, peer.url)
  const places = [
    [179.999, 10],
    [-179.999, 10],
    [180, 10.001],
    [0, 89.999],
    [120, 90]
  ]
  await client.write(
    [...places.map(point), null].map(geometry => ({
      op: 'create',
      collection: 'town',
      geometry,
      properties: { type: 'far' }
    }))
  )
  const cases = [
    [{ bbox: [179.99, 9.99, -179.99, 10.01] }, 3],
    [{ near: [180, 10], radiusMeters: 300 }, 3],
    [{ near: [50, 89.9995], radiusMeters: 500 }, 2],
    [{ types: ['far'] }, 6]
  ]
  for (const [query, count] of cases) {
    const answer = await client.query('town', { ...query, strategy: 'cells' })
    t.deepEqual([contentOf(answer), answer.features.length], [contentOf(await overHttp(peer.url, query)), count])
  }
})

test.serial('a value that JSON would turn into null is refused, and removes no property', async t => {
  const client = clientOf(t, peer.url)
  const update = properties => client.write({ op: 'update', collection: 'town', id: '5', properties })
  for (const levels of [NaN, Infinity, -Infinity, new Date(NaN)]) {
    const { kind } = await t.throwsAsync(update({ levels, big: 2n ** 60n }), {
      message: `A write cannot hold ${levels}, as in "levels".`
    })
    t.is(kind, 'invalid')
  }
  await t.throwsAsync(update({ hours: { open: [8, NaN] } }), { message: /cannot hold NaN/ })
  const {
    features: [{ properties }]
  } = await update({ name: null, seen: new Date(0) })
  t.deepEqual(properties, { type: 'amenity/bench', levels: 4, seen: '1970-01-01T00:00:00.000Z' })
})
