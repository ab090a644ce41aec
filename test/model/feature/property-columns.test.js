import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { columnBytes } from '../../../dist/model/feature/column.js'
import { MemberName, OPAQUE, readProperty } from '../../../dist/model/feature/property-bytes.js'
import { TimeReader, ValueReader } from '../../../dist/model/feature/property-columns.js'
import { packFeatures, packRecords } from '../../../dist/model/feature/record.js'
import { instantOfSeconds, secondsOf } from '../../../dist/model/feature/time.js'
import { checkProperty } from '../../support/filters.js'

const NAMES = ['a', 'ab', '', 'é', 'a"', 'a\\', '\n', 'properties', '__proto__', '\ud800', '\ufffd', '":{']
const space = fc.constantFrom('', '', '', ' ', '\n\t\r')
const spaced = token => fc.tuple(space, token, space).map(parts => parts.join(''))
const escaped = text => text.replace(/[^]/g, unit => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
const string = fc.constantFrom(...NAMES).chain(text => fc.constantFrom(JSON.stringify(text), `"${escaped(text)}"`))
const scalar = fc.oneof(
  string,
  fc.constantFrom('null', 'true', 'false', '7', '-1.5E+3', '9007199254740993', '"\\\\\\"},"', '"\ufeffx"', '"😀]"')
)
const members = value => fc.array(fc.tuple(spaced(string), value).map(pair => pair.join(':')))
const object = value => members(value).map(list => `{${list.join(',')}}`)
const nested = value =>
  spaced(
    fc.oneof(
      scalar,
      scalar,
      object(value),
      fc.array(value, { maxLength: 2 }).map(list => `[${list}]`)
    )
  )
const properties = spaced(fc.oneof(object(nested(nested(scalar))), fc.constant('null')))

test('a property that is read from the bytes is what parsing them gives, however the JSON is laid out', t => {
  const feature = fc
    .array(fc.tuple(spaced(fc.constantFrom('"properties"', '"\\u0070roperties"', '"geometry"', '"a"')), properties), {
      maxLength: 3
    })
    .map(list => `{${list.map(pair => pair.join(':')).join(',')}}`)
  checkProperty(t, 400, [fc.array(spaced(feature), { maxLength: 2 }), fc.nat(80)], (texts, maxBytes) => {
    for (const record of packRecords(texts.map(json => ({ id: 1, type: null, envelope: null, json })))) {
      const parsed = record.parse().properties
      for (const name of NAMES) {
        const value = Object.hasOwn(parsed, name) ? parsed[name] : null
        const expected = typeof value === 'object' && value !== null ? OPAQUE : value
        const read = limit => readProperty(record.pack, record.slot, new MemberName(name), limit)
        assert.equal(read(), expected)
        assert.ok([expected, undefined].includes(read(maxBytes)))
      }
    }
  })
})

test('an instant that has seconds is restored from them, and they keep its order', t => {
  const micros = fc.oneof(
    fc.bigInt(-(2n ** 53n), 2n ** 53n),
    fc.bigInt(-(2n ** 37n), 2n ** 37n).map(seconds => seconds * 1_000_000n)
  )
  checkProperty(t, 3000, [micros], whole => {
    const [seconds, next] = [secondsOf(1000n * whole), secondsOf(1000n * (whole + 1n))]
    if (seconds !== undefined) assert.equal(instantOfSeconds(seconds), 1000n * whole)
    assert.ok(!(seconds >= next))
    assert.equal(secondsOf(1000n * whole + 1n), undefined)
  })
})

test('a column is made a block at a time, only for a cached pack, and its owner is told the size', t => {
  const records = packFeatures(
    Array.from({ length: 10_000 }, (_, id) => ({
      id,
      geometry: null,
      properties: { rare: id === 5000 ? 'x' : null, at: new Date(1.7e12 + 1000 * id).toISOString() }
    })),
    'type'
  )
  const { pack } = records[0]
  t.is(new ValueReader('rare', true).valueAt(records[5000]), 'x')
  t.is(pack.columns, undefined)

  let told = 0
  pack.owner = { columnsGrew: bytes => (told += bytes) }
  const rare = new ValueReader('rare', true)
  t.deepEqual(
    records.filter(record => rare.valueAt(record) === 'x'),
    [records[5000]]
  )
  t.true(told < 1000)
  const times = new TimeReader('at', true)
  t.is(times.instantAt(records[7]), 1_700_000_007_000_000_000n)
  t.true(told < 6000)
  t.true(records.every(record => times.codeAt(record) === 1.7e9 + record.id))
  t.true(told < 4.5 * records.length)
  t.is(told, columnBytes(pack))
})
