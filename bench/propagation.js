// How long a commit in PostGIS takes to show in cached answers at all of four real peers, while many other rows change.
// Usage: node bench/propagation.js [--seconds 30] [--rate 1000] [--batch 5]
import { deepStrictEqual } from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { availableParallelism, cpus } from 'node:os'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import pg from 'pg'
import { seededRandom } from '../dist/runtime/random.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { startPeerProcess, stopAllProcesses } from '../test/support/processes.js'
import { applyPlan } from '../test/support/tracking.js'
import { hotBox } from './support/hot-spot.js'

const TARGET_MS = 100
const PROBES_PER_SECOND = 20
const POLL_MS = 4
const GIVE_UP_MS = 60_000
const WARM_UP_SECONDS = 3
const BOXES_PER_PEER = 15
/** Enough for every peer to take a copy of a probe's cell. */
const WARMING_READS = 6

const { values } = parseArgs({
  options: {
    seconds: { type: 'string', default: '30' },
    rate: { type: 'string', default: '1000' },
    batch: { type: 'string', default: '5' }
  }
})
const [seconds, rate, batch] = [values.seconds, values.rate, values.batch].map(Number)
if (![seconds, rate, batch].every(value => Number.isInteger(value) && value >= 1))
  throw new Error('--seconds, --rate and --batch must be whole numbers from 1')
const random = seededRandom(1)
const pick = list => list[Math.floor(random() * list.length)]

async function ask(peer, box, headers) {
  const [response] = await once(
    get(`${peer.url}/collections/aachen/items?limit=10000&bbox=${box}`, { headers }),
    'response'
  )
  const body = await text(response)
  deepStrictEqual(response.statusCode, 200, body)
  return { features: JSON.parse(body).features, isHit: /\bhit\b/.test(response.headers['cache-status']) }
}

/** Keeps to its schedule, however long each action takes. */
async function repeat(perSecond, forSeconds, action) {
  const startedMs = performance.now()
  const running = []
  while (running.length < perSecond * forSeconds) {
    const waitMs = startedMs + (1000 * running.length) / perSecond - performance.now()
    if (waitMs > 0) await sleep(waitMs)
    running.push(action(running.length))
  }
  return Promise.all(running)
}

const server = await startPostgis()
await loadAachen(server)
await applyPlan(server.url, 'planTrack', 'aachen')
const pool = new pg.Pool({ connectionString: server.url, max: 4 })
const rowsIn = box =>
  server.query(
    `SELECT id, levels::float8, ST_X(ST_Centroid(geom)) AS x, ST_Y(ST_Centroid(geom)) AS y,
      ST_Dimension(geom) = 0 AS is_point
    FROM aachen WHERE ST_Intersects(geom, ST_MakeEnvelope($1, $2, $3, $4, 4326)) ORDER BY id`,
    box
  )

// Each joiner splits the load so far, so all four come to hold a part of the hot spot.
const peers = []
const boxes = []
while (peers.length < 4) {
  peers.push(await startPeerProcess(peers.length === 0 ? ['--source', server.url] : ['--join', peers[0].address]))
  for (let i = 0; i < BOXES_PER_PEER; i++) await ask(peers.at(-1), boxes[boxes.push(hotBox(random)) - 1])
}
const cached = new Map()
for (const box of boxes) {
  await ask(pick(peers), box)
  for (const row of await rowsIn(box)) cached.set(row.id, row)
}
const points = [...cached.values()].filter(row => row.is_point)
const probes = [...new Set(Array.from({ length: 40 }, () => pick(points)))].map(({ id, x, y }) => ({
  id,
  box: [x - 1e-6, y - 1e-6, x + 1e-6, y + 1e-6]
}))
for (const { box } of probes) for (const peer of peers) for (let i = 0; i < WARMING_READS; i++) await ask(peer, box)
const ids = [...cached.keys()]
const bump = async chosen =>
  (
    await pool.query({
      name: 'bump',
      text:
        'UPDATE aachen SET levels = coalesce(levels, 0) + 1 WHERE id IN (SELECT id FROM aachen WHERE id = ANY($1) ' +
        'ORDER BY id FOR UPDATE) RETURNING levels::float8',
      values: [chosen]
    })
  ).rows

/** From the database's acknowledgement until the last peer shows it to a query that asks for no freshness. */
async function probe(count) {
  const { id, box } = probes[count % probes.length]
  const [{ levels }] = await bump([id])
  const committedMs = performance.now()
  const hits = await Promise.all(
    peers.map(async peer => {
      for (
        let waitMs = POLL_MS;
        performance.now() - committedMs < GIVE_UP_MS;
        waitMs = Math.max(POLL_MS, (performance.now() - committedMs) / 10)
      ) {
        await sleep(waitMs)
        const { features, isHit } = await ask(peer, box)
        if (Number(features.find(feature => String(feature.id) === id).properties.levels) >= levels) return isHit
      }
      throw new Error(`${peer.url} never showed the change to ${id}`)
    })
  )
  return { ms: performance.now() - committedMs, isHit: hits.every(Boolean) }
}

async function play(forSeconds) {
  const startedMs = performance.now()
  const [probed, changesPerSecond] = await Promise.all([
    repeat(PROBES_PER_SECOND, forSeconds, probe),
    repeat(rate / batch, forSeconds, () => bump(Array.from({ length: batch }, () => pick(ids)))).then(
      commits => (1000 * commits.flat().length) / (performance.now() - startedMs)
    )
  ])
  return { probed, changesPerSecond }
}

await play(Math.min(seconds, WARM_UP_SECONDS))
const { probed, changesPerSecond } = await play(seconds)
for (const [i, box] of boxes.entries()) {
  const { features } = await ask(peers[i % peers.length], box, { 'cache-control': 'no-cache' })
  const describeRow = (id, levels) => `${id} ${Number(levels)}`
  deepStrictEqual(
    features.map(({ id, properties }) => describeRow(id, properties.levels)).sort(),
    (await rowsIn(box)).map(({ id, levels }) => describeRow(id, levels)).sort()
  )
}
const applied = await Promise.all(peers.map(async peer => (await peer.status()).cache.appliedChanges))
await Promise.all([stopAllProcesses(), pool.end()])
await server.stop()

const times = probed.map(({ ms }) => ms).sort((a, b) => a - b)
const quantile = share => Number(times[Math.min(times.length - 1, Math.floor(share * times.length))].toFixed(1))
console.log(`${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}`)
console.log(
  `One origin and three edges. Every change is to one of ${ids.length} cached rows, ${batch} to a commit. ` +
    `Changes applied by peer: ${applied.join(', ')}.`
)
console.table({
  'changes a second': { measured: Math.round(changesPerSecond), target: rate },
  probes: { measured: times.length },
  'probes that were cache hits at every peer': { measured: probed.filter(({ isHit }) => isHit).length },
  'commit to visible everywhere, median ms': { measured: quantile(0.5) },
  'commit to visible everywhere, p99 ms': { measured: quantile(0.99), target: TARGET_MS },
  'commit to visible everywhere, longest ms': { measured: quantile(1) }
})
if (quantile(0.99) > TARGET_MS || changesPerSecond < 0.95 * rate) process.exitCode = 1
