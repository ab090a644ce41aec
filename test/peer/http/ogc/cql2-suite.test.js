// The 351 cases of the CQL2 standard's test suite, over HTTP.
import { readFileSync } from 'node:fs'
import { startPeer } from '../../../../dist/peer/index.js'
import { ask } from '../../../support/http.js'
import { hasGdal, hasSharedData, sharedData, testNeeding } from '../../../support/needs.js'
import { hasPostgis, loadCql2, startPostgis } from '../../../support/postgis.js'
import { temporaryFolder } from '../../../support/processes.js'

const fileTest = testNeeding({ 'the shared data': hasSharedData })
const postgisTest = testNeeding({ 'the shared data': hasSharedData, PostGIS: hasPostgis, GDAL: hasGdal })
const EVERYWHERE = { bbox: '-180,-90,180,90' }

async function wrongAt({ url }, cases, parameters) {
  const wrong = []
  for (const { collection, filter, expected, recomputed = expected } of cases) {
    const { json } = await ask(
      url,
      `/collections/${collection}/items?${new URLSearchParams({ filter, limit: 1000, ...parameters })}`
    )
    if (json.features?.length !== recomputed || json.numberMatched !== recomputed) {
      wrong.push({ filter, expected: recomputed, got: json.detail ?? [json.features.length, json.numberMatched] })
    }
  }
  return wrong
}

async function passesSuite(t, source) {
  const cases = JSON.parse(readFileSync(sharedData('cql2/cases.json'), 'utf8'))
  t.is(cases.length, 351)
  // Cells of 32 degrees, so few that a query for the whole world is cached.
  const collections = Object.fromEntries(cases.map(({ collection }) => [collection, { gridLevel: -5 }]))
  const origin = await startPeer({ source, collections, http: '127.0.0.1:0', dataDir: temporaryFolder() })
  t.teardown(origin.close)
  t.deepEqual(await wrongAt(origin, cases), [], 'cold')

  // A filter with no region goes to the back end. With a box round everything, the cache itself
  // must give the same counts.
  t.deepEqual(await wrongAt(origin, cases, EVERYWHERE), [], 'while the cache fills')
  const { backend } = origin.status()
  t.deepEqual(await wrongAt(origin, cases, EVERYWHERE), [], 'warm')
  t.deepEqual(origin.status().backend, backend)

  const edge = await startPeer({ join: origin.addresses, http: '127.0.0.1:0' })
  t.teardown(edge.close)
  t.deepEqual(await wrongAt(edge, cases), [], 'warm, at an edge')
}

fileTest('on the embedded store, cold and warm, at an origin and at an edge', t =>
  passesSuite(t, sharedData('cql2/ne110m4cql2.gpkg'))
)

postgisTest('on PostGIS, cold and warm, at an origin and at an edge', async t => {
  const server = await startPostgis()
  t.teardown(server.stop)
  await loadCql2(server)
  await passesSuite(t, server.url)
})
