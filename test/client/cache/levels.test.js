import test from 'ava'
import { startPeer } from '../../../dist/peer/index.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { ask, geojsonFile } from '../../support/http.js'
import { temporaryFolder } from '../../support/processes.js'
import { mapStorage } from '../relay.js'
import {
  TOKEN,
  clientOf,
  contentOf,
  overHttp,
  point,
  randomQuery,
  recordedWatch,
  relayTo,
  startTown,
  townFile
} from '../town.js'

const collection = 'town'
/** From a few metres to a few degrees, so each takes another level. */
const SIZES = [0.0003, 0.002, 0.02, 0.5, 8].map(span => ({
  bbox: [6.02 - span, 50.02 - span, 6.02 + span, 50.02 + span]
}))

async function started(t, starting) {
  const peer = await starting
  t.teardown(() => peer.close())
  return peer
}

test('a phone that watches 150 m of a fleet which began empty is sent only that', async t => {
  const far = [-170, 170].map((x, i) => ({
    type: 'Feature',
    id: `far${i}`,
    geometry: point([x, x / 3]),
    properties: { n: 0 }
  }))
  const origin = await started(t, startTown({ source: geojsonFile('town', far), collections: undefined }))
  const edge = await started(t, startPeer({ join: origin.addresses, http: '127.0.0.1:0', writeToken: TOKEN }))
  const editor = clientOf(t, origin.url)
  const random = seededRandom(1)
  const report = op =>
    editor.write(
      Array.from({ length: 500 }, (_, i) => ({
        op,
        collection,
        id: `bus${i}`,
        geometry: point(i === 0 ? [6.02, 50.02] : [6.1 + random(), 50.1 + random()]),
        properties: { n: random() }
      }))
    )
  await report('create')
  const relay = await relayTo(t, edge.url)
  const watch = recordedWatch(clientOf(t, relay.url), { near: [6.02, 50.02], radiusMeters: 150 })
  t.deepEqual(await watch.until('ready'), ['enter bus0', 'ready'])
  const bytes = relay.bytes
  await report('update')
  await watch.until('update bus0')
  t.true(relay.bytes - bytes < 2000, `${relay.bytes - bytes} bytes`)
})

test('cells of every level are stored by a phone, and answer with no peer', async t => {
  const peer = await started(t, startTown({ collections: undefined }))
  const storage = mapStorage()
  const relay = await relayTo(t, peer.url)
  const expected = await Promise.all(SIZES.map(query => overHttp(peer.url, query)))
  for (const [i, query] of SIZES.entries()) {
    const before = (await ask(peer.url, '/status')).json.queries.total
    relay.restore()
    const phone = clientOf(t, relay.url, { storage })
    await phone.query(collection, { ...query, strategy: 'cells' })
    await phone.close()
    t.true(i > 2 || (await ask(peer.url, '/status')).json.queries.total > before)
    relay.cut()
    const offline = clientOf(t, relay.url, { storage })
    t.deepEqual(contentOf(await offline.query(collection, query)), contentOf(expected[i]))
    await offline.close()
  }
})

test('cells of every level outlive a restart of their peer', async t => {
  const options = { source: townFile(), dataDir: temporaryFolder(), collections: undefined }
  const paths = SIZES.map(({ bbox }) => `/collections/town/items?limit=10000&bbox=${bbox}`)
  const first = await startTown(options)
  const expected = []
  for (const path of [...paths, ...paths]) expected.push(contentOf((await ask(first.url, path)).json))
  await first.close()
  const second = await started(t, startTown(options))
  for (const [i, path] of paths.entries()) t.deepEqual(contentOf((await ask(second.url, path)).json), expected[i])
  t.like((await ask(second.url, '/status')).json.queries, { total: paths.length, hits: paths.length })
})

test('with levels, a phone answers as the HTTP API does', async t => {
  const peer = await started(t, startTown({ collections: undefined }))
  const phone = clientOf(t, peer.url)
  const random = seededRandom(2)
  for (let i = 0; i < 60; i++) {
    const query = randomQuery(random)
    t.deepEqual(contentOf(await phone.query(collection, query)), contentOf(await overHttp(peer.url, query)))
  }
})
