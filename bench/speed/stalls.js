// The part `stalls`: how long cheap requests wait while a peer does the dearest work that a client may ask for.
import { deepStrictEqual, ok } from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { seededRandom } from '../../dist/runtime/random.js'
import { eventually, startPeerProcess, stopAllProcesses, temporaryFolder } from '../../test/support/processes.js'
import { openEventStream } from '../../test/support/watch-clients.js'
import { CENTER } from '../support/hot-spot.js'
import { connectDirectly, expectedAnswer, fetchAnswer } from './answers.js'
import { askUntilHit } from './city.js'
import { AACHEN, aachenDatabase, addTable, hugePolygon, roundedPoint, startOrigin } from './databases.js'
import { DEAR_FILTERS, DISTRICTS, foldedLikes, prepareDearFilters, withinBuildings } from './dear-filters.js'
import { whileProbing } from './prober.js'
import { processorSeconds } from './process-usage.js'
import { Question, equals, inBox, offset, square } from './question.js'
import { atMost, forEachCase, milliseconds, print, size, whole } from './report.js'

const MAX_WAIT_MS = 50
/** How long a dear request may take before it is given up. */
const PATIENCE_MS = 20_000
const CROWD = 8
const CHEAP = new Question(AACHEN, [inBox(square(CENTER, 100))])

/** Prints the longest waits at the peers while `work` runs. `work` gives a note for the same line. */
async function printWaits(name, peers, work) {
  for (const peer of peers) await askUntilHit(peer, CHEAP)
  const urls = peers.flatMap(({ url }) => [url + CHEAP.path, `${url}/livez`])
  const { result, waits } = await whileProbing(urls, work)
  const longestMs = kind => Math.max(...waits.filter((_, i) => i % 2 === kind).map(({ longestMs }) => longestMs))
  const [cheapMs, livezMs] = [longestMs(0), longestMs(1)]
  const failures = waits.reduce((sum, { failures }) => sum + failures, 0)
  const notes = [`/livez ${milliseconds(livezMs)}`, failures > 0 && `${failures} probes failed`, result]
  const worstMs = failures > 0 ? Infinity : Math.max(cheapMs, livezMs)
  print(name, milliseconds(cheapMs), notes.filter(Boolean).join('; '), atMost(worstMs, MAX_WAIT_MS, ' ms'))
}

/** Gives nothing if the client left before the answer came. */
async function askAndLeave(peer, question, afterMs) {
  const signal = AbortSignal.timeout(afterMs)
  try {
    return await fetchAnswer(peer.url, question, signal)
  } catch (error) {
    if (!signal.aborted) throw error
  }
}

/** Caches the 3 km round the centre, so that the peer evaluates a filter there, and not the database. */
async function cacheDowntown(peer, table) {
  const steps = [-1250, -750, -250, 250, 750, 1250]
  for (const center of steps.flatMap(east => steps.map(north => offset(CENTER, east, north))))
    await askUntilHit(peer, new Question(table, [inBox(square(center, 500))], { limit: 1 }), 3)
}

async function checkAll(database, answered) {
  for (const [question, answer] of answered) await (await expectedAnswer(database, question, false)).check(answer)
}

/** Has `clients` ask the questions for so long. Gives the last answer to each, and a note on them. */
async function keepAsking(peer, questions, { clients, seconds, patienceMs }) {
  const endMs = performance.now() + 1000 * seconds
  const answered = new Map()
  let [asked, count, longestMs] = [0, 0, 0]
  const client = async () => {
    while (performance.now() < endMs) {
      const question = questions[asked++ % questions.length]
      const answer = await askAndLeave(peer, question, patienceMs)
      if (answer === undefined) continue
      answered.set(question, answer.expectOk())
      longestMs = Math.max(longestMs, answer.ms)
      count++
    }
  }
  await Promise.all(Array.from({ length: clients }, client))
  const outcomes = [...new Set([...answered.values()].map(({ cache }) => cache))].join('/')
  const note = `${count} of ${asked} answered${count > 0 ? ` (${outcomes}), in up to ${milliseconds(longestMs)}` : ''}`
  return { answered, note }
}

async function printDeadline(name, peer, questions) {
  const answers = await Promise.all(questions.map(({ path }) => askAndLeave(peer, { path: `${path}&within=1s` }, 3000)))
  for (const answer of answers) if (answer?.status !== 504) answer?.expectOk()
  const longestMs = Math.max(...answers.map(answer => answer?.ms ?? Infinity))
  const note = `the last of ${CROWD} replies; ${answers.filter(answer => answer?.status === 504).length} were 504s`
  print(name, longestMs === Infinity ? 'over 3 s' : milliseconds(longestMs), note, atMost(longestMs, 1100, ' ms'))
}

async function printLeaving(name, peer, questions, database) {
  const answers = await Promise.all(questions.map(question => askAndLeave(peer, question, 200)))
  await sleep(200)
  const before = processorSeconds(peer.pid)
  await sleep(500)
  const percent = (100 * (processorSeconds(peer.pid) - before)) / 0.5
  const { rowCount: statements } = await database.query(`SELECT FROM pg_stat_activity
    WHERE application_name = 'disco' AND state = 'active' AND query_start < now() - interval '500 ms'`)
  const left = answers.filter(answer => answer === undefined).length
  print(
    name,
    `${whole(percent)}%`,
    `of a core after ${left} of ${CROWD} clients left; ${statements} statements run on`,
    {
      text: '10% and none',
      isMet: percent <= 10 && statements === 0
    }
  )
}

async function dearFilter(make, name, { postgis, database, random, outlines, seconds }) {
  const draw = () => Array.from({ length: CROWD }, (_, serial) => make(random, outlines, serial))
  let peer
  /** A peer that is still busy with an earlier step is replaced, so that each figure stands for its own step. */
  const idlePeer = async () => {
    if (peer !== undefined) {
      const before = processorSeconds(peer.pid)
      await sleep(200)
      if (processorSeconds(peer.pid) - before < 0.1) return peer
      await peer.stop('SIGKILL')
    }
    peer = await startOrigin(postgis)
    await cacheDowntown(peer, AACHEN)
    if (name === 'vertices')
      await askUntilHit(peer, new Question(DISTRICTS, [inBox(square(CENTER, 4000))], { limit: 1 }))
    return peer
  }
  for (const clients of [1, CROWD]) {
    const questions = draw()
    const patienceMs = clients === 1 ? PATIENCE_MS : 1000 * seconds
    let run
    await printWaits(`${name}, ${clients} at a time`, [await idlePeer()], async () => {
      run = await keepAsking(peer, questions, { clients, seconds, patienceMs })
      return run.note
    })
    ok(clients > 1 || run.answered.size > 0, `no answer to check came in ${PATIENCE_MS / 1000} s`)
    await checkAll(database, run.answered)
  }
  await printDeadline(`${name}, within=1s`, await idlePeer(), draw())
  await printLeaving(`${name}, abandoned`, await idlePeer(), draw(), database)
}

/** The machine's own noise, below which no other figure can be. */
async function idle(name, { postgis, seconds }) {
  await printWaits(name, [await startOrigin(postgis)], () => sleep(1000 * seconds))
}

async function fill(name, { postgis, database }) {
  const point = roundedPoint(`${CENTER[0]} + 0.004 * random()`, `${CENTER[1]} + 0.003 * random()`)
  await addTable(
    postgis,
    'crowd',
    `SELECT id, type, name, levels, wheelchair, ${point} AS geom FROM aachen WHERE id <= 50000`
  )
  const box = [...CENTER, CENTER[0] + 0.0041, CENTER[1] + 0.0031]
  const question = new Question({ name: 'crowd', properties: AACHEN.properties }, [inBox(box)], { limit: 10_000 })
  const peer = await startOrigin(postgis)
  let answer
  await printWaits(name, [peer], async () => {
    // So large a fill is put off until its cells have been asked for often enough.
    answer = await askUntilHit(peer, question, 30)
    return `${whole(answer.head.numberMatched)} features`
  })
  ok(answer.cache === 'hit', 'the cells were never filled')
  await checkAll(database, [[question, answer]])
}

async function gzipPage(name, { postgis, database, seconds }) {
  const origin = await startOrigin(postgis)
  const edge = await startPeerProcess(['--join', origin.address])
  const questions = [-200, 0, 200].map(
    meters => new Question(AACHEN, [inBox(square(offset(CENTER, meters, 0), 2500))], { limit: 10_000, isGzipped: true })
  )
  let run
  await printWaits(name, [edge, origin], async () => {
    run = await keepAsking(edge, questions, { clients: 1, seconds: 2 * seconds, patienceMs: PATIENCE_MS })
    return run.note
  })
  ok([...run.answered.values()][0]?.ids.length === 10_000, 'no full page came')
  await checkAll(database, run.answered)
}

async function rename(name, { postgis }) {
  const table = { name: 'park', properties: ['id', 'name'] }
  await addTable(
    postgis,
    table.name,
    `SELECT id, name, geom FROM aachen WHERE GeometryType(geom) = 'POINT'
    UNION ALL SELECT 0, 'Park', ${hugePolygon(...CENTER, 0.06, 100_000)}`
  )
  const config = join(temporaryFolder(), 'config.json')
  writeFileSync(config, JSON.stringify({ collections: { aachen: {}, park: { gridLevel: 10 } } }))
  const peer = await startOrigin(postgis, '--config', config, '--cache', '1GB', '--updates', 'eager')
  const blockDegrees = 14 / 2 ** 10
  for (let i = 0; i < 16; i++) {
    const corner = [i % 4, i >> 2].map((step, axis) => CENTER[axis] + (step - 2) * blockDegrees)
    await askUntilHit(
      peer,
      new Question(table, [inBox([...corner, ...corner.map(at => at + blockDegrees)])], { limit: 10_000 })
    )
  }
  const { cells, bytes } = (await peer.status()).cache
  ok(cells >= 1000, `only ${cells} cells were cached`)
  const renamed = new Question(table, [inBox(square(CENTER, 50)), equals('name', 'Renamed', 'text')])
  await printWaits(name, [peer], async () => {
    await postgis.query("UPDATE park SET name = 'Renamed' WHERE id = 0")
    const answer = await fetchAnswer(peer.url, { path: renamed.path, headers: { 'cache-control': 'no-cache' } })
    deepStrictEqual(answer.expectOk().ids, [0])
    await sleep(500)
    return `${whole(cells)} cells of ${size(bytes)}; seen in ${milliseconds(answer.ms)} (${answer.cache})`
  })
}

async function dearWatch(name, { postgis, database, random, outlines, seconds }) {
  const table = { name: 'edited', properties: AACHEN.properties }
  const downtown = square(CENTER, 2000)
  await addTable(postgis, table.name, `SELECT * FROM aachen WHERE geom && ST_MakeEnvelope(${downtown}, 4326)`)
  const peer = await startOrigin(postgis)
  const rules = [[withinBuildings(random, outlines)], [inBox(downtown), foldedLikes(random)]]
  const watches = rules.map(conditions => ({ question: new Question(table, conditions), members: new Map() }))
  let events = 0
  const open = async watch => {
    const onEvent = ({ kind, data }) => {
      events++
      if (kind === 'ready') watch.isReady = true
      else if (kind === 'resync') watch.members.clear()
      else if (kind === 'leave') watch.members.delete(data.id)
      else if (kind === 'enter' || kind === 'update') watch.members.set(data.id, data.properties.name)
    }
    watch.stream = await openEventStream(peer.url + watch.question.path.replace('/items', '/watch'), { onEvent })
  }
  await printWaits(name, [peer], async () => {
    // A stalled peer does not even send headers, so opening falls under the same time limit.
    let refusal
    for (const watch of watches) open(watch).catch(error => (refusal = error))
    await eventually('the watches to be ready', () => refusal ?? watches.every(({ isReady }) => isReady), PATIENCE_MS)
    if (refusal !== undefined) throw refusal
    let writes = 0
    for (let batch = 0; batch < 5 * seconds; batch++) {
      writes += (
        await database.query(`UPDATE edited SET name = translate(md5(id || '-${batch}'), '0123456', 'hkmprtw')
        WHERE id % 40 = ${batch % 40}`)
      ).rowCount
      await sleep(200)
    }
    for (const { question, members } of watches) {
      const { text, values } = question.idsSql
      const { rows } = await database.query(
        `SELECT id::int, name FROM edited WHERE id = ANY (string_to_array((${text}), ',')::bigint[])`,
        values
      )
      const isCurrent = () => members.size === rows.length && rows.every(({ id, name }) => members.get(id) === name)
      await eventually('a watch to hold what PostGIS has', isCurrent, PATIENCE_MS)
    }
    return `${whole(writes)} writes, ${whole(events)} events`
  })
  for (const { stream } of watches) stream.close()
}

const CASES = {
  idle,
  ...Object.fromEntries(Object.entries(DEAR_FILTERS).map(([name, make]) => [name, dearFilter.bind(null, make)])),
  fill,
  'gzip-page': gzipPage,
  rename,
  watch: dearWatch
}
export const STALL_CASES = Object.keys(CASES)

export async function stalls({ seconds = 2, seed, only }) {
  const postgis = await aachenDatabase()
  const outlines = await prepareDearFilters(postgis)
  const database = connectDirectly(postgis)
  console.log('The longest wait of a cheap hit, and of /livez, during dear work')
  await forEachCase(CASES, only, (name, run) => {
    const random = seededRandom(1000 * seed + STALL_CASES.indexOf(name))
    return run(name, { postgis, database, random, outlines, seconds }).finally(stopAllProcesses)
  })
  await database.end()
}
