import { setImmediate as turn } from 'node:timers/promises'
import test from 'ava'
import fc from 'fast-check'
import { DiscoError } from '../../../dist/runtime/errors.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { Channel } from '../../../dist/wire/rpc/channel.js'
import { FrameReader, MAX_CHUNK_BYTES, frameOf } from '../../../dist/wire/rpc/frames.js'
import { Outbox } from '../../../dist/wire/rpc/outbox.js'

const hello = (size = 0) => ({ type: 'Hello', version: 1, proof: new Uint8Array(size).fill(7), dataset: '' })

/** Two channels over a pipe, on a clock that moves only by `tick`. */
function connected(answer) {
  let timers = []
  const clock = {
    now: () => 0,
    after: (_, action) => {
      timers.push(action)
      return () => {}
    }
  }
  const pipe = { isCut: false, listeners: [], faults: [] }
  const [near, far] = [0, 1].map(
    side =>
      new Channel(
        {
          listen: listener => {
            pipe.listeners[side] = listener
          },
          write: bytes => {
            if (!pipe.isCut) queueMicrotask(() => pipe.listeners[1 - side].data(bytes))
            return true
          },
          close: () => queueMicrotask(() => pipe.listeners[1 - side].close('closed by the other side'))
        },
        { request: answer, notice() {}, closed: fault => pipe.faults.push(fault) },
        { clock, limits: new LimitCounter(), pingMs: 100 }
      )
  )
  const tick = async () => {
    const due = timers
    timers = []
    for (const action of due) action()
    await turn()
  }
  return { near, far, pipe, tick }
}

test('messages arrive whole however the stream cuts them and whenever it is full', t => {
  const sizes = fc.array(
    fc.oneof(
      fc.nat(40),
      fc.constantFrom(-1, 0, 1).map(n => MAX_CHUNK_BYTES + n),
      fc.nat(3 * MAX_CHUNK_BYTES)
    ),
    { maxLength: 6 }
  )
  fc.assert(
    fc.property(sizes, fc.integer({ min: 500, max: 100_000 }), (lengths, pieceBytes) => {
      const frames = []
      const outbox = new Outbox({ write: frame => frames.push(frame) % 2 === 0 })
      const sent = lengths.map((length, id) => ({ kind: 'reply', id, payload: Buffer.alloc(length, `message ${id}`) }))
      for (const message of sent) outbox.send(message)
      while (outbox.queuedBytes > 0) outbox.drained()
      const received = []
      const reader = new FrameReader(Infinity, ({ id, payload }) => {
        received[id] = payload
      })
      const stream = Buffer.concat(frames)
      for (let at = 0; at < stream.length; at += pieceBytes) reader.push(stream.subarray(at, at + pieceBytes))
      t.true(received.length === sent.length && sent.every(({ id, payload }) => payload.equals(received[id])))
    }),
    { seed: 1, numRuns: 60 }
  )
})

test('nothing is written to a full stream, and a small message does not wait for a large one', t => {
  const ids = []
  const outbox = new Outbox({
    write: frame => {
      ids.push(frame[4])
      return false
    }
  })
  outbox.send({ kind: 'reply', id: 1, payload: new Uint8Array(3 * MAX_CHUNK_BYTES) })
  outbox.send({ kind: 'notice', id: 2, payload: new Uint8Array(5) })
  t.deepEqual(ids, [1])
  for (let i = 0; i < 5; i++) outbox.drained()
  t.deepEqual(ids, [1, 2, 1, 1])
})

test("many small messages take a chunk's share of the stream, no less and no more", t => {
  const frames = []
  const outbox = new Outbox({
    write: frame => {
      frames.push(frame[4])
      return false
    }
  })
  outbox.send({ kind: 'reply', id: 1, payload: new Uint8Array(3 * MAX_CHUNK_BYTES) })
  for (let i = 0; i < 15; i++) outbox.send({ kind: 'notice', id: 2, payload: new Uint8Array(MAX_CHUNK_BYTES / 10) })
  while (outbox.queuedBytes > 0) outbox.drained()
  t.is(frames.join(''), '122222222221222221')
})

test('forged and oversized frames are refused from their header, or as soon as they pass the limit', t => {
  const push =
    (...frames) =>
    () =>
      frames.forEach(FrameReader.prototype.push, new FrameReader(2 * MAX_CHUNK_BYTES, () => {}))
  const chunk = id => frameOf({ kind: 'request', id, payload: new Uint8Array(2 * MAX_CHUNK_BYTES) }, 0)
  t.throws(push(Uint8Array.of(255, 255, 255, 255, 0, 0, 0, 0, 0)), { message: /4294967295 bytes is over the limit/ })
  t.throws(push(Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 0, 99)), { message: /no known kind/ })
  t.throws(push(Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 0, 0x80)), { message: /cut short/ })
  t.throws(push(chunk(1), chunk(2)), { message: /overlap/ })
  t.throws(push(chunk(1), chunk(1), chunk(1)), { message: /over the limit of 122880 bytes/ })
})

test('replies find their requests in any order, and a failure keeps its kind', async t => {
  const { near } = connected(async ({ proof }) => {
    if (proof.length === 0) throw new DiscoError('refused', 'No.')
    for (let i = proof.length; i < 5; i++) await turn()
    return { type: 'Welcome', proof }
  })
  const replies = await Promise.all([1, 2, 3].map(size => near.request(hello(size), { maxSilenceMs: 1000 })))
  t.deepEqual(
    replies.map(({ proof }) => proof.length),
    [1, 2, 3]
  )
  t.like(await t.throwsAsync(near.request(hello(), { maxSilenceMs: 1000 })), { kind: 'refused', message: 'No.' })
})

test('a slow peer that answers pings is awaited, and a silent one is given up', async t => {
  const { near, pipe, tick } = connected(() => new Promise(() => {}))
  let failure
  near.request(hello(), { maxSilenceMs: 300 }).catch(error => {
    failure = error
  })
  for (let i = 0; i < 20; i++) await tick()
  t.is(failure, undefined)
  pipe.isCut = true
  for (let i = 0; i < 4; i++) await tick()
  t.is(failure.message, 'it was silent for 300 ms')
})

test('a caller that gives up ends the work at the other side', async t => {
  let served
  const { near } = connected(
    (_, signal) =>
      new Promise(() => {
        served = signal
      })
  )
  const controller = new AbortController()
  const reply = near.request(hello(), { maxSilenceMs: 1000, signal: controller.signal })
  await turn()
  t.false(served.aborted)
  controller.abort(new Error('enough'))
  await t.throwsAsync(reply, { message: 'enough' })
  await turn()
  t.true(served.aborted)
})

test('a large message closes the channel until it has been allowed', async t => {
  const echo = ({ proof }) => ({ type: 'Welcome', proof: proof.subarray(-1) })
  const strict = connected(echo)
  await t.throwsAsync(strict.near.request(hello(200_000), { maxSilenceMs: 1000 }), {
    message: /closed by the other side/
  })
  t.regex(strict.pipe.faults[0], /over the limit/)
  const open = connected(echo)
  open.far.allowLargeMessages()
  t.deepEqual([...(await open.near.request(hello(200_000), { maxSilenceMs: 1000 })).proof], [7])
})
