// Deadlines against a slow back end: across peers in simulated time, and then over HTTP.
import test from 'ava'
import { QueryGate } from '../../../dist/backend/query-gate.js'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { and, intersectsBox } from '../../../dist/model/filter/expression.js'
import { boxesIntersect } from '../../../dist/model/geometry/box.js'
import { startPeer } from '../../../dist/peer/index.js'
import { startNode } from '../../../dist/peer/node/node.js'
import { sleep } from '../../../dist/runtime/clock.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { silentLog } from '../../../dist/runtime/log.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { VirtualTestbed } from '../../../dist/sim/engine/virtual/network.js'
import { MemoryIndex, memorySource } from '../../../dist/sim/workload/data/memory-source.js'
import { THINGS, thing } from '../../push/watch-world.js'
import { ask, idsOf, latticeFeatures, sendRaw } from '../../support/http.js'
import { startOgcApiMock } from '../../support/ogcapi-mock.js'
import { eventually, runDisco } from '../../support/processes.js'

const SLOW_MS = 2000
/** One in the middle of each of 8 by 8 cells. */
const RECORDS = packFeatures(
  Array.from({ length: 64 }, (_, i) => thing(i, ((i % 8) + 0.5) / 8, ((i >> 3) + 0.5) / 8)),
  'type'
)
const boxAround = (first, last = first) => [...RECORDS[first].envelope.slice(0, 2), ...RECORDS[last].envelope.slice(2)]
const sortedIds = ({ records }) => records.map(({ id }) => id).sort((a, b) => a - b)

/** An origin and three edges, on a database that takes one slow query at a time. `read` lists the ids of each. */
async function inCluster(scenario) {
  const random = seededRandom(1)
  const testbed = new VirtualTestbed({ latencyMs: 5, bytesPerSecond: 1e7, loss: 0 }, random)
  const { clock } = testbed
  const index = new MemoryIndex({ ...THINGS, sample: RECORDS.map(({ envelope }) => envelope.slice(0, 2)) }, RECORDS)
  const gate = new QueryGate('the database', 1, 600_000, new LimitCounter(), () => clock.now())
  const read = []
  const query = (asked, signal) =>
    gate.run(
      signal,
      async () => {
        read.push(sortedIds(index.page(asked)))
        await sleep(clock, SLOW_MS)
        return index.page(asked)
      },
      asked
    )
  await testbed.run(async () => {
    const nodes = []
    while (nodes.length < 4) {
      const source = nodes.length === 0 ? { ...memorySource(index, clock, {}), query } : undefined
      const settings = {
        join: nodes[0]?.status().addresses,
        revalidateAfterMs: Infinity,
        cachePolicy: 'lru',
        followLoad: false
      }
      nodes.push(await startNode({ ...(await testbed.boot(nodes.length)), random, log: silentLog, source }, settings))
    }
    await sleep(clock, 5000)
    const askAt = (node, box, { withinMs, signal, ...rest } = {}) =>
      node.query(
        {
          collection: 'things',
          filter: box ? intersectsBox(box) : and([]),
          limit: 100,
          deadlineMs: withinMs && clock.now() + withinMs,
          ...rest
        },
        signal
      )
    await scenario({ nodes, clock, read, askAt, pass: delayMs => sleep(clock, delayMs) })
  })
  gate.close()
}

test('at the deadline every peer gives an error, or all that is cached and the regions of the rest', t =>
  inCluster(async ({ nodes, clock, askAt }) => {
    const cached = sortedIds(await askAt(nodes[0], boxAround(0, 31)))
    void askAt(nodes[0], null)
    for (const node of nodes) {
      const startedMs = clock.now()
      t.like(await t.throwsAsync(askAt(node, boxAround(0, 63), { withinMs: 150 })), { kind: 'late' })
      const partial = await askAt(node, boxAround(0, 63), { withinMs: 150, allowPartial: true })
      t.true(clock.now() - startedMs <= 300)
      t.deepEqual(sortedIds(partial), cached)
      t.deepEqual(
        RECORDS.filter(({ envelope }) => !partial.missing.some(box => boxesIntersect(box, envelope))).map(
          ({ id }) => id
        ),
        cached
      )
      t.deepEqual((await askAt(node, boxAround(0, 31), { withinMs: 150, allowPartial: true })).missing, [])
    }
  }))

test('fetches run by deadline, whichever peers own their cells', t =>
  inCluster(async ({ nodes, read, askAt, pass }) => {
    const answers = []
    for (const [i, [id, withinMs]] of [[0], [7], [56, 20_000], [63, 10_000], [27, 15_000]].entries()) {
      answers.push(askAt(nodes[i % 4], boxAround(id), { withinMs }))
      await pass(100)
    }
    await Promise.all(answers)
    t.deepEqual(read, [[0], [63], [27], [56], [7]])
  }))

test('a queued fetch that nobody waits for never reaches the database, and one that has begun is cached', t =>
  inCluster(async ({ nodes, read, askAt, pass }) => {
    for (const [i, node] of nodes.entries()) {
      const [begun, overdue, abandoned, shared] = [0, 7, 56, 60].map(id => id + 8 * (id < 8 ? i : -i))
      const controller = new AbortController()
      const { signal } = controller
      read.length = 0
      await t.throwsAsync(askAt(node, boxAround(begun), { withinMs: 200 }))
      const given = [
        [boxAround(overdue), { withinMs: 200 }],
        [null, { withinMs: 200 }],
        [boxAround(abandoned), { signal }],
        [boxAround(shared), { signal }]
      ].map(([box, options]) =>
        askAt(node, box, options).then(
          () => 'answered',
          () => 'failed'
        )
      )
      const withoutDeadline = askAt(nodes[(i + 1) % 4], boxAround(shared))
      await pass(300)
      controller.abort()
      t.deepEqual(sortedIds(await withoutDeadline), [shared])
      t.deepEqual(await Promise.all(given), Array(4).fill('failed'))
      await pass(5 * SLOW_MS)
      t.deepEqual(sortedIds(await askAt(node, boxAround(begun), { withinMs: 200 })), [begun])
      t.deepEqual(read, [[begun], [shared]])
    }
  }))

test('a query that comes just as a fetch is withdrawn is still answered', t =>
  inCluster(async ({ nodes, askAt, pass }) => {
    for (let lagMs = 0; lagMs < 32; lagMs += 2) {
      const controller = new AbortController()
      const busy = askAt(nodes[0], null)
      askAt(nodes[1], boxAround(2 * lagMs), { signal: controller.signal }).catch(() => {})
      await pass(100)
      controller.abort()
      await pass(lagMs / 2)
      t.deepEqual(sortedIds(await askAt(nodes[1], boxAround(2 * lagMs))), [2 * lagMs])
      await busy
    }
  }))

test.serial('over HTTP and in disco query, a late answer is a 504 or says what it lacks', async t => {
  const features = latticeFeatures(2500)
  const ogcApi = await startOgcApiMock({ town: features }, { cap: 10_000 })
  const settings = {
    http: '127.0.0.1:0',
    revalidateAfterMs: Infinity,
    cachePolicy: 'lru',
    collections: { town: { gridLevel: 7 } }
  }
  const peer = await startPeer({
    source: ogcApi.url,
    backend: { maxConcurrentQueries: 1, timeoutMs: 600_000 },
    ...settings
  })
  t.teardown(() => peer.close().then(ogcApi.stop))
  const items = parameters => ask(peer.url, `/collections/town/items?limit=10000&${parameters}`)
  const cached = idsOf((await items('bbox=6,50,6.01,50.01')).json)
  ogcApi.habits.intercept = () => true
  const everything = 'bbox=6,50,6.05,50.05'

  for (const parameters of [everything, 'levels=1', 'near=6.04,50.04&nearest=3'])
    t.like((await items(`${parameters}&within=20ms`)).json, { status: 504 })
  for (const parameters of [everything, `${everything}&explain=true`, 'near=6.04,50.04&nearest=3']) {
    const { status, headers, json } = await items(`${parameters}&within=20ms&partial=true`)
    t.deepEqual(
      [status, headers['cache-control'], headers.etag, json.numberMatched],
      [200, 'no-store', undefined, undefined]
    )
    const isNamed = ({ geometry: { coordinates } }) =>
      json.missing.some(box => boxesIntersect(box, [...coordinates, ...coordinates]))
    t.true(isNamed({ geometry: { coordinates: [6.04, 50.04] } }))
    const ids = new Set(idsOf(json))
    if (parameters.startsWith('bbox'))
      t.true(features.every(feature => ids.has(feature.id) || isNamed(feature)) && cached.every(id => ids.has(id)))
  }
  const whole = await items('bbox=6,50,6.01,50.01&within=0&partial=true')
  t.deepEqual(
    [whole.json.missing, whole.json.numberMatched, whole.headers['cache-control']],
    [undefined, cached.length, 'no-cache']
  )
  for (const bad of ['within=500', 'within=-1s', 'within=2h', 'partial=yes'])
    t.regex((await items(bad)).json.detail, /^(within|partial) must be/)

  const { code, stdout, stderr } = await runDisco([
    'query',
    '--url',
    peer.url,
    '--bbox',
    '6,50,6.05,50.05',
    '--within',
    '20ms',
    '--partial'
  ])
  t.is(code, 3)
  t.true(stderr.includes(JSON.stringify(JSON.parse(stdout).missing)))

  const socket = sendRaw(peer.url, 'GET /collections/town/items?bbox=7,51,7.001,51.001 HTTP/1.1\r\nHost: a\r\n\r\n')
  await eventually('the query', () => peer.status().http.activeRequests === 1)
  socket.destroy()
  await eventually('its end, while the source is still silent', () => peer.status().http.activeRequests === 0)
})
