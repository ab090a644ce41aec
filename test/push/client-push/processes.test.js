import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'ava'
import { geojsonFile, latticeFeatures } from '../../support/http.js'
import { eventually, runDisco, startPeerProcess, stopAllProcesses, temporaryFolder } from '../../support/processes.js'

test.afterEach.always(stopAllProcesses)

test.serial('between real processes, a write goes from edge to edge and its subscriber hears it once', async t => {
  const env = { DISCO_WRITE_TOKEN: 'token' }
  const config = join(temporaryFolder(), 'disco.json')
  writeFileSync(config, JSON.stringify({ pushStrategy: 'client' }))
  const features = latticeFeatures(25)
  const origin = await startPeerProcess(['--source', geojsonFile('town', features)], { env })
  const [writer, edge] = await Promise.all([
    startPeerProcess(['--join', origin.address], { env: { ...env, DISCO_PUSH_STRATEGY: 'client' } }),
    startPeerProcess(['--join', origin.address, '--config', config])
  ])
  const response = await fetch(`${edge.url}/collections/town/watch`)
  let text = ''
  const reading = response.body
    .pipeThrough(new TextDecoderStream())
    .pipeTo(
      new WritableStream({
        write: piece => {
          text += piece
        }
      })
    )
    .catch(() => {})
  await eventually('the members', () => text.includes('event: ready'))

  // On a busy machine the origin may step in first, so write until a handout wins.
  const written = []
  await eventually('a handout', async () => {
    const visit = written.push(written.length) - 1
    const { ok } = await fetch(`${writer.url}/collections/town/items/${features[3].id}`, {
      method: 'PATCH',
      headers: { authorization: 'Bearer token', 'content-type': 'application/merge-patch+json' },
      body: JSON.stringify({ properties: { visit } })
    })
    t.true(ok)
    await eventually('the update', () => text.includes(`"visit":${visit}`))
    return (await edge.status()).clientPush.received >= 3
  })
  t.deepEqual(
    [...text.matchAll(/"visit":(\d+)/g)].map(([, visit]) => Number(visit)),
    written
  )
  t.true((await writer.status()).clientPush.sent >= 3)
  t.true((await origin.status()).clientPush.handedOut >= 3)
  await edge.stop('SIGKILL')
  await reading
})

test.serial('an unknown strategy is refused, with the choices', async t => {
  const { code, stderr } = await runDisco(['peer', '--push-strategy', 'both'])
  t.is(code, 1)
  t.regex(stderr, /--push-strategy.*server, client/)
})
