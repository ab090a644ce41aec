// Load generators for the hot-spot workload: wrk for HTTP, pgbench for PostGIS. Every request has a box of its own.
import { execFile } from 'node:child_process'
import { readFileSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { temporaryFolder } from '../../test/support/processes.js'
import { CENTER, HALF_SIDE_METERS, METERS_PER_DEGREE, SIGMA_METERS, TILE_DEGREES } from './hot-spot.js'

const run = promisify(execFile)
const [HALF_WIDTH, HALF_HEIGHT] = METERS_PER_DEGREE.map(meters => HALF_SIDE_METERS / meters)
let seed = 0

/**
 * `path` holds BOX or POINT. With `perSecond`, each connection pauses at random between requests so that together they
 * offer about that rate; without it they ask as fast as they are answered. Any reply but a 200 is an error.
 */
export function httpLoad(url, path, { seconds, connections = 16, perSecond, tiles = 1 }) {
  const place = path.includes('BOX')
    ? `"%.7f,%.7f,%.7f,%.7f", x - ${HALF_WIDTH}, y - ${HALF_HEIGHT}, x + ${HALF_WIDTH}, y + ${HALF_HEIGHT}`
    : '"%.7f,%.7f", x, y'
  const [before, after] = path.split(/BOX|POINT/).map(text => JSON.stringify(text))
  const delay = `function delay() return math.floor(math.random() * ${(2000 * connections) / perSecond}) end`
  return runWrk(
    url,
    `
    math.randomseed(${++seed})
    local function gaussian()
      return math.sqrt(-2 * math.log(1 - math.random())) * math.cos(2 * math.pi * math.random())
    end
    function request()
      local x = ${CENTER[0]} + ${TILE_DEGREES} * math.random(0, ${tiles - 1})
        + gaussian() * ${SIGMA_METERS / METERS_PER_DEGREE[0]}
      local y = ${CENTER[1]} + gaussian() * ${SIGMA_METERS / METERS_PER_DEGREE[1]}
      return "GET " .. ${before} .. string.format(${place}) .. ${after} .. " HTTP/1.1\\r\\nHost: 127.0.0.1\\r\\n\\r\\n"
    end
    ${perSecond === undefined ? '' : delay}`,
    { seconds, connections }
  )
}

/**
 * Runs wrk with a Lua script that defines `request`. Any reply but a 200 is an error. `counted` is the last value of
 * the script's global of that name.
 */
export async function runWrk(url, lua, { seconds, connections }) {
  const script = join(temporaryFolder(), 'load.lua')
  writeFileSync(
    script,
    `counted = 0
    ${lua}
    local worker
    function setup(thread) worker = thread end
    function done(summary, latency)
      local errors = summary.errors
      io.write(string.format('{"counted":%d,', worker:get("counted")))
      io.write(string.format('"requests":%d,"seconds":%f,"bytes":%d,"errors":%d,"medianMs":%f,"p99Ms":%f}',
        summary.requests, summary.duration / 1e6, summary.bytes,
        errors.status + errors.connect + errors.read + errors.write + errors.timeout,
        latency:percentile(50) / 1e3, latency:percentile(99) / 1e3))
    end`
  )
  const { stdout } = await run('wrk', [
    '-t1',
    `-c${connections}`,
    `-d${seconds}s`,
    '--timeout',
    '30s',
    '-s',
    script,
    url
  ])
  const result = JSON.parse(stdout.slice(stdout.indexOf('{')))
  if (result.errors > 0) throw new Error(`${result.errors} of ${result.requests} requests to ${url} failed`)
  return { ...result, perSecond: result.requests / result.seconds }
}

/** `select` holds BOX, and is sent as a prepared statement. */
export async function postgisLoad(url, select, { seconds, connections }) {
  const folder = temporaryFolder()
  const gaussian = axis =>
    `${CENTER[axis]} + random_gaussian(-5000000, 5000000, 5) ` +
    `* ${(SIGMA_METERS / 1e6 / METERS_PER_DEGREE[axis]).toFixed(20)}`
  writeFileSync(
    join(folder, 'load.sql'),
    [
      `\\set x ${gaussian(0)}`,
      `\\set y ${gaussian(1)}`,
      `\\set w :x - ${HALF_WIDTH}`,
      `\\set s :y - ${HALF_HEIGHT}`,
      `\\set e :x + ${HALF_WIDTH}`,
      `\\set n :y + ${HALF_HEIGHT}`,
      `${select.replace('BOX', 'ST_MakeEnvelope(:w, :s, :e, :n, 4326)')};`
    ].join('\n')
  )
  const options = { cwd: folder, env: { ...process.env, PGOPTIONS: '-c jit=off' } }
  const { stdout } = await run(
    'pgbench',
    ['-n', '-M', 'prepared', '-f', 'load.sql', '-c', connections, '-T', seconds, '--log', new URL(url).href],
    options
  )
  const log = readFileSync(
    join(
      folder,
      readdirSync(folder).find(name => name.startsWith('pgbench_log'))
    ),
    'utf8'
  )
  return {
    perSecond: Number(/tps = ([\d.]+)/.exec(stdout)[1]),
    medianMs: median(
      log
        .trim()
        .split('\n')
        .map(line => line.split(' ')[2] / 1000)
    )
  }
}

export function median(numbers) {
  return numbers.toSorted((a, b) => a - b)[numbers.length >> 1]
}
