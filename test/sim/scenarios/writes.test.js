import test from 'ava'
import { startNode } from '../../../dist/peer/node/node.js'
import { datasetFor, simulate, surroundings } from '../../../dist/sim/index.js'
import { updates } from '../../../dist/sim/scenarios/updates.js'
import { Writers } from '../../../dist/sim/workload/writers.js'

const small = {
  name: 'small',
  summary: 'one peer answers while the data changes',
  defaults: { peers: 1, durationMs: 72_000, heartbeatMs: 500, speed: 1 },
  townBlocks: 2,
  hasWrites: true,
  async play(run) {
    await run.grow()
    const writers = new Writers(run, run.random)
    await run.askEvery(100, 4000, count => {
      if (count % 8 === 0) void writers.writeThroughPeer()
      else writers.writeDirectly()
      return { ...surroundings(run.dataset.places[0], null), freshness: count % 2 === 0 ? undefined : { maxAgeMs: 0 } }
    })
    await run.sleepUntil(run.elapsedMs + 2000)
    writers.audit()
  }
}
const dataset = await datasetFor(small)

for (const seed of [1, 2]) {
  test.serial(`writes, seed ${seed}: no answer breaks its bound, and every cache converges`, async t => {
    const { violations, details, replay } = await simulate('writes', { seed, durationMs: 15_000 })
    t.deepEqual(violations, [], replay)
    t.true(details.acknowledgedWrites > 50 && details.appliedChanges > 100)
  })
}

test.serial('with nothing planted, no checker complains', async t => {
  t.deepEqual((await simulate(small, {}, { dataset })).violations, [])
})

const answering = change => node => ({
  query: query => node.query(query).then(answer => ({ ...answer, ...change(answer) }))
})
const delaying = ({ clock, source }) =>
  source && {
    ...source,
    changes: {
      ...source.changes,
      read: after =>
        source.changes.read(after).then(page => new Promise(resolve => clock.after(200, () => resolve(page))))
    }
  }
const skipping = ({ source }) =>
  source && {
    ...source,
    changes: {
      ...source.changes,
      read: after =>
        source.changes
          .read(after)
          .then(page => ({ ...page, changes: page.changes.filter(({ position }) => position % 5 > 0) }))
    }
  }

for (const [fault, checker, message, { plant, sourceOf }] of [
  ['changes that never arrive', 'cells', /wrongly, as of position/, { sourceOf: skipping }],
  [
    'an age that is understated',
    'answers',
    /\(0 ms old\): feature/,
    { plant: answering(() => ({ ageMs: 0 })), sourceOf: delaying }
  ],
  [
    'a bound that is ignored',
    'answers',
    /with {.*feature/,
    { plant: node => ({ query: query => node.query({ ...query, freshness: undefined }) }), sourceOf: delaying }
  ],
  [
    'a missing feature',
    'answers',
    /is missing/,
    { plant: answering(({ records, more }) => (more ? {} : { records: records.slice(1), matched: undefined })) }
  ],
  ['a wrong count', 'answers', /it counts/, { plant: answering(({ matched }) => ({ matched: matched + 1 })) }],
  [
    'a write that is acknowledged and lost',
    'writes',
    /acknowledged, and applied 0 times/,
    { plant: () => ({ write: async () => ({ records: [] }) }) }
  ],
  [
    'a write that is applied twice',
    'writes',
    /applied 2 times/,
    { plant: node => ({ write: ({ writes }) => node.write({ writes }).then(() => node.write({ writes })) }) }
  ]
]) {
  test.serial(`the checkers catch ${fault}`, async t => {
    const { violations } = await simulate(
      small,
      {},
      {
        dataset,
        async startNode(environment, settings) {
          const node = await startNode(
            { ...environment, source: sourceOf?.(environment) ?? environment.source },
            settings
          )
          return { ...node, ...plant?.(node) }
        }
      }
    )
    t.true(
      violations.some(found => found.checker === checker && message.test(found.message)),
      JSON.stringify(violations.slice(0, 3))
    )
  })
}

test.serial('updates: scoping saves traffic, deltas save more, and lazy readers wait', async t => {
  const { violations, schemes } = await simulate({ ...updates, townBlocks: 8 }, { peers: 3, durationMs: 1000 })
  t.deepEqual([violations, schemes.length], [[], 7])
  const [everything, , scoping, , deltas, lazyDeltas] = schemes
  t.true(
    everything.bytesPerSecond > scoping.bytesPerSecond && scoping.bytesPerSecond > deltas.bytesPerSecond,
    JSON.stringify(schemes)
  )
  t.true(lazyDeltas.meanResponseMs > deltas.meanResponseMs, JSON.stringify(schemes))
})
