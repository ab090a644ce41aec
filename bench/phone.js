// What the SDK costs a phone in bytes, counted on the TCP stream in both directions. Each figure is printed beside its
// target.
// Usage: node bench/phone.js [--minutes 10] [--speedup 20] [--seed 1]
// The drive, and the client's polls with it, run `speedup` times faster than life.
import { deepStrictEqual, ok } from 'node:assert'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { connect } from '../dist/client/node.js'
import { packFeatures } from '../dist/model/feature/record.js'
import { startPeer } from '../dist/peer/index.js'
import { UNIT_MS } from '../dist/runtime/durations.js'
import { seededRandom } from '../dist/runtime/random.js'
import { StreetMap } from '../dist/sim/workload/data/streets.js'
import { Relay, mapStorage } from '../test/client/relay.js'
import { ask, pagesOf } from '../test/support/http.js'
import { temporaryFolder } from '../test/support/processes.js'

const { values } = parseArgs({
  options: Object.fromEntries(
    Object.entries({ minutes: '10', speedup: '20', seed: '1' }).map(([name, value]) => [
      name,
      { type: 'string', default: value }
    ])
  )
})
const [minutes, speedup, seed] = [values.minutes, values.speedup, values.seed].map(Number)
const STEP_MS = 5000
const RADIUS_METERS = 500
const CHANGED_SHARE = 0.05
const TOKEN = 'benchmark'
const ITEMS = '/collections/aachen/items'

const random = seededRandom(seed)
const dataDir = temporaryFolder()
const source = fileURLToPath(new URL('../../shared/data/osm/aachen.csv.gz', import.meta.url))
const start = () => startPeer({ source, dataDir, http: '127.0.0.1:0', writeToken: TOKEN })
let peer = await start()
const relay = await Relay.to(peer.url)

const contentOf = ({ features }) =>
  new Map(features.map(({ id, geometry, properties }) => [id, JSON.stringify([geometry, properties])]))
const overHttp = async (root, near) =>
  (
    await ask(root, `${ITEMS}?near=${near}&radius=${RADIUS_METERS}&limit=10000`, {
      headers: { 'accept-encoding': 'gzip' }
    })
  ).json

async function bytesOf(work) {
  const before = relay.bytes
  await work()
  return relay.bytes - before
}

function report(what, bytes, baseline, baselineBytes, target) {
  const share = bytes / baselineBytes
  const kilobytes = count => `${Math.round(count / 1000)} KB`
  console.log(
    `${what}: ${kilobytes(bytes)}, ${(100 * share).toFixed(1)}% of ${baseline} (${kilobytes(baselineBytes)}); ` +
      `target ${100 * target}%: ${share <= target ? 'met' : 'MISSED'}`
  )
}

/** Asks at each place, and checks each answer against the HTTP API's. */
async function visit(places, { maxAgeMs, ...options }, stepMs = 0) {
  const phone = connect(relay.url, options)
  for (const near of places) {
    const [answer] = await Promise.all([
      phone.query('aachen', { near, radiusMeters: RADIUS_METERS, maxAgeMs: maxAgeMs?.() }),
      sleep(stepMs)
    ])
    deepStrictEqual(contentOf(answer), contentOf(await overHttp(peer.url, near)))
  }
  await phone.close()
}

/** Of the cached features, renames eight in ten of a random share, moves one and deletes one. */
async function changeCached(storage) {
  const phone = connect('http://127.0.0.1:1', {
    storage: mapStorage(new Map(storage.entries)),
    WebSocket: class {
      close() {}
    },
    timeoutMs: 100
  })
  const cached = []
  for (let page = {}; cached.length === 0 || page.next !== undefined;) {
    page = await phone.query('aachen', { after: page.next, allowPartial: true })
    cached.push(...page.features)
  }
  await phone.close()
  const chosen = cached
    .map(feature => [random(), feature])
    .sort(([a], [b]) => a - b)
    .slice(0, Math.ceil(CHANGED_SHARE * cached.length))
  const shifted = coordinates =>
    typeof coordinates[0] === 'number'
      ? coordinates.map(degrees => Number((degrees + 0.0001).toFixed(7)))
      : coordinates.map(shifted)
  const writes = chosen.map(([, { id, geometry }], i) => ({
    collection: 'aachen',
    id: String(id),
    ...(i % 10 === 0
      ? { op: 'delete' }
      : i % 10 === 1
        ? { op: 'update', geometry: { ...geometry, coordinates: shifted(geometry.coordinates) } }
        : { op: 'update', properties: { name: `Name ${random().toString(36).slice(2)}` } })
  }))
  const editor = connect(peer.url, { token: TOKEN })
  while (writes.length > 0) ok((await editor.write(writes.splice(0, 500))).isCommitted)
  await editor.close()
  return `${chosen.length} of ${cached.length} cached features changed`
}

const roads = (await pagesOf(peer.url, `${ITEMS}?type=highway&limit=10000`)).flatMap(page => page.features)
const drive = new StreetMap(packFeatures(roads, 'type')).car(random)
const places = Array.from({ length: (minutes * UNIT_MS.m) / STEP_MS }, () =>
  drive(STEP_MS).map(degrees => Number(degrees.toFixed(6)))
)

const storage = mapStorage()
const httpBytes = await bytesOf(async () => {
  for (const near of places) await overHttp(relay.url, near)
})
const driveBytes = await bytesOf(() => visit(places, { storage, maxStalenessMs: 30_000 / speedup }, STEP_MS / speedup))
report(`A drive of ${minutes} minutes, ${places.length} queries`, driveBytes, 'gzipped HTTP', httpBytes, 0.25)

for (const way of ['the log', 'digests']) {
  const changes = await changeCached(storage)
  if (way === 'digests') {
    // A restarted peer has no recent changes in memory to replay.
    await peer.close()
    relay.peerUrl = (peer = await start()).url
  }
  const sinceMs = Date.now()
  const bytes = await bytesOf(() => visit(places, { storage, maxAgeMs: () => Date.now() - sinceMs }))
  report(`Catching up by ${way}, ${changes}`, bytes, 'a cold load', await bytesOf(() => visit(places, {})), 0.15)
}
await relay.close()
await peer.close()
