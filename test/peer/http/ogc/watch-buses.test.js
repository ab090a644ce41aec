import { readFileSync } from 'node:fs'
import { gunzipSync } from 'node:zlib'
import { parse } from 'csv-parse/sync'
import { parseWatchRequest } from '../../../../dist/peer/http/ogc/watch-request.js'
import { hasSharedData, sharedData, testNeeding } from '../../../support/needs.js'
import { hasPostgis, startPostgis } from '../../../support/postgis.js'
import { eventually, runDisco, startPeerProcess, stopAllProcesses } from '../../../support/processes.js'
import { SocketWatches, openEventStream } from '../../../support/watch-clients.js'

const test = testNeeding({ PostGIS: hasPostgis, 'the shared data': hasSharedData })

const ROUNDS_PER_TRANSACTION = 4
const COLLECTION = {
  id: 'buses',
  geometryName: 'geom',
  typeProperty: 'type',
  typeParents: {},
  properties: { route: 'string', seen: 'string' }
}
const TRIANGLE = [
  [-97.76, 30.25],
  [-97.7, 30.25],
  [-97.73, 30.33]
]
/** Stands inside every fence. When it has entered, all that was committed before has arrived. */
const MARKER = { route: '801', x: -97.742, y: 30.268 }

function metersBetween([x1, y1], [x2, y2]) {
  const radians = Math.PI / 180
  const half =
    Math.sin(((y2 - y1) * radians) / 2) ** 2 +
    Math.cos(y1 * radians) * Math.cos(y2 * radians) * Math.sin(((x2 - x1) * radians) / 2) ** 2
  return 2 * 6371008.7714 * Math.asin(Math.sqrt(half))
}

const FENCES = [
  [{ bbox: '-97.75,30.26,-97.735,30.275' }, ({ x, y }) => x >= -97.75 && x <= -97.735 && y >= 30.26 && y <= 30.275],
  [
    { near: '-97.74,30.28', radius: '2000', events: 'enter,leave' },
    ({ x, y }) => metersBetween([-97.74, 30.28], [x, y]) <= 2000
  ],
  [
    {
      filter:
        `S_INTERSECTS(geom, POLYGON((${[...TRIANGLE, TRIANGLE[0]].map(corner => corner.join(' '))}))) ` +
        `AND route LIKE '8%'`
    },
    ({ x, y, route }) =>
      route.startsWith('8') &&
      TRIANGLE.every(([ax, ay], i) => {
        const [bx, by] = TRIANGLE[(i + 1) % 3]
        return (bx - ax) * (y - ay) >= (by - ay) * (x - ax)
      })
  ]
]

/** Each bus's positions in order of time. */
function readTracks() {
  const rows = parse(gunzipSync(readFileSync(sharedData('moving/capmetro-2017-03-21.csv.gz'))), { columns: true })
  const tracks = new Map()
  for (const row of rows.sort((a, b) => (a.timestamp < b.timestamp ? -1 : Number(a.timestamp > b.timestamp)))) {
    const id = Number(row.vehicle_id)
    if (!tracks.has(id)) tracks.set(id, [])
    tracks
      .get(id)
      .push({ id, route: row.route_id, seen: row.timestamp, x: Number(row.longitude), y: Number(row.latitude) })
  }
  return [...tracks.values()]
}

function crossingsOf(track, isInside) {
  return track.flatMap((place, i) =>
    isInside(place) === (i > 0 && isInside(track[i - 1])) ? [] : [isInside(place) ? `enter ${place.seen}` : 'leave']
  )
}

/** What one fence has seen, by bus. */
function tally(isInside) {
  const seen = { isInside, byBus: new Map(), others: [] }
  seen.add = (kind, id, feature) => {
    if (kind === 'enter' || kind === 'leave')
      seen.byBus.set(id, [
        ...(seen.byBus.get(id) ?? []),
        kind === 'enter' ? `enter ${feature.properties.seen}` : 'leave'
      ])
    else if (kind !== 'update') seen.others.push(kind)
  }
  return seen
}

/** Every fence by server-sent events and by WebSocket. `connect` starts them at a peer, or resumes them there. */
function subscriber() {
  const socket = new SocketWatches()
  const streams = []
  const [byStream, bySocket] = [0, 1].map(() => FENCES.map(([, isInside]) => tally(isInside)))
  for (const [i, [parameters]] of FENCES.entries()) {
    const { rule } = parseWatchRequest(new Map(Object.entries(parameters)), COLLECTION)
    socket.watch(rule, ({ kind, id, json }) => bySocket[i].add(kind, id, json && JSON.parse(Buffer.from(json))))
  }
  return {
    tallies: [...byStream, ...bySocket],
    async connect({ url }) {
      await socket.connect(url)
      for (const [i, [parameters]] of FENCES.entries()) {
        await streams[i]?.ended
        const options = {
          headers: streams[i] && { 'last-event-id': streams[i].lastEventId },
          onEvent: ({ kind, data }) => byStream[i].add(kind, data.id, data)
        }
        // An edge that has just lost its parent may answer 503.
        streams[i] = await eventually('the watch to start', () =>
          openEventStream(`${url}/collections/buses/watch?${new URLSearchParams(parameters)}`, options).catch(error => {
            if (!error.message.startsWith('503')) throw error
          })
        )
      }
    },
    close: () => [socket, ...streams].forEach(each => each.close())
  }
}

test("fences on three peers see exactly the crossings of a day's buses, also when a peer is killed midway", async t => {
  t.timeout(300_000)
  const server = await startPostgis()
  t.teardown(async () => {
    await stopAllProcesses()
    await server.stop()
  })
  await server.query(
    'CREATE TABLE buses (id integer PRIMARY KEY, route text, seen text, geom geometry(Point, 4326)); ' +
      'CREATE INDEX ON buses USING gist (geom)'
  )
  const row = ({ id, route, seen, x, y }) => `(${id}, '${route}', '${seen}', 'SRID=4326;POINT(${x} ${y})')`
  const upsert = places => `INSERT INTO buses VALUES ${places.map(row)}
    ON CONFLICT (id) DO UPDATE SET route = excluded.route, seen = excluded.seen, geom = excluded.geom;`
  const tracks = readTracks()
  const rounds = Array.from({ length: Math.max(...tracks.map(({ length }) => length)) }, (_, i) =>
    tracks.flatMap(track => track[i] ?? [])
  )
  await server.query(upsert(rounds.shift()))
  t.is((await runDisco(['track', '--source', server.url, 'buses'])).code, 0)

  const doomed = await startPeerProcess(['--source', server.url])
  const [origin, edge] = await Promise.all(
    [['--source', server.url], []].map(source => startPeerProcess([...source, '--join', doomed.address]))
  )
  const subscribers = [subscriber(), subscriber(), subscriber()]
  t.teardown(() => subscribers.forEach(each => each.close()))
  await Promise.all([doomed, origin, edge].map((peer, i) => subscribers[i].connect(peer)))
  const tallies = subscribers.flatMap(each => each.tallies)
  await eventually('every fence to be ready', () => tallies.every(({ others }) => others.includes('ready')))

  let replayed = 0
  const replayUpTo = async count => {
    while (replayed < count && rounds.length > 0) {
      const statements = rounds.splice(0, ROUNDS_PER_TRANSACTION)
      await server.query(statements.map(upsert).join(''))
      replayed += statements.flat().length
    }
  }
  const markers = []
  const allArrived = async () => {
    const marker = { ...MARKER, id: -1 - markers.length, seen: 'now' }
    markers.push([marker])
    await server.query(upsert([marker]))
    await eventually('the marker', () => tallies.every(({ byBus }) => byBus.has(marker.id)))
  }
  await replayUpTo(18_000)
  await allArrived()
  await replayUpTo(22_000)
  await Promise.all([doomed.stop('SIGKILL'), replayUpTo(25_000)])
  await Promise.all([subscribers[0].connect(edge), replayUpTo(28_000)])
  await allArrived()
  await replayUpTo(Infinity)
  await allArrived()

  t.is(tracks.flat().length, 45_386)
  for (const { isInside, byBus, others } of tallies) {
    const expected = new Map(
      [...tracks, ...markers]
        .map(track => [track[0].id, crossingsOf(track, isInside)])
        .filter(([, crossings]) => crossings.length > 0)
    )
    t.true([...expected.values()].flat().length > 50)
    t.deepEqual(Object.fromEntries(byBus), Object.fromEntries(expected))
    t.false(others.includes('resync'))
  }
})
