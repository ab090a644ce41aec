import test from 'ava'
import { seededRandom } from '../../dist/runtime/random.js'
import { TimeSlices } from '../../dist/runtime/time-slices.js'

const SLICE_MS = 10
const MAX_STEP_MS = 3

/** A clock that only `work` advances. `workMsByTurn` says how long each turn of the event loop was held. */
function busyLoop({ hasNextTurn }) {
  let nowMs = 0
  const workMsByTurn = [0]
  const nextTurn = action =>
    setImmediate(() => {
      workMsByTurn.push(0)
      action()
    })
  const clock = {
    now: () => nowMs,
    after: (_, action) => nextTurn(action),
    nextTurn: hasNextTurn ? nextTurn : undefined
  }
  const random = seededRandom(1)
  const work = () => {
    const ms = random() * MAX_STEP_MS
    nowMs += ms
    workMsByTurn[workMsByTurn.length - 1] += ms
  }
  return { slices: new TimeSlices(clock, SLICE_MS), work, workMsByTurn }
}

for (const hasNextTurn of [true, false]) {
  test(`one long job yields once a slice, on a clock ${hasNextTurn ? 'with' : 'without'} nextTurn`, async t => {
    const { slices, work, workMsByTurn } = busyLoop({ hasNextTurn })
    for (let step = 0; step < 500; step++) {
      if (slices.isOver) await slices.pause()
      work()
    }
    // The step after a pause comes before the check that begins the next slice.
    t.true(Math.max(...workMsByTurn) <= SLICE_MS + 2 * MAX_STEP_MS)
    t.true(Math.min(...workMsByTurn.slice(0, -1)) > SLICE_MS)
  })
}

test('many short jobs that wake together share each slice', async t => {
  const { slices, work, workMsByTurn } = busyLoop({ hasNextTurn: true })
  await Promise.all(
    Array.from({ length: 200 }, async () => {
      while (slices.isOver) await slices.pause()
      work()
    })
  )
  t.true(Math.max(...workMsByTurn) <= SLICE_MS + MAX_STEP_MS)
  t.true(Math.min(...workMsByTurn.slice(0, -1)) > SLICE_MS)
})

test('a pause outside a slice does not wait for the event loop', async t => {
  const { slices, workMsByTurn } = busyLoop({ hasNextTurn: true })
  await slices.pause()
  t.deepEqual(workMsByTurn, [0])
})
