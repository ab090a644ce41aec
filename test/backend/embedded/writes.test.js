import { copyFileSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import ava from 'ava'
import { openEmbedded } from '../../../dist/backend/embedded/open.js'
import { Sqlite } from '../../../dist/backend/embedded/sqlite.js'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { TRUE, instanceOf, intersectsBox } from '../../../dist/model/filter/expression.js'
import { propertyFilter } from '../../../dist/model/filter/query-parameters.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { eventually, temporaryFolder } from '../../support/processes.js'
import { allFeatures, checkAgainstScan, recordingLog } from '../../support/source-checks.js'
import { FIRST_FEATURES, Follower, changeContract, point } from '../change-contract.js'
import { fileWith, geojsonOf, pathFor } from '../files/file-imports.js'

const test = ava.serial
const collection = 'places'

/** A file and a data directory. `open` gives a writable source with `put(...writes)`. */
function fixture(t, features = FIRST_FEATURES) {
  const [path, dataDir] = [fileWith('places.geojson', geojsonOf(features)), temporaryFolder()]
  const open = async options => {
    const source = await openEmbedded(path, { log: silentLog, dataDir, writable: true, ...options })
    t.teardown(source.close)
    return Object.assign(source, {
      put: async (...writes) => (await source.write({ writes: writes.map(each => ({ collection, ...each })) })).records
    })
  }
  return {
    path,
    open,
    storePath: (number = 1) =>
      join(dataDir, 'stores', readdirSync(join(dataDir, 'stores'))[0], `store-${number}.sqlite`)
  }
}

const set = (id, properties) => ({ op: 'update', id: String(id), properties })
const create = (id, properties = {}) => ({ op: 'create', id, geometry: null, properties })
const names = async source => (await allFeatures(source, collection)).map(({ properties }) => properties.name)

changeContract(test, async t => ({ source: await fixture(t).open(), collection }))

test('unwritten stores of one file agree; a writable or written one stands alone', async t => {
  const { open } = fixture(t)
  const [reader, elsewhere] = [
    await open({ writable: false }),
    await open({ writable: false, dataDir: temporaryFolder() })
  ]
  t.is(reader.write, undefined)
  t.deepEqual(reader.catalog, elsewhere.catalog)
  t.deepEqual([(await reader.changes.read()).position, (await elsewhere.changes.read()).position], [0, 0])

  const writer = await open()
  t.not(writer.catalog.dataset, reader.catalog.dataset)
  t.not(writer.catalog.dataset, (await open({ dataDir: temporaryFolder() })).catalog.dataset)
  t.is((await open({ writable: false })).catalog.dataset, writer.catalog.dataset)
  await writer.put(create(4, { colour: 'red' }))
  await writer.close()
  t.is((await open({ writable: false })).catalog.dataset, writer.catalog.dataset)
})

test("sources that share a store see and hear of each other's writes, and share their keys", async t => {
  const { open } = fixture(t)
  const [a, b] = [await open(), await open()]
  const follower = await Follower.start(t, b, collection)
  let wakes = 0
  b.changes.onWake(() => {
    wakes++
  })
  await eventually(
    'two wake-ups',
    async () => (await a.put({ op: 'update', id: '2', add: { visits: 1 } })) && wakes >= 2
  )
  await follower.sync()
  const writes = [{ op: 'update', collection, id: '1', add: { visits: 1 } }]
  await Promise.all(
    Array.from({ length: 20 }, (_, i) => [a, b].map(source => source.write({ writes, idempotencyKey: `${i}` }))).flat()
  )
  t.deepEqual(await follower.sync(), Array(20).fill('~1'))
  t.is((await a.feature(collection, '1')).parse().properties.visits, 30)
})

test('while another connection holds the store, reads go on and writes wait or give up', async t => {
  const { open, storePath } = fixture(t)
  const [patient, hasty] = [await open({ timeoutMs: 600_000 }), await open({ timeoutMs: 20 })]
  const holder = new Sqlite(storePath())
  holder.begin('IMMEDIATE')
  const waiting = patient.put(set(1, { name: 'patient' }))
  await t.throwsAsync(hasty.put(set(2, { name: 'hasty' })), {
    message: /Nothing was written: another process keeps the store .* locked/
  })
  t.deepEqual(await names(patient), ['Café 1', 'Café 2', 'Café 3'])
  holder.close()
  await waiting
  t.deepEqual(await names(hasty), ['patient', 'Café 2', 'Café 3'])
})

test('a new property is filterable at once and listed from the next start; a listed one keeps its kind', async t => {
  const { open } = fixture(t)
  const options = { collections: { places: { hidden: ['details'] } } }
  const source = await open(options)
  await source.put(set(1, { colour: 'red', visits: 1.5 }), set(2, { colour: 7 }))
  const { records } = await source.query({
    collection,
    filter: propertyFilter('colour', 'red', source.catalog.collections[0]),
    limit: 9
  })
  t.deepEqual(
    records.map(({ id }) => id),
    [1]
  )
  await t.throwsAsync(source.put(set(1, { size: 1, visits: 'many' })), {
    message: 'The property "visits" must be a number, not "many".'
  })
  await t.throwsAsync(source.put(set(1, { details: 1 })), { message: /"details" cannot be written/ })
  t.deepEqual((await open(options)).catalog.collections[0].properties, {
    type: 'string',
    name: 'string',
    visits: 'number',
    rating: 'number',
    colour: 'any'
  })
})

test('a new id was never used before, and agrees with the id property', async t => {
  const numbered = await fixture(t).open()
  t.is((await numbered.put({ op: 'delete', id: '3' }, create()))[1].id, 4)
  await t.throwsAsync(numbered.put(create('2')), { message: /already has/ })
  const named = await fixture(t).open({ collections: { places: { id: 'name' } } })
  const [given, made] = await named.put(create(undefined, { name: 'Kiosk' }), create())
  t.is(given.id, 'Kiosk')
  t.regex(made.id, /^[\da-f-]{36}$/)
  await t.throwsAsync(named.put(set('Kiosk', { name: 'Shop' })), { message: /"name" holds the feature's id/ })
})

test('a written feature is found by the id that it is served with', async t => {
  const source = await fixture(t).open({ collections: { places: { id: 'visits' } } })
  for (const [id, served] of [
    [2 ** 60, '1152921504606846976'],
    ['\ud800', '\ufffd']
  ]) {
    const [record] = await source.put(create(id))
    t.deepEqual([String(record.id), JSON.parse(Buffer.from(record.json)).id], [served, served])
    t.truthy(await source.feature(collection, served))
  }
  await source.put(create(undefined, { visits: 2 ** 61 }))
  t.truthy(await source.feature(collection, '2305843009213693952'))
})

test('the log comes in pages of limited size and is pruned; a batch has a size limit too', async t => {
  const source = await fixture(t).open()
  const [current, lagging] = [await Follower.start(t, source, collection), await Follower.start(t, source, collection)]
  const visits = count => Array(count).fill({ op: 'update', id: '1', add: { visits: 1 } })
  await source.put(...visits(1001))
  t.deepEqual([(await current.sync()).length, current.pages], [1001, 2])
  await source.put(set(1, { name: 'x'.repeat(4 << 20) }))
  await t.throwsAsync(source.put(...visits(8)), { message: /may take 64 MB/ })
  for (let i = 0; i < 16; i++) await source.put(...visits(1))
  const { position } = await source.changes.read()
  await source.put(...visits(2))
  t.like(await source.changes.read(position), { changes: { length: 1 }, more: true, isBehind: false })
  t.deepEqual(await lagging.read(), ['behind'])
})

test('a store that is put back from a copy tells its readers that they cannot go on', async t => {
  const { open, storePath } = fixture(t)
  const first = await open()
  await first.put(set(1, { name: 'kept' }))
  await first.close()
  copyFileSync(storePath(), storePath(0))
  const second = await open()
  await second.put(set(1, { name: 'lost' }))
  const { position } = await second.changes.read()
  await second.close()
  copyFileSync(storePath(0), storePath(2))
  const restored = await open()
  await restored.put(set(2, { name: 'b' }), set(3, { name: 'c' }))
  t.deepEqual(await names(restored), ['kept', 'b', 'c'])
  t.like(await restored.changes.read(position), { isBehind: true })
})

test('a changed file is not imported over writes, and neither choice loses them', async t => {
  const { path, open, storePath } = fixture(t)
  const first = await open()
  writeFileSync(path, geojsonOf(FIRST_FEATURES.slice(2)))
  await t.throwsAsync(open(), { message: /a running peer takes writes/ })
  await first.put(set(1, { name: 'written' }))
  await t.throwsAsync(open({ onChangedFile: 'reimport' }), { message: /a running peer takes writes/ })
  await first.close()

  await t.throwsAsync(open({ writable: false }), { message: /places\.geojson has changed since.*keep-store.*reimport/ })
  await t.throwsAsync(open({ onChangedFile: 'keep-store', collections: { places: { hidden: ['name'] } } }), {
    message: /settings .* have changed.*reimport/
  })
  const kept = await open({ onChangedFile: 'keep-store' })
  t.deepEqual([await names(kept), kept.catalog.dataset], [['written', 'Café 2', 'Café 3'], first.catalog.dataset])
  await kept.close()

  const fresh = await open({ onChangedFile: 'reimport' })
  t.deepEqual(await names(fresh), ['Café 3'])
  t.not(fresh.catalog.dataset, first.catalog.dataset)
  await fresh.close()
  rmSync(storePath(2))
  t.deepEqual(await names(await open({ onChangedFile: 'keep-store' })), ['written', 'Café 2', 'Café 3'])
})

test('a file that has moved is warned of the writes it left behind, and the remedy works', async t => {
  const { path, open } = fixture(t)
  const dataDir = temporaryFolder()
  const first = await open({ dataDir })
  await first.put(set(1, { name: 'written' }))
  await first.close()
  const moved = pathFor('places.geojson')
  renameSync(path, moved)
  const log = recordingLog()
  await (await openEmbedded(moved, { log, dataDir })).close()
  const [, earlier, folder] = /(\S+) may hold writes.* in the place of (\S+)/.exec(log.lines.join('\n'))
  rmSync(folder, { recursive: true })
  renameSync(earlier, folder)
  const source = await openEmbedded(moved, { log: silentLog, dataDir })
  t.teardown(source.close)
  t.is((await names(source))[0], 'written')
})

test('a store that may hold writes is not rebuilt unasked when it cannot be read', async t => {
  const { open, storePath } = fixture(t)
  await (await open()).close()
  const sqlite = new Sqlite(storePath())
  sqlite.exec('DROP TABLE manifest')
  sqlite.close()
  await t.throwsAsync(open(), { message: /may hold writes, but it is damaged/ })
  t.is((await names(await open({ onChangedFile: 'reimport' }))).length, 3)
})

test('a long query sees each batch whole or not at all, and indexes and counts follow the writes', async t => {
  const random = seededRandom(3)
  const made = id => ({ id, geometry: point(random(), random()), properties: { type: random() < 0.5 ? 'a' : 'b' } })
  const features = new Map(Array.from({ length: 12_000 }, (_, id) => [id, made(id)]))
  const source = await fixture(t, [...features.values()]).open()
  const filters = [TRUE, instanceOf(['a']), intersectsBox([0, 0, 0.5, 0.5])]
  const check = async () => {
    const records = packFeatures([...features.values()], 'type')
    for (const filter of filters) await checkAgainstScan(t, source, records, { collection, filter, limit: 300 })
  }
  await check()
  let oldest = 0
  const reading = async () => {
    const { records } = await source.query({ collection, filter: intersectsBox([0, 0, 1, 1]), limit: 20_000 })
    const ids = records.map(({ id }) => id).sort((a, b) => a - b)
    t.deepEqual([ids.length, ids.at(-1) - ids[0]], [12_000, 11_999])
  }
  const readers = []
  for (; oldest < 40; oldest++) {
    if (oldest % 4 === 0) readers.push(reading())
    const [born, moved] = [made(12_000 + oldest), made(6000 + oldest)]
    await source.put(
      { op: 'delete', id: `${oldest}` },
      { op: 'create', ...born },
      { op: 'replace', ...moved, id: `${moved.id}` }
    )
    features.set(born.id, born).set(moved.id, moved).delete(oldest)
  }
  await Promise.all(readers)
  await source.put({ op: 'delete', id: '100' })
  features.delete(100)
  await check()
})
