import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { applyPatch, makePatch, profileOf } from '../../../dist/model/change/patch.js'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { digestOf, hashOf, hashesFromBytes, hashesToBytes, versionOf } from '../../../dist/model/feature/version.js'
import { checkProperty } from '../../support/filters.js'

const bytesOf = text => new TextEncoder().encode(text)
const recordsOf = (...all) =>
  packFeatures(
    all.map((properties, id) => ({ id, geometry: { type: 'Point', coordinates: [6, 50] }, properties })),
    'type'
  )
const jsonOf = properties => recordsOf(properties)[0].json
const awkward = fc.constantFrom('a', 'b', ',', '"', '\\', '{', ']', 'é', '\\",')
const properties = fc.dictionary(awkward, fc.oneof(awkward, fc.jsonValue({ maxDepth: 2 })))

test('hashes keep their values, since stored cells and entity tags hold them', t => {
  t.deepEqual(
    ['', 'a', 'abcd', 'Café am Dom'].map(text => hashOf(bytesOf(text))),
    ['000000016768824a', 'bea75a38ffa276ca', '864609bbc5a54c90', 'a07457e5bf19512b']
  )
  t.is(digestOf(recordsOf({ name: 'a' }, { name: 'b' })), 'a380278a604261e9')
})

test('a version is the hash of the bytes wherever they lie, and a digest ignores order', t => {
  checkProperty(t, 200, [fc.array(properties, { maxLength: 5 })], all => {
    const records = recordsOf(...all)
    const versions = records.map(versionOf)
    assert.deepEqual(
      versions,
      records.map(({ json }) => hashOf(json.slice()))
    )
    assert.deepEqual(hashesFromBytes(hashesToBytes(versions)), versions)
    assert.equal(digestOf(records.toReversed()), digestOf(records))
  })
})

test('every flipped bit, and two features that swap a value, change the hash', t => {
  const json = jsonOf({ name: 'Café am Dom', visits: 12 })
  const flipped = Array.from({ length: 8 * json.length }, (_, bit) =>
    hashOf(json.with(bit >> 3, json[bit >> 3] ^ (1 << (bit % 8))))
  )
  t.is(new Set([hashOf(json), ...flipped]).size, flipped.length + 1)
  t.not(digestOf(recordsOf({ n: 1 }, { n: 2 })), digestOf(recordsOf({ n: 2 }, { n: 1 })))
})

test('a patch gives the new version byte for byte, from its own base and no other', t => {
  checkProperty(t, 300, [properties, properties], (old, changes) => {
    const [base, next, other] = [old, { ...old, ...changes }, { ...old, other: 1 }].map(jsonOf)
    const patch = makePatch(profileOf(base), next)
    assert.deepEqual(applyPatch(base, patch), next)
    assert.equal(applyPatch(other, patch), undefined)
  })
})

test('a patch carries only the member that changed', t => {
  const [base, next] = [1, 2].map(visits => jsonOf({ name: 'x'.repeat(500), visits, note: 'y'.repeat(500) }))
  t.true(makePatch(profileOf(base), next).length < 40)
})

test('a patch that is cut short or damaged anywhere gives nothing', t => {
  const [base, next] = [1, 2].map(visits => jsonOf({ name: 'Café', visits }))
  const patch = makePatch(profileOf(base), next)
  for (let at = 0; at < patch.length; at++) {
    for (const damaged of [patch.subarray(0, at), ...[1, 2, 128].map(bit => patch.with(at, patch[at] ^ bit))])
      t.is(applyPatch(base, damaged), undefined)
  }
})
