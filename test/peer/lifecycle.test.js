// Starting, stopping and restarting peers.
import { readFileSync, readdirSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import test from 'ava'
import { DiscoError, startPeer } from '../../dist/peer/index.js'
import { ask, geojsonFile, idsOf, latticeFeatures, silentPort } from '../support/http.js'
import { hasSharedData, sharedData, testNeeding } from '../support/needs.js'
import {
  DiscoProcess,
  eventually,
  runDisco,
  startPeerProcess,
  stopAllProcesses,
  temporaryFolder
} from '../support/processes.js'

const cityTest = testNeeding({ 'the shared data': hasSharedData })
const http = '127.0.0.1:0'
const source = geojsonFile('town', latticeFeatures(100))

test.afterEach.always(stopAllProcesses)

/** Ends with success, having written nothing to stderr but its JSON log. */
function endedCleanly(t, { code, stderr }) {
  t.is(code, 0, stderr)
  for (const line of stderr.trimEnd().split('\n')) t.regex(line, /^\{"level":"(info|warn)".*\}$/)
}

function portOf(address) {
  return Number(address.split('/')[4])
}

cityTest('an origin on a city, an edge started by the command it printed, and a query at the edge', async t => {
  const cwd = temporaryFolder()
  const city = ['--source', sharedData('osm/aachen.osm.pbf')]
  const interrupted = new DiscoProcess(['peer', ...city, '--http', http], { cwd })
  await interrupted.waitFor(/"importing"/, 'stderr')
  endedCleanly(t, await interrupted.stop('SIGINT'))
  t.is(interrupted.stdout, '')

  const origin = await startPeerProcess(city, { cwd })
  const edge = await startPeerProcess(/^ {2}disco peer (.*)$/m.exec(origin.stdout)[1].split(' '), { cwd })
  t.deepEqual(readdirSync(cwd), ['.disco'])
  const path = '/collections/aachen/items?bbox=6.08,50.773,6.087,50.778&type=amenity&limit=1000'
  const cold = await ask(edge.url, path)
  t.is(cold.headers['cache-status'], 'DiSCO; fwd=miss')
  t.true(
    cold.json.numberReturned > 100 &&
      cold.json.features.every(({ properties }) => properties.type.startsWith('amenity/'))
  )
  const { backend } = await origin.status()
  for (const { url } of [edge, origin]) {
    const warm = await ask(url, path)
    t.like(warm.headers, { 'cache-status': 'DiSCO; hit', etag: cold.headers.etag })
    t.deepEqual(idsOf(warm.json).sort(), idsOf(cold.json).sort())
  }
  t.deepEqual((await origin.status()).backend, backend)
  const [first] = cold.json.features
  t.like((await ask(edge.url, `/collections/aachen/items/${first.id}`)).json, first)

  endedCleanly(t, await edge.stop('SIGINT'))
  await eventually("the edge's zone to return", async () => String((await origin.status()).zones) === '-180,-90,180,90')
  endedCleanly(t, await origin.stop())
})

test.serial('a signal ends a join that nobody answers', async t => {
  const { port, sockets } = await silentPort(t)
  const joiner = new DiscoProcess(['peer', '--http', http, '--join', `/ip4/127.0.0.1/tcp/${port}`])
  await eventually('the dial', () => sockets.length > 0)
  endedCleanly(t, await joiner.stop())
  t.regex(joiner.stderr, /stopped before serving/)
})

test.serial(
  'a data folder keeps the identity and the port, and takes one peer at a time, also after kill -9',
  async t => {
    const dataDir = join(temporaryFolder(), 'new', 'state')
    const args = ['--source', source, '--data-dir', dataDir]
    const first = await startPeerProcess(args)
    t.is(statSync(join(dataDir, 'identity.json')).mode & 0o777, 0o600)
    const second = await runDisco(['peer', '--http', http, ...args])
    t.like(second, {
      code: 1,
      stderr: `disco: Another peer is running on the data folder ${dataDir}. Give each peer its own --data-dir.\n`
    })
    await first.stop('SIGKILL')

    const again = await startPeer({ source, dataDir, http })
    t.deepEqual(again.addresses, [first.address])
    await t.throwsAsync(startPeer({ source, dataDir, http }), { message: /Another peer is running/ })
    await Promise.all([again.close(), again.close()])

    await silentPort(t, portOf(first.address))
    const moved = await startPeer({ source, dataDir, http })
    t.teardown(moved.close)
    t.not(portOf(moved.addresses[0]), portOf(first.address))
    t.true(first.address.endsWith(`/p2p/${moved.status().peerId}`))
  }
)

test.serial('a damaged or newer identity is reported and left as it is', async t => {
  const dataDir = temporaryFolder()
  const identity = join(dataDir, 'identity.json')
  for (const [text, message] of [
    ['{"version":1,"se', /is damaged/],
    ['null', /is damaged/],
    ['{"version":2}', /newer DiSCO/]
  ]) {
    writeFileSync(identity, text)
    await t.throwsAsync(startPeer({ source, dataDir, http }), { instanceOf: DiscoError, message })
    t.is(readFileSync(identity, 'utf8'), text)
  }
  await t.throwsAsync(startPeer({ source, dataDir: identity, http }), {
    instanceOf: DiscoError,
    message: /it is a file/
  })
})

test.serial('startPeer names a wrong option', async t => {
  for (const [options, message] of [
    [{ source, cache: 1 }, /no setting "cache" \(known are .*cacheBytes/],
    [{ source, cacheBytes: '64MB' }, /cacheBytes is wrong \(expected number/],
    [{ source, http: '127.0.0.1:70000' }, /http must be HOST:PORT/],
    [{ source, cors: ['https://a.example/map'] }, /cors\[0\] must be \* or an origin/],
    [{ source, publicUrl: 'gis.example' }, /publicUrl must be an http\(s\) URL/],
    [{ source, readToken: '' }, /readToken must be/],
    [{ join: ['/memory/nobody'], collections: { town: { hidden: ['name'] } } }, /an edge serves what its origin serves/]
  ]) {
    await t.throwsAsync(startPeer({ http, dataDir: temporaryFolder(), ...options }), {
      instanceOf: DiscoError,
      message
    })
  }
})

test.serial('a start that is called off answers 503 meanwhile, and frees its port and its data folder', async t => {
  const [nobody, reserved] = [await silentPort(t), await silentPort(t)]
  await reserved.close()
  const options = { http: `127.0.0.1:${reserved.port}`, dataDir: temporaryFolder() }
  const controller = new AbortController()
  const starting = startPeer({ ...options, join: [`/ip4/127.0.0.1/tcp/${nobody.port}`], signal: controller.signal })
  await eventually('the dial', () => nobody.sockets.length > 0)
  t.like((await ask(`http://${options.http}`, '/status', { headers: { connection: 'close' } })).json, { status: 503 })
  controller.abort(new Error('enough'))
  await t.throwsAsync(starting, { message: 'enough' })
  const peer = await startPeer({ ...options, source })
  t.teardown(peer.close)
  t.is((await ask(peer.url, '/status')).json.peerId, peer.status().peerId)
})
