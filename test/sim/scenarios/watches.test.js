import test from 'ava'
import { startNode } from '../../../dist/peer/node/node.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { datasetFor, simulate } from '../../../dist/sim/index.js'
import { trialLines } from '../../../dist/sim/report/terminal.js'
import { trialsPage } from '../../../dist/sim/report/trials-page.js'
import { watches } from '../../../dist/sim/scenarios/watches.js'
import { ITEMS } from '../../../dist/sim/workload/data/stock.js'
import { EXPERIMENT_SETS, interests, updateTransactions } from '../../../dist/sim/workload/push-workload.js'

const dataset = await datasetFor({ townBlocks: 4 })

test.serial('under churn, subscribers that resume at other peers miss nothing', async t => {
  const { violations, details, replay } = await simulate(
    { ...watches, settingsOfPeer: () => ({ pushStrategy: 'client' }) },
    { durationMs: 10_000 },
    { dataset }
  )
  t.deepEqual(violations, [], replay)
  t.true(
    details.connections > 8 && details.handoutsTaken > 0 && details.acknowledgedWrites > 0,
    JSON.stringify(details)
  )
})

/**
 * Peers whose events pass through `tamper`, which returns those to send. It sees only what follows a watch's `ready`.
 */
function tampering(tamper) {
  return async (environment, settings) => {
    const node = await startNode(environment, settings)
    const subscribe = node.watches.subscribe.bind(node.watches)
    node.watches.subscribe = sink => {
      const send = sink.send.bind(sink)
      const ready = new Set()
      sink.send = event => {
        for (const each of ready.has(event.watch) ? tamper({ ...event, patches: undefined }) : [event]) send(each)
        if (event.kind === 'ready') ready.add(event.watch)
      }
      return subscribe(sink)
    }
    return node
  }
}

/**
 * Drops each `leave`, and turns the next `enter` of that feature into an `update`. If the feature comes back, only the
 * check of crossings can notice.
 */
function mergingCrossings() {
  const gone = new Set()
  return event => {
    const name = `${event.watch} ${event.id}`
    if (event.kind === 'leave') return gone.add(name) && []
    return event.kind === 'enter' && gone.delete(name) ? [{ ...event, kind: 'update' }] : [event]
  }
}

const FAULTS = [
  ['a lost enter', event => (event.kind === 'enter' ? [] : [event]), /which was not a member/],
  [
    'a repeated update',
    event => (event.kind === 'update' ? [event, event] : [event]),
    /in a state that it already had/
  ],
  [
    'a lost update',
    event => (event.kind === 'update' ? [] : [event]),
    /does not hold feature \d+ as the query returns it/
  ],
  ['a leave and an enter merged', mergingCrossings(), /did not get each crossing once/]
]

for (const [name, tamper, expected] of FAULTS) {
  test.serial(`the checker catches ${name}`, async t => {
    const messages = []
    const play = run => {
      run.violate = (checker, found) => messages.push(...found.map(message => `${checker}: ${message}`))
      // What never comes is not waited for long.
      run.waitFor = async isDone => (await run.sleepUntil(run.elapsedMs + 3000)) ?? isDone()
      return watches.play(run)
    }
    await simulate({ ...watches, play }, { peers: 2, durationMs: 3000 }, { dataset, startNode: tampering(tamper) })
    t.true(
      messages.some(message => message.startsWith('watches') && expected.test(message)),
      messages.slice(0, 5).join('\n')
    )
  })
}

test.serial("the workload has the paper's rates, deadlines and skew", t => {
  const random = seededRandom(1)
  const near = (value, expected, within) => t.true(Math.abs(value - expected) <= within, `${value} for ${expected}`)
  const [normal, heavy, zipf] = EXPERIMENT_SETS.map(set => updateTransactions(random, set, 100, 200_000))
  t.deepEqual([normal.length, heavy.length, zipf.length], [400, 800, 400])
  const shareIn = (transactions, partition) => {
    const items = transactions.flatMap(({ items }) => items)
    near(items.length / transactions.length, 30, 1)
    return items.filter(item => Math.floor((10 * item) / ITEMS) === partition).length / items.length
  }
  // By the paper's appendix, and by the table of the normal distribution.
  near(shareIn(zipf, 0), 0.26, 0.02)
  near(shareIn(zipf, 9), 0.049, 0.01)
  near(shareIn(normal, 5), 0.194, 0.015)
  near(shareIn(normal, 0), 0.017, 0.005)
  const rules = Array.from({ length: 50 }, () => interests(random)).flat()
  t.is(rules.length, 50 * 20)
  near(rules.reduce((sum, { withinMs }) => sum + withinMs, 0) / rules.length, 5000, 200)
})

test.serial('push gives every variant the same work, and reports each trial', async t => {
  const stock = await datasetFor('push')
  const result = await simulate('push', { peers: 6, durationMs: 35_000 }, { dataset: stock })
  const { violations, trials } = result
  t.deepEqual(violations, [])
  t.is(
    new Set(trials.map(({ experiment, level, strategy, scheduler }) => [experiment, level, strategy, scheduler].join()))
      .size,
    105
  )
  t.is(new Set(trials.map(({ experiment, level, pushes }) => [experiment, level, pushes].join())).size, 20)
  t.deepEqual(
    [...new Set(trials.filter(({ handoutsTaken }) => handoutsTaken > 0).map(({ strategy }) => strategy))],
    ['client']
  )
  // Three seconds of sending in one: the last third of the pushes cannot all meet a deadline of a second.
  const overload = level =>
    trials.find(trial => trial.experiment === 'overload' && trial.level === level && trial.scheduler === 'fcfs')
  t.is(overload(0.5).onTime, 1)
  t.true(overload(3).onTime > 2 / 3 && overload(3).onTime < 0.95, JSON.stringify(overload(3)))
  t.regex(trialLines(trials).join('\n'), /Zipf: pushes on time\n +clients +pushes +server edf/)
  t.is(trialsPage(result, stock).match(/<polyline/g).length, 3 * 6 + 3)
})

test.serial('push refuses what it cannot use', async t => {
  await t.throwsAsync(simulate('push', { source: 'town.geojson' }), { message: /makes its own data/ })
  await t.throwsAsync(simulate('push', { peers: 3 }), { message: /--peers 6 or more/ })
})
