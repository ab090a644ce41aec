import test from 'ava'
import { applyPatch } from '../../../dist/model/change/patch.js'
import { fence, inWorld, lineOf, parsed, remoteClient, subscribe, thing } from '../watch-world.js'

const ALL = [0, 0, 1, 1]
const features = Array.from({ length: 12 }, (_, id) =>
  thing(id, 0.5, 0.5, { note: 'n'.repeat(id === 0 ? 20_000 : 500) })
)
const following = (id, withinMs) => fence(ALL, { ids: [String(id)], withinMs })

/** A subscriber that has taken its first members, and now has no room. */
async function blocked({ nodes: [node], pass }, rules, { order, ...options } = {}) {
  const sink = subscribe(node, { order })
  for (const [id, rule] of rules.entries()) await sink.subscriber.start(id, rule, options)
  await pass(10)
  sink.take()
  sink.room = 0
  return sink
}

/** Changes the features in one commit, and gives the order in which their pushes are sent once there is room. */
async function sendOrder({ write, pass }, sinks, order, ids, waitMs = 1000) {
  order.length = 0
  write(ids.map(id => ({ op: 'update', id: String(id), add: { stock: 1 } })))
  await pass(waitMs)
  for (const sink of sinks) sink.open()
  await pass(10)
  return order.filter(({ kind }) => kind === 'update').map(({ id }) => id)
}

for (const [scheduler, expected] of [
  ['fcfs', [1, 0, 2, 3]],
  ['edf', [2, 3, 0, 1]],
  ['least-slack', [0, 2, 3, 1]]
]) {
  test(`${scheduler} orders pushes by its own measure`, t =>
    inWorld({ features, settings: { scheduler } }, async world => {
      const order = []
      const near = await blocked(world, [following(1, 9000), following(0, 8000), following(3, 5000)], { order })
      const far = await blocked(world, [following(2, 6000)], { order })
      // The large feature 0 takes 4 s to reach the near subscriber, and anything takes 1.5 s to reach the far one.
      near.subscriber.measured(10_000, 2000)
      far.subscriber.measured(0, 1500)
      t.deepEqual(await sendOrder(world, [near, far], order, [1, 0, 2, 3]), expected)
      t.like(world.nodes[0].status().pushes, { scheduler, onTime: 4, late: 0, queued: 0 })
    }))
}

test('between equal deadlines, the change with more watches goes first', t =>
  inWorld({ features }, async world => {
    const order = []
    const sinks = [
      await blocked(world, [following(1, 5000), following(2, 5000)], { order }),
      await blocked(world, [following(2, 5000)], { order })
    ]
    t.deepEqual(await sendOrder(world, sinks, order, [1, 2]), [2, 2, 1])
  }))

for (const scheduler of ['fcfs', 'edf', 'least-slack']) {
  test(`${scheduler}: a late push is counted and still delivered`, t =>
    inWorld({ features, settings: { scheduler } }, async world => {
      const order = []
      const ids = features.slice(1).map(({ id }) => id)
      const sink = await blocked(
        world,
        ids.map(id => following(id, id === 1 ? 100 : 5000)),
        { order }
      )
      // The late push is demoted, but gets every eighth send, so it does not wait for all the others.
      t.deepEqual(
        await sendOrder(world, [sink], order, ids),
        scheduler === 'fcfs' ? ids : [2, 3, 4, 5, 6, 7, 8, 1, 9, 10, 11]
      )
      t.like(world.nodes[0].status().pushes, { onTime: 10, late: 1 })
    }))
}

test('waiting updates are superseded, and enter and leave never are', t =>
  inWorld({ features }, async world => {
    const sink = await blocked(world, [fence([0, 0, 0.6, 1])])
    for (const x of [0.1, 0.2, 0.9, 0.3, 0.9, 0.4, 0.41, 0.42]) world.move(1, x, 0.5)
    await world.pass(1000)
    t.like(world.nodes[0].status().pushes, { superseded: 3, queued: 5, longestQueue: 5 })
    sink.open()
    await world.pass(10)
    t.deepEqual(sink.take(), ['leave 1', 'enter 1', 'leave 1', 'enter 1', 'update 1'])
    t.deepEqual(
      sink.events.slice(-2).map(({ json }) => parsed(json).geometry.coordinates[0]),
      [0.4, 0.42]
    )
  }))

test('a feature that keeps changing is not superseded for ever', t =>
  inWorld({ features }, async world => {
    const sink = await blocked(world, [fence(ALL)])
    for (let round = 0; round < 8; round++) {
      world.set(2 + round, { stock: 1 })
      world.set(1, { stock: round + 1 })
      await world.pass(1000)
      sink.open(1)
    }
    t.true(sink.take().includes('update 1'))
  }))

test('a subscriber a few versions behind gets patches, and one further behind gets the feature', t =>
  inWorld({ features }, async world => {
    const sink = await blocked(world, [following(1)], { wantsPatches: true })
    let held = sink.events[0].json
    for (const [versions, patchCount] of [
      [1, 1],
      [3, 3],
      [4, 4],
      [5, undefined],
      [1, 1]
    ]) {
      for (let i = 0; i < versions; i++) world.write([{ op: 'update', id: '1', add: { stock: 1 } }])
      await world.pass(1000)
      sink.open(1)
      await world.pass(10)
      const { patches, json } = sink.events.findLast(({ kind }) => kind === 'update')
      t.is(patches?.length, patchCount)
      held = patches?.reduce(applyPatch, held) ?? json
      t.deepEqual(parsed(held), parsed(world.database.feature(1).json))
      sink.open()
      await world.pass(10)
      sink.room = 0
    }
  }))

test('updates that a tolerance held back travel as patches with the next one', t =>
  inWorld({ features }, async world => {
    const sink = await blocked(world, [{ ...following(1), toleranceMeters: 1000 }], { wantsPatches: true })
    sink.open()
    for (const y of [0.501, 0.502, 0.6]) world.move(1, 0.5, y)
    await world.pass(1000)
    const { patches } = sink.events.find(({ kind }) => kind === 'update')
    t.is(patches.length, 3)
    t.deepEqual(parsed(patches.reduce(applyPatch, sink.events[0].json)).geometry.coordinates, [0.5, 0.6])
  }))

test('precedence lists have a limit, and without one the feature is sent', t =>
  inWorld({ features, settings: { watchLimits: { precedenceBytes: 1000 } } }, async world => {
    const sink = await blocked(world, [fence(ALL)], { wantsPatches: true })
    await sendOrder(world, [sink], [], [1, 2, 3, 4])
    t.deepEqual(
      sink.events.filter(({ kind }) => kind === 'update').map(({ patches }) => patches?.length),
      [undefined, undefined, 1, 1]
    )
    t.is(world.nodes[0].status().limitsReached['watch.precedenceBytes'], 2)
  }))

test('a client never applies a patch to another version than its own', t =>
  inWorld({ features }, async world => {
    let isLosing = true
    const client = remoteClient(world, {
      tamper: batch => ({ ...batch, events: batch.events.filter(({ patches }) => patches.length === 0 || !isLosing) })
    })
    const lines = []
    const watch = client.watches.watch(following(1), update => lines.push(lineOf(update)))
    client.connect(world.nodes[0])
    for (const stock of [1, 2, 3]) {
      await world.pass(1000)
      isLosing = stock === 1
      world.set(1, { stock })
    }
    await world.pass(1000)
    t.deepEqual(lines, ['enter 1', 'ready', 'resync version', 'enter 1', 'ready', 'update 1'])
    t.is(parsed(watch.members.get(1)).properties.stock, 3)
    t.is(world.nodes[0].status().pushes.rules, 1)
  }))

test('a client is told of a refused rule, is not ready while its peer is cut off, and stops cleanly', t =>
  inWorld({ features }, async world => {
    const client = remoteClient(world)
    const [lines, refusals] = [[], []]
    world.database.isDown = true
    client.connect(world.nodes[0])
    client.watches.watch(following(1, -1), ({ error }) => refusals.push(error.kind))
    const watch = client.watches.watch(following(1), update => lines.push(lineOf(update)))
    await world.pass(5000)
    t.deepEqual([lines, refusals], [['offline'], ['invalid']])
    world.database.isDown = false
    await world.pass(5000)
    t.deepEqual(lines, ['offline', 'enter 1', 'online', 'ready'])
    watch.stop()
    const stoppedEarly = client.watches.watch(following(2), () => t.fail())
    await world.pass(15)
    stoppedEarly.stop()
    await world.pass(2000)
    t.is(world.nodes[0].status().pushes.rules, 0)
  }))

for (const limit of ['queuedBytesPerConnection', 'queuedBytesPerPeer']) {
  test(`a slow subscriber delays no other, stays within ${limit}, and is told what it lost`, t =>
    inWorld({ features, settings: { watchLimits: { [limit]: 5000 } } }, async world => {
      const [node] = world.nodes
      const rule = fence([0, 0, 0.6, 1], { ids: ['1', '2'] })
      const [slow, quick] = [await blocked(world, [rule]), await blocked(world, [rule])]
      quick.open()
      for (let i = 0; i < 41; i++) {
        world.move(1, i % 2 === 0 ? 0.9 : 0.1, 0.5)
        await world.pass(600)
        t.deepEqual(quick.take(), [i % 2 === 0 ? 'leave 1' : 'enter 1'])
        t.true(node.status().pushes.queuedBytes <= 5000)
      }
      t.like(node.status(), { pushes: { dropped: 10, queued: 1, late: 0 }, limitsReached: { [`watch.${limit}`]: 1 } })
      slow.open()
      await world.pass(1000)
      t.deepEqual(slow.take(), ['resync overflow', 'enter 2', 'ready'])
    }))
}

test('unread members have a limit, and a subscriber that reads nothing is dropped', t =>
  inWorld({ features, settings: { watchLimits: { backlogBytesPerConnection: 40_000 } } }, async world => {
    const sink = subscribe(world.nodes[0], { room: 0 })
    await sink.subscriber.start(1, fence(ALL))
    await t.throwsAsync(sink.subscriber.start(2, fence(ALL)), { message: /yet to read/ })
    await world.pass(65_000)
    t.regex(sink.closed, /read nothing for 60000 ms/)
    t.like(world.nodes[0].status(), {
      pushes: { subscribers: 0, rules: 0, backlogBytes: 0 },
      limitsReached: { 'watch.stalledMs': 1 }
    })
  }))
