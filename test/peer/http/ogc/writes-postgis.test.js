import ava from 'ava'
import { ask, latticeFeatures } from '../../../support/http.js'
import { testNeeding } from '../../../support/needs.js'
import { hasPostgis, startPostgis } from '../../../support/postgis.js'
import { runDisco, startPeerProcess, stopAllProcesses } from '../../../support/processes.js'
import { write, writePromises } from './write-promises.js'

const test = testNeeding({ PostGIS: hasPostgis })
let server

if (hasPostgis) {
  ava.before(async t => {
    server = await startPostgis()
    const rows = latticeFeatures(100).map(({ id, geometry, properties }) => ({
      id,
      ...properties,
      geom: `SRID=4326;POINT(${geometry.coordinates.join(' ')})`
    }))
    await server.query(
      'CREATE TABLE town (id int PRIMARY KEY, type text, name text, levels int, geom geometry(Point, 4326))'
    )
    await server.query('INSERT INTO town SELECT * FROM json_populate_recordset(NULL::town, $1)', [JSON.stringify(rows)])
    t.like(await runDisco(['track', '--source', server.url, 'town']), { code: 0 })
  })
}

ava.after.always(async () => {
  await stopAllProcesses()
  await server?.stop()
})

writePromises(test, () => server.url)

test('an untracked table is named at start-up, and a write to it is still read at another peer', async t => {
  await server.query(
    'CREATE TABLE village (LIKE town INCLUDING ALL); INSERT INTO village SELECT * FROM town WHERE id <= 100'
  )
  const env = { DISCO_WRITE_TOKEN: 'pen', DISCO_REVALIDATE_AFTER: '2h' }
  const origin = await startPeerProcess(['--source', server.url], { env })
  const edge = await startPeerProcess(['--join', origin.address], { env })
  t.regex(edge.stdout, /^Tracked, at most 1 s stale: town\nNo change log, revalidated after 7200 s: village$/m)
  const count = async headers =>
    (await ask(edge.url, '/collections/village/items?bbox=6,50,6.05,50.002', { headers })).json.numberMatched
  t.is(await count(), 100)
  const { headers } = await write(origin, 'DELETE', '/collections/village/items/7')
  t.is(await count({ 'disco-position': headers['disco-position'] }), 99)
})
