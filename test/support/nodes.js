import { startLibp2pNetwork } from '../../dist/overlay/transport/libp2p-network.js'
import { startNode } from '../../dist/peer/node/node.js'
import { silentLog } from '../../dist/runtime/log.js'
import { systemClock } from '../../dist/runtime/system-clock.js'
import { memorySource } from '../../dist/sim/workload/data/memory-source.js'

/** Long, so that no peer is declared dead on a busy machine. */
const HEARTBEAT_MS = 10_000

export async function loopbackNetwork(t) {
  const network = await startLibp2pNetwork({ listen: ['/ip4/127.0.0.1/tcp/0'], hasSecret: false })
  t.teardown(() => network.close())
  return network
}

/** A node on real libp2p over TCP, until the test ends. With a simulator's `dataset` it is an origin. */
export async function startTestNode(t, { dataset, through, log = silentLog, ...settings }) {
  const source = dataset && memorySource(dataset.index, systemClock, { queries: 0, features: 0 })
  const environment = { network: await loopbackNetwork(t), clock: systemClock, random: Math.random, log, source }
  const node = await startNode(environment, {
    heartbeatMs: HEARTBEAT_MS,
    revalidateAfterMs: Infinity,
    join: through?.status().addresses,
    ...settings
  })
  t.teardown(() => node.stop())
  return Object.assign(node, { source })
}
