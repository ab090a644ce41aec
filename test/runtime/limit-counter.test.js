import test from 'ava'
import { LimitCounter } from '../../dist/runtime/limit-counter.js'

test("a part's limits are counted with the whole, under the part's name", t => {
  const limits = new LimitCounter()
  const gateway = limits.within('gateway')
  t.deepEqual(limits.counts, {})
  limits.reached('connections')
  gateway.reached('connections')
  limits.within('gateway').reached('connections')
  gateway.within('watches').reached('queue')
  t.deepEqual(limits.counts, { connections: 1, 'gateway.connections': 2, 'gateway.watches.queue': 1 })
  t.is(gateway.counts, limits.counts)
})
