import test from 'ava'
import fc from 'fast-check'
import { recordOfJson } from '../../../dist/model/feature/record.js'
import { geometryIntersectsBox, recordIntersectsBox } from '../../../dist/model/geometry/intersects.js'
import { outlineIntersectsBox } from '../../../dist/model/geometry/outline.js'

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
      square.map(ring => ring.flatMap(corner => Array(40).fill(corner))),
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
    t.is(outlineIntersectsBox(recordOf(geometry), [1, 1, 2, 2]), undefined)
    t.deepEqual(
      [
        [1, 1, 2, 2],
        [7, 7, 8, 8]
      ].map(box => recordIntersectsBox(recordOf(geometry), box)),
      [true, false]
    )
  }
})
