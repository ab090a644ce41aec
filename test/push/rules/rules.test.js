import test from 'ava'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { TRUE, intersectsBox } from '../../../dist/model/filter/expression.js'
import { THINGS, fence, inWorld, parsed, point, subscribe, thing } from '../watch-world.js'

const WEST = [0, 0, 0.5, 1]
const features = [thing(1, 0.1, 0.5), thing(2, 0.3, 0.5), thing(3, 0.6, 0.5), thing(4, 0.9, 0.5)]
const where = (text, rest) => ({ collection: 'things', filter: parseCql2Text(text, THINGS), ...rest })

/** A subscriber with one live rule. `soon` lets time pass and gives the new events. */
async function watching({ nodes, pass }, rule, { at = 0, ...options } = {}) {
  const sink = subscribe(nodes[at])
  await sink.subscriber.start(1, rule, options)
  return Object.assign(sink, { soon: (delayMs = 2000) => pass(delayMs).then(sink.take) })
}

for (const [at, peer] of ['an origin', 'an edge'].entries()) {
  test(`at ${peer}: the members, ready, then enter, update and leave`, t =>
    inWorld({ features, edges: at }, async world => {
      const sink = await watching(world, fence(WEST), { at })
      t.deepEqual(await sink.soon(), ['enter 1', 'enter 2', 'ready'])
      world.move(3, 0.4, 0.5)
      world.set(1, { stock: 5 })
      world.move(2, 0.7, 0.5)
      world.write([
        { op: 'create', ...thing(5, 0.2, 0.2) },
        { op: 'delete', id: '3' },
        { op: 'update', id: '5', geometry: null }
      ])
      t.deepEqual(await sink.soon(), ['enter 3', 'update 1', 'leave 2', 'enter 5', 'leave 3', 'leave 5'])
      t.is(parsed(sink.events[4].json).properties.stock, 5)
    }))

  test(`at ${peer}: a fence that shrinks or moves gives only the difference`, t =>
    inWorld({ features, edges: at }, async world => {
      const sink = await watching(world, fence(WEST), { at })
      await sink.soon()
      sink.subscriber.move(1, intersectsBox([0.2, 0, 0.5, 1]))
      t.deepEqual(await sink.soon(), ['leave 1', 'ready'])
      sink.subscriber.move(1, intersectsBox([0.2, 0, 0.7, 1]))
      t.deepEqual(await sink.soon(), ['enter 3', 'ready'])
      world.set(1, { stock: 1 })
      world.set(3, { stock: 1 })
      t.deepEqual(await sink.soon(), ['update 3'])
    }))

  test(`at ${peer}: a subscriber is told while the source is out of reach, and then misses nothing`, t =>
    inWorld({ features, edges: at }, async world => {
      const sink = await watching(world, fence(WEST), { at })
      await sink.soon()
      world.database.isDown = true
      world.move(1, 0.8, 0.5)
      t.deepEqual(await sink.soon(8000), ['offline'])
      const late = subscribe(world.nodes[at])
      await t.throwsAsync(late.subscriber.start(1, fence(WEST)), { message: /cannot be reached|broke/ })
      t.deepEqual(late.events, [])
      world.database.isDown = false
      t.deepEqual((await sink.soon(8000)).sort(), ['leave 1', 'online'])
    }))
}

test('an edge that loses its parent says so', t =>
  inWorld({ features, edges: 1 }, async world => {
    const sink = await watching(world, fence(WEST), { at: 1 })
    await sink.soon()
    const heal = world.weather.partition(new Set(['peer1']))
    world.move(1, 0.8, 0.5)
    t.deepEqual(await sink.soon(10_000), ['offline'])
    heal()
    t.deepEqual((await sink.soon(30_000)).sort(), ['leave 1', 'online'])
  }))

test('positions that arrive together lose no crossing', t =>
  inWorld({ features }, async world => {
    const sink = await watching(world, fence(WEST))
    await sink.soon()
    world.write([0.4, 0.8, 0.3, 0.9].map(x => ({ op: 'update', id: '4', geometry: point(x, 0.5) })))
    t.deepEqual(await sink.soon(), ['enter 4', 'leave 4', 'enter 4', 'leave 4'])
  }))

test('an unrelated delete, and a write that changes nothing, notify nobody', t =>
  inWorld({ features }, async world => {
    const sink = await watching(world, fence(WEST))
    await sink.soon()
    world.write([{ op: 'delete', id: '4' }])
    world.move(1, 0.1, 0.5)
    t.deepEqual(await sink.soon(), [])
  }))

test('a rule follows single features: stock below 500', t =>
  inWorld({ features: [thing('widgets', 0, 0, { stock: 900 }), thing('bolts', 0, 0)], edges: 1 }, async world => {
    const sink = await watching(world, where('stock < 500', { ids: ['widgets', 'no such'] }), { at: 1 })
    t.deepEqual(await sink.soon(), ['ready'])
    for (const taken of [50, 250, 175])
      world.write([
        { op: 'update', id: 'widgets', add: { stock: -taken } },
        { op: 'update', id: 'bolts', add: { stock: 1 } }
      ])
    t.deepEqual(await sink.soon(), ['enter widgets'])
    t.is(parsed(sink.events[1].json).properties.stock, 425)
  }))

test('a rule chooses its events', t =>
  inWorld({ features }, async world => {
    const sinks = await Promise.all(
      [['enter', 'leave'], ['update'], ['leave']].map(events => watching(world, fence(WEST, { events })))
    )
    world.set(1, { stock: 1 })
    world.move(2, 0.8, 0.5)
    world.move(3, 0.2, 0.5)
    t.deepEqual(await Promise.all(sinks.map(sink => sink.soon())), [
      ['enter 1', 'enter 2', 'ready', 'leave 2', 'enter 3'],
      ['ready', 'update 1'],
      ['ready', 'leave 2']
    ])
  }))

for (const events of [undefined, ['update', 'leave']]) {
  test(`a tolerance counts from the last report, and never delays a crossing (${events ?? 'all events'})`, t =>
    inWorld({ features }, async world => {
      const sink = await watching(world, fence([0, 0, 0.1, 1], { toleranceMeters: 50, events }))
      await sink.soon()
      const northBy = meters => (world.move(1, 0.1, 0.5 + meters / 111_195), sink.soon())
      for (const [meters, expected] of [
        [20, []],
        [49, []],
        [51, ['update 1']],
        [100, []],
        [102, ['update 1']]
      ])
        t.deepEqual(await northBy(meters), expected)
      world.move(1, 0.1000001, 0.5 + 102 / 111_195)
      t.deepEqual(await sink.soon(), ['leave 1'])
    }))
}

test('fences work across the antimeridian and over a pole', t =>
  inWorld({ features }, async world => {
    const seam = await watching(world, fence([179, -1, -179, 1]))
    const pole = await watching(world, {
      collection: 'things',
      filter: { op: 'near', center: [0, 89.99], radiusMeters: 5000 }
    })
    for (const [x, y] of [
      [179.5, 0],
      [0, 0],
      [-180, 0],
      [170, 89.99],
      [170, 89]
    ])
      world.move(1, x, y)
    t.deepEqual(await seam.soon(), ['ready', 'enter 1', 'leave 1', 'enter 1', 'leave 1'])
    t.deepEqual(await pole.soon(), ['ready', 'enter 1', 'leave 1'])
  }))

test('a subscriber resumes at another peer after any event, the first members included', t =>
  inWorld({ features, edges: 2 }, async world => {
    const sink = await watching(world, fence([0, 0, 0.7, 1]), { at: 1 })
    await sink.soon()
    world.move(1, 0.8, 0.5)
    world.move(4, 0.2, 0.5)
    world.write([{ op: 'delete', id: '3' }])
    world.set(2, { stock: 7 })
    await sink.soon()
    const all = ['enter 1', 'enter 2', 'enter 3', 'ready', 'leave 1', 'enter 4', 'leave 3', 'update 2']
    for (const [index, { cursor }] of sink.events.slice(0, all.length).entries()) {
      const resumed = await watching(world, fence([0, 0, 0.7, 1]), { at: 2, cursor })
      t.deepEqual(await resumed.soon(), [...all.slice(index + 1), ...(index < 3 ? [] : ['ready'])])
    }
  }))

test("a quiet watch's cursor keeps up with the log, and one that the log has left behind gives a resync", t =>
  inWorld({ features, edges: 1 }, async world => {
    const sink = await watching(world, fence([0, 0, 0.2, 1]), { at: 1 })
    await sink.soon()
    const early = sink.cursor
    world.write([{ op: 'delete', id: '4' }])
    t.deepEqual(await sink.soon(15_000), [])
    t.not(sink.cursor, early)
    world.database.prune()
    const at = world.nodes.push(await world.startOrigin()) - 1
    t.deepEqual(await (await watching(world, fence([0, 0, 0.2, 1]), { at, cursor: sink.cursor })).soon(), ['ready'])
    t.deepEqual(await (await watching(world, fence([0, 0, 0.2, 1]), { at, cursor: early })).soon(), [
      'resync history',
      'enter 1',
      'ready'
    ])
  }))

test('a cursor of another rule, from the future, or damaged gives a resync', t =>
  inWorld({ features }, async world => {
    const sink = await watching(world, fence([0, 0, 0.2, 1]))
    await sink.soon()
    const resume = async (rule, cursor) => (await watching(world, rule, { cursor })).soon()
    t.deepEqual(await resume(fence([0, 0, 0.21, 1]), sink.cursor), ['resync cursor', 'enter 1', 'ready'])
    t.deepEqual(await resume(fence([0, 0, 0.2, 1]), sink.cursor.replace(/\d+$/, '999')), [
      'resync history',
      'enter 1',
      'ready'
    ])
    for (const cursor of [
      'x',
      '..',
      `${sink.cursor}.%`,
      `${sink.cursor}.{}`,
      `${sink.cursor}${'9'.repeat(30)}`,
      sink.cursor.replace('1', '2')
    ]) {
      t.deepEqual(await resume(fence([0, 0, 0.2, 1]), cursor), ['resync cursor', 'enter 1', 'ready'])
    }
  }))

test('a bulk change is a resync, and the end of tracking is the end of the watch', t =>
  inWorld({ features, edges: 1 }, async world => {
    const sink = await watching(world, fence(WEST), { at: 1 })
    await sink.soon()
    world.move(3, 0.2, 0.5)
    world.write([{ op: 'delete', id: '1' }], { isBulk: true })
    t.deepEqual(await sink.soon(), ['enter 3', 'resync reset', 'enter 2', 'enter 3', 'ready'])
    world.database.untrack()
    t.deepEqual(await sink.soon(5000), ['resync reset', 'failed'])
    t.regex(sink.events.at(-1).error.message, /disco track/)
    t.is(world.nodes[1].status().pushes.rules, 0)
    for (const at of [0, 1])
      await t.throwsAsync(watching(world, fence(WEST), { at }), { message: /"things" has no change log.*disco track/ })
  }))

test('an invalid rule is refused with the reason, and leaves nothing behind', t =>
  inWorld({ features }, async ({ nodes: [node] }) => {
    const { subscriber, events } = subscribe(node)
    for (const [rest, message] of [
      [{ collection: 'nothing' }, /no collection "nothing"/],
      [{ withinMs: 0 }, /deadline/],
      [{ withinMs: NaN }, /deadline/],
      [{ withinMs: 1e9 }, /24 hours/],
      [{ toleranceMeters: -1 }, /tolerance/],
      [{ toleranceMeters: Infinity }, /tolerance/],
      [{ events: [] }, /enter, update and leave/],
      [{ events: ['ready'] }, /enter, update and leave/],
      [{ ids: [] }, /at least one id/],
      [{ ids: Array.from({ length: 101 }, (_, id) => String(id)) }, /at most 100 ids/]
    ])
      await t.throwsAsync(subscriber.start(1, fence(WEST, rest)), { message })
    t.throws(() => subscriber.move(1, TRUE), { message: /no watch 1/ })
    t.deepEqual([events, node.status().pushes.rules], [[], 0])
  }))

test('rules and members have limits, and reaching one shows', t => {
  const watchLimits = { rulesPerConnection: 2, rulesPerPeer: 3, members: 3, anchors: 1 }
  return inWorld({ features, settings: { watchLimits } }, async world => {
    const [first, second] = [subscribe(world.nodes[0]), subscribe(world.nodes[0])]
    await t.throwsAsync(first.subscriber.start(1, fence([0, 0, 1, 1])), { message: /at most 3 members/ })
    await first.subscriber.start(1, fence(WEST, { toleranceMeters: 1 }))
    await t.throwsAsync(first.subscriber.start(1, fence(WEST)), { message: /already has a watch 1/ })
    await first.subscriber.start(2, fence(WEST))
    await t.throwsAsync(first.subscriber.start(3, fence(WEST)), { message: /at most 2 rules/ })
    await second.subscriber.start(1, fence(WEST))
    await t.throwsAsync(second.subscriber.start(2, fence(WEST)), { message: /limit of 3 rules/ })
    second.subscriber.move(1, TRUE)
    await world.pass(2000)
    t.deepEqual(second.take(), ['enter 1', 'enter 2', 'ready', 'failed'])
    await second.subscriber.start(2, fence(WEST))
    t.like(world.nodes[0].status().limitsReached, {
      'watch.members': 2,
      'watch.rulesPerConnection': 1,
      'watch.rulesPerPeer': 1,
      'watch.anchors': 1
    })
  })
})

test('a watch that is stopped while it starts or moves sends nothing more', t =>
  inWorld({ features, edges: 1 }, async world => {
    const sink = subscribe(world.nodes[1])
    const starting = sink.subscriber.start(1, fence(WEST))
    await world.pass(3)
    sink.subscriber.stop(1)
    await starting
    await sink.subscriber.start(1, fence([0, 0, 0.2, 1]))
    await world.pass(100)
    sink.subscriber.move(1, TRUE)
    await world.pass(3)
    sink.subscriber.stop(1)
    world.set(1, { stock: 1 })
    await world.pass(2000)
    t.deepEqual(sink.take(), ['enter 1', 'ready'])
  }))

test('a replay that is too large to queue is a resync', t =>
  inWorld({ features, settings: { watchLimits: { backlogBytesPerConnection: 3000 } } }, async world => {
    const sink = await watching(world, fence(WEST))
    await sink.soon()
    const { cursor } = sink
    for (let stock = 1; stock < 30; stock++) world.set(1, { stock })
    t.deepEqual(await (await watching(world, fence(WEST), { cursor })).soon(), [
      'resync history',
      'enter 1',
      'enter 2',
      'ready'
    ])
  }))

test("rules that start together share the peer's room for members, and give it back", t =>
  inWorld({ features, settings: { watchLimits: { backlogBytesPerPeer: 2500 } } }, async world => {
    const outcomes = await Promise.allSettled(Array.from({ length: 8 }, () => watching(world, fence([0, 0, 1, 1]))))
    t.true(outcomes.some(({ reason }) => /busy reading/.test(reason?.message)))
    for (let i = 0; i < 8; i++) t.is((await (await watching(world, fence([0, 0, 1, 1]))).soon()).length, 5)
  }))

test('members are read again if too much changes while they are read', t =>
  inWorld({ features, settings: { watchLimits: { heldBytes: 2000 } } }, async world => {
    const [node] = world.nodes
    const sink = subscribe(node)
    const starting = sink.subscriber.start(1, fence(WEST))
    for (let stock = 1; stock <= 5; stock++) world.set(1, { stock })
    await starting
    await world.pass(2000)
    t.deepEqual(sink.take(), ['enter 1', 'enter 2', 'ready'])
    t.is(parsed(sink.events[0].json).properties.stock, 5)
    t.is(node.status().limitsReached['watch.heldBytes'], 1)
  }))

test('a change that an edge was sent for another rule gives a new rule no false first member', async t => {
  for (let lagMs = 0; lagMs < 40; lagMs += 2) {
    await inWorld({ features: [thing(1, 0.05, 0.05)], edges: 1 }, async world => {
      await watching(world, fence([0, 0, 0.1, 0.1]), { at: 1 })
      await world.pass(3000)
      // The feature passes through the second fence. Only its first step is in the edge's scope.
      world.write([0.7, 0.9].map(degrees => ({ op: 'update', id: '1', geometry: point(degrees, degrees) })))
      await world.pass(lagMs)
      const sink = await watching(world, fence([0.6, 0.6, 0.8, 0.8]), { at: 1 })
      t.deepEqual(await sink.soon(), ['ready'], `${lagMs} ms after the write`)
    })
  }
})

test('a subscriber that overflows costs its neighbour no event', t =>
  inWorld({ features, settings: { watchLimits: { queuedBytesPerConnection: 1000 } } }, async world => {
    const stalled = await watching(world, fence(WEST))
    const reading = await watching(world, fence(WEST))
    await reading.soon()
    stalled.room = 0
    for (let i = 0; i < 10; i++) {
      world.move(3, i % 2 === 0 ? 0.4 : 0.6, 0.5)
      t.deepEqual(await reading.soon(), [i % 2 === 0 ? 'enter 3' : 'leave 3'])
    }
    stalled.open()
    t.true((await stalled.soon()).includes('resync overflow'))
  }))

test('a burst reaches an edge in parts, with every crossing in order and the cells exact', t =>
  inWorld({ features, edges: 1 }, async world => {
    const [, edge] = world.nodes
    const query = { ...fence([0, 0, 1, 1]), limit: 10, freshness: { maxAgeMs: 0 } }
    const sink = await watching(world, fence(WEST), { at: 1 })
    await edge.query(query)
    await sink.soon()
    const batches = []
    edge.watches.context.feed.listen(changes => batches.push(changes.length))
    const heal = world.weather.partition(new Set(['peer1']))
    for (let i = 0; i < 3501; i++) world.move(3, i % 2 === 0 ? 0.4 : 0.6, i / 4000)
    await world.pass(100)
    heal()
    const { records } = await edge.query(query)
    t.deepEqual(parsed(records.find(({ id }) => id === 3).json).geometry, point(0.4, 3500 / 4000))
    t.deepEqual(
      (await sink.soon(20_000)).filter(line => line.endsWith(' 3')),
      Array.from({ length: 3501 }, (_, i) => (i % 2 === 0 ? 'enter 3' : 'leave 3'))
    )
    t.is(Math.max(...batches), 1000)
  }))
