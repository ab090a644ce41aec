// The benefit policy in a real node, on a back end whose time is a known function of its work. Every answer is checked.
import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { and, instanceOf, intersectsBox } from '../../../dist/model/filter/expression.js'
import { MAX_FILL_FEATURES } from '../../../dist/model/grid/cell-source.js'
import { FetchCost } from '../../../dist/nodecache/policy/fetch-cost.js'
import { History } from '../../../dist/nodecache/policy/history.js'
import { startNode } from '../../../dist/peer/node/node.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { silentLog as log } from '../../../dist/runtime/log.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { MemoryIndex } from '../../../dist/sim/workload/data/memory-source.js'
import { startTestNode } from '../../support/nodes.js'

const TYPES = ['amenity/cafe', 'amenity/bar', 'amenity/bank', 'amenity/bench', 'shop', ...Array(15).fill('building')]

/** Points in cells of one degree along the equator: `counts[x]` in cell x. The sample sees only the first `sampled`. */
function strip(counts, sampled = Infinity) {
  const random = seededRandom(1)
  const points = counts.flatMap((count, x) =>
    Array.from({ length: count }, () => [x, 0].map(edge => edge + Math.ceil(random() * 998) / 1000))
  )
  const features = points.map((coordinates, i) => ({
    id: i,
    geometry: { type: 'Point', coordinates },
    properties: { type: TYPES[i % TYPES.length] }
  }))
  const featureCount = Math.min(sampled, points.length)
  const sample = Array.from({ length: 1000 }, (_, i) => points[Math.floor((i * featureCount) / 1000)])
  const collection = {
    id: 'strip',
    extent: null,
    featureCount,
    sample,
    gridLevel: 0,
    geometryName: 'geometry',
    typeProperty: 'type',
    typeParents: {},
    properties: {}
  }
  return { features, index: new MemoryIndex(collection, packFeatures(features, 'type')) }
}

const even = strip(Array(100).fill(200))
const large = strip([...Array(20).fill(100), 30_000, 25_000, MAX_FILL_FEATURES + 1], 2000)
/** Room for about eight cells of `even`. */
const SMALL_CACHE = { cacheBytes: 400_000 }

async function start(t, { features, index }, settings) {
  const backend = { ms: 0, calls: [] }
  const source = {
    catalog: { dataset: 'strip', collections: [index.collection] },
    async query(query) {
      const page = index.page(query)
      backend.ms += 1 + page.records.length / 150
      backend.calls.push(page.records.length)
      return page
    }
  }
  const network = { self: { id: 'peer', addresses: [] }, accept() {}, close: async () => {} }
  const clock = {
    now: () => backend.ms,
    after: (delayMs, action) => {
      if (delayMs === 0) setImmediate(action)
      return () => {}
    }
  }
  const node = await startNode(
    { network, clock, random: seededRandom(1), log, source },
    { revalidateAfterMs: Infinity, ...settings }
  )
  t.teardown(() => node.stop())

  /** The plan of a query from `west` to `east`, over the lower half of the strip. */
  async function ask(west, east, { type, limit = 10_000, ...rest } = {}) {
    const filter = and([intersectsBox([west, 0, east, 0.5]), instanceOf(type === undefined ? 'all' : [type])])
    const { records, matched, plan } = await node.query({ collection: 'strip', filter, limit, explain: true, ...rest })
    const expected = features.filter(
      ({
        geometry: {
          coordinates: [x, y]
        },
        properties
      }) => west <= x && x <= east && y <= 0.5 && properties.type.startsWith(type ?? '')
    )
    t.is(
      `${matched} ${records.map(({ id }) => id).sort((a, b) => a - b)}`,
      `${expected.length} ${expected.slice(0, limit).map(({ id }) => id)}`
    )
    t.true(node.status().cache.bytes <= (settings?.cacheBytes ?? Infinity))
    return plan
  }
  async function choices(times, ...question) {
    const made = []
    while (made.length < times) made.push((await ask(...question)).choice)
    return made.join(' ')
  }
  return { node, backend, ask, choices }
}

for (const [cachePolicy, choice] of [
  ['benefit', 'probe'],
  ['lru', 'fill']
]) {
  test(`${cachePolicy}: after a scan of twelve times the cache, a hot spot is a ${choice}`, async t => {
    const { ask, choices } = await start(t, even, { ...SMALL_CACHE, cachePolicy })
    await choices(10, 0.5, 3.5)
    for (let x = 4; x < 100; x++) await ask(x, x + 1)
    t.is((await ask(0.5, 3.5)).choice, choice)
  })
}

test('a full cache leaves a stray query to the back end, and takes in a new hot spot', async t => {
  const { ask, choices, backend } = await start(t, even, SMALL_CACHE)
  await choices(50, 0.5, 6.5)
  t.like(await ask(50.8, 53.2), { choice: 'bypass', parts: [{ fetchedTypes: [] }] })
  t.true(backend.calls.at(-1) < 300)
  t.regex(await choices(12, 70.5, 74.5), /^(bypass )+fill( probe)+$/)
})

test("a full cache does not admit a type on the reads of another, nor add it to that one's cells", async t => {
  const { ask, choices, node } = await start(t, strip([...Array(50).fill(20), 100]), { cacheBytes: 100_000 })
  // A type that was never fetched is always tried.
  await ask(0, 1, { type: 'building' })
  for (let i = 0; i < 300; i++) {
    await ask(i % 50, (i % 50) + 1)
    await ask(50, 51, { type: 'shop' })
  }
  const held = node.cache.getDesc()
  // Counting the matches of a short page takes a second call, so the cell is cheaper than a bypass.
  const buildings = [50, 51, { type: 'building', limit: 10 }]
  t.regex((await ask(...buildings)).reason, /fetched but not kept/)
  t.deepEqual(node.cache.getDesc(), held)
  t.regex(await choices(30, ...buildings), /^(fill )+probe( probe)+$/)
})

test('a lone moving client costs little more than under LRU, and scattered ones far less', async t => {
  async function ratio(positionAt) {
    const [benefit, lru] = await Promise.all(
      ['benefit', 'lru'].map(async cachePolicy => {
        const { ask, backend } = await start(t, even, { ...SMALL_CACHE, cachePolicy })
        const random = seededRandom(2)
        for (let i = 0; i < 300; i++) {
          const x = positionAt(i, random)
          await ask(x, x + 1)
        }
        return backend.ms
      })
    )
    return benefit / lru
  }
  t.true((await ratio(i => i / 4)) < 1.15)
  t.true((await ratio((_, random) => 90 * random())) < 0.6)
})

test('of cells read equally often, those that save the most time a byte stay', async t => {
  const { ask } = await start(t, strip([5, 5, 5, ...Array(12).fill(200)]), SMALL_CACHE)
  for (let x = 0; x < 15; x++) await ask(x, x + 1, { allowPartial: true })
  t.is((await ask(0, 3)).choice, 'probe')
})

test('a zoomed-out query with a small limit is bypassed until its repeats have paid for the cells', async t => {
  const { choices, backend } = await start(t, even)
  t.regex(await choices(30, 0, 100, { limit: 10 }), /^(bypass ){2,}(probe )+probe$/)
  t.deepEqual(
    backend.calls.filter(features => features !== 10),
    [20_000]
  )
})

test('a small query is cached at once, and waits for that only if it is cheap', async t => {
  const { choices } = await start(t, even)
  t.is(await choices(2, 0, 10, { limit: 1 }), 'fill probe')
  t.is(await choices(2, 0, 35, { limit: 1 }), 'bypass probe')
  t.is(await choices(2, 35, 100), 'fill probe')
})

test('zoomed out, a rare type is cached at once, and a common one costs one trial fill', async t => {
  const { choices, backend } = await start(t, even)
  t.is(await choices(2, 0, 100, { type: 'shop', limit: 10 }), 'fill probe')
  t.is(await choices(3, 0, 100, { type: 'building', limit: 10 }), 'bypass bypass bypass')
  t.deepEqual(backend.calls, [1000, 8000, 10, 10, 10])
})

test('what cannot fit is never fetched as cells', async t => {
  const { choices, backend, ask } = await start(t, even, SMALL_CACHE)
  t.notRegex(await choices(30, 0, 20, { limit: 10 }), /fill/)
  t.regex((await ask(0, 20)).reason, /would not fit/)
  const none = await start(t, even, { cacheBytes: 0 })
  t.is(await none.choices(2, 0, 1), 'bypass bypass')
  t.true(backend.calls.every(features => features < 2500))
})

test('a cell too dense for a fill, which the sample missed, is fetched once in ten minutes', async t => {
  const { choices, backend } = await start(t, large)
  const tries = () => backend.calls.filter(features => features === MAX_FILL_FEATURES).length
  t.notRegex(await choices(5, 22.1, 22.11), /fill/)
  t.is(tries(), 1)
  t.is(await choices(2, 22.1, 22.11, { type: 'shop' }), 'fill probe')
  backend.ms += 600_000
  await choices(2, 22.1, 22.11)
  t.is(tries(), 2)
})

test('cells that are too many for one fill, but fit the cache, end up cached by several', async t => {
  const { choices, backend } = await start(t, large)
  t.regex(await choices(12, 20.1, 21.9, { limit: 5000 }), /^(bypass )+(probe )+probe$/)
  t.deepEqual(
    backend.calls.filter(features => features > 5000),
    [MAX_FILL_FEATURES, 30_000, 25_000]
  )
})

test('cells that are asked for one type after another are fetched for a wider one', async t => {
  const { ask } = await start(t, even)
  const fetched = []
  for (const type of TYPES.slice(0, 4)) fetched.push((await ask(0, 3, { type })).parts[0].fetchedTypes)
  t.deepEqual(fetched, [['amenity/cafe'], ['amenity'], [], []])
  t.is((await ask(10, 13, { type: 'amenity/bar' })).choice, 'fill')
  t.like(await ask(0, 3, { type: 'building' }), { choice: 'fill' })
  t.like(await ask(0, 3, { type: 'shop' }), { choice: 'widen', parts: [{ fetchedTypes: 'all' }] })
})

test('a cache further down gets its cells even where a query would be bypassed', async t => {
  const { node, choices } = await start(t, even, { cacheBytes: 0 })
  t.is(await choices(1, 0, 1), 'bypass')
  const groups = [{ types: 'all', cells: [90 * 360 + 180] }]
  const requirement = { sinceMs: -1, untrackedSinceMs: -1, position: -1, isStrict: false }
  t.is((await node.forClients.fetchCells({ collection: 'strip', groups }, { requirement })).records.length, 200)
})

test("an owner's bypass reaches the entry peer, and an edge's trial fill reaches the origin", async t => {
  const origin = await startTestNode(t, { dataset: even, cacheBytes: 0 })
  const edge = await startTestNode(t, { through: origin, cacheBytes: 0 })
  const limits = []
  const { query } = origin.source
  origin.source.query = asked => query(asked).finally(() => limits.push(asked.limit))
  const box = intersectsBox([0, 0, 100, 1])
  const { matched, plan } = await edge.query({ collection: 'strip', filter: box, limit: 3, explain: true })
  t.deepEqual(
    [matched, plan.parts.map(({ choice, hops }) => `${choice} ${hops}`).sort(), limits],
    [20_000, ['bypass 0', 'bypass 1'], [3]]
  )
  t.is((await edge.query({ collection: 'strip', filter: and([box, instanceOf(['shop'])]), limit: 3 })).matched, 1000)
  t.deepEqual(limits, [3, 8000, 8000])
})

test('the cost of a call and of a feature is found from noisy timings', t => {
  for (const [callMs, featureMs] of [
    [1, 0.01],
    [200, 0.1]
  ]) {
    const random = seededRandom(3)
    const cost = new FetchCost()
    for (let i = 0; i < 500; i++) {
      const features = 4000 * random() ** 2
      cost.note({ features, rows: 0 }, (callMs + featureMs * features) * (0.9 + random() / 5))
    }
    t.true(
      Math.abs(cost.callMs / callMs - 1) < 0.2 && Math.abs(cost.workMs({ features: 1, rows: 0 }) / featureMs - 1) < 0.1
    )
  }
})

test('only so many uncached cells are remembered, the most read ones, beside every cached cell', t => {
  const limits = new LimitCounter()
  const history = new History(() => ({ size: 1, get: (_, key) => (key === 0 ? {} : undefined) }), limits, 100)
  const keys = [0, 1, 1, 1, ...Array.from({ length: 1000 }, (_, i) => i + 2)]
  for (const key of keys) {
    history.noteRead('layout', key)
    history.trim()
  }
  t.true([...new Set(keys)].filter(key => history.get('layout', key) !== undefined).length <= 101)
  history.age = 1
  t.deepEqual(
    [0, 1].map(key => history.reads(history.get('layout', key))),
    [1, 1.5]
  )
  t.true(limits.counts.rememberedCells > 0)
})
