// What a query costs through a peer with an empty cache, against the same query put to PostGIS directly.
// Usage: node bench/cold-miss.js [--queries 200] [--seed 1]
import { deepStrictEqual, match } from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { parseArgs } from 'node:util'
import pg from 'pg'
import { openSource } from '../dist/backend/open-source.js'
import { listenHttp } from '../dist/peer/http/server/server.js'
import { listenForPeers } from '../dist/peer/listen.js'
import { startNode } from '../dist/peer/node/node.js'
import { silentLog as log } from '../dist/runtime/log.js'
import { seededRandom } from '../dist/runtime/random.js'
import { systemClock as clock } from '../dist/runtime/system-clock.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { hotBox } from './support/hot-spot.js'

const TARGET_RATIO = 3
const WARM_UP_QUERIES = 20
const WORKLOADS = {
  'all types': { parameter: '', condition: 'TRUE' },
  amenities: { parameter: '&type=amenity', condition: "(type = 'amenity' OR type LIKE 'amenity/%')" }
}

const { values } = parseArgs({
  options: { queries: { type: 'string', default: '200' }, seed: { type: 'string', default: '1' } }
})
if (!(Number(values.queries) >= 1)) throw new Error('--queries must be at least 1')
const random = seededRandom(Number(values.seed))

async function timed(work) {
  const startedMs = performance.now()
  const result = await work()
  return { ...result, ms: performance.now() - startedMs }
}

async function download(url) {
  const [response] = await once(get(url), 'response')
  const chunks = []
  await once(
    response.on('data', chunk => chunks.push(chunk)),
    'end'
  )
  return { chunks, cacheStatus: response.headers['cache-status'] }
}

/** Each query gets a new cache of the default size, on a source whose connections are open. */
async function askColdPeer(source, path) {
  const http = await listenHttp({ host: '127.0.0.1', port: 0 }, log)
  const node = await startNode({ network: await listenForPeers({}, undefined, log), clock, random, log, source })
  try {
    http.serve(node)
    await download(`${http.url}/status`)
    return { ...(await timed(() => download(http.url + path))), fetched: node.status().backend.features }
  } finally {
    await http.close()
    await node.stop()
  }
}

/** The baseline is prepared, and gives its GeoJSON as one value, so that it pays for no rows in the client. */
async function measure(source, client, name, { parameter, condition }) {
  const text = `SELECT string_agg(ST_AsGeoJSON(aachen.*), ',') AS features FROM aachen
    WHERE ST_Intersects(geom, ST_MakeEnvelope($1, $2, $3, $4, 4326)) AND ${condition}`
  const box = hotBox(random)
  const miss = await askColdPeer(source, `/collections/aachen/items?bbox=${box}&limit=10000${parameter}`)
  const direct = await timed(() => client.query({ name, text, values: box }))
  const idsOf = features => features.map(({ properties }) => properties.id).sort()
  const expected = idsOf(JSON.parse(`[${direct.rows[0].features ?? ''}]`))
  match(miss.cacheStatus, /fwd=miss/)
  deepStrictEqual(idsOf(JSON.parse(Buffer.concat(miss.chunks)).features), expected)
  return { missMs: miss.ms, directMs: direct.ms, answered: expected.length, fetched: miss.fetched }
}

function summary(runs) {
  const quantile = (name, share) => {
    const sorted = runs.map(run => run[name]).sort((a, b) => a - b)
    return Number(sorted[Math.floor(share * runs.length)].toFixed(2))
  }
  return {
    features: quantile('answered', 0.5),
    'features cached': quantile('fetched', 0.5),
    'PostGIS ms': quantile('directMs', 0.5),
    'miss ms': quantile('missMs', 0.5),
    'miss p95 ms': quantile('missMs', 0.95),
    ratio: Number((quantile('missMs', 0.5) / quantile('directMs', 0.5)).toFixed(2)),
    'target ratio': TARGET_RATIO
  }
}

const server = await startPostgis()
await loadAachen(server)
const source = await openSource(server.url, { log, dataDir: '' })
const client = new pg.Client({ connectionString: server.url, options: '-c jit=off' })
await client.connect()
const table = {}
for (const [name, workload] of Object.entries(WORKLOADS)) {
  const runs = []
  while (runs.length < WARM_UP_QUERIES + Number(values.queries))
    runs.push(await measure(source, client, name, workload))
  table[name] = summary(runs.slice(WARM_UP_QUERIES))
}
await Promise.all([client.end(), source.close()])
await server.stop()
console.log(`Medians of ${values.queries} cold misses over HTTP on Aachen, each checked against PostGIS`)
console.table(table)
if (Object.values(table).some(({ ratio }) => ratio > TARGET_RATIO)) process.exitCode = 1
