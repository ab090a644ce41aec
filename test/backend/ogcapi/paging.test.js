import test from 'ava'
import { openOgcApi } from '../../../dist/backend/ogcapi/open.js'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { TRUE, instanceOf, intersectsBox } from '../../../dist/model/filter/expression.js'
import { nearestPageOf } from '../../../dist/model/query/page.js'
import { startPeer } from '../../../dist/peer/index.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { idsOf as idsInBody, pagesOf } from '../../support/http.js'
import { startOgcApiMock } from '../../support/ogcapi-mock.js'
import { byId, checkAgainstScan, idsOf } from '../../support/source-checks.js'

const collection = 'places'
const SORTING = {
  sorts: true,
  conformsTo: ['filter', 'cql2-text', 'sorting'].map(name => `http://www.opengis.net/spec/any/1.0/conf/${name}`),
  queryables: { id: { type: 'integer', 'x-ogc-role': 'id' } }
}

/** Points in a square of 10°, in no id order. */
function points(length) {
  const random = seededRandom(1)
  return Array.from({ length }, (_, i) => ({
    id: (i * 37) % length,
    geometry: { type: 'Point', coordinates: [10 * random(), 10 * random()] },
    properties: { type: i % 3 === 0 ? 'shop' : 'amenity' }
  }))
}

async function setUp(t, habits = {}, length = 310) {
  const features = points(length)
  const mock = await startOgcApiMock({ places: features }, { cap: 20, ...habits })
  t.teardown(mock.stop)
  const open = async () => {
    const source = await openOgcApi(mock.url, { log: silentLog, dataDir: '' })
    t.teardown(source.close)
    mock.requests.length = 0
    return source
  }
  return { mock, features, open, source: await open() }
}

/** Pages by the last feature's id. `between` may return another source to go on with. */
async function exported(source, query, between, ids = []) {
  for (let more = true; more;) {
    const page = await source.query({ collection, filter: TRUE, ...query, after: ids.at(-1) })
    ids.push(...page.records.map(({ id }) => id))
    more = page.more
    source = (await between?.(ids, page)) ?? source
  }
  return ids.sort(byId)
}

const allIds = features => idsOf({ records: features })

for (const [name, habits, matched] of [
  ['links and a count', {}, 310],
  ['links alone', { matched: false, offset: false }],
  ['offsets alone', { matched: false, next: false }],
  ['sorting', SORTING, 310],
  ['sorting and a silent cap', { ...SORTING, matched: false, next: false }],
  ['sorting that it only claims', { ...SORTING, sorts: false }, 310]
]) {
  test(`with ${name}, every page of an export costs a few requests`, async t => {
    const { source, mock, features } = await setUp(t, habits)
    const counts = []
    const between = (ids, page) => {
      t.true(mock.requests.splice(0).length <= 5)
      counts.push(page.matched)
    }
    t.deepEqual(await exported(source, { limit: 13 }, between), allIds(features))
    t.deepEqual(counts.slice(0, 2), [matched, undefined])
    counts.length = 0
    const shops = features.filter(({ properties }) => properties.type === 'shop')
    t.deepEqual(await exported(source, { limit: 7, filter: instanceOf(['shop']) }, between), allIds(shops))
    t.is(counts[0], undefined, "the service's count is of candidates")
  })

  test(`with ${name}, writes between pages neither lose nor repeat another feature`, async t => {
    const { source, features } = await setUp(t, habits)
    const random = seededRandom(2)
    const lasting = new Set(allIds(features))
    const ids = await exported(source, { limit: 17 }, ({ length }) => {
      const [taken] = features.splice(Math.floor(random() * features.length), 1)
      const choice = Math.floor(3 * random())
      if (choice === 0) lasting.delete(taken.id)
      else features.push(taken)
      if (choice === 1) features.unshift({ ...taken, id: 1000 + length })
    })
    t.deepEqual(
      ids.filter(id => lasting.has(id)),
      [...lasting]
    )
    t.is(new Set(ids).size, ids.length)
  })
}

test('a later page shows features as they are now, and can be asked for again after a failure', async t => {
  const { source, mock, features } = await setUp(t)
  const ask = after => source.query({ collection, filter: TRUE, limit: 15, after })
  const after = (await ask()).records.at(-1).id
  features[15].properties = { type: 'renamed' }
  mock.habits.intercept = (_, response, url) => url.searchParams.has('cursor') && response.writeHead(500).end()
  await t.throwsAsync(ask(after), { message: /answered 500/ })
  mock.habits.intercept = undefined
  for (const page of await Promise.all([ask(after), ask(after)]))
    t.deepEqual([page.records[0].type, idsOf(page)], ['renamed', allIds(features.slice(15, 30))])
})

test('two exports whose pages end on one feature keep their own places', async t => {
  const { source, features } = await setUp(t)
  const firstPage = async () =>
    (await source.query({ collection, filter: TRUE, limit: 10 })).records.map(({ id }) => id)
  const early = await firstPage()
  ;[features[0], features[200]] = [features[200], features[0]]
  for (const ids of [early, await firstPage()])
    t.deepEqual(await exported(source, { limit: 10 }, undefined, ids), allIds(features))
})

test('another origin goes on from a cursor, or refuses if the order has changed', async t => {
  const { source, open, features } = await setUp(t)
  t.deepEqual(await exported(source, { limit: 70 }, open), allIds(features))
  for (const write of [index => features.push(...features.splice(index, 1)), index => features.splice(index, 1)]) {
    const between = () => {
      write(49)
      return open()
    }
    await t.throwsAsync(exported(await open(), { limit: 50 }, between), { message: /Start again from the first page/ })
  }
})

test('the first page of a collection that is too large to crawl is served', async t => {
  const { source, mock } = await setUp(t, { edit: body => void (body.numberMatched = 1e9) })
  t.like(await source.query({ collection, filter: TRUE, limit: 10 }), { more: true, matched: 1e9 })
  t.is(mock.requests.length, 1)
})

test('a service that sorts pages a region too, and one that stops sorting is read whole', async t => {
  const { source, mock, features } = await setUp(t, SORTING)
  const query = { collection, filter: intersectsBox([1, 1, 9, 9]), limit: 10, after: 100 }
  await checkAgainstScan(t, source, packFeatures(features, 'type'), query)
  t.is(mock.requests.length, 1)
  mock.habits.sorts = false
  await checkAgainstScan(t, source, packFeatures(features, 'type'), query)
})

test('a thin polygon and the nearest read a small part of a large collection', async t => {
  for (const habits of [{}, { matched: false }, SORTING]) {
    const { source, mock, features } = await setUp(t, habits, 3000)
    const records = packFeatures(features, 'type')
    const [described] = source.catalog.collections
    const filter = parseCql2Text('S_INTERSECTS(geometry, POLYGON((0 0, 10 9.9, 10 10, 0 0.1, 0 0)))', described)
    t.true((await checkAgainstScan(t, source, records, { collection, filter, limit: 1000 })) > 0)
    t.true(mock.requests.splice(0).length < 45, 'the whole collection takes 150')
    for (const center of [
      [5, 5],
      [-150, -45],
      [179, 80]
    ]) {
      const found = await source.nearest({ collection: described, filter: TRUE, center, count: 5 })
      t.deepEqual(
        found.map(({ id }) => id),
        nearestPageOf(records, center, 5).records.map(({ id }) => id)
      )
      // From beyond the pole, the whole northern edge of the data is almost equally far.
      t.true(mock.requests.length < (center[1] === 80 ? 100 : 60), `${mock.requests.length} requests from ${center}`)
      mock.requests.length = 0
    }
  }
})

test("a peer's next links lead through the service's own order", async t => {
  const { mock, features } = await setUp(t)
  const peer = await startPeer({ http: '127.0.0.1:0', source: mock.url })
  t.teardown(peer.close)
  mock.requests.length = 0
  const pages = await pagesOf(peer.url, '/collections/places/items?limit=25')
  t.deepEqual(
    pages.flatMap(idsInBody),
    features.map(({ id }) => id)
  )
  t.true(mock.requests.length < 30)
})
