import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync, readdirSync, utimesSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import ava from 'ava'
import { openEmbedded } from '../../../dist/backend/embedded/open.js'
import { Sqlite } from '../../../dist/backend/embedded/sqlite.js'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { TRUE, and, instanceOf, intersectsBox } from '../../../dist/model/filter/expression.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { temporaryFolder } from '../../support/processes.js'
import { allFeatures, checkAgainstScan } from '../../support/source-checks.js'
import { fileWith, geojsonOf, point } from '../files/file-imports.js'

const test = ava.serial
const rows = (count, name = 'a') => `name,lon,lat\n${`${name},6,50\n`.repeat(count)}`

/**
 * A file and a data directory. `start` opens and closes its source, and tells what it served and whether it imported.
 */
function fixture(content = rows(2)) {
  const [path, dataDir] = [fileWith('places.csv', content), temporaryFolder()]
  const folder = () => join(dataDir, 'stores', readdirSync(join(dataDir, 'stores'))[0])
  const start = async options => {
    const progress = []
    const source = await openEmbedded(path, {
      log: silentLog,
      dataDir,
      onProgress: step => progress.push(step),
      ...options
    })
    const features = await allFeatures(source, 'places')
    await source.close()
    return {
      imported: progress.length > 0,
      names: features.map(({ properties }) => properties.name),
      progress,
      catalog: source.catalog
    }
  }
  return {
    path,
    dataDir,
    start,
    folder,
    storePath: () =>
      join(
        folder(),
        readdirSync(folder()).find(name => name.endsWith('.sqlite'))
      )
  }
}

test('a file is imported again only when its content or the way to read it changes', async t => {
  const { path, start } = fixture()
  const first = await start()
  t.like(first, { imported: true, names: ['a', 'a'] })
  t.deepEqual(first.progress.at(-1), { fraction: 1, features: 2, done: true })
  t.deepEqual(
    first.progress.map(({ fraction }) => fraction),
    first.progress.map(({ fraction }) => fraction).sort((a, b) => a - b)
  )
  t.like(await start(), { imported: false, catalog: first.catalog })
  utimesSync(path, 1000, 1000)
  t.like(await start(), { imported: false, catalog: first.catalog })

  writeFileSync(path, rows(2, 'b'))
  utimesSync(path, 1000, 1000)
  const changed = await start()
  t.like(changed, { imported: true, names: ['b', 'b'] })
  t.not(changed.catalog.dataset, first.catalog.dataset)
  t.like(await start({ collections: { places: { hidden: ['name'] } } }), {
    imported: true,
    names: [undefined, undefined]
  })
  t.like(await start({ collections: { places: { hidden: ['name'], title: 'Places' } } }), { imported: false })
  t.deepEqual(readdirSync(dirname(path)), ['places.csv'])
})

test('an import that fails, is stopped or is killed leaves the earlier store whole', async t => {
  const { path, dataDir, start, folder, storePath } = fixture()
  await start()
  const earlier = readFileSync(storePath())

  writeFileSync(path, `${rows(5)}b,east,50\n`)
  await t.throwsAsync(start(), { message: /cannot import .*places\.csv: line 7/ })

  writeFileSync(path, rows(300_000))
  const stopper = new AbortController()
  await t.throwsAsync(start({ signal: stopper.signal, onProgress: () => stopper.abort(new Error('stop')) }), {
    message: 'stop'
  })
  t.deepEqual(
    readdirSync(folder())
      .filter(name => !/-(wal|shm)$/.test(name))
      .sort(),
    ['lock', 'store-1.sqlite']
  )

  const child = spawn(
    process.execPath,
    [
      '--input-type=module',
      '-e',
      `
    const [, module, path, dataDir] = process.argv
    const onProgress = ({ features }) => features > 0 && process.kill(process.pid, 'SIGKILL')
    await (await import(module)).openEmbedded(path, { log: { info () {} }, dataDir, onProgress })`,
      new URL('../../../dist/backend/embedded/open.js', import.meta.url).href,
      path,
      dataDir
    ],
    { stdio: 'inherit' }
  )
  t.deepEqual(await once(child, 'exit'), [null, 'SIGKILL'])
  t.true(readdirSync(folder()).some(entry => entry.startsWith('import-')))
  t.true(readFileSync(storePath()).equals(earlier))

  writeFileSync(path, rows(2))
  t.like(await start(), { imported: false, names: ['a', 'a'] })
  t.deepEqual(
    readdirSync(folder())
      .filter(name => !/-(wal|shm)$/.test(name))
      .sort(),
    ['lock', 'store-1.sqlite']
  )
})

test('of two starts at once one imports, and a running source outlives a later import', async t => {
  const { path, dataDir, start } = fixture()
  t.deepEqual((await Promise.all([start(), start()])).map(({ imported }) => imported).sort(), [false, true])
  const running = await openEmbedded(path, { log: silentLog, dataDir })
  writeFileSync(path, rows(1, 'b'))
  t.deepEqual((await start()).names, ['b'])
  t.is((await allFeatures(running, 'places')).length, 2)
  await running.close()
  await t.throwsAsync(allFeatures(running, 'places'), { message: /closed/ })
})

test('a damaged or older store is rebuilt, and a newer one is left alone', async t => {
  const { start, storePath } = fixture()
  const setVersion = version => {
    const sqlite = new Sqlite(storePath())
    sqlite.exec(`PRAGMA user_version = ${version}`)
    sqlite.close()
  }
  await start()
  writeFileSync(storePath(), 'x'.repeat(5000))
  t.like(await start(), { imported: true, names: ['a', 'a'] })
  setVersion(0)
  t.like(await start(), { imported: true })
  setVersion(999)
  await t.throwsAsync(start(), { message: /format 999.*upgrade/ })
  t.true(existsSync(storePath()))
})

test('a wrong path or data directory is named', async t => {
  const { path, dataDir } = fixture()
  await t.throwsAsync(openEmbedded(`${path}.gz`, { log: silentLog, dataDir }), {
    message: /there is no file .*places\.csv\.gz/
  })
  await t.throwsAsync(openEmbedded(dataDir, { log: silentLog, dataDir }), { message: /is a directory/ })
  await t.throwsAsync(openEmbedded(path, { log: silentLog, dataDir: path }), {
    message: /cannot use the data directory/
  })
})

test('a collection too large for one read of the R*Tree answers as a scan does', async t => {
  const random = seededRandom(1)
  const features = Array.from({ length: 20_000 }, (_, i) => ({
    id: (i * 7919) % 20_011,
    geometry: point(random(), random()),
    properties: { type: i % 50 === 0 ? 'rare/one' : 'common' }
  }))
  const source = await openEmbedded(fileWith('many.geojson', geojsonOf(features)), {
    log: silentLog,
    dataDir: temporaryFolder()
  })
  const records = packFeatures(features, 'type')
  for (const region of [TRUE, intersectsBox([0, 0, 0.9, 0.9]), intersectsBox([0.2, 0.2, 0.5, 0.5])]) {
    for (const filter of [region, and([region, instanceOf(['rare'])])]) {
      for (const query of [{ limit: 10, count: false }, { limit: 700, after: 9000 }, { limit: 10_000 }]) {
        await checkAgainstScan(t, source, records, { collection: 'many', filter, ...query })
      }
    }
  }
  await source.close()
})

test('a long query stops part-way when its signal is aborted or the store closes', async t => {
  const { path, dataDir } = fixture(rows(50_000))
  const source = await openEmbedded(path, { log: silentLog, dataDir })
  const filter = { op: 'isNull', value: { kind: 'property', name: 'name' } }
  const controller = new AbortController()
  for (const [signal, stop, message] of [
    [controller.signal, () => controller.abort(new Error('gone')), 'gone'],
    [undefined, source.close, 'the store is closed']
  ]) {
    // This runs in the query's first pause.
    setImmediate(stop)
    await t.throwsAsync(source.query({ collection: 'places', filter, limit: 1 }, signal), { message })
  }
})
