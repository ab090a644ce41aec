import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { systemClock } from '../../../dist/runtime/system-clock.js'
import { ChangingDatabase } from '../../../dist/sim/workload/data/changing-database.js'
import { changingSource } from '../../../dist/sim/workload/data/changing-source.js'
import { MemoryIndex } from '../../../dist/sim/workload/data/memory-source.js'
import { FIRST_FEATURES, Follower, changeContract, point } from '../../backend/change-contract.js'

function open() {
  const collection = { id: 'places', geometryName: 'geometry', typeProperty: 'type', typeParents: {}, properties: {} }
  const database = new ChangingDatabase(new MemoryIndex(collection, packFeatures(FIRST_FEATURES, 'type')), systemClock)
  return {
    database,
    collection: 'places',
    source: changingSource(database, { clock: systemClock, random: seededRandom(1) }, { queries: 0, features: 0 })
  }
}

changeContract(test, open)

test('the log can be pruned, reset, left off and out of reach, and the history keeps everything', async t => {
  const { database, source, collection } = open()
  const follower = await Follower.start(t, source, collection)
  const move = options =>
    database.write({ writes: [{ op: 'update', collection, id: '1', geometry: point(database.position, 0) }] }, options)
  move()
  database.prune()
  t.deepEqual(await follower.sync(), ['behind'])
  move({ isBulk: true })
  t.deepEqual(await follower.sync(), ['reset'])
  const track = database.untrack()
  move()
  t.deepEqual([await follower.read(), follower.tracked], [[], []])
  track()
  t.deepEqual([await follower.sync(), follower.tracked], [['reset'], [collection]])
  database.isDown = true
  await t.throwsAsync(follower.read(), { message: /cannot be reached/ })
  t.is(database.history.length, 3)
})
