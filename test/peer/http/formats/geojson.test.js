import test from 'ava'
import { Runs } from '../../../../dist/model/feature/pack.js'
import { packFeatures } from '../../../../dist/model/feature/record.js'
import { WholeFeatures } from '../../../../dist/peer/http/formats/feature-list.js'
import { GEOJSON } from '../../../../dist/peer/http/formats/geojson.js'
import { atOnce } from '../../../../dist/runtime/steps.js'
import { latticeFeatures } from '../../../support/http.js'

const features = latticeFeatures(6)
const records = packFeatures(features)
const listOf = chosen => new WholeFeatures(new Runs().addRecords(chosen))
const links = [{ rel: 'self', type: 'application/geo+json', href: 'http://peer.example/ü"' }]

/** Writes into a buffer with room to spare, as the pool gives, and checks that the rest is untouched. */
function parse(t, { byteLength, write }) {
  const target = Buffer.alloc(byteLength + 4, '#')
  atOnce(write(target))
  t.is(target.toString('utf8', byteLength), '####')
  return JSON.parse(target.toString('utf8', 0, byteLength))
}

test('a page holds its features, from any number of runs', t => {
  for (const slots of [[], [2], [0, 1, 2], [0, 1, 3, 5], [5, 0]]) {
    const chosen = slots.map(slot => records[slot])
    t.deepEqual(parse(t, GEOJSON.page(listOf(chosen), { links, isStale: false, missing: [] })), {
      type: 'FeatureCollection',
      numberReturned: slots.length,
      links,
      features: slots.map(slot => features[slot])
    })
  }
})

test('extra members are written where they are given', t => {
  const members = { missing: [[0, 0, 1, 1]], numberMatched: 0, explain: [{ reason: 'größe' }] }
  t.like(parse(t, GEOJSON.page(listOf([]), { links, isStale: true, ...members })), { stale: true, ...members })
  t.deepEqual(parse(t, GEOJSON.feature(listOf([records[1]]), { links })), { ...features[1], links })
})
