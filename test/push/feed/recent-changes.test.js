import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import test from 'ava'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { versionOf } from '../../../dist/model/feature/version.js'
import { PrecedenceLists } from '../../../dist/push/delivery/precedence-lists.js'
import { RecentChanges } from '../../../dist/push/feed/recent-changes.js'
import { idsOf, inWorld, point } from '../../nodecache/world.js'

const MIB = 2 ** 20

/** A change as the back ends' logs make it: `before` and `after` are each in a pack of their own. */
function changeAt(position) {
  const [before, after] = [0, 1].map(
    lap =>
      packFeatures([{ id: position, geometry: point(6, 50), properties: { lap, name: 'x'.repeat(100) } }], 'type')[0]
  )
  return { position, collection: 'buses', id: position, before, after }
}

test.serial('a burst of changes takes no more memory than the limit', t => {
  setFlagsFromString('--expose-gc')
  const collectGarbage = runInNewContext('gc')
  const usedBytes = () => {
    collectGarbage()
    collectGarbage()
    const { heapUsed, arrayBuffers } = process.memoryUsage()
    return heapUsed + arrayBuffers
  }
  const before = usedBytes()
  const recent = new RecentChanges()
  for (let position = 1; position <= 30_000; position++) recent.add([changeAt(position)], 0)
  const mebibytes = (usedBytes() - before) / MIB
  t.true(mebibytes > 16 && mebibytes < 32, `${mebibytes} MiB`)
  t.is(recent.after(recent.floor).length, 30_000 - recent.floor)
})

test.serial('at a steady rate two minutes of changes are kept, and after it a few stay for good', t => {
  const recent = new RecentChanges()
  const kept = []
  for (let second = 0; second < 300; second++) {
    recent.add(
      Array.from({ length: 20 }, (_, i) => changeAt(20 * second + i + 1)),
      1000 * second
    )
    kept.push(recent.after(0).length)
  }
  t.true(kept.slice(120).every(count => count >= 20 * 105 && count <= 20 * 121))
  recent.add([], 86_400_000)
  const rest = recent.after(0)
  t.true(rest.length > 300 && rest.length < 500)
  t.deepEqual([rest[0].position, rest.at(-1).position], [recent.floor + 1, 6000])
})

test.serial('a lazy cell that has slept past the changes in memory is read again', t =>
  inWorld(async ({ startOrigin, startCache, write, wait }) => {
    const { ask, cache } = startCache(await startOrigin(), { updates: 'lazy' })
    await ask(0, 0)
    await wait(1000)
    write({ op: 'update', id: '3', geometry: point(0.5, 0.5) })
    for (let i = 0; i < 600; i++) write({ op: 'update', id: '5', add: { visits: 1 } })
    await wait(130_000)
    t.deepEqual([idsOf(await ask(0, 0)), cache.usage.behindCells], [[1, 2, 3, 7], 1])
  })
)

test.serial(
  'the patches of a feature that has stopped changing are dropped, without counting as a limit reached',
  t => {
    const lists = new PrecedenceLists(MIB, () => t.fail())
    const changes = [1, 2, 3].map(changeAt)
    changes.forEach((change, i) => lists.add(change, 100_000 * i))
    t.deepEqual(
      changes.map(change => lists.patchesFor(change, versionOf(change.before), Infinity)?.length),
      [undefined, 1, 1]
    )
  }
)
