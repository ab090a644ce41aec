import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import test from 'ava'
import fc from 'fast-check'
import GeometryFactory from 'jsts/org/locationtech/jts/geom/GeometryFactory.js'
import GeoJSONReader from 'jsts/org/locationtech/jts/io/GeoJSONReader.js'
import RelateOp from 'jsts/org/locationtech/jts/operation/relate/RelateOp.js'
import IsValidOp from 'jsts/org/locationtech/jts/operation/valid/IsValidOp.js'
import { SPATIAL_RELATIONS } from '../../../dist/model/filter/expression.js'
import { envelopeOf } from '../../../dist/model/geometry/box.js'
import { geometryIntersectsBox, recordIntersectsBox } from '../../../dist/model/geometry/intersects.js'
import { crossesCleanly, placementOf, shareOf } from '../../../dist/model/geometry/placement.js'
import { Shape, boxGeometry } from '../../../dist/model/geometry/shape.js'
import { parseWkt } from '../../../dist/model/geometry/wkt.js'
import { checkProperty, latticeBox, latticeGeometry, recordOf, spatial, truthOf } from '../../support/filters.js'
import { hasSharedData, sharedData, testNeeding } from '../../support/needs.js'

/** The relations as the Simple Features standard defines them on a DE-9IM matrix. */
function relationsOf(matrix, dimensionA, dimensionB) {
  const is = (...patterns) => patterns.some(pattern => new RegExp(`^${pattern.replaceAll('T', '[012]')}`).test(matrix))
  return {
    intersects: !is('FF.FF'),
    disjoint: is('FF.FF'),
    equals: is('T.F..FFF'),
    touches: is('FT', 'F..T', 'F...T'),
    within: is('T.F..F'),
    contains: is('T.....FF'),
    overlaps: dimensionA === dimensionB && is(dimensionA === 1 ? '1.T...T' : 'T.T...T'),
    crosses: dimensionA < dimensionB ? is('T.T') : dimensionA > dimensionB ? is('T.....T') : dimensionA === 1 && is('0')
  }
}

function ourRelations(a, b) {
  const record = recordOf(a)
  return Object.fromEntries(SPATIAL_RELATIONS.map(relation => [relation, truthOf(spatial(relation, b), record)]))
}

const dimensionOf = ({ type }) => (type.endsWith('Polygon') ? 2 : type.endsWith('LineString') ? 1 : 0)
const reader = new GeoJSONReader(new GeometryFactory())
const isPlain = geometry => geometry.type !== 'GeometryCollection' && IsValidOp.isValid(reader.read(geometry))
const matrixOf = (a, b) => RelateOp.relate(reader.read(a), reader.read(b)).toString()

testNeeding({ 'shared data': hasSharedData })(
  'all eight relations are right on the 557 JTS pairs, either way round',
  t => {
    const cases = JSON.parse(readFileSync(sharedData('relate/cases.json'), 'utf8'))
    const inDegrees = wkt =>
      parseWkt(wkt.replace('LINEARRING', 'LINESTRING').replace(/[\d.]+(?:e[+-]?\d+)?/gi, number => number / 2 ** 18))
    t.is(cases.length, 557)
    for (const { a, b, matrix, source, case: number } of cases) {
      const [first, second] = [inDegrees(a), inDegrees(b)]
      const expected = relationsOf(matrix, dimensionOf(first), dimensionOf(second))
      if (envelopeOf(first) === null && envelopeOf(second) === null) expected.equals = true
      t.deepEqual(ourRelations(first, second), expected, `${source} ${number}`)
      t.deepEqual(
        ourRelations(second, first),
        { ...expected, within: expected.contains, contains: expected.within },
        `${source} ${number}`
      )
    }
  }
)

test('a box test agrees with jsts, from coordinates and from a record', t => {
  checkProperty(t, 2000, [latticeGeometry, latticeBox], (geometry, box) => {
    const members = geometry.geometries ?? [geometry]
    assert.equal(recordIntersectsBox(recordOf(geometry), box), geometryIntersectsBox(geometry, box))
    if (!members.every(isPlain)) return
    assert.equal(
      geometryIntersectsBox(geometry, box),
      members.some(member => !/^FF.FF/.test(matrixOf(member, boxGeometry(box))))
    )
  })
})

test('the relations that are settled without a matrix agree with the matrix', t => {
  checkProperty(
    t,
    500,
    [latticeGeometry.filter(isPlain), fc.oneof(latticeBox, latticeGeometry.filter(isPlain))],
    (a, b) => {
      const other = Array.isArray(b) ? boxGeometry(b) : b
      const expected = relationsOf(matrixOf(a, other), dimensionOf(a), dimensionOf(other))
      const { intersects, disjoint, touches, overlaps, crosses, within, contains, equals } = ourRelations(a, b)
      assert.deepEqual({ intersects, disjoint, equals, touches, within, contains, overlaps, crosses }, expected)
    }
  )
})

test('invalid polygons and overlapping collections always get an answer', t => {
  checkProperty(t, 200, [latticeGeometry, latticeGeometry], (a, b) => {
    const found = ourRelations(a, b)
    assert.ok(!Object.values(found).includes(null))
    assert.equal(found.disjoint, !found.intersects)
  })
})

test('a river is not returned because its envelope overlaps', t => {
  t.false(recordIntersectsBox(recordOf('LINESTRING(0 0, 10 0, 10 10)'), [1, 1, 9, 9]))
  t.false(recordIntersectsBox(recordOf('MULTIPOINT(0 0, 10 10)'), [-1, 4, 11, 6]))
  t.true(recordIntersectsBox(recordOf('LINESTRING(0 0, 10 10)'), [5, 4, 6, 5]))
})

test('an envelope that settles a box test spares the parse', t => {
  const record = recordOf('LINESTRING(0 0, 10 10)')
  record.feature = () => t.fail('parsed')
  t.deepEqual(
    [
      [-1, -1, 11, 11],
      [-1, 4, 11, 6],
      [20, 20, 21, 21]
    ].map(box => recordIntersectsBox(record, box)),
    [true, true, false]
  )
})

test('heights, open rings and self-crossing rings are taken as they come', t => {
  const bowTie = 'POLYGON((0 0, 4 4, 4 0, 0 4, 0 0))'
  t.true(recordIntersectsBox(recordOf(bowTie), [0.5, 2, 0.5, 2]))
  t.false(recordIntersectsBox(recordOf(bowTie), [2, 0.5, 2, 0.5]))
  t.true(truthOf(spatial('within', [0, 0, 4, 4]), recordOf(bowTie)))
  t.true(truthOf(spatial('touches', [4, 0, 5, 4]), recordOf(bowTie)))
  const open = recordOf({
    type: 'Polygon',
    coordinates: [
      [
        [0, 0, 7],
        [4, 0, 7],
        [4, 4, 7],
        [0, 4, 7]
      ]
    ]
  })
  t.true(recordIntersectsBox(open, [1, 1, 2, 2]))
  t.true(truthOf(spatial('equals', [0, 0, 4, 4]), open))
})

test('a collection is the union of its members', t => {
  const halves = recordOf(
    'GEOMETRYCOLLECTION(POLYGON((0 0, 3 0, 3 4, 0 4, 0 0)), POLYGON((2 0, 4 0, 4 4, 2 4, 2 0)), POINT(1 1))'
  )
  t.true(truthOf(spatial('equals', [0, 0, 4, 4]), halves))
  t.true(truthOf(spatial('contains', parseWkt('LINESTRING(0 2, 4 2)')), halves))
  t.true(truthOf(spatial('within', [170, 0, -170, 10]), recordOf('MULTIPOINT(175 5, -175 5)')))
})

test('a null geometry is unknown, and an empty one is disjoint from everything', t => {
  for (const relation of SPATIAL_RELATIONS) {
    for (const other of [[0, 0, 1, 1], parseWkt('POINT(0 0)')]) {
      t.is(truthOf(spatial(relation, other), recordOf(null)), null)
      t.is(truthOf(spatial(relation, other), recordOf('POLYGON EMPTY')), relation === 'disjoint')
    }
  }
})

test('an empty shape meets nothing', t => {
  const line = parseWkt('LINESTRING(0 0, 1 1)')
  for (const text of ['POINT EMPTY', 'POLYGON EMPTY', 'MULTILINESTRING(EMPTY)', 'GEOMETRYCOLLECTION EMPTY']) {
    const shape = new Shape(parseWkt(text))
    const pair = [new Shape(line).outline, shape.outline]
    t.deepEqual(
      [placementOf(...pair), crossesCleanly(...pair), shareOf(...pair), shape.isTangled(0)],
      ['apart', false, 'none', false],
      text
    )
  }
})
