import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import test from 'ava'
import { featureJson } from '../../dist/model/feature/feature.js'
import { simCommand } from '../../dist/sim/commands.js'
import { replayCommand } from '../../dist/sim/options.js'
import { generateTown } from '../../dist/sim/workload/data/town.js'

const MAIN = fileURLToPath(new URL('../../dist/peer/cli/main.js', import.meta.url))

function disco(args, env = {}) {
  return new Promise(resolve =>
    execFile(process.execPath, [MAIN, ...args], { env: { ...process.env, ...env } }, (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, stdout, stderr })
    )
  )
}

function temporaryFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), 'disco-sim-test-'))
  t.teardown(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

function villageFile(t, name) {
  const path = join(temporaryFolder(t), name)
  writeFileSync(path, `{"type":"FeatureCollection","features":[${generateTown(4).map(featureJson).join()}]}`)
  return path
}

test('bad input is refused with its cause', async t => {
  const folder = temporaryFolder(t)
  for (const [args, message] of [
    [['nonesuch'], /no scenario "nonesuch".*hotspot/],
    [['churn', '--peers', '0'], /--peers must be a whole number from 1/],
    [['churn', '--peers', 'many'], /--peers must be a number/],
    [['churn', '--seed', '1.5'], /--seed must be a whole number/],
    [['churn', '--seeds', '0'], /--seeds must be a whole number/],
    [['churn', '--duration', '30'], /--duration must be a time with its unit/],
    [['churn', '--duration', '31d'], /--duration must be a number from 1s to 30d, not 31d/],
    [['churn', '--cache', '5 apples'], /--cache must be a size/],
    [['churn', '--network', 'libp2p', '--loss', '0.1'], /--loss cannot be set on the libp2p network/],
    [['churn', '--collection', 'roads'], /--collection needs --source/],
    [['churn', '--source', join(folder, 'missing.geojson')], /missing\.geojson/],
    [['churn', '--report', join(folder, 'missing', 'report.html')], /its folder does not exist/],
    [['churn', '--report', folder], /give the name of a file/],
    [['churn', '--report', join(folder, 'report.html'), '--seeds', '2'], /cannot go with --seeds/]
  ]) {
    await t.throwsAsync(simCommand().parseAsync(args, { from: 'user' }), { name: 'DiscoError', message })
  }
})

test('--json has the promised fields, and its replay command prints the same again', async t => {
  const first = await disco(['sim', 'churn', '--json', '--duration', '5s', '--cache', '0.1m', '--no-hot-copies'], {
    DISCO_PEERS: '4'
  })
  const result = JSON.parse(first.stdout)
  t.is(first.code, 0, first.stderr)
  for (const field of ['queries', 'hitRate', 'backendQueries', 'meanHops', 'maxLoad', 'meanLoad'])
    t.true(result[field] > 0, field)
  t.is(result.wrongAnswers, 0)
  const again = await disco([...result.replay.split(' ').slice(1), '--json'])
  t.is(again.stdout, first.stdout)
})

test('a switch that is not given leaves the choice to the scenario', t => {
  const given = (...args) => {
    const command = simCommand()
    command.parseOptions(args)
    return Object.entries(command.opts()).filter(([, value]) => value !== undefined)
  }
  t.deepEqual(given(), [])
  t.deepEqual(given('--no-follow-load', '--latency', '0').sort(), [
    ['followLoad', false],
    ['latency', 0]
  ])
})

test('a failed run prints its faults and its replay command, and exits with 1', async t => {
  // No join can finish when a message takes longer than the checkers wait.
  const { code, stderr } = await disco([
    'sim',
    'drive-1',
    '--peers',
    '2',
    '--duration',
    '1s',
    '--heartbeat',
    '10ms',
    '--latency',
    '60s'
  ])
  t.is(code, 1)
  t.regex(stderr, /joins: peer1 could not join/)
  t.regex(stderr, /Replay: disco sim drive-1 --duration 1s --heartbeat 10ms --latency 1m --peers 2 --seed 1\n/)
})

test('a replay command quotes for the shell and holds no password', t => {
  t.is(replayCommand('mix', { source: "it's here.geojson" }), "disco sim mix --source 'it'\\''s here.geojson'")
  t.is(
    replayCommand('mix', { source: 'postgres://me:hunter2@localhost/gis' }),
    'disco sim mix --source postgres://me@localhost/gis'
  )
  t.notRegex(replayCommand('mix', { source: 'postgres://localhost/gis?password=hunter2' }), /hunter2/)
})

test('the report is one page with the map and the plots, and names from the data stay text', async t => {
  const report = join(temporaryFolder(t), 'report.html')
  const source = villageFile(t, '<img src=x>.geojson')
  const { code, stderr } = await disco([
    'sim',
    'hotspot',
    '--source',
    source,
    '--peers',
    '3',
    '--duration',
    '30s',
    '--report',
    report
  ])
  t.is(code, 0, stderr)
  const page = readFileSync(report, 'utf8')
  t.is(page.match(/<svg/g).length, 1 + 2 + 5)
  t.is(page.match(/<polyline/g).length, 1 + 2 + 5 + 3 + 4 + 4 + 3)
  t.regex(page, /&#60;img src=x&#62;/)
  t.notRegex(page, /<img|<script|<link|https?:|NaN|undefined/)
})

test('the demo serves the URL it prints, shows the cache warming, and cleans up at Ctrl-C', async t => {
  const folder = temporaryFolder(t)
  const args = [
    MAIN,
    'demo',
    '--source',
    villageFile(t, 'vil\x1b[2Jlage.geojson'),
    '--peers',
    '2',
    '--http',
    '127.0.0.1:0'
  ]
  const child = spawn(process.execPath, args, {
    cwd: folder,
    env: { ...process.env, TMPDIR: folder },
    stdio: ['ignore', 'pipe', 'inherit']
  })
  t.teardown(() => child.kill('SIGKILL'))
  const exit = once(child, 'exit')
  const rows = []
  const hasWarmed = () =>
    rows.some(row => row.hitRate < rows.at(-1).hitRate && row.backendQueries > rows.at(-1).backendQueries)
  let url
  for await (const line of createInterface(child.stdout)) {
    t.false(line.includes('\x1b'), 'a name from the data must not drive the terminal')
    url ??= /curl -i '(.*)'/.exec(line)?.[1]
    const [, backendQueries, hitRate] = /^ +\d+ s +\d+ +(\d+) +([\d.]+)%/.exec(line) ?? []
    if (hitRate === undefined || child.killed) continue
    rows.push({ backendQueries: Number(backendQueries), hitRate: Number(hitRate) })
    if (!hasWarmed() && rows.length < 12) continue
    t.is((await (await fetch(url)).json()).features.length, 3)
    child.kill('SIGINT')
  }
  t.deepEqual(await exit, [0, null])
  t.true(hasWarmed(), JSON.stringify(rows))
  t.deepEqual(readdirSync(folder), [])
})
