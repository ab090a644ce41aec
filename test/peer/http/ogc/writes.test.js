// What writes look like in HTTP, through an edge before the embedded store.
import { once } from 'node:events'
import ava from 'ava'
import { HTTP_LIMITS } from '../../../../dist/peer/http/server/limits.js'
import { startPeer } from '../../../../dist/peer/index.js'
import { ask, geojsonFile, idsOf, latticeFeatures, pointFeature, sendRaw } from '../../../support/http.js'
import { eventually, temporaryFolder } from '../../../support/processes.js'

const test = ava.serial
const ITEMS = '/collections/town/items'
const WRITER = { authorization: 'Bearer pen', 'content-type': 'application/json' }
const source = geojsonFile('town', latticeFeatures(100))
const start = options => startPeer({ http: '127.0.0.1:0', heartbeatMs: 10_000, writeToken: 'pen', ...options })
let origin, edge

ava.before(async () => {
  origin = await start({ source, dataDir: temporaryFolder() })
  edge = await start({ join: origin.addresses, readToken: 'glasses', cors: ['*'] })
})

ava.after.always(async () => {
  await edge?.close()
  await origin?.close()
})

function send(method, path, body, headers = {}, peer = edge) {
  const all = Object.entries({ ...WRITER, ...headers }).filter(([, value]) => value !== undefined)
  return ask(peer.url, path, {
    method,
    headers: Object.fromEntries(all),
    body: body?.constructor === Object ? JSON.stringify(body) : body
  })
}

const get = (path, headers) => send('GET', path, undefined, headers)

function isProblem(t, { status, json }, expectedStatus, detail) {
  t.is(status, expectedStatus, json?.detail)
  t.regex(json.detail, detail)
}

test('a feature that was imported with a rounding error beyond the date line can be sent back', async t => {
  const peer = await start({
    source: geojsonFile('town', [pointFeature(1, [180.0000004, -90.0000004])]),
    dataDir: temporaryFolder()
  })
  t.teardown(() => peer.close())
  const { json } = await ask(peer.url, `${ITEMS}/1`)
  t.like(await send('PUT', `${ITEMS}/1`, json, {}, peer), {
    status: 200,
    json: { geometry: { coordinates: [180.0000004, -90.0000004] } }
  })
  isProblem(t, await send('PUT', `${ITEMS}/1`, pointFeature(1, [180.00001, 0]), {}, peer), 400, /longitude/)
})

test('a feature is created, read, patched, sent back and deleted, under one tag at a time', async t => {
  const created = await send(
    'POST',
    ITEMS,
    pointFeature('a/b c?', [6, 50], { name: 'x'.repeat(2000), hours: { mo: 8, tu: 9 } }),
    { 'content-type': 'application/geo+json' }
  )
  const path = `${ITEMS}/a%2Fb%20c%3F`
  t.like(created, { status: 201, headers: { location: edge.url + path }, json: { id: 'a/b c?' } })
  t.regex(created.headers.etag, /^"[\da-f]{16}"$/)
  t.like((await get(path, { 'accept-encoding': 'gzip' })).headers, {
    etag: created.headers.etag,
    'content-encoding': undefined
  })
  t.is((await get(path, { 'if-none-match': `W/${created.headers.etag}` })).status, 304)
  t.regex((await get(`${path}?properties=name`)).headers.etag, /^W\//)

  const patch = {
    geometry: { coordinates: [6.5, 50] },
    properties: { name: null, hours: { mo: null, we: 7 } },
    add: { levels: 2 }
  }
  const patched = await send('PATCH', path, patch, {
    'content-type': 'application/merge-patch+json',
    'if-match': `"other", ${created.headers.etag}`
  })
  t.deepEqual(patched.json, pointFeature('a/b c?', [6.5, 50], { hours: { tu: 9, we: 7 }, levels: 2 }))
  isProblem(t, await send('DELETE', path, undefined, { 'if-match': created.headers.etag }), 412, /has changed/)

  const read = await get(path)
  const replaced = await send(
    'PUT',
    path,
    { ...read.json, properties: { colour: 'red' } },
    { 'if-match': read.headers.etag }
  )
  t.deepEqual([replaced.status, replaced.json.properties], [200, { colour: 'red' }])
  t.deepEqual(idsOf((await get(`${ITEMS}?bbox=6.4,49.9,6.6,50.1&filter=colour%3D'red'`)).json), ['a/b c?'])
  t.like(await send('DELETE', path, undefined, { 'if-match': '*' }), { status: 204, body: '' })
  isProblem(t, await send('DELETE', path), 404, /no feature/)
  isProblem(t, await send('DELETE', path, undefined, { 'if-match': '*' }), 412, /no feature/)
})

test('a batch gives each result and its version, keeps big integers, and is replayed by its key', async t => {
  const batch = `{"writes":[
    {"op":"create","collection":"town","id":9007199254740993,"geometry":null,"properties":{"levels":9007199254740992}},
    {"op":"update","collection":"town","id":"9007199254740993","add":{"levels":1}},
    {"op":"delete","collection":"town","id":50}]}`
  const first = await send('POST', '/batch', batch, { 'idempotency-key': '"once"' })
  t.like(first, { status: 200, headers: { 'disco-replay': undefined } })
  t.regex(first.body, /"levels":9007199254740993\}\}\},\{"version":null,"feature":null\}\]\}$/)
  t.is((await get(`${ITEMS}/9007199254740993`)).headers.etag, `"${first.json.results[1].version}"`)
  t.like(await send('POST', '/batch', batch, { 'idempotency-key': 'once' }, origin), {
    body: first.body,
    headers: { 'disco-replay': 'true' }
  })
  isProblem(t, await send('DELETE', `${ITEMS}/1`, undefined, { 'idempotency-key': 'once' }), 409, /already used/)
})

test('an invalid write changes nothing and says why', async t => {
  const everything = async () => (await get(`${ITEMS}?limit=1000`)).headers.etag
  const [tag, { position }] = [await everything(), origin.status().changes]
  const [one, feature, remove] = [
    `${ITEMS}/1`,
    pointFeature(undefined, [6, 50]),
    { op: 'delete', collection: 'town', id: 2 }
  ]
  for (const [status, detail, ...request] of [
    [401, /needs its write token/, 'POST', ITEMS, feature, { authorization: undefined }, origin],
    [401, /write token is wrong/, 'POST', ITEMS, feature, { authorization: 'Bearer pencil' }, origin],
    [403, /That is the read token/, 'DELETE', one, undefined, { authorization: 'Bearer glasses' }],
    [405, /PUT is not supported here, only GET, HEAD, OPTIONS, POST/, 'PUT', ITEMS, feature],
    [405, /only OPTIONS, POST/, 'GET', '/batch'],
    [
      415,
      /must be application\/geo\+json/,
      'POST',
      ITEMS,
      feature,
      { 'content-type': 'application/x-www-form-urlencoded' }
    ],
    [415, /must be application\/merge-patch/, 'PATCH', one, '[]', { 'content-type': 'application/json-patch+json' }],
    [415, /compressed/, 'POST', ITEMS, feature, { 'content-encoding': 'gzip' }],
    [400, /Content-Type/, 'POST', ITEMS, feature, { 'content-type': undefined }],
    [400, /not JSON/, 'POST', ITEMS, '{"type":'],
    [400, /not JSON/, 'POST', ITEMS, ''],
    [400, /UTF-8/, 'PATCH', one, Buffer.from('{"properties":{"name":"Café"}}', 'latin1')],
    [400, /POST to \/batch/, 'POST', ITEMS, { type: 'FeatureCollection', features: [feature] }],
    [400, /"geometry" is missing/, 'PUT', one, { type: 'Feature', properties: {} }],
    [400, /longitude/, 'POST', ITEMS, pointFeature(undefined, [294_000, 5_628_000])],
    ...['.', '..'].map(id => [400, /no URL can name/, 'POST', ITEMS, { ...feature, id }]),
    [
      400,
      /not closed/,
      'PATCH',
      one,
      {
        geometry: {
          type: 'Polygon',
          coordinates: [
            [
              [0, 0],
              [1, 0],
              [1, 1],
              [0, 1]
            ]
          ]
        }
      }
    ],
    [400, /no member .crs/, 'POST', ITEMS, { ...feature, crs: 'EPSG:4326' }],
    [
      400,
      /Content-Crs can only be/,
      'POST',
      ITEMS,
      feature,
      { 'content-crs': '<http://www.opengis.net/def/crs/EPSG/0/4326>' }
    ],
    [400, /no member .name/, 'PATCH', one, { name: 'Misplaced' }],
    [400, /one by one/, 'PATCH', one, { properties: null }],
    [400, /id cannot be changed/, 'PUT', one, { ...feature, id: 2 }],
    [400, /"levels" must be a number/, 'PATCH', one, { properties: { levels: 'two' } }],
    [400, /not finite/, 'PATCH', one, '{"properties":{"levels":1e999}}'],
    [400, /nested more than/, 'PATCH', one, `{"properties":{"deep":${'['.repeat(50_000)}${']'.repeat(50_000)}}}`],
    [400, /"name": it is not a number/, 'PATCH', one, { add: { name: 1 } }],
    [400, /Unknown parameter/, 'DELETE', `${one}?dry-run=true`],
    [400, /takes no If-None-Match/, 'PUT', one, feature, { 'if-none-match': '*' }],
    [400, /takes no If-Match/, 'POST', '/batch', { writes: [remove] }, { 'if-match': '"0"' }],
    [400, /idempotency key must be/, 'DELETE', one, undefined, { 'idempotency-key': '' }],
    [412, /no W\//, 'DELETE', one, undefined, { 'if-match': `W/${(await get(one)).headers.etag}` }],
    [409, /already has/, 'POST', ITEMS, { ...feature, id: 1 }],
    [404, /no feature/, 'PUT', `${ITEMS}/777`, feature],
    [400, /Write 2 of 2.*"op"/, 'POST', '/batch', { writes: [remove, { op: 'upsert' }] }],
    [412, /has changed/, 'POST', '/batch', { writes: [remove, { ...remove, id: 3, ifVersions: ['0'] }] }],
    [413, /1000 writes/, 'POST', '/batch', { writes: Array(1001).fill(remove) }],
    [400, /max-age in Cache-Control/, 'GET', ITEMS, undefined, { 'cache-control': 'max-age=1s' }],
    [400, /Disco-Position must be/, 'GET', ITEMS, undefined, { 'disco-position': '-1' }]
  ])
    isProblem(t, await send(...request), status, detail)
  t.deepEqual([await everything(), origin.status().changes.position], [tag, position])
})

test('a body past the limit is refused before it is sent, or as soon as it gets there', async t => {
  const head = more =>
    `PATCH ${ITEMS}/1 HTTP/1.1\r\nAuthorization: Bearer pen\r\nContent-Type: application/json\r\n${more}\r\n\r\n`
  const open = bytes => {
    const socket = sendRaw(edge.url, bytes).on('error', () => {})
    t.teardown(() => socket.destroy())
    return socket
  }
  const next = async socket => String((await once(socket, 'data'))[0])
  t.regex(await next(open(head('Content-Length: 10000000000'))), /^HTTP\/1.1 413/)
  t.regex(await next(open(head('Content-Length: 10000000000\r\nExpect: 100-continue'))), /^HTTP\/1.1 413/)
  t.regex(
    await next(open(`${head('Transfer-Encoding: chunked')}fffffff\r\n${' '.repeat(HTTP_LIMITS.bodyBytes + 1)}`)),
    /^HTTP\/1.1 413/
  )
  const asking = open(head('Content-Length: 2\r\nExpect: 100-continue'))
  t.regex(await next(asking), /^HTTP\/1.1 100/)
  asking.write('{}')
  t.regex(await next(asking), /^HTTP\/1.1 200/)

  const count = HTTP_LIMITS.heldBodyBytes / HTTP_LIMITS.bodyBytes
  const unfinished = Array.from({ length: count }, () =>
    open(head(`Content-Length: ${HTTP_LIMITS.bodyBytes}`) + ' '.repeat(HTTP_LIMITS.bodyBytes - 1))
  )
  await eventually('the bodies', () => edge.status().http.heldBodyBytes === HTTP_LIMITS.heldBodyBytes - count)
  isProblem(t, await send('PATCH', `${ITEMS}/1`, { add: { levels: 1 } }), 503, /Nothing was written/)
  for (const socket of unfinished) socket.destroy()
  await eventually('their release', () => edge.status().http.heldBodyBytes === 0)
  t.like(edge.status().limitsReached, { 'http.bodyBytes': 3, 'http.heldBodyBytes': 1 })
})

test('OPTIONS, the definition and the conformance classes tell of writes only where they are on', async t => {
  const reader = await start({ source, dataDir: temporaryFolder(), writeToken: undefined })
  const hopeful = await start({ join: reader.addresses })
  t.teardown(async () => {
    await hopeful.close()
    await reader.close()
  })
  const described = async peer => [
    (await send('OPTIONS', `${ITEMS}/1`, undefined, {}, peer)).headers.allow,
    Object.keys((await ask(peer.url, '/api')).json.paths[`${ITEMS}/{featureId}`]).join(),
    (await ask(peer.url, '/api?f=html')).body.includes('POST /batch'),
    (await ask(peer.url, '/conformance')).json.conformsTo.filter(name => name.includes('features-4')).length
  ]
  t.deepEqual(await described(origin), ['GET, HEAD, OPTIONS, PUT, PATCH, DELETE', 'get,put,patch,delete', true, 2])
  t.deepEqual(await described(reader), ['GET, HEAD, OPTIONS', 'get', false, 0])
  isProblem(t, await send('DELETE', `${ITEMS}/1`, undefined, {}, reader), 405, /Writes are off/)
  isProblem(
    t,
    await send('DELETE', `${ITEMS}/1`, undefined, {}, hopeful),
    403,
    /origin takes them when it has DISCO_WRITE_TOKEN/
  )

  const { status, headers } = await ask(edge.url, `${ITEMS}/1`, {
    method: 'OPTIONS',
    headers: { origin: 'https://maps.example' }
  })
  t.deepEqual([status, headers['accept-patch']], [200, 'application/merge-patch+json'])
  t.regex(headers['access-control-allow-methods'], /POST, PUT, PATCH, DELETE/)
  t.regex(headers['access-control-allow-headers'], /Disco-Position, Idempotency-Key, If-Match/)
  t.is((await ask(edge.url, '/collections/%ff', { method: 'OPTIONS' })).status, 204)
})
