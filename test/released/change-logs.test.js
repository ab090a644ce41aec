import { Follower } from '../backend/change-contract.js'
import { postgisSuite } from '../backend/postgis/suite.js'
import { applyPlan } from '../support/tracking.js'
import { storedBytes, storedNames } from './stored.js'

// Each is what `disco track --print` gave for this table.
const TABLE =
  'CREATE TABLE places (id bigint PRIMARY KEY, name text, geom geometry(Point, 4326)); ' +
  "INSERT INTO places VALUES (1, 'Old', 'POINT(6 50)')"
const { test, server, open } = postgisSuite()

for (const name of storedNames('change-log')) {
  test(`${name} is followed, remembers the keys of writes, and can be removed`, async t => {
    await server.query(TABLE)
    await server.query(String(storedBytes(name)))
    const source = await open(t, { writable: true })
    const follower = await Follower.start(t, source, 'places')
    await server.query("UPDATE places SET name = 'New'; INSERT INTO places VALUES (2, 'Other', 'POINT(7 51)')")
    const batch = { idempotencyKey: 'once', writes: [{ op: 'delete', collection: 'places', id: '1' }] }
    await source.write(batch)
    t.true((await source.write(batch)).isReplay)
    t.deepEqual(await follower.sync(), ['~1', '+2', '-1'])

    await applyPlan(server.url, 'planUntrack')
    t.deepEqual(await server.query("SELECT FROM pg_namespace WHERE nspname = 'disco'"), [])
    await server.query('DROP TABLE places')
  })
}
