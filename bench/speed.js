// Warm peers against PostGIS, Redis, nginx's cache and bare node:http, on Aachen. Answers are checked against PostGIS.
// Needs PostGIS, wrk, redis-server and nginx.
// Usage: npm run bench -- [--seconds 3] [--rounds 3] [boxes] [radii] [nginx] [cluster] [tenfold]
import { deepStrictEqual, ok } from 'node:assert/strict'
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { seededRandom } from '../dist/runtime/random.js'
import { ask, idsOf } from '../test/support/http.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { startPeerProcess, stopAllProcesses } from '../test/support/processes.js'
import { applyPlan } from '../test/support/tracking.js'
import { startFixedBody, startNginx, startRedis } from './support/baselines.js'
import {
  CENTER,
  HALF_SIDE_METERS,
  METERS_PER_DEGREE,
  SIGMA_METERS,
  TILE_DEGREES,
  hotBox,
  hotPoint
} from './support/hot-spot.js'
import { httpLoad, median, postgisLoad } from './support/load.js'

const CHECKS = 50
const WORKLOADS = [
  { name: 'all types', parameter: '', condition: 'TRUE', target: 8 },
  { name: 'one type', parameter: '&type=amenity', condition: "(type = 'amenity' OR type LIKE 'amenity/%')", target: 5 }
]
const [ALL_TYPES] = WORKLOADS

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string', default: '3' }, rounds: { type: 'string', default: '3' } }
})
const seconds = Number(values.seconds)
const random = seededRandom(1)
const pathOf = ({ parameter }, table = 'aachen') => `/collections/${table}/items?limit=10000&bbox=BOX${parameter}`

/** Runs each in turn, round after round, so that a slow spell of the machine affects all alike. Gives the medians. */
async function inTurn(runs) {
  const results = runs.map(() => [])
  for (let round = 0; round < Number(values.rounds); round++)
    for (const [i, run] of runs.entries()) results[i].push(await run())
  return results.map(rounds =>
    Object.fromEntries(Object.keys(rounds[0]).map(field => [field, median(rounds.map(result => result[field]))]))
  )
}

function print(name, figure, baseline = '', target) {
  if (target?.isMet === false) process.exitCode = 1
  const verdict = target === undefined ? '' : `target ${target.text}: ${target.isMet ? 'met' : 'MISSED'}`
  console.log(`  ${name.padEnd(30)}${figure.padStart(10)}   ${baseline.padEnd(52)}${verdict}`.trimEnd())
}

const rate = ({ perSecond }) => `${Math.round(perSecond).toLocaleString('en')}/s`
const atLeast = (ratio, least) => ({ text: `${least}×`, isMet: ratio >= least })

/** Has the peer read every cell within five σ of each hot spot, puts it under load, and checks answers. */
async function warm(peer, workload, { table = 'aachen', tiles = 1 } = {}) {
  const steps = [-5, -3, -1, 1, 3].map(sigmas => sigmas * SIGMA_METERS)
  for (let tile = 0; tile < tiles; tile++) {
    for (const [east, north] of steps.flatMap(east => steps.map(north => [east, north]))) {
      const box = [0, 2 * SIGMA_METERS].flatMap(side => [
        CENTER[0] + tile * TILE_DEGREES + (east + side) / METERS_PER_DEGREE[0],
        CENTER[1] + (north + side) / METERS_PER_DEGREE[1]
      ])
      // An edge copies a cell once it has asked for it a few times.
      for (let i = 0; i < 6; i++) await ask(peer.url, pathOf(workload, table).replace('BOX', box), { method: 'HEAD' })
    }
  }
  await httpLoad(peer.url, pathOf(workload, table), { seconds: 3, tiles })
  for (let i = 0; i < CHECKS; i++) {
    const box = hotBox(random, i % tiles)
    const rows = await postgis.query(
      `SELECT id FROM ${table} WHERE ST_Intersects(geom, ST_MakeEnvelope($1, $2, $3, $4, 4326)) ` +
        `AND ${workload.condition}`,
      box
    )
    deepStrictEqual(
      idsOf((await ask(peer.url, pathOf(workload, table).replace('BOX', box))).json)
        .map(String)
        .sort(),
      rows.map(({ id }) => id).sort()
    )
  }
}

const startOrigin = (...args) => startPeerProcess(['--source', postgis.url, ...args])

const PARTS = {
  async boxes() {
    for (const workload of WORKLOADS) {
      const peer = await startOrigin()
      const path = pathOf(workload)
      await warm(peer, workload)
      const sample = await httpLoad(peer.url, path, { seconds })
      const fixed = await startFixedBody(sample.bytes / sample.requests)
      const select =
        `SELECT string_agg(ST_AsGeoJSON(aachen.*), ',') FROM aachen WHERE ST_Intersects(geom, BOX) ` +
        `AND ${workload.condition}`
      const [disco, ceiling, database, alone, half, floor] = await inTurn([
        () => httpLoad(peer.url, path, { seconds }),
        () => httpLoad(fixed.url, path, { seconds }),
        () => postgisLoad(postgis.url, select, { seconds, connections: 2 * availableParallelism() }),
        () => postgisLoad(postgis.url, select, { seconds, connections: 1 }),
        ...[peer, fixed].map(
          ({ url }) =>
            () =>
              httpLoad(url, path, { seconds, perSecond: sample.perSecond / 2 })
        )
      ])
      const ratio = disco.perSecond / database.perSecond
      console.log(`500 m boxes, ${workload.name}: ${Math.round(sample.bytes / sample.requests / 1000)} KB an answer`)
      print(
        'warm peer',
        rate(disco),
        `${ratio.toFixed(1)}× PostGIS's ${rate(database)}`,
        atLeast(ratio, workload.target)
      )
      print(
        'share of the ceiling',
        `${Math.round((100 * disco.perSecond) / ceiling.perSecond)}%`,
        `of a fixed body's ${rate(ceiling)}; the aim is 80%`
      )
      print(
        `p99 at ${rate(half)}`,
        `${half.p99Ms.toFixed(2)} ms`,
        `PostGIS's median: ${database.medianMs.toFixed(2)} ms (${alone.medianMs.toFixed(2)} ms with one client)`,
        { text: 'below it', isMet: half.p99Ms < database.medianMs }
      )
      print('', '', `the fixed body's p99 at that load: ${floor.p99Ms.toFixed(2)} ms`)
      fixed.stop()
      await peer.stop()
    }
  },

  async radii() {
    const [peer, redis] = await Promise.all([startOrigin(), startRedis()])
    redis.pipeline(
      (await postgis.query('SELECT id, ST_X(geom) AS x, ST_Y(geom) AS y FROM points')).map(({ id, x, y }) => [
        'GEOADD',
        'points',
        x,
        y,
        id
      ])
    )
    const search = (meters, point = hotPoint(random)) => [
      'GEOSEARCH',
      'points',
      'FROMLONLAT',
      ...point,
      'BYRADIUS',
      meters,
      'm'
    ]
    const path = `/collections/points/items?limit=10000&near=POINT&radius=${HALF_SIDE_METERS}`
    await httpLoad(peer.url, path, { seconds: 3 })
    for (let i = 0; i < CHECKS; i++) {
      // Redis rounds positions to some decimetres, and takes the Earth to be a little larger.
      const point = hotPoint(random)
      const ids = idsOf((await ask(peer.url, path.replace('POINT', point))).json).map(String)
      const [inner, outer] = [-1, 1].map(margin => redis.ask(search(HALF_SIDE_METERS + margin, point)))
      ok(inner.every(id => ids.includes(id)) && ids.every(id => outer.includes(id)))
    }
    const [disco, idsOnly, withPlaces] = await inTurn([
      () => httpLoad(peer.url, path, { seconds }),
      ...[[], ['WITHCOORD']].map(more => () => ({
        perSecond: redis.pipeline(Array.from({ length: 10_000 }, () => [...search(HALF_SIDE_METERS), ...more]))
      }))
    ])
    console.log(`Points within ${HALF_SIDE_METERS} m: whole features over HTTP, against pipelined Redis GEOSEARCH`)
    print(
      'warm peer',
      rate(disco),
      `${(disco.perSecond / withPlaces.perSecond).toFixed(2)}× Redis with coordinates, ${rate(withPlaces)}`
    )
    print('', '', `${(disco.perSecond / idsOnly.perSecond).toFixed(2)}× Redis with ids alone, ${rate(idsOnly)}`)
    redis.stop()
  },

  async nginx() {
    const [peer, uncached] = await Promise.all([startOrigin(), startOrigin('--cache', '0')])
    const nginx = await startNginx(uncached.url)
    await warm(peer, ALL_TYPES)
    const [disco, proxied] = await inTurn(
      [peer, nginx].map(
        ({ url }) =>
          () =>
            httpLoad(url, pathOf(ALL_TYPES), { seconds })
      )
    )
    console.log('Caching by URL: nginx in front of a peer with no cache')
    print('nginx', rate(proxied), `${(100 * nginx.hitShare()).toFixed(1)}% hits; a warm peer gives ${rate(disco)}`)
    nginx.stop()
  },

  async cluster() {
    const [lone, origin] = await Promise.all([startOrigin(), startOrigin()])
    let edge
    for (let i = 0; i < 3; i++) edge = await startPeerProcess(['--join', origin.address])
    await warm(lone, ALL_TYPES)
    await warm(edge, ALL_TYPES)
    const [alone, clustered] = await inTurn(
      [lone, edge].map(
        ({ url }) =>
          () =>
            httpLoad(url, pathOf(ALL_TYPES), { seconds })
      )
    )
    const ratio = clustered.perSecond / alone.perSecond
    console.log('A cluster of four, all types')
    print('an edge', rate(clustered), `${ratio.toFixed(2)}× a lone peer's ${rate(alone)}`, atLeast(ratio, 0.7))
  },

  async tenfold() {
    // The copies go through text, so that their coordinates have seven decimals like the original's. Snapping to a grid
    // would leave up to fifteen.
    await postgis.query(`CREATE TABLE tenfold AS SELECT id * 10 + tile AS id, type, name, levels, wheelchair,
      ST_GeomFromText(ST_AsText(ST_Translate(geom, tile * ${TILE_DEGREES}, 0), 7), 4326)
        ::geometry(Geometry, 4326) AS geom
      FROM generate_series(0, 9) AS tile, aachen;
      ALTER TABLE tenfold ADD PRIMARY KEY (id); CREATE INDEX ON tenfold USING gist (geom); ANALYZE tenfold`)
    await applyPlan(postgis.url, 'planTrack', 'tenfold')
    const [small, large] = await Promise.all([startOrigin(), startOrigin('--cache', '1GB')])
    await warm(small, ALL_TYPES)
    await warm(large, ALL_TYPES, { table: 'tenfold', tiles: 10 })
    const [once, ...tenTimes] = await inTurn([
      () => httpLoad(small.url, pathOf(ALL_TYPES), { seconds, connections: 1 }),
      ...[1, 10].map(
        tiles => () => httpLoad(large.url, pathOf(ALL_TYPES, 'tenfold'), { seconds, connections: 1, tiles })
      )
    ])
    console.log('Ten times the data, all of it cached: the median latency of one client')
    for (const [i, { medianMs }] of tenTimes.entries()) {
      const rise = medianMs / once.medianMs - 1
      print(
        ['the same hot spot', 'a hot spot in each copy'][i],
        `${medianMs.toFixed(3)} ms`,
        `${rise < 0 ? '' : '+'}${Math.round(100 * rise)}% on Aachen's ${once.medianMs.toFixed(3)} ms`,
        { text: '+20%', isMet: rise <= 0.2 }
      )
    }
  }
}

const unknown = positionals.find(name => !Object.hasOwn(PARTS, name))
if (unknown !== undefined)
  throw new Error(`There is no part "${unknown}". The parts are ${Object.keys(PARTS).join(', ')}.`)
console.log(
  `${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}; ` +
    `medians of ${values.rounds} rounds of ${seconds} s\n`
)
const postgis = await startPostgis()
await loadAachen(postgis)
await postgis.query(`CREATE TABLE points AS SELECT * FROM aachen WHERE GeometryType(geom) = 'POINT';
  ALTER TABLE points ADD PRIMARY KEY (id); CREATE INDEX ON points USING gist (geom); ANALYZE points`)
await applyPlan(postgis.url, 'planTrack', 'aachen', 'points')
for (const name of positionals.length > 0 ? positionals : Object.keys(PARTS)) {
  await PARTS[name]()
  await stopAllProcesses()
}
await postgis.stop()
