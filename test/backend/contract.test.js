import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import ava from 'ava'
import { openSource } from '../../dist/backend/open-source.js'
import { stringifyJson } from '../../dist/model/feature/json.js'
import { packFeatures } from '../../dist/model/feature/record.js'
import { FALSE, TRUE, and, instanceOf, intersectsBox, or } from '../../dist/model/filter/expression.js'
import { recordDistanceMeters } from '../../dist/model/geometry/sphere.js'
import { nearest } from '../../dist/model/query/nearest.js'
import { silentLog } from '../../dist/runtime/log.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { testNeeding } from '../support/needs.js'
import { startOgcApiMock } from '../support/ogcapi-mock.js'
import { oracleMatches } from '../support/filter-oracle.js'
import { hasPostgis, startPostgis } from '../support/postgis.js'
import { allRecords, byId, checkAgainstScan, collectionOf, idsOf } from '../support/source-checks.js'
import { TYPE_PARENTS, contractFeatures, filterMaker, numberId, textId } from './contract-data.js'

const FEATURES = { numbered: contractFeatures(numberId), named: contractFeatures(textId) }
const RECORDS = { numbered: packFeatures(FEATURES.numbered, 'type'), named: packFeatures(FEATURES.named, 'type') }
const cleanups = []
let dataDir

ava.before(async () => {
  dataDir = await mkdtemp(join(tmpdir(), 'disco-contract-'))
})

ava.after.always(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup()
  await rm(dataDir, { recursive: true, force: true })
})

/**
 * Each of the next three functions starts a back end, and returns a function from a collection's name to its location.
 */
async function embedded() {
  for (const [name, features] of Object.entries(FEATURES)) {
    const body = { type: 'FeatureCollection', features: features.map(feature => ({ type: 'Feature', ...feature })) }
    await writeFile(join(dataDir, `${name}.geojson`), stringifyJson(body))
  }
  return name => join(dataDir, `${name}.geojson`)
}

async function postgis() {
  const server = await startPostgis()
  cleanups.push(server.stop)
  for (const [name, key] of [
    ['numbered', 'bigint'],
    ['named', 'text']
  ]) {
    await server.query(`CREATE TABLE ${name} (key ${key} PRIMARY KEY, name text, type varchar(40), floors smallint,
      big bigint, height float8,
      price numeric, ratio float4, open boolean, day date, seen timestamptz, geom geometry)`)
    for (const { id, geometry, properties } of FEATURES[name]) {
      await server.query(
        `INSERT INTO ${name} VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, ST_GeomFromGeoJSON($12::text))`,
        [id, ...Object.values(properties), geometry]
      )
    }
    await server.query(`CREATE INDEX ON ${name} USING gist (geom)`)
  }
  return () => server.url
}

async function ogcapi() {
  const typeOf = type => ({ type })
  const queryables = {
    name: typeOf('string'),
    day: { type: 'string', format: 'date' },
    seen: { type: 'string', format: 'date-time' }
  }
  const mock = await startOgcApiMock(FEATURES, { queryables, next: false, matched: false, cap: 150 })
  cleanups.push(mock.stop)
  return () => mock.url
}

for (const [start, test, rounds] of [
  [embedded, ava.serial, 300],
  [postgis, testNeeding({ PostGIS: hasPostgis }), 450],
  [ogcapi, ava.serial, 120]
]) {
  let started
  const open = async (name, settings = {}) => {
    const location = (await (started ??= start()))(name)
    const source = await openSource(location, {
      log: silentLog,
      dataDir,
      collections: { [name]: { typeParents: TYPE_PARENTS, ...settings } }
    })
    cleanups.push(() => source.close())
    return source
  }
  const sources = {}
  const shared = name => (sources[name] ??= open(name))
  const check = async (t, query) =>
    checkAgainstScan(t, await shared(query.collection), RECORDS[query.collection], query)

  test(`${start.name}: every feature comes back as it went in, to the last digit`, async t => {
    for (const name of Object.keys(FEATURES)) {
      const expected = RECORDS[name].toSorted((a, b) => byId(a.id, b.id))
      const view = record => {
        const { type, id, geometry } = JSON.parse(Buffer.from(record.json))
        const properties = Object.keys(FEATURES[name][0].properties).map(
          property => record.parse().properties[property] ?? null
        )
        return [record.id, record.type, record.envelope, type, id, geometry, properties]
      }
      const records = await allRecords(await shared(name), name)
      t.deepEqual(records.map(view), expected.map(view))
      t.deepEqual(
        records.filter((record, i) => record.spansEnvelope && !expected[i].spansEnvelope),
        []
      )
    }
  })

  test(`${start.name}: random filters, limits and cursors equal a scan`, async t => {
    const [nextFilter, random] = [filterMaker(2), seededRandom(3)]
    const pick = list => list[Math.floor(random() * list.length)]
    let selective = 0
    for (let round = 0; round < rounds; round++) {
      const collection = pick(['numbered', 'named'])
      const after = pick([undefined, undefined, pick(FEATURES[collection]).id])
      const matched = await check(t, {
        collection,
        filter: nextFilter(),
        limit: pick([1, 7, 1000]),
        after,
        count: pick([undefined, undefined, false])
      })
      if (matched > 0 && matched < FEATURES[collection].length) selective++
    }
    t.true(selective > rounds / 2)
  })

  test(`${start.name}: a cache fill selects by geometry, not envelope, and includes its cells' borders`, async t => {
    const cells = or(
      [
        [6, 50.75, 6.015625, 50.765625],
        [6.03125, 50.78125, 6.0625, 50.796875]
      ].map(intersectsBox)
    )
    for (const types of ['all', ['food'], ['amenity', 'a_b']]) {
      t.true(
        (await check(t, {
          collection: 'numbered',
          filter: and([cells, instanceOf(types)]),
          limit: 50_000,
          count: false
        })) > 0
      )
    }
  })

  test(`${start.name}: pages end only with the last match, and the limit applies after the filter`, async t => {
    const filter = {
      op: 'compare',
      comparison: '=',
      left: {
        kind: 'arithmetic',
        operator: '%',
        left: { kind: 'property', name: 'floors' },
        right: { kind: 'literal', value: 10 }
      },
      right: { kind: 'literal', value: 3 }
    }
    for (const collection of Object.keys(FEATURES)) {
      const expected = FEATURES[collection]
        .filter(({ properties }) => properties.floors === 3)
        .map(({ id }) => id)
        .sort(byId)
      const source = await shared(collection)
      const pages = []
      do pages.push(await source.query({ collection, filter, limit: 9, after: pages.at(-1)?.records.at(-1).id }))
      while (pages.at(-1).more)
      t.deepEqual(
        pages.flatMap(({ records }) => records.map(({ id }) => id)),
        expected
      )
      t.is(pages.length, Math.ceil(expected.length / 9))
      t.false((await source.query({ collection, filter, limit: expected.length })).more)
    }
  })

  test(`${start.name}: the nearest are those that a scan finds, in order of distance and id`, async t => {
    const [nextFilter, random] = [filterMaker(5), seededRandom(6)]
    const pick = list => list[Math.floor(random() * list.length)]
    for (let round = 0; round < rounds / 4; round++) {
      const name = pick(['numbered', 'named'])
      const source = await shared(name)
      const query = {
        collection: collectionOf(source, name),
        filter: pick([TRUE, nextFilter()]),
        center: pick([
          [6 + random() / 10, 50.75 + random() / 10],
          [-140, -40],
          [180, 0],
          [0, 90]
        ]),
        count: pick([1, 5, 40, 1000]),
        radiusMeters: pick([undefined, undefined, 2000, 9e6])
      }
      const expected = RECORDS[name]
        .filter(record => oracleMatches(query.filter, record.parse(), query.collection))
        .map(record => ({ id: record.id, meters: recordDistanceMeters(query.center, record) }))
        .filter(({ meters }) => meters <= (query.radiusMeters ?? Number.MAX_VALUE))
        .sort((a, b) => a.meters - b.meters || byId(a.id, b.id))
        .slice(0, query.count)
      const found = (await source.nearest?.(query)) ?? (await nearest(source, query))
      t.deepEqual(
        found.map(({ id }) => id),
        expected.map(({ id }) => id),
        stringifyJson({ ...query, collection: name })
      )
    }
  })

  test(`${start.name}: a page ends soon after maxBytes, and says that there is more`, async t => {
    const source = await shared('numbered')
    for (const filter of [TRUE, intersectsBox([5, 50, 7, 52])]) {
      const all = await allRecords(source, 'numbered', filter)
      const ask = maxBytes => source.query({ collection: 'numbered', filter, limit: 1000, count: false, maxBytes })
      const whole = await ask(all.reduce((sum, { byteLength }) => sum + byteLength, 0))
      t.deepEqual([idsOf(whole), whole.more], [idsOf({ records: all }), false])
      for (const maxBytes of [1, 5000]) {
        const { records, more } = await ask(maxBytes)
        t.true(more && records.length > 0 && records.length < all.length)
        t.true(records.every(({ id }) => all.some(record => record.id === id)))
      }
    }
  })

  test(`${start.name}: a cursor need not be an id, nor of the ids' kind`, async t => {
    for (const collection of Object.keys(FEATURES)) {
      for (const after of [-1e30, -19.5, 1e30, 9007199254740993n, '', '5', 'a\0b', 'b', '\uffff']) {
        await check(t, { collection, filter: TRUE, limit: 5, after })
      }
    }
  })

  test(`${start.name}: a feature is found by the text of its id, and by no other`, async t => {
    for (const collection of Object.keys(FEATURES)) {
      const source = await shared(collection)
      for (const id of idsOf({ records: RECORDS[collection] }).filter((_, i) => i % 12 === 0 || i > 245)) {
        t.is((await source.feature(collection, String(id)))?.id, id)
      }
      for (const id of ['', '..', '01', '1.0', '+1', '2', '9'.repeat(30), "' OR 1=1 --", 'a\0'])
        t.is(await source.feature(collection, id), undefined, id)
    }
  })

  test(`${start.name}: the catalog describes the collection as plain JSON, the same at every start`, async t => {
    const { catalog } = await shared('numbered')
    t.deepEqual(JSON.parse(JSON.stringify(catalog)).collections[0].properties, catalog.collections[0].properties)
    t.like(catalog.collections[0], {
      id: 'numbered',
      typeProperty: 'type',
      typeParents: TYPE_PARENTS,
      properties: { name: 'string', open: 'boolean', day: 'date' }
    })
    t.true(catalog.collections[0].sample.length > 0)
    t.deepEqual((await open('numbered')).catalog, catalog)
  })

  test(`${start.name}: settings name the title, type, time and grid, and hide properties`, async t => {
    const settings = { title: 'Places', description: 'All of them', time: { start: 'day', end: 'seen' }, gridLevel: 3 }
    const source = await open('named', { ...settings, type: 'name', hidden: ['price'] })
    const collection = collectionOf(source, 'named')
    t.like(collection, { ...settings, typeProperty: 'name' })
    t.false('price' in collection.properties)
    t.not(source.catalog.dataset, (await shared('named')).catalog.dataset)
    const records = await allRecords(source, 'named', instanceOf(['Zoo']))
    t.deepEqual(
      idsOf({ records }),
      FEATURES.named
        .filter(({ properties }) => properties.name === 'Zoo')
        .map(({ id }) => id)
        .sort(byId)
    )
    t.false(records.some(record => Buffer.from(record.json).includes('price')))
  })

  test(`${start.name}: an unknown collection and an aborted query fail, and a false filter finds nothing`, async t => {
    const source = await shared('numbered')
    t.is((await t.throwsAsync(source.query({ collection: 'constructor', filter: TRUE, limit: 1 }))).kind, 'not-found')
    await t.throwsAsync(
      source.query({ collection: 'numbered', filter: TRUE, limit: 1 }, AbortSignal.abort(new Error('gone'))),
      { message: 'gone' }
    )
    t.is(await check(t, { collection: 'numbered', filter: FALSE, limit: 1 }), 0)
  })
}
