import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import test from 'ava'
import { Grid } from '../../../dist/model/grid/grid.js'
import { homeOf } from '../../../dist/peer/console/home.js'
import { startPeer } from '../../../dist/peer/index.js'
import { inWorld, thing } from '../../push/watch-world.js'
import { ask } from '../../support/http.js'
import { eventually, temporaryFolder } from '../../support/processes.js'
import { startSmallDemo } from './small-demo.js'

const OWN_PAGE = { 'disco-console': '1' }
const byId = (a, b) => (a.id < b.id ? -1 : 1)

test.serial(
  "an edge's cluster snapshot shows what each member's own status says, and where the cached cells are",
  async t => {
    const { origin, edges } = await startSmallDemo(t, { edgeCount: 5 })
    const peers = [origin, ...edges.running]
    const {
      explain: [plan]
    } = (await ask(origin.url, '/collections/town/items?bbox=10.197,50.097,10.203,50.103&explain=true')).json
    const expected = () =>
      peers
        .map(peer => peer.status())
        .map(({ peerId, role, zones, cache, queries, backend }) => ({
          id: peerId,
          role,
          zones,
          cellCount: cache.cells,
          queries: queries.total,
          backendQueries: backend.queries
        }))
    let view
    await eventually('the snapshot to match', async () => {
      view = (await ask(peers.at(-1).url, '/console/cluster?collection=town')).json
      const seen = view.members.map(({ id, role, zones, cellCount, counts: { queries, backendQueries } }) => ({
        id,
        role,
        zones,
        cellCount,
        queries,
        backendQueries
      }))
      return JSON.stringify(seen.sort(byId)) === JSON.stringify(expected().sort(byId))
    })
    t.like(view, { isComplete: true, silent: [], demo: undefined })
    t.is(view.members[0].id, peers.at(-1).status().peerId)
    t.is(
      view.members.flatMap(({ latencies }) => latencies).reduce((sum, count) => sum + count),
      1
    )
    const grid = new Grid(-Math.log2(plan.cellDegrees))
    const fetched = plan.parts.flatMap(({ remainder }) => remainder).map(String)
    t.true(fetched.length > 0)
    t.deepEqual(
      [...new Set(view.members.flatMap(({ cells }) => cells))].map(cell => String(grid.box(cell))).sort(),
      fetched.sort()
    )
    t.is((await ask(origin.url, '/console/cluster?collection=nowhere')).status, 404)
  }
)

test.serial('a snapshot of a larger cluster finds every peer, and gives Node no cause to warn', async t => {
  const warnings = []
  const note = ({ message }) => warnings.push(message)
  process.on('warning', note)
  t.teardown(() => process.off('warning', note))
  await inWorld({ features: [thing(1, 0.5, 0.5)], edges: 39, settings: { split: 'halves' } }, async ({ nodes }) => {
    for (const node of nodes) t.is((await node.census('')).members.length, 40)
  })
  await new Promise(resolve => setImmediate(resolve))
  t.deepEqual(warnings, [])
})

test.serial("the page needs no token and carries a policy; the cluster's figures need one", async t => {
  const {
    origin: { url }
  } = await startSmallDemo(t, {
    isOrdinary: true,
    readToken: 'read',
    baseMap: 'http://127.0.0.1:9/tiles/{z}/{x}/{y}.png'
  })
  for (const path of ['/console', '/console/']) {
    const { status, headers, body } = await ask(url, path)
    t.is(status, 200)
    t.regex(
      headers['content-security-policy'],
      /^default-src 'none'; script-src 'self'; .*img-src 'self' data: http:\/\/127.0.0.1:9; .*frame-ancestors 'none'$/
    )
    t.is(new URL(/<script [^>]*src="(.*?)"/.exec(body)[1], `${url}/maps${path}`).pathname, '/maps/console/app.js')
  }
  t.regex((await ask(url, '/console/app.js')).body, /Volodymyr Agafonkin[^]*Redistributions in binary form/)
  t.is((await ask(url, '/console/cluster')).status, 401)
  t.is((await ask(url, '/console/cluster', { headers: { authorization: 'Bearer read' } })).json.members.length, 1)
  for (const path of ['/console/index.html', '/console/..%2Froutes.js', '/console/app.js/x'])
    t.is((await ask(url, path)).status, 404)
  t.is((await ask(url, '/console', { method: 'POST' })).status, 405)
  t.is(
    (await ask(url, '/console/demo/peers', { method: 'POST', headers: { ...OWN_PAGE, authorization: 'Bearer read' } }))
      .status,
    404
  )
})

test("the page's script holds only the parts of Turf that it uses", t => {
  const script = readFileSync(new URL('../../../dist/peer/console/assets/app.js', import.meta.url), 'utf8')
  // The bundle ends with a licence notice for each package in it. All of Turf is over a hundred packages.
  const { length } = script.match(/\/\*! @turf\//g)
  t.true(length < 20, `${length} packages`)
})

test('the map opens on the bulk of the features, not on an outlier, and closer for a large collection', t => {
  const sample = [...Array.from({ length: 1000 }, (_, i) => [6 + i / 1000, 51 - i / 1000]), [100, -40]]
  const extent = [6, -40, 100, 51]
  const rounded = featureCount => homeOf({ sample, extent, featureCount }).map(degrees => Number(degrees.toFixed(2)))
  t.deepEqual(rounded(1001), [6.05, 50.05, 6.95, 50.95])
  t.deepEqual(rounded(150_000), [6.45, 50.45, 6.55, 50.55])
  t.is(homeOf({ sample: [], extent, featureCount: 0 }), extent)
})

test('a base map that could not go into the policy is refused', async t => {
  for (const baseMap of [
    'http://{s}.localhost/{z}/{x}/{y}',
    'http://localhost;script-src/{z}/{x}/{y}',
    'http://localhost/{z}/{x}',
    'http://localhost/{z}/{x}/{y}/{key}'
  ]) {
    await t.throwsAsync(startPeer({ source: 'unread.geojson', http: '127.0.0.1:0', baseMap }), {
      message: /baseMap must be an http\(s\) URL/
    })
  }
})

test.serial("only the demo's own page may add and kill peers", async t => {
  const { origin, edges } = await startSmallDemo(t, { edgeCount: 1 })
  const { url } = origin
  const victim = `/console/demo/peers/${edges.running[0].status().peerId}`
  const strangers = [
    {},
    { origin: url },
    { ...OWN_PAGE, origin: 'http://other.test' },
    { ...OWN_PAGE, origin: 'null' },
    { ...OWN_PAGE, origin: 'http://other.test', host: 'other.test' }
  ]
  for (const headers of strangers) {
    t.is((await ask(url, '/console/demo/peers', { method: 'POST', headers })).status, 403)
    t.is((await ask(url, victim, { method: 'DELETE', headers })).status, 403)
  }
  t.is((await ask(url, victim, { headers: OWN_PAGE })).status, 405)
  const preflight = await ask(url, victim, {
    method: 'OPTIONS',
    headers: { origin: 'http://other.test', 'access-control-request-method': 'DELETE' }
  })
  t.is(preflight.headers['access-control-allow-origin'], undefined)
  t.is(
    (await ask(url, `/console/demo/peers/${origin.status().peerId}`, { method: 'DELETE', headers: OWN_PAGE })).status,
    404
  )
  t.is(edges.running.length, 1)
  t.is((await ask(url, victim, { method: 'DELETE', headers: { ...OWN_PAGE, origin: url } })).status, 200)
  t.is(edges.running.length, 0)
})

test.serial('disco demo leads to its console, moves its vehicles, and outlives a killed peer', async t => {
  const main = fileURLToPath(new URL('../../../dist/peer/cli/main.js', import.meta.url))
  const child = spawn(process.execPath, [main, 'demo', '--peers', '2', '--http', '127.0.0.1:0'], {
    env: { ...process.env, TMPDIR: temporaryFolder(t) },
    stdio: ['ignore', 'pipe', 'inherit']
  })
  t.teardown(() => child.kill('SIGKILL'))
  const exit = once(child, 'exit')
  const url = await new Promise((resolve, reject) =>
    createInterface(child.stdout)
      .on('line', line => {
        if (line.endsWith('/console')) resolve(new URL(line.trim()).origin)
      })
      .on('close', () => reject(new Error('the demo printed no console URL')))
  )
  const positions = async () =>
    JSON.stringify((await ask(url, '/collections/town/items?type=vehicle&limit=3')).json.features)
  const before = await positions()
  await eventually('a move', async () => (await positions()) !== before)
  const { members, demo } = (await ask(url, '/console/cluster')).json
  t.is(demo.vehicleType, 'vehicle')
  t.is((await ask(url, `/console/demo/peers/${members[1].id}`, { method: 'DELETE', headers: OWN_PAGE })).status, 200)
  await eventually('the takeover', async () => String((await ask(url, '/status')).json.zones) === '-180,-90,180,90')
  child.kill('SIGINT')
  t.deepEqual(await exit, [0, null])
})
