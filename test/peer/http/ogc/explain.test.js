// `explain`, on two real peers.
import { dirname, join } from 'node:path'
import test from 'ava'
import { startPeer } from '../../../../dist/peer/index.js'
import { ask, geojsonFile, idsOf, latticeFeatures } from '../../../support/http.js'
import { eventually, runDisco } from '../../../support/processes.js'

const peers = []
const items = search => ask(peers[1].url, `/collections/town/items?limit=10000&${search}`)
const statuses = () => Promise.all(peers.map(async ({ url }) => (await ask(url, '/status')).json))
const holds = ([west, south, east, north], [x, y]) => west <= x && x <= east && south <= y && y <= north
const cellsIn = ({ parts }, role) =>
  parts
    .flatMap(part => part[role])
    .map(String)
    .sort()

test.before(async () => {
  const source = geojsonFile('town', latticeFeatures(3000))
  const options = name => ({ http: '127.0.0.1:0', dataDir: join(dirname(source), name) })
  peers.push(await startPeer({ source, ...options('origin') }))
  peers.push(await startPeer({ join: (await statuses())[0].addresses, ...options('edge') }))
  await eventually('neighbours', async () => (await statuses()).every(({ neighbors }) => neighbors.length === 1))
})

test.after.always(() => Promise.all(peers.map(peer => peer.close())))

test.serial('the plan names each cell once, as probe or remainder, under the peer whose zone holds it', async t => {
  const [small] = (await items('bbox=6.001,50.001,6.01,50.01&type=shop&explain=true')).json.explain
  t.like(small, { choice: 'fill', parts: [{ probe: [], fetchedTypes: ['shop'] }] })

  const { json } = await items('bbox=6,50,6.05,50.06&type=shop&explain=true')
  const [plan] = json.explain
  t.deepEqual(cellsIn(plan, 'probe'), cellsIn(small, 'remainder'))
  const cells = plan.parts.flatMap(({ probe, remainder }) => [...probe, ...remainder])
  t.is(new Set(cells.map(String)).size, cells.length)
  t.true(
    json.features.length === 1000 &&
      json.features.every(({ geometry }) => cells.some(cell => holds(cell, geometry.coordinates)))
  )
  for (const [i, { peerId, zones }] of (await statuses()).entries()) {
    const part = plan.parts.find(({ peer }) => peer === peerId)
    t.is(part.hops, 1 - i)
    t.true(
      part.remainder.every(([west, south]) =>
        zones.some(zone => holds(zone, [west + plan.cellDegrees / 2, south + plan.cellDegrees / 2]))
      )
    )
  }

  const again = await items('bbox=6,50,6.05,50.06&type=shop&explain')
  t.is(again.json.explain[0].choice, 'probe')
  t.deepEqual(cellsIn(again.json.explain[0], 'probe'), cells.map(String).sort())
  const plain = await items('bbox=6,50,6.05,50.06&type=shop&explain=false')
  t.is(plain.json.explain, undefined)
  t.deepEqual(idsOf(plain.json).sort(), idsOf(json).sort())
  t.not(plain.headers.etag, again.headers.etag)
})

test.serial('disco query --explain', async t => {
  const { stdout } = await runDisco([
    'query',
    '--url',
    peers[1].url,
    '--bbox',
    '6.001,50.001,6.002,50.002',
    '--type',
    'amenity',
    '--explain'
  ])
  const lines = [
    /^(fill|widen): .+\n/,
    / {2}peer \w+, \d hops?\n/,
    / {4}probe +none\n/,
    / {4}remainder +1 cell of [\d.]+° in [\d.,]+\n/,
    / {4}fetched +(amenity|all types)\n$/
  ]
  t.regex(stdout, new RegExp(lines.map(({ source }) => source).join('')))
})

test.serial('a query with no region reads one cell, a search has one plan, and a wrong value is refused', async t => {
  t.like((await items('levels=3&explain=true')).json.explain, [
    { choice: 'fill', parts: [{ remainder: [[-180, -90, 180, 90]] }] }
  ])
  t.is((await items('near=6,50&nearest=1&name=Place+2999&explain=true')).json.explain.length, 1)
  t.like((await items('explain=yes')).json, { status: 400, detail: 'explain must be true or false, not "yes".' })
})
