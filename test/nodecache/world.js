import { packFeatures } from '../../dist/model/feature/record.js'
import { and, instanceOf, intersectsBox } from '../../dist/model/filter/expression.js'
import { relates } from '../../dist/model/geometry/relate.js'
import { Layouts } from '../../dist/model/grid/cells.js'
import { DEFAULT_BOUNDS } from '../../dist/model/query/freshness.js'
import { NodeCache } from '../../dist/nodecache/node-cache.js'
import { QueryCoordinator } from '../../dist/nodecache/read/query-coordinator.js'
import { OriginAccess } from '../../dist/origin/origin-access.js'
import { Follower } from '../../dist/push/sync/follower.js'
import { sleep } from '../../dist/runtime/clock.js'
import { LimitCounter } from '../../dist/runtime/limit-counter.js'
import { silentLog } from '../../dist/runtime/log.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { Timeline } from '../../dist/sim/engine/virtual/timeline.js'
import { ChangingDatabase } from '../../dist/sim/workload/data/changing-database.js'
import { changingSource } from '../../dist/sim/workload/data/changing-source.js'
import { MemoryIndex } from '../../dist/sim/workload/data/memory-source.js'

/** Its cells are whole degrees. */
const COLLECTION = {
  id: 'places',
  gridLevel: 0,
  geometryName: 'geometry',
  typeProperty: 'type',
  typeParents: {},
  properties: {}
}
export const layouts = new Layouts({ collections: [COLLECTION] })
export const point = (...coordinates) => ({ type: 'Point', coordinates })
export const idsOf = ({ records }) => records.map(({ id }) => id).sort((a, b) => a - b)
export const textsOf = ({ records }) => records.map(({ json }) => Buffer.from(json).toString()).sort()

/**
 * A cafe and a shop in each of the cells 0, 1 and 2 along the equator, and road 7 through all three. Cell 3 is empty.
 */
export const FEATURES = [
  ...[0, 1, 2].flatMap(x =>
    ['amenity/cafe', 'shop'].map((type, i) => ({
      id: 2 * x + i + 1,
      geometry: point(x + 0.5, 0.5),
      properties: { type }
    }))
  ),
  {
    id: 7,
    geometry: {
      type: 'LineString',
      coordinates: [
        [0.1, 0.2],
        [2.9, 0.2]
      ]
    },
    properties: { type: 'road' }
  }
]

export const cellKey = x => layouts.of('places').grid.cellAt(x + 0.5, 0.5)
export const describe = (xs, types = 'all') => ({ collection: 'places', groups: [{ types, cells: xs.map(cellKey) }] })

/** Plays a script on virtual time, with a changing database that origins and caches can be put in front of. */
export async function inWorld(script, { features = FEATURES, seed = 1, statistics } = {}) {
  const collection = { ...COLLECTION, ...statistics }
  const layouts = new Layouts({ collections: [collection] })
  const clock = new Timeline()
  const context = { clock, random: seededRandom(seed), log: silentLog, limits: new LimitCounter() }
  const database = new ChangingDatabase(new MemoryIndex(collection, packFeatures(features, 'type')), clock)
  let followers = 0

  /** `wrap` may replace members of the source. */
  async function startOrigin(wrap = () => ({})) {
    const source = changingSource(database, context, { queries: 0, features: 0 })
    const origin = new OriginAccess({ ...source, ...wrap(source) }, layouts, context, 250)
    await origin.tail.catchUp({ sinceMs: clock.now(), position: -1 })
    return origin
  }

  function startCache(parent, settings) {
    const feed = new Follower(parent, layouts, context, {
      id: `follower ${++followers}`,
      confirmMs: 250,
      wantsPatches: true
    })
    const cache = new NodeCache(
      { source: parent, feed, layouts, relate: relates, ...context },
      { capacityBytes: 2 ** 24, ...settings }
    )
    const coordinator = new QueryCoordinator(
      { layouts, cells: cache, backend: parent, isTracked: () => true },
      clock,
      DEFAULT_BOUNDS
    )
    const askBox = (box, { type, ...rest } = {}) =>
      coordinator.query({
        collection: 'places',
        filter: and([intersectsBox(box), instanceOf(type === undefined ? 'all' : [type])]),
        limit: 1000,
        ...rest
      })
    return {
      feed,
      cache,
      coordinator,
      askBox,
      ask: (first, last, options) => askBox([first + 0.01, 0.01, last + 0.99, 0.99], options)
    }
  }

  const write = (one, options) => database.write({ writes: [{ collection: 'places', ...one }] }, options)
  await clock.run(() =>
    script({ ...context, collection, layouts, database, startOrigin, startCache, write, wait: ms => sleep(clock, ms) })
  )
}
