// How many changes a second one peer matches against its fences, and how that falls from 10,000 fences to 100,000.
// Usage: node bench/fences.js [--fences 100000] [--changes 200000] [--degrees 1]
import { availableParallelism, cpus } from 'node:os'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { distance } from '@turf/turf'
import { packFeatures } from '../dist/model/feature/record.js'
import { intersectsBox } from '../dist/model/filter/expression.js'
import { EARTH_RADIUS_METERS } from '../dist/model/geometry/sphere.js'
import { startNode } from '../dist/peer/node/node.js'
import { silentLog } from '../dist/runtime/log.js'
import { seededRandom } from '../dist/runtime/random.js'
import { systemClock } from '../dist/runtime/system-clock.js'
import { VirtualTestbed } from '../dist/sim/engine/virtual/network.js'
import { MemoryIndex } from '../dist/sim/workload/data/memory-source.js'

const TARGET_PER_SECOND = 20_000
const TARGET_SHARE = 0.5
const VEHICLES = 10_000
const PAGE_CHANGES = 1000
const FENCES_PER_CONNECTION = 100
const CHECKED_FENCES = 300
const ROUNDS = 5
const METERS_PER_DEGREE = (EARTH_RADIUS_METERS * Math.PI) / 180

const { values } = parseArgs({
  options: Object.fromEntries(
    Object.entries({ fences: '100000', changes: '200000', degrees: '1' }).map(([name, value]) => [
      name,
      { type: 'string', default: value }
    ])
  )
})
const [mostFences, changeCount, degrees] = [values.fences, values.changes, values.degrees].map(Number)
if (!(mostFences >= 10 && changeCount >= 2 * ROUNDS * PAGE_CHANGES && degrees > 0))
  throw new Error('Give at least 10 fences, 10000 changes and an area.')

const collection = {
  id: 'vehicles',
  title: 'Vehicles',
  extent: [0, 0, degrees, degrees],
  featureCount: VEHICLES,
  sample: [],
  gridLevel: 5,
  geometryName: 'geometry',
  typeProperty: 'type',
  typeParents: {},
  properties: { type: 'string', speed: 'number' }
}

/** A box, a circle or a diamond, 100 to 500 m across, with a test of its own for a point. */
function makeFence(index, random) {
  const [x, y, radiusMeters] = [degrees * random(), degrees * random(), 50 + 200 * random()]
  const r = radiusMeters / METERS_PER_DEGREE
  if (index % 3 === 0)
    return {
      filter: intersectsBox([x - r, y - r, x + r, y + r]),
      holds: ([u, v]) => Math.abs(u - x) <= r && Math.abs(v - y) <= r
    }
  if (index % 3 === 1)
    return {
      filter: { op: 'near', center: [x, y], radiusMeters },
      holds: at => Math.abs(at[1] - y) < 2 * r && distance([x, y], at, { units: 'meters' }) <= radiusMeters
    }
  const geometry = {
    type: 'Polygon',
    coordinates: [
      [
        [x - r, y],
        [x, y - r],
        [x + r, y],
        [x, y + r],
        [x - r, y]
      ]
    ]
  }
  return {
    filter: { op: 'spatial', relation: 'intersects', left: { kind: 'geometry' }, right: { kind: 'shape', geometry } },
    holds: ([u, v]) => Math.abs(u - x) + Math.abs(v - y) <= r
  }
}

/** Vehicles that each move up to 150 m at a time, as pages of a change log. */
function makeTraffic(random) {
  const places = Array.from({ length: VEHICLES }, () => [degrees * random(), degrees * random()])
  const featureOf = id => ({
    id,
    geometry: { type: 'Point', coordinates: places[id] },
    properties: { type: 'bus', speed: Math.round(200 * random()) / 10 }
  })
  const first = packFeatures(
    places.map((_, id) => featureOf(id)),
    'type'
  )
  const current = [...first]
  const moves = []
  const pages = []
  while (moves.length < changeCount) {
    const features = Array.from({ length: PAGE_CHANGES }, () => {
      const id = Math.floor(VEHICLES * random())
      moves.push([
        places[id],
        (places[id] = places[id].map(each => each + ((random() - 0.5) * 300) / METERS_PER_DEGREE))
      ])
      return featureOf(id)
    })
    pages.push(
      packFeatures(features, 'type').map((after, i) => ({
        position: pages.length * PAGE_CHANGES + i + 1,
        collection: 'vehicles',
        id: after.id,
        before: current[after.id],
        after: (current[after.id] = after)
      }))
    )
  }
  return { first, moves, pages }
}

async function measure(fenceCount) {
  const random = seededRandom(1)
  const { first, moves, pages } = makeTraffic(random)
  const index = new MemoryIndex(collection, first)
  let released = 0
  const read = async (after = 0) => {
    await nextTurn()
    const changes = after / PAGE_CHANGES < released ? pages[after / PAGE_CHANGES] : []
    return {
      changes,
      position: after + changes.length,
      more: changes.length > 0,
      isBehind: false,
      tracked: ['vehicles']
    }
  }
  const source = {
    catalog: { dataset: 'fences', collections: [collection] },
    query: async query => index.page(query),
    changes: { read, onWake() {} }
  }
  const { network } = await new VirtualTestbed({ latencyMs: 0, bytesPerSecond: Infinity, loss: 0 }, random).boot(0)
  const node = await startNode({ network, clock: systemClock, random, log: silentLog, source })
  const settle = async () => {
    await node.feed.catchUp({ sinceMs: systemClock.now(), position: 0 })
    while (node.watches.status().queued > 0) await nextTurn()
  }

  const checked = []
  const crossings = new Uint32Array(fenceCount)
  let events = 0
  const sink = {
    hasRoom: () => true,
    send({ kind, watch }) {
      if (kind !== 'progress') events++
      if (kind === 'enter' || kind === 'leave') crossings[watch]++
    },
    flush() {},
    close() {}
  }
  const startedMs = performance.now()
  for (let id = 0; id < fenceCount;) {
    const subscriber = node.watches.subscribe(sink)
    await Promise.all(
      Array.from({ length: Math.min(FENCES_PER_CONNECTION, fenceCount - id) }, () => {
        const fence = makeFence(id, random)
        if (id < CHECKED_FENCES) checked.push(fence)
        return subscriber.start(id++, { collection: 'vehicles', filter: fence.filter })
      })
    )
  }
  await settle()
  const startsPerSecond = (1000 * fenceCount) / (performance.now() - startedMs)
  crossings.fill(0)
  events = 0

  const rates = []
  const cpuBefore = process.cpuUsage()
  for (let round = 1; round <= ROUNDS; round++) {
    const [fromMs, from] = [performance.now(), released]
    released = Math.floor((pages.length * round) / ROUNDS)
    await settle()
    rates.push((1000 * PAGE_CHANGES * (released - from)) / (performance.now() - fromMs))
  }
  const { user, system } = process.cpuUsage(cpuBefore)
  await node.stop()
  const expected = checked.map(({ holds }) =>
    moves.reduce((count, [from, to]) => count + Number(holds(from) !== holds(to)), 0)
  )
  return {
    fences: fenceCount,
    'changes a second': Math.round(rates.sort((a, b) => a - b)[ROUNDS >> 1]),
    'CPU µs per change': Number(((user + system) / moves.length).toFixed(1)),
    'events per change': Number((events / moves.length).toFixed(2)),
    'fences started a second': Math.round(startsPerSecond),
    'crossings checked': expected.reduce((a, b) => a + b),
    'fences wrong': expected.filter((count, id) => count !== crossings[id]).length
  }
}

console.log(`${cpus()[0].model}, ${availableParallelism()} cores, Node ${process.versions.node}`)
console.log(
  `${VEHICLES} vehicles and all fences share a square of ${degrees} degrees. ` +
    `From the log's pages in memory to the sinks; the median of ${ROUNDS} rounds.`
)
const few = await measure(Math.round(mostFences / 10))
const many = await measure(mostFences)
const share = many['changes a second'] / few['changes a second']
console.table([few, many])
console.table({
  [`changes a second against ${mostFences} fences`]: { measured: many['changes a second'], target: TARGET_PER_SECOND },
  'share of the rate against a tenth as many': { measured: Number(share.toFixed(2)), target: TARGET_SHARE }
})
if (
  many['changes a second'] < TARGET_PER_SECOND ||
  share <= TARGET_SHARE ||
  few['fences wrong'] + many['fences wrong'] > 0
)
  process.exitCode = 1
