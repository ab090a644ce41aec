// The overlay between real processes: failures, restarts, membership and transports.
import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { pipeline } from 'node:stream'
import test from 'ava'
import { Load, chooseVictims, startSixPeers, wholeZones } from '../support/failover.js'
import { ask, geojsonFile, idsOf, latticeFeatures, sendRaw, silentPort } from '../support/http.js'
import { eventually, runDisco, startPeerProcess, stopAllProcesses, temporaryFolder } from '../support/processes.js'

const features = latticeFeatures(2500)
const source = geojsonFile('town', features)
const TOWN = [6, 50, 6.05, 50.05]

test.afterEach.always(stopAllProcesses)

/** Asks the peer, checks the answer against a scan, and returns its Cache-Status. */
async function answers(t, { url }, type, [west, south, east, north] = TOWN) {
  const { status, json, body, headers } = await ask(
    url,
    `/collections/town/items?limit=10000&type=${type}&bbox=${[west, south, east, north]}`
  )
  t.is(status, 200, body)
  const expected = features.filter(
    ({
      properties,
      geometry: {
        coordinates: [x, y]
      }
    }) => properties.type.startsWith(type) && x >= west && x <= east && y >= south && y <= north
  )
  t.true(expected.length > 0)
  t.deepEqual(
    idsOf(json).sort((a, b) => a - b),
    idsOf({ features: expected })
  )
  return headers['cache-status']
}

async function refusal(t, args, env) {
  const { code, stdout, stderr } = await runDisco(['peer', '--http', '127.0.0.1:0', ...args], { env })
  t.deepEqual({ code, stdout }, { code: 1, stdout: '' })
  t.notRegex(stderr, /hunter|\n +at /)
  return stderr
}

test.serial('kill -9 two of six under load: no query to a live peer fails, and the zones become whole', async t => {
  const { victims, survivors } = await chooseVictims(await startSixPeers())
  const load = new Load(survivors, 1)
  t.teardown(() => load.stop())
  await load.more(20)
  await Promise.all(victims.map(peer => peer.stop('SIGKILL')))
  await wholeZones(survivors)
  await load.more(20)
  await load.stop()
  t.deepEqual(load.faults, [])
  t.true((await survivors[0].status()).backend.queries > 0, 'the second origin feeds the edges')
})

test.serial(
  'with its origin dead an edge serves what it holds and explains a miss, until the origin restarts as itself',
  async t => {
    const args = ['--source', source, '--data-dir', temporaryFolder()]
    const origin = await startPeerProcess(args)
    const edge = await startPeerProcess(['--join', origin.address])
    const {
      zones: [zone]
    } = await edge.status()
    const held = TOWN.map((side, i) => (i < 2 ? Math.max(side, zone[i] + 1e-6) : Math.min(side, zone[i] - 1e-6)))
    t.is(await answers(t, edge, 'amenity', held), 'DiSCO; fwd=miss')

    await origin.stop('SIGKILL')
    t.is(await answers(t, edge, 'amenity', held), 'DiSCO; hit')
    await wholeZones([edge])
    t.regex(await answers(t, edge, 'amenity/cafe', held), /^DiSCO; hit/)
    const missing = `/collections/town/items?type=shop&bbox=${held}`
    const { status, json, headers } = await ask(edge.url, missing)
    t.is(status, 503)
    t.regex(json.detail, /not cached.*no origin can be reached/)
    t.is(headers['retry-after'], '1')

    const restarted = await startPeerProcess(args)
    t.is(restarted.address, origin.address)
    t.notRegex(restarted.stderr, /"importing"/)
    await wholeZones([restarted, edge])
    for (const peer of [edge, restarted]) await answers(t, peer, 'shop')
  }
)

test.serial('an edge that is killed and restarted at once rejoins under its identity', async t => {
  const origin = await startPeerProcess(['--source', source])
  const args = ['--join', origin.address, '--data-dir', temporaryFolder()]
  const edge = await startPeerProcess(args)
  await edge.stop('SIGKILL')
  const restarted = await startPeerProcess(args)
  t.is(restarted.address, edge.address)
  for (const peer of [origin, restarted]) await answers(t, peer, 'amenity')
  await wholeZones([origin, restarted])
})

test.serial('over WebSocket, only the holder of the secret joins, and the others are told why', async t => {
  const env = { DISCO_SECRET: 'hunter2' }
  const listen = ['--listen', '/ip4/127.0.0.1/tcp/0/ws']
  const origin = await startPeerProcess(['--source', source, ...listen], { env })
  t.regex(origin.address, /\/ws\/p2p\//)
  const join = ['--join', origin.address]
  t.regex(await refusal(t, join, { DISCO_SECRET: 'hunter3' }), /^disco: Cannot join .*the secret is wrong/m)
  t.regex(await refusal(t, join), /^disco: Cannot join .*requires a secret. Set DISCO_SECRET/m)
  t.regex(
    await refusal(t, [...join, '--source', geojsonFile('village', features.slice(0, 9))], env),
    /^disco: Cannot join .*another data set/m
  )
  t.deepEqual((await origin.status()).neighbors, [])

  const edge = await startPeerProcess([...join, ...listen], { env })
  await wholeZones([origin, edge])
  for (const peer of [edge, origin]) await answers(t, peer, 'amenity')
})

test.serial('without a secret, a peer listens only where the address itself is loopback', async t => {
  t.regex(
    await refusal(t, ['--source', source, '--listen', '/dns4/localhost/tcp/0']),
    /^disco: .*would let anyone join.*Set DISCO_SECRET/
  )
})

test.serial('behind a port forward, peers use the announced address, and junk sent there does no harm', async t => {
  const hidden = await silentPort(t)
  let forwarded = 0
  const forward = createServer(socket => {
    forwarded++
    pipeline(socket, connect(hidden.port, '127.0.0.1'), socket, () => {})
  }).unref()
  await once(forward.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    forward.close()
  })
  const announced = `/ip4/127.0.0.1/tcp/${forward.address().port}`
  await hidden.close()
  const origin = await startPeerProcess([
    '--source',
    source,
    '--listen',
    `/ip4/127.0.0.1/tcp/${hidden.port}`,
    '--announce',
    announced
  ])
  const { addresses, peerId } = await origin.status()
  t.deepEqual([origin.address, ...addresses], [`${announced}/p2p/${peerId}`, `${announced}/p2p/${peerId}`])

  const edge = await startPeerProcess(['--join', origin.address])
  const before = forwarded
  // This one hears of the origin only from the other edge.
  const stranger = await startPeerProcess(['--join', edge.address])
  await answers(t, stranger, 'amenity')
  await eventually('the second edge to dial the announced address', () => forwarded > before)

  const junk = sendRaw(`http://127.0.0.1:${hidden.port}`, Buffer.alloc(100_000, 0xff))
    .on('error', () => {})
    .resume()
    .end()
  await eventually('the peer to hang up', () => junk.destroyed)
  await answers(t, origin, 'shop')
})
