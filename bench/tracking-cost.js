// What tracking costs the application's writes, and how soon a commit can be read from the log.
// Usage: node bench/tracking-cost.js [--rows 1000000] [--seconds 5]
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { parseArgs, promisify } from 'node:util'
import pg from 'pg'
import { Tracking } from '../dist/backend/postgis/changes/tracking.js'
import { openPostgis } from '../dist/backend/postgis/open.js'
import { isReset } from '../dist/model/change/change.js'
import { silentLog } from '../dist/runtime/log.js'
import { startPostgis } from '../test/support/postgis.js'

const { values } = parseArgs({
  options: { rows: { type: 'string', default: '1000000' }, seconds: { type: 'string', default: '5' } }
})
const rows = Number(values.rows)
const POLL_MS = 250
const PLACE = 'ST_SetSRID(ST_Point(6 + random(), 50 + random()), 4326)'

const server = await startPostgis({ isDurable: true })
let source
try {
  for (const table of ['plain', 'tracked']) {
    await server.query(`CREATE TABLE ${table}
        (id bigint PRIMARY KEY, type text, name text, moved_ms float8, geom geometry(Point, 4326));
      INSERT INTO ${table} SELECT id, 'vehicle/bus', 'Bus ' || id, 0, ${PLACE} FROM generate_series(1, ${rows}) id;
      CREATE INDEX ON ${table} USING gist (geom)`)
  }
  await server.query('VACUUM ANALYZE')
  const tracking = new Tracking(server.url)
  for (const step of (await tracking.planTrack(['tracked'])).steps) await tracking.apply(step)
  await tracking.close()
  source = await openPostgis(server.url, { log: silentLog, dataDir: '', collections: { tracked: {} } })
  await compareWrites()
  await timeReads()
  await compareBulk()
} finally {
  await source?.close()
  await server.stop()
}

async function compareWrites() {
  console.log('One-row moves by pgbench, each a durable commit, a second:')
  for (const clients of [1, 8]) {
    const plain = await pgbench('plain', clients)
    const { position } = await source.changes.read(undefined)
    const unread = await pgbench('tracked', clients)
    assert.equal((await readAll(position)).length, unread.count)
    const followed = await whileFollowing(() => pgbench('tracked', clients))
    const beside = ({ rate }) => `${rate.toFixed(0)} (${((100 * rate) / plain.rate).toFixed(0)}%)`
    console.log(
      `  ${clients} at a time: untracked ${plain.rate.toFixed(0)}, tracked ${beside(unread)}, tracked and read on ` +
        `the same cores ${beside(followed)}`
    )
  }
}

async function timeReads() {
  const { position } = await source.changes.read(undefined)
  const idleMs = []
  for (let i = 0; i < 500; i++) idleMs.push(await timeMs(() => source.changes.read(position)))
  console.log(`An idle read: ${percentiles(idleMs)}`)
  console.log('From UPDATE to read, at 1,000 changes a second (the target to every peer is 100 ms at p99):')
  const steady = () => whileFollowing(() => pgbench('tracked', 4, '--rate=1000'))
  console.log(`  ${percentiles((await steady()).delaysMs)}`)
  const open = new pg.Client(server.url)
  await open.connect()
  await open.query('BEGIN; INSERT INTO tracked (id) VALUES (0)')
  console.log(`  ${percentiles((await steady()).delaysMs)} beside an open transaction`)
  await open.end()
}

async function compareBulk() {
  console.log('One UPDATE of many rows:')
  for (const count of new Set([Math.min(rows, 10_000), rows])) {
    const { position } = await source.changes.read(undefined)
    const update = table => timeMs(() => server.query(`UPDATE ${table} SET geom = ${PLACE} WHERE id <= ${count}`))
    const [plainMs, trackedMs] = [await update('plain'), await update('tracked')]
    let changes
    const readMs = await timeMs(async () => {
      changes = await readAll(position)
    })
    assert.deepEqual([changes.length, isReset(changes[0])], count > 10_000 ? [1, true] : [count, false])
    console.log(
      `  ${count} rows: untracked ${plainMs.toFixed(0)} ms, tracked ${trackedMs.toFixed(0)} ms; ` +
        `read as ${count > 10_000 ? 'one reset' : 'changes'} in ${readMs.toFixed(0)} ms`
    )
  }
}

async function pgbench(table, clients, ...flags) {
  const script = join(server.folder, 'move.sql')
  writeFileSync(
    script,
    `\\set id random(1, ${rows})
    UPDATE ${table} SET geom = ${PLACE}, moved_ms = extract(epoch FROM clock_timestamp()) * 1000 WHERE id = :id;\n`
  )
  const { stdout } = await promisify(execFile)('pgbench', [
    '-n',
    '-M',
    'prepared',
    '-f',
    script,
    '-c',
    clients,
    '-T',
    values.seconds,
    ...flags,
    server.url
  ])
  return { count: Number(/actually processed: (\d+)/.exec(stdout)[1]), rate: Number(/tps = ([\d.]+)/.exec(stdout)[1]) }
}

async function readAll(position) {
  const changes = []
  for (let page = { position, more: true }; page.more; changes.push(...page.changes))
    page = await source.changes.read(page.position)
  return changes
}

/** Reads as an origin does, on each wake-up and at intervals, and checks that every commit arrives. */
async function whileFollowing(work) {
  let { position } = await source.changes.read(undefined)
  let isWorking = true
  const delaysMs = []
  const working = work().finally(() => {
    isWorking = false
  })
  for (let isLast = false; !isLast;) {
    isLast = !isWorking
    const wakeUp = new Promise(resolve => {
      source.changes.onWake(resolve)
      setTimeout(resolve, POLL_MS)
    })
    for (let more = true; more;) {
      const page = await source.changes.read(position)
      const nowMs = performance.timeOrigin + performance.now()
      for (const { after } of page.changes) delaysMs.push(nowMs - after.parse().properties.moved_ms)
      ;({ position, more } = page)
    }
    await wakeUp
  }
  const result = await working
  assert.equal(delaysMs.length, result.count)
  return { ...result, delaysMs }
}

async function timeMs(work) {
  const startMs = performance.now()
  await work()
  return performance.now() - startMs
}

function percentiles(timesMs) {
  const sorted = timesMs.toSorted((a, b) => a - b)
  return [50, 99].map(rank => `p${rank} ${sorted[Math.floor((sorted.length * rank) / 100)].toFixed(1)} ms`).join(', ')
}
