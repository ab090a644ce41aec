import { availableParallelism } from 'node:os'
import test from 'ava'
import { checkSettings } from '../../../dist/peer/cli/check-settings.js'
import { resolveSettings } from '../../../dist/peer/cli/config.js'
import { planWorkers } from '../../../dist/peer/workers/plan.js'

const source = 'postgres://127.0.0.1/gis'
const at = port => `/ip4/127.0.0.1/tcp/${port}`

test('workers together keep to the cache size and to the limit on queries', t => {
  for (let count = 1; count <= 64; count++) {
    for (const limit of [1, 2, 3, 8, 13, 100]) {
      const plans = planWorkers({ source, cacheBytes: 1000, backend: { maxConcurrentQueries: limit } }, count)
      const shares = plans.filter(plan => plan.source).map(({ backend }) => backend.maxConcurrentQueries)
      t.is(
        shares.reduce((a, b) => a + b),
        limit
      )
      t.true(shares.length >= Math.min(2, count, limit))
      t.true(plans.reduce((sum, { cacheBytes }) => sum + cacheBytes, 0) <= 1000)
    }
  }
})

test('fixed ports count up, and port 0 stays', t => {
  t.deepEqual(planWorkers({ source, listen: [at(4001), `${at(0)}/ws`] }, 3)[2].listen, [at(4003), `${at(0)}/ws`])
  t.deepEqual(planWorkers({ source, listen: at(4001) }, 2)[1].listen, [at(4002)])
})

test('--workers takes auto or a number, and --check finds what would stop workers', t => {
  const { workers } = resolveSettings({ workers: 'auto' })
  t.true(workers >= 1 && workers <= availableParallelism())
  t.is(resolveSettings({}).workers, undefined)
  for (const bad of ['0', '-1', '1.5', '65', '', 'two', '1e1', 0, 2.5, true])
    t.throws(() => resolveSettings({ workers: bad }), { message: /^--workers must be auto, or a whole number/ })
  for (const [flags, message] of [
    [{ listen: [at(65535)] }, /65535 to 65537, and the highest/],
    [{ listen: [at(4001), `${at(4003)}/ws`] }, /4001 to 4003, which clash/],
    [{ announce: [at(4001)] }, /needs a --listen address with a fixed port/],
    [{ listen: ['/memory/a'] }, /separate processes/]
  ])
    t.throws(() => checkSettings({ source, workers: '3', ...flags }), { message })
})
