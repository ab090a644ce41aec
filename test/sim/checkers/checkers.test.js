import test from 'ava'
import { packRecords } from '../../../dist/model/feature/record.js'
import { startNode } from '../../../dist/peer/node/node.js'
import { DiscoError } from '../../../dist/runtime/errors.js'
import { zoneFaults } from '../../../dist/sim/checkers/zones.js'
import { datasetFor, simulate, surroundings } from '../../../dist/sim/index.js'

const ask = run => run.ask(surroundings(run.dataset.places[0], null))

const small = {
  name: 'small',
  summary: 'three peers answer a few queries',
  defaults: { peers: 3, durationMs: 72_000, heartbeatMs: 1000, speed: 1 },
  townBlocks: 6,
  async play(run) {
    await run.grow()
    void ask(run)
    void ask(run)
  }
}
const dataset = await datasetFor(small)

/** Runs the shipped peers, with some of their methods replaced from outside. */
function planted(plant, scenario = small) {
  return simulate(
    scenario,
    {},
    {
      dataset,
      async startNode(environment, settings) {
        const node = await startNode(environment, settings)
        const methods = Object.fromEntries(
          ['query', 'status', 'leave', 'stop'].map(name => [name, node[name].bind(node)])
        )
        return { ...methods, ...plant(node, environment) }
      }
    }
  )
}

const answering = change => node => ({
  query: query => node.query(query).then(answer => ({ ...answer, ...change(answer) }))
})
const reporting = change => node => ({ status: () => ({ ...node.status(), ...change(node.status()) }) })
const failing = error => () => ({ query: () => Promise.reject(error) })
const misspelt = ({ id, type, envelope, spansEnvelope, json }) =>
  packRecords([{ id, type, envelope, spansEnvelope, json: Buffer.from(json).toString().replace('Feature', 'feature') }])

test('with nothing planted, no checker complains', async t => {
  t.like(await planted(() => ({})), {
    passed: true,
    violations: [],
    queries: 2,
    wrongAnswers: 0,
    failedQueries: 0,
    peers: 3
  })
})

for (const [fault, checker, message, plant] of [
  [
    'a dropped feature',
    'answers',
    /1 of \d+ features are missing/,
    answering(({ records }) => ({ records: records.slice(1) }))
  ],
  ['a repeated feature', 'answers', /comes twice/, answering(({ records }) => ({ records: [...records, records[0]] }))],
  [
    'a feature from elsewhere',
    'answers',
    /does not belong/,
    answering(({ records }) => ({ records: [...records, dataset.records[0]] }))
  ],
  [
    'one changed byte',
    'answers',
    /differs/,
    answering(({ records: [first, ...rest] }) => ({ records: [...misspelt(first), ...rest] }))
  ],
  ['a page that promises more', 'answers', /more=true/, answering(() => ({ more: true }))],
  ['a wrong count', 'answers', /counts 1 matches/, answering(() => ({ matched: 1 }))],
  [
    'a failure with an origin in reach',
    'availability',
    /could reach the origin peer0/,
    failing(new DiscoError('unavailable', 'no'))
  ],
  ['an internal failure', 'availability', /oops/, failing(new TypeError('oops'))],
  ['a query that never ends', 'availability', /no answer ever came/, () => ({ query: () => new Promise(() => {}) })],
  ['zones that overlap', 'zones', /overlap/, reporting(() => ({ zones: [[-180, -90, 180, 90]] }))],
  [
    'a forgotten neighbour',
    'zones',
    /does not list/,
    reporting(({ neighbors }) => ({ neighbors: neighbors.slice(1) }))
  ],
  [
    'a cache over its budget',
    'budget',
    /over its budget/,
    reporting(({ cache }) => ({ cache: { ...cache, bytes: cache.capacityBytes + 1 } }))
  ],
  [
    'a join that fails',
    'joins',
    /could not join: oops/,
    (_, { source }) => {
      if (source === undefined) throw new Error('oops')
    }
  ],
  [
    'a timer that throws',
    'crash',
    /oops/,
    (_, { clock }) => {
      clock.after(500, () => {
        throw new Error('oops')
      })
    }
  ]
]) {
  test(`the ${checker} checker catches ${fault}`, async t => {
    const result = await planted(plant)
    t.like(result, { passed: false, replay: 'disco sim small --seed 1', wrongAnswers: checker === 'answers' ? 2 : 0 })
    t.deepEqual(Object.keys(result.violationCounts), [checker])
    t.regex(result.violations[0].message, message)
  })
}

test('a fill that is cut short in silence poisons a cache, and later hits are caught too', async t => {
  const cutShort = source =>
    source && {
      ...source,
      query: query => source.query(query).then(page => ({ ...page, records: page.records.slice(0, 5) }))
    }
  const twice = async run => {
    await run.grow()
    await run.settle()
    await ask(run)
    const { queries } = run.cluster.backend
    await ask(run)
    t.is(run.cluster.backend.queries, queries)
  }
  const result = await simulate(
    { ...small, play: twice },
    {},
    {
      dataset,
      startNode: (environment, settings) =>
        startNode({ ...environment, source: cutShort(environment.source) }, settings)
    }
  )
  t.deepEqual(result.violationCounts, { answers: 2 })
})

test('a failure is counted but excused while a partition hides every origin', async t => {
  const isolate = async run => {
    await run.grow()
    const heal = run.cluster.partition([run.cluster.serving[0]], run.weather)
    for (let count = 0; count < 12; count++) await ask(run)
    heal()
  }
  const result = await planted(
    (_, { source }) => source === undefined && failing(new DiscoError('unavailable', 'no'))(),
    { ...small, play: isolate }
  )
  t.deepEqual(result.violations, [])
  t.true(result.failedQueries > 0)
})

test("a scenario's own checker is run", async t => {
  const result = await simulate({ ...small, checkers: [{ name: 'own', afterQuery: () => ['seen'] }] }, {}, { dataset })
  t.deepEqual(result.violationCounts, { own: 2 })
})

test('the zones checker takes a shared edge for adjacency, and finds a gap however thin', t => {
  const quarters = (change = {}) =>
    Object.entries({
      a: { zones: [[-180, -90, 0, 0]], neighbors: ['b', 'c'] },
      b: { zones: [[0, -90, 180, 0]], neighbors: ['a', 'd'] },
      c: { zones: [[-180, 0, 0, 90]], neighbors: ['a', 'd'] },
      d: { zones: [[0, 0, 180, 90]], neighbors: ['b', 'c'], ...change }
    }).map(([peerId, peer]) => ({ peerId, ...peer }))
  t.deepEqual(zoneFaults(quarters()), [])
  t.deepEqual(zoneFaults(quarters({ neighbors: ['a', 'b', 'c'] })), ['d lists a, which is no neighbour'])
  t.deepEqual(zoneFaults(quarters({ neighbors: ['b'] })), ['d does not list its neighbour c'])
  t.deepEqual(
    zoneFaults(
      quarters({
        zones: [
          [0, 0, 90, 90],
          [90, 0, 180, 90]
        ]
      })
    ),
    ['d has 2 zones']
  )
  t.deepEqual(zoneFaults(quarters({ zones: [[0, 0, 180, 90 - 1e-13]] })), ['the zones do not tile the world at 180,90'])
})
