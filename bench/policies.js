// The back end's time under each cache policy, on Aachen in PostGIS. Every answer is checked against a scan.
// It prints the time measured, and that of a model fitted to PostGIS, which a busy machine does not disturb.
// Usage: node bench/policies.js [--queries 2000] [--seed 1] [--only PATTERN] [--model]
// With --model, a table in memory answers, and the cache sees the model's time: the figures then depend on the
// arguments alone.
import { deepStrictEqual } from 'node:assert/strict'
import { parseArgs } from 'node:util'
import { openSource } from '../dist/backend/open-source.js'
import { totalByteLength } from '../dist/model/feature/record.js'
import { and, instanceOf, intersectsBox } from '../dist/model/filter/expression.js'
import { listenForPeers } from '../dist/peer/listen.js'
import { startNode } from '../dist/peer/node/node.js'
import { silentLog as log } from '../dist/runtime/log.js'
import { seededRandom } from '../dist/runtime/random.js'
import { systemClock } from '../dist/runtime/system-clock.js'
import { loadDataset } from '../dist/sim/workload/data/dataset.js'
import { loadAachen, startPostgis } from '../test/support/postgis.js'
import { CROWDED_SPOT, HARD_TRACES, LARGE_CACHE_TRACES, SMALL_CACHE_TRACES } from './support/traces.js'

/**
 * The model's cost of a call, of a row that the index finds, and of a feature that is sent. Counting an answer of
 * several pages is a second call.
 */
const MODEL_MS = { call: 1, row: 0.0007, feature: 0.007 }
const CACHE_SHARE = 0.1
const SCAN_TARGET = 0.8
const OTHER_TARGET = 1
/** A ratio this far over its target is printed, but does not fail the run: seeds differ by as much. */
const TOLERANCE = 0.05
const HARD_TARGET = 1.5
const CALLS_PER_100_TARGET = 3

const { values } = parseArgs({
  options: {
    queries: { type: 'string', default: '2000' },
    seed: { type: 'string', default: '1' },
    only: { type: 'string', default: '' },
    model: { type: 'boolean' }
  }
})
const queries = Number(values.queries)
if (!(queries >= 1)) throw new Error('--queries must be at least 1')

const boxesOf = filter => (filter.op === 'spatial' ? [filter.right.box] : (filter.args?.flatMap(boxesOf) ?? []))
const idsOf = records => records.map(({ id }) => String(id)).sort()
const round = value => Number(value.toPrecision(3))

/** Plays the trace through a new peer, or with no settings straight at the back end. */
async function play(postgis, { collection, index, bruteForce }, trace, settings) {
  const cost = { calls: 0, features: 0, modelMs: 0, measuredMs: 0 }
  let busySinceMs
  let open = 0
  const source = {
    catalog: postgis.catalog,
    async query(query) {
      if (open++ === 0) busySinceMs = performance.now()
      const page = values.model ? index.page(query) : await postgis.query(query)
      if (--open === 0) cost.measuredMs += performance.now() - busySinceMs
      const rows = boxesOf(query.filter).reduce((total, box) => total + index.tree.search(...box).length, 0)
      cost.calls++
      cost.features += page.records.length
      cost.modelMs +=
        (page.more && query.count !== false ? 2 : 1) * (MODEL_MS.call + MODEL_MS.row * rows) +
        MODEL_MS.feature * page.records.length
      return page
    }
  }
  const clock = values.model
    ? {
        now: () => cost.modelMs,
        after: (delayMs, action) => {
          if (delayMs === 0) setImmediate(action)
          return () => {}
        }
      }
    : systemClock
  const node =
    settings &&
    (await startNode(
      { network: await listenForPeers({}, undefined, log), clock, random: seededRandom(1), log, source },
      { revalidateAfterMs: Infinity, ...settings }
    ))
  for (const { box, type, limit } of trace) {
    const filter = and([intersectsBox(box), instanceOf(type === null ? 'all' : [type])])
    const { records, matched } = await (node ?? source).query({ collection: collection.id, filter, limit })
    const expected = bruteForce.matches(box, type)
    deepStrictEqual([idsOf(records), matched], [idsOf(expected.slice(0, limit)), expected.length])
  }
  await node?.stop()
  return cost
}

/** `targetsOf` gives each trace's baseline and targets, by its name. */
async function compare(title, traces, length, settings, targetsOf) {
  const table = {}
  for (const [name, makeTrace] of Object.entries(traces).filter(([name]) =>
    new RegExp(values.only).test(`${title} ${name}`)
  )) {
    const dataset = await datasetOf(name.includes('dense') ? 'crowded' : 'aachen')
    const trace = makeTrace(dataset, seededRandom(Number(values.seed)), length)
    const costs = {}
    for (const cachePolicy of ['none', 'lru', 'benefit']) {
      costs[cachePolicy] = await play(
        postgis,
        dataset,
        trace,
        cachePolicy === 'none' ? undefined : { ...settings, cachePolicy }
      )
    }
    const times = field =>
      Object.values(costs)
        .map(cost => Math.round(cost[field]))
        .join(' / ')
    const { baseline, target, callsTarget } = targetsOf(name)
    const ratio = field => round(costs.benefit[field] / costs[baseline][field])
    const calls = round((100 * costs.benefit.calls) / trace.length)
    table[name] = {
      queries: trace.length,
      'model ms': times('modelMs'),
      [`÷ ${baseline}`]: ratio('modelMs'),
      ...(values.model ? {} : { 'measured ms': times('measuredMs'), [`measured ÷ ${baseline}`]: ratio('measuredMs') }),
      target,
      'calls per 100': calls,
      ...(callsTarget === undefined ? {} : { 'calls target': callsTarget })
    }
    if (ratio('modelMs') > target + TOLERANCE || calls > callsTarget) process.exitCode = 1
  }
  if (Object.keys(table).length === 0) return
  console.log(`${title}, from cold. Times are for no cache / lru / benefit; ratios and calls are benefit's.`)
  console.table(table)
}

const server = await startPostgis()
await loadAachen(server)
await server.query(`CREATE TABLE crowded (LIKE aachen INCLUDING ALL);
  INSERT INTO crowded SELECT * FROM aachen;
  INSERT INTO crowded (id, type, geom)
    SELECT -n, 'office/company', ST_Point(${CROWDED_SPOT}, 4326) FROM generate_series(1, 60000) n;
  ANALYZE crowded`)
const postgis = await openSource(server.url, { log, dataDir: '' })
const datasets = {}
const datasetOf = name => (datasets[name] ??= loadDataset(server.url, name))

const cacheBytes = CACHE_SHARE * totalByteLength((await datasetOf('aachen')).records)
await compare('A cache of 10% of the data', SMALL_CACHE_TRACES, queries, { cacheBytes }, name => ({
  baseline: 'lru',
  target: name.includes('scan') ? SCAN_TARGET : OTHER_TARGET
}))
await compare('A cache that holds it all', LARGE_CACHE_TRACES, Math.ceil(2.5 * queries), {}, name => ({
  baseline: 'lru',
  target: OTHER_TARGET,
  callsTarget: name.includes('subtype') ? undefined : CALLS_PER_100_TARGET
}))
for (const [size, settings] of Object.entries({ small: { cacheBytes }, large: {} })) {
  await compare(`Hard cases, ${size} cache`, HARD_TRACES, Math.ceil(queries / 50), settings, () => ({
    baseline: 'none',
    target: HARD_TARGET
  }))
}
await postgis.close()
await server.stop()
