// The parts that replay every shape at warm peers on Aachen: `shapes`, `edge` and `workers`.
import { runDisco, startPeerProcess } from '../../test/support/processes.js'
import { connectDirectly, expectedAnswer } from './answers.js'
import { askUntilHit, cacheCity, cachedBytesAfter } from './city.js'
import { AACHEN, DATED, indexedAachenDatabase, startOrigin } from './databases.js'
import { openPostgisReplay } from './postgis-replay.js'
import { processorSeconds } from './process-usage.js'
import { Replay } from './replay.js'
import { atLeast, atMost, forEachCase, inTurn, print, rate, size, times, whole } from './report.js'
import { SHAPES, questionsOf } from './shapes.js'

/** Ids are checked in every answer, and whole features in one of so many. */
const CONTENT_CHECK_EVERY = 50
const CONCURRENT_CHECKS = 4
const MAX_CACHED_PER_GEOJSON = 1.7

/** Warms the peers for a shape, and checks each one's answer to each question. Gives a `Replay` for each peer. */
async function prepare(postgis, peers, shape, options) {
  const questions = questionsOf(shape, options)
  const [{ table }] = questions
  const replays = peers.map(peer => new Replay(peer, questions, options))
  for (const replay of replays) {
    const cached = (replay.peer.cachedTables ??= new Set())
    if (!cached.has(table)) await cacheCity(replay.peer, table)
    cached.add(table)
    await replay.run(1)
  }
  const database = connectDirectly(postgis)
  const unchecked = [...questions.entries()].reverse()
  let [bodyBytes, sentBodyBytes] = [0, 0]
  const checkSome = async () => {
    while (unchecked.length > 0) {
      const [i, question] = unchecked.pop()
      const expected = await expectedAnswer(database, question, i % CONTENT_CHECK_EVERY === 0)
      for (const { peer, wireBytes } of replays) {
        const answer = await askUntilHit(peer, question)
        await expected.check(answer)
        wireBytes[i] = answer.wireBytes
        bodyBytes += answer.body.length
        sentBodyBytes += answer.sentBodyBytes
      }
    }
  }
  try {
    await Promise.all(Array.from({ length: CONCURRENT_CHECKS }, checkSome))
  } finally {
    unchecked.length = 0
    await database.end()
  }
  const compression = questions[0].isGzipped ? `, compressed ${times(bodyBytes / sentBodyBytes)}` : ''
  return { questions, replays, answers: size(bodyBytes / questions.length / peers.length) + compression }
}

function printExtremes(ratios, among = '') {
  const sorted = ratios.toSorted((a, b) => a.ratio - b.ratio)
  if (sorted.length < 2) return
  print(`slowest${among}`, times(sorted[0].ratio), sorted[0].name)
  print(`fastest${among}`, times(sorted.at(-1).ratio), sorted.at(-1).name)
}

export async function shapes({ seconds = 1, requests = 2000, rounds, seed, only }) {
  const postgis = await indexedAachenDatabase()
  const peer = await startOrigin(postgis)
  const ratios = []
  if (only?.join() !== 'bytes') console.log(`A warm peer over prepared PostGIS, in rounds of ${seconds} s`)
  await forEachCase(SHAPES, only, async (name, shape) => {
    const { questions, replays, answers } = await prepare(postgis, [peer], shape, { requests, seed })
    const direct = await openPostgisReplay(
      postgis,
      questions.map(({ featuresSql }) => featuresSql)
    )
    try {
      await direct.run(0.2)
      const [disco, database] = await inTurn(rounds, [() => replays[0].timed(seconds), () => direct.run(seconds)])
      const ratio = disco.perSecond / database.perSecond
      const { target } = shape
      ratios.push({ name, ratio, target })
      print(
        name,
        times(ratio),
        `${rate(disco)} against ${rate(database)}; ${answers}`,
        target && atLeast(ratio, target)
      )
    } finally {
      direct.close()
    }
  })
  const targeted = ratios.filter(({ target }) => target !== undefined)
  printExtremes(targeted, ' with a target')
  if (targeted.length < ratios.length) printExtremes(ratios, ' of all')
  await peer.stop()
  if (only === undefined || only.includes('bytes')) await cachedBytes(postgis, seed, only)
}

async function cachedBytes(postgis, seed, only) {
  console.log('Cached bytes, columns included, over the GeoJSON: a new peer that holds the whole city')
  const named = Object.entries(SHAPES).filter(([name]) => only?.includes(name))
  const alone =
    named.length > 0 ? named : Object.entries(SHAPES).filter(([name, { addsColumns }]) => addsColumns || name === 'box')
  const cases = Object.fromEntries(alone.map(([name, shape]) => [`after ${name}`, [shape.table ?? AACHEN, [shape]]]))
  if (named.length === 0) {
    const all = Object.values(SHAPES)
    cases['after the mix without time'] = [AACHEN, all.filter(({ table }) => table === undefined)]
    cases['after the whole mix'] = [DATED, all]
  }
  await forEachCase(cases, undefined, async (name, [table, mix]) => {
    const { cachedBytes, geoJsonBytes } = await cachedBytesAfter(postgis, table, mix, seed)
    const ratio = cachedBytes / geoJsonBytes
    const sizes = `${size(cachedBytes)} for the ${size(geoJsonBytes)} of ${table.name}`
    print(name, times(ratio), sizes, atMost(ratio, MAX_CACHED_PER_GEOJSON, '×'))
  })
}

export async function edge({ seconds = 1, requests = 1000, rounds, seed, only }) {
  const postgis = await indexedAachenDatabase()
  const [lone, origin] = await Promise.all([startOrigin(postgis), startOrigin(postgis)])
  let last
  for (let i = 0; i < 3; i++) last = await startPeerProcess(['--join', origin.address])
  const ratios = []
  console.log(`An edge of four peers over a lone peer, in rounds of ${seconds} s`)
  // An id does not say which peer owns its feature, so at an edge it is a hit only if that peer holds a copy.
  const names = only ?? Object.keys(SHAPES).filter(name => name !== 'item')
  await forEachCase(SHAPES, names, async (name, shape) => {
    const { replays, answers } = await prepare(postgis, [last, lone], shape, { requests, seed })
    const [clustered, alone] = await inTurn(
      rounds,
      replays.map(replay => () => replay.timed(seconds))
    )
    const ratio = clustered.perSecond / alone.perSecond
    ratios.push({ name, ratio })
    print(name, times(ratio), `${rate(clustered)} against ${rate(alone)}; ${answers}`, atLeast(ratio, 0.7))
  })
  printExtremes(ratios)
}

export async function workers({ seconds = 1, requests = 1000, rounds, seed, only }) {
  if (!(await runDisco(['peer', '--help'])).stdout.includes('--workers'))
    return console.log('Skipped the part "workers": this build of `disco peer` has no --workers.')
  const postgis = await indexedAachenDatabase()
  const peers = await Promise.all(['2', '1'].map(count => startOrigin(postgis, '--workers', count)))
  console.log(`Requests per processor-second, two workers over one, in rounds of ${seconds} s`)
  await forEachCase(SHAPES, only ?? ['box', 'type', 'gzip', 'number', 'radius', 'nearest'], async (name, shape) => {
    const { replays } = await prepare(postgis, peers, shape, { requests, seed, readsHeaders: true })
    // Two workers each get half the requests, so they take longer to compile their hot code and copy hot cells.
    for (const replay of replays) await replay.run(2)
    const [two, one] = await inTurn(
      rounds,
      replays.map(replay => async () => {
        const before = processorSeconds(replay.peer.pid)
        const { requests, perSecond } = await replay.timed(seconds)
        return { perSecond, efficiency: requests / (processorSeconds(replay.peer.pid) - before) }
      })
    )
    const ratio = two.efficiency / one.efficiency
    const figures = `${whole(two.efficiency)} against ${whole(one.efficiency)}`
    print(name, times(ratio), `${figures}; by the clock, ${rate(two)} and ${rate(one)}`, atLeast(ratio, 0.8))
  })
  // Only a command that is asked to stop is sure to stop its workers.
  await Promise.all(peers.map(peer => peer.stop()))
}
