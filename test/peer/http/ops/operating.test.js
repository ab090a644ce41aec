import { execFileSync, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { get } from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import test from 'ava'
import { WebSocket } from 'ws'
import { checkSettings } from '../../../../dist/peer/cli/check-settings.js'
import { resolveSettings } from '../../../../dist/peer/cli/config.js'
import { peerCommand } from '../../../../dist/peer/cli/peer-command.js'
import { listenHttp } from '../../../../dist/peer/http/server/server.js'
import { startPeer } from '../../../../dist/peer/index.js'
import { silentLog } from '../../../../dist/runtime/log.js'
import { ask, geojsonFile, latticeFeatures, sendRaw } from '../../../support/http.js'
import { testNeeding } from '../../../support/needs.js'
import { eventually, runDisco, startPeerProcess, temporaryFolder } from '../../../support/processes.js'

const PYTHON = '/usr/bin/python3'
const PARSE = `import json, sys
from prometheus_client.parser import text_string_to_metric_families as parse
print(json.dumps([[s.name, s.labels, s.value] for family in parse(sys.stdin.read()) for s in family.samples]))`
const PAGE = '/collections/town/items?bbox=6,50,6.01,50.01'
const withParser = testNeeding({
  'python3-prometheus-client': spawnSync(PYTHON, ['-c', 'import prometheus_client']).status === 0
})

async function peerOn(t, name = 'town', options = {}) {
  const peer = await startPeer({
    source: geojsonFile(name, latticeFeatures(200)),
    dataDir: temporaryFolder(),
    http: '127.0.0.1:0',
    ...options
  })
  t.teardown(peer.close)
  return peer
}

withParser("Prometheus's own parser reads from /metrics what /status says, and every alert names a metric", async t => {
  const name = 'a"b\\c\n} 1'
  const peer = await peerOn(t, name, { writeToken: 'w' })
  for (let i = 0; i < 3; i++) await ask(peer.url, PAGE.replace('town', encodeURIComponent(name)))
  await ask(peer.url, '/nothing')
  const { body, headers } = await ask(peer.url, '/metrics')
  const samples = JSON.parse(execFileSync(PYTHON, ['-c', PARSE], { input: body }))
  const named = metric => samples.filter(([each]) => each === metric).map(([, labels, value]) => [labels, value])
  const { cache, queries, peerId } = peer.status()
  t.regex(headers['content-type'], /^text\/plain; version=0\.0\.4/)
  t.true(samples.every(([, , value]) => Number.isFinite(value)))
  t.is(new Set(samples.map(sample => JSON.stringify(sample.slice(0, 2)))).size, samples.length)
  t.deepEqual(
    ['disco_cache_bytes', 'disco_query_hits_total', 'disco_queries_total'].map(metric => named(metric)[0][1]),
    [cache.bytes, queries.hits, 3]
  )
  t.is(named('disco_info')[0][0].peer_id, peerId)
  t.deepEqual(named('disco_changes_tracked'), [[{ collection: name }, 1]])
  t.deepEqual(named('disco_http_errors_total'), [
    [{ status: '404' }, 1],
    [{ status: '500' }, 0],
    [{ status: '503' }, 0]
  ])
  t.deepEqual(
    named('disco_pushes_total').map(([{ outcome }]) => outcome),
    ['on_time', 'late', 'superseded', 'dropped']
  )
  const buckets = named('disco_http_request_duration_seconds_bucket')
  t.deepEqual(buckets.at(-1), [{ le: '+Inf' }, 3])
  t.true(buckets.every(([, count], i) => i === 0 || count >= buckets[i - 1][1]))
  const alerts = readFileSync(new URL('../../../../deploy/alerts.yml', import.meta.url), 'utf8')
  for (const [metric] of alerts.matchAll(/disco_\w+/g))
    t.true(body.includes(`\n# TYPE ${metric.replace(/_bucket$/, '')} `), metric)
})

test.serial('a starting peer is alive and not ready', async t => {
  const server = await listenHttp({ host: '127.0.0.1', port: 0 }, silentLog)
  t.teardown(server.close)
  t.like(await ask(server.url, '/livez'), { status: 200 })
  t.like(await ask(server.url, '/readyz'), { status: 503, body: 'starting\n' })
})

test.serial('probes need no token, and after SIGTERM readiness fails while queries are still answered', async t => {
  const peer = await startPeerProcess(['--source', geojsonFile('town', latticeFeatures(200)), '--drain', '1h'], {
    env: { DISCO_READ_TOKEN: 'r' }
  })
  t.teardown(() => peer.stop('SIGKILL'))
  const statuses = () =>
    Promise.all(['/livez', '/readyz', '/metrics'].map(async path => (await ask(peer.url, path)).status))
  t.deepEqual(await statuses(), [200, 200, 401])
  peer.signal('SIGTERM')
  await peer.waitFor(/leaving/, 'stderr')
  t.deepEqual(await statuses(), [200, 503, 401])
  t.is((await ask(peer.url, '/readyz')).headers.connection, 'close')
  t.like(await ask(peer.url, PAGE, { headers: { authorization: 'Bearer r' } }), {
    status: 200,
    headers: { connection: 'close' }
  })
})

test.serial(
  'a closing peer ends watches and SDK sockets in good order, finishes a write, and hands over its zone',
  async t => {
    const origin = await peerOn(t, 'town', { writeToken: 'w', heartbeatMs: 60_000 })
    const edge = await startPeer({
      join: origin.addresses,
      http: '127.0.0.1:0',
      writeToken: 'w',
      heartbeatMs: 60_000,
      drainMs: 10
    })
    t.teardown(edge.close)
    const events = text((await once(get(edge.url + PAGE.replace('items', 'watch')), 'response'))[0])
    const socket = new WebSocket(`${edge.url}/gateway`)
    await once(socket, 'open')
    const body = '{"properties":{"levels":9}}'
    const writer = sendRaw(
      edge.url,
      'PATCH /collections/town/items/1 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer w\r\n' +
        `Content-Type: application/merge-patch+json\r\nContent-Length: ${body.length}\r\nConnection: close\r\n\r\n`
    )
    await eventually(
      'the write to begin',
      () => edge.status().http.activeRequests === 1 && edge.status().pushes.rules === 1
    )
    const closed = edge.close()
    t.not((await once(socket, 'close'))[0], 1006)
    t.regex(await events, /^event: /m)
    writer.write(body)
    t.regex(await text(writer), /^HTTP\/1.1 200/)
    await closed
    t.deepEqual(origin.status().zones, [[-180, -90, 180, 90]])
  }
)

function configFile(settings) {
  const path = join(temporaryFolder(), 'disco.json')
  writeFileSync(path, JSON.stringify(settings))
  return path
}

test('every flag of disco peer is a setting of the config file', t => {
  const names = peerCommand()
    .options.map(option => option.attributeName())
    .filter(name => name !== 'config' && name !== 'check')
  for (const name of names) {
    const setting = { [name]: null }
    const config = configFile(['encoding', 'crs', 'skipBroken'].includes(name) ? { file: setting } : setting)
    t.regex(t.throws(() => resolveSettings({ config })).message, new RegExp(`\\b${name} (must|is wrong)`))
  }
})

test.serial('--check finds what would stop a start, and takes nothing from a running peer', async t => {
  const dataDir = temporaryFolder()
  const { url } = await peerOn(t, 'town', { dataDir })
  const good = { source: geojsonFile('town', []), http: new URL(url).host, dataDir, drain: '5s', logLevel: 'warn' }
  t.like(await runDisco(['peer', '--check', '--config', configFile(good)]), { code: 0, stderr: '' })
  t.regex(
    (await runDisco(['peer', '--check', '--config', configFile({ ...good, cache: '900TB' })])).stderr,
    /larger than this machine's memory/
  )
  const faults = [
    [{ drain: 5 }, /drain must be a duration/],
    [{ source: 'lost.geojson' }, /does not exist/],
    [{ source: undefined }, /needs data/],
    [{ listen: '/ip4/0.0.0.0/tcp/4001' }, /DISCO_SECRET/],
    [{ join: '/ip4/1.2.3/tcp/1' }, /not a peer address/],
    [{ source: 'mysql://127.0.0.1/x' }, /cannot start with mysql:/],
    [{ backend: { maxConcurrentQueries: 0 } }, /maxConcurrentQueries must be at least 1\./]
  ]
  for (const [change, message] of faults)
    t.throws(() => checkSettings({ config: configFile({ ...good, ...change }) }), { message })
})
