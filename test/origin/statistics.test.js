import test from 'ava'
import { inWorld, thing } from '../push/watch-world.js'

test("an edge's extent and count follow the data", t =>
  inWorld({ features: [thing(1, 0.5, 0.5)], edges: 1 }, async ({ nodes: [, edge], write, pass }) => {
    const [collection] = edge.catalog.collections
    const { featureCount } = collection
    write([{ op: 'create', ...thing(2, 30, 80) }])
    await pass(30_000)
    t.deepEqual([collection.extent.slice(2), collection.featureCount], [[30, 80], featureCount + 1])
  }))
