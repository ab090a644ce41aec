import test from 'ava'
import fc from 'fast-check'
import { sleep } from '../../../dist/runtime/clock.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { VirtualTestbed } from '../../../dist/sim/engine/virtual/network.js'

const LINKS = { latencyMs: 10, bytesPerSecond: 1_000_000, loss: 0 }
const never = new AbortController().signal

function record(stream) {
  const seen = { pieces: [], drains: 0, closed: undefined, text: () => Buffer.concat(seen.pieces).toString() }
  stream.listen({
    data: bytes => seen.pieces.push(bytes),
    drain: () => seen.drains++,
    close: reason => {
      seen.closed = reason
    }
  })
  return seen
}

/** Plays on two hosts, `a` having dialled `b`. */
async function connected(play, { seed = 1, ...links } = {}) {
  const testbed = new VirtualTestbed({ ...LINKS, ...links }, seededRandom(seed))
  await testbed.run(async () => {
    const [a, b] = [await testbed.boot(0), await testbed.boot(1)]
    let far
    b.network.accept(connection => {
      far = connection
    })
    const near = await a.network.dial(b.network.self.addresses, never)
    await play({
      testbed,
      a,
      b,
      near,
      far,
      atA: record(near.stream),
      atB: record(far.stream),
      wait: ms => sleep(testbed.clock, ms)
    })
  })
}

/** What becomes of a dial within a minute, after which it is aborted. */
function dialOutcome(testbed, from, to) {
  const controller = new AbortController()
  testbed.clock.after(60_000, () => controller.abort(new Error('aborted')))
  return from.network.dial(to.network.self.addresses, controller.signal).then(
    () => 'connected',
    error => error.message
  )
}

test('timers fire in order of time, then of scheduling, and promises settle between them', async t => {
  const testbed = new VirtualTestbed(LINKS, seededRandom(1))
  const random = seededRandom(2)
  const timers = Array.from({ length: 5000 }, (_, order) => ({
    order,
    delayMs: Math.floor(random() * 100),
    isKept: random() < 0.8
  }))
  const seen = []
  await testbed.run(async () => {
    for (const { order, delayMs, isKept } of timers) {
      const cancel = testbed.clock.after(delayMs, async () => {
        for (let depth = order % 7; depth > 0; depth--) await Promise.resolve()
        seen.push(order)
      })
      if (!isKept) cancel()
    }
    await sleep(testbed.clock, 100)
  })
  t.deepEqual(
    seen,
    timers
      .filter(({ isKept }) => isKept)
      .sort((a, b) => a.delayMs - b.delayMs)
      .map(({ order }) => order)
  )
})

test('a run that waits for nothing is an error, not a hang', async t => {
  await t.throwsAsync(
    new VirtualTestbed(LINKS, seededRandom(1)).run(() => new Promise(() => {})),
    { message: /no event is left/ }
  )
})

test('bytes arrive whole and in order through loss, pauses and partitions, and the close after them', async t => {
  const steps = fc.array(
    fc.record({ size: fc.integer({ min: 1, max: 150_000 }), waitMs: fc.nat(30), fault: fc.nat(5) }),
    { maxLength: 12 }
  )
  await fc.assert(
    fc.asyncProperty(fc.nat(), steps, (seed, steps) =>
      connected(
        async ({ testbed, near, atB, wait }) => {
          const sent = steps.map(({ size }, index) => Buffer.alloc(size, `write ${index};`))
          for (const [index, { waitMs, fault }] of steps.entries()) {
            const end =
              fault === 0
                ? testbed.weather.pause('peer1')
                : fault === 1
                  ? testbed.weather.partition(new Set(['peer0']))
                  : () => {}
            near.stream.write(sent[index])
            await wait(waitMs)
            end()
          }
          near.stream.close()
          await wait(60_000)
          t.true(Buffer.concat(atB.pieces).equals(Buffer.concat(sent)))
          t.is(atB.closed, 'closed by the other side')
        },
        { seed, loss: 0.2 }
      )
    ),
    { seed: 1, numRuns: 60 }
  )
})

test('a write takes its latency and its share of the bandwidth', t =>
  connected(async ({ near, far, atB, wait }) => {
    t.deepEqual([near.remoteId, far.remoteId], ['peer1', 'peer0'])
    near.stream.write(Buffer.from('x'))
    await wait(4)
    t.is(atB.text(), '')
    await wait(14)
    t.is(atB.text(), 'x')
    near.stream.write(Buffer.alloc(1_000_000))
    await wait(990)
    t.true(atB.text().length < 1_000_001)
    await wait(30)
    t.is(atB.text().length, 1_000_001)
  }))

test('a paused peer gets neither timers nor bytes, and holds its writer back until it wakes', t =>
  connected(async ({ testbed, b, near, atA, atB, wait }) => {
    const fired = []
    const wake = testbed.weather.pause('peer1')
    b.clock.after(5, () => fired.push('kept'))
    const cancel = b.clock.after(6, () => fired.push('cancelled'))
    t.true(near.stream.write(Buffer.alloc(100_000)))
    t.false(near.stream.write(Buffer.alloc(200_000)))
    await wait(10_000)
    t.deepEqual([fired, atB.pieces, atA.drains], [[], [], 0])
    cancel()
    wake()
    await wait(100)
    t.deepEqual([fired, atB.text().length, atA.drains], [['kept'], 300_000, 1])
  }))

test('a partition is silence, and dials across it hang until aborted', t =>
  connected(async ({ testbed, a, b, near, atA, atB, wait }) => {
    const heal = testbed.weather.partition(new Set(['peer1']))
    near.stream.write(Buffer.from('late'))
    t.is(await dialOutcome(testbed, a, b), 'aborted')
    t.deepEqual([atB.text(), atA.closed, atB.closed], ['', undefined, undefined])
    heal()
    await wait(1000)
    t.is(atB.text(), 'late')
    t.is(await dialOutcome(testbed, a, b), 'connected')
  }))

test('a killed process resets its streams, refuses dials and runs no timer', t =>
  connected(async ({ testbed, a, b, atA }) => {
    b.clock.after(1, () => t.fail('a dead process ran a timer'))
    b.kill('reset')
    t.regex(await dialOutcome(testbed, a, b), /refused/)
    t.is(atA.closed, 'connection reset')
  }))

test('power loss is silence, until a restart under the same address resets the old streams', t =>
  connected(async ({ testbed, a, b, near, atA, wait }) => {
    b.kill('silence')
    await b.network.close()
    near.stream.write(Buffer.from('anyone?'))
    t.is(await dialOutcome(testbed, a, b), 'aborted')
    t.is(atA.closed, undefined)
    const again = await testbed.boot(1)
    again.network.accept(() => {})
    t.deepEqual(again.network.self, b.network.self)
    await wait(1000)
    t.is(atA.closed, 'connection reset')
    t.is(await dialOutcome(testbed, a, b), 'connected')
  }))

test('what arrives before the listener is set is kept for it', t =>
  connected(async ({ a, b, wait }) => {
    b.network.accept(({ stream }) => {
      stream.write(Buffer.from('early'))
      stream.close()
    })
    const { stream } = await a.network.dial(['/memory/nobody/p2p/nobody', ...b.network.self.addresses], never)
    await wait(1000)
    const seen = record(stream)
    await wait(1)
    t.deepEqual([seen.text(), seen.closed], ['early', 'closed by the other side'])
  }))
