// Offers an origin five times what it can answer: first in hits, and then in misses of a slow PostGIS. An edge stays
// joined throughout. Then a crowd asks one peer for cells that only the other holds.
// Needs PostGIS and wrk, and 8,000 open files (ulimit -n).
// Usage: node bench/overload.js [--seconds 10] [hits] [misses] [crowd]
import { execFile } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual, parseArgs, promisify } from 'node:util'
import { DEFAULT_MAX_CONCURRENT_QUERIES } from '../dist/backend/query-gate.js'
import { seededRandom } from '../dist/runtime/random.js'
import { ask, idsOf } from '../test/support/http.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { startPeerProcess, stopAllProcesses, temporaryFolder } from '../test/support/processes.js'
import { CENTER, hotBox } from './support/hot-spot.js'
import { httpLoad } from './support/load.js'
import { openLoad } from './support/open-load.js'

const OVERLOAD = 5
const CROWD = 1200
const SLOW_QUERY_SECONDS = 0.1
const HITS = '/collections/aachen/items?limit=10000&bbox=BOX'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string', default: '10' } }
})
const seconds = Number(values.seconds)
const random = seededRandom(1)

function print(name, figure, target = '', isMet = undefined) {
  if (isMet === false) process.exitCode = 1
  const verdict = isMet === undefined ? target : `target ${target}: ${isMet ? 'met' : 'MISSED'}`
  console.log(`  ${name.padEnd(34)}${String(figure).padStart(18)}   ${verdict}`.trimEnd())
}

function waits(results) {
  const sorted = results.map(({ waitedMs }) => waitedMs).sort((a, b) => a - b)
  return `${[0.5, 0.99].map(share => Math.round(sorted[Math.floor(share * sorted.length)])).join(' / ')} ms`
}

/** The most slow queries that the database ran at once, and the probes that failed, until `work` ends. */
async function monitor(origin, work) {
  const seen = { mostQueries: 0, failedProbes: 0 }
  let isOver = false
  void work.finally(() => {
    isOver = true
  })
  for (; !isOver; await sleep(100)) {
    const [{ count }] = await postgis.query("SELECT count(*)::int FROM pg_stat_activity WHERE wait_event = 'PgSleep'")
    seen.mostQueries = Math.max(seen.mostQueries, count)
    if ((await ask(origin.url, '/readyz')).status !== 200) seen.failedProbes++
  }
  return seen
}

async function printOverlay(peers) {
  const statuses = await Promise.all(peers.map(peer => peer.status()))
  const hasStayed = statuses.every(({ overlay, neighbors }) => overlay.takeovers === 0 && neighbors.length === 1)
  print('stayed in the overlay', hasStayed, 'true', hasStayed)
}

async function overload(title, { origin, edge }, nextPath, capacity) {
  console.log(`${title}: capacity ${Math.round(capacity)}/s`)
  const offering = openLoad(origin.url, nextPath, { perSecond: OVERLOAD * capacity, seconds })
  const { mostQueries, failedProbes } = await monitor(origin, offering)
  const results = await offering
  const steady = results.filter(({ dueMs }) => dueMs >= 500 * seconds)
  const [answered, shed] = [200, 503].map(code => steady.filter(({ status }) => status === code))
  const times = ({ length }) => length / (seconds / 2) / capacity
  print(
    'offered, in the second half',
    `${times(steady).toFixed(1)}× capacity`,
    `${OVERLOAD}×`,
    times(steady) > 0.95 * OVERLOAD
  )
  print('answered', `${times(answered).toFixed(2)}× capacity`, `after ${waits(answered)} (median / p99)`)
  print(
    'shed with 503 and Retry-After',
    `${times(shed).toFixed(1)}× capacity`,
    `some, after ${waits(shed)}`,
    shed.length > 0 && shed.every(({ hasRetryAfter }) => hasRetryAfter)
  )
  const others = results.filter(({ status }) => status !== 200 && status !== 503).length
  print('other outcomes, failed probes', others + failedProbes, '0', others + failedProbes === 0)
  print(
    'slow queries at once in PostGIS',
    mostQueries,
    `at most ${DEFAULT_MAX_CONCURRENT_QUERIES}`,
    mostQueries <= DEFAULT_MAX_CONCURRENT_QUERIES
  )
  await printOverlay([origin, edge])
  const calm = await openLoad(origin.url, nextPath, { perSecond: capacity / 4, seconds: 2 })
  const failed = calm.filter(({ status }) => status !== 200).length
  print(
    'failures at a quarter of capacity',
    `${failed} of ${calm.length}`,
    `0, answered after ${waits(calm)}`,
    failed === 0
  )
  const box = hotBox(random)
  const rows = await postgis.query(
    'SELECT id FROM aachen WHERE ST_Intersects(geom, ST_MakeEnvelope($1, $2, $3, $4, 4326))',
    box
  )
  const isExact = isDeepStrictEqual(
    idsOf((await ask(origin.url, HITS.replace('BOX', box))).json)
      .map(String)
      .sort(),
    rows.map(({ id }) => id).sort()
  )
  print('then answers as PostGIS does', isExact, 'true', isExact)
}

const PARTS = {
  async hits(peers) {
    // `httpLoad` fails on any 503, so this also shows that 16 clients that wait for their answers are never shed.
    let capacity
    for (let calls = Infinity; calls > (capacity ?? 0) / 100;) {
      const before = (await peers.origin.status()).backend.queries
      capacity = (await httpLoad(peers.origin.url, HITS, { seconds: 3 })).perSecond
      calls = (await peers.origin.status()).backend.queries - before
    }
    await overload('Hits on 500 m boxes', peers, () => HITS.replace('BOX', hotBox(random)), capacity)
  },

  async misses(peers) {
    const nextPath = () => {
      const [x, y] = [340 * random() - 170, 160 * random() - 80]
      return `/collections/slow/items?bbox=${[x, y, x + 1e-6, y + 1e-6]}`
    }
    await overload(
      `Misses that take PostGIS ${1000 * SLOW_QUERY_SECONDS} ms`,
      peers,
      nextPath,
      DEFAULT_MAX_CONCURRENT_QUERIES / SLOW_QUERY_SECONDS
    )
  },

  async crowd({ origin, edge }) {
    const path = HITS.replace('BOX', [CENTER.map(degrees => degrees - 0.003), CENTER.map(degrees => degrees + 0.003)])
    const { parts } = (await ask(origin.url, `${path}&explain=true`)).json.explain[0]
    const nonOwner = parts.some(({ hops }) => hops > 0) ? origin : edge
    console.log(`${CROWD} clients at once, at a peer that does not hold the cells`)
    const { stdout } = await promisify(execFile)('wrk', [
      '-t1',
      `-c${CROWD}`,
      `-d${seconds}s`,
      '--timeout',
      '30s',
      nonOwner.url + path
    ])
    const [requests, shed] = [/(\d+) requests in/, /responses: (\d+)/].map(pattern =>
      Number(pattern.exec(stdout)?.[1] ?? 0)
    )
    print('answered / shed', `${requests - shed} / ${shed}`, 'an answer a client', requests - shed >= CROWD)
    const peakMB = ({ pid }) => /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] >> 10
    print('peak memory of the two', `${peakMB(origin)} / ${peakMB(edge)} MB`)
    await printOverlay([origin, edge])
  }
}

const postgis = await startPostgis()
await loadAachen(postgis)
await postgis.query(`CREATE FUNCTION pause() RETURNS boolean STABLE LANGUAGE plpgsql
    AS 'BEGIN PERFORM pg_sleep(${SLOW_QUERY_SECONDS}); RETURN true; END';
  CREATE TABLE few AS SELECT id, geom FROM aachen LIMIT 200;
  CREATE VIEW slow AS SELECT * FROM few WHERE (SELECT pause())`)
const config = join(temporaryFolder(), 'disco.json')
writeFileSync(
  config,
  JSON.stringify({ source: postgis.url, collections: { aachen: {}, slow: { id: 'id', gridLevel: 7 } } })
)
for (const name of positionals.length > 0 ? positionals : Object.keys(PARTS)) {
  const origin = await startPeerProcess(['--config', config, '--revalidate-after', 'never'])
  await PARTS[name]({ origin, edge: await startPeerProcess(['--join', origin.address, '--revalidate-after', 'never']) })
  await stopAllProcesses()
}
await postgis.stop()
