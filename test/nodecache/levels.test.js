// Cells of several levels in one cache, against a scan of the features.
import assert from 'node:assert/strict'
import test from 'ava'
import { TRUE, and, instanceOf, intersectsBox } from '../../dist/model/filter/expression.js'
import { cellsOf, groupCells, planCells } from '../../dist/model/grid/cells.js'
import { DensitySampler } from '../../dist/model/grid/density.js'
import { joinParts } from '../../dist/model/query/part.js'
import { StatisticsKeeper } from '../../dist/origin/statistics.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { idsOf, inWorld, point } from './world.js'

const FRESH = { freshness: { maxAgeMs: 0 } }
const TYPES = ['amenity/cafe', 'amenity/bench', 'shop']
const pick = (random, items) => items[Math.floor(random() * items.length)]

/** Nine in ten lie in a city of 2 km, and the others in the 100 km round it. Some lie on the borders of cells. */
function place(random) {
  const spread = random() < 0.9 ? 0.02 : 1
  const snap = random() < 0.2 ? degrees => Math.round(degrees * 1024) / 1024 : degrees => degrees
  return [snap(6 + spread * (random() - 0.5)), snap(50 + spread * (random() - 0.5))]
}

/** Lines run east, so that their envelopes say exactly what they meet. */
function geometryAt(random) {
  const [x, y] = place(random)
  const kind = random()
  return kind < 0.02
    ? null
    : kind < 0.8
      ? point(x, y)
      : {
          type: 'LineString',
          coordinates: [
            [x, y],
            [x + 0.01 * random() ** 3, y]
          ]
        }
}

function lopsided(random, count) {
  return Array.from({ length: count }, (_, i) => ({
    id: i + 1,
    geometry: geometryAt(random),
    properties: { type: pick(random, TYPES) }
  }))
}

function envelopeOf({ type, coordinates }) {
  return type === 'Point' ? [...coordinates, ...coordinates] : coordinates.flat()
}

function statisticsOf(features) {
  const sampler = new DensitySampler()
  for (const { geometry } of features) if (geometry !== null) sampler.add(envelopeOf(geometry))
  return { ...sampler.result(features.length), hasLevels: true }
}

function metersTo([x, y], geometry) {
  const [west, latitude, east] = envelopeOf(geometry)
  const sine = degrees => Math.sin((degrees * Math.PI) / 360) ** 2
  const cosine = degrees => Math.cos((degrees * Math.PI) / 180)
  const across = Math.max(west - x, 0, x - east)
  return 2 * 6371008.7714 * Math.asin(Math.sqrt(sine(latitude - y) + cosine(y) * cosine(latitude) * sine(across)))
}

function scan(features, box, type) {
  const meets = ([west, south, east, north]) => west <= box[2] && box[0] <= east && south <= box[3] && box[1] <= north
  return [...features.values()].filter(
    ({ geometry, properties }) =>
      (type === undefined || properties.type.startsWith(type)) &&
      (box === undefined || (geometry !== null && meets(envelopeOf(geometry))))
  )
}

for (const [seed, isSurveyed] of [
  [1, true],
  [2, true],
  [3, false],
  [4, false]
]) {
  const start = isSurveyed ? 'surveyed' : 'empty at start-up'
  test(`${start}, seed ${seed}: boxes of all sizes, nearest, ids and no region equal a scan, under writes`, async t => {
    const random = seededRandom(seed)
    const all = lopsided(random, 4000)
    const features = new Map(all.map(feature => [feature.id, structuredClone(feature)]))
    const outcomes = new Set()
    await inWorld(
      async ({ startOrigin, startCache, write, layouts }) => {
        const origin = await startOrigin()
        const { coordinator, cache } = startCache(origin, { updates: seed % 2 === 0 ? 'eager' : 'adaptive' })
        const layout = layouts.of('places')
        for (let step = 0; step < 400; step++) {
          const changed = features.get(pick(random, all).id)
          changed.geometry = geometryAt(random)
          changed.properties.type = pick(random, TYPES)
          write({ op: 'replace', ...structuredClone(changed), id: String(changed.id) })

          const type = pick(random, [undefined, undefined, 'amenity', 'shop'])
          const ofType = instanceOf(type === undefined ? 'all' : [type])
          const [x, y] = place(random)
          const side = pick(random, [0, 0.0001, 0.001, 0.004, 0.03, 0.5])
          const box = step > 300 && step % 4 === 0 ? undefined : [x, y, x + side, y + side]
          const query = {
            collection: 'places',
            filter: and([box === undefined ? TRUE : intersectsBox(box), ofType]),
            limit: pick(random, [5, 10_000]),
            ...FRESH
          }
          const expected = scan(features, box, type).map(({ id }) => id)
          const answer = await coordinator.query(query)
          assert.deepEqual(
            [idsOf(answer), answer.matched],
            [expected.slice(0, query.limit), expected.length],
            `step ${step}`
          )
          outcomes.add(`${box === undefined ? 'whole' : 'box'} ${answer.trace.cache}`)

          // As an overlay would split it. Each half may be read from a coarser cell that holds the other half too.
          if (box !== undefined) {
            const cells = cellsOf(planCells(query.filter, layout))
            const requirement = {
              sinceMs: -Infinity,
              untrackedSinceMs: -Infinity,
              position: origin.tail.position,
              isStrict: true
            }
            const halves = [0, 1]
              .map(half => groupCells(cells.filter((_, i) => i % 2 === half)))
              .filter(groups => groups.length > 0)
            const joined = joinParts(
              await Promise.all(halves.map(groups => cache.queryCells({ ...query, groups, requirement }))),
              query
            )
            assert.deepEqual(
              [idsOf(joined), joined.inner + joined.crossing.length],
              [expected.slice(0, query.limit), expected.length],
              `halves ${step}`
            )
            if (joined.coarserCells.length > 0) outcomes.add('coarser')
          }

          const nearest = { center: [x, y], radiusMeters: pick(random, [Infinity, 300]) }
          const found = await coordinator.query({ ...query, filter: ofType, limit: 7, nearest })
          const distances = scan(features, undefined, type).flatMap(({ geometry }) =>
            geometry === null ? [] : metersTo([x, y], geometry)
          )
          const least = distances
            .filter(meters => meters <= nearest.radiusMeters)
            .sort((a, b) => a - b)
            .slice(0, 7)
          assert.equal(found.records.length, least.length, `nearest ${step}`)
          found.records.forEach(({ id }, i) =>
            assert.ok(Math.abs(metersTo([x, y], features.get(id).geometry) - least[i]) < 0.001, `nearest ${step}`)
          )
          outcomes.add(`nearest ${found.trace.cache}`)

          const item = await coordinator.feature(
            { collection: 'places', id: String(changed.id), ...FRESH },
            cache,
            origin
          )
          assert.deepEqual(item.records[0].parse(), changed, `item ${step}`)
          outcomes.add(`item ${item.trace.cache}`)
        }
        t.true(new Set(cellsOf(cache.getDesc()[0].groups).map(([key]) => layout.grid.levelOf(key))).size >= 3)
      },
      { features: all, seed, statistics: statisticsOf(isSurveyed ? all : []) }
    )
    t.deepEqual(
      ['box hit', 'box miss', 'whole hit', 'coarser', 'nearest hit', 'item hit', 'item bypass'].filter(
        each => !outcomes.has(each)
      ),
      []
    )
  })
}

test('a rural box of far more cells than a query may have is a hit the second time', t => {
  const features = lopsided(seededRandom(5), 20_000)
  return inWorld(
    async ({ startOrigin, startCache, collection }) => {
      const { askBox } = startCache(await startOrigin())
      const box = [6.2, 50.2, 6.26, 50.24]
      t.true((0.06 * 0.04) / 4 ** -collection.gridLevel > 256)
      t.deepEqual([(await askBox(box)).trace.cache, (await askBox(box)).trace.cache], ['miss', 'hit'])
      t.is((await askBox([6.21, 50.21, 6.211, 50.211])).trace.cache, 'hit')
    },
    { features, statistics: statisticsOf(features) }
  )
})

test('where a miss finds next to nothing, the next one fetches a larger cell', t => {
  const features = lopsided(seededRandom(5), 20_000)
  return inWorld(
    async ({ startOrigin, startCache, collection }) => {
      const { askBox } = startCache(await startOrigin())
      const size = 2 ** -collection.gridLevel
      const outcomes = []
      for (let i = 0; i < 14; i++)
        outcomes.push(
          (await askBox([6.25 + (i + 0.1) * size, 50.25 + 0.1 * size, 6.25 + (i + 0.9) * size, 50.25 + 0.9 * size]))
            .trace.cache
        )
      t.deepEqual(outcomes, ['miss', 'miss', ...Array(12).fill('hit')])
    },
    { features, statistics: statisticsOf(features) }
  )
})

test('the extent, count and sample of a collection that was empty follow its data', t =>
  inWorld(
    async ({ startOrigin, collection, write, wait, ...context }) => {
      const features = lopsided(seededRandom(6), 200)
      let surveys = 0
      const statistics = async () => (surveys++, statisticsOf(features))
      new StatisticsKeeper({ statistics }, { collections: [collection] }, (await startOrigin()).tail, context)
      for (const feature of features) write({ op: 'create', ...feature })
      await wait(600)
      t.like(collection, { featureCount: 200, extent: statisticsOf(features).extent, sample: [] })
      await wait(60_000)
      t.deepEqual([surveys, collection.sample], [1, statisticsOf(features).sample])
    },
    { features: [{ id: 0, geometry: point(0, 0), properties: {} }], statistics: statisticsOf([]) }
  ))
