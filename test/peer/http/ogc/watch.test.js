import test from 'ava'
import { intersectsBox } from '../../../../dist/model/filter/expression.js'
import { startPeer } from '../../../../dist/peer/index.js'
import { silentLog } from '../../../../dist/runtime/log.js'
import { ask, geojsonFile, pointFeature } from '../../../support/http.js'
import { DiscoProcess, eventually, runDisco, temporaryFolder } from '../../../support/processes.js'
import { SocketWatches, openEventStream } from '../../../support/watch-clients.js'

const TOKEN = 'write-token'
const HUGE_ID = '9007199254740993'
const WEST = 'bbox=0,0,5,5'
const BUSES = [
  pointFeature(1, [1, 1], { type: 'bus', stock: 900, name: 'one' }),
  pointFeature(2, [2, 2], { type: 'tram', stock: 0 }),
  pointFeature(3, [8, 1], { type: 'bus', stock: 0 })
]

/** An origin on an embedded store, and a way to write to it. */
async function startOrigin(t, options) {
  const peer = await startPeer({
    source: geojsonFile('buses', BUSES),
    dataDir: temporaryFolder(),
    http: '127.0.0.1:0',
    writeToken: TOKEN,
    ...options
  })
  t.teardown(peer.close)
  const write = async (method, path, body) => {
    const type = method === 'PATCH' ? 'application/merge-patch+json' : 'application/geo+json'
    const response = await fetch(`${peer.url}/collections/buses/items${path}`, {
      method,
      body: JSON.stringify(body),
      headers: { authorization: `Bearer ${TOKEN}`, 'content-type': type }
    })
    const text = await response.text()
    if (!response.ok) throw new Error(text)
  }
  return {
    ...peer,
    write,
    move: (id, x, properties) =>
      write('PATCH', `/${id}`, { geometry: { type: 'Point', coordinates: [x, 1] }, properties }),
    async startEdge() {
      const edge = await startPeer({ join: peer.addresses, http: '127.0.0.1:0' })
      t.teardown(edge.close)
      return edge
    }
  }
}

async function watch(t, { url }, query, headers) {
  const stream = await openEventStream(`${url}/collections/buses/watch?${query}`, { headers })
  t.teardown(stream.close)
  return stream
}

test.serial('/watch gives the members, ready, and then events', async t => {
  const origin = await startOrigin(t, { cors: '*' })
  const all = await watch(t, origin, `${WEST}&within=500ms&limit=10`, { origin: 'https://maps.example.org' })
  const chosen = await watch(t, origin, 'type=bus&ids=1,2&filter=stock<500&properties=stock&events=enter')
  const tolerant = await watch(t, origin, 'near=1,1&radius=100000&tolerance=5000')
  t.like(all.response.headers, {
    'content-type': 'text/event-stream',
    'access-control-allow-origin': '*',
    'x-accel-buffering': 'no'
  })
  t.deepEqual(await all.next(3), ['enter 1', 'enter 2', 'ready'])
  t.deepEqual(all.events[0].data, BUSES[0])
  await origin.move(1, 1.01, { stock: 425, name: 'two\nlines\r\n\ndata: x' })
  t.deepEqual(await all.next(1), ['update 1'])
  t.is(all.events[3].data.properties.name, 'two\nlines\r\n\ndata: x')
  await origin.write('POST', '', pointFeature(HUGE_ID, [3, 3]))
  await origin.write('DELETE', `/${HUGE_ID}`)
  await origin.move(1, 9)
  t.deepEqual(await all.next(3), [`enter ${HUGE_ID}`, `leave ${HUGE_ID}`, 'leave 1'])
  t.deepEqual(all.events[6].data, { id: 1 })
  t.deepEqual(await chosen.next(2), ['ready', 'enter 1'])
  t.deepEqual(chosen.events[1].data.properties, { stock: 425 })
  t.deepEqual(await tolerant.next(3), ['enter 1', 'ready', 'leave 1'])

  const { pushes } = (await ask(origin.url, '/status')).json
  t.like(pushes, { scheduler: 'edf', subscribers: 3, rules: 3, queued: 0 })
  t.is(pushes.onTime + pushes.late, 6)
  t.like(await ask(origin.url, `/collections/buses/watch?${WEST}`, { method: 'HEAD' }), { status: 200, body: '' })
  for (const stream of [all, chosen, tolerant]) stream.close()
  await eventually(
    'the rules to go with their connections',
    () => origin.status().pushes.subscribers + origin.status().pushes.rules === 0
  )
})

test.serial('an invalid rule is refused with the reason', async t => {
  const origin = await startOrigin(t)
  for (const [query, detail] of [
    ['bbox=1,2,3', /bbox "1,2,3" is invalid/],
    ['filter=stock <', /filter|expected/i],
    ['filter=shiny(stock)', /shiny/i],
    ['near=1,1&nearest=3', /nearest cannot be watched/],
    ['explain=true', /no plan to explain/],
    ['after=1', /no pages/],
    ['within=500', /within must be a duration with its unit/],
    ['within=0', /more than 0/],
    ['within=2d', /at most 24 hours/],
    ['tolerance=far', /tolerance must be a number of metres, not "far"/],
    ['tolerance=-1', /0 or more/],
    ['events=enter,exit', /enter, update and leave/],
    ['ids=', /ids must be one or more/],
    [`ids=${Array.from({ length: 101 }, (_, id) => id)}`, /at most 100 ids/],
    ['whithin=1s', /Unknown parameter "whithin".*within, ids/]
  ]) {
    const response = await fetch(`${origin.url}/collections/buses/watch?${query}`)
    t.is(response.status, 400, query)
    t.regex((await response.json()).detail, detail)
  }
  t.is((await ask(origin.url, '/collections/nothing/watch')).status, 404)
  t.is((await ask(origin.url, '/collections/buses/watch', { method: 'POST' })).status, 405)
  await eventually('nothing to be left', () => origin.status().pushes.subscribers === 0)
})

test.serial('a peer that shuts down ends its streams, and they resume at another by Last-Event-ID', async t => {
  const origin = await startOrigin(t)
  const edge = await origin.startEdge()
  const first = await watch(t, edge, WEST)
  await origin.move(3, 3)
  t.deepEqual(await first.next(4), ['enter 1', 'enter 2', 'ready', 'enter 3'])
  await edge.close()
  await first.ended
  t.true(first.response.complete)
  await origin.move(3, 9)
  await origin.move(3, 4)
  t.deepEqual(await (await watch(t, origin, `${WEST}&cursor=stale`, { 'last-event-id': first.lastEventId })).next(3), [
    'leave 3',
    'enter 3',
    'ready'
  ])
  t.deepEqual(await (await watch(t, origin, `${WEST}&cursor=${first.lastEventId}`)).next(3), [
    'leave 3',
    'enter 3',
    'ready'
  ])
  t.deepEqual(await (await watch(t, origin, `${WEST}&type=tram`, { 'last-event-id': first.lastEventId })).next(3), [
    'resync cursor',
    'enter 2',
    'ready'
  ])
})

test.serial('disco watch prints events, and goes on at the next peer', async t => {
  const origin = await startOrigin(t)
  const edge = await origin.startEdge()
  const disco = new DiscoProcess([
    'watch',
    '--url',
    `${edge.url},${origin.url}`,
    '--bbox',
    '0,0,5,5',
    '--type',
    'bus',
    '--within',
    '250ms'
  ])
  t.teardown(() => disco.stop())
  await disco.waitFor(/ready/)
  await edge.close()
  await origin.move(1, 9)
  await disco.waitFor(/leave.*\n/)
  const lines = disco.stdout
    .trim()
    .split('\n')
    .map(line => JSON.parse(line))
  t.like(
    lines.filter(({ event }) => event !== 'ready'),
    [
      { event: 'enter', feature: BUSES[0] },
      { event: 'leave', id: 1 }
    ]
  )
  t.regex(disco.stderr, /broke off/)
  t.like(await runDisco(['watch', '--url', origin.url, '--within', 'soon']), {
    code: 1,
    stdout: '',
    stderr: 'disco: within must be a duration with its unit, such as 500ms or 2s, not "soon".\n'
  })
  t.regex((await runDisco(['watch', '--url', edge.url])).stderr, /No peer answers/)
})

test.serial('a subscriber that stops reading delays no other, and has its updates superseded', async t => {
  const origin = await startOrigin(t)
  const [slow, quick] = [await watch(t, origin, 'ids=1'), await watch(t, origin, 'ids=1')]
  await Promise.all([slow.next(2), quick.next(2)])
  slow.response.pause()
  // The kernel takes some megabytes before the peer feels it.
  let stock = 0
  while (origin.status().pushes.superseded < 3) {
    await origin.move(1, 1, { stock: ++stock, name: 'n'.repeat(400_000) })
    t.deepEqual(await quick.next(1), ['update 1'])
  }
  t.like(origin.status().pushes, { queued: 1, longestQueue: 1 })
  slow.response.resume()
  await eventually('the last update', () => slow.events.at(-1).data.properties?.stock === stock)
  t.is(slow.events.length, quick.events.length - 3)
})

for (const [scheduler, expected] of [
  ['fcfs', [1, 2, 3]],
  ['edf', [2, 3, 1]],
  ['least-slack', [2, 3, 1]]
]) {
  test.serial(`${scheduler} orders the sends on a WebSocket that is full`, async t => {
    const origin = await startOrigin(t, { scheduler })
    const client = await new SocketWatches().connect(origin.url)
    t.teardown(() => client.close())
    const events = []
    for (const [id, hours] of [
      [1, 3],
      [2, 1],
      [3, 2],
      [4, 1]
    ]) {
      client.watch(
        { collection: 'buses', filter: intersectsBox([0, 0, 9, 9]), ids: [String(id)], withinMs: hours * 3600_000 },
        event => events.push(event)
      )
    }
    await eventually('ready', () => events.filter(({ kind }) => kind === 'ready').length === 4)
    events.length = 0
    client.socket.pause()
    await origin.write('POST', '', pointFeature(4, [4, 4], { name: 'n'.repeat(300_000) }))
    await eventually('the window to fill', () => origin.status().pushes.onTime === 1)
    for (const id of [1, 2, 3]) await origin.move(id, 7)
    await eventually('the pushes to wait', () => origin.status().pushes.queued === 3)
    client.socket.resume()
    await eventually('the pushes', () => events.length === 4)
    t.deepEqual(
      events.map(({ id }) => id),
      [4, ...expected]
    )
    t.true(events.slice(1).every(({ json }) => JSON.parse(Buffer.from(json)).geometry.coordinates[0] === 7))
    t.true(origin.status().pushes.patched > 0)
  })
}

test.serial('a resuming EventSource is not sent the 503 that would end it', async t => {
  const origin = await startOrigin(t)
  const edge = await origin.startEdge()
  const first = await watch(t, edge, WEST)
  await first.next(3)
  first.close()
  await origin.close()
  const request = headers => fetch(`${edge.url}/collections/buses/watch?${WEST}`, { headers })
  const [accept, resuming] = [{ accept: 'text/event-stream' }, { 'last-event-id': first.lastEventId }]
  for (const headers of [accept, resuming]) t.is((await (await request(headers)).json()).status, 503)
  const response = await request({ ...accept, ...resuming })
  t.deepEqual([response.status, response.headers.get('content-type')], [200, 'text/event-stream'])
  t.regex(await response.text(), /^: .*"status":503.*\n\n$/)
})

test.serial('a peer that stops does not warn that it is cut off', async t => {
  const origin = await startOrigin(t)
  const warnings = []
  const edge = await startPeer({
    join: origin.addresses,
    http: '127.0.0.1:0',
    log: { ...silentLog, warn: (_, message) => warnings.push(message) }
  })
  // A poll is open for as long as it holds a cell.
  const [west, south, east, north] = edge.status().zones[0]
  const inOwnZone = `${(west + east) / 2},${(south + north) / 2}`
  await eventually('a cached cell', async () => {
    await (await fetch(`${edge.url}/collections/buses/items?near=${inOwnZone}&radius=1`)).text()
    return edge.status().cache.cells > 0 && origin.status().changes.scopeTiles > 0
  })
  await edge.close()
  t.deepEqual(
    warnings.filter(message => message.includes('cut off')),
    []
  )
})
