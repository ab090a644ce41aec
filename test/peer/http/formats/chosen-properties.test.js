import test from 'ava'
import fc from 'fast-check'
import { columnBytes } from '../../../../dist/model/feature/column.js'
import { Runs } from '../../../../dist/model/feature/pack.js'
import { packFeatures } from '../../../../dist/model/feature/record.js'
import { chooseProperties, withOnly } from '../../../../dist/peer/http/formats/chosen-properties.js'
import { atOnce } from '../../../../dist/runtime/steps.js'
import { latticeFeatures, pointFeature } from '../../../support/http.js'

const cut = (text, names) => Buffer.from(withOnly(Buffer.from(text), new Set(names))).toString()
const name = fc.oneof(fc.constant('properties'), fc.string({ unit: fc.constantFrom(...'a"\\,:{}[] ä') }))

test('cutting the text gives what choosing from the parsed feature gives', t => {
  fc.assert(
    fc.property(
      name,
      fc.array(fc.tuple(name, fc.oneof(name, fc.jsonValue(), fc.dictionary(name, name)), fc.boolean())),
      (id, members) => {
        const textOf = entries =>
          JSON.stringify({
            type: 'Feature',
            id,
            geometry: { type: 'Point', coordinates: [1, 2] },
            properties: Object.fromEntries(entries)
          })
        const names = members.filter(([, , isChosen]) => isChosen).map(([chosen]) => chosen)
        t.is(cut(textOf(members), names), textOf(members.filter(([each]) => names.includes(each))))
      }
    ),
    { seed: 1, numRuns: 300 }
  )
})

test('numbers keep all their digits', t => {
  const textOf = members => `{"type":"Feature","id":1,"geometry":null,"properties":{${members}}}`
  t.is(
    cut(textOf('"a":1,"n":12345678901234567.891,"j":{"a": 1.10}'), ['n', 'j']),
    textOf('"n":12345678901234567.891,"j":{"a": 1.10}')
  )
})

test('white space goes before a member and stays within it, and odd properties are left alone', t => {
  const textOf = properties => `{"type":"Feature","id":"properties","geometry":null,"properties": ${properties}}`
  t.is(cut(textOf('{ "a" : 1 , "b": [2, {}], "\\u0063":3 }'), ['a', 'c']), textOf('{"a" : 1 ,"\\u0063":3 }'))
  t.is(cut(textOf('{ }'), ['a']), textOf('{}'))
  t.is(cut(textOf('null'), ['a']), textOf('null'))
})

function cached(features) {
  const records = packFeatures(features)
  records[0].pack.owner = { columnsGrew() {} }
  return records
}

function checkChoice(t, features, records, slots, names) {
  const list = atOnce(chooseProperties(new Runs().addRecords(slots.map(slot => records[slot])), new Set(names)))
  const target = Buffer.alloc(list.byteLength + 2, '#')
  atOnce(list.copyTo(target, 1))
  const expected = slots.map(slot => {
    const properties = Object.entries(features[slot].properties).filter(([each]) => names.includes(each))
    return `${JSON.stringify({ ...features[slot], properties: Object.fromEntries(properties) })},`
  })
  t.true(target.toString() === `#${expected.join('')}#`)
  t.deepEqual(
    list.lengths,
    expected.map(text => Buffer.byteLength(text))
  )
}

test('any features of cached and short-lived packs are cut, for one choice after another', t => {
  const key = fc.oneof(
    fc.constantFrom('a', 'b', 'c'),
    name,
    fc.nat(400).map(n => `k${n}`)
  )
  const value = fc.oneof(
    name,
    fc.jsonValue({ maxDepth: 2 }),
    fc.nat(20_000).map(n => '\\"'.repeat(n >> 4))
  )
  fc.assert(
    fc.property(
      fc.array(fc.dictionary(key, value, { maxKeys: 40, size: 'max' }), { minLength: 24, maxLength: 24 }),
      fc.array(fc.tuple(fc.subarray([...Array(24).keys()]), fc.array(key, { maxLength: 60, size: 'max' }))),
      (members, choices) => {
        const features = members.map((properties, id) => pointFeature(id, [1, 2], properties))
        const records = [...packFeatures(features.slice(0, 8)), ...cached(features.slice(8))]
        for (const [slots, names] of choices) checkChoice(t, features, records, slots, names)
      }
    ),
    { seed: 2, numRuns: 25 }
  )
})

test('a scan can stop anywhere in a huge feature, even within an escape', t => {
  const features = ['', 'x'].map(pad => pointFeature(pad, [1, 2], { a: '"'.repeat(700_000), b: 1, c: [pad] }))
  for (const names of [['a', 'c'], ['b']]) checkChoice(t, features, cached(features), [0, 1], names)
})

test('further choices take no further memory', t => {
  const features = latticeFeatures(100)
  const records = cached(features)
  const sizes = [['name'], ['levels', 'type'], [], ['other']].map(names => {
    checkChoice(t, features, records, [3, 4, 9], names)
    return columnBytes(records[0].pack)
  })
  t.true(sizes[0] > 0)
  t.is(new Set(sizes).size, 1)
})
