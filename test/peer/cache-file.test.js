import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'ava'
import { intersectsBox } from '../../dist/model/filter/expression.js'
import { Layouts } from '../../dist/model/grid/cells.js'
import { CacheFile } from '../../dist/peer/cache-file.js'
import { startPeer } from '../../dist/peer/index.js'
import { silentLog } from '../../dist/runtime/log.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { systemClock } from '../../dist/runtime/system-clock.js'
import { townDataset } from '../../dist/sim/workload/data/dataset.js'
import { decodeStoredCells } from '../../dist/wire/messages/stored-cells.js'
import { ask, geojsonFile, latticeFeatures } from '../support/http.js'
import { startTestNode } from '../support/nodes.js'
import { temporaryFolder } from '../support/processes.js'

const PAGE = '/collections/town/items?bbox=6,50,6.05,50.05&limit=10000'

test.serial('a peer restarts warm from its data folder, but not after its file changed', async t => {
  const features = latticeFeatures(1000)
  const options = { source: geojsonFile('town', features), dataDir: temporaryFolder(), http: '127.0.0.1:0' }
  const visit = async () => {
    const peer = await startPeer(options)
    const { json } = await ask(peer.url, PAGE)
    const { queries } = peer.status().backend
    await peer.close()
    return { returned: json.numberReturned, queries }
  }
  t.deepEqual(await visit(), { returned: 1000, queries: 1 })
  t.deepEqual(await visit(), { returned: 1000, queries: 0 })
  writeFileSync(options.source, JSON.stringify({ type: 'FeatureCollection', features: features.slice(1) }))
  t.deepEqual(await visit(), { returned: 999, queries: 1 })
})

test.serial('a damaged cache file costs a refetch and a warning, never a wrong answer', async t => {
  const dataset = townDataset(12)
  const node = await startTestNode(t, { dataset })
  const folder = temporaryFolder()
  const path = join(folder, 'cache.bin')
  const everything = async () => {
    const { records, trace } = await node.query({
      collection: 'town',
      filter: intersectsBox(dataset.collection.extent),
      limit: 1e5
    })
    return {
      cache: trace.cache,
      text: records
        .map(({ json }) => Buffer.from(json).toString())
        .sort()
        .join()
    }
  }
  const { text } = await everything()
  await new CacheFile(folder, node, systemClock, silentLog).close()
  const whole = readFileSync(path)
  const random = seededRandom(1)
  const flipped = at => Buffer.from(whole).fill(whole[at] ^ (1 << Math.floor(8 * random())), at, at + 1)
  const anywhere = () => 1 + Math.floor(random() * (whole.length - 1))
  const damaged = [0, 3, 4, 9].map(flipped).concat(
    Array.from({ length: 10 }, () => flipped(anywhere())),
    whole.subarray(0, anywhere()),
    Buffer.alloc(999)
  )
  for (const bytes of [whole, ...damaged]) {
    for (const description of node.cache.getDesc()) node.cache.remove(description)
    writeFileSync(path, bytes)
    let warnings = 0
    const file = new CacheFile(folder, node, systemClock, { ...silentLog, warn: () => warnings++ })
    await file.open()
    const answer = await everything()
    await file.close()
    t.true(answer.text === text)
    t.deepEqual([answer.cache === 'hit', warnings > 0], [bytes === whole, bytes !== whole])
  }
})

test('cells stored in format 1 stay readable, and a newer format is told apart from damage', t => {
  const bytes = Buffer.from(
    'RFNDAS6RaN/kACi3EAAAAAAAAAAIAAwABwAIAAgAAAAAAAADFAAAABAALAAoACQAIAAUAAwABAAQAAAAAAAAAABAj0AAAAAAAAAI' +
      'QAAAAAAAABxAAAAAABwAAAAAAQAATAEAABAAHAAYABQAEAAMAAgABAAQAAAAGAAAABwAAAAoAAAALAAAAFAAAABUAAAAAQAAAAMA' +
      'AAABAAAABAAAAAMAAABhL2IAAwAAAFsxXQAEAAAAAAAAAAAAGkAAAAAAAEBJQAAAAAAAABpAAAAAAABASUAAAAAAAQAAAGsAAABr' +
      'AAAAeyJ0eXBlIjoiRmVhdHVyZSIsImlkIjoxLCJnZW9tZXRyeSI6eyJ0eXBlIjoiUG9pbnQiLCJjb29yZGluYXRlcyI6WzYuNSw1' +
      'MC41XX0sInByb3BlcnRpZXMiOnsidHlwZSI6ImEvYiJ9fSwAAAAKAAwACAAAAAQACgAAAAgAAABAAAAAAQAAABAAAAAAAAoADAAA' +
      'AAgABAAKAAAACAAAABAAAAABAAAAAAAAAECz6EABAAAABAAAAAEAAABhAAAAAQAAAGMAAAABAAAAZAAAAA==',
    'base64'
  )
  const of = { dataset: 'd', layouts: new Layouts({ collections: [{ id: 'c', gridLevel: 0, typeParents: {} }] }) }
  const { held, records, watermark } = decodeStoredCells(bytes, of, 5000)
  t.deepEqual(held, { collection: 'c', groups: [{ types: ['a'], cells: [50586] }] })
  t.deepEqual(
    records.map(record => record.parse()),
    [{ id: 1, geometry: { type: 'Point', coordinates: [6.5, 50.5] }, properties: { type: 'a/b' } }]
  )
  t.deepEqual(watermark, { position: 7, settledAt: 3, asOfMs: 1000 })
  t.is(decodeStoredCells(bytes, of, 999).watermark.asOfMs, 0)
  t.throws(() => decodeStoredCells(bytes.fill(2, 3, 4), of, 5000), { message: /newer DiSCO/ })
})
