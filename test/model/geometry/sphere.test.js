import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { parsePoint } from '../../../dist/model/filter/query-parameters.js'
import { geometryIntersectsBox } from '../../../dist/model/geometry/intersects.js'
import {
  EARTH_RADIUS_METERS,
  MAX_DISTANCE_METERS,
  circleBoxes,
  distanceMeters,
  pointDistanceMeters,
  recordDistanceMeters
} from '../../../dist/model/geometry/sphere.js'
import { parseWkt } from '../../../dist/model/geometry/wkt.js'
import { checkProperty, latticeGeometry, recordOf, truthOf } from '../../support/filters.js'
import { testNeeding } from '../../support/needs.js'
import { hasPostgis, startPostgis } from '../../support/postgis.js'

const DEGREE_METERS = MAX_DISTANCE_METERS / 180
const isNear = (center, radiusMeters, geometry) => truthOf({ op: 'near', center, radiusMeters }, recordOf(geometry))

/** By vectors, where the product uses haversines. */
function metersBetween(a, b) {
  const [p, q] = [a, b]
    .map(point => point.map(degrees => (degrees * Math.PI) / 180))
    .map(([x, y]) => [Math.cos(y) * Math.cos(x), Math.cos(y) * Math.sin(x), Math.sin(y)])
  const length = sign => Math.hypot(p[0] + sign * q[0], p[1] + sign * q[1], p[2] + sign * q[2])
  return 2 * Math.atan2(length(-1), length(1)) * EARTH_RADIUS_METERS
}

/** Samples the edge evenly, then again and again round each dip. */
function sampledMeters(center, [from, to]) {
  const at = t =>
    metersBetween(
      center,
      from.map((start, axis) => start + Math.max(0, Math.min(1, t)) * (to[axis] - start))
    )
  const samples = Array.from({ length: 201 }, (_, i) => at(i / 200))
  const dips = [...samples.keys()].filter(i => !(samples[i - 1] < samples[i]) && !(samples[i + 1] <= samples[i]))
  return Math.min(
    ...dips.slice(0, 8).map(i => {
      let t = i / 200
      for (let step = 1 / 400; step > 1e-12; step /= 2) t = [t - step, t + step].find(other => at(other) < at(t)) ?? t
      return at(t)
    })
  )
}

const within = limit =>
  fc.oneof(
    { weight: 4, arbitrary: fc.noBias(fc.integer({ min: -1e9, max: 1e9 })).map(n => (n / 1e9) * limit) },
    { weight: 1, arbitrary: fc.constantFrom(-limit, 0, limit, limit - 0.02, 0.02 - limit) }
  )
const place = fc.tuple(within(180), within(90))
const scale = fc.constantFrom(1e-5, 1e-3, 0.1, 3, 40, 360)
const moved = ([x, y], dx, dy) => [Math.max(-180, Math.min(180, x + dx)), Math.max(-90, Math.min(90, y + dy))]
const around = (origin, [dx, dy], size) => moved(origin, (dx / 180) * size, (dy / 90) * size)

const antipodeOf = ([x, y]) => [x > 0 ? x - 180 : x + 180, -y]
/** Two places: anywhere, close together, or nearly or exactly opposite. Poles and the antimeridian come up often. */
const pair = fc.oneof(
  fc.tuple(place, place),
  fc.tuple(place, place, scale).map(([from, toward, size]) => [from, around(from, toward, size)]),
  fc.tuple(place, place, scale).map(([from, toward, size]) => [from, around(antipodeOf(from), toward, size)]),
  place.map(from => [from, antipodeOf(from)])
)

/** Haversines lose some digits next to the antipode. */
function assertAgree(found, expected) {
  assert.ok(Math.abs(found - expected) < (expected > 2e7 ? 0.5 : 0.001), `${found} for ${expected}`)
}

test('the hand-written distance to a point agrees with Turf', t => {
  checkProperty(t, 3000, [pair], ([from, to]) => {
    const point = { type: 'Point', coordinates: to }
    assertAgree(distanceMeters(from, point), pointDistanceMeters(from, to))
    assert.equal(recordDistanceMeters(from, recordOf(point)), distanceMeters(from, point))
  })
})

testNeeding({ PostGIS: hasPostgis })('distances to points and to edges agree with PostGIS on the sphere', async t => {
  const server = await startPostgis()
  t.teardown(() => server.stop())
  // PostGIS follows great circles, so an edge is first cut into pieces too short for that to matter.
  const measure = async cases => {
    const rows = await server.query(
      `SELECT ST_Distance(
         ST_GeomFromGeoJSON(a)::geography, ST_Segmentize(ST_GeomFromGeoJSON(b), 0.001)::geography, false)
       FROM unnest($1::text[], $2::text[]) AS cases (a, b)`,
      [cases.map(([coordinates]) => ({ type: 'Point', coordinates })), cases.map(([, geometry]) => geometry)]
    )
    return rows.map(row => row.st_distance)
  }
  const points = fc
    .sample(pair, { seed: 1, numRuns: 3000 })
    .map(([from, coordinates]) => [from, { type: 'Point', coordinates }])
  const edges = [
    ['6.5,50.01', 'LINESTRING(6 50, 7 50)'],
    ['6.5,50.6', 'LINESTRING(6 50, 7 51)'],
    ['5,56', 'LINESTRING(0 50, 10 60)'],
    ['-179.5,10', 'LINESTRING(179 9, 180 11)'],
    ['170,89.9', 'LINESTRING(-20 89, 0 89.5)']
  ].map(([center, line]) => [parsePoint(center), parseWkt(line)])
  const cases = [...points, ...edges]
  const expected = await measure(cases)
  t.notThrows(() => {
    points.forEach(([from, { coordinates }], i) => assertAgree(pointDistanceMeters(from, coordinates), expected[i]))
    cases.forEach(([from, geometry], i) => assertAgree(distanceMeters(from, geometry), expected[i]))
  })
})

test('the distance to an edge agrees with dense sampling, at every scale', t => {
  checkProperty(t, 1200, [place, place, place, scale, scale], (from, toward, aside, length, offset) => {
    const edge = [from, around(from, toward, length)]
    const center = around(from, aside, offset)
    const found = distanceMeters(center, { type: 'LineString', coordinates: edge })
    // Haversines lose some digits next to the antipode.
    assert.ok(
      Math.abs(found - sampledMeters(center, edge)) < (found > 2e7 ? 0.5 : 0.002),
      `${found} for ${sampledMeters(center, edge)}`
    )
  })
})

test('near is exactly "distance at most radius", and its boxes hold every match', t => {
  checkProperty(t, 800, [latticeGeometry, place, place, scale, scale], (lattice, origin, aside, size, offset) => {
    const geometry = JSON.parse(JSON.stringify(lattice), (_, value) =>
      typeof value[0] === 'number' ? moved(origin, ((value[0] - 4) * size) / 8, ((value[1] - 4) * size) / 8) : value
    )
    const center = around(origin, aside, offset)
    const meters = distanceMeters(center, geometry)
    for (const radius of [meters, meters * 1.01, meters * 3 + 1, 1e9]) {
      assert.equal(isNear(center, radius, geometry), true)
      assert.ok(circleBoxes(center, radius).some(box => geometryIntersectsBox(geometry, box)))
    }
    if (meters > 0)
      for (const radius of [meters * (1 - 1e-15), meters / 2, 0]) assert.equal(isNear(center, radius, geometry), false)
  })
})

test('a point at latitude -89.98 is an ordinary place', t => {
  t.true(isNear(parsePoint('10,-89.98'), 4500, 'POINT(-170 -89.98)'))
  t.false(isNear(parsePoint('10,-89.98'), 4400, 'POINT(-170 -89.98)'))
})

test('a 9,000 km search finds what a 900 km search finds', t => {
  for (const radius of [9e5, 9e6, 1.5e7, 2.1e7, 1e12]) t.true(isNear([6, 50], radius, 'POINT(13.4 52.5)'))
  t.true(isNear([6, 50], MAX_DISTANCE_METERS, 'POINT(-174 -50)'))
  t.false(isNear([6, 50], MAX_DISTANCE_METERS - 10, 'POINT(-174 -50)'))
})

test('a circle over a pole keeps the points on its far side', t => {
  for (let longitude = -180; longitude <= 180; longitude += 30)
    t.true(isNear([0, 88], 3.01 * DEGREE_METERS, `POINT(${longitude} 89)`))
  t.is(distanceMeters([0, 90], parseWkt('POINT(123 90)')), 0)
  t.true(Math.abs(distanceMeters([0, 90], parseWkt('LINESTRING(-180 80, 180 80)')) - 10 * DEGREE_METERS) < 1e-6)
})

test('the antimeridian is no border', t => {
  t.true(isNear([179.999, 0], 250, 'POINT(-179.999 0)'))
  t.true(isNear([180, 5], 0, 'POLYGON((-180 0, -170 0, -170 10, -180 10, -180 0))'))
  t.true(isNear([-180, 5], 0, 'POINT(180 5)'))
})

test('distance is 0 inside a polygon and on a line, and runs to the rim from inside a hole', t => {
  const holed = parseWkt('POLYGON((-9 -9, 9 -9, 9 9, -9 9, -9 -9), (-1 -2, 1 -2, 1 2, -1 2, -1 -2))')
  t.is(distanceMeters([5, 5], holed), 0)
  t.is(distanceMeters([1, 1], parseWkt('LINESTRING(0 0, 3 3)')), 0)
  t.true(Math.abs(distanceMeters([0, 0], holed) - DEGREE_METERS) < 1e-6)
})

test('a null geometry is unknown; an empty one, or one off the globe, is near nothing', t => {
  t.is(isNear([0, 0], 1e9, null), null)
  t.false(isNear([0, 0], 1e9, 'POINT EMPTY'))
  t.false(isNear([0, 0], 1e9, 'POINT(500000 4000000)'))
  t.true(Math.abs(distanceMeters([-175, 0], parseWkt('LINESTRING(170 0, 1e9 0)')) - 5 * DEGREE_METERS) < 1e-3)
})
