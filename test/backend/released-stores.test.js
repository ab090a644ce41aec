import { createHash } from 'node:crypto'
import { mkdirSync, readFileSync, readdirSync, realpathSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { gunzipSync } from 'node:zlib'
import test from 'ava'
import { openEmbedded } from '../../dist/backend/embedded/open.js'
import { silentLog } from '../../dist/model/environment.js'
import { instanceOf, intersectsBox } from '../../dist/model/expression.js'
import { temporaryFolder } from '../support/processes.js'
import { allRecords } from '../support/source-checks.js'

// Each format-N.sqlite.gz is an import of places.geojson that took BATCH, under the release that brought format N. Never make one again.
const STORES = fileURLToPath(new URL('stores', import.meta.url))
const collection = 'places'
const BATCH = {
  idempotencyKey: 'first',
  writes: [
    { op: 'update', collection, id: '1', add: { visits: 1 } },
    { op: 'create', collection, id: 9007199254740993n, geometry: { type: 'Point', coordinates: [7, 51] }, properties: { type: 'shop/kiosk', colour: 'red' } },
    { op: 'delete', collection, id: '9' }
  ]
}

for (const name of readdirSync(STORES).filter(name => name.endsWith('.gz'))) {
  test(`${name} is found, and serves its writes, its log and its keys`, async t => {
    const [path, dataDir] = [join(STORES, 'places.geojson'), temporaryFolder()]
    const folder = join(dataDir, 'stores', `places-${createHash('sha256').update(realpathSync(path)).digest('hex').slice(0, 12)}`)
    mkdirSync(folder, { recursive: true })
    writeFileSync(join(folder, 'store-1.sqlite'), gunzipSync(readFileSync(join(STORES, name))))
    const source = await openEmbedded(path, { log: silentLog, dataDir, writable: true })
    t.teardown(source.close)

    const ids = async filter => (await allRecords(source, collection, filter)).map(({ id }) => id)
    t.deepEqual(await ids(intersectsBox([6.5, 50.5, 7.5, 51.5])), [9007199254740993n, 'way'])
    t.deepEqual(await ids(instanceOf(['shop'])), [1, 9007199254740993n])
    t.like(source.catalog.collections[0], { featureCount: 3, properties: { visits: 'integer', colour: 'any' } })
    t.deepEqual((await source.changes.read(0)).changes.map(({ id }) => id), [1, 9007199254740993n, 9])
    t.true((await source.write(BATCH)).isReplay)
    t.is((await source.write({ writes: [BATCH.writes[0]] })).records[0].parse().properties.visits, 3)
  })
}
