// HTTP's own rules, over a node that the tests script.
import { once } from 'node:events'
import test from 'ava'
import { packFeatures } from '../../../../dist/model/feature/record.js'
import { pageOf } from '../../../../dist/model/query/page.js'
import { HTTP_LIMITS } from '../../../../dist/peer/http/server/limits.js'
import { listenHttp } from '../../../../dist/peer/http/server/server.js'
import { DiscoError } from '../../../../dist/runtime/errors.js'
import { silentLog } from '../../../../dist/runtime/log.js'
import { ask, askRaw, idsOf, latticeFeatures, linkOf, pointFeature, sendRaw } from '../../../support/http.js'
import { eventually } from '../../../support/processes.js'

const ITEMS = '/collections/town/items'
const REQUEST = `GET ${ITEMS} HTTP/1.1\r\nHost: a\r\n\r\n`
const town = {
  id: 'town',
  title: '<b>Town</b>',
  extent: null,
  geometryName: 'geometry',
  typeProperty: 'type',
  typeParents: {},
  properties: { type: 'string', name: 'string', levels: 'integer' }
}

function answerOf(features, query, cache = 'hit') {
  return {
    ...pageOf(packFeatures(features, 'type'), query),
    matched: features.length,
    ageMs: 0,
    isStale: false,
    missing: [],
    trace: { cache, fetched: 0, hops: [0] }
  }
}

async function serve(
  t,
  { query = async query => answerOf(latticeFeatures(200), query), log = silentLog, ...settings } = {}
) {
  const server = await listenHttp({ host: '127.0.0.1', port: 0, ...settings }, log)
  t.teardown(server.close)
  const node = {
    catalog: { dataset: 'test', collections: [town] },
    query,
    watches: { dismissAll() {} },
    status: () => ({ peerId: 'p', limitsReached: {} })
  }
  return {
    ...server,
    node,
    status: server.serve(node),
    get: (path, headers, method) => ask(server.url, path, { headers, method })
  }
}

function isProblem(t, { status, headers, json }, expectedStatus, detail) {
  t.is(headers['content-type'], 'application/problem+json')
  t.deepEqual([status, json.status], [expectedStatus, expectedStatus], json.detail)
  t.regex(json.detail, detail)
}

test('every request gets a 503 until there is a node', async t => {
  const server = await listenHttp({ host: '127.0.0.1', port: 0 }, silentLog)
  t.teardown(server.close)
  const reply = await ask(server.url, '/status')
  isProblem(t, reply, 503, /starting/)
  t.is(reply.headers['retry-after'], '1')
})

test('a bad request is told its cause, and the next is served', async t => {
  const { get } = await serve(t)
  for (const [path, status, detail] of [
    ['/nothing', 404, /nothing at "\/nothing"/],
    ['/collections/town/nothing', 404, /nothing at/],
    ['/collections/city/items', 404, /no collection "city".*serves: town/],
    ['/collections/__proto__', 404, /no collection/],
    ['/collections?limit=1', 400, /Unknown parameter "limit"/],
    ['/collections?f=xml', 400, /f can only be json here/],
    ['/api?f=xml', 400, /f can only be json or html here/],
    ['/collections/%E0%A4', 400, /not percent-encoded UTF-8/],
    [`${ITEMS}?bbx=1,2,3,4`, 400, /Unknown parameter "bbx".*bbox/],
    [`${ITEMS}?constructor=1`, 400, /Unknown parameter "constructor"/],
    [`${ITEMS}?offset=10`, 400, /"offset".*follow the link/],
    [`${ITEMS}?limit=1&limit=2`, 400, /"limit" is given more than once/],
    [`${ITEMS}?filter=name+LIKE+'a%'`, 400, /percent sign as %25/],
    [`${ITEMS}?bbox=1,2,3`, 400, /bbox/],
    [`${ITEMS}?bbox=1,2,x,4`, 400, /bbox/],
    [`${ITEMS}?bbox=1,5,3,4`, 400, /south/],
    [`${ITEMS}?bbox-crs=EPSG:3857`, 400, /bbox-crs can only be .*CRS84/],
    ...['0', '-1', '1.5', '', 'ten'].map(limit => [`${ITEMS}?limit=${limit}`, 400, /limit must be a whole number/]),
    [`${ITEMS}?type=`, 400, /type needs at least one name/],
    [`${ITEMS}?type=${Array.from({ length: 257 }, (_, i) => i)}`, 400, /257 names.*limit is 256/],
    [`${ITEMS}?levels=many`, 400, /levels/],
    [`${ITEMS}?properties=name,colour`, 400, /"colour"/],
    [`${ITEMS}?filter=colour=1`, 400, /colour/],
    [`${ITEMS}?filter=levels>`, 400, /expected/i],
    [`${ITEMS}?filter-lang=sql`, 400, /cql2-text or cql2-json/],
    [`${ITEMS}?after=x`, 400, /next link/],
    [`${ITEMS}?near=6,50`, 400, /near needs radius/],
    [`${ITEMS}?radius=5`, 400, /radius needs near/],
    [`${ITEMS}?nearest=5`, 400, /nearest needs near/],
    [`${ITEMS}?near=6,91&radius=5`, 400, /latitude/],
    [`${ITEMS}?near=6,50&nearest=10001`, 400, /at most 10000/],
    ...['-1', '', '5km', '0x10', '1e999'].map(radius => [
      `${ITEMS}?near=6,50&radius=${radius}`,
      400,
      /radius must be a number of metres/
    ])
  ]) {
    isProblem(t, await get(path), status, detail)
  }
  const post = await get(ITEMS, {}, 'POST')
  isProblem(t, post, 405, /Writes are off.*DISCO_WRITE_TOKEN/)
  isProblem(t, await get('/collections', {}, 'POST'), 405, /POST is not supported/)
  t.is(post.headers.allow, 'GET, HEAD, OPTIONS')
  t.is((await get(`${ITEMS}/?f=json&`)).json.numberReturned, 10)
})

test('what the parser cannot read gets a problem too', async t => {
  const { url, get, status } = await serve(t)
  t.regex(
    await askRaw(url, `GET ${ITEMS}?filter=a = 1 HTTP/1.1\r\n\r\n`),
    /^HTTP\/1.1 400 [^]*problem\+json[^]*Percent-encode spaces/
  )
  for (const length of [HTTP_LIMITS.urlBytes, 2 * HTTP_LIMITS.urlBytes]) {
    isProblem(t, await get(`${ITEMS}?filter=${'a'.repeat(length)}`), 414, /limit of 2097152 bytes/)
  }
  t.is(status().limitsReached['http.urlBytes'], 2)
  t.regex(await askRaw(url, 'GET / HTTP/1.0\r\n\r\n'), new RegExp(`^HTTP/1.1 200 [^]*"${url}/collections"`))
  t.is((await get(`${url}/conformance`)).status, 200)
})

test('a failure keeps its kind, and an unexpected one tells the log and not the client', async t => {
  const logged = []
  const { get, node } = await serve(t, { log: { ...silentLog, error: fields => logged.push(fields) } })
  node.query = () => Promise.reject(new DiscoError('unavailable', 'No origin can be reached.'))
  const down = await get(ITEMS)
  isProblem(t, down, 503, /No origin can be reached/)
  t.like(down.headers, { 'retry-after': '1', 'cache-control': 'no-store' })
  node.query = () => Promise.reject(new TypeError('private detail'))
  isProblem(t, await get(`${ITEMS}?bbox=1,2,3,4`), 500, /^The peer failed to answer\. Its log has the cause\.$/)
  t.deepEqual(logged, [{ path: ITEMS, status: 500, error: 'private detail' }])
})

test('Cache-Status follows the trace', async t => {
  const { get, node } = await serve(t)
  for (const [cache, expected] of Object.entries({
    hit: 'hit',
    partial: 'fwd=partial',
    miss: 'fwd=miss',
    bypass: 'fwd=bypass'
  })) {
    node.query = async query => answerOf([], query, cache)
    const { headers, json } = await get(ITEMS)
    t.is(headers['cache-status'], `DiSCO; ${expected}`)
    t.like(json, { numberMatched: 0, numberReturned: 0, features: [] })
  }
})

test('the ETag ignores order and packing, and follows content', async t => {
  const { get, node } = await serve(t)
  const tagOf = async features => {
    node.query = async query => answerOf(features, query)
    return (await get(`${ITEMS}?limit=100`)).headers.etag
  }
  const features = latticeFeatures(100)
  const tag = await tagOf(features)
  t.is(await tagOf(features.toReversed()), tag)
  node.query = async query => ({
    ...answerOf(features, query),
    records: features.flatMap(feature => packFeatures([feature], 'type'))
  })
  const unchanged = await get(`${ITEMS}?limit=100`, { 'if-none-match': `"other", ${tag}` })
  t.like(unchanged, { status: 304, body: '', headers: { etag: tag, 'cache-status': 'DiSCO; hit' } })

  const withLevels = (i, levels) => ({ ...features[i], properties: { ...features[i].properties, levels } })
  const variants = [
    features,
    features.slice(1),
    latticeFeatures(101),
    latticeFeatures(102),
    ...features.map((_, i) => features.with(i, withLevels(i, 9))),
    ...features
      .slice(1)
      .map((_, i) => features.with(i, withLevels(i, (i + 1) % 5)).with(i + 1, withLevels(i + 1, i % 5)))
  ]
  const tags = new Set()
  for (const variant of variants) tags.add(await tagOf(variant))
  t.is(tags.size, variants.length)
  t.is((await get(`${ITEMS}?limit=100`, { 'if-none-match': tag })).status, 200)
  t.is((await get('/collections', { 'if-none-match': (await get('/collections')).headers.etag })).status, 304)
})

test('gzip is sent to those who accept it, and HEAD gives the headers alone', async t => {
  const { get } = await serve(t)
  const path = `${ITEMS}?limit=200`
  const plain = await get(path)
  for (const [accepted, encoding] of [
    ['br, GZIP;q=0.5', 'gzip'],
    ['*', 'gzip'],
    ['gzip;q=0, *', undefined],
    ['identity', undefined]
  ]) {
    const reply = await get(path, { 'accept-encoding': accepted })
    t.like(reply, {
      body: plain.body,
      headers: { 'content-encoding': encoding, etag: plain.headers.etag, vary: 'Accept-Encoding' }
    })
    t.is(reply.bytes.length < plain.bytes.length / 4, encoding === 'gzip')
  }
  t.like(await get(path, {}, 'HEAD'), {
    status: 200,
    body: '',
    headers: { 'content-length': String(plain.bytes.length), etag: plain.headers.etag }
  })
})

test('concurrent answers never share a buffer', async t => {
  const features = latticeFeatures(2000)
  const records = packFeatures(features, 'type')
  const { get } = await serve(t, {
    query: async ({ limit }) => ({ records: records.slice(-limit), more: false, missing: [], trace: { cache: 'hit' } })
  })
  await Promise.all(
    Array.from({ length: 12 }, async (_, client) => {
      for (let limit = 1 + client; limit < 2000; limit += 333) {
        const { json } = await get(`${ITEMS}?limit=${limit}`, client % 2 === 0 ? { 'accept-encoding': 'gzip' } : {})
        t.is(JSON.stringify(json.features), JSON.stringify(features.slice(-limit)))
      }
    })
  )
})

test('a client that leaves aborts its query, and those pipelined behind it never start', async t => {
  const signals = []
  const { url, status } = await serve(t, {
    async query(_, signal) {
      signals.push(signal)
      await once(signal, 'abort')
      throw signal.reason
    }
  })
  const socket = sendRaw(url, REQUEST.repeat(2))
  await eventually('the query', () => status().http.requests === 2 && signals.length > 0)
  t.false(signals[0].aborted)
  socket.destroy()
  await eventually('the abort', () => status().http.activeRequests === 0)
  t.deepEqual([status().http.abandonedRequests, signals.length], [1, 1])
})

test('pipelined requests are answered in order, and those past the limit are shed', async t => {
  const { url, status } = await serve(t, {
    async query(query) {
      await eventually('every request', () => status().http.requests === HTTP_LIMITS.pipelinedRequests + 3)
      return answerOf(latticeFeatures(200), query)
    }
  })
  const limits = Array.from({ length: HTTP_LIMITS.pipelinedRequests - 1 }, (_, i) => 1 + (i % 150))
  const requests = limits.map(limit => REQUEST.replace(ITEMS, `${ITEMS}?limit=${limit}`)).join('')
  const probe = 'GET /livez?from=test HTTP/1.1\r\n\r\n'
  const replies = await askRaw(url, `${requests}${probe}${probe}${REQUEST}GET / HTTP/1.1\r\nConnection: close\r\n\r\n`)
  t.deepEqual(
    [...replies.matchAll(/"numberReturned":(\d+)/g)].map(([, count]) => Number(count)),
    limits
  )
  t.deepEqual(replies.match(/HTTP\/1.1 \d+/g).slice(limits.length), [
    'HTTP/1.1 200',
    'HTTP/1.1 200',
    'HTTP/1.1 503',
    'HTTP/1.1 503'
  ])
})

/** Until the end of the test, which must be serial. */
function lowerLimits(t, limits) {
  const usual = { ...HTTP_LIMITS }
  Object.assign(HTTP_LIMITS, limits)
  t.teardown(() => Object.assign(HTTP_LIMITS, usual))
}

test.serial('past the limit on active requests a peer sheds load, and then recovers', async t => {
  lowerLimits(t, { activeRequests: 20 })
  const { url, get, status } = await serve(t, { query: (_, signal) => once(signal, 'abort') })
  const sockets = Array.from({ length: 20 }, () => sendRaw(url, REQUEST))
  await eventually('a full house', () => status().http.activeRequests === 20)
  isProblem(t, await get('/'), 503, /busy/)
  t.deepEqual([(await get('/status')).status, (await get('/status?f=json')).status], [200, 200])
  for (const socket of sockets) socket.destroy()
  await eventually('the aborts', () => status().http.activeRequests === 0)
  t.is((await get('/')).status, 200)
  t.deepEqual(status().limitsReached, { 'http.activeRequests': 1 })
})

/** Its answers are more than the kernel buffers, unless they are cut to one feature. */
function serveLarge(t) {
  const features = [pointFeature(1, [0, 0]), pointFeature(2, [0, 0], { name: 'x'.repeat(16e6) })]
  return serve(t, { query: async query => answerOf(features, query) })
}

test.serial('a client that does not read holds one answer, until it goes or has stalled for too long', async t => {
  const { url, status } = await serveLarge(t)
  const socket = sendRaw(url, REQUEST.repeat(20))
  await eventually(
    'an answer',
    () => status().http.requests === 20 && status().http.unsentBytes > 0 && status().http.activeRequests === 0
  )
  t.true(status().http.unsentBytes < 17e6)
  socket.destroy()
  await eventually('its release', () => status().http.unsentBytes === 0)

  lowerLimits(t, { stalledReaderMs: 200 })
  const stalled = sendRaw(url, REQUEST).on('error', () => {})
  t.teardown(() => stalled.destroy())
  await eventually('its end', () => status().limitsReached['http.stalledReaderMs'] === 1)
  t.is(status().http.unsentBytes, 0)
})

test.serial(
  'when unread answers fill their room, small ones pass, and the slowest readers give way to large ones',
  async t => {
    lowerLimits(t, { unsentBytes: 40e6, slowReaderMs: Infinity })
    const { url, get, status } = await serveLarge(t)
    const sockets = Array.from({ length: 3 }, () => sendRaw(url, REQUEST).on('error', () => {}))
    t.teardown(() => sockets.forEach(socket => socket.destroy()))
    await eventually('three answers', () => status().http.unsentBytes > 48e6 && status().http.activeRequests === 0)
    isProblem(t, await get(ITEMS), 503, /waiting for their clients/)
    t.deepEqual([(await get(`${ITEMS}?limit=1`)).status, (await get('/status')).status], [200, 200])

    HTTP_LIMITS.slowReaderMs = 0
    t.deepEqual(idsOf((await get(ITEMS)).json), [1, 2])
    t.deepEqual(status().limitsReached, { 'http.unsentBytes': 2, 'http.slowReaderMs': 1 })
  }
)

test('closing lets a request under way finish', async t => {
  let finish
  const { get, close } = await serve(t, {
    query: query =>
      new Promise(resolve => {
        finish = () => resolve(answerOf(latticeFeatures(2), query))
      })
  })
  const reply = get(ITEMS)
  await eventually('the query', () => finish)
  const closed = close()
  setTimeout(finish, 100)
  t.deepEqual(idsOf((await reply).json), [1, 2])
  await closed
})

test('a read token guards everything but a preflight', async t => {
  const { get } = await serve(t, { readToken: 'open-sesame', cors: ['https://maps.example'] })
  for (const path of ['/', '/status', ITEMS, '/collections/unknown'])
    isProblem(t, await get(path), 401, /needs its read token/)
  for (const token of ['open', 'open-sesame!', 'OPEN-SESAME'])
    isProblem(t, await get(ITEMS, { authorization: `Bearer ${token}` }), 401, /wrong/)
  t.regex((await get('/')).headers['www-authenticate'], /^Bearer /)
  t.is((await get(ITEMS, { authorization: 'bearer open-sesame' })).status, 200)
  t.deepEqual((await get('/api', { authorization: 'Bearer open-sesame' })).json.security, [{ readToken: [] }])
  const preflight = await get(
    ITEMS,
    { origin: 'https://maps.example', 'access-control-request-headers': 'authorization' },
    'OPTIONS'
  )
  t.like(preflight, { status: 204, headers: { 'access-control-allow-origin': 'https://maps.example' } })
  t.regex(preflight.headers['access-control-allow-headers'], /Authorization/)
})

test('CORS is off unless asked for, and covers errors', async t => {
  const allowed = async (cors, origin, path = ITEMS) => (await (await serve(t, { cors })).get(path, { origin })).headers
  t.like(await allowed(undefined, 'https://a.example'), { 'access-control-allow-origin': undefined })
  t.like(await allowed(['*'], 'https://a.example', '/nothing'), { 'access-control-allow-origin': '*' })
  t.like(await allowed(['https://a.example'], 'https://b.example'), {
    'access-control-allow-origin': undefined,
    vary: 'Accept-Encoding, Origin'
  })
  t.like(await allowed(['https://a.example'], 'https://a.example'), {
    'access-control-allow-origin': 'https://a.example',
    'access-control-expose-headers':
      'Age, Cache-Status, Disco-Age-Ms, Disco-Position, Disco-Replay, ETag, Location, Retry-After'
  })
})

test('links are right behind a reverse proxy', async t => {
  const { url, get } = await serve(t)
  for (const [headers, root] of [
    [{}, url],
    [{ host: 'gis.example' }, 'http://gis.example'],
    [{ host: 'gis.example', 'x-forwarded-proto': 'https', 'x-forwarded-port': '443' }, 'https://gis.example'],
    [
      { 'x-forwarded-host': 'gis.example, inner', 'x-forwarded-port': '8443', 'x-forwarded-proto': 'https,http' },
      'https://gis.example:8443'
    ],
    [{ 'x-forwarded-host': 'gis.example', 'x-forwarded-prefix': '/geo/v1/' }, 'http://gis.example/geo/v1'],
    [
      { forwarded: 'for="[::1]:5";Proto=https; host="gis.example:444", host=inner', 'x-forwarded-host': 'other' },
      'https://gis.example:444'
    ],
    [{ forwarded: 'for=192.0.2.1, host=inner' }, url],
    [{ 'x-forwarded-host': 'a"><b', 'x-forwarded-proto': 'javascript', 'x-forwarded-prefix': '/"' }, url],
    [{ host: 'a"b' }, url]
  ]) {
    t.is(linkOf((await get(`${ITEMS}?limit=1`, headers)).json, 'next'), `${root}${ITEMS}?limit=1&after=1`)
    t.is(linkOf((await get('/', headers)).json, 'data'), `${root}/collections`)
  }
  t.regex((await get('/', { 'x-forwarded-host': 'gis.example' })).headers.vary, /X-Forwarded-Host/)
  const fixed = await serve(t, { publicUrl: 'https://gis.example/geo' })
  t.deepEqual((await fixed.get('/api', { 'x-forwarded-host': 'other' })).json.servers, [
    { url: 'https://gis.example/geo' }
  ])
})

test('a title stays text in the API page', async t => {
  const { body } = await (await serve(t)).get('/api?f=html')
  t.true(body.includes('&#60;b&#62;Town') && !body.includes('<b>'))
})
