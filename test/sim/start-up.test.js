// Turf takes a few hundred milliseconds to load, which only the simulator and the demo may spend.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import test from 'ava'
import { geojsonFile, latticeFeatures } from '../support/http.js'
import { runDisco, startPeerProcess, stopAllProcesses, temporaryFolder } from '../support/processes.js'

const TURF_LOADED = 'Turf is loaded'

// A module hook that reports each import of Turf on standard error.
const folder = temporaryFolder()
writeFileSync(
  join(folder, 'hooks.mjs'),
  `import { writeSync } from 'node:fs'
  export function resolve(specifier, context, next) {
    if (specifier === '@turf/turf') writeSync(2, '${TURF_LOADED}\\n')
    return next(specifier, context)
  }`
)
writeFileSync(
  join(folder, 'register.mjs'),
  `import { register } from 'node:module'
  register('./hooks.mjs', import.meta.url)`
)
const env = { NODE_OPTIONS: `--import ${pathToFileURL(join(folder, 'register.mjs'))}` }

test.after.always(stopAllProcesses)

test.serial('the hook sees the simulator load Turf', async t => {
  const { code, stderr } = await runDisco(['sim', '--help'], { env })
  t.is(code, 0, stderr)
  t.true(stderr.includes(TURF_LOADED))
})

test.serial('--help, peer, query and status do not load Turf', async t => {
  const peer = await startPeerProcess(['--source', geojsonFile('places', latticeFeatures(10))], { env })
  const ends = {
    help: await runDisco(['--help'], { env }),
    query: await runDisco(['query', 'places', '--bbox', '6,50,7,51', '--url', peer.url], { env }),
    status: await runDisco(['status', '--url', peer.url], { env }),
    peer: await peer.stop()
  }
  for (const [command, { code, stderr }] of Object.entries(ends)) {
    t.is(code, 0, `${command}: ${stderr}`)
    t.false(stderr.includes(TURF_LOADED), command)
  }
})
