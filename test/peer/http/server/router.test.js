import test from 'ava'
import { openApi } from '../../../../dist/peer/http/ogc/openapi.js'
import { Router, allowedMethods, checkFormat } from '../../../../dist/peer/http/server/router.js'
import { ROUTES } from '../../../../dist/peer/http/server/routes.js'
import { parseTarget } from '../../../../dist/peer/http/server/target.js'

const town = { id: 'town', title: 'Town', properties: {} }
const catalog = { collections: [town] }
const router = new Router(ROUTES)

test('a path finds its route, subject and parameters', t => {
  for (const [url, path, subject, pathParameters = {}] of [
    ['/', '/', catalog],
    ['/collections/', '/collections', catalog],
    ['/collections/town', '', town],
    ['/collections/town/items/?limit=1', '/items', town],
    ['/collections/town/items/way/1', '/items/{featureId+}', town, { featureId: 'way/1' }],
    ['/collections/town/items/way%2F1/', '/items/{featureId+}', town, { featureId: 'way/1/' }]
  ]) {
    const { route, ...rest } = router.find(parseTarget(url), catalog)
    t.deepEqual({ path: route.path, ...rest }, { path, subject, pathParameters })
  }
  for (const url of ['//', '/items', '/livez/', '/collections/town/watch/1'])
    t.throws(() => router.find(parseTarget(url), catalog), { message: /nothing at/ })
  t.throws(() => router.find(parseTarget('/collections/city/nothing'), catalog), { message: /no collection "city"/ })
})

test('only the exact paths of the operational routes skip the load shedder', t => {
  for (const url of ['/livez', '/readyz?x', '/status?f=json', '/metrics']) t.truthy(router.findUnqueued(url))
  for (const url of ['/', '/status/', '/statuses', '/collections?/status']) t.is(router.findUnqueued(url), undefined)
})

test('one new entry is routed, checked and described', t => {
  const tiles = {
    path: '/tiles/{z}',
    formats: [{ names: ['mvt', 'pbf'] }, { names: ['json'] }],
    read: { summary: ({ title }) => `Tiles of ${title}`, mediaTypes: ['application/json'], parameters: ['f'] }
  }
  const routes = { ...ROUTES, collection: [...ROUTES.collection, tiles] }
  const { route, pathParameters } = new Router(routes).find(parseTarget('/collections/town/tiles/3'), catalog)
  t.deepEqual([pathParameters, allowedMethods(route, true)], [{ z: '3' }, ['GET', 'HEAD', 'OPTIONS']])
  t.notThrows(() => checkFormat(route, parseTarget('/?f=pbf')))
  t.throws(() => checkFormat(route, parseTarget('/?f=csv')))
  t.like(openApi(routes, catalog, '', {}).paths['/collections/town/tiles/{z}'].get, {
    summary: 'Tiles of Town',
    parameters: [
      { name: 'z', in: 'path' },
      { name: 'f', schema: { enum: ['mvt', 'json'] } }
    ]
  })
})
