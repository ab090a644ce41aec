// The time from a commit in PostGIS to its delivery, with live subscribers on their own connections to a real peer.
// Usage: node bench/push-latency.js [--subscribers 1000] [--rate 1000] [--seconds 10] [--per-commit 1,10]
//                                   [--edge] [--scheduler edf]
import { availableParallelism, cpus } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import pg from 'pg'
import { intersectsBox } from '../dist/model/filter/expression.js'
import { seededRandom } from '../dist/runtime/random.js'
import { startPostgis } from '../test/support/postgis.js'
import { eventually, runDisco, startPeerProcess, stopAllProcesses } from '../test/support/processes.js'
import { SocketWatches, openEventStream } from '../test/support/watch-clients.js'

const TARGET_MEDIAN_MS = 15
const TARGET_ON_TIME = 0.99
const DEADLINE_MS = 250
const VEHICLES = 5000
const WRITERS = 4
const WARM_UP_SECONDS = 3
/** The fences' total area over the town's: about how many subscribers each change reaches. */
const OVERLAP = 2

const text = value => ({ type: 'string', default: value })
const { values } = parseArgs({
  options: {
    subscribers: text('1000'),
    rate: text('1000'),
    seconds: text('10'),
    'per-commit': text('1,10'),
    scheduler: text('edf'),
    edge: { type: 'boolean' }
  }
})
const [subscriberCount, rate, seconds] = [values.subscribers, values.rate, values.seconds].map(Number)
const commitSizes = values['per-commit'].split(',').map(Number)
if (![subscriberCount, rate, seconds, ...commitSizes].every(number => number >= 1))
  throw new Error('Every number must be at least 1.')

const random = seededRandom(1)
const nowMs = () => performance.timeOrigin + performance.now()
const holds = ([west, south, east, north], [x, y]) => west <= x && x <= east && south <= y && y <= north
const degrees = value => Number(value.toFixed(6))
const places = Array.from({ length: VEHICLES }, () => [degrees(random() / 4), degrees(random() / 4)])
let delaysMs = []
let lastVehicle = 0

/** Half of the subscribers use server-sent events, and the others WebSockets. */
async function subscribe(url, index) {
  const [x, y, half] = [random() / 4, random() / 4, Math.sqrt(OVERLAP / subscriberCount) / 8]
  const subscriber = { box: [x - half, y - half, x + half, y + half], members: new Map(), isReady: false }
  const receive = (kind, id, feature) => {
    subscriber.isReady ||= kind === 'ready'
    if (kind === 'leave') subscriber.members.delete(id)
    if (kind !== 'enter' && kind !== 'update') return
    subscriber.members.set(id, feature.geometry.coordinates)
    if (subscriber.isReady) delaysMs.push(nowMs() - feature.properties.written_ms)
  }
  if (index % 2 === 0) {
    const onEvent = ({ kind, data }) => receive(kind, data.id, data)
    subscriber.link = await openEventStream(
      `${url}/collections/vehicles/watch?bbox=${subscriber.box}&within=${DEADLINE_MS}ms`,
      { onEvent }
    )
  } else {
    subscriber.link = await new SocketWatches().connect(url)
    const rule = { collection: 'vehicles', filter: intersectsBox(subscriber.box), withinMs: DEADLINE_MS }
    subscriber.link.watch(rule, ({ kind, id, json }) => receive(kind, id, json && JSON.parse(Buffer.from(json))))
  }
  return subscriber
}

/**
 * Moves vehicles at a steady rate, whether or not earlier commits have ended. Gives the places written, and the rate
 * reached.
 */
async function drive(pool, perCommit, forSeconds) {
  const statement = {
    name: 'move',
    text: `UPDATE vehicles SET geom = ST_SetSRID(ST_MakePoint(x, y), 4326),
        written_ms = 1000 * extract(epoch FROM clock_timestamp())
      FROM unnest($1::int[], $2::float8[], $3::float8[]) AS moved (id, x, y) WHERE vehicles.id = moved.id`
  }
  const startedMs = nowMs()
  const written = []
  const commits = []
  const lastCommits = new Map()
  while (written.length < rate * forSeconds) {
    const waitMs = startedMs + (1000 * written.length) / rate - nowMs()
    if (waitMs > 0) await sleep(waitMs)
    const ids = Array.from({ length: perCommit }, () => (lastVehicle = (lastVehicle + 1) % VEHICLES))
    // So that a vehicle's moves commit in the order in which they were made.
    await Promise.all(ids.map(id => lastCommits.get(id)))
    const moved = ids.map(
      id => (places[id] = places[id].map(each => degrees(each + (0.1 + random()) * (random() < 0.5 ? -0.001 : 0.001))))
    )
    written.push(...moved)
    commits.push(pool.query({ ...statement, values: [ids, moved.map(([x]) => x), moved.map(([, y]) => y)] }))
    for (const id of ids) lastCommits.set(id, commits.at(-1))
  }
  await Promise.all(commits)
  return { written, reached: (1000 * written.length) / (nowMs() - startedMs) }
}

/** How many subscribers hold something else than a scan finds, once they have had time. */
async function countWrong(subscribers) {
  const isWrong = ({ box, members }) =>
    members.size !== places.filter(place => holds(box, place)).length ||
    [...members].some(([id, [x, y]]) => x !== places[id][0] || y !== places[id][1])
  await sleep(2 * DEADLINE_MS)
  await eventually('the last pushes', () => !subscribers.some(isWrong), 20_000).catch(() => {})
  return subscribers.filter(isWrong).length
}

console.log(`${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}`)
console.log(
  `${subscriberCount} subscribers at ${values.edge ? 'an edge' : 'the origin'}, half by server-sent events and ` +
    `half by WebSocket. Delays count from the row's update,`
)
console.log(
  'just before its commit, which does not wait for the disk. ' +
    'A push that was superseded counts as having missed its deadline.'
)
const server = await startPostgis()
const pool = new pg.Pool({ connectionString: server.url, max: WRITERS })
const subscribers = []
try {
  await server.query(
    'CREATE TABLE vehicles (id int PRIMARY KEY, type text, written_ms float8, geom geometry(Point, 4326)); ' +
      'CREATE INDEX ON vehicles USING gist (geom)'
  )
  await server.query(
    `INSERT INTO vehicles VALUES ${places.map(([x, y], id) => `(${id}, 'bus', 0, 'SRID=4326;POINT(${x} ${y})')`)}; ` +
      'ANALYZE vehicles'
  )
  const tracking = await runDisco(['track', '--source', server.url, 'vehicles'])
  if (tracking.code !== 0) throw new Error(tracking.stderr)
  const origin = await startPeerProcess(['--source', server.url, '--scheduler', values.scheduler])
  const peer = values.edge
    ? await startPeerProcess(['--join', origin.address, '--scheduler', values.scheduler])
    : origin
  while (subscribers.length < subscriberCount) {
    subscribers.push(
      ...(await Promise.all(
        Array.from({ length: Math.min(50, subscriberCount - subscribers.length) }, (_, i) => subscribe(peer.url, i))
      ))
    )
  }
  await eventually('every subscriber to be ready', () => subscribers.every(({ isReady }) => isReady))
  await drive(pool, commitSizes.at(-1), WARM_UP_SECONDS)
  await countWrong(subscribers)

  const rows = []
  for (const perCommit of commitSizes) {
    delaysMs = []
    const { written, reached } = await drive(pool, perCommit, seconds)
    const wrong = await countWrong(subscribers)
    const due = subscribers.reduce((sum, { box }) => sum + written.filter(place => holds(box, place)).length, 0)
    const quantile = share => Number(delaysMs.sort((a, b) => a - b)[Math.floor(share * delaysMs.length)].toFixed(1))
    const onTime = delaysMs.filter(delayMs => delayMs <= DEADLINE_MS).length / due
    rows.push({
      'changes a commit': perCommit,
      'changes a second': Math.round(reached),
      pushes: due,
      'median ms': quantile(0.5),
      'p99 ms': quantile(0.99),
      'on time': Number(onTime.toFixed(4)),
      wrong
    })
    if (quantile(0.5) > TARGET_MEDIAN_MS || onTime < TARGET_ON_TIME || onTime > 1 || wrong > 0 || reached < 0.95 * rate)
      process.exitCode = 1
  }
  console.table({
    ...rows,
    target: { 'changes a second': rate, 'median ms': TARGET_MEDIAN_MS, 'on time': TARGET_ON_TIME, wrong: 0 }
  })
} finally {
  for (const { link } of subscribers) link.close()
  await pool.end()
  await stopAllProcesses()
  await server.stop()
}
