import test from 'ava'
import { sleep } from '../../dist/runtime/clock.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { Semaphore } from '../../dist/runtime/semaphore.js'
import { Timeline } from '../../dist/sim/engine/virtual/timeline.js'

test('jobs start in order of arrival, at most three at once, whether they succeed or fail', async t => {
  const timeline = new Timeline()
  const random = seededRandom(1)
  const semaphore = new Semaphore(3)
  const ids = [...Array(200).keys()]
  const started = []
  const outcomes = []
  let running = 0
  let mostRunning = 0
  const job = async id => {
    started.push(id)
    mostRunning = Math.max(mostRunning, ++running)
    await sleep(timeline, 30 * random())
    running--
    if (id % 5 === 0) throw new Error(`failed ${id}`)
    return id
  }
  await timeline.run(async () => {
    for (const id of ids) {
      outcomes.push(semaphore.run(() => job(id)).catch(error => error.message))
      await sleep(timeline, 10 * random())
    }
    await Promise.all(outcomes)
  })
  t.deepEqual(started, ids)
  t.is(mostRunning, 3)
  t.deepEqual(
    await Promise.all(outcomes),
    ids.map(id => (id % 5 === 0 ? `failed ${id}` : id))
  )
})

test('only a job that has to wait is reported, and one that throws at once frees its place', async t => {
  let waits = 0
  const semaphore = new Semaphore(2, () => waits++)
  await Promise.all(Array.from({ length: 5 }, () => semaphore.run(async () => {})))
  t.is(waits, 3)
  for (let i = 0; i < 3; i++) await t.throwsAsync(semaphore.run(() => JSON.parse('')))
  t.is(waits, 3)
})
