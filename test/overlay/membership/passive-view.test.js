// How the parts of a split overlay find each other again, in simulated time.
import test from 'ava'
import { simulate, surroundings } from '../../../dist/sim/index.js'

/** Gives what `play` returns. Peer 0 is the only origin. */
async function played(t, peers, play) {
  let result
  const { violations } = await simulate({
    name: 'split',
    summary: 'an overlay splits and merges',
    defaults: { peers, origins: 1, durationMs: 10_000, heartbeatMs: 1000, speed: 1 },
    townBlocks: 6,
    async play(run) {
      await run.grow()
      await run.settle()
      const question = { ...surroundings(run.dataset.places[0], null), freshness: { maxAgeMs: 0 } }
      result = await play(run, {
        wait: beats => run.sleepUntil(run.elapsedMs + 1000 * beats),
        ask: entry => run.ask(question, entry)
      })
    }
  })
  t.deepEqual(violations, [])
  return result
}

const neighborsOf = ({ node }) => node.status().neighbors

test.serial(
  'an origin that restarts with no seeds merges with its edges within a few beats of their coming back',
  async t => {
    const mergeMs = await played(t, 3, async (run, { wait, ask }) => {
      const [origin, edge] = run.cluster.serving
      await run.cluster.leave(origin)
      await wait(1)
      await (
        await run.cluster.start([], origin)
      ).failure
      await ask(edge)
      return run.settle()
    })
    t.true(mergeMs <= 5000, `${mergeMs} ms`)
  }
)

test.serial('a lost peer that is heard from again is checked for a partition at once', async t => {
  for (const beats of [60, 64, 68]) {
    const mergeMs = await played(t, 2, async (run, { wait, ask }) => {
      const edge = run.cluster.serving[1]
      const heal = run.cluster.partition([edge], run.weather)
      await wait(beats)
      heal()
      await ask(edge)
      return run.settle()
    })
    t.true(mergeMs <= 3000, `${mergeMs} ms`)
  }
})

test.serial('a peer finds its way back through the neighbours of those it lost', async t => {
  const neighbors = await played(t, 12, async (run, { wait }) => {
    const { cluster } = run
    const loner = cluster.serving.at(-1)
    const heal = cluster.partition([loner], run.weather)
    const known = new Set([...neighborsOf(loner), 'peer0'])
    await wait(10)
    for (const member of cluster.serving.filter(({ name }) => known.has(name))) cluster.kill(member, 'reset')
    await wait(10)
    heal()
    await wait(60)
    return neighborsOf(loner)
  })
  t.true(neighbors.length > 0)
})

test.serial('peers that leave pass on whom they lost', async t => {
  const neighbors = await played(t, 2, async (run, { wait }) => {
    const { cluster } = run
    const [origin, loner] = cluster.serving
    const heal = cluster.partition([loner], run.weather)
    await wait(10)
    await (
      await cluster.start([origin], { isOrigin: true })
    ).failure
    await cluster.leave(origin)
    heal()
    await wait(30)
    return neighborsOf(loner)
  })
  t.deepEqual(neighbors, ['peer2'])
})

test.serial('a peer that joins a side with no origin finds one as soon as the partition heals', async t => {
  const failed = await played(t, 4, async (run, { wait, ask }) => {
    const { cluster } = run
    const [origin, other, ...side] = cluster.serving
    const heal = cluster.partition([origin, other], run.weather)
    cluster.kill(origin, 'reset')
    for (let beat = 0; beat < 60; beat += 10) await Promise.all([wait(10), ...side.map(ask)])
    const { member, failure } = await cluster.start(side, { isOrigin: false })
    await failure
    heal()
    await (
      await cluster.start([other], { isOrigin: true })
    ).failure
    await wait(0.5)
    await ask(member)
    return member.node.status().queries.failed
  })
  t.is(failed, 0)
})
