import { setTimeout as sleep } from 'node:timers/promises'
import test from 'ava'
import { startPeer } from '../../../../dist/peer/index.js'
import { ask, geojsonFile, latticeFeatures } from '../../../support/http.js'
import { eventually, temporaryFolder } from '../../../support/processes.js'

const block = durationMs => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, durationMs)

test('a stall shows in /status and /metrics, and a closed peer measures no more', async t => {
  const source = geojsonFile('town', latticeFeatures(10))
  const peer = await startPeer({ source, dataDir: temporaryFolder(), http: '127.0.0.1:0' })
  await sleep(50)
  block(300)
  await eventually('the next sample', () => peer.status().eventLoopDelay.maxMs >= 280)
  t.true(Number(/^disco_event_loop_delay_max_seconds (.+)/m.exec((await ask(peer.url, '/metrics')).body)[1]) >= 0.28)
  await peer.close()
  const { eventLoopDelay } = peer.status()
  block(eventLoopDelay.maxMs + 50)
  await sleep(50)
  t.deepEqual(peer.status().eventLoopDelay, eventLoopDelay)
})
