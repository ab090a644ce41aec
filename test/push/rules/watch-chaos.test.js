import test from 'ava'
import { parseCql2Text } from '../../../dist/model/filter/cql2/text.js'
import { intersectsBox } from '../../../dist/model/filter/expression.js'
import { Deferral } from '../../../dist/model/filter/deferral.js'
import { RuleMatcher } from '../../../dist/push/rules/matching/rule-matcher.js'
import { THINGS, fence, inWorld, parsed, point, remoteClient, thing } from '../watch-world.js'

const COUNT = 300
const SEEDS = Number(process.env.WATCH_SEEDS ?? 1)
const inBox =
  ([west, south, east, north]) =>
  ({
    geometry: {
      coordinates: [x, y]
    }
  }) =>
    west <= x && x <= east && south <= y && y <= north
const where = (text, rest) => ({ collection: 'things', filter: parseCql2Text(text, THINGS), ...rest })
const features = Array.from({ length: COUNT }, (_, id) =>
  thing(id, (id * 0.618) % 1, id / COUNT, {
    type: ['vehicle/bus', 'tram', 'bench'][id % 3],
    route: String(id % 5),
    note: 'n'.repeat(3000)
  })
)

/** Each rule with a test of membership that shares no code with the peer's. */
const RULES = [
  [fence([0.1, 0.1, 0.9, 0.9], { withinMs: 20 }), inBox([0.1, 0.1, 0.9, 0.9])],
  [fence([0.5, 0, 0.75, 0.5], { withinMs: 500 }), inBox([0.5, 0, 0.75, 0.5])],
  [
    where("stock > 0 AND route IN ('1', '2')"),
    ({ properties: { stock, route } }) => stock > 0 && ['1', '2'].includes(route)
  ],
  [
    { collection: 'things', filter: { op: 'instanceof', types: ['vehicle'] } },
    ({ properties: { type } }) => type !== 'bench'
  ],
  [where('stock < 1', { ids: ['0', '1', '2', '3'] }), ({ id, properties: { stock } }) => id < 4 && stock < 1]
]

/** Follows a watch's events, and fails if `enter` and `leave` do not alternate. */
function follow(t, client, rule) {
  const held = new Map()
  const seen = { held, crossings: [], resyncs: 0, readies: 0 }
  seen.watch = client.watches.watch(rule, ({ kind, id, json, error }) => {
    if (kind === 'failed') t.fail(error.message)
    if (id !== undefined && held.has(id) !== (kind !== 'enter')) t.fail(`${kind} ${id} out of turn`)
    if (seen.readies > 0 && (kind === 'enter' || kind === 'leave')) seen.crossings.push(`${kind} ${id}`)
    if (json !== undefined) held.set(id, parsed(json))
    if (kind === 'leave') held.delete(id)
    if (kind === 'ready') seen.readies++
    if (kind === 'resync') {
      seen.resyncs++
      held.clear()
    }
  })
  return seen
}

function change({ random, database, write }, options) {
  const id = Math.floor(COUNT * random() ** 3)
  const dice = random()
  if (database.feature(id) === undefined) return write([{ op: 'create', ...features[id] }], options)
  if (dice < 0.05) return write([{ op: 'delete', id: String(id) }], options)
  const edit =
    dice < 0.6
      ? { geometry: point(random(), random()) }
      : { properties: { stock: Math.floor(3 * random()), route: String(Math.floor(5 * random())) } }
  write([{ op: 'update', id: String(id), ...edit }], options)
}

function membersOf(database, isMember) {
  const all = features
    .map(({ id }) => database.feature(id))
    .filter(Boolean)
    .map(({ json }) => parsed(json))
  return new Map(all.filter(isMember).map(feature => [feature.id, feature]))
}

const sorted = members => [...members].sort(([a], [b]) => a - b)

/** A rule with this deadline takes simulated time to test each feature, so it often falls behind the feed. */
const COSTLY_WITHIN_MS = 777
const { register } = RuleMatcher.prototype
RuleMatcher.prototype.register = function (rule, observer) {
  if (rule.withinMs === COSTLY_WITHIN_MS && !rule.isCostly) {
    const { matches } = rule
    const tested = new WeakSet()
    rule.isCostly = true
    rule.matches = record => {
      if (tested.has(record)) return matches(record)
      throw new Deferral(({ clock }) => new Promise(done => clock.after(2, () => done(tested.add(record)))))
    }
  }
  return register.call(this, rule, observer)
}

for (const [i, [scheduler, isCostly]] of [['fcfs'], ['edf'], ['least-slack'], ['edf', true]].entries()) {
  const rules = RULES.map(([rule]) => (isCostly ? { ...rule, withinMs: COSTLY_WITHIN_MS } : rule))
  for (let seed = 100 * i; seed < 100 * i + SEEDS; seed++) {
    const title = `${scheduler}${isCostly ? ' with costly rules' : ''}, seed ${seed}`

    test(`${title}: a subscriber that keeps changing peers sees every crossing once, and never a resync`, async t => {
      await inWorld({ features, seed, edges: 2, settings: { scheduler } }, async world => {
        const { nodes, database, random, pass } = world
        const client = remoteClient(world)
        const watching = rules.map(rule => follow(t, client, rule))
        const churn = async steps => {
          for (let step = 0; step < steps; step++) {
            if (random() < 0.03) client.connect(nodes[Math.floor(3 * random())])
            change(world)
            await pass(random() < 0.7 ? 0 : 15)
          }
          await pass(isCostly ? 10_000 : 3000)
        }
        // The first members are a megabyte, so the first breaks fall among them.
        client.connect(nodes[1])
        await churn(200)
        const start = database.history.length
        for (const seen of watching) seen.crossings = []
        await churn(500)
        for (const [index, [, isMember]] of RULES.entries()) {
          const is = record => record !== null && isMember(parsed(record.json))
          const crossings = database.history.slice(start).filter(({ before, after }) => is(before) !== is(after))
          t.deepEqual(
            watching[index].crossings,
            crossings.map(({ id, after }) => `${is(after) ? 'enter' : 'leave'} ${id}`)
          )
          t.deepEqual(sorted(watching[index].held), sorted(membersOf(database, isMember)))
          t.is(watching[index].resyncs, 0)
        }
        t.true(nodes.some(node => node.status().pushes.patched > 0))
      })
    })

    test(`${title}: after moves, resets, outages and overflows, the members equal the query's`, async t => {
      await inWorld(
        { features, seed, edges: 2, settings: { scheduler, watchLimits: { queuedBytesPerConnection: 40_000 } } },
        async world => {
          const { nodes, database, random, pass, weather } = world
          const client = remoteClient(world, { maxDelayMs: 60 })
          const watching = rules.map(rule => follow(t, client, rule))
          const tests = RULES.map(([, isMember]) => isMember)
          client.connect(nodes[2])
          for (let round = 0; round < 4; round++) {
            let heal = () => {}
            for (let step = 0; step < 150; step++) {
              const dice = random()
              if (dice < 0.01) client.connect(nodes[Math.floor(3 * random())])
              else if (dice < 0.015) database.prune()
              else if (dice < 0.03) database.isDown = !database.isDown && random() < 0.5
              else if (dice < 0.035) heal = (heal(), weather.partition(new Set(['peer1'])))
              else if (dice < 0.08) {
                const [x, y] = [random() / 2, random() / 2]
                watching[0].watch.move(intersectsBox([x, y, x + 0.4, y + 0.4]))
                tests[0] = inBox([x, y, x + 0.4, y + 0.4])
              }
              change(world, { isBulk: random() < 0.004 })
              await pass(random() < 0.8 ? 0 : 100)
            }
            heal()
            database.isDown = false
            await pass(20_000)
            for (const [index, isMember] of tests.entries())
              t.deepEqual(sorted(watching[index].held), sorted(membersOf(database, isMember)))
          }
          client.disconnect()
          for (const node of nodes)
            t.like(node.status().pushes, { subscribers: 0, rules: 0, queued: 0, queuedBytes: 0, backlogBytes: 0 })
        }
      )
    })
  }
}
