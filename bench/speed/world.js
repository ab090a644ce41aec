// The part `world`: what a cold or bypassed query costs beside the direct one, where the data is large and lopsided.
import { deepStrictEqual, ok } from 'node:assert/strict'
import { seededRandom } from '../../dist/runtime/random.js'
import { stopAllProcesses } from '../../test/support/processes.js'
import { median } from '../support/load.js'
import { connectDirectly, expectedAnswer, fetchAnswer } from './answers.js'
import { startOrigin } from './databases.js'
import { fleet } from './fleet.js'
import { peakResidentBytes } from './process-usage.js'
import { Question, inBox, square } from './question.js'
import { atMost, forEachCase, milliseconds, print, size, times, whole } from './report.js'
import { EXPORTS, landPoint, startWorld } from './world-data.js'
import { WORLD_SHAPES, cityPoint, firstRegion, places, ruralBox } from './world-shapes.js'

const [MAX_TIMES_DIRECT, ALLOWANCE_MS] = [3, 20]
/** A shape takes no new request after the first time, and a request is given up after the second. */
const [SHAPE_BUDGET_MS, REQUEST_TIMEOUT_MS] = [4000, 20_000]
const EXPORT_TIMEOUT_MS = 30_000
const EXPORT_PAGE_FEATURES = 1000

async function elapsedMs(work) {
  const startedMs = performance.now()
  await work()
  return performance.now() - startedMs
}

async function askInTime(peer, question) {
  const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS)
  try {
    return (await fetchAnswer(peer.url, question, signal)).expectOk()
  } catch (error) {
    throw signal.aborted ? new Error(`no answer in ${REQUEST_TIMEOUT_MS / 1000} s to ${question.path}`) : error
  }
}

/** A new peer that has opened its connections and compiled its code, on small queries in the countryside. */
async function startColdPeer(postgis, ...args) {
  const peer = await startOrigin(postgis, ...args)
  const random = seededRandom(0)
  for (let i = 0; i < 10; i++)
    await Promise.all([1, 2, 3, 4].map(() => askInTime(peer, places([inBox(square(landPoint(random), 200))]))))
  return peer
}

/** Times one request at the peer and directly. */
async function sample(peer, database, question) {
  // This comes first, so that both of the timed queries find their pages in the database's memory.
  const expected = await expectedAnswer(database, question, true)
  const answer = await askInTime(peer, question)
  const pageMs = await elapsedMs(() => database.query(question.featuresSql))
  await expected.check(answer)
  const { numberMatched, numberReturned } = answer.head
  // An answer that is all in one page needs no query to be counted.
  const isCounted = question.nearest === undefined && numberMatched > numberReturned
  const directMs = pageMs + (isCounted ? await elapsedMs(() => database.query(question.countSql)) : 0)
  const allowedMs = MAX_TIMES_DIRECT * directMs + ALLOWANCE_MS
  return { peerMs: answer.ms, pageMs, directMs, isCounted, share: answer.ms / allowedMs, cache: answer.cache }
}

async function coldShape({ make, skippedPages = 0 }, name, { postgis, database, random, requests }) {
  const peer = await startColdPeer(postgis)
  const [cold, hits] = [[], []]
  const endMs = performance.now() + SHAPE_BUDGET_MS
  const wantsMore = () => cold.length + hits.length === 0 || (cold.length < requests && performance.now() < endMs)
  for (let tries = 0; tries < 3 * requests && wantsMore(); tries++) {
    let question = make(random)
    for (let page = 0; page < skippedPages && question !== undefined; page++) {
      const { nextPath, ids } = await askInTime(peer, question)
      question = nextPath && question.pageAt(nextPath, ids.at(-1))
    }
    if (question === undefined) continue
    const taken = await sample(peer, database, question)
    const kind = taken.cache === 'hit' ? hits : cold
    kind.push(taken)
  }
  // Hits count only where a shape gives nothing else, as a later page may if its first page filled the cells.
  const samples = cold.length > 0 ? cold : hits
  ok(samples.length > 0, 'no answer had enough pages')
  // The verdict is that of the median request, each being compared with its own direct query.
  const shares = samples.map(({ share }) => share)
  const { peerMs, pageMs, directMs, isCounted, share } = samples[shares.indexOf(median(shares))]
  const direct = `direct ${milliseconds(directMs)}${isCounted ? ` (${milliseconds(pageMs)} without the count)` : ''}`
  const outcomes = [...new Set(samples.map(({ cache }) => cache))].join('/')
  const worst = `worst of ${samples.length}: ${whole(100 * Math.max(...shares))}% of its limit`
  print(name, milliseconds(peerMs), `${direct}; ${outcomes}; ${worst}`, {
    text: `${MAX_TIMES_DIRECT}× + ${ALLOWANCE_MS} ms`,
    isMet: share <= 1
  })
}

async function hugeMemory(name, { postgis, database, random }) {
  const peer = await startColdPeer(postgis, '--cache', '64MB')
  const before = peakResidentBytes(peer.pid)
  const questions = [1, 2, 3, 4].map(() => firstRegion(random))
  const answers = await Promise.all(questions.map(question => askInTime(peer, question)))
  const peak = peakResidentBytes(peer.pid)
  for (const [i, question] of questions.entries())
    await (await expectedAnswer(database, question, true)).check(answers[i])
  print(name, size(peak), `the peak of a --cache 64MB peer under four limit=1; ${size(before)} before`)
}

async function ruralHit(name, { postgis, database, random, requests }) {
  const peer = await startColdPeer(postgis)
  let hits = 0
  for (let i = 0; i < requests; i++) {
    // A peer that has served a city must still cache the countryside.
    await askInTime(peer, places([inBox(square(cityPoint(random), 500))]))
    const question = ruralBox(random)
    await askInTime(peer, question)
    const answer = await askInTime(peer, question)
    await (await expectedAnswer(database, question, true)).check(answer)
    if (answer.cache === 'hit') hits++
  }
  print(name, `${hits} of ${requests}`, '4 km boxes were hits the second time', {
    text: 'all',
    isMet: hits === requests
  })
}

/** Follows the `next` links to the end, and checks the ids. */
async function exportAll(peer, database, question) {
  const signal = AbortSignal.timeout(EXPORT_TIMEOUT_MS)
  const pages = []
  let ms = 0
  for (let { path } = question; path !== undefined;) {
    const answer = await fetchAnswer(peer.url, { path }, signal).catch(error => {
      throw signal.aborted ? new Error(`only ${pages.length} pages in ${EXPORT_TIMEOUT_MS / 1000} s`) : error
    })
    ms += answer.expectOk().ms
    pages.push(answer.ids)
    path = answer.nextPath
  }
  const { rows } = await database.query(new Question(question.table, question.conditions).idsSql)
  const ids = Float64Array.from(pages.flat())
  deepStrictEqual(pages.length > 1 ? ids : ids.sort(), Float64Array.from(rows[0].ids.split(',')).sort())
  return { ms, count: ids.length }
}

async function exportGrowth(conditions, name, { postgis, database }) {
  const peer = await startColdPeer(postgis)
  const results = []
  for (const table of EXPORTS)
    results.push(await exportAll(peer, database, new Question(table, conditions, { limit: EXPORT_PAGE_FEATURES })))
  const [few, more] = results.map(({ ms, count }) => ms / count)
  const figures = results.map(({ ms, count }) => `${whole(count)} in ${milliseconds(ms)}`).join(', ')
  print(name, times(more / few), `the time a feature, from n to 4n: ${figures}`, atMost(more / few, 1.25, '×'))
}

const CASES = {
  ...Object.fromEntries(Object.entries(WORLD_SHAPES).map(([name, shape]) => [name, coldShape.bind(null, shape)])),
  'huge-memory': hugeMemory,
  'rural-hit': ruralHit,
  export: exportGrowth.bind(null, []),
  'export-box': exportGrowth.bind(null, [inBox([-110, 0, 60, 60])])
}
export const WORLD_CASES = [...Object.keys(CASES), 'fleet']

export async function world({ points = 3_000_000, requests = 9, keep, seed, only }) {
  if (only === undefined || only.some(name => Object.hasOwn(CASES, name))) {
    const postgis = await startWorld(points, keep)
    const database = connectDirectly(postgis)
    console.log(`Cold and bypassed queries on ${whole(points)} points, each shape at a new peer: the median request`)
    await forEachCase(CASES, only, async (name, run) => {
      const random = seededRandom(1000 * seed + WORLD_CASES.indexOf(name))
      try {
        await run(name, { postgis, database, random, requests })
      } finally {
        await stopAllProcesses()
        // A statement outlives the peer that sent it, and would slow the next case.
        await database.query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'disco'")
      }
    })
    await database.end()
    await postgis.stop()
  }
  await forEachCase({ fleet }, only, (_, run) => run())
}
