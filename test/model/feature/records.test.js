import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { compareIds, compareText, decodeId, encodeId, integerId, typeOf } from '../../../dist/model/feature/feature.js'
import { parseJson, stringifyJson } from '../../../dist/model/feature/json.js'
import { copyRecords, packFeatures, packRecords, totalByteLength } from '../../../dist/model/feature/record.js'
import { TypeHierarchy } from '../../../dist/model/feature/type-hierarchy.js'
import { pageOf } from '../../../dist/model/query/page.js'
import { checkProperty, latticeGeometry, recordOf } from '../../support/filters.js'

const text = fc
  .array(fc.constantFrom('a', 'Z', '"', '\\', 'é', '\ue000', '\uffff', '😀', '9007199254740993', ' '), { maxLength: 4 })
  .map(parts => parts.join(''))
const integer = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }).map(integerId)
const id = fc.oneof(integer, fc.integer({ min: -20, max: 20 }), fc.constant(1.5), text)
const scalar = fc.oneof(integer, text, fc.constantFrom(null, true, 0.12345678901234568, 1e300, -1e-7))
const properties = fc.dictionary(text, fc.oneof(scalar, fc.array(scalar, { maxLength: 3 })), {
  maxKeys: 4,
  noNullPrototype: true
})

test('JSON keeps integers past 2^53, and digits in strings stay text', t => {
  checkProperty(t, 500, [properties], value => assert.deepEqual(parseJson(stringifyJson(value)), value))
  t.deepEqual(parseJson('[9007199254740991, -9007199254740993, 9007199254740993.0]'), [
    9007199254740991,
    -9007199254740993n,
    9007199254740992
  ])
  t.is(
    Object.getOwnPropertyDescriptor(parseJson('{"__proto__": 9007199254740993}'), '__proto__').value,
    9007199254740993n
  )
  t.throws(() => parseJson('{9007199254740993: 1}'), { instanceOf: SyntaxError })
})

test('text sorts as its UTF-8 bytes do', t => {
  checkProperty(t, 1000, [text, text], (a, b) =>
    assert.equal(Math.sign(compareText(a, b)), Buffer.compare(Buffer.from(a), Buffer.from(b)))
  )
})

test('ids keep their kind as text, and numbers sort before strings', t => {
  checkProperty(t, 500, [id], value => assert.equal(decodeId(encodeId(value)), value))
  t.deepEqual(['10', 9007199254740993n, '9', 2, -1.5].sort(compareIds), [-1.5, 2, 9007199254740993n, '10', '9'])
  t.deepEqual(['', 'null', '[1]', 'x', '1e999'].map(decodeId), Array(5).fill(undefined))
  t.is(integerId(2n ** 63n), '9223372036854775808')
})

test('a type is a string, or a number written as one', t => {
  t.deepEqual(
    ['a', 5, true, null, ['a']].map(type => typeOf({ type }, 'type')),
    ['a', '5', null, null, null]
  )
})

test('records give back their features, and any selection copies out as JSON', t => {
  const feature = fc.record({ id, geometry: fc.option(latticeGeometry), properties }, { noNullPrototype: true })
  checkProperty(t, 100, [fc.array(feature, { maxLength: 6 }), fc.array(fc.nat(5))], (features, slots) => {
    const records = packRecords(packFeatures(features, 'type'))
    assert.deepEqual(
      records.map(record => record.feature()),
      features
    )
    const chosen = [...records, ...slots.flatMap(slot => records[slot] ?? [])]
    const target = Buffer.alloc(totalByteLength(chosen) + 1, '[')
    assert.equal(copyRecords(chosen, target, 1), target.length)
    assert.deepEqual(
      JSON.parse(`${target}0]`)
        .slice(0, -1)
        .map(sent => String(sent.id)),
      chosen.map(record => String(record.id))
    )
  })
  t.deepEqual(
    [null, 'POINT EMPTY', 'LINESTRING(3 1, 0 2)'].map(geometry => recordOf(geometry).envelope),
    [null, null, [0, 1, 3, 2]]
  )
})

test('following pages gives every match once, in id order', t => {
  checkProperty(
    t,
    200,
    [fc.uniqueArray(id, { maxLength: 30, size: 'max' }), fc.integer({ min: 1, max: 6 })],
    (ids, limit) => {
      const seen = []
      for (let more = true; more;) {
        const page = pageOf(
          ids.map(value => ({ id: value })),
          { limit, after: seen.at(-1) }
        )
        assert.ok(page.more ? page.records.length === limit : page.records.length <= limit)
        seen.push(...page.records.map(record => record.id))
        more = page.more
      }
      assert.deepEqual(seen, ids.length > limit ? ids.toSorted(compareIds) : ids)
    }
  )
})

test('subtypes follow "/" and declared parents, through cycles too', t => {
  const hierarchy = new TypeHierarchy({ 'shop/bakery': ['food/baked'], food: ['goods'], goods: ['food'] })
  t.true(hierarchy.isA('shop/bakery/organic', 'goods'))
  t.false(hierarchy.isA('shopping', 'shop'))
  t.false(hierarchy.isA('shop', 'food'))
  t.deepEqual(
    [hierarchy.has('all', null), hierarchy.has(['shop'], null), hierarchy.subsumes(['shop'], 'all')],
    [true, false, false]
  )
  const type = fc.constantFrom('shop', 'shop/bakery', 'shop/shoes', 'food', 'food/baked', 'goods')
  checkProperty(t, 500, [fc.array(type, { maxLength: 3 }), fc.array(type, { maxLength: 3 }), type], (a, b, member) => {
    assert.equal(hierarchy.has(hierarchy.union(a, b), member), hierarchy.has(a, member) || hierarchy.has(b, member))
    if (hierarchy.subsumes(a, b) && hierarchy.has(b, member)) assert.ok(hierarchy.has(a, member))
  })
})
