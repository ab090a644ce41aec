import test from 'ava'
import { MAX_FILL_FEATURES } from '../../dist/model/grid/cell-source.js'
import { isSettled, joinWatermarks } from '../../dist/model/query/freshness.js'
import { UPDATE_POLICIES } from '../../dist/nodecache/coherence/coherence.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { BruteForce } from '../../dist/sim/checkers/brute-force.js'
import { pick } from '../../dist/sim/engine/random.js'
import { describe, idsOf, inWorld, point, textsOf } from './world.js'

const NO_CACHE = { freshness: { maxAgeMs: 0 } }
const play = (title, script, options) => test.serial(title, t => inWorld(world => script(t, world), options))
const move = (id, x) => ({ op: 'update', id: String(id), geometry: point(x + 0.5, 0.5) })

play('the probe is answered from cells, and only the remainder is fetched', async (t, { startOrigin, startCache }) => {
  const origin = await startOrigin()
  const { ask } = startCache(origin)
  for (const [first, last, type, cache, ids, queries, features] of [
    [0, 0, undefined, 'miss', [1, 2, 7], 1, 3],
    [0, 0, 'amenity/cafe', 'hit', [1], 1, 3],
    [0, 1, 'amenity', 'partial', [1, 3], 2, 4],
    [1, 1, 'amenity/cafe', 'hit', [3], 2, 4],
    [1, 1, 'shop', 'miss', [4], 3, 5],
    [0, 1, 'amenity', 'hit', [1, 3], 3, 5],
    [0, 3, undefined, 'partial', [1, 2, 3, 4, 5, 6, 7], 4, 10],
    [3, 3, undefined, 'hit', [], 4, 10]
  ]) {
    const answer = await ask(first, last, { type })
    t.deepEqual(
      [answer.trace.cache, idsOf(answer), answer.matched, origin.counts],
      [cache, ids, ids.length, { queries, features }]
    )
  }
})

play('a feature in three cells is stored, answered and counted once', async (t, { startOrigin, startCache }) => {
  const { ask, cache } = startCache(await startOrigin())
  for (const x of [0, 1, 2]) await ask(x, x)
  t.like(cache.usage, { cells: 3, features: 7 })
  t.like(await ask(0, 2, { limit: 2 }), { more: true, matched: 7 })
})

play('what one cache describes, another can insert and keep fresh', async (t, { startOrigin, startCache, write }) => {
  const origin = await startOrigin()
  const [giver, taker] = [startCache(origin), startCache(origin)]
  await giver.ask(0, 1)
  t.deepEqual(giver.cache.getDesc(), [describe([0, 1])])
  t.deepEqual(
    giver.cache.getDesc(([x]) => x > 1),
    [describe([1])]
  )
  const { held, ...snapshot } = giver.cache.read(describe([1, 2]))
  t.deepEqual([held, idsOf(snapshot)], [describe([1]), [3, 4, 7]])
  write(move(5, 1))
  await taker.cache.insert(held, snapshot)
  t.deepEqual([idsOf(await taker.ask(1, 1, NO_CACHE)), origin.counts.queries], [[3, 4, 5, 7], 1])
})

play(
  'removing a type leaves the others, and leaves it where a wider one is cached',
  async (t, { startOrigin, startCache }) => {
    const { ask, cache } = startCache(await startOrigin())
    for (const type of ['amenity', 'shop']) await ask(0, 0, { type })
    cache.remove(describe([0], ['shop', 'amenity/cafe']))
    t.deepEqual([cache.getDesc(), cache.usage.features], [[describe([0], ['amenity'])], 1])
    cache.remove(describe([0]))
    t.deepEqual([cache.getDesc(), cache.usage.bytes], [[], 0])
  }
)

play('concurrent misses share one fill', async (t, { startOrigin, startCache }) => {
  const origin = await startOrigin()
  const { ask } = startCache(origin)
  const answers = await Promise.all([ask(0, 1), ask(0, 0), ask(1, 1, { type: 'shop' })])
  t.deepEqual([answers.map(idsOf), origin.counts.queries], [[[1, 2, 3, 4, 7], [1, 2, 7], [4]], 1])
})

play(
  'a query takes neither the data nor the failure of a fill that began too early for it',
  async (t, { startOrigin, startCache, write, wait, database }) => {
    const slowly = source => ({ query: query => source.query(query).finally(() => wait(2000)) })
    const { ask } = startCache(await startOrigin(source => ({ ...slowly(source), changes: undefined })))
    const early = ask(0, 0)
    await wait(1000)
    write(move(3, 0))
    t.deepEqual(
      [idsOf(await ask(0, 0, NO_CACHE)), idsOf(await early)],
      [
        [1, 2, 3, 7],
        [1, 2, 7]
      ]
    )
    database.isDown = true
    const failed = t.throwsAsync(ask(2, 2), { message: /cannot be reached/ })
    await wait(1000)
    database.isDown = false
    t.deepEqual(idsOf(await ask(2, 2)), [5, 6, 7])
    await failed
  }
)

play('a fill that is cut short describes no cell', async (t, { startOrigin, startCache, limits }) => {
  const cut = ({ records }) => ({ records: records.slice(1), more: true })
  const { ask, cache } = startCache(
    await startOrigin(source => ({
      query: query => source.query(query).then(page => (query.limit === MAX_FILL_FEATURES ? cut(page) : page))
    }))
  )
  const answer = await ask(0, 0)
  t.deepEqual(
    [idsOf(answer), answer.trace.cache, cache.getDesc(), limits.counts],
    [[1, 2, 7], 'bypass', [], { fillFeatures: 1 }]
  )
})

for (const when of ['before', 'after']) {
  for (const isBulk of [false, true]) {
    play(
      `a fill shows a${isBulk ? ' bulk' : ''} change that commits just ${when} its read`,
      async (t, { startOrigin, startCache, write }) => {
        const races = [() => [move(1, 2), move(3, 0)].forEach(one => write(one, { isBulk }))]
        const { ask } = startCache(
          await startOrigin(source => ({
            async query(query) {
              if (when === 'before') races.pop()?.()
              return source.query(query).finally(() => races.pop()?.())
            }
          }))
        )
        for (const options of [{}, NO_CACHE]) t.deepEqual(idsOf(await ask(0, 0, options)), [2, 3, 7])
      }
    )
  }
}

for (const [way, writes] of Object.entries({
  moves: [move(1, 1)],
  'is deleted and inserted': [
    { op: 'delete', id: '1' },
    { op: 'create', id: 1, geometry: point(1.5, 0.5), properties: { type: 'amenity' } }
  ],
  'moves under another type': [
    { ...move(1, 1), properties: { type: 'shop' } },
    { op: 'update', id: '1', properties: { type: 'amenity' } }
  ]
})) {
  play(
    `a cell read before a feature ${way} cannot be joined with one read after`,
    async (t, { startOrigin, startCache, write, wait }) => {
      const { ask, cache } = startCache(await startOrigin())
      await ask(0, 1, { type: 'amenity' })
      await wait(1000)
      const early = cache.read(describe([0], ['amenity']))
      for (const one of writes) write(one)
      await wait(1000)
      const late = cache.read(describe([1], ['amenity']))
      t.deepEqual(
        [idsOf(early), idsOf(late), isSettled(joinWatermarks(early.watermark, late.watermark))],
        [[1], [1, 3], false]
      )
    }
  )
}

for (const [updates, appliedChanges, outdatedCells] of [
  ['eager', 50, 0],
  ['lazy', 0, 1],
  ['adaptive', 33, 1]
]) {
  play(
    `${updates}: of 50 unread changes ${appliedChanges} are applied, and the next reader needs no fill`,
    async (t, { startOrigin, startCache, write, wait }) => {
      const origin = await startOrigin()
      const { ask, cache } = startCache(origin, { updates })
      await ask(0, 0)
      await wait(1000)
      for (let i = 0; i < 50; i++) write({ op: 'update', id: '1', add: { visits: 1 } })
      await wait(1000)
      t.like(cache.usage, { appliedChanges, outdatedCells })
      const { records } = await ask(0, 0, { type: 'amenity' })
      t.deepEqual([records[0].parse().properties.visits, origin.counts.queries], [50, 1])
    }
  )
}

play(
  'a lazy cell that changes while its query waits for another is not fetched anew',
  async (t, { startOrigin, startCache, write, wait }) => {
    const origin = await startOrigin()
    const { ask } = startCache(origin, { updates: 'lazy' })
    await ask(0, 1)
    await wait(1000)
    write({ op: 'update', id: '1', add: { visits: 1 } })
    await wait(2000)
    write({ op: 'update', id: '3', add: { visits: 1 } })
    const answer = await ask(0, 1, NO_CACHE)
    t.deepEqual([textsOf(answer).filter(text => text.includes('visits')).length, origin.counts.queries], [2, 1])
  }
)

play(
  'without a log, cells are read again after a minute, on demand, or after a write here',
  async (t, { startOrigin, startCache, write, wait }) => {
    const { ask, coordinator } = startCache(await startOrigin(() => ({ changes: undefined })))
    await ask(0, 0)
    write(move(3, 0))
    await wait(50_000)
    const old = await ask(0, 0)
    t.deepEqual([idsOf(old), old.isStale, old.ageMs >= 50_000], [[1, 2, 7], false, true])
    await wait(10_000)
    t.deepEqual(idsOf(await ask(0, 0)), [1, 2, 3, 7])
    write(move(4, 0))
    t.deepEqual(idsOf(await ask(0, 0, NO_CACHE)), [1, 2, 3, 4, 7])
    write(move(5, 0))
    coordinator.noteWrite('places', undefined)
    t.deepEqual(idsOf(await ask(0, 0)), [1, 2, 3, 4, 5, 7])
  }
)

for (const kind of ['tracked', 'untracked']) {
  play(
    `cut off from its source, a cache of ${kind} cells says that it is stale, or fails a query with maxAgeMs`,
    async (t, { startOrigin, startCache, wait, database }) => {
      const { ask } = startCache(await startOrigin(() => (kind === 'tracked' ? {} : { changes: undefined })))
      await ask(0, 0)
      database.isDown = true
      await wait(70_000)
      const answer = await ask(0, 0)
      t.deepEqual([idsOf(answer), answer.isStale, answer.ageMs >= 70_000], [[1, 2, 7], true, true])
      await t.throwsAsync(ask(0, 0, NO_CACHE), { message: /not as fresh as was asked/ })
      database.isDown = false
      await wait(1000)
      t.false((await ask(0, 0)).isStale)
    }
  )
}

for (const [seed, updates] of UPDATE_POLICIES.entries()) {
  for (const capacityBytes of [8000, 2 ** 24]) {
    play(
      `${updates}, ${capacityBytes} bytes: under random changes answers are exact, and the accounts come back to zero`,
      async (t, world) => {
        const { askBox, cache } = world.startCache(await world.startOrigin(), { updates, capacityBytes })
        const random = seededRandom(seed)
        const ids = Array.from({ length: 30 }, (_, i) => i + 1)
        const types = ['amenity', 'amenity/cafe', 'shop', 'road']
        // Quarters of a degree, so that many lie on borders.
        const position = () => [0, 1].map(() => Math.floor(13 * random()) / 4)
        for (let step = 0; step < 150; step++) {
          for (let count = 0; count < 3; count++) {
            const id = pick(random, ids)
            const geometry = pick(random, [
              point(...position()),
              point(...position()),
              { type: 'LineString', coordinates: [position(), position().map(degrees => degrees + 0.1)] }
            ])
            const properties = { type: pick(random, types), note: 'x'.repeat(200 * random()) }
            const edit = pick(random, [
              { op: 'delete' },
              { op: 'update', geometry },
              { op: 'update', properties },
              { op: 'update', add: { visits: 1 } }
            ])
            world.write(
              world.database.feature(id) === undefined
                ? { op: 'create', id, geometry, properties }
                : { id: String(id), ...edit },
              { isBulk: random() < 0.01 }
            )
          }
          const [west, south] = position()
          const box = [west, south, west + 0.1 + random(), south + 0.1 + random()]
          const type = pick(random, [undefined, ...types])
          const records = new BruteForce(
            ids.flatMap(id => world.database.feature(id) ?? []),
            'type'
          ).matches(box, type ?? null)
          t.deepEqual(textsOf(await askBox(box, { type, ...NO_CACHE })), textsOf({ records }))
          t.true(cache.usage.bytes <= capacityBytes)
        }
        t.is(cache.usage.evictedCells > 0, capacityBytes === 8000)
        for (const { collection, groups } of cache.getDesc()) cache.remove({ collection, groups })
        t.like(cache.usage, { bytes: 0, cells: 0, features: 0 })
      },
      { seed }
    )
  }
}
