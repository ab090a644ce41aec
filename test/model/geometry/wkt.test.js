import assert from 'node:assert/strict'
import test from 'ava'
import GeometryFactory from 'jsts/org/locationtech/jts/geom/GeometryFactory.js'
import GeoJSONReader from 'jsts/org/locationtech/jts/io/GeoJSONReader.js'
import WKTWriter from 'jsts/org/locationtech/jts/io/WKTWriter.js'
import { checkGeometry } from '../../../dist/model/geometry/check.js'
import { parseWkt } from '../../../dist/model/geometry/wkt.js'
import { DiscoError } from '../../../dist/runtime/errors.js'
import { checkProperty, latticeGeometry } from '../../support/filters.js'

test('reads what jsts writes, and refuses every truncation of it', t => {
  const factory = new GeometryFactory()
  checkProperty(t, 150, [latticeGeometry], geometry => {
    const text = new WKTWriter(factory).write(new GeoJSONReader(factory).read(geometry))
    assert.deepEqual(parseWkt(text), geometry)
    for (let length = 0; length < text.length; length += 7)
      assert.throws(() => parseWkt(text.slice(0, length)), DiscoError)
  })
})

test('reads the dialects that databases write', t => {
  const coordinates = {
    ' srid=4326;point ( -1.5e1 +.5 ) ': [-15, 0.5],
    'POINT Z (1 2 3)': [1, 2, 3],
    'POINT(1 2 3)': [1, 2, 3],
    'POINTM(1 2 3)': [1, 2],
    'POINT ZM (1 2 3 4)': [1, 2, 3],
    'POINT Z EMPTY': [],
    'MULTIPOINT(1 2, (3 4), EMPTY)': [
      [1, 2],
      [3, 4]
    ],
    'MULTILINESTRING(EMPTY, (0 0, 1 1))': [
      [],
      [
        [0, 0],
        [1, 1]
      ]
    ]
  }
  for (const [text, expected] of Object.entries(coordinates)) t.deepEqual(parseWkt(text).coordinates, expected, text)
})

test('bad WKT is told its position and fault', t => {
  const errors = {
    'POINT(1, 2)': /position 8: expected a number, found ","/,
    'POINT(1.2.3)': /position 7: the number "1.2.3" is malformed/,
    'POINT(1 2) x': /position 12: expected the end/,
    'CIRCULARSTRING(0 0, 1 1, 2 0)': /position 1: expected a geometry/,
    'SRID=3857;POINT(1 2)': /SRID 3857/,
    ['GEOMETRYCOLLECTION('.repeat(10_000)]: /nested more than 16 deep/
  }
  for (const [text, message] of Object.entries(errors))
    t.throws(() => parseWkt(text), { instanceOf: DiscoError, message })
})

test('checkGeometry names the fault and its place, and drops foreign members', t => {
  const errors = [
    ['POINT(1 2)', /must be an object/],
    [{ type: 'point', coordinates: [1, 2] }, /must be Point, .*not "point"/],
    [
      {
        type: 'LineString',
        coordinates: [
          [0, 0],
          [1, '1']
        ]
      },
      /^LineString coordinates\[1\]\[1\] must be a finite number$/
    ],
    [{ type: 'LineString', coordinates: [[0, 0]] }, /at least 2/],
    [
      {
        type: 'Polygon',
        coordinates: [
          [0, 0],
          [1, 1]
        ]
      },
      /coordinates\[0\]\[0\] must be a position/
    ],
    [
      {
        type: 'MultiPolygon',
        coordinates: [
          [
            [
              [0, 0],
              [1, 1],
              [0, 0]
            ]
          ]
        ]
      },
      /coordinates\[0\]\[0\] is a ring of 3 positions/
    ],
    [{ type: 'GeometryCollection', geometries: [null] }, /must be an object/]
  ]
  for (const [value, message] of errors) t.throws(() => checkGeometry(value), { instanceOf: DiscoError, message })
  t.deepEqual(checkGeometry({ type: 'Point', coordinates: [1, 2], bbox: [1, 2, 1, 2] }), {
    type: 'Point',
    coordinates: [1, 2]
  })
})
