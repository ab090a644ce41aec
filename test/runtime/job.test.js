import test from 'ava'
import { Job } from '../../dist/runtime/job.js'

/** A clock that only `work` advances. `workMsByTurn` says how long each turn of the event loop was held. */
function busyLoop() {
  let nowMs = 0
  const workMsByTurn = [0]
  const clock = { now: () => nowMs, nextTurn: action => setImmediate(() => (workMsByTurn.push(0), action())) }
  const work = async (steps, limits) => {
    const job = new Job(clock, limits)
    for (let step = 0; step < steps; step++) {
      nowMs++
      workMsByTurn[workMsByTurn.length - 1]++
      if (job.isDue) await job.pause()
    }
    return nowMs
  }
  return { clock, work, workMsByTurn }
}

test('any number of paused jobs hold the event loop for one turn at a time', async t => {
  const { work, workMsByTurn } = busyLoop()
  await Promise.all(Array.from({ length: 50 }, () => work(100)))
  t.is(Math.max(...workMsByTurn.slice(1)), 5)
  t.is(
    workMsByTurn.reduce((sum, ms) => sum + ms),
    5000
  )
})

test('a short job overtakes long ones', async t => {
  const { clock, work } = busyLoop()
  const long = Promise.all(Array.from({ length: 20 }, () => work(1000)))
  while (clock.now() < 5000) await new Promise(setImmediate)
  const startedMs = clock.now()
  // Taking turns in a ring, its four turns would take over 300 ms.
  t.true((await work(17)) - startedMs < 100)
  await long
})

test('a job ends at its deadline, and when its client leaves', async t => {
  const { clock, work } = busyLoop()
  t.like(await t.throwsAsync(work(1000, { deadlineMs: 50 })), { kind: 'late' })
  t.true(clock.now() <= 55)
  const controller = new AbortController()
  const abandoned = work(1000, { signal: controller.signal })
  controller.abort(new Error('The client left.'))
  await t.throwsAsync(abandoned, { message: 'The client left.' })
  t.true(clock.now() <= 60)
})

test('a job finishes although other work makes every turn long', async t => {
  const { clock, work } = busyLoop()
  const { now } = clock
  let otherMs = 0
  clock.now = () => now() + otherMs
  let isDone = false
  void work(20).then(() => (isDone = true))
  for (let turn = 0; turn < 100; turn++) {
    otherMs += 20
    await new Promise(setImmediate)
  }
  t.true(isDone)
})
