// Runs the cases for ../fuzz.js. Each is announced before it starts, so that a crash or hang can be traced to it.
import { writeSync } from 'node:fs'
import { Problem } from '../../dist/peer/http/server/problem.js'
import { DiscoError } from '../../dist/runtime/errors.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { inWorld } from '../../test/push/watch-world.js'
import { Mutator } from './mutator.js'
import { FEATURES } from './samples.js'
import { TARGETS } from './targets.js'

const [seed, from, cases] = process.argv.slice(2, 5).map(Number)
const names = process.argv.length > 5 ? process.argv.slice(5) : Object.keys(TARGETS)
if (!names.every(name => Object.hasOwn(TARGETS, name)))
  throw new Error(`The targets are ${Object.keys(TARGETS).join(', ')}.`)

function report(fields) {
  for (;;) {
    try {
      return writeSync(1, `${JSON.stringify(fields)}\n`)
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error
    }
  }
}

async function outcomeOf(run) {
  try {
    await run()
    return { outcome: 'accepted' }
  } catch (error) {
    if (error instanceof Problem || (error instanceof DiscoError && error.kind !== 'internal'))
      return { outcome: 'refused' }
    return { outcome: 'failed', reason: `${error.message.slice(0, 200)} ${/at .*dist.*/.exec(error.stack)?.[0] ?? ''}` }
  }
}

for (const target of names) {
  await inWorld({ features: FEATURES, edges: 1 }, async world => {
    for (let index = from; index < from + cases; index++) {
      report({ target, index })
      const before = process.cpuUsage()
      const result = await outcomeOf(() => TARGETS[target](new Mutator(seededRandom(seed * 1_000_003 + index)), world))
      const { user, system } = process.cpuUsage(before)
      report({ ...result, cpuMs: (user + system) / 1000, residentMB: process.resourceUsage().maxRSS / 1024 })
    }
  })
}
