import test from 'ava'
import { fence, inWorld, subscribe, thing } from '../watch-world.js'

test('a poll response that takes seconds to reach a watching edge is sent once', async t => {
  await inWorld(
    { features: [thing(1, 0.5, 0.5)], edges: 1, bytesPerSecond: 100_000, settings: { cacheBytes: 0 } },
    async ({ nodes: [origin, edge], set, pass }) => {
      const sink = subscribe(edge)
      await sink.subscriber.start(1, fence([0, 0, 1, 1]))
      await pass(5000)
      sink.take()
      set(1, { note: 'n'.repeat(200_000) })
      await pass(15_000)
      t.deepEqual(sink.take(), ['update 1'])
      t.is(origin.status().changes.sentChanges, 1)
    }
  )
})
