import test from 'ava'
import { simulate, surroundings } from '../../../dist/sim/index.js'

test('a keyed write whose first copy may still arrive is not reported as refused', async t => {
  const { violations } = await simulate({
    name: 'repeat',
    summary: "an edge's parent is paused with a write on its way",
    defaults: { peers: 3, origins: 2, durationMs: 60_000, heartbeatMs: 1000, speed: 1 },
    townBlocks: 3,
    hasWrites: true,
    async play(run) {
      const { cluster } = run
      await run.grow()
      await run.askEvery(1000, 5000, () => surroundings(run.dataset.places[0], null))
      const { node } = cluster.serving[2]
      const write = (id, idempotencyKey) =>
        node.write({ writes: [{ op: 'update', collection: 'town', id, add: { visits: 1 } }], idempotencyKey })
      const pauseParent = () =>
        cluster.pause(
          cluster.serving.find(({ name }) => name === node.status().parent),
          run.weather
        )
      await write('1', 'first')
      t.is((await t.throwsAsync(write('none', 'second'))).kind, 'not-found')
      const wake = pauseParent()
      const error = await t.throwsAsync(write('none', 'third'), {
        message: /may or may not have been committed.*A second copy was refused/
      })
      t.is(error.kind, 'unavailable')
      wake()
      await run.settle()
      const wakeAgain = pauseParent()
      await write('1', 'fourth')
      wakeAgain()
      await run.settle()
      t.is(cluster.database.feature('1').parse().properties.visits, 2)
    }
  })
  t.deepEqual(violations, [])
})
