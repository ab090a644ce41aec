import { inspect } from 'node:util'
import test from 'ava'
import { MAX_BODY_BYTES } from '../../../dist/backend/ogcapi/client.js'
import { openOgcApi } from '../../../dist/backend/ogcapi/open.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { TRUE, intersectsBox } from '../../../dist/model/filter/expression.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { startOgcApiMock } from '../../support/ogcapi-mock.js'
import { allFeatures, allRecords, byId, idsOf, recordingLog } from '../../support/source-checks.js'

/** A square of 100 points, in no id order. */
function points() {
  return Array.from({ length: 100 }, (_, i) => ({
    id: (i * 37) % 100,
    geometry: { type: 'Point', coordinates: [i % 10, Math.floor(i / 10)] },
    properties: { name: `n${i}`, rank: i, type: i % 2 === 0 ? 'shop/bakery' : 'amenity' }
  }))
}

const ALL_IDS = points()
  .map(({ id }) => id)
  .sort(byId)
const AROUND_ALL = intersectsBox([-1, -1, 10, 10])

async function setUp(t, habits = {}, { features = points(), locate = url => url, ...options } = {}) {
  const mock = await startOgcApiMock({ places: features }, habits)
  t.teardown(mock.stop)
  const source = await openOgcApi(locate(mock.url), { log: silentLog, dataDir: '', ...options })
  t.teardown(source.close)
  mock.requests.length = 0
  const ids = async (filter = AROUND_ALL) => idsOf({ records: await allRecords(source, 'places', filter) })
  return { mock, source, features, ids }
}

function reply(response, status, headers = {}) {
  response.writeHead(status, headers).end()
  return true
}

const endEarly = (body, url) => {
  if (url.searchParams.get('cursor') >= 40) body.links = []
}

for (const [name, habits, worksWithoutBox] of [
  ['next links and numberMatched', {}, true],
  ['next links only, ending on a full page', { matched: false, offset: false }, true],
  ['a silent cap, as in pg_featureserv', { next: false, matched: false }, true],
  ['a cap of one', { next: false, matched: false, cap: 1 }, true],
  ['numberMatched but no next link', { next: false }, true],
  ['next links that end early', { edit: endEarly }, true],
  ['next links that end early and no numberMatched', { edit: endEarly, matched: false }, true],
  [
    'a numberMatched that counts only the page',
    {
      next: false,
      edit: body => {
        body.numberMatched = body.features.length
      }
    },
    true
  ],
  [
    'a next link on every page',
    {
      matched: false,
      edit: (body, url) => {
        url.searchParams.set('cursor', Number(url.searchParams.get('cursor')) + body.features.length)
        body.links = [{ rel: 'next', href: url.search }]
      }
    },
    true
  ],
  [
    'a refusal of high limits',
    { intercept: (_, response, url) => url.searchParams.get('limit') > 100 && reply(response, 400) },
    true
  ],
  [
    'a next link to the same page',
    {
      offset: false,
      edit: (body, url) => {
        body.links = [{ rel: 'next', href: url.href }]
      }
    },
    false
  ],
  ['a silent cap and an ignored offset', { next: false, matched: false, offset: false }, false],
  ['a silent cap and a clamped offset', { next: false, matched: false, maxOffset: 30 }, false],
  [
    'a silent cap and a refused offset',
    {
      next: false,
      matched: false,
      intercept: (_, response, url) => url.searchParams.has('offset') && reply(response, 400)
    },
    false
  ],
  ['numberMatched and no way to page', { next: false, offset: false }, false]
]) {
  test(`an OGC API with ${name} gives every feature, or an error`, async t => {
    const { ids } = await setUp(t, { cap: 20, ...habits })
    t.deepEqual(await ids(), ALL_IDS)
    t.is((await ids(intersectsBox([0, 0, 9, 1]))).length, 20)
    if (worksWithoutBox) t.deepEqual(await ids(TRUE), ALL_IDS)
    else
      t.is(
        (await t.throwsAsync(ids(TRUE), { message: /may have cut its answer for "places" short/ })).kind,
        'unavailable'
      )
  })
}

test('more features on one spot than a page holds is an error, not a short answer', async t => {
  const features = points().map(feature => ({ ...feature, geometry: { type: 'Point', coordinates: [1, 1] } }))
  const { ids, mock } = await setUp(t, { cap: 20, next: false, matched: false, offset: false }, { features })
  await t.throwsAsync(ids(), { message: /may have cut/ })
  t.true(mock.requests.length < 5)
})

test('empty pages are read past, but not without end', async t => {
  const { ids, mock } = await setUp(t, { cap: 20, matched: false })
  mock.habits.edit = body => {
    body.features = body.features.filter(({ properties }) => properties.rank >= 95)
  }
  t.is((await ids()).length, 5, 'this service applies its limit before its filter')
  mock.requests.length = 0
  mock.habits.edit = body => {
    body.links = [{ rel: 'next', href: `?cursor=${20 * mock.requests.length}&limit=20` }]
  }
  await t.throwsAsync(ids(), { message: /sent 32 empty pages of "places" in a row/ })
  t.true(mock.requests.length < 40)
})

test('a page that is known to be whole costs one request', async t => {
  const { ids, mock } = await setUp(t, { cap: 20, next: false, matched: false })
  t.is((await ids(intersectsBox([0, 0, 2, 2]))).length, 9)
  t.is(mock.requests.length, 1)
})

for (const [name, habits] of [
  ['links', {}],
  ['offsets', { next: false, matched: false }]
]) {
  test(`rows that shift between pages are neither repeated nor lost, with ${name}`, async t => {
    for (const write of [features => features.shift(), features => features.unshift({ ...features[0], id: 100 })]) {
      const { ids, mock, features } = await setUp(t, { cap: 20, ...habits })
      const [changed] = features
      mock.habits.edit = () => {
        if (mock.requests.length === 2) write(features)
      }
      t.deepEqual(
        (await ids()).filter(id => id !== changed.id && id !== 100),
        ALL_IDS.filter(id => id !== changed.id)
      )
    }
  })
}

test('a river is not returned for its envelope, and a box over the antimeridian goes out as two', async t => {
  const features = [
    {
      id: 'river',
      geometry: {
        type: 'LineString',
        coordinates: [
          [0, 0],
          [10, 10]
        ]
      },
      properties: null
    },
    ...[179, -179].map(x => ({ id: x, geometry: { type: 'Point', coordinates: [x, -40] }, properties: {} }))
  ]
  const { ids } = await setUp(t, {}, { features })
  t.deepEqual(await ids(intersectsBox([8, 0, 10, 2])), [])
  t.deepEqual(await ids(intersectsBox([160.6, -55.95, -170, -25.89])), [-179, 179])
})

test('credentials go with every request, but to no other origin, message or catalog', async t => {
  const other = await startOgcApiMock({ places: points() })
  t.teardown(other.stop)
  const log = recordingLog()
  const edit = body => {
    for (const link of body.links) link.href = `${other.url}/collections/places/items`
  }
  const locate = url => `${url.replace('//', '//ann:sesame%2F@')}/?key=sesame`
  const { ids, mock, source } = await setUp(t, { cap: 20, edit }, { log, locate })
  t.deepEqual(await ids(), ALL_IDS)
  t.true(
    mock.requests.every(
      ({ url, headers }) =>
        url.searchParams.get('key') === 'sesame' && headers.authorization === `Basic ${btoa('ann:sesame/')}`
    )
  )
  mock.habits.intercept = (request, response) => reply(response, 302, { location: other.url + request.url })
  const errors = [await t.throwsAsync(ids(), { message: /redirects to another origin/ })]
  mock.habits.intercept = (_, response) => reply(response, 401)
  errors.push(await t.throwsAsync(ids(), { message: /answered 401.*check the credentials/ }))
  errors.push(await t.throwsAsync(openOgcApi(`${mock.url}/sesame@127.0.0.1`, { log }), { message: /malformed/ }))
  await mock.stop()
  errors.push(await t.throwsAsync(ids(), { message: /cannot reach the upstream/ }))
  t.is(other.requests.length, 0)
  t.notRegex(inspect([errors, log.lines, source.catalog], { depth: 9, showHidden: true }), /sesame/)
})

test('Retry-After is waited out, and a long one fails queries without a request', async t => {
  const { ids, mock } = await setUp(t)
  const times = []
  mock.habits.intercept = (_, response) => times.push(Date.now()) === 1 && reply(response, 429, { 'retry-after': '1' })
  t.deepEqual(await ids(), ALL_IDS)
  t.true(times[1] - times[0] >= 1000)
  mock.habits.intercept = (_, response) =>
    reply(response, 503, { 'retry-after': new Date(Date.now() + 600_000).toUTCString() })
  for (let i = 0; i < 2; i++)
    t.is((await t.throwsAsync(ids(), { message: /asks not to be called for another \d+ s/ })).kind, 'unavailable')
  t.is(mock.requests.length, 3)
})

test('a broken connection is tried again, and a lasting fault is reported', async t => {
  const { ids, mock } = await setUp(t)
  mock.habits.intercept = request => mock.requests.length === 1 && request.destroy()
  t.deepEqual(await ids(), ALL_IDS)
  for (const [intercept, message] of [
    [(_, response) => reply(response, 503), /answered 503 for \/collections\/places\/items/],
    [(_, response) => response.end('<html>'), /sent no JSON/],
    [(_, response) => response.end('{"code": "oops"}'), /sent no FeatureCollection/],
    [(request, response) => reply(response, 302, { location: request.url }), /redirects more than/],
    [(_, response) => response.end('{"features": [{"id": 1}, {"id": 1}]}'), /several features of "places" one id/],
    [(_, response) => response.end('{"features": [], "numberMatched": 1e9}'), /needs more than 500000 features.*bbox/]
  ]) {
    mock.habits.intercept = intercept
    await t.throwsAsync(ids(), { name: 'DiscoError', message })
  }
})

test.serial('a body that stalls times out, and an abort ends the wait', async t => {
  const { ids, mock, source } = await setUp(t, {}, { timeoutMs: 3000 })
  mock.habits.intercept = (_, response) => response.write('{"features": [')
  t.is((await t.throwsAsync(ids(), { message: /did not answer within 3000 ms/ })).kind, 'unavailable')
  const controller = new AbortController()
  mock.habits.intercept = () => !controller.abort(new Error('gone'))
  await t.throwsAsync(source.query({ collection: 'places', filter: TRUE, limit: 1 }, controller.signal), {
    message: 'gone'
  })
  t.deepEqual(source.limitsReached, { 'backend.timeoutMs': 1 })
})

test.serial('a body past the limit is refused', async t => {
  const { ids, mock } = await setUp(t)
  mock.habits.intercept = (_, response) => response.end(Buffer.alloc(MAX_BODY_BYTES + 1, ' '))
  await t.throwsAsync(ids(), { message: /sent more than 128 MB/ })
})

test('no more queries than the cap reach the service at once', async t => {
  const { ids, mock } = await setUp(t, {}, { maxConcurrentQueries: 2 })
  let [open, most] = [0, 0]
  mock.habits.intercept = (_, response) => {
    most = Math.max(most, ++open)
    return setTimeout(() => response.end('{"features": []}', () => open--), 20)
  }
  await Promise.all(Array.from({ length: 8 }, () => ids()))
  t.true(most <= 2 && mock.requests.length === 8)
})

const QUERYABLES = {
  shape: { format: 'geometry-point' },
  name: { type: 'string' },
  type: { type: 'string' },
  rank: { type: 'integer' }
}
const claims = (...names) => names.map(name => `http://www.opengis.net/spec/any/1.0/conf/${name}`)

test('queryables narrow a request where the service offers that, and a refusal costs only a request', async t => {
  const text = "name IN ('n2', 'n3') AND rank < 5 AND name > 'N' AND INSTANCEOF(type, 'shop') AND type = 'shop/bakery'"
  for (const [conformsTo, expected] of [
    [[], {}],
    [claims('queryables-query-parameters'), { type: 'shop/bakery' }],
    [
      claims('filter', 'cql2-text', 'advanced-comparison-operators'),
      {
        filter:
          '("name" = \'n2\' OR "name" = \'n3\') AND ("rank" < 5) AND ("type" = \'shop/bakery\') AND ' +
          '("type" LIKE \'shop%\')',
        'filter-lang': 'cql2-text'
      }
    ]
  ]) {
    const { ids, mock, source } = await setUp(t, { conformsTo, queryables: QUERYABLES })
    const [collection] = source.catalog.collections
    t.like(collection, { geometryName: 'shape', properties: { rank: 'integer' } })
    mock.habits.intercept = (_, response, url) => url.searchParams.has('filter') && reply(response, 400)
    t.deepEqual(await ids(parseCql2Text(text, collection)), [74])
    t.deepEqual(Object.fromEntries(mock.requests[0].url.searchParams), { ...expected, limit: '1000' })
  }
})

test('features with no id or a broken geometry are kept, and a setting may name the id', async t => {
  const features = points().map(({ geometry, properties }, i) => ({
    geometry: i === 0 ? { type: 'Point', coordinates: ['x'] } : geometry,
    properties
  }))
  const { source } = await setUp(t, {}, { features })
  const all = await allFeatures(source, 'places')
  t.deepEqual([all.length, all.filter(({ geometry }) => geometry === null).length], [100, 1])
  t.deepEqual((await source.feature('places', all[7].id)).parse(), all[7])
  const named = await setUp(t, {}, { features, collections: { places: { id: 'name' } } })
  t.is((await named.source.feature('places', 'n5')).parse().properties.rank, 5)
})

test('an item that comes without its id is still found, and no such reply makes later look-ups slow', async t => {
  const { source, mock } = await setUp(t)
  const replies = {
    7: { type: 'Feature', geometry: null, properties: {} },
    gone: { type: 'FeatureCollection', features: [] }
  }
  mock.habits.intercept = (_request, response, url) => {
    const body = replies[url.pathname.split('/').at(-1)]
    return body && response.end(JSON.stringify(body))
  }
  t.is((await source.feature('places', '7'))?.id, 7)
  mock.requests.length = 0
  t.is(await source.feature('places', 'gone'), undefined)
  t.is((await source.feature('places', '8')).id, 8)
  t.deepEqual(
    mock.requests.map(({ url }) => url.pathname),
    ['/collections/places/items/gone', '/collections/places/items/8']
  )
})

test('a wrong root, collection or setting is refused at the start, with the cause', async t => {
  await t.throwsAsync(setUp(t, {}, { locate: url => `${url}/nowhere` }), {
    message: /lists no collections: give the root/
  })
  await t.throwsAsync(setUp(t, {}, { collections: { lakes: {} } }), {
    message: /has no collection "lakes"; it has: "places"/
  })
  await t.throwsAsync(setUp(t, {}, { collections: { places: { hidden: ['rang'] } } }), {
    message: /"hidden" names "rang"/
  })
  await t.throwsAsync(setUp(t, {}, { collections: { places: { id: 'type' } } }), { message: /name a unique property/ })
})

test('a list of collections is read through its pages, with a warning if it cannot be read to its end', async t => {
  const other = await startOgcApiMock({})
  t.teardown(other.stop)
  for (const [href, warning] of [
    [undefined],
    [`${other.url}/collections`, /at another origin/],
    ['?page=2', /past 100 pages/]
  ]) {
    const intercept = (_, response, url) =>
      url.pathname === '/collections' &&
      response.end(
        JSON.stringify(
          url.search === ''
            ? { collections: [], links: [{ rel: 'next', href: '?page=2' }] }
            : { collections: [{ id: 'places' }], links: [{ rel: 'next', href }] }
        )
      )
    const log = recordingLog()
    const { source } = await setUp(t, { intercept }, { log })
    t.deepEqual(
      source.catalog.collections.map(({ id }) => id),
      ['places']
    )
    t.regex(log.lines.join(), warning ?? /^$/)
  }
  t.is(other.requests.length, 0)
})
