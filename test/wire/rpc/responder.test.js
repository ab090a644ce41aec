import { setImmediate as turn } from 'node:timers/promises'
import test from 'ava'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { TimeSlices } from '../../../dist/runtime/time-slices.js'
import { Responder } from '../../../dist/wire/rpc/responder.js'

const REPLY_BYTES = 600_000

/** A stream that carries nothing until `drain`. A request is answered at once, unless it says `hangs`. */
function served() {
  const world = { nowMs: 0, queuedBytes: 0, made: 0, sent: [], signals: new Map(), limits: new LimitCounter() }
  const request = ({ id, hangs }, signal) => {
    world.signals.set(id, signal)
    return hangs ? new Promise(() => {}) : () => ({ type: 'Reply', made: ++world.made })
  }
  const send = (id, { type, kind }) => {
    world.sent.push(type === 'Failure' ? `${id} ${kind}` : id)
    if (type !== 'Failure') world.queuedBytes += REPLY_BYTES
  }
  const responder = new Responder(
    { request, bulky: [['Fill'], ['Part']] },
    { queuedBytes: () => world.queuedBytes, send },
    { clock: { now: () => world.nowMs }, limits: world.limits }
  )
  const ask = (type, ids, hangs) => {
    for (const id of ids) responder.start(id, { type, id, hangs })
    return turn()
  }
  const drain = () => {
    world.queuedBytes = 0
    responder.advance()
  }
  return { world, responder, ask, drain }
}

const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i)

test('bulky replies are made only as the stream has room, cells before answers, and others do not wait', async t => {
  const { world, responder, ask, drain } = served()
  await ask('Part', range(0, 6))
  await ask('Fill', [6])
  await ask('Copy', [7])
  t.deepEqual([world.sent, world.made], [[0, 1, 7], 3])
  responder.cancel(3, new Error('enough'))
  drain()
  drain()
  t.deepEqual([world.sent, world.made, responder.size], [[0, 1, 7, 6, 2, 4, 5], 7, 0])
})

test('a short queue of replies waits without a time limit, and a long one is shed after a second', async t => {
  const { world, responder, ask, drain } = served()
  await ask('Part', range(0, 66))
  world.nowMs = 60_000
  responder.advance()
  t.deepEqual(world.sent, [0, 1])
  while (responder.size > 0) drain()
  t.deepEqual(world.sent.splice(0), range(0, 66))

  await ask('Part', range(100, 167))
  await ask('Part', [200], true)
  await ask('Fill', [201], true)
  t.deepEqual(world.sent, [])
  world.nowMs += 1001
  responder.advance()
  t.deepEqual(world.sent.splice(0), ['100 unavailable', '200 unavailable', '101 unavailable', '102 unavailable'])
  t.deepEqual(
    [world.signals.get(200).aborted, world.signals.get(201).aborted, world.limits.counts],
    [true, false, { 'link.overload': 4 }]
  )
  while (responder.size > 1) drain()
  t.deepEqual(world.sent, range(103, 167))
})

test('a closed channel makes no more replies', async t => {
  const { world, responder, ask, drain } = served()
  await ask('Fill', range(0, 5))
  responder.close(new Error('closed'))
  drain()
  t.deepEqual([world.made, responder.size], [2, 0])
})

test('tasks that wake together yield the thread every few milliseconds, and keep their order', async t => {
  let nowMs = 0
  const events = []
  const after = (_, action) => void turn().then(() => action(events.push('turn')))
  const slices = new TimeSlices({ now: () => nowMs, after })
  await Promise.all(
    range(0, 7).map(async id => {
      while (slices.isOver) await slices.pause()
      events.push(id)
      nowMs += 4
    })
  )
  t.deepEqual(events, [0, 1, 2, 'turn', 3, 4, 5, 'turn', 6])
})
