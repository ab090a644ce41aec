import test from 'ava'
import { simulate } from '../../dist/sim/index.js'

// An edge that caches nothing sends no polls, and one that is no neighbour of its origin misses no heartbeats.
test('an edge that only writes turns to another origin once its own has lost power', async t => {
  const outcomes = []
  const { violations } = await simulate({
    name: 'write-failover',
    summary: 'an origin loses power under a writer',
    defaults: { peers: 12, origins: 2, durationMs: 10_000, heartbeatMs: 1000, speed: 1 },
    townBlocks: 6,
    hasWrites: true,
    async play(run) {
      const { cluster, dataset } = run
      const update = {
        op: 'update',
        collection: dataset.collection.id,
        id: String(dataset.records[0].id),
        add: { visits: 1 }
      }
      const write = ({ node }) =>
        node.write({ writes: [update] }).then(
          () => 'done',
          ({ message }) => message
        )
      const parentOf = ({ node }) => cluster.serving.find(({ name }) => name === node.status().parent)
      await run.grow()
      await run.settle()
      const edges = cluster.serving.filter(({ isOrigin }) => !isOrigin)
      for (const edge of edges) await write(edge)
      const writer = edges.find(edge => !edge.node.status().neighbors.includes(parentOf(edge).name))
      cluster.kill(parentOf(writer), 'silence')
      while (outcomes.length < 3) outcomes.push(await write(writer))
    }
  })
  t.deepEqual(violations, [])
  t.regex(outcomes[0], /may or may not have been committed/)
  t.deepEqual(outcomes.slice(1), ['done', 'done'])
})
