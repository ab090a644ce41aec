// Many seeds of the simulator's `churn`: no wrong answer, and whole zones after healing.
// Usage: node bench/churn.js [--seeds 200] [--seed 1]
import { parseArgs } from 'node:util'
import { datasetFor, simulate } from '../dist/sim/index.js'

const { values } = parseArgs({
  options: { seeds: { type: 'string', default: '200' }, seed: { type: 'string', default: '1' } }
})
if (!(Number(values.seeds) >= 1)) throw new Error('--seeds must be at least 1')
const dataset = await datasetFor('churn')
const startedMs = performance.now()
const results = []
while (results.length < Number(values.seeds)) {
  const result = await simulate('churn', { seed: Number(values.seed) + results.length }, { dataset })
  if (!result.passed)
    console.log(`FAILED: ${result.replay}\n  ${result.violations[0].checker}: ${result.violations[0].message}`)
  if (results.push(result) % 20 === 0) console.error(`${results.length} of ${values.seeds} seeds`)
}

const total = figureOf => results.reduce((sum, result) => sum + (figureOf(result) ?? 0), 0)
const faults = Object.keys(results[0].details).filter(name => name !== 'healSeconds')
const healing = results.flatMap(({ details }) => details.healSeconds ?? []).sort((a, b) => a - b)
const seconds = (performance.now() - startedMs) / 1000
console.log(`${results.length} seeds in ${seconds.toFixed(0)} s, ${total(({ queries }) => queries)} queries`)
console.log(`faults injected: ${faults.map(name => `${name} ${total(({ details }) => details[name])}`).join(', ')}`)
console.table({
  'wrong answers': { measured: total(({ wrongAnswers }) => wrongAnswers), target: 0 },
  'seeds that break invariant 4 after healing': {
    measured: total(({ violationCounts }) => Number('zones' in violationCounts)),
    target: 0
  },
  'failed queries that no outage excuses': {
    measured: total(({ violationCounts }) => violationCounts.availability),
    target: 0
  },
  'seeds with any fault': { measured: total(({ passed }) => Number(!passed)), target: 0 },
  'failed queries in all': { measured: total(({ failedQueries }) => failedQueries) },
  'seconds to heal, median': { measured: healing[healing.length >> 1] },
  'seconds to heal, longest': { measured: healing.at(-1) }
})
if (results.some(({ passed }) => !passed)) process.exitCode = 1
