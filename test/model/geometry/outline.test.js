import test from 'ava'
import fc from 'fast-check'
import { columnBytes } from '../../../dist/model/feature/column.js'
import { packFeatures, recordOfJson } from '../../../dist/model/feature/record.js'
import { geometryIntersectsBox, recordIntersectsBox } from '../../../dist/model/geometry/intersects.js'
import { outlineOfGeometry } from '../../../dist/model/geometry/outline.js'
import { outlineOf } from '../../../dist/model/geometry/record-outline.js'
import * as oracle from '../../support/geometry-oracle.js'
import { latticeBox, latticeGeometry } from '../../support/filters.js'

function unparsed(record) {
  record.feature = () => {
    throw new Error('parsed')
  }
  return record
}

const outlineIntersectsBox = (record, box) => outlineOf(unparsed(record)).intersectsBox(box)

function edgesOf(outline) {
  const edges = []
  outline.some([-Infinity, -Infinity, Infinity, Infinity], (xy, from, to, chunk) => {
    for (let i = from; i < to; i += 2) edges.push([outline.roleOf(chunk), ...xy.subarray(i, i + 4)].join())
    return false
  })
  return [outline.dimension, ...edges.sort()]
}

const recordOf = (geometry, id = '1') =>
  recordOfJson(1, Buffer.from(`{"type":"Feature","id":${id},"geometry":${geometry},"properties":{}}`), 'type')

function nextUp(number) {
  const bits = new BigInt64Array(Float64Array.of(number + 0).buffer)
  bits[0] += number < 0 ? -1n : 1n
  return new Float64Array(bits.buffer)[0]
}

test('a coordinate is read to the last bit, however it is written', t => {
  const degrees = fc.double({ min: -180, max: 180, noNaN: true })
  const texts = fc.oneof(
    degrees.map(String),
    fc.tuple(fc.integer(), fc.nat(20)).map(([n, digits]) => (n / 12345678.9).toFixed(digits))
  )
  fc.assert(
    fc.property(texts, text => {
      const record = recordOf(`{"type":"LineString","coordinates":[[-200,0,7],[${text},0,7]]}`)
      const meetsFrom = west => outlineIntersectsBox(record, [west, -1, 200, 1])
      t.deepEqual([Number(text), nextUp(Number(text))].map(meetsFrom), [true, false], text)
    }),
    { seed: 1, numRuns: 2000 }
  )
})

test('lines, holes and several polygons, long and short, test as their parsed coordinates do', t => {
  const position = fc.tuple(fc.nat(12), fc.nat(12))
  const square = fc.tuple(position, fc.nat(9)).map(([[x, y], side]) => [
    [x, y],
    [x + side, y],
    [x + side, y + side],
    [x, y + side],
    [x, y]
  ])
  const line = fc.array(position, { minLength: 2, maxLength: 5 })
  const some = item => fc.array(item, { minLength: 1, maxLength: 3 })
  const polygon = some(
    fc.oneof(
      square,
      square.map(ring => ring.flatMap(corner => Array(130).fill(corner))),
      line.map(path => [...path, path[0]])
    )
  )
  const kinds = { LineString: line, MultiLineString: some(line), Polygon: polygon, MultiPolygon: some(polygon) }
  const geometries = fc.oneof(
    ...Object.entries(kinds).map(([type, all]) => all.map(coordinates => ({ type, coordinates })))
  )
  const boxes = fc
    .tuple(position, fc.constantFrom(0, 0.25), fc.constantFrom(0, 0.5, 2))
    .map(([[x, y], off, side]) => [x + off, y + off, x + off + side, y + off + side])
  fc.assert(
    fc.property(geometries, boxes, (geometry, box) => {
      const record = recordOf(JSON.stringify(geometry), JSON.stringify('a\\",\\'))
      t.is(outlineIntersectsBox(record, box), geometryIntersectsBox(geometry, box))
    }),
    { seed: 1, numRuns: 2000 }
  )
})

test('any other layout is left to the JSON parser', t => {
  for (const geometry of [
    '{"coordinates":[[[0,0],[9,0],[0,9],[0,0]]],"type":"Polygon"}',
    '{"type":"Polygon","coordinates":[ [[0,0], [9,0],[0,9],[0,0]]]}',
    '{"type":"Polygon","coordinates":[[[0,0],[9,0],[0,9]]]}',
    '{"type":"Polygon","coordinates":[[[0,0],[9,0],[0,9],[0,0]],[]]}'
  ]) {
    t.throws(() => outlineIntersectsBox(recordOf(geometry), [1, 1, 2, 2]), { message: 'parsed' })
    t.deepEqual(
      [
        [1, 1, 2, 2],
        [7, 7, 8, 8]
      ].map(box => recordIntersectsBox(recordOf(geometry), box)),
      [true, false]
    )
  }
})

const scaled = (geometry, scale) =>
  JSON.parse(JSON.stringify(geometry), (_, value) => (typeof value === 'number' ? scale(value) : value))

test('every type has the same edges from the text, the column and the index, and the column keeps its share', t => {
  const scales = [n => n, n => (n * 1237 - 4000) / 1e7, n => (n * 7 + 179e9) / 1e9, n => n * 20.1234567, n => n / 7]
  const geometries = fc.sample(latticeGeometry, { seed: 1, numRuns: 600 }).map((each, i) => scaled(each, scales[i % 5]))
  geometries.push({ type: 'GeometryCollection', geometries: geometries.slice(0, 40) })
  const features = geometries.map((geometry, id) => ({ id, geometry, properties: {} }))
  const records = packFeatures(features, 'type').map(unparsed)
  const { pack } = records[0]
  let counted = 0
  pack.owner = { columnsGrew: bytes => (counted += bytes) }
  const padded = features.map(feature => ({ ...feature, properties: { text: 'x'.repeat(9000) } }))
  const expected = geometries.map(geometry => edgesOf(outlineOfGeometry(geometry)))
  for (const some of [records, records, packFeatures(padded, 'type').map(unparsed)])
    t.deepEqual(
      some.map(record => edgesOf(outlineOf(record))),
      expected
    )
  t.is(counted, columnBytes(pack))
  t.true(counted > 0 && counted < 0.16 * pack.bytes.length)
  pack.bytes.fill(0)
  t.deepEqual(edgesOf(outlineOf(records[1])), expected[1])
})

test('a large feature of many parts meets the boxes that jsts says it meets', t => {
  const square = (x, y, side) => oracle.boxGeometry([x, y, x + side, y + side]).coordinates[0]
  const coordinates = Array.from({ length: 121 }, (_, i) => [(i * 37) % 11, Math.floor(((i * 37) % 121) / 11)]).map(
    ([x, y]) => [square(x, y, 0.875), square(x + 0.25, y + 0.25, 0.375)]
  )
  const geometry = { type: 'MultiPolygon', coordinates }
  const record = unparsed(recordOf(JSON.stringify(geometry)))
  for (const [i, steps] of fc.sample(latticeBox, { seed: 1, numRuns: 150 }).entries()) {
    const box = steps.map(
      (step, side) => (side % 2 === 0 ? i % 11 : i % 7) + (i % 3 ? steps[side % 2] : step) / 8 + 0.06
    )
    t.is(recordIntersectsBox(record, box), oracle.relates('intersects', geometry, oracle.boxGeometry(box)), `${box}`)
  }
  t.true(record.pack.columns.has('outlines'))
})

test('one array may serve as a line and as a ring', t => {
  const [ring] = oracle.boxGeometry([0, 0, 4, 4]).coordinates
  const geometries = [
    { type: 'LineString', coordinates: ring },
    { type: 'Polygon', coordinates: [ring, oracle.boxGeometry([2, 2, 3, 3]).coordinates[0]] }
  ]
  t.true(geometryIntersectsBox({ type: 'GeometryCollection', geometries }, [1, 1, 1, 1]))
})
