import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { TypeHierarchy } from '../../../dist/model/feature/type-hierarchy.js'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { compileFilter, compileFilterWithoutMatrix } from '../../../dist/model/filter/evaluate.js'
import {
  FALSE,
  SPATIAL_RELATIONS,
  TRUE,
  and,
  instanceOf,
  intersectsBox,
  or
} from '../../../dist/model/filter/expression.js'
import { decodeExpression, encodeExpression } from '../../../dist/model/filter/expression-codec.js'
import { MAX_TERMS, termsOf } from '../../../dist/model/filter/terms.js'
import { geometryIntersectsBox } from '../../../dist/model/geometry/intersects.js'
import { relates } from '../../../dist/model/geometry/relate.js'
import {
  checkProperty,
  collectionWith,
  latticeBox,
  latticeGeometry,
  recordOf,
  spatial,
  truthOf
} from '../../support/filters.js'

const TYPES = ['amenity', 'amenity/cafe', 'amenity/bank', 'shop', 'shop/bakery', 'food']
const typeParents = { 'amenity/cafe': ['food'], 'shop/bakery': ['food'] }
const hierarchy = new TypeHierarchy(typeParents)
const collection = collectionWith({ type: 'string', n: 'integer' }, { typeParents })
const parse = text => parseCql2Text(text, collection)

const type = fc.constantFrom(...TYPES)
const leaf = fc.oneof(
  { weight: 5, arbitrary: latticeBox.map(intersectsBox) },
  { weight: 4, arbitrary: fc.array(type, { maxLength: 3 }).map(instanceOf) },
  { weight: 2, arbitrary: fc.nat(3).map(n => parse(`n > ${n}`)) },
  fc.tuple(fc.constantFrom(...SPATIAL_RELATIONS), fc.oneof(latticeBox, latticeGeometry)).map(args => spatial(...args)),
  fc.tuple(fc.nat(8), fc.nat(4e5)).map(([x, radiusMeters]) => ({ op: 'near', center: [x, 4], radiusMeters })),
  fc.constantFrom(TRUE, FALSE, intersectsBox([6, 0, 2, 8]), parse('S_WITHIN(POINT(4 4), geom)'))
)
const junction = inner =>
  fc.record({ op: fc.constantFrom('and', 'or'), args: fc.array(inner, { minLength: 1, maxLength: 5 }) })
const deeper = inner =>
  fc.oneof(
    leaf,
    junction(inner),
    junction(inner),
    junction(inner).map(arg => ({ op: 'not', arg }))
  )
const filters = deeper(deeper(deeper(leaf)))
const records = fc
  .sample(fc.tuple(fc.option(latticeGeometry), fc.option(type), fc.option(fc.nat(4))), { seed: 1, numRuns: 16 })
  .map(([geometry, type, n]) => recordOf(geometry, { type, n }))

/** Kleene's logic over the leaves, with no reordering or merging. */
function plainTruth(filter, record) {
  if (!['and', 'or', 'not'].includes(filter.op)) return truthOf(filter, record, collection)
  const truths = (filter.args ?? [filter.arg]).map(arg => plainTruth(arg, record))
  if (filter.op === 'not') return truths[0] === null ? null : !truths[0]
  return truths.includes(filter.op === 'or') ? filter.op === 'or' : truths.includes(null) ? null : filter.op === 'and'
}

function checkTerms(filter) {
  const terms = termsOf(filter, hierarchy)
  assert.ok(terms.length <= MAX_TERMS)
  assert.ok(terms.every(({ region }) => (region ?? []).every(box => box[0] <= box[2])))
  const tests = terms.map(({ region, types, residual }) => {
    const passes = compileFilter(residual, collection, relates)
    return record =>
      (region?.some(box => geometryIntersectsBox(record.parse().geometry, box)) ?? true) &&
      hierarchy.has(types, record.type) &&
      passes(record)
  })
  assert.deepEqual(
    records.map(record => tests.some(holds => holds(record))),
    records.map(compileFilter(filter, collection, relates))
  )
}

test('the terms match exactly what the filter matches', t => {
  checkProperty(t, 300, [filters], checkTerms)
})

test('a compiled filter follows three-valued logic', t => {
  checkProperty(t, 150, [filters, fc.constantFrom(...records)], (filter, record) => {
    assert.equal(truthOf(filter, record, collection), plainTruth(filter, record))
  })
})

test('without a matrix, a filter means the same or is declined', t => {
  checkProperty(t, 100, [filters], filter => {
    const matches = compileFilterWithoutMatrix(filter, collection)
    assert.equal(matches === undefined, /"relation":"(?!intersects|disjoint)/.test(encodeExpression(filter)))
    if (matches !== undefined)
      assert.deepEqual(records.map(matches), records.map(compileFilter(filter, collection, relates)))
  })
  t.is(compileFilterWithoutMatrix(parse('S_TOUCHES(geom, POINT(1 1)) IS NULL'), collection), undefined)
})

test('boxes and types leave no residual', t => {
  const boxes = Array.from({ length: 500 }, (_, i) => [i / 4, 0, i / 4 + 0.1, 1])
  for (const region of [boxes.slice(0, 1), boxes]) {
    const terms = termsOf(
      and([or(region.map(intersectsBox)), parse("INSTANCEOF(type, 'shop') OR INSTANCEOF(type, 'amenity')")]),
      hierarchy
    )
    t.deepEqual(terms, [{ region, types: ['amenity', 'shop'], residual: TRUE }])
    t.is(terms[0].residual, TRUE)
  }
})

test('two boxes are not narrowed to their overlap, which a street can miss', t => {
  const [{ region, residual }] = termsOf(and([intersectsBox([0, 0, 2, 1]), intersectsBox([1, 0, 3, 3])]), hierarchy)
  t.deepEqual(region, [[0, 0, 2, 1]])
  t.deepEqual(residual, intersectsBox([1, 0, 3, 3]))
})

test('types with nothing in common leave no term, unless a declared parent joins them', t => {
  t.deepEqual(termsOf(and([instanceOf(['shop']), instanceOf(['amenity'])]), hierarchy), [])
  t.deepEqual(termsOf(and([instanceOf(['shop']), instanceOf(['food'])]), hierarchy)[0].types, ['shop/bakery'])
})

test('past the limit on terms a filter widens, and keeps a region', t => {
  const box = i => `S_INTERSECTS(geom, BBOX(${i % 8}, 0, ${(i % 8) + 1}, ${(i % 7) + 1}))`
  const product = parse(
    Array.from({ length: 100 }, (_, i) => `(${box(i)} AND n > 0 OR ${box(i + 3)} AND n < ${i})`).join(' AND ')
  )
  const sum = parse(Array.from({ length: 150 }, (_, i) => `${box(i)} AND n = ${i}`).join(' OR '))
  for (const filter of [product, sum]) {
    checkTerms(filter)
    t.true(termsOf(filter, hierarchy).every(({ region }) => region !== null))
  }
})

test('nesting does not multiply the size of a residual', t => {
  const box = side => `S_INTERSECTS(geom, BBOX(0, 0, ${side}, ${side}))`
  let text = box(1)
  for (let level = 1; level <= 45; level++) {
    text = `(${text}) AND (${box(2)} AND n > 1 OR ${box(3)} AND n < 9) OR ${box(1)} AND n = ${level}`
    const filter = parse(text)
    const longest = Math.max(...termsOf(filter, hierarchy).map(({ residual }) => encodeExpression(residual).length))
    assert.ok(longest <= 2 * encodeExpression(filter).length, `level ${level}`)
  }
  checkTerms(parse(text))
  for (const { residual } of termsOf(parse(text), hierarchy))
    t.deepEqual(decodeExpression(encodeExpression(residual)), residual)
})

test('long lists of types hold and unite as their members do', t => {
  const path = fc.array(fc.constantFrom('a', 'a-', 'b', 'c', ''), { minLength: 1, maxLength: 3 }).map(p => p.join('/'))
  const paths = fc.array(fc.oneof(path, path, path, type), { maxLength: 14, size: 'max' })
  checkProperty(t, 300, [paths, paths, paths], (a, b, probes) => {
    const union = hierarchy.union(hierarchy.union([], a), b)
    assert.deepEqual(union, [...union].sort())
    assert.ok(union.every(one => union.filter(other => hierarchy.isA(one, other)).length === 1))
    for (const probe of probes) {
      const expected = [...a, ...b].some(member => hierarchy.isA(probe, member))
      assert.deepEqual([hierarchy.has(union, probe), hierarchy.has([...a, ...b], probe)], [expected, expected])
    }
  })
})
