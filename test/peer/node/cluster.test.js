// Four peers on real libp2p, against a scan that shares no code with them.
import test from 'ava'
import { compareIds } from '../../../dist/model/feature/feature.js'
import { and, instanceOf, intersectsBox } from '../../../dist/model/filter/expression.js'
import { Grid } from '../../../dist/model/grid/grid.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { loadDataset, townDataset } from '../../../dist/sim/workload/data/dataset.js'
import { hasSharedData, sharedData, testNeeding } from '../../support/needs.js'
import { startTestNode } from '../../support/nodes.js'
import { eventually } from '../../support/processes.js'

const town = townDataset()

async function fourPeers(t, dataset, settings = {}) {
  const nodes = [await startTestNode(t, { dataset, ...settings })]
  while (nodes.length < 4) nodes.push(await startTestNode(t, { through: nodes.at(-1), ...settings }))
  await neighborsKnown(nodes)
  return nodes
}

/** Until neighbours have greeted each other, a peer may find no way to an owner and fetch its cells itself. */
function neighborsKnown(nodes) {
  const overlap = (a, b, axis) => Math.min(a[axis + 2], b[axis + 2]) - Math.max(a[axis], b[axis])
  const touch = ([a], [b]) =>
    Math.min(overlap(a, b, 0), overlap(a, b, 1)) === 0 && overlap(a, b, 0) + overlap(a, b, 1) > 0
  return eventually('neighbour tables', () => {
    const all = nodes.map(node => node.status())
    return all.every(a => all.every(b => a.neighbors.includes(b.peerId) === touch(a.zones, b.zones)))
  })
}

function ask(node, { collection }, box, type = null, page = {}) {
  return node.query({
    collection: collection.id,
    filter: and([intersectsBox(box), instanceOf(type === null ? 'all' : [type])]),
    limit: 10_000,
    ...page
  })
}

/** Boxes round features. Each edge may be moved onto a cell's border, a zone's border or a feature's vertex. */
function* randomQueries(dataset, nodes, random) {
  const pick = items => items[Math.floor(random() * items.length)]
  const size = 2 ** -dataset.collection.gridLevel
  for (;;) {
    const { envelope, type } = pick(dataset.records)
    const borders = nodes.flatMap(node => node.status().zones)
    const edges = [0, 1, 2, 3].map(side => {
      const free = envelope[side % 2] + (side < 2 ? -1 : 1) * size * random() ** 2
      const onZone = pick(borders.map(zone => zone[side]).filter(at => Math.abs(at - free) < size))
      return pick([free, free, Math.round(free / size) * size, onZone ?? free, envelope[side % 2]])
    })
    const box = [
      Math.min(edges[0], edges[2]),
      Math.min(edges[1], edges[3]),
      Math.max(edges[0], edges[2]),
      Math.max(edges[1], edges[3])
    ]
    yield {
      node: pick(nodes),
      box,
      type: pick([null, type, type?.split('/')[0] ?? null]),
      limit: pick([10_000, 10_000, 7])
    }
  }
}

async function checkQueries(t, dataset, nodes, seed, count) {
  const source = randomQueries(dataset, nodes, seededRandom(seed))
  const outcomes = { hit: 0, partial: 0, miss: 0, bypass: 0 }
  await Promise.all(
    Array.from({ length: 4 }, async () => {
      while (count-- > 0) {
        const { node, box, type, limit } = source.next().value
        const { records, matched, more, trace } = await ask(node, dataset, box, type, { limit })
        const expected = dataset.bruteForce.matches(box, type)
        const sorted = records.toSorted((a, b) => compareIds(a.id, b.id))
        const isRight =
          matched === expected.length &&
          more === expected.length > limit &&
          sorted.length === Math.min(limit, expected.length) &&
          sorted.every(({ json }, i) => Buffer.compare(json, expected[i].json) === 0)
        t.true(isRight, `${type} in ${box}, limit ${limit}`)
        outcomes[trace.cache]++
      }
    })
  )
  return outcomes
}

test.serial('random queries equal a scan, cold and then warm', async t => {
  const nodes = await fourPeers(t, town)
  const cold = await checkQueries(t, town, nodes, 1, 600)
  t.true(cold.miss > 0 && cold.partial > 0)
  t.true((await checkQueries(t, town, nodes, 2, 1000)).hit > cold.hit)
})

test.serial('random queries equal a scan with caches far too small for the data', async t => {
  const cacheBytes = 300_000
  const nodes = await fourPeers(t, town, { cacheBytes })
  await checkQueries(t, town, nodes, 3, 400)
  const caches = nodes.map(node => node.status().cache)
  t.true(caches.every(({ bytes }) => bytes <= cacheBytes) && caches.some(({ evictedCells }) => evictedCells > 0))
})

test.serial('random queries equal a scan while peers join', async t => {
  const nodes = [await startTestNode(t, { dataset: town })]
  for (let seed = 4; nodes.length < 4; seed++) {
    const [node] = await Promise.all([startTestNode(t, { through: nodes[0] }), checkQueries(t, town, nodes, seed, 200)])
    nodes.push(node)
  }
  await checkQueries(t, town, nodes, 9, 200)
})

test.serial(
  'a repeated query, a contained box and a subtype make no back-end call at any peer, even one that joined since',
  async t => {
    const nodes = await fourPeers(t, town)
    const box = town.collection.extent
    const [type] = town.types
    const subtype = town.records.find(record => record.type.startsWith(`${type}/`)).type
    t.is((await ask(nodes[1], town, box, type)).trace.cache, 'miss')
    const { backend } = nodes[0].status()
    nodes.push(await startTestNode(t, { through: nodes[2] }))
    await neighborsKnown(nodes)
    t.true(nodes[4].status().cache.cells > 0)
    for (const node of nodes) {
      for (const query of [
        [box, type],
        [[box[0], box[1], ...town.places[0]], type],
        [box, subtype]
      ]) {
        const { trace, matched } = await ask(node, town, ...query)
        t.deepEqual([trace.cache, matched], ['hit', town.bruteForce.matches(...query).length])
      }
    }
    t.deepEqual(nodes[0].status().backend, backend)
  }
)

test.serial('a hundred concurrent identical cold queries fetch each cell once', async t => {
  const nodes = await fourPeers(t, town)
  const { source } = nodes[0]
  const grid = new Grid(town.collection.gridLevel)
  const boxesOf = filter => (filter.op === 'spatial' ? [filter.right.box] : (filter.args?.flatMap(boxesOf) ?? []))
  const fetched = []
  const { query } = source
  source.query = asked => {
    fetched.push(...boxesOf(asked.filter).flatMap(box => grid.cover(box, 256)))
    return query(asked)
  }
  const box = town.collection.extent
  const type = town.types.at(-1)
  const answers = await Promise.all(
    Array.from({ length: 100 }, (_, i) => ask(nodes[i % 4], town, box, type, { limit: 5 }))
  )
  t.deepEqual(new Set(answers.map(({ matched }) => matched)), new Set([town.bruteForce.matches(box, type).length]))
  t.deepEqual(
    fetched.sort((a, b) => a - b),
    grid.cover(box, 256)
  )
})

testNeeding({ '../shared': hasSharedData })(
  'on a real city, four peers each own a real share, and answer as a scan does',
  async t => {
    const city = await loadDataset(sharedData('osm/berlin-reinickendorf.osm.pbf'))
    const nodes = await fourPeers(t, city)
    const { sample, gridLevel } = city.collection
    const grid = new Grid(gridLevel)
    const centers = sample.map(point => grid.center(grid.cellAt(...point)))
    for (const node of nodes) {
      const owned = centers.filter(([x, y]) =>
        node.status().zones.some(([west, south, east, north]) => west <= x && x < east && south <= y && y < north)
      )
      t.true(owned.length > sample.length / 12, `${owned.length} of ${sample.length}`)
    }
    await checkQueries(t, city, nodes, 10, 400)
  }
)
