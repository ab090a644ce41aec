import test from 'ava'
import { sleep } from '../../dist/runtime/clock.js'
import { StoppableClock } from '../../dist/runtime/stoppable-clock.js'
import { Timeline } from '../../dist/sim/engine/virtual/timeline.js'

test('timers fire until they are cancelled or the clock stops, and none is set afterwards', async t => {
  const timeline = new Timeline()
  const clock = new StoppableClock(timeline)
  const fired = []
  const set = (name, delayMs) => clock.after(delayMs, () => fired.push(name))
  await timeline.run(async () => {
    set('before the stop', 10)
    set('cancelled', 10)()
    set('pending at the stop', 30)
    await sleep(timeline, 20)
    clock.stop()
    set('set after the stop', 0)
    await sleep(timeline, 100)
  })
  t.deepEqual(fired, ['before the stop'])
  t.is(clock.now(), timeline.now())
})

test('a timer is forgotten once it has fired or been cancelled', t => {
  const timers = []
  const clock = new StoppableClock({
    after(_, fire) {
      const timer = { fire, cancels: 0 }
      timers.push(timer)
      return () => timer.cancels++
    }
  })
  const [, cancelSecond] = [1, 2, 3].map(delayMs => clock.after(delayMs, () => {}))
  timers[0].fire()
  cancelSecond()
  clock.stop()
  cancelSecond()
  t.deepEqual(
    timers.map(({ cancels }) => cancels),
    [0, 1, 1]
  )
})
