// The `disco` command as real processes: what it prints, and how it ends.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { once } from 'node:events'
import { dirname, join } from 'node:path'
import test from 'ava'
import { ask, geojsonFile, idsOf, latticeFeatures, linkOf, silentPort } from '../../support/http.js'
import { DiscoProcess, runDisco, startPeerProcess, stopAllProcesses, temporaryFolder } from '../../support/processes.js'

const ANY_PORT = ['--http', '127.0.0.1:0']
const source = geojsonFile('town', latticeFeatures(10_050))
const folder = dirname(source)
let peer

function file(name, content) {
  writeFileSync(join(folder, name), content)
  return join(folder, name)
}

/** The command ends with a failure, and beside its JSON log it prints one line, which matches. */
async function fails(t, args, message, env) {
  const { code, stdout, stderr } = await runDisco(args, { env })
  const lines = stderr.split('\n').filter(line => line !== '' && !line.startsWith('{"level":"info"'))
  t.deepEqual({ code, stdout, lines: lines.length }, { code: 1, stdout: '', lines: 1 }, stderr)
  t.regex(lines[0], /^disco: (?!Unexpected)/)
  t.regex(lines[0], message)
  t.notRegex(stderr, /hunter2/)
}

test.before(async () => {
  peer = await startPeerProcess(['--source', source])
})

test.after.always(stopAllProcesses)

test.serial('--version and --help', async t => {
  const { version } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url)))
  t.like(await runDisco(['--version']), { code: 0, stdout: `${version}\n` })
  t.regex((await runDisco(['--help'])).stdout, /peer [^]*query [^]*status [^]*demo [^]*sim [^]*Examples:/)
  const manual = readFileSync(new URL('../../../docs/reference/command-line.md', import.meta.url), 'utf8')
  for (const command of ['peer', 'query', 'status']) {
    const { stdout } = await runDisco([command, '--help'])
    t.regex(stdout, new RegExp(`Examples:\n  disco ${command}`))
    for (const [, flag] of stdout.matchAll(/^ {2}--([\w-]+)/gm)) {
      t.regex(stdout, new RegExp(`DISCO_${flag.toUpperCase().replaceAll('-', '_')}\\)`))
      t.true(manual.includes(`\`--${flag}`), `docs/reference/command-line.md lacks --${flag}`)
    }
  }
})

test.serial('disco status', async t => {
  const { code, stdout } = await runDisco(['status'], { env: { DISCO_URL: peer.url.replace('http://', '') } })
  t.is(code, 0)
  t.like(JSON.parse(stdout), {
    role: 'origin',
    addresses: [peer.address],
    zones: [[-180, -90, 180, 90]],
    neighbors: []
  })
})

test.serial('disco query', async t => {
  const query = async (...args) => (await runDisco(['query', '--url', peer.url, ...args])).stdout
  t.deepEqual(JSON.parse(await query()), { type: 'FeatureCollection', features: latticeFeatures(10_050) })
  t.deepEqual(
    idsOf(JSON.parse(await query('town', '--bbox', '-6,50,6.01,50', '--type', 'shop', '--limit', '2'))),
    [3, 6]
  )
  t.deepEqual(JSON.parse(await query('--filter', 'levels > 9')).features, [])
  t.is(await query('--filter', '{"op":"=","args":[{"property":"levels"},1]}', '--format', 'count'), '2010\n')
  const lines = await query(
    '--near',
    '6.0041,50',
    '--nearest',
    '3',
    '--limit',
    '2',
    '--properties',
    'name',
    '--format',
    'lines'
  )
  t.deepEqual(
    lines
      .trimEnd()
      .split('\n')
      .map(line => JSON.parse(line).properties),
    [{ name: 'Place 5' }, { name: 'Place 6' }]
  )

  const cutShort = new DiscoProcess(['query', '--url', peer.url])
  cutShort.child.stdout.once('data', () => cutShort.child.stdout.destroy())
  t.like(await cutShort.ended, { code: 0, stderr: '' })
})

test.serial('disco query and status say what went wrong', async t => {
  await fails(t, ['query', '--url', peer.url, 'city'], /no collection "city".*town/)
  await fails(t, ['query', '--url', peer.url, '--bbox', '1,2,3'], /bbox/)
  await fails(t, ['query', '--url', peer.url, '--limit', 'all'], /--limit.*whole number/)
  await fails(t, ['status', '--url', peer.address], /--url must be a peer's HTTP address/)
  const other = createServer((_, response) => response.end('<html>'))
  await once(other.listen(0, '127.0.0.1'), 'listening')
  const url = `http://127.0.0.1:${other.address().port}`
  await fails(t, ['status', '--url', url], /does not answer as a peer would/)
  await new Promise(resolve => other.close(resolve))
  await fails(t, ['status', '--url', url], /No peer answers at .*connection refused/)
})

test.serial('disco peer says what is wrong with its flags and secrets', async t => {
  await fails(t, ['peer'], /needs data: give --source/)
  await fails(t, ['peer', '--url=postgres://reader:hunter2@127.0.0.1/gis'], /unknown option/)
  await fails(t, ['peer', '--cache', '64'], /--cache must be a size with its unit.*"64"/)
  await fails(t, ['peer', '--join', '127.0.0.1:4001'], /--join must be a multiaddr/)
  await fails(t, ['peer'], /DISCO_SPLIT.*workload, cache/, { DISCO_SPLIT: 'evenly' })
  await fails(t, ['peer'], /DISCO_READ_TOKEN is empty/, { DISCO_READ_TOKEN: '' })
  await fails(t, ['peer'], /which DISCO_SECRET_FILE names: there is no such file/, {
    DISCO_SECRET_FILE: join(folder, 'none')
  })
})

test.serial('disco peer says what is wrong with its config file', async t => {
  const config = text => ['peer', '--config', file('bad.json', text)]
  await fails(t, config('{\n"cache": "1GB",\n}'), /bad.json is not valid JSON: .* on line 3/)
  await fails(t, config('{"source": hunter2}'), /not valid JSON/)
  await fails(t, config('{"secret": "hunter2"}'), /may not hold secrets/)
  await fails(
    t,
    config('{"collections": {"town": {"hiden": []}}, "backend": {"timeoutMs": "5s"}}'),
    /collections.town has no setting "hiden" \(known are .*hidden.*backend.timeoutMs is wrong \(expected number/
  )
})

test.serial('disco peer says what is wrong with its source or its surroundings', async t => {
  await fails(t, ['peer', ...ANY_PORT, '--source', join(folder, 'none.geojson')], /none.geojson/)
  await fails(
    t,
    ['peer', ...ANY_PORT, '--source', file('cut.geojson', readFileSync(source).subarray(0, 5000))],
    /cut.geojson.*(cut|truncated|ends)/i
  )
  await fails(
    t,
    ['peer', '--source', join(folder, 'none.geojson'), '--http', new URL(peer.url).host],
    /port is already in use/
  )
  const { port, close } = await silentPort(t)
  await close()
  await fails(t, ['peer', ...ANY_PORT, '--join', `/ip4/127.0.0.1/tcp/${port}`], new RegExp(`tcp/${port}`))
  await fails(
    t,
    ['peer', ...ANY_PORT, '--join', `/ip4/127.0.0.1/tcp/${port}/p2p/12D3KooWHY1R`],
    /peer id "12D3KooWHY1R" is cut short/
  )
  await fails(
    t,
    ['peer', ...ANY_PORT, '--source', `PG:host=127.0.0.1 port=${port} password=hunter2`],
    /cannot start with PG:.*postgres:\/\/USER/
  )
  await fails(
    t,
    ['peer', ...ANY_PORT, '--source', `postgresql+psycopg2://reader:hunter2@127.0.0.1:${port}/gis`],
    /cannot start with postgresql\+psycopg2:/
  )
  await fails(
    t,
    ['peer', ...ANY_PORT, '--source', `postgres://reader:hunter2@127.0.0.1:${port}/gis`],
    new RegExp(String(port))
  )
})

test.serial('a flag overrides its variable, which overrides the config file', async t => {
  const home = temporaryFolder()
  mkdirSync(join(home, 'data'))
  writeFileSync(join(home, 'data', 'town.csv'), 'lon,lat,name,owner\n6,50,Café,private\nx,y,Broken,private\n', 'latin1')
  writeFileSync(join(home, 'token'), 'open-sesame\n')
  writeFileSync(
    join(home, 'disco.json'),
    '\ufeff' +
      JSON.stringify({
        source: 'data/town.csv',
        dataDir: 'state',
        cache: '1GB',
        cors: 'https://file.example',
        publicUrl: 'https://file.example/geo/',
        file: { encoding: 'windows-1252' },
        collections: { town: { hidden: ['owner'] } },
        logFormat: 'text'
      })
  )
  const configured = await startPeerProcess(['--cache', '1.5MB'], {
    env: {
      DISCO_CONFIG: join(home, 'disco.json'),
      DISCO_CACHE: '2GB',
      DISCO_CORS: 'https://a.example, https://B.example/',
      DISCO_JOIN: '',
      DISCO_SKIP_BROKEN: 'true',
      DISCO_READ_TOKEN_FILE: join(home, 'token'),
      DISCO_SECRET: 'hunter2'
    }
  })
  const { json, headers } = await ask(configured.url, '/collections/town/items', {
    headers: { authorization: 'Bearer open-sesame', origin: 'https://b.example' }
  })
  t.is(headers['access-control-allow-origin'], 'https://b.example')
  t.is(linkOf(json, 'self'), 'https://file.example/geo/collections/town/items')
  t.deepEqual(
    json.features.map(({ properties: { name, owner } }) => [name, owner]),
    [['Café', undefined]]
  )
  await fails(t, ['status', '--url', configured.url], /Set DISCO_READ_TOKEN/)
  const status = await runDisco(['status', '--url', configured.url], { env: { DISCO_READ_TOKEN: 'open-sesame' } })
  t.is(JSON.parse(status.stdout).cache.capacityBytes, 1.5 * 1024 * 1024)
  const { code, stdout, stderr } = await configured.stop()
  t.is(code, 0)
  t.regex(stdout, /with the same DISCO_SECRET/)
  t.regex(stderr, /^\d\d:\d\d:\d\d INFO {2}serving peerId=12D3/m)
  t.notRegex(stdout + stderr, /hunter2|open-sesame/)
  t.regex(readFileSync(join(home, 'state', 'identity.json'), 'utf8'), /"version":1/)
  await fails(t, ['peer', ...ANY_PORT, '--source', join(home, 'data', 'town.csv')], /line 3|row 3/i, {
    DISCO_ENCODING: 'windows-1252',
    DISCO_SKIP_BROKEN: 'false'
  })
})
