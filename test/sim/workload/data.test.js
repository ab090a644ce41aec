import { booleanIntersects, distance } from '@turf/turf'
import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { BruteForce } from '../../../dist/sim/checkers/brute-force.js'
import { townDataset } from '../../../dist/sim/workload/data/dataset.js'
import { StreetMap } from '../../../dist/sim/workload/data/streets.js'
import { generateTown } from '../../../dist/sim/workload/data/town.js'
import { surroundings } from '../../../dist/sim/workload/questions.js'

const ring = ([west, south, east, north]) => [
  [west, south],
  [east, south],
  [east, north],
  [west, north],
  [west, south]
]
const recordsOf = rows =>
  packFeatures(
    rows.map(([type, geometry], id) => ({ id, geometry, properties: { type } })),
    'type'
  )

test("the scan's short cuts agree with Turf on whole geometries, touching ones included", t => {
  const random = seededRandom(1)
  const point = () => [Math.floor(random() * 12), Math.floor(random() * 12)]
  const box = (min = 1) =>
    (([x, y]) => [x, y, x + min + Math.floor(random() * 4), y + min + Math.floor(random() * 4)])(point())
  const holed = outer => [ring(outer), ring(outer.map((side, index) => side + (index < 2 ? 1 : -1))).reverse()]
  const line = () =>
    (([x, y]) => [
      [x, y],
      [x + 1 + Math.floor(random() * 6), point()[1]],
      [x + 8, point()[1]]
    ])(point())
  const makers = [
    () => ({ type: 'Point', coordinates: point() }),
    () => ({ type: 'MultiPoint', coordinates: [point(), point()] }),
    () => ({ type: 'LineString', coordinates: line() }),
    () => ({ type: 'MultiLineString', coordinates: [line(), line()] }),
    () => ({ type: 'Polygon', coordinates: holed(box(5)) }),
    () => ({ type: 'MultiPolygon', coordinates: [[ring(box(3))], [ring(box().map(side => side + 20))]] }),
    () => ({ type: 'GeometryCollection', geometries: [makers[0](), makers[4]()] })
  ]
  const geometries = Array.from({ length: 70 }, (_, index) => makers[index % makers.length]())
  const scan = new BruteForce(recordsOf([...geometries, null].map(geometry => ['a', geometry])), 'type')
  for (let count = 0; count < 150; count++) {
    const query = box()
    const expected = geometries.flatMap((geometry, id) =>
      booleanIntersects(geometry, { type: 'Polygon', coordinates: [ring(query)] }) ? [id] : []
    )
    t.deepEqual(
      scan.matches(query, null).map(({ id }) => id),
      expected,
      query.join()
    )
  }
})

test('the scan takes subtypes, and no type that merely starts alike', t => {
  const scan = new BruteForce(
    recordsOf(['shop', 'shop/books', 'shopping', null].map(type => [type, { type: 'Point', coordinates: [0, 0] }])),
    'type'
  )
  t.deepEqual(
    scan.matches([0, 0, 1, 1], 'shop').map(({ id }) => id),
    [0, 1]
  )
  t.is(scan.matches([0, 0, 1, 1], null).length, 4)
})

test("the town is always the same, about the size of the paper's data, with five types and one street network", t => {
  t.deepEqual(generateTown(4), generateTown(4))
  t.true(Math.abs(generateTown().length - 23_625) < 3000)
  const { types, streets } = townDataset(8)
  t.deepEqual(types.toSorted(), ['amenity', 'building', 'highway', 'shop', 'tourism'])
  t.is(streets.junctions.length, 9 * 9)
})

test('a car keeps to the largest network of roads, at 30 to 60 km/h', t => {
  const drive = new StreetMap(
    recordsOf([
      [
        'highway/primary',
        {
          type: 'LineString',
          coordinates: [
            [0, 50],
            [1, 50],
            [2, 50]
          ]
        }
      ],
      [
        'highway/footway',
        {
          type: 'LineString',
          coordinates: [
            [1, 50],
            [1, 51]
          ]
        }
      ],
      [
        'highway/primary',
        {
          type: 'LineString',
          coordinates: [
            [5, 5],
            [6, 5]
          ]
        }
      ]
    ])
  ).car(seededRandom(1))
  for (let count = 0, from = drive(0); count < 100; count++) {
    const to = drive(30_000)
    const kmh = distance(from, to) * 120
    t.true(to[1] === 50 && kmh > 29.9 && kmh < 60.1, `${to} at ${kmh}`)
    from = to
  }
  t.throws(() => new StreetMap(recordsOf([['a', null]])).car(seededRandom(1)), {
    name: 'DiscoError',
    message: /no lines/
  })
})

test('a client asks about a square of 500 m', t => {
  const {
    box: [west, south, east, north]
  } = surroundings([13.4, 52.5], null)
  t.is(Math.round(1000 * distance([west, 52.5], [east, 52.5])), 500)
  t.is(Math.round(1000 * distance([13.4, south], [13.4, north])), 500)
})

test("a client's square stops at the edge of the world", t => {
  for (const center of [
    [180, 0],
    [-180, 0],
    [10, 90],
    [-179.9999, -89.9999]
  ]) {
    const [west, south, east, north] = surroundings(center, null).box
    t.true(-180 <= west && west <= center[0] && center[0] <= east && east <= 180, `${west} to ${east}`)
    t.true(-90 <= south && south < north && north <= 90, `${south} to ${north}`)
  }
})
