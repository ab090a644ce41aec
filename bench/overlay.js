// The overlay under the paper's hot spots, under a moving crowd, and as it grows. Each figure is printed beside its
// target.
// Usage: node bench/overlay.js [libp2p] [berlin] [aachen] [crowd] [growth] [--small]
// With no part named, all run. --small tries the script in a few seconds; its figures say nothing about the targets.
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { datasetFor, simulate } from '../dist/sim/index.js'

const {
  values: { small },
  positionals
} = parseArgs({ options: { small: { type: 'boolean' } }, allowPositionals: true })

async function timed(scenario, options, dataset) {
  const startedMs = performance.now()
  const result = await simulate(scenario, options, { dataset })
  const realSeconds = (performance.now() - startedMs) / 1000
  console.error(`${result.replay}: ${realSeconds.toFixed(0)} s`)
  if (!result.passed) {
    console.log(`FAILED: ${result.replay}\n  ${result.violations[0].checker}: ${result.violations[0].message}`)
    process.exitCode = 1
  }
  return { ...result, realSeconds }
}

const round = value => Number(value.toFixed(2))
function judged(value, target, met, beside) {
  if (!met && !small) process.exitCode = 1
  return { measured: round(value), target, met, ...(beside && { beside }) }
}

const atMost = (value, limit, beside) => judged(value, `at most ${limit}`, value <= limit, beside)

async function hotspot(file) {
  const options = {
    source: fileURLToPath(new URL(`../../shared/data/osm/${file}`, import.meta.url)),
    ...(small && { peers: 10, durationMs: 600_000 })
  }
  const dataset = await datasetFor('hotspot', options)
  const run = await timed('hotspot', options, dataset)
  const greedy = await timed('hotspot', { ...options, learnOwners: false, hotCopies: false }, dataset)
  const random = await timed('hotspot', { ...options, split: 'random' }, dataset)
  const imbalance = ({ maxLoad, meanLoad }) => maxLoad / meanLoad
  console.log(`hotspot on ${file}: ${run.peers} peers, ${run.queries} queries`)
  console.table({
    'wrong answers': atMost(run.wrongAnswers, 0),
    'hit rate, %': judged(100 * run.hitRate, 'at least 97', run.hitRate >= 0.97, 'the paper: over 90'),
    'mean hops': atMost(run.meanHops, 1.5, `plain greedy CAN: ${round(greedy.meanHops)}`),
    'busiest peer over mean load': atMost(imbalance(run), 3, `random split: ${round(imbalance(random))}`),
    'seconds for the run': atMost(run.realSeconds, 300)
  })
}

async function crowd() {
  const options = small ? { peers: 6, durationMs: 20_000 } : {}
  const dataset = await datasetFor('crowd')
  const { details, peers } = await timed('crowd', options, dataset)
  const fixed = await timed('crowd', { ...options, followLoad: false }, dataset)
  console.log(`crowd: ${peers} peers; the crowd moves ${details.crowdMovedMeters} m`)
  console.table({
    'busiest peer over mean load, just after': { measured: round(details.imbalanceJustAfter) },
    'busiest peer over mean load, at rest': atMost(
      details.imbalanceAfter,
      3,
      `fixed zones: ${round(fixed.details.imbalanceAfter)}`
    ),
    'moves while adapting': { measured: details.movesJustAfter + details.movesAdapting },
    'moves at rest (oscillation)': atMost(details.movesAfter, 0)
  })
}

async function libp2p() {
  const run = await timed('form', {
    network: 'libp2p',
    ...(small ? { peers: 20, heartbeatMs: 500, durationMs: 10_000 } : { peers: 500 })
  })
  console.log(`${run.peers} libp2p peers, ${run.queries} queries`)
  console.table({
    'seconds until the zones are whole': atMost(run.details.formedSeconds, 90),
    'peak resident memory, MB': atMost(process.resourceUsage().maxRSS / 1024, 1536),
    'wrong answers': atMost(run.wrongAnswers, 0),
    'failed queries': atMost(run.failedQueries, 0)
  })
}

async function growth() {
  const dataset = await datasetFor('form')
  const rows = {}
  for (const peers of small ? [20, 50] : [20, 50, 200, 500, 2000]) {
    const run = await timed('form', { peers }, dataset)
    const greedy = await timed('form', { peers, learnOwners: false, hotCopies: false }, dataset)
    rows[`${peers} peers`] = {
      'wrong or failed (target 0)': run.wrongAnswers + run.failedQueries,
      hops: round(run.meanHops),
      'hops, plain greedy CAN': round(greedy.meanHops),
      neighbours: round(run.details.meanNeighbors),
      'messages per peer and heartbeat': round(run.details.upkeepPerPeerPerBeat)
    }
  }
  console.table(rows)
}

// libp2p goes first, so that the process's peak memory is its own.
const parts = {
  libp2p,
  berlin: () => hotspot('berlin-reinickendorf.osm.pbf'),
  aachen: () => hotspot('aachen.osm.pbf'),
  crowd,
  growth
}
const unknown = positionals.find(name => !Object.hasOwn(parts, name))
if (unknown !== undefined)
  throw new Error(`there is no part "${unknown}"; choose from ${Object.keys(parts).join(', ')}`)
for (const [name, part] of Object.entries(parts))
  if (positionals.length === 0 || positionals.includes(name)) await part()
