// An origin on PostGIS and an edge under queries, writes, watches and SDK clients, while a third peer comes and goes.
// Prints the memory (at rest, after garbage collection) and handles of the two over time, and checks that they stay
// flat. `otherMB` is all live memory beside the cache, compiled code included. Needs PostGIS and Linux.
// Usage: node bench/soak.js [--minutes 20] [--rate 50]
// The rate is in queries a second, and the rest of the load scales with it.
import { readdirSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual, parseArgs } from 'node:util'
import { WebSocket } from 'ws'
import { connect } from '../dist/client/index.js'
import { UNIT_MS } from '../dist/runtime/durations.js'
import { seededRandom } from '../dist/runtime/random.js'
import { UNIT_BYTES } from '../dist/runtime/sizes.js'
import { ask, idsOf } from '../test/support/http.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { eventually, startPeerProcess, stopAllProcesses } from '../test/support/processes.js'
import { applyPlan } from '../test/support/tracking.js'
import { hotBox, hotPoint } from './support/hot-spot.js'
import { median } from './support/load.js'

const ITEMS = '/collections/aachen/items'
const SAMPLES = 20
const BUSES = 200
const MAX_UNDER_WAY = 64
const { MB } = UNIT_BYTES
/**
 * How much each figure may grow between the third fifth of the run and the last. Before that, caches and bounded
 * histories fill.
 */
const ALLOWED_GROWTH = {
  otherMB: before => 2 + before / 25,
  residentMB: before => 10 + before / 10,
  handles: before => 10 + before / 5,
  files: before => 10 + before / 5
}

const { values } = parseArgs({
  options: { minutes: { type: 'string', default: '20' }, rate: { type: 'string', default: '50' } }
})
const runMs = Number(values.minutes) * UNIT_MS.m
const rate = Number(values.rate)
if (!(runMs > 0 && rate > 0)) throw new Error('--minutes and --rate (queries a second) must be positive numbers')
const random = seededRandom(1)
const pick = items => items[Math.floor(random() * items.length)]
const agent = new Agent({ keepAlive: true, timeout: 5000 })
const done = {}
const faults = []
const underWay = new Set()
const count = what => {
  done[what] = (done[what] ?? 0) + 1
}
let isOver = false
let isPaused = false

const postgis = await startPostgis()
await loadAachen(postgis)
await postgis.query(
  "INSERT INTO aachen (id, type, geom) SELECT -n, 'vehicle/bus', ST_Point(6.08, 50.77, 4326) " +
    'FROM generate_series(1, $1) n',
  [BUSES]
)
await applyPlan(postgis.url, 'planTrack')
const env = {
  DISCO_WRITE_TOKEN: 'soak',
  NODE_OPTIONS: `--expose-gc --import ${new URL('support/collect-on-signal.js', import.meta.url)}`
}
// Smaller than the hot spot, so that cells are evicted and fetched throughout.
const startPeer = (...args) => startPeerProcess(['--cache', '6MB', ...args], { env })
const origin = await startPeer('--source', postgis.url)
const peers = { origin, edge: await startPeer('--join', origin.address) }
const somePeer = () => pick(Object.values(peers))

/** Resolves to the status, or to `undefined` if it gave up after `timeoutMs`. */
function send(path, { timeoutMs, body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const asking = request(somePeer().url + path, { agent, ...options }, response => {
      response
        .on('data', () => path.includes('/watch') && count('watch chunks'))
        .on('error', () => {})
        .on('end', () => resolve(response.statusCode))
    })
      .on('error', reject)
      .end(body)
    if (timeoutMs === undefined) return
    const timer = setTimeout(() => {
      resolve(undefined)
      asking.destroy()
    }, timeoutMs)
    asking.on('close', () => clearTimeout(timer))
  })
}

async function expect(what, statuses, path, options) {
  const status = await send(path, options)
  if (statuses.includes(status)) count(status === 504 ? 'late queries' : what)
  else faults.push(`${what}: ${status} for ${path}`)
}

const TYPE_PARAMETERS = ['', '&type=amenity', '&type=amenity', '&type=shop,vehicle', '&type=amenity/cafe']
const boxQuery = () => `${ITEMS}?limit=2000&bbox=${hotBox(random)}${pick(TYPE_PARAMETERS)}`
const QUERIES = [
  ...Array(5).fill(() => expect('queries', [200], boxQuery())),
  () =>
    expect('queries', [200], boxQuery(), {
      headers: pick([{ 'cache-control': 'no-cache' }, { 'accept-encoding': 'gzip' }])
    }),
  () => expect('queries', [200], `${ITEMS}?near=${hotPoint(random)}&type=amenity&${pick(['nearest=5', 'radius=200'])}`),
  () => expect('queries with a deadline', [200, 504], `${boxQuery()}&within=${pick([2, 20, 2000])}ms`),
  () => expect('queries with a deadline', [200], `${boxQuery()}&within=${pick([2, 20, 2000])}ms&partial=true`),
  () => expect('impatient queries', [200, undefined], boxQuery(), { timeoutMs: 10 * random() })
]

function moveBus() {
  const id = -1 - Math.floor(random() * BUSES)
  const coordinates = hotPoint(random)
  if (random() < 0.5)
    return postgis
      .query('UPDATE aachen SET geom = ST_Point($2, $3, 4326) WHERE id = $1', [id, ...coordinates])
      .then(() => count('writes by SQL'))
  const headers = { authorization: 'Bearer soak', 'content-type': 'application/merge-patch+json' }
  return expect('writes by HTTP', [200], `${ITEMS}/${id}`, {
    method: 'PATCH',
    headers,
    body: JSON.stringify({ geometry: { type: 'Point', coordinates } })
  })
}

function watchAWhile() {
  return expect('watches', [undefined], `/collections/aachen/watch?type=vehicle&near=${hotPoint(random)}&radius=600`, {
    agent: false,
    timeoutMs: 3000 * random()
  })
}

async function visitBySdk() {
  const client = connect(somePeer().url, { WebSocket, storage: null })
  const conditions = () => ({ bbox: hotBox(random), types: ['vehicle', 'amenity/cafe'] })
  try {
    const watch = client.watch(
      'aachen',
      { ...conditions(), strategy: pick(['cells', 'ship']) },
      { error: error => faults.push(`SDK watch: ${error.message}`) }
    )
    for (let step = 0; step < 4; step++) {
      await client.query('aachen', { ...conditions(), strategy: pick(['cells', 'ship']) })
      watch.move(conditions())
      await sleep(500)
    }
    count('SDK visits')
  } finally {
    await client.close()
  }
}

/** Starts the action at a steady rate, whether or not the last has ended, up to a limit on those under way. */
async function repeat(perSecond, action) {
  while (!isOver) {
    await sleep(1000 / perSecond)
    if (isPaused || underWay.size >= MAX_UNDER_WAY) continue
    const pending = action()
      .catch(error => faults.push(error.message))
      .finally(() => underWay.delete(pending))
    underWay.add(pending)
  }
}

async function churn() {
  for (let visit = 0; !isOver; visit++) {
    const visitor = await startPeer('--join', somePeer().address).catch(error => {
      faults.push(error.message)
    })
    await sleep(10_000)
    await visitor?.stop(visit % 2 === 0 ? 'SIGTERM' : 'SIGKILL')
    count('peers come and gone')
    await sleep(5000)
  }
}

async function measure(peer, serial) {
  peer.signal('SIGUSR2')
  const { heapUsed, external, rss } = JSON.parse((await peer.waitFor(new RegExp(`memory ${serial} (.*)\n`)))[1])
  const {
    cache,
    process: { handles }
  } = await peer.status()
  return {
    otherMB: (heapUsed + external - cache.bytes) / MB,
    residentMB: rss / MB,
    cacheMB: cache.bytes / MB,
    handles,
    files: readdirSync(`/proc/${peer.pid}/fd`).length
  }
}

async function isExact(peer) {
  const box = hotBox(random)
  const rows = await postgis.query(
    'SELECT id FROM aachen WHERE ST_Intersects(geom, ST_MakeEnvelope($1, $2, $3, $4, 4326))',
    box
  )
  const { json } = await ask(peer.url, `${ITEMS}?limit=10000&bbox=${box}`, { headers: { 'cache-control': 'no-cache' } })
  return isDeepStrictEqual(idsOf(json).map(String).sort(), rows.map(({ id }) => id).sort())
}

function judge(text, isMet) {
  console.log(`${text}: ${isMet ? 'met' : 'MISSED'}`)
  if (!isMet) process.exitCode = 1
}

const startedMs = Date.now()
const load = Promise.all([
  repeat(rate, () => pick(QUERIES)()),
  repeat(rate / 3, moveBus),
  repeat(rate / 10, watchAWhile),
  repeat(rate / 80, visitBySdk),
  churn()
])
const samples = { origin: [], edge: [] }
const columns = ['otherMB', 'residentMB', 'cacheMB', 'handles', 'files']
const printRow = (first, cells) => console.log(first.padStart(7) + cells.map(cell => cell.padStart(11)).join(''))
printRow(
  '',
  Object.keys(peers).flatMap(name => columns.map((_, i) => (i === 0 ? name : '')))
)
printRow('minute', [...columns, ...columns])
for (let serial = 1; serial <= SAMPLES; serial++) {
  await sleep(Math.max(0, startedMs + (runMs * serial) / SAMPLES - Date.now()))
  // Pause the load, since the memory of requests under way would hide a slow leak.
  isPaused = true
  await Promise.all(underWay)
  agent.destroy()
  for (const [name, peer] of Object.entries(peers)) samples[name].push(await measure(peer, serial))
  isOver = serial === SAMPLES
  isPaused = isOver
  const cells = Object.values(samples).flatMap(all =>
    columns.map(column => all.at(-1)[column].toFixed(column.endsWith('MB') ? 1 : 0))
  )
  printRow(((Date.now() - startedMs) / UNIT_MS.m).toFixed(1), cells)
}
await load
console.log(
  `\n${Object.entries(done)
    .sort()
    .map(([what, times]) => `${times} ${what}`)
    .join(', ')}\n`
)

for (const [name, peer] of Object.entries(peers)) {
  for (const [figure, allowed] of Object.entries(ALLOWED_GROWTH)) {
    const [before, after] = [2, 4].map(fifth =>
      median(samples[name].slice((fifth * SAMPLES) / 5, ((fifth + 1) * SAMPLES) / 5).map(sample => sample[figure]))
    )
    judge(
      `${name} ${figure} from ${before.toFixed(1)} to ${after.toFixed(1)}, ` +
        `target at most ${(before + allowed(before)).toFixed(1)}`,
      after <= before + allowed(before)
    )
  }
  const { cpuMs, startedMs } = (await peer.status()).process
  console.log(`${name} used ${(cpuMs / (Date.now() - startedMs)).toFixed(2)} of a core`)
  const isAtRest = async () => {
    const { http, pushes, gateway } = await peer.status()
    return (
      http.activeRequests === 1 &&
      http.waitingRequests +
        http.unsentBytes +
        pushes.subscribers +
        pushes.rules +
        pushes.queuedBytes +
        gateway.connections ===
        0
    )
  }
  judge(
    `${name} holds no request, rule or socket once the clients have gone`,
    await eventually('rest', isAtRest, 15_000).catch(() => false)
  )
  judge(
    `${name} answers as PostGIS does`,
    (await Promise.all(Array.from({ length: 20 }, () => isExact(peer)))).every(Boolean)
  )
  faults.push(...peer.stderr.split('\n').filter(line => /"level":"error"|background task failed/.test(line)))
}
judge(`${faults.length} unexpected failures, target 0`, faults.length === 0)
for (const fault of faults.slice(0, 10)) console.log(`  ${fault}`)
await stopAllProcesses()
await postgis.stop()
