// Whether `--cache` is a true limit: the bytes that the cache counts, against the memory that it holds and the size of
// its features as GeoJSON. Needs PostGIS.
// Usage: node --expose-gc bench/footprint.js
import { setTimeout as sleep } from 'node:timers/promises'
import { openSource } from '../dist/backend/open-source.js'
import { totalByteLength } from '../dist/model/feature/record.js'
import { digestOf } from '../dist/model/feature/version.js'
import { and, instanceOf, intersectsBox } from '../dist/model/filter/expression.js'
import { listenForPeers } from '../dist/peer/listen.js'
import { startNode } from '../dist/peer/node/node.js'
import { silentLog as log } from '../dist/runtime/log.js'
import { seededRandom } from '../dist/runtime/random.js'
import { UNIT_BYTES } from '../dist/runtime/sizes.js'
import { systemClock as clock } from '../dist/runtime/system-clock.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { applyPlan } from '../test/support/tracking.js'
import { hotBox } from './support/hot-spot.js'

const { MB } = UNIT_BYTES
const CASES = [
  ['all types', 'all', 256],
  ['all types, evicting', 'all', 8],
  ['amenities', ['amenity'], 256]
]

async function heldBytes() {
  for (let i = 0; i < 3; i++) {
    await sleep(200)
    globalThis.gc()
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage()
  return heapUsed + arrayBuffers
}

async function measure(source, types, capacityMB) {
  const random = seededRandom(1)
  const node = await startNode(
    { network: await listenForPeers({}, undefined, log), clock, random, log, source },
    { cacheBytes: capacityMB * MB }
  )
  for (let i = 0; i < 1500; i++) {
    digestOf(
      (
        await node.query({
          collection: 'aachen',
          filter: and([intersectsBox(hotBox(random)), instanceOf(types)]),
          limit: 10_000
        })
      ).records
    )
  }
  const { bytes } = node.status().cache
  const geoJsonBytes = totalByteLength(node.cache.read(node.cache.getDesc()[0]).records)
  const full = await heldBytes()
  node.cache.remove(node.cache.getDesc()[0])
  const freed = full - (await heldBytes())
  await node.stop()
  const round = number => Number(number.toFixed(2))
  return {
    '--cache MB': capacityMB,
    'counted MB': round(bytes / MB),
    'held MB': round(freed / MB),
    'held ÷ counted': round(freed / bytes),
    'counted ÷ GeoJSON': round(bytes / geoJsonBytes)
  }
}

if (globalThis.gc === undefined) throw new Error('Run it with node --expose-gc.')
const postgis = await startPostgis()
await loadAachen(postgis)
await applyPlan(postgis.url, 'planTrack', 'aachen')
const source = await openSource(postgis.url, { log, dataDir: '' })
const table = {}
for (const [name, ...settings] of CASES) table[name] = await measure(source, ...settings)
await source.close()
await postgis.stop()
console.log(
  'After 1,500 hot-spot queries on Aachen. "Held" is what emptying the cache frees. ' +
    'The target for counted ÷ GeoJSON is 1.5.'
)
console.table(table)
if (Object.values(table).some(row => row['counted ÷ GeoJSON'] > 1.5 || row['held ÷ counted'] > 1.05))
  process.exitCode = 1
