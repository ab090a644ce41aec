// Six real peers under load lose two to `kill -9`: how long until the zones are whole, and whether any query fails.
// Usage: node bench/failover.js [--rounds 5]
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { Load, chooseVictims, startSixPeers, wholeZones } from '../test/support/failover.js'
import { stopAllProcesses } from '../test/support/processes.js'

const TARGET_SECONDS = 10

const rounds = Number(parseArgs({ options: { rounds: { type: 'string', default: '5' } } }).values.rounds)
if (!(rounds >= 1)) throw new Error('--rounds must be at least 1')

async function measure(seed) {
  const { victims, survivors } = await chooseVictims(await startSixPeers())
  const load = new Load(survivors, seed)
  await load.more(100)
  const killedMs = performance.now()
  await Promise.all(victims.map(peer => peer.stop('SIGKILL')))
  await wholeZones(survivors)
  const seconds = (performance.now() - killedMs) / 1000
  await load.more(100)
  await load.stop()
  await stopAllProcesses()
  for (const fault of load.faults.slice(0, 3)) console.log(fault)
  return {
    seconds,
    queries: load.counts.reduce((a, b) => a + b),
    faults: load.faults.length,
    slowestMs: load.slowestMs
  }
}

console.log(`${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}`)
console.log(
  'Two origins and four edges. The first origin and a neighbouring edge are killed; ' +
    'every answer is compared with a scan.'
)
const results = []
while (results.length < rounds) results.push(await measure(results.length + 1))

const seconds = results.map(result => Number(result.seconds.toFixed(1))).sort((a, b) => a - b)
const total = name => results.reduce((sum, result) => sum + result[name], 0)
console.table({
  rounds: { measured: results.length },
  'seconds until the zones are whole, median': { measured: seconds[seconds.length >> 1], target: TARGET_SECONDS },
  'seconds until the zones are whole, longest': { measured: seconds.at(-1), target: TARGET_SECONDS },
  'queries to live peers': { measured: total('queries') },
  'failed or wrong': { measured: total('faults'), target: 0 },
  'slowest query, ms': { measured: Math.round(Math.max(...results.map(({ slowestMs }) => slowestMs))) }
})
if (seconds.at(-1) > TARGET_SECONDS || total('faults') > 0) process.exitCode = 1
