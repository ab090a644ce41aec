import assert from 'node:assert/strict'
import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { dealToCells } from '../../../dist/model/grid/cell-content.js'
import { Digests, reconcile } from '../../../dist/push/sync/digests.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { pick } from '../../../dist/sim/engine/random.js'
import { FEATURES, cellKey, describe, layouts, point, textsOf } from '../../nodecache/world.js'

const description = describe([0, 1, 2, 3])
const cellsOf = async features =>
  new Map(
    [
      ...(await dealToCells(packFeatures(features, 'type'), description.groups, layouts.of('places'), { isDue: false }))
    ].map(([key, { inner, crossing }]) => [key, [...inner, ...crossing]])
  )

/** `meddle` runs between the two steps, and may change the deltas. */
async function bringUpToDate(held, features, meddle = send => send()) {
  const timers = []
  const clock = { now: () => 0, after: (_, action) => timers.push(action) && (() => {}) }
  const digests = new Digests(layouts, clock)
  const source = { fetchCells: async () => ({ records: packFeatures(features, 'type'), watermark: {} }) }
  const seen = { deltas: [] }
  seen.snapshot = await reconcile(
    {
      compare: async (...all) => (seen.comparison = await digests.compare(source, ...all)),
      deltas: async (...all) => (seen.deltas = await meddle(() => digests.deltas(...all), timers))
    },
    description,
    held,
    'type',
    {},
    clock
  )
  return seen
}

const changed = FEATURES.map(feature =>
  feature.id === 3 ? { ...feature, properties: { ...feature.properties, visits: 1 } } : feature
)

test('equal cells cost no version and no feature', async t => {
  const { comparison, deltas, snapshot } = await bringUpToDate(await cellsOf(FEATURES), FEATURES)
  t.deepEqual([comparison.differing, comparison.versions, deltas, snapshot.records.length], [[], [], [], 7])
})

test('a changed property costs the versions of one cell, and one patch', async t => {
  const { comparison, deltas } = await bringUpToDate(await cellsOf(FEATURES), changed)
  t.deepEqual(
    [comparison.differing, comparison.versions.length, deltas.map(({ id, isPatch }) => [id, isPatch])],
    [[cellKey(1)], 3, [[3, true]]]
  )
})

test('a forgotten version or a damaged patch gives no snapshot', async t => {
  const forget = (send, timers) => timers.splice(0).forEach(action => action()) ?? send()
  const damage = async send => (await send()).map(delta => ({ ...delta, bytes: delta.bytes.with(-2, 0x35) }))
  for (const meddle of [forget, damage])
    t.is((await bringUpToDate(await cellsOf(FEATURES), changed, meddle)).snapshot, undefined)
})

test("cells from different times all come to be the parent's", async t => {
  const random = seededRandom(3)
  const position = () => [Math.floor(17 * random()) / 4, 0.5]
  const anyFeature = id => ({
    id,
    geometry:
      random() < 0.7 ? point(...position()) : { type: 'LineString', coordinates: [position(), [position()[0], 0.75]] },
    properties: { type: pick(random, ['a', 'b']), name: `The place that has the number ${id}` }
  })
  const evolve = features =>
    Array.from({ length: 12 }, (_, id) =>
      random() < 0.8 ? (features.find(old => old.id === id) ?? []) : random() < 0.8 ? anyFeature(id) : []
    ).flat()
  const past = [[]]
  for (let round = 0; round < 200; round++) {
    past.push(evolve(past.at(-1)))
    const held = new Map()
    for (const key of description.groups[0].cells) held.set(key, (await cellsOf(pick(random, past.slice(-4)))).get(key))
    const { snapshot } = await bringUpToDate(held, past.at(-1))
    assert.deepEqual(textsOf(snapshot), textsOf({ records: packFeatures(past.at(-1), 'type') }))
  }
  t.pass()
})
