import { setImmediate as turn } from 'node:timers/promises'
import test from 'ava'
import { QueryGate } from '../../dist/backend/query-gate.js'
import { LimitCounter } from '../../dist/runtime/limit-counter.js'

/** A gate on a clock that the test moves. Queries run until `finish` is called. */
function gateOf(t, maxRunning) {
  const limits = new LimitCounter()
  const state = { nowMs: 0, started: [], running: [], refused: [], limits }
  const gate = new QueryGate('the database', maxRunning, 600_000, limits, () => state.nowMs)
  t.teardown(() => gate.close())
  return Object.assign(state, {
    ask(name, priority) {
      const work = () => new Promise(resolve => state.started.push(name) && state.running.push(resolve))
      gate.run(undefined, work, priority).catch(error => state.refused.push([name, error.kind]))
    },
    async finish() {
      for (const resolve of state.running.splice(0)) resolve()
      await turn()
    }
  })
}

test('queries run by deadline, then in order, and none is overtaken for ever', async t => {
  const gate = gateOf(t, 1)
  for (const [name, deadlineMs] of [
    ['first'],
    ['plain'],
    ['late', 900],
    ['soon', 100],
    ['as soon', 100],
    ['plain too']
  ])
    gate.ask(name, { deadlineMs })
  gate.nowMs = 599_000
  gate.ask('urgent, long after', { deadlineMs: 600_001 })
  for (let i = 0; i < 6; i++) await gate.finish()
  t.deepEqual(gate.started, ['first', 'soon', 'as soon', 'late', 'plain', 'plain too', 'urgent, long after'])
})

test('an unwanted query is dropped while it waits, and finished once it runs', async t => {
  const gate = gateOf(t, 1)
  const controller = new AbortController()
  for (const name of ['running', 'waiting']) gate.ask(name, { unwanted: controller.signal })
  gate.ask('wanted')
  controller.abort()
  await gate.finish()
  t.deepEqual(gate.started, ['running', 'wanted'])
  t.deepEqual(
    gate.refused.map(([name]) => name),
    ['waiting']
  )
})

test('at five times capacity a gate keeps its limit, sheds the surplus, runs urgent queries, and recovers', async t => {
  const gate = gateOf(t, 8)
  const waitsMs = []
  for (let round = 0; round < 200; round++) {
    for (let i = 0; i < 40; i++) gate.ask(gate.nowMs)
    t.is(gate.running.length, 8)
    gate.nowMs += 100
    await gate.finish()
    waitsMs.push(gate.nowMs - gate.started.at(-1))
  }
  t.true(Math.max(...waitsMs.slice(100)) <= 1200)
  t.true(gate.refused.length > 6000 && gate.refused.every(([, kind]) => kind === 'unavailable'))
  t.is(gate.limits.counts['backend.overload'], gate.refused.length)
  gate.ask('urgent', { deadlineMs: gate.nowMs + 500 })
  await gate.finish()
  t.true(gate.started.includes('urgent'))
  while (gate.running.length > 0) await gate.finish()
  gate.ask('afterwards')
  t.is(gate.started.at(-1), 'afterwards')
})

test('neither a burst nor a few patient clients of a slow database are shed', async t => {
  const gate = gateOf(t, 2)
  for (let i = 0; i < 500; i++) gate.ask(i)
  for (let round = 0; round < 400; round++) {
    gate.nowMs += 1000
    await gate.finish()
    if (round > 240) for (let i = 0; i < 2; i++) gate.ask('patient')
  }
  t.deepEqual(gate.refused, [])
  t.true(gate.started.length > 800)
})
