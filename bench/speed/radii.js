// The part `radii`: points within a radius, from a warm peer and from Redis.
import { ok } from 'node:assert/strict'
import { seededRandom } from '../../dist/runtime/random.js'
import { ask, idsOf } from '../../test/support/http.js'
import { startRedis } from '../support/baselines.js'
import { HALF_SIDE_METERS, hotPoint } from '../support/hot-spot.js'
import { httpLoad } from '../support/load.js'
import { aachenDatabase, addTable, startOrigin } from './databases.js'
import { inTurn, print, rate } from './report.js'

const CHECKS = 50
const random = seededRandom(1)

export async function radii({ seconds = 3, rounds }) {
  const postgis = await aachenDatabase()
  await addTable(postgis, 'points', "SELECT * FROM aachen WHERE GeometryType(geom) = 'POINT'")
  const [peer, redis] = await Promise.all([startOrigin(postgis), startRedis()])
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
  const [disco, idsOnly, withPlaces] = await inTurn(rounds, [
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
}
