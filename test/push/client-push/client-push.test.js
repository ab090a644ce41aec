import test from 'ava'
import { intersectsBox } from '../../../dist/model/filter/expression.js'
import { Links } from '../../../dist/overlay/transport/links.js'
import { packHandouts, unpackHandouts } from '../../../dist/push/client-push/handouts.js'
import { fence, inWorld, parsed, point, subscribe, thing } from '../watch-world.js'

const WEST = [0, 0, 0.45, 1]
const CORNER = [0.76, 0.01, 0.87, 0.12]
const features = Array.from({ length: 40 }, (_, id) => thing(id, id < 20 ? 0.2 : 0.8, (id % 20) / 20 + 0.01))
const settings = { pushStrategy: 'client', maxStalenessMs: 2000 }
/** An edge that has cached a cell is interested in it too. */
const cacheless = { ...settings, cacheBytes: 0 }
const through = (node, ...writes) => node.write({ writes: writes.map(write => ({ collection: 'things', ...write })) })
const restock = id => ({ op: 'update', id: String(id), add: { stock: 1 } })
const total = (nodes, count) => nodes.reduce((sum, node) => sum + node.status().clientPush[count], 0)
const stocksOf = sink =>
  sink.events.filter(({ kind }) => kind === 'update').map(({ json }) => parsed(json).properties.stock)

async function watching({ pass }, node, box) {
  const sink = subscribe(node)
  await sink.subscriber.start(1, fence(box))
  await pass(100)
  sink.take()
  return sink
}

function onNextCommit(database, action) {
  const stop = database.onChange(() => {
    stop()
    action()
  })
}

test.serial('the writer sends a change to the interested edges, and to no other', async t => {
  await inWorld({ features, edges: 4, settings: cacheless }, async world => {
    const [origin, writer, ...others] = world.nodes
    const sinks = []
    for (const [i, node] of others.entries()) sinks.push(await watching(world, node, i < 2 ? WEST : CORNER))
    await through(
      writer,
      restock(1),
      { op: 'create', geometry: point(0.1, 0.1), properties: {} },
      { op: 'delete', id: '2' }
    )
    await world.pass(1000)
    const expected = ['update 1', 'enter 40', 'leave 2']
    t.deepEqual(
      sinks.map(sink => sink.take()),
      [expected, expected, []]
    )
    t.like(origin.status().clientPush, { handedOut: 2, backstops: 0 })
    t.like(writer.status().clientPush, { isOn: true, sent: 2 })
    t.deepEqual(
      others.map(node => node.status().clientPush.received),
      [1, 1, 0]
    )
  })
})

test.serial(
  "the origin sends what no edge wrote, a writer's own changes, and everything under Server-Push",
  async t => {
    for (const pushStrategy of ['client', undefined]) {
      await inWorld({ features, edges: 2, settings: { ...cacheless, pushStrategy } }, async world => {
        const [origin, edge, other] = world.nodes
        const sink = await watching(world, edge, WEST)
        world.write([restock(1)])
        for (const node of [origin, pushStrategy === 'client' ? edge : other])
          await world.pass(500).then(() => through(node, restock(1)))
        await world.pass(1000)
        t.deepEqual(stocksOf(sink), [1, 2, 3])
        t.deepEqual(
          ['handedOut', 'sent', 'received', 'backstops'].map(count => total(world.nodes, count)),
          [0, 0, 0, 0]
        )
      })
    }
  }
)

const FATES = {
  'is killed': ({ nodes }) => void nodes[1].stop(),
  'loses its network': ({ weather }) => weather.partition(new Set(['peer1']))
}

for (const [fate, strike] of Object.entries(FATES)) {
  test.serial(`if the writer ${fate} between commit and send, the change still comes, once`, async t => {
    await inWorld({ features, edges: 2, settings }, async world => {
      const [origin, writer, edge] = world.nodes
      const sink = await watching(world, edge, WEST)
      onNextCommit(world.database, () => strike(world))
      through(writer, restock(1)).catch(() => {})
      await world.pass(600)
      t.deepEqual(stocksOf(sink), [1])
      await world.pass(10_000)
      t.deepEqual(stocksOf(sink), [1])
      t.deepEqual([origin.status().clientPush.backstops, edge.status().clientPush.received], [1, 0])
    })
  })
}

test.serial('a handout that comes after the backstop, and after a later change, is ignored', async t => {
  await inWorld({ features, edges: 2, settings }, async world => {
    const [, writer, edge] = world.nodes
    const sink = await watching(world, edge, WEST)
    let wake
    onNextCommit(world.database, () => {
      wake = world.weather.pause('peer1')
    })
    const written = through(writer, restock(1))
    await world.pass(500)
    world.write([restock(1)])
    await world.pass(500)
    wake()
    await written
    await world.pass(1000)
    t.deepEqual(stocksOf(sink), [1, 2])
    t.like(edge.status().clientPush, { received: 0, ignored: 1 })
  })
})

test.serial('a response too large for a handout comes from the origin, and the limit is counted', async t => {
  await inWorld({ features, edges: 2, settings }, async world => {
    const [origin, writer, edge] = world.nodes
    const sink = await watching(world, edge, WEST)
    await through(writer, { op: 'update', id: '1', properties: { note: 'n'.repeat(200_000) } })
    await world.pass(1000)
    t.deepEqual(sink.take(), ['update 1'])
    t.deepEqual([origin.status().limitsReached.handoutBytes, total(world.nodes, 'sent')], [1, 0])
  })
})

for (const seed of [1, 2, 3]) {
  test.serial(
    `seed ${seed}: with every handout sent three times, and scopes edited meanwhile, each change is applied once`,
    async t => {
      const { notify } = Links.prototype
      t.teardown(() => {
        Links.prototype.notify = notify
      })
      await inWorld({ features, seed, edges: 3, settings: { ...settings, updates: 'eager' } }, async world => {
        const { nodes, database, random, clock, pass } = world
        Links.prototype.notify = function (to, message, ...rest) {
          notify.call(this, to, message, ...rest)
          if (message.type === 'Handout')
            for (const delayMs of [0, 300 * random()]) clock.after(delayMs, () => notify.call(this, to, message))
        }
        const edges = nodes.slice(1)
        const any = () => edges[Math.floor(3 * random())]
        const anyBox = () => [random() / 2, random() / 2, 0.5 + random() / 2, 0.5 + random() / 2]
        const ask = (node, box, freshness) =>
          node.query({ collection: 'things', filter: intersectsBox(box), limit: 100, freshness })
        const heard = edges.map(() => [])
        for (const [i, node] of edges.entries()) {
          await watching(world, node, WEST)
          node.feed.listen(changes => heard[i].push(...changes.map(({ position }) => position)))
        }
        const work = []
        for (let step = 0; step < 150; step++) {
          const id = String(Math.floor(40 * random()))
          work.push(
            through(any(), { ...restock(id), geometry: random() < 0.5 ? point(random(), random()) : undefined })
          )
          const { release } = random() < 0.2 ? any().feed.cover('things', [anyBox()]) : {}
          if (release !== undefined) clock.after(200 * random(), release)
          if (random() < 0.1) work.push(ask(any(), anyBox()))
          await pass(80 * random())
        }
        await Promise.all(work)
        await pass(3000)
        const inWest = database.history
          .filter(({ before, after }) => Math.min(before.envelope[0], after.envelope[0]) <= WEST[2])
          .map(({ position }) => position)
        for (const [i, node] of edges.entries()) {
          t.deepEqual(
            heard[i],
            [...new Set(heard[i])].sort((a, b) => a - b)
          )
          t.deepEqual(
            heard[i].filter(position => inWest.includes(position)),
            inWest
          )
          const { records } = await ask(node, [0, 0, 1, 1])
          t.deepEqual(
            records.map(({ json }) => parsed(json)).sort((a, b) => a.id - b.id),
            features.map(({ id }) => parsed(database.feature(id).json))
          )
        }
        t.true(total(nodes, 'received') > 30)
        t.true(total(nodes, 'ignored') > 2 * total(nodes, 'received'), 'some lost a race with an edit')
      })
    }
  )
}

test('each form of a change is packed once, and each sharer gets its own back', t => {
  const change = (position, kind, after) => ({ position, kind, from: [], to: [], after: new Uint8Array(after) })
  const all = [
    [
      [1, 1, 9],
      [2, 1, 9]
    ],
    [[2, 1, 9]],
    [[2, 2, 9]],
    [[2, 2, 0]]
  ].map((forms, round) => ({
    contact: { id: `peer${round}` },
    handout: { round, news: { serial: round, deliveries: forms.map(form => change(...form)) } }
  }))
  const packed = packHandouts(all)
  t.is(packed.deliveries.length, 4)
  t.deepEqual(unpackHandouts(packed), all)
  t.deepEqual(unpackHandouts({ ...packed, deliveries: packed.deliveries.slice(0, 3) }), all.slice(0, 3))
})
