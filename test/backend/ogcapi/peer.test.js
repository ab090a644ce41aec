import test from 'ava'
import { startPeer } from '../../../dist/peer/index.js'
import { ask, geojsonFile, idsOf, latticeFeatures, pagesOf } from '../../support/http.js'
import { startOgcApiMock } from '../../support/ogcapi-mock.js'
import { temporaryFolder } from '../../support/processes.js'

async function start(t, options) {
  const peer = await startPeer({ http: '127.0.0.1:0', ...options })
  t.teardown(peer.close)
  return peer
}

const sorted = ids => ids.toSorted((a, b) => a - b)

test.serial('a silently capped page completes no cell, and hits are served while the OGC API is down', async t => {
  const features = latticeFeatures(60).map(feature => ({
    ...feature,
    geometry: { type: 'Point', coordinates: [feature.id > 50 ? 3.5 : 1.5, 1.5] }
  }))
  const mock = await startOgcApiMock({ places: features }, { cap: 20, next: false, matched: false, offset: false })
  t.teardown(mock.stop)
  const peer = await start(t, { source: mock.url, collections: { places: { gridLevel: 0 } } })
  const inBox = bbox => ask(peer.url, `/collections/places/items?bbox=${bbox}&limit=100`)
  const crowded = '1.4,1.4,1.6,1.6'

  const cut = await inBox(crowded)
  t.deepEqual([cut.status, peer.status().cache.cells], [503, 0])
  t.regex(cut.json.detail, /may have cut its answer/)

  mock.habits.offset = true
  t.deepEqual(
    sorted(idsOf((await inBox(crowded)).json)),
    features.slice(0, 50).map(({ id }) => id)
  )

  await mock.stop()
  const [hit, miss] = [await inBox(crowded), await inBox('3.4,1.4,3.6,1.6')]
  t.deepEqual([hit.headers['cache-status'], hit.json.numberMatched, miss.status], ['DiSCO; hit', 50, 503])
})

test.serial(
  'in front of a service that filters by CQL2 and pages by cursor, a peer fetches only candidates and loses no match',
  async t => {
    const features = latticeFeatures(2500)
    const service = await start(t, { source: geojsonFile('places', features), dataDir: temporaryFolder() })
    const peer = await start(t, { source: service.url })
    for (const [parameters, matches] of [
      [{ filter: "name IN ('Place 7', 'Place 2400') AND levels < 3" }, ({ id }) => id === 7],
      [
        { type: 'shop', filter: 'levels = 2' },
        ({ properties }) => properties.type === 'shop/bakery' && properties.levels === 2
      ],
      [{ filter: "name LIKE '%99'" }, ({ id }) => id % 100 === 99],
      [
        { bbox: '6.01,49,6.04,51', type: 'amenity' },
        ({ id }) => (id - 1) % 50 >= 10 && (id - 1) % 50 <= 40 && id % 3 !== 0
      ]
    ]) {
      const sentBefore = service.status().queries.features
      const expected = features.filter(matches).map(({ id }) => id)
      const pages = await pagesOf(peer.url, `/collections/places/items?${new URLSearchParams(parameters)}&limit=600`)
      t.deepEqual(sorted(pages.flatMap(idsOf)), expected)
      if (parameters.filter?.includes('levels')) t.is(service.status().queries.features - sentBefore, expected.length)
    }
    t.deepEqual((await ask(peer.url, '/collections/places/items/7')).json.properties, features[6].properties)
  }
)
