import test from 'ava'
import { metricsText } from '../../../dist/peer/http/ops/metrics.js'
import { startPeer } from '../../../dist/peer/index.js'
import { countersOf, sumOf } from '../../../dist/peer/workers/totals.js'
import { geojsonFile, latticeFeatures } from '../../support/http.js'
import { temporaryFolder } from '../../support/processes.js'

/** The samples of /metrics, each with the type of its family. */
function samplesOf(status) {
  let type
  return metricsText(status)
    .trimEnd()
    .split('\n')
    .flatMap(line => {
      type = /^# TYPE \S+ (\w+)/.exec(line)?.[1] ?? type
      const [name, value] = line.split(' ')
      return name === '#' ? [] : { name, type, value: Number(value) }
    })
}

// This fails for a new gauge that is missing from the table in totals.ts.
test('an ended worker adds to every counter of /metrics, and to no gauge', async t => {
  const source = geojsonFile('town', latticeFeatures(10))
  const peer = await startPeer({ source, dataDir: temporaryFolder(), http: '127.0.0.1:0' })
  t.teardown(peer.close)
  const withAll = number =>
    JSON.parse(JSON.stringify(peer.status()), (_, value) => (typeof value === 'number' ? number : value))
  const live = withAll(1000)
  const expected = samplesOf(live).map(sample => ({
    ...sample,
    value: sample.value * (sample.type === 'gauge' ? 1 : 3)
  }))
  t.deepEqual(samplesOf(sumOf(live, countersOf(withAll(2000)))), expected)
  t.like(sumOf(live, withAll(2000)), {
    cache: { bytes: 3000 },
    changes: { position: 1000, ageMs: 2000 },
    eventLoopDelay: { maxMs: 2000 },
    http: { limits: { connections: 1000 } }
  })
})
