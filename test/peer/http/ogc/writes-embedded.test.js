import { appendFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import ava from 'ava'
import { ask, geojsonFile, latticeFeatures } from '../../../support/http.js'
import { runDisco, startPeerProcess, stopAllProcesses, temporaryFolder } from '../../../support/processes.js'
import { ITEMS, write, writePromises } from './write-promises.js'

const test = ava.serial
const source = geojsonFile('town', latticeFeatures(100))

ava.after.always(stopAllProcesses)

writePromises(test, () => source)

test('origins that share a folder share their writes, which a changed file does not overwrite', async t => {
  const [cwd, file] = [temporaryFolder(), geojsonFile('town', latticeFeatures(3))]
  const start = (...more) => startPeerProcess(['--source', file, ...more], { cwd, env: { DISCO_WRITE_TOKEN: 'pen' } })
  const levelsAt = async ({ url }) =>
    (await ask(url, `${ITEMS}?bbox=5.9999,49.9999,6.0001,50.0001`, { headers: { 'cache-control': 'no-cache' } })).json
      .features[0].properties.levels
  const first = await start()
  const origins = [first, await start('--join', first.address)]
  t.is(await levelsAt(first), 0)
  await Promise.all(
    Array.from({ length: 100 }, (_, i) => write(origins[i % 2], 'PATCH', `${ITEMS}/1`, { add: { levels: 1 } }))
  )
  t.deepEqual(await Promise.all(origins.map(levelsAt)), [100, 100])
  await t.throwsAsync(start('--join', first.address, '--data-dir', temporaryFolder()), { message: /data/ })
  for (const origin of origins) await origin.stop('SIGKILL')

  appendFileSync(file, '\n')
  await t.throwsAsync(start(), {
    message: /town\.geojson has changed.*--on-changed-file keep-store.*--on-changed-file reimport/
  })
  const kept = await start('--on-changed-file', 'keep-store')
  t.is(await levelsAt(kept), 100)
  await kept.stop()
  const fresh = await start('--on-changed-file', 'reimport')
  t.is(await levelsAt(fresh), 0)
  t.regex(fresh.stderr, /its writes are kept as .*store-1\.sqlite/)
})

test('a duration needs its unit, and the write token has no place in a config file', async t => {
  const config = join(temporaryFolder(), 'disco.json')
  writeFileSync(config, '{"writeToken":"pen"}')
  t.regex((await runDisco(['peer', '--config', config])).stderr, /may not hold secrets/)
  t.regex((await runDisco(['peer', '--max-staleness', '5'])).stderr, /--max-staleness must be a duration with its unit/)
})
