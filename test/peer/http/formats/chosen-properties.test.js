import test from 'ava'
import fc from 'fast-check'
import { withOnly } from '../../../../dist/peer/http/formats/chosen-properties.js'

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
