// The parts that put the hot spot's 500 m boxes to a warm peer: `boxes`, `nginx`, `cluster` and `tenfold`.
import { deepStrictEqual } from 'node:assert/strict'
import { availableParallelism } from 'node:os'
import { seededRandom } from '../../dist/runtime/random.js'
import { ask, idsOf } from '../../test/support/http.js'
import { startPeerProcess } from '../../test/support/processes.js'
import { applyPlan } from '../../test/support/tracking.js'
import { startFixedBody, startNginx } from '../support/baselines.js'
import { CENTER, METERS_PER_DEGREE, SIGMA_METERS, TILE_DEGREES, hotBox } from '../support/hot-spot.js'
import { httpLoad, postgisLoad } from '../support/load.js'
import { aachenDatabase, startOrigin } from './databases.js'
import { atLeast, inTurn, print, rate } from './report.js'

const CHECKS = 50
const WORKLOADS = [
  { name: 'all types', parameter: '', condition: 'TRUE', target: 8 },
  { name: 'one type', parameter: '&type=amenity', condition: "(type = 'amenity' OR type LIKE 'amenity/%')", target: 5 }
]
const [ALL_TYPES] = WORKLOADS

const random = seededRandom(1)
const pathOf = ({ parameter }, table = 'aachen') => `/collections/${table}/items?limit=10000&bbox=BOX${parameter}`

/** Has the peer read every cell within five σ of each hot spot, puts it under load, and checks answers. */
async function warm(postgis, peer, workload, { table = 'aachen', tiles = 1 } = {}) {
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

export async function boxes({ seconds = 3, rounds }) {
  const postgis = await aachenDatabase()
  for (const workload of WORKLOADS) {
    const peer = await startOrigin(postgis)
    const path = pathOf(workload)
    await warm(postgis, peer, workload)
    const sample = await httpLoad(peer.url, path, { seconds })
    const fixed = await startFixedBody(sample.bytes / sample.requests)
    const select =
      `SELECT string_agg(ST_AsGeoJSON(aachen.*), ',') FROM aachen WHERE ST_Intersects(geom, BOX) ` +
      `AND ${workload.condition}`
    const [disco, ceiling, database, alone, half, floor] = await inTurn(rounds, [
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
    print('warm peer', rate(disco), `${ratio.toFixed(1)}× PostGIS's ${rate(database)}`, atLeast(ratio, workload.target))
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
}

export async function nginx({ seconds = 3, rounds }) {
  const postgis = await aachenDatabase()
  const [peer, uncached] = await Promise.all([startOrigin(postgis), startOrigin(postgis, '--cache', '0')])
  const nginx = await startNginx(uncached.url)
  await warm(postgis, peer, ALL_TYPES)
  const [disco, proxied] = await inTurn(
    rounds,
    [peer, nginx].map(
      ({ url }) =>
        () =>
          httpLoad(url, pathOf(ALL_TYPES), { seconds })
    )
  )
  console.log('Caching by URL: nginx in front of a peer with no cache')
  print('nginx', rate(proxied), `${(100 * nginx.hitShare()).toFixed(1)}% hits; a warm peer gives ${rate(disco)}`)
  nginx.stop()
}

export async function cluster({ seconds = 3, rounds }) {
  const postgis = await aachenDatabase()
  const [lone, origin] = await Promise.all([startOrigin(postgis), startOrigin(postgis)])
  let edge
  for (let i = 0; i < 3; i++) edge = await startPeerProcess(['--join', origin.address])
  await warm(postgis, lone, ALL_TYPES)
  await warm(postgis, edge, ALL_TYPES)
  const [alone, clustered] = await inTurn(
    rounds,
    [lone, edge].map(
      ({ url }) =>
        () =>
          httpLoad(url, pathOf(ALL_TYPES), { seconds })
    )
  )
  const ratio = clustered.perSecond / alone.perSecond
  console.log('A cluster of four, all types')
  print('an edge', rate(clustered), `${ratio.toFixed(2)}× a lone peer's ${rate(alone)}`, atLeast(ratio, 0.7))
}

export async function tenfold({ seconds = 3, rounds }) {
  const postgis = await aachenDatabase()
  // The copies go through text, so that their coordinates have seven decimals like the original's. Snapping to a grid
  // would leave up to fifteen.
  await postgis.query(`CREATE TABLE tenfold AS SELECT id * 10 + tile AS id, type, name, levels, wheelchair,
      ST_GeomFromText(ST_AsText(ST_Translate(geom, tile * ${TILE_DEGREES}, 0), 7), 4326)
        ::geometry(Geometry, 4326) AS geom
      FROM generate_series(0, 9) AS tile, aachen;
      ALTER TABLE tenfold ADD PRIMARY KEY (id); CREATE INDEX ON tenfold USING gist (geom); ANALYZE tenfold`)
  await applyPlan(postgis.url, 'planTrack', 'tenfold')
  const [small, large] = await Promise.all([startOrigin(postgis), startOrigin(postgis, '--cache', '1GB')])
  await warm(postgis, small, ALL_TYPES)
  await warm(postgis, large, ALL_TYPES, { table: 'tenfold', tiles: 10 })
  const [once, ...tenTimes] = await inTurn(rounds, [
    () => httpLoad(small.url, pathOf(ALL_TYPES), { seconds, connections: 1 }),
    ...[1, 10].map(tiles => () => httpLoad(large.url, pathOf(ALL_TYPES, 'tenfold'), { seconds, connections: 1, tiles }))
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
