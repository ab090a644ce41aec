import ava from 'ava'
import { openEmbedded } from '../../../dist/backend/embedded/open.js'
import { Sqlite } from '../../../dist/backend/embedded/sqlite.js'
import { stringifyJson } from '../../../dist/model/feature/json.js'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { TRUE, and, instanceOf, intersectsBox } from '../../../dist/model/filter/expression.js'
import { nearest } from '../../../dist/model/query/nearest.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { temporaryFolder } from '../../support/processes.js'
import { byId, checkAgainstScan, idsOf } from '../../support/source-checks.js'
import { fileWith, point } from '../files/file-imports.js'

const test = ava.serial
const collection = 'places'

async function open(features) {
  const options = { log: silentLog, dataDir: temporaryFolder(), writable: true }
  return await openEmbedded(
    fileWith(
      'places.geojson',
      stringifyJson({ type: 'FeatureCollection', features: features.map(each => ({ type: 'Feature', ...each })) })
    ),
    options
  )
}

/** The result of some work, with the bytes that its statements returned. */
async function measured(work) {
  const { row } = Sqlite.prototype
  const cost = { bytes: 0 }
  Sqlite.prototype.row = function (...args) {
    const values = row.apply(this, args)
    for (const value of values ?? []) cost.bytes += value?.length ?? 0
    return values
  }
  try {
    return { result: await work(), ...cost }
  } finally {
    Sqlite.prototype.row = row
  }
}

async function exported(source, filter, limit, between) {
  const ids = []
  for (let more = true; more;) {
    const page = await source.query({ collection, filter, limit, after: ids.at(-1) })
    ids.push(...page.records.map(({ id }) => id))
    more = page.more
    await between?.(ids)
  }
  return ids
}

// Ids follow longitude, so that a scan in id order comes late to the east.
const random = seededRandom(1)
const POINTS = Array.from({ length: 20_000 }, (_, i) => ({
  id: i,
  geometry: point(i / 2000, 10 * random()),
  properties: { type: i % 50 === 0 ? 'rare' : 'common', rank: i % 7, text: 'x'.repeat(200) }
}))
const RECORDS = packFeatures(POINTS, 'type')
const ALL_BYTES = RECORDS[0].pack.bytes.length
let points
const cql2 = text => parseCql2Text(text, points.catalog.collections[0])

ava.before(async () => {
  points = await open(POINTS)
})
ava.after.always(() => points.close())

test('a thin polygon and a wide circle read little of their envelopes', async t => {
  for (const filter of [
    cql2('S_INTERSECTS(geometry, POLYGON((0 0, 10 9.9, 10 10, 0 0.1, 0 0)))'),
    cql2('S_WITHIN(geometry, POLYGON((0 0, 10 9.9, 10 10, 0 0.1, 0 0))) AND rank > 2'),
    { op: 'near', center: [-30, -30], radiusMeters: 4.7e6 }
  ]) {
    const { result, bytes } = await measured(() =>
      checkAgainstScan(t, points, RECORDS, { collection, filter, limit: 1000 })
    )
    t.true(result > 0 && bytes < ALL_BYTES / 20, `${result} matches, ${bytes} bytes`)
  }
})

test('a short page of a large region is counted without reading the region', async t => {
  const ring = cql2('S_INTERSECTS(geometry, POLYGON((1 1, 9 1, 5 9, 1 1), (4 2, 6 2, 5 5, 4 2)))')
  for (const filter of [
    intersectsBox([7, 0, 10, 10]),
    ring,
    and([ring, instanceOf(['rare'])]),
    instanceOf(['common'])
  ]) {
    const { bytes } = await measured(() => checkAgainstScan(t, points, RECORDS, { collection, filter, limit: 3 }))
    t.true(bytes < ALL_BYTES / 8, `${bytes} bytes`)
  }
})

test('the nearest are those of the search by circles, and cost little from far away', async t => {
  for (const center of [
    [5, 5],
    [-150, -45],
    [-175, -5],
    [30, 90]
  ]) {
    for (const filter of [TRUE, instanceOf(['rare']), cql2('rank = 3')]) {
      const query = { collection: points.catalog.collections[0], filter, center, count: 5 }
      const { result, bytes } = await measured(() => points.nearest(query))
      t.deepEqual(
        result.map(({ id }) => id),
        (await nearest(points, query)).map(({ id }) => id)
      )
      t.true(bytes < ALL_BYTES / 20, `${bytes} bytes`)
    }
  }
})

test('an export reads its region once, and sees writes ahead of its cursor', async t => {
  const source = await open(POINTS)
  t.teardown(source.close)
  const filter = intersectsBox([0, 0, 10, 1])
  const expected = POINTS.filter(({ geometry }) => geometry.coordinates[1] <= 1).map(({ id }) => id)
  const outsider = POINTS.findLast(({ geometry }) => geometry.coordinates[1] > 1).id
  const write = async ({ length }) => {
    const writes = [{ op: 'update', collection, id: '0', add: { rank: 1 } }]
    if (length === 200)
      writes.push(
        { op: 'delete', collection, id: String(expected.pop()) },
        { op: 'update', collection, id: String(outsider), geometry: point(1, 0.5) },
        { op: 'create', collection, id: 'new', geometry: point(1, 0.5), properties: {} }
      )
    await source.write({ writes })
  }
  const { result, bytes } = await measured(() => exported(source, filter, 50, write))
  t.deepEqual(result, [...expected, outsider, 'new'].sort(byId))
  t.true(bytes < ALL_BYTES / 4, `${bytes} bytes`)
})

test('large features are read only as far as the page needs, and keep their place among small ones', async t => {
  const features = Array.from({ length: 60 }, (_, i) => ({
    id: [`${(i * 37) % 60}é`, (i * 37) % 60, 2n ** 60n + BigInt(i), i + 0.1][i % 4],
    geometry: point(i / 100, 0),
    properties: { text: 'x'.repeat(i % 3 === 0 ? 1 : 300_000) }
  }))
  const far = Array.from({ length: 200 }, (_, i) => ({ id: `far${i}`, geometry: point(50, 50), properties: {} }))
  const source = await open([...features, ...far])
  t.teardown(source.close)
  const box = intersectsBox([-1, -1, 1, 1])
  for (const filter of [TRUE, box]) {
    for (const query of [{ limit: 1 }, { limit: 1000, maxBytes: 1000, count: false }]) {
      const { result, bytes } = await measured(() => source.query({ collection, filter, ...query }))
      t.true(result.more && bytes < 700_000, `${bytes} bytes`)
    }
  }
  t.deepEqual(await exported(source, box, 7), idsOf({ records: features }))
  t.true(Math.abs(source.catalog.collections[0].featureBytes - (40 * 300_000) / 260) < 3000)
})

test('statistics follow the writes', async t => {
  const source = await open([{ id: 1, geometry: point(-20, -20), properties: {} }])
  t.teardown(source.close)
  await source.write({ writes: [{ op: 'delete', collection, id: '1' }] })
  t.deepEqual(await source.statistics(collection), {
    extent: null,
    featureCount: 0,
    sample: [],
    featureBytes: undefined
  })
  const added = POINTS.slice(0, 3000).map(({ id }) => ({ id, geometry: point(6.1 + id / 1e4, 50.7), properties: {} }))
  let turns = 0
  const timer = setInterval(() => turns++)
  await source.write({ writes: added.map(feature => ({ op: 'create', collection, ...feature })) })
  clearInterval(timer)
  t.true(turns > 2, 'a large batch lets other work run')
  const { extent, featureCount, sample, featureBytes } = await source.statistics(collection)
  t.deepEqual([extent[0], extent[2], featureCount, sample.length], [6.1, 6.1 + 2999 / 1e4, 3000, 1024])
  t.true(extent[1] <= 50.7 && extent[3] >= 50.7 && extent[3] - extent[1] < 1e-4)
  t.true(Math.abs(sample.filter(([x]) => x < 6.25).length - 512) < 10)
  t.true(Math.abs(featureBytes - packFeatures(added, 'type')[0].pack.bytes.length / 3000) < 5)
})

test('a batch that is under way when the store closes is refused', async t => {
  const source = await open(POINTS.slice(0, 1))
  const writes = POINTS.slice(1, 5000).map(feature => ({ op: 'create', collection, ...feature }))
  const written = source.write({ writes })
  setImmediate(() => setImmediate(source.close))
  await t.throwsAsync(written, { message: /Nothing was written.*closed/ })
})
