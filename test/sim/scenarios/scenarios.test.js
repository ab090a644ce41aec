import test from 'ava'
import { datasetFor, simulate } from '../../../dist/sim/index.js'

const dataset = await datasetFor('churn')
const play = (scenario, options) => simulate(scenario, options, { dataset })

for (const seed of [1, 2, 3, 4]) {
  test.serial(`churn, seed ${seed}: no wrong answer, and the overlay heals`, async t => {
    const result = await play('churn', { seed })
    t.deepEqual(result.violations, [], result.replay)
    t.true(result.queries > 600 && result.takeovers > 0)
  })
}

test.serial('a seed replays a run to the last log line, and another seed does not', async t => {
  const logged = async seed => {
    const lines = []
    const result = await simulate(
      'churn',
      { seed, peers: 8, durationMs: 15_000 },
      { dataset, onLog: line => lines.push(line) }
    )
    return { result, lines }
  }
  const first = await logged(7)
  t.deepEqual(await logged(7), first)
  t.notDeepEqual((await logged(8)).lines, first.lines)
})

for (const [scenario, clients] of [
  ['drive-1', 1],
  ['drive-10', 10],
  ['drive-100', 100],
  ['mix', 100],
  ['hotspot', 100]
]) {
  test.serial(`${scenario}: each of ${clients} clients asks every 30 s`, async t => {
    const result = await play(scenario, { peers: 5, durationMs: 120_000 })
    t.like(result, { violations: [], queries: 4 * clients, peers: 5, failedQueries: 0 })
    t.true(result.hitRate > 0 && result.hitRate < 1 && result.backendQueries > 0 && result.maxLoad >= result.meanLoad)
  })
}

test.serial('zones follow a crowd that moves, and come to rest', async t => {
  const town = await datasetFor('crowd')
  const { violations, details } = await simulate(
    'crowd',
    { peers: 10, durationMs: 200_000, heartbeatMs: 500, hotCopies: false },
    { dataset: town }
  )
  t.deepEqual(violations, [])
  t.true(
    details.movesJustAfter + details.movesAdapting > 0 && details.imbalanceAfter < 0.85 * details.imbalanceJustAfter,
    JSON.stringify(details)
  )
  t.is(details.movesAfter, 0)
})

test.serial('as in a real peer, zones follow load under the workload split alone', async t => {
  const { violations, moves } = await play('crowd', {
    split: 'random',
    peers: 8,
    durationMs: 60_000,
    heartbeatMs: 500,
    hotCopies: false
  })
  t.deepEqual([violations, moves], [[], 0])
})

test.serial('form counts maintenance messages: at rest, about one a heartbeat to each neighbour', async t => {
  const { violations, details } = await play('form', { peers: 10 })
  t.deepEqual(violations, [])
  t.true(
    details.upkeepPerPeerPerBeat > 0.9 * details.meanNeighbors &&
      details.upkeepPerPeerPerBeat < 1.5 * details.meanNeighbors
  )
})

test.serial('learned owners save hops', async t => {
  const options = { peers: 16, durationMs: 120_000, hotCopies: false }
  const [learned, greedy] = [await play('mix', options), await play('mix', { ...options, learnOwners: false })]
  t.true(learned.meanHops < 0.85 * greedy.meanHops, `${learned.meanHops} and ${greedy.meanHops}`)
})

test.serial('real libp2p peers answer exactly', async t => {
  const result = await play('drive-10', { network: 'libp2p', peers: 4, durationMs: 120_000, speed: 120 })
  t.like(result, { violations: [], network: 'libp2p', peers: 4, queries: 40, failedQueries: 0 })
})
