import test from 'ava'
import { datasetFor, simulate } from '../../dist/sim/index.js'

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
    const result = await simulate('churn', { seed, peers: 8, durationMs: 15_000 }, { dataset, onLog: line => lines.push(line) })
    return { result, lines }
  }
  const first = await logged(7)
  t.deepEqual(await logged(7), first)
  t.notDeepEqual((await logged(8)).lines, first.lines)
})

for (const [scenario, clients] of [['drive-1', 1], ['drive-10', 10], ['drive-100', 100], ['mix', 100], ['hotspot', 100]]) {
  test.serial(`${scenario}: each of ${clients} clients asks every 30 s`, async t => {
    const result = await play(scenario, { peers: 5, durationMs: 120_000 })
    t.like(result, { violations: [], queries: 4 * clients, peers: 5, failedQueries: 0 })
    t.true(result.hitRate > 0 && result.hitRate < 1 && result.backendQueries > 0 && result.maxLoad >= result.meanLoad)
  })
}

test.serial('crowd reports the balance before and after the move', async t => {
  const { violations, details } = await play('crowd', { peers: 6, durationMs: 60_000, followLoad: false })
  t.deepEqual(violations, [])
  t.true(details.imbalanceBefore >= 1 && details.imbalanceAfter > details.imbalanceBefore)
  t.like(details, { movesAdapting: 0, movesAfter: 0 })
})

test.serial('form reports upkeep, and learned owners save hops', async t => {
  const [learned, greedy] = [await play('form', { peers: 24 }), await play('form', { peers: 24, learnOwners: false })]
  t.deepEqual([learned.violations, greedy.violations], [[], []])
  t.true(learned.details.upkeepPerPeerPerBeat > 0)
  t.true(learned.meanHops < greedy.meanHops)
})

test.serial('real libp2p peers answer exactly', async t => {
  const result = await play('drive-10', { network: 'libp2p', peers: 4, durationMs: 120_000, speed: 120 })
  t.like(result, { violations: [], network: 'libp2p', peers: 4, queries: 40, failedQueries: 0 })
})
