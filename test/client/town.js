import { connect } from '../../dist/client/node.js'
import { startPeer } from '../../dist/peer/index.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { ask, geojsonFile } from '../support/http.js'
import { eventually, temporaryFolder } from '../support/processes.js'
import { Relay } from './relay.js'

export const TOKEN = 'write-token'
export const CENTER = [6.02, 50.02]
/** Cells are 2^-8 degrees: about 280 m by 430 m. */
export const COLLECTIONS = { town: { gridLevel: 8 } }

/** Points, lines and triangles between 6, 50 and 6.04, 50.04, with the ids 1 to `count`. */
export function townFile(count = 1500) {
  const random = seededRandom(7)
  return geojsonFile(
    'town',
    Array.from({ length: count }, (_, i) => {
      const [x, y] = [6 + 0.04 * random(), 50 + 0.04 * random()]
      const corner = () => [x + 0.003 * (random() - 0.5), y + 0.003 * (random() - 0.5)]
      const geometry =
        i % 5 === 3
          ? { type: 'LineString', coordinates: [[x, y], corner()] }
          : i % 5 === 4
            ? { type: 'Polygon', coordinates: [[[x, y], corner(), corner(), [x, y]]] }
            : { type: 'Point', coordinates: [x, y] }
      return {
        type: 'Feature',
        id: i + 1,
        geometry,
        properties: {
          type: ['amenity/cafe', 'amenity/bench', 'shop/bakery'][i % 3],
          name: `Place ${i + 1}`,
          levels: i % 7
        }
      }
    })
  )
}

export function startTown(options = {}) {
  return startPeer({
    source: options.source ?? townFile(),
    dataDir: temporaryFolder(),
    http: '127.0.0.1:0',
    writeToken: TOKEN,
    collections: COLLECTIONS,
    ...options
  })
}

/** A client that is closed when the test ends. */
export function clientOf(t, urls, options) {
  const client = connect(urls, { token: TOKEN, ...options })
  t.teardown(() => client.close())
  return client
}

export async function relayTo(t, url) {
  const relay = await Relay.to(url)
  t.teardown(() => relay.close())
  return relay
}

export function becomes(client, connection) {
  return eventually(connection, () => client.status.connection === connection)
}

export async function goOffline(client, relay) {
  relay.cut()
  await becomes(client, 'offline')
}

export async function goOnline(client, relay) {
  relay.restore()
  client.reconnect()
  await becomes(client, 'online')
}

/** What the HTTP API gives for an SDK query. */
export async function overHttp(
  url,
  { bbox, near, radiusMeters: radius, nearest, intersects, types: type, filter, limit = 10_000 }
) {
  const polygon =
    intersects && `S_INTERSECTS(geometry, POLYGON((${intersects.coordinates[0].map(corner => corner.join(' '))})))`
  const parameters = {
    bbox,
    near,
    radius,
    nearest,
    type,
    limit,
    filter: [polygon, filter].filter(Boolean).join(' AND ') || undefined
  }
  const search = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== undefined))
  const { json, body } = await ask(url, `/collections/town/items?${search}`, {
    headers: { 'cache-control': 'no-cache' }
  })
  if (json.features === undefined) throw new Error(body)
  return json
}

/** In a form that is equal for equal sets of features. */
export function contentOf({ features }) {
  return features.map(({ id, geometry, properties }) => JSON.stringify([id, geometry, properties])).sort()
}

export function randomQuery(random) {
  const pick = choices => choices[Math.floor(random() * choices.length)]
  const [x, y] = [6 + 0.04 * random(), 50 + 0.04 * random()]
  const span = () => 0.01 * random()
  return {
    ...pick([
      { bbox: [x, y, x + span(), y + span()] },
      { near: [x, y], radiusMeters: 600 * random() },
      { near: [x, y], nearest: pick([1, 5, 60]), radiusMeters: pick([undefined, 300]) },
      {
        intersects: {
          type: 'Polygon',
          coordinates: [
            [
              [x, y],
              [x + span(), y],
              [x - span(), y + span()],
              [x, y]
            ]
          ]
        }
      }
    ]),
    types: pick([undefined, undefined, ['amenity'], ['amenity/cafe', 'shop']]),
    filter: pick([
      undefined,
      undefined,
      'levels > 2',
      "name LIKE '%1%'",
      `S_WITHIN(geometry, BBOX(6, 50, ${x}, 50.04))`
    ]),
    strategy: pick(['auto', 'auto', 'cells', 'ship'])
  }
}

export function point(coordinates) {
  return { type: 'Point', coordinates }
}

/** A watch that records its events. Reading them throws if `enter` and `leave` did not alternate. */
export function recordedWatch(client, query) {
  const events = []
  const members = new Map()
  const faults = []
  const on = kind => feature => {
    if (members.has(feature.id) === (kind === 'enter')) faults.push(`${kind} of ${feature.id} out of turn`)
    if (kind === 'leave') members.delete(feature.id)
    else members.set(feature.id, feature)
    events.push(`${kind} ${feature.id}`)
  }
  const watch = client.watch('town', query, {
    enter: on('enter'),
    update: on('update'),
    leave: on('leave'),
    ready: ({ isStale }) => events.push(isStale ? 'ready stale' : 'ready'),
    error: ({ kind }) => events.push(`error ${kind}`)
  })
  return Object.assign(watch, {
    events,
    told() {
      if (faults.length > 0) throw new Error(faults.join('; '))
      return contentOf({ features: [...members.values()] })
    },
    /** Waits for this event, and returns all the events since the last call. */
    async until(event) {
      await eventually(event, () => events.includes(event))
      return events.splice(0)
    }
  })
}
