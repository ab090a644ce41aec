// Peers against PostGIS, Redis, nginx's cache and bare node:http. Answers are checked against PostGIS.
// Needs PostGIS, wrk, redis-server and nginx. `npm run bench -- --help` lists the parts and the flags.
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { stopAllProcesses } from '../test/support/processes.js'
import { boxes, cluster, nginx, tenfold } from './speed/boxes.js'
import { stopAachenDatabase } from './speed/databases.js'
import { radii } from './speed/radii.js'
import { SHAPES } from './speed/shapes.js'
import { STALL_CASES, stalls } from './speed/stalls.js'
import { edge, shapes, workers } from './speed/warm.js'
import { WORLD_CASES, world } from './speed/world.js'

const PARTS = { boxes, radii, nginx, cluster, tenfold, shapes, edge, workers, world, stalls }
/** The names that `--only` takes. */
const CASES = {
  shapes: [...Object.keys(SHAPES), 'bytes'],
  edge: Object.keys(SHAPES),
  workers: Object.keys(SHAPES),
  world: WORLD_CASES,
  stalls: STALL_CASES
}
const NUMBERS = ['seconds', 'rounds', 'requests', 'points', 'seed']
const USAGE = `Usage: npm run bench -- [PART...] [FLAG...]

Parts, all by default: ${Object.keys(PARTS).join(', ')}

  --only A,B     Only these cases of the parts below. For shapes, "bytes" adds the cached bytes of those named
  --seconds N    The length of a round: 1 for shapes, edge and workers, 2 for stalls, otherwise 3
  --rounds N     Rounds, of which the median counts: 3
  --requests N   Distinct requests of a shape: 2,000 for shapes, 1,000 for edge and workers, 9 for world
  --points N     Points in the world: 3,000,000
  --keep FOLDER  Keeps the world there for the next run. Under root, the user postgres must be able to reach it
  --seed N       Chooses the requests: 1

${Object.entries(CASES)
  .map(([part, names]) => `${part}: ${names.join(', ')}`)
  .join('\n')}`

function refuse(message) {
  console.error(`${message}\n\n${USAGE}`)
  process.exit(2)
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    ...Object.fromEntries([...NUMBERS, 'only', 'keep'].map(name => [name, { type: 'string' }])),
    help: { type: 'boolean' }
  }
})
if (values.help) {
  console.log(USAGE)
  process.exit()
}
const options = { rounds: 3, seed: 1, keep: values.keep, only: values.only?.split(',') }
for (const name of NUMBERS.filter(name => name in values)) {
  if (!/^[1-9]\d*$/.test(values[name])) refuse(`--${name} takes a whole number above 0.`)
  options[name] = Number(values[name])
}
const named = positionals.length > 0 ? positionals : Object.keys(PARTS)
for (const name of named) if (!Object.hasOwn(PARTS, name)) refuse(`There is no part "${name}".`)
for (const name of options.only ?? [])
  if (!named.some(part => CASES[part]?.includes(name))) refuse(`There is no case "${name}" in ${named.join(', ')}.`)

console.log(
  `${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}; ` +
    `rates are medians of ${options.rounds} rounds`
)
for (const name of named) {
  if (options.only !== undefined && !options.only.some(each => CASES[name]?.includes(each))) continue
  const startedMs = performance.now()
  console.log()
  await PARTS[name](options)
  await stopAllProcesses()
  console.log(`(${name} took ${Math.round((performance.now() - startedMs) / 1000)} s)`)
}
await stopAachenDatabase()
