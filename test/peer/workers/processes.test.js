// `disco peer --workers`, with real processes.
import { once } from 'node:events'
import { existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import test from 'ava'
import { connect } from '../../../dist/client/node.js'
import { ask, geojsonFile, idsOf, latticeFeatures, pointFeature, silentPort } from '../../support/http.js'
import { testNeeding } from '../../support/needs.js'
import { freePort, hasPostgis, startPostgis } from '../../support/postgis.js'
import {
  DiscoProcess,
  eventually,
  runDisco,
  startPeerProcess,
  stopAllProcesses,
  temporaryFolder
} from '../../support/processes.js'
import { openEventStream } from '../../support/watch-clients.js'

const FEATURES = latticeFeatures(500)
const ALL = '/collections/town/items?bbox=5.99,49.99,6.06,50.02&limit=1000'
const WRITES = { env: { DISCO_WRITE_TOKEN: 'w' } }
const town = () => ['--source', geojsonFile('town', FEATURES)]
const two = ['--workers', '2']

test.afterEach.always(stopAllProcesses)

/** On a connection of its own, so that successive requests reach the workers in turn. */
function askAnew({ url }, path, { headers, ...options } = {}) {
  return ask(url, path, { ...options, headers: { connection: 'close', ...headers } })
}

function write(peer, method, path, body) {
  const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/geo+json'
  const headers = { authorization: 'Bearer w', 'content-type': type }
  return askAnew(peer, `/collections/town/items${path}`, { method, headers, body: JSON.stringify(body) })
}

const statusOf = async peer => (await askAnew(peer, '/status')).json
const workersOf = async peer => (await statusOf(peer)).workers

async function answersAll(t, peer, times = 4) {
  for (let i = 0; i < times; i++) {
    const { status, json, body } = await askAnew(peer, ALL)
    t.is(status, 200, body.slice(0, 200))
    t.deepEqual(
      idsOf(json).sort((a, b) => a - b),
      idsOf({ features: FEATURES })
    )
  }
}

function isAlive(pid) {
  try {
    process.kill(pid, 0)
    // An orphan that has ended stays in the process table until somebody reaps it.
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'))
  } catch {
    return false
  }
}

async function kill(...pids) {
  for (const pid of pids) process.kill(pid, 'SIGKILL')
  await eventually('their end', () => !pids.some(isAlive))
}

function restarted(peer, restarts) {
  return eventually('the restart', async () => {
    const workers = await workersOf(peer)
    return (
      workers?.every((each, i) => each.state === 'serving' && each.restarts === restarts[i] && each.peerId) && workers
    )
  })
}

async function countersOf(peer) {
  const lines = (await askAnew(peer, '/metrics')).body.matchAll(/^(\w+_(?:total|bucket|sum|count)(?:\{.*\})?) (\S+)$/gm)
  return new Map([...lines].map(([, name, value]) => [name, Number(value)]))
}

function logOf({ stderr }) {
  return stderr.trimEnd().split('\n').map(JSON.parse)
}

test.serial('workers share one port, one import and the cache, and report as one', async t => {
  const peer = await startPeerProcess([...town(), '--cache', '60MB'], { env: { DISCO_WORKERS: '3' } })
  t.is(peer.stdout.match(/serving at|--join/g).length, 2)
  t.regex(peer.stdout, /^Workers: 3, sharing 60MB of cache$/m)
  await Promise.all(Array.from({ length: 30 }, () => answersAll(t, peer, 1)))
  for (let i = 0; i < 3; i++) {
    t.like(await statusOf(peer), { queries: { total: 30 }, cache: { capacityBytes: 60 * 2 ** 20 } })
    t.is((await countersOf(peer)).get('disco_queries_total'), 30)
  }
  const before = await workersOf(peer)
  await answersAll(t, peer, 12)
  const { workers, zones, peerId } = await statusOf(peer)
  t.deepEqual(
    workers.map(({ queries }, i) => queries.total - before[i].queries.total),
    [4, 4, 4]
  )
  t.deepEqual(
    workers.map(({ cache }) => cache.capacityBytes / 2 ** 20),
    [20, 20, 20]
  )
  t.is(Math.round(zones.reduce((area, [w, s, e, n]) => area + (e - w) * (n - s), 0)), 360 * 180)
  t.true(peer.address.endsWith(peerId))

  // As a terminal's Ctrl-C does.
  for (const { pid } of workers) process.kill(pid, 'SIGINT')
  t.like(await peer.stop('SIGINT'), { code: 0 })
  t.false(workers.some(({ pid }) => isAlive(pid)))
  const log = logOf(peer)
  t.deepEqual(
    log.filter(({ level }) => level !== 'info'),
    []
  )
  t.deepEqual(
    log.filter(({ msg, file }) => msg === 'importing' && file).map(({ worker }) => worker),
    [1]
  )
})

test.serial('any worker may die, or all: the port stays open, counters never fall, and the address holds', async t => {
  const peer = await startPeerProcess([...town(), ...two, '--listen', '/ip4/127.0.0.1/tcp/0'], WRITES)
  const restarts = [0, 0]
  for (const victims of [[0], [1], [0, 1]]) {
    await answersAll(t, peer)
    const [counters, before] = [await countersOf(peer), await workersOf(peer)]
    await kill(...victims.map(i => before[i].pid))
    for (const i of victims) restarts[i]++
    if (victims.length === 1) {
      await answersAll(t, peer)
      t.is((await write(peer, 'PATCH', '/1', { properties: { levels: 7 } })).status, 200)
    } else t.is((await askAnew(peer, '/livez')).status, 200)
    const after = await restarted(peer, restarts)
    t.deepEqual(
      after.map(({ addresses }) => addresses),
      before.map(({ addresses }) => addresses)
    )
    t.is(after[victims[0]].lastExit, 'it ended with SIGKILL')
    const later = await countersOf(peer)
    t.deepEqual(
      [...counters].filter(([name, value]) => !/^disco_worker_c/.test(name) && !(later.get(name) >= value)),
      []
    )
    t.is((await statusOf(peer)).cache.capacityBytes, 256 * 2 ** 20)
  }
  await answersAll(t, await startPeerProcess(['--join', peer.address]), 1)

  const workers = await workersOf(peer)
  await peer.stop('SIGKILL')
  await eventually('the orphans to end', () => !workers.some(({ pid }) => isAlive(pid)))
})

test.serial('a worker that hangs is passed over and killed, and its waiting connection goes to another', async t => {
  const peer = await startPeerProcess([...town(), ...two])
  const [, { pid }] = await workersOf(peer)
  process.kill(pid, 'SIGSTOP')
  let answered = 0
  const asked = Array.from({ length: 10 }, () => askAnew(peer, '/livez').then(() => answered++))
  await eventually('all but one answer', () => answered >= 9)
  await Promise.all(asked)
  t.regex((await restarted(peer, [0, 1]))[1].lastExit, /did not answer/)
  t.is((await statusOf(peer)).limitsReached['workers.silenceMs'], 1)
})

test.serial(
  'a worker that keeps crashing is restarted ever later, and the command fails if no other is left',
  async t => {
    const peer = await startPeerProcess([...town(), '--workers', '1'])
    for (let restarts = 0; restarts < 5; restarts++) await kill((await restarted(peer, [restarts]))[0].pid)
    const { code, stderr } = await peer.ended
    t.is(code, 1)
    t.deepEqual(stderr.match(/(?<="pauseMs":)\d+/g), ['250', '500', '1000', '2000'])
    t.regex(stderr, /\ndisco: The workers keep failing.*SIGKILL\n$/)
  }
)

test.serial('SIGTERM replaces one worker, which serves the same data although the file has changed', async t => {
  const source = town()
  const peer = await startPeerProcess([...source, ...two])
  writeFileSync(source[1], JSON.stringify({ type: 'FeatureCollection', features: latticeFeatures(3) }))
  process.kill((await workersOf(peer))[0].pid, 'SIGTERM')
  await peer.waitFor(/serves again/, 'stderr')
  t.like((await restarted(peer, [1, 0]))[0], { role: 'edge', lastExit: 'it was stopped' })
  await answersAll(t, peer)
})

test.serial('writes at all workers reach one store, and the watches and SDK clients of all', async t => {
  const peer = await startPeerProcess([...town(), ...two], WRITES)
  const watch = () => openEventStream(`${peer.url}/collections/town/watch?bbox=7,51,7.1,51.1`)
  const streams = [await watch(), await watch()]
  const feature = pointFeature(undefined, [7.05, 51.05], { type: 'new' })
  const created = await Promise.all(Array.from({ length: 20 }, () => write(peer, 'POST', '', feature)))
  const ids = created.map(({ json }) => json.id).sort()
  t.is(new Set(ids).size, 20)
  for (const { events } of streams) {
    const entered = () => events.filter(({ kind }) => kind === 'enter').map(({ data }) => data.id)
    await eventually('the events', () => entered().length >= 20)
    t.deepEqual(entered().sort(), ids)
  }
  for (let i = 0; i < 2; i++) {
    const client = connect(peer.url)
    t.teardown(() => client.close())
    t.deepEqual(idsOf(await client.query('town', { bbox: [7, 51, 7.1, 51.1] })).sort(), ids)
  }
  t.is((await statusOf(peer)).gateway.connections, 2)
  t.like(await peer.stop(), { code: 0 })
  await Promise.all(streams.map(({ ended }) => ended))
})

test.serial('with --drain, every worker fails readiness and serves on, until a second signal', async t => {
  const peer = await startPeerProcess([...town(), ...two, '--drain', '1h'])
  const workers = await workersOf(peer)
  // As a service manager does that signals every process.
  for (const { pid } of [peer, ...workers]) process.kill(pid, 'SIGTERM')
  await peer.waitFor(/leaving/, 'stderr')
  for (let i = 0; i < 2; i++) t.like(await askAnew(peer, '/readyz'), { status: 503, body: 'draining\n' })
  await answersAll(t, peer)
  await eventually('the end', () => (peer.signal('SIGTERM'), peer.hasEnded))
  t.like(await peer.ended, { code: 143 })
  t.false(workers.some(({ pid }) => isAlive(pid)))
})

test.serial('a data folder goes from a lone peer to workers and back, with its identities and caches', async t => {
  const dataDir = temporaryFolder()
  const args = [...town(), '--data-dir', dataDir]
  const runs = []
  for (const count of [undefined, 2, 3, undefined]) {
    const peer = await startPeerProcess(count === undefined ? args : [...args, '--workers', String(count)])
    const { cache, workers } = await statusOf(peer)
    runs.push({ address: peer.address, isWarm: cache.cells > 0, second: workers?.[1].addresses })
    await answersAll(t, peer, 12)
    if (count === 2) t.regex((await runDisco(['peer', ...args, '--http', '127.0.0.1:0'])).stderr, /Another peer/)
    t.like(await peer.stop(), { code: 0 })
  }
  t.is(new Set(runs.map(({ address }) => address)).size, 1)
  t.deepEqual(
    runs.map(({ isWarm }) => isWarm),
    [false, true, true, true]
  )
  t.deepEqual(runs[2].second, runs[1].second)
  t.is(readdirSync(join(dataDir, 'stores')).length, 1)
  t.true(existsSync(join(dataDir, 'workers', '3', 'cache.bin')))
})

for (const env of [{}, { DISCO_SECRET: 's' }]) {
  test.serial(`workers join a cluster as edges and hand their zones back, with ${JSON.stringify(env)}`, async t => {
    const origin = await startPeerProcess(town(), { env })
    const edges = await startPeerProcess(['--join', origin.address, ...two], { env })
    t.deepEqual(
      (await workersOf(edges)).map(({ role }) => role),
      ['edge', 'edge']
    )
    await answersAll(t, edges)
    t.like(await edges.stop(), { code: 0 })
    await eventually('the zones to return', async () => String((await origin.status()).zones) === '-180,-90,180,90')
    t.is((await origin.status()).overlay.takeovers, 0)
  })
}

async function freePortPair() {
  for (;;) {
    const port = await freePort()
    const next = createServer().listen(port + 1, '127.0.0.1')
    const isFree = await once(next, 'listening').then(
      () => true,
      () => false
    )
    await new Promise(resolve => next.close(resolve))
    if (isFree) return port
  }
}

test.serial('fixed ports count up, and workers reach each other even where their announced ports do not', async t => {
  const [listened, announced] = [await freePortPair(), await freePortPair()]
  const at = port => `/ip4/127.0.0.1/tcp/${port}`
  const args = [...town(), ...two, '--listen', at(listened)]
  const peer = await startPeerProcess([...args, '--announce', at(announced)])
  const workers = await workersOf(peer)
  t.deepEqual(
    workers.map(({ addresses }) => addresses[0].split('/p2p')[0]),
    [at(announced), at(announced + 1)]
  )
  t.deepEqual(workers[1].neighbors, [workers[0].peerId])
  await peer.stop()

  await silentPort(t, listened + 1)
  const { code, stderr } = await runDisco(['peer', ...args, '--http', '127.0.0.1:0'])
  t.is(code, 1)
  t.deepEqual(stderr.match(/^disco:.*/gm), [
    `disco: Cannot listen for peers on ${at(listened + 1)}: the port is in use.`
  ])
})

test.serial('while workers start the port is alive and not ready, and a signal ends the start', async t => {
  const { port, sockets } = await silentPort(t)
  const http = `127.0.0.1:${await freePort()}`
  const peer = new DiscoProcess(['peer', ...two, '--http', http, '--join', `/ip4/127.0.0.1/tcp/${port}`])
  await eventually('the dial', () => sockets.length > 0)
  t.like(await askAnew({ url: `http://${http}` }, '/readyz'), { status: 503, body: 'starting\n' })
  t.like(await peer.stop(), { code: 0, stdout: '' })
})

const withPostgis = testNeeding({ PostGIS: hasPostgis })

async function townInPostgis(t) {
  const server = await startPostgis()
  t.teardown(server.stop)
  await server.query(`CREATE TABLE town (id int PRIMARY KEY, levels int, geom geometry(Point, 4326));
    INSERT INTO town SELECT i + 1, 0, ST_Point(6 + i % 50 / 1000.0, 50 + i / 50 / 1000.0)
    FROM generate_series(0, 499) i`)
  return server
}

withPostgis('two workers reach PostGIS, so that misses are answered while either is dead', async t => {
  const server = await townInPostgis(t)
  const peer = await startPeerProcess(['--source', server.url, '--workers', '3'])
  const workers = await workersOf(peer)
  t.deepEqual(
    workers.map(({ role }) => role),
    ['origin', 'origin', 'edge']
  )
  await kill(workers[0].pid)
  await answersAll(t, peer)
  t.is((await restarted(peer, [1, 0, 0]))[0].role, 'origin')
})

/** Each write goes to one worker, and the reads that follow it to all. */
async function readsItsWrites(t, peer) {
  await answersAll(t, peer, 18)
  for (let levels = 100; levels < 120; levels++) {
    t.is((await write(peer, 'PATCH', '/1', { properties: { levels } })).status, 200)
    const pages = await Promise.all([1, 2, 3].map(() => askAnew(peer, ALL)))
    for (const { json } of pages) t.is(json.features.find(({ id }) => id === 1).properties.levels, levels)
  }
}

test.serial('a write shows at once at every worker', async t => {
  const lazily = ['--max-staleness', '1h', '--updates', 'lazy']
  await readsItsWrites(t, await startPeerProcess([...town(), '--workers', '3', ...lazily], WRITES))
})

withPostgis('a write to a table with no change log shows at once at every worker', async t => {
  const args = ['--source', (await townInPostgis(t)).url, '--workers', '3', '--revalidate-after', 'never']
  await readsItsWrites(t, await startPeerProcess(args, WRITES))
})
