import test from 'ava'
import { openEmbedded } from '../../dist/backend/embedded/open.js'
import { instanceOf, intersectsBox } from '../../dist/model/filter/expression.js'
import { silentLog } from '../../dist/runtime/log.js'
import { allRecords } from '../support/source-checks.js'
import { PLACES, dataDirWith, storedNames } from './stored.js'

// Each is an import of PLACES that took BATCH.
const collection = 'places'
const BATCH = {
  idempotencyKey: 'first',
  writes: [
    { op: 'update', collection, id: '1', add: { visits: 1 } },
    {
      op: 'create',
      collection,
      id: 9007199254740993n,
      geometry: { type: 'Point', coordinates: [7, 51] },
      properties: { type: 'shop/kiosk', colour: 'red' }
    },
    { op: 'delete', collection, id: '9' }
  ]
}

for (const name of storedNames('store')) {
  test(`${name} is found, and serves its writes, its log and its keys`, async t => {
    const source = await openEmbedded(PLACES, { log: silentLog, dataDir: dataDirWith(name), writable: true })
    t.teardown(source.close)

    const ids = async filter => (await allRecords(source, collection, filter)).map(({ id }) => id)
    t.deepEqual(await ids(intersectsBox([6.5, 50.5, 7.5, 51.5])), [9007199254740993n, 'way'])
    t.deepEqual(await ids(instanceOf(['shop'])), [1, 9007199254740993n])
    t.like(source.catalog.collections[0], { featureCount: 3, properties: { visits: 'integer', colour: 'any' } })
    t.deepEqual(
      (await source.changes.read(0)).changes.map(({ id }) => id),
      [1, 9007199254740993n, 9]
    )
    t.true((await source.write(BATCH)).isReplay)
    t.is((await source.write({ writes: [BATCH.writes[0]] })).records[0].parse().properties.visits, 3)
  })
}
