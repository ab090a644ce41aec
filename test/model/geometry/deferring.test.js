import test from 'ava'
import { Deferral, filterInTurns } from '../../../dist/model/filter/deferral.js'
import { compileFilter } from '../../../dist/model/filter/evaluate.js'
import { compileBoxes, compileNear, compileSpatial } from '../../../dist/model/filter/predicates/spatial.js'
import { deferring } from '../../../dist/model/geometry/deferring.js'
import { limitSteps } from '../../../dist/model/geometry/steps.js'
import { piecesOf } from '../../../dist/model/geometry/pieces.js'
import { relates } from '../../../dist/model/geometry/relate.js'
import { MAX_DISTANCE_METERS, distanceMeters, recordDistanceMeters } from '../../../dist/model/geometry/sphere.js'
import { GeometryThreads } from '../../../dist/peer/node/geometry-threads.js'
import { Job } from '../../../dist/runtime/job.js'
import { LimitCounter } from '../../../dist/runtime/limit-counter.js'
import { systemClock } from '../../../dist/runtime/system-clock.js'
import { collectionWith, recordOf, spatial } from '../../support/filters.js'
import * as oracle from '../../support/geometry-oracle.js'

const DEGREE_METERS = MAX_DISTANCE_METERS / 180
const MATRIX_RELATIONS = ['within', 'contains', 'equals', 'touches', 'overlaps', 'crosses']
const newJob = limits => new Job(systemClock, limits)

/** A ring round (0, 0). With a `stride`, it joins points that are so many apart, and crosses itself. */
function ring(count, { stride = 1, degrees = 0.5 } = {}) {
  const path = Array.from({ length: count }, (_, i) => (2 * Math.PI * ((i * stride) % count)) / count).map(angle =>
    [Math.cos(angle), Math.sin(angle)].map(part => Math.round(part * degrees * 1e7) / 1e7)
  )
  return { type: 'Polygon', coordinates: [[...path, path[0]]] }
}

function stepsOf(action) {
  limitSteps(1e9)
  action()
  return 1e9 - limitSteps(Infinity)
}

// The threads do not keep the process alive.
const keepAlive = setInterval(() => {}, 1000)
test.after.always(() => clearInterval(keepAlive))

test('once a large feature is indexed, a test reads little of it', t => {
  const record = recordOf(ring(100_000))
  const tests = [
    compileBoxes([[0.1, 0.1, 0.2, 0.2]]),
    compileBoxes([[0.45, 0.45, 0.46, 0.46]]),
    compileNear([0.45, 0.45], 15_000),
    compileSpatial(spatial('contains', ring(20, { degrees: 0.1 })), relates)
  ]
  t.deepEqual(
    tests.map(holds => holds(record)),
    [true, false, false, true]
  )
  for (const holds of tests) t.true(stepsOf(() => holds(record)) < 20_000)
  t.true(stepsOf(() => recordDistanceMeters([120, 30], record)) < 100_000)
  t.true(record.pack.columns.get('outlines').bytes < 0.1 * record.byteLength)
})

test('a large feature is indexed in turns, by all the queries that wait for it', async t => {
  const record = recordOf(ring(50_000))
  const matches = compileBoxes([[0.1, 0.1, 0.2, 0.2]], true)
  t.throws(() => matches(record), { instanceOf: Deferral })
  let pauses = 0
  const job = { isDue: true, pause: async () => pauses++ }
  t.deepEqual((await Promise.all([1, 2].map(() => filterInTurns([record], matches, job)))).flat().length, 2)
  t.true(pauses > 20 && pauses < 50)
})

test('a long test is deferred, and without threads it is then run here', async t => {
  const geometry = ring(2000)
  const record = recordOf(geometry)
  for (const relation of ['equals', 'touches']) {
    const matches = compileFilter(spatial(relation, geometry), collectionWith(), relates, { mayDefer: true })
    t.throws(() => matches(record), { instanceOf: Deferral })
    t.is((await filterInTurns([record], matches, newJob())).length, Number(relation === 'equals'))
  }
  // From its middle, no part of a ring is further than another.
  const line = recordOf({ type: 'LineString', coordinates: ring(20_000).coordinates[0] })
  const metersTo = deferring(each => recordDistanceMeters([0, 0], each), { op: 'distance', center: [0, 0] })
  t.is((await filterInTurns([line], each => Math.abs(metersTo(each) - DEGREE_METERS / 2) < 1, newJob())).length, 1)
})

test('many short tests of one feature pause between them, and none is run twice', async t => {
  const record = recordOf(oracle.boxGeometry([0, 0, 1, 1]))
  const args = Array.from({ length: 100 }, (_, i) => spatial('touches', [1, 0, 2 + i, 1]))
  let matrices = 0
  let pauses = 0
  const relate = (...pair) => ++matrices > 0 && relates(...pair)
  const matches = compileFilter({ op: 'and', args }, collectionWith(), relate, { mayDefer: true })
  t.is((await filterInTurns([record], matches, { isDue: false, pause: async () => pauses++ })).length, 1)
  t.is(matrices, 100)
  t.true(pauses > 2)
})

test('a matrix is built only from the parts near the feature, and agrees with the whole', t => {
  const boxes = Array.from({ length: 36 }, (_, i) => [3 * (i % 6), 3 * Math.floor(i / 6)]).map(([x, y]) => [
    x,
    y,
    x + 2,
    y + 2
  ])
  const polygons = boxes.map(box => oracle.boxGeometry(box).coordinates)
  const literals = [
    { type: 'MultiPolygon', coordinates: polygons },
    { type: 'MultiLineString', coordinates: polygons.map(([path]) => path.slice(1)) },
    { type: 'MultiPoint', coordinates: polygons.map(([path]) => path[0]) },
    { type: 'Polygon', coordinates: [oracle.boxGeometry([-1, -1, 20, 20]).coordinates[0], ...polygons.flat()] },
    { type: 'GeometryCollection', geometries: boxes.map(oracle.boxGeometry) }
  ]
  const features = [
    [3, 3, 5, 5],
    [3, 3, 4, 4],
    [2, 3, 3, 5],
    [3, 3, 6, 4],
    [3, 3, 3, 3],
    [3, 3, 3, 5],
    [2, 3, 4, 3],
    [2, 2, 6, 6]
  ]
  const relate = (relation, a, b) => {
    t.true(piecesOf(b).paths.length <= 10)
    return relates(relation, a, b)
  }
  for (const literal of literals) {
    for (const geometry of features.map(oracle.boxGeometry)) {
      t.deepEqual(
        MATRIX_RELATIONS.map(relation => compileSpatial(spatial(relation, literal), relate)(recordOf(geometry))),
        MATRIX_RELATIONS.map(relation => oracle.relates(relation, geometry, literal)),
        `${JSON.stringify(geometry)} and a ${literal.type}`
      )
    }
  }
})

test('a thread answers every kind of question', async t => {
  const threads = new GeometryThreads(new LimitCounter(), { quickMs: 60_000 })
  const geometry = ring(1000)
  const questions = [
    spatial('equals', geometry),
    { op: 'boxes', boxes: [[0.45, 0.45, 1, 1]] },
    { op: 'near', center: [1, 0], radiusMeters: DEGREE_METERS },
    { op: 'distance', center: [1, 1] }
  ]
  const answers = await Promise.all(questions.map(question => threads.answer(question, recordOf(geometry), newJob())))
  t.deepEqual(answers, [true, false, true, distanceMeters([1, 1], geometry)])
})

test('an endless test ends at its deadline or abort, and one that overstays starts again in the slow lane', async t => {
  const limits = new LimitCounter()
  const threads = new GeometryThreads(limits, { laneThreads: 1, quickMs: 60_000 })
  const tangle = ring(1501, { stride: 750 })
  const endless = job => threads.answer(spatial('equals', tangle), recordOf(tangle), job)
  const client = new AbortController()
  const running = endless(newJob({ signal: client.signal }))
  await t.throwsAsync(endless(newJob({ deadlineMs: systemClock.now() + 20 })), { message: /deadline/ })
  const behind = threads.answer(spatial('within', [0, 0, 2, 2]), recordOf('POINT(1 1)'), newJob())
  client.abort(new Error('left'))
  await t.throwsAsync(running, { message: 'left' })
  t.true(await behind)

  const patient = new GeometryThreads(limits, { laneThreads: 1, quickMs: 0 })
  t.true(await patient.answer(spatial('within', [0, 0, 2, 2]), recordOf('POINT(1 1)'), newJob()))
  t.true(limits.counts.threads > 0)
  t.is(limits.counts.quickLane, 1)
})
