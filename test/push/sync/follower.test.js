import test from 'ava'
import { Follower } from '../../../dist/push/sync/follower.js'
import { DiscoError } from '../../../dist/runtime/errors.js'
import { idsOf, inWorld, layouts, point } from '../../nodecache/world.js'

const NO_CACHE = { freshness: { maxAgeMs: 0 } }
const play = (title, script) => test.serial(title, t => inWorld(world => script(t, world)))
const move = (id, x) => ({ op: 'update', id: String(id), geometry: point(x + 0.5, 0.5) })
const lost = () => new DiscoError('unavailable', 'The link broke.')
const through = (origin, poll) => ({
  poll,
  fetchCells: (...all) => origin.fetchCells(...all),
  history: query => origin.history(query)
})

play('a follower is sent only the changes in its scope', async (t, { startOrigin, startCache, write, wait }) => {
  const origin = await startOrigin()
  const { ask } = startCache(origin)
  await ask(0, 0, { type: 'amenity' })
  await wait(1000)
  for (const id of ['1', '2', '3']) write({ op: 'update', id, add: { visits: 1 } })
  await wait(1000)
  t.like(origin.publisher.counts, { sentChanges: 1, scopeTiles: 1, queuedBytes: 0 })
})

play('changes in a lost response come again', async (t, { startOrigin, startCache, write, wait }) => {
  const origin = await startOrigin()
  let losses = 2
  const { ask } = startCache(
    through(origin, async (poll, signal) => {
      const response = await origin.poll(poll, signal)
      if (response.changes.length > 0 && losses-- > 0) throw lost()
      return response
    })
  )
  await ask(0, 0)
  await wait(1000)
  write(move(3, 0))
  await wait(3000)
  t.deepEqual([idsOf(await ask(0, 0)), losses, origin.counts.queries], [[1, 2, 3, 7], -1, 1])
})

play(
  'a parent that got the first poll, but whose answer was never heard, does not carry on from it',
  async (t, { startOrigin, startCache, wait, write }) => {
    const [first, second] = [await startOrigin(), await startOrigin()]
    let parent
    const { ask } = startCache(
      through(second, async (poll, signal) => {
        if (parent === undefined) await first.poll(poll, signal)
        return (parent ??= second).poll(poll, signal)
      })
    )
    // Only the second parent hears of cell 1.
    for (const x of [0, 1]) await ask(x, x).then(() => wait(1000))
    parent = first
    await wait(1000)
    write(move(5, 1))
    t.deepEqual(idsOf(await ask(1, 1, NO_CACHE)), [3, 4, 5, 7])
  }
)

play(
  'a query inherits neither the timeout nor the failure of a poll that hung before it came',
  async (t, { startOrigin, startCache, wait }) => {
    const origin = await startOrigin()
    let hangs = 0
    const { ask } = startCache(
      through(origin, (poll, signal) =>
        hangs-- > 0
          ? wait(15_000).then(() => {
              throw lost()
            })
          : origin.poll(poll, signal)
      )
    )
    await ask(0, 0)
    await wait(1000)
    hangs = 1
    await wait(1000)
    await t.throwsAsync(ask(0, 0, NO_CACHE), { message: /has not answered/ })
    t.deepEqual(idsOf(await ask(0, 0, NO_CACHE)), [1, 2, 7])
  }
)

play(
  'a log that was pruned under an origin costs a new fill',
  async (t, { startOrigin, startCache, write, wait, database }) => {
    const { ask, cache } = startCache(await startOrigin())
    await ask(0, 0)
    await wait(1000)
    write(move(3, 0))
    database.prune()
    t.deepEqual([idsOf(await ask(0, 0, NO_CACHE)), cache.usage.behindCells], [[1, 2, 3, 7], 1])
  }
)

play('a write gets a position only if it is in the log', async (t, { startOrigin, database }) => {
  const origin = await startOrigin()
  const batch = { writes: [{ collection: 'places', ...move(1, 1) }] }
  t.is((await origin.write(batch)).position, database.position)
  database.untrack()
  t.is((await origin.write(batch)).position, undefined)
})

play(
  'cells that were read before their collection was tracked come under the staleness bound',
  async (t, { startOrigin, startCache, write, wait, database }) => {
    const track = database.untrack()
    const { ask } = startCache(await startOrigin())
    await ask(0, 0)
    write(move(3, 0))
    track()
    for (let reads = 0; reads < 5; reads++) await wait(1000).then(() => ask(0, 0))
    t.deepEqual(idsOf(await ask(0, 0)), [1, 2, 3, 7])
  }
)

play(
  'one outage of the database is logged once, and its end only when it has ended',
  async (t, { startOrigin, wait, database, clock, random }) => {
    const lines = []
    const note = (_, message) => lines.push(message)
    const feed = new Follower(
      await startOrigin(),
      layouts,
      { clock, random, log: { warn: note, info: note } },
      { id: 'one', confirmMs: 250, wantsPatches: true }
    )
    await feed.cover('places', null).ready
    database.isDown = true
    for (let tries = 0; tries < 3; tries++) {
      await wait(12_000)
      await t.throwsAsync(feed.catchUp({ sinceMs: clock.now(), position: -1 }))
    }
    t.deepEqual(lines, ["cut off from the source's changes"])
    database.isDown = false
    await wait(25_000)
    t.deepEqual(lines.slice(1), ['changes are arriving again'])
  }
)
