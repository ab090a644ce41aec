// What a peer answers from its cache, over HTTP and while the data changes.
import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import ava from 'ava'
import { startPeer } from '../../../../dist/peer/index.js'
import { seededRandom } from '../../../../dist/runtime/random.js'
import { hasChromium, launchChromium } from '../../../support/browser.js'
import { ask, geojsonFile, idsOf, latticeFeatures, linkOf, pagesOf, pointFeature } from '../../../support/http.js'
import { testNeeding } from '../../../support/needs.js'
import { eventually, temporaryFolder } from '../../../support/processes.js'

const test = ava.serial
const ITEMS = '/collections/town/items'
const ALL = `${ITEMS}?bbox=5.99,49.99,6.1,50.1&limit=10000`
const GZIP = { 'accept-encoding': 'gzip' }
const HIT = 'DiSCO; hit'

async function startTown(t, features) {
  const source = geojsonFile('town', features)
  const peer = await startPeer({ source, http: '127.0.0.1:0', dataDir: temporaryFolder(), writeToken: 'pen' })
  t.teardown(() => peer.close())
  const get = (path, headers) => ask(peer.url, path, { headers })
  async function write(method, id, body) {
    const headers = { authorization: 'Bearer pen', 'content-type': 'application/json' }
    const reply = await ask(peer.url, `${ITEMS}/${id}`, { method, headers, body: JSON.stringify(body) })
    t.true(reply.status < 300, reply.body)
    return reply
  }
  return { peer, get, write }
}

function streets(count) {
  const random = seededRandom(1)
  const near = degrees => Number((degrees + random() / 2000).toFixed(7))
  return latticeFeatures(count).map(
    ({
      geometry: {
        coordinates: [x, y]
      },
      ...feature
    }) => ({
      ...feature,
      geometry: { type: 'LineString', coordinates: [0, 1, 2, 3].map(() => [near(x), near(y)]) }
    })
  )
}

/** zlib names the system that it runs on in a stream's header, and a spliced stream names none. */
const isSpliced = ({ bytes }) => bytes[9] === 255

/** Paths whose answers are spliced by now. */
async function splicedPaths(get) {
  const paths = ['', '&levels=2', '&properties=name', '&explain=false&type=shop'].map(more => ALL + more)
  for (const path of paths) await eventually('a spliced answer', async () => isSpliced(await get(path, GZIP)), 10_000)
  return paths
}

test('gzip gives the plain answer before and after bits are kept, and after writes', async t => {
  const { peer, get, write } = await startTown(t, streets(1500))
  await get(ALL)
  const plainBytes = peer.status().cache.bytes
  const first = await get(ALL, GZIP)
  t.false(isSpliced(first))
  t.is(first.body, (await get(ALL)).body)
  const paths = await splicedPaths(get)
  t.true(peer.status().cache.bytes > plainBytes)
  await write('PUT', 7, pointFeature(7, [6.01, 50.01], { name: 'Größer', levels: 2, type: 'shop' }))
  await write('DELETE', 108)
  for (const path of paths) {
    const [zipped, plain] = [await get(path, GZIP), await get(path)]
    t.true(isSpliced(zipped))
    t.is(zipped.body, plain.body)
    t.is(zipped.headers.etag, plain.headers.etag)
    t.true(zipped.body.includes('Größer'))
  }
})

testNeeding({ Chromium: hasChromium })('Chromium and curl read spliced answers', async t => {
  const { peer, get } = await startTown(t, streets(1500))
  const browser = await launchChromium()
  t.teardown(() => browser.close())
  const page = await browser.newPage()
  await page.goto(`${peer.url}/conformance`)
  for (const path of await splicedPaths(get)) {
    const { body } = await get(path)
    const read = url => fetch(url).then(async reply => [reply.headers.get('content-encoding'), await reply.text()])
    t.deepEqual(await page.evaluate(read, path), ['gzip', body])
    t.is((await promisify(execFile)('curl', ['-sS', '--noproxy', '*', '--compressed', peer.url + path])).stdout, body)
  }
})

test('a page of many megabytes arrives whole, or not at all after its deadline', async t => {
  const features = latticeFeatures(400).map(each => ({ ...each, properties: { a: `${each.id} `.repeat(8000), b: 1 } }))
  const { peer, get } = await startTown(t, features)
  for (const headers of [{}, GZIP]) {
    const { json } = await get(`${ALL}&properties=a`, headers)
    t.true(json.features.every(({ id, properties }) => properties.a === features[id - 1].properties.a))
    t.is(json.features.length, 400)
  }
  const late = await get(`${ALL}&properties=a&within=1ms`, GZIP)
  t.like(late, { status: 504, json: { status: 504 } })
  t.is(late.headers.etag, undefined)
  await eventually('its release', () => peer.status().http.unsentBytes === 0)
})

test('the tag of chosen properties follows the choice and the content', async t => {
  const { get, write } = await startTown(t, latticeFeatures(100))
  for (const path of [`${ALL}&`, `${ITEMS}/5?`]) {
    const tagOf = async choice => (await get(path + choice)).headers.etag
    const tags = await Promise.all(['', 'properties=', 'properties=name', 'properties=name,levels'].map(tagOf))
    t.is(new Set(tags).size, 4)
    t.is(await tagOf('properties=levels,name'), tags[3])
    t.is((await get(`${path}properties=name`, { 'if-none-match': tags[2] })).status, 304)
    await write('PATCH', 5, { properties: { name: path } })
    t.is((await get(`${path}properties=name`, { 'if-none-match': tags[2] })).status, 200)
  }
})

test('a feature is a hit once the peer holds it, and shows each write', async t => {
  const { get, write } = await startTown(t, latticeFeatures(100))
  const path = `${ITEMS}/5`
  const cold = await get(path)
  t.is(cold.headers['cache-status'], 'DiSCO; fwd=bypass')
  await get(ALL)
  t.like(await get(path), { body: cold.body, headers: { 'cache-status': HIT, etag: cold.headers.etag } })
  t.is((await get(path, { 'if-none-match': cold.headers.etag })).status, 304)
  const { headers } = await write('PATCH', 5, { properties: { name: 'New' } })
  for (const asked of [{}, { 'disco-position': headers['disco-position'] }, { 'cache-control': 'no-cache' }]) {
    t.like(await get(path, { ...asked, 'if-none-match': cold.headers.etag }), {
      status: 200,
      headers: { etag: headers.etag },
      json: { properties: { name: 'New' } }
    })
  }
  t.is((await get(path)).headers['cache-status'], HIT)
  t.is((await get(path, { 'cache-control': 'max-age=soon' })).status, 400)
  await write('DELETE', 5)
  t.is((await get(path)).status, 404)
})

test('a small collection answers a query without a region from the cache', async t => {
  const { get, write } = await startTown(t, latticeFeatures(20))
  await get(`${ITEMS}?levels=1`)
  await write('PATCH', 1, { properties: { levels: 2 } })
  const { headers, json } = await get(`${ITEMS}?levels=2`)
  t.is(headers['cache-status'], HIT)
  t.deepEqual(
    idsOf(json).sort((a, b) => a - b),
    [1, 3, 8, 13, 18]
  )
})

test('pages of the nearest go on by distance, through ties and when features move or vanish', async t => {
  // Ids fall with distance, and each place has two features.
  const features = Array.from({ length: 20 }, (_, i) => pointFeature(20 - i, [6 + (i >> 1) / 1000, 50]))
  const { peer, get, write } = await startTown(t, features)
  const path = `${ITEMS}?near=6,50&nearest=10&limit=3`
  const idsFrom = async from => (await pagesOf(peer.url, from.replace(peer.url, ''))).map(idsOf)
  t.deepEqual(await idsFrom(path), [[19, 20, 17], [18, 15, 16], [13, 14, 11], [12]])
  t.deepEqual(await idsFrom(`${path}&after=14`), [
    [15, 16, 17],
    [18, 19, 20]
  ])
  const { json } = await get(`${path}&explain=true`)
  t.like(json, { numberMatched: 10, numberReturned: 3 })
  t.is(json.explain.length, 1)
  await write('DELETE', 17)
  await write('PUT', 15, pointFeature(15, [6.0035, 50]))
  t.deepEqual(await idsFrom(linkOf(json, 'next')), [
    [18, 16, 13],
    [14, 15, 11],
    [12, 9]
  ])
  for (const bad of [`${path}&after=1~`, `${path}&after=-1~3`, `${ITEMS}?after=71.5~17`])
    t.regex((await get(bad)).json.detail, /after must come from a next link/)
})
