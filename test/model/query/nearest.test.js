import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { compileFilter } from '../../../dist/model/filter/evaluate.js'
import { TRUE } from '../../../dist/model/filter/expression.js'
import { relates } from '../../../dist/model/geometry/relate.js'
import { distanceMeters } from '../../../dist/model/geometry/sphere.js'
import { nearest } from '../../../dist/model/query/nearest.js'
import { pageOf } from '../../../dist/model/query/page.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { collectionWith } from '../../support/filters.js'

const collection = collectionWith({ type: 'string' })
const point = (x, y) => ({ type: 'Point', coordinates: [x, y] })

/** A scan that notes its queries. `maxPage` cuts pages short, as an OGC API may. */
function layerOf(geometries, maxPage = Infinity) {
  const features = geometries.map((geometry, id) => ({
    id,
    geometry,
    properties: { type: id % 50 === 0 ? 'rare' : 'common' }
  }))
  const records = packFeatures(features, 'type')
  const queries = []
  const query = async request => {
    queries.push(request)
    return pageOf(records.filter(compileFilter(request.filter, collection, relates)), {
      ...request,
      limit: Math.min(request.limit, maxPage)
    })
  }
  return { features, queries, query }
}

async function check(t, layer, request, maxQueries) {
  const { center, count, radiusMeters = 1e9, type } = request
  const expected = layer.features
    .filter(({ properties }) => type === undefined || properties.type === type)
    .map(({ id, geometry }) => ({ id, meters: distanceMeters(center, geometry) }))
    .filter(({ meters }) => meters <= radiusMeters)
    .sort((a, b) => a.meters - b.meters || a.id - b.id)
  layer.queries.length = 0
  const filter = type === undefined ? TRUE : parseCql2Text(`INSTANCEOF(type, '${type}')`, collection)
  const found = await nearest(layer, { collection, filter, ...request })
  t.deepEqual(
    found.map(({ id }) => id),
    expected.slice(0, count).map(({ id }) => id),
    JSON.stringify(request)
  )
  t.true(layer.queries.every(query => query.count === false && query.limit <= Math.max(512, 4 * count)))
  t.true(layer.queries.length <= maxQueries, `${layer.queries.length} queries for ${JSON.stringify(request)}`)
}

test('equals brute force all over the globe, for points, lines and null geometries', async t => {
  const random = seededRandom(4)
  const place = () => [random() * 358 - 179, random() * 178 - 89]
  const line = ([x, y]) => ({
    type: 'LineString',
    coordinates: [
      [x, y],
      [x + 1, y - 1]
    ]
  })
  const layer = layerOf(
    Array.from({ length: 1500 }, (_, i) => (i % 97 === 0 ? null : i % 9 === 0 ? line(place()) : point(...place())))
  )
  for (const center of [[180, 0], [-180, 40], [0, 90], [33, -89.98], place(), place()]) {
    for (const more of [{ count: 1 }, { count: 40 }, { count: 40, type: 'rare' }, { count: 300, radiusMeters: 2e6 }]) {
      await check(t, layer, { center, ...more }, 10)
    }
  }
})

const TOWN_SIDE = 150
const town = Array.from({ length: TOWN_SIDE ** 2 }, (_, i) =>
  point(6 + (i % TOWN_SIDE) / 2000, 50 + Math.floor(i / TOWN_SIDE) / 2000)
)

test('takes few queries inside a town, and from far away whatever the order of ids', async t => {
  const random = seededRandom(5)
  const shuffled = town
    .map(geometry => [random(), geometry])
    .sort((a, b) => a[0] - b[0])
    .map(([, geometry]) => geometry)
  for (const [layer, maxQueries] of [
    [layerOf(shuffled), 12],
    [layerOf(town), 20]
  ]) {
    await check(t, layer, { center: [6.03, 50.03], count: 10 }, 1)
    await check(t, layer, { center: [6, 80], count: 10 }, maxQueries)
    await check(t, layer, { center: [-120, -40], count: 10 }, maxQueries)
    await check(
      t,
      layer,
      { center: [6, 80], count: 10, collection: { ...collection, extent: [6, 50, 6.075, 50.075] } },
      3
    )
  }
})

test('a crowd on one spot is settled by id without being read', async t => {
  const layer = layerOf([...Array(5000).fill(point(1, 1)), point(0.999, 1), point(2, 2)])
  await check(t, layer, { center: [0.99, 1], count: 5 }, 4)
  await check(t, layer, { center: [1, 1], count: 5 }, 1)
})

test('is right over a source that cuts its pages short', async t => {
  await check(t, layerOf(town.slice(0, 3000), 100), { center: [6.03, 50.01], count: 150 }, 30)
})

test('an empty collection gives nothing, and an aborted search stops', async t => {
  await check(t, layerOf([]), { center: [0, 0], count: 3 }, 8)
  const request = { collection, filter: TRUE, center: [0, 0], count: 1 }
  await t.throwsAsync(nearest(layerOf([]), request, AbortSignal.abort(new Error('gone'))), { message: 'gone' })
})
