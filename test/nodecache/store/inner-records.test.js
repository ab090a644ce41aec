import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { Runs } from '../../../dist/model/feature/pack.js'
import { packFeatures } from '../../../dist/model/feature/record.js'
import { countOf, runsOf, withLazyRecords, withRecordsOf } from '../../../dist/model/query/lazy-records.js'
import { repeatsIn } from '../../../dist/nodecache/read/repeats.js'
import { CoarseWindow, coarseBox } from '../../../dist/nodecache/store/coarse-boxes.js'
import { InnerRecords } from '../../../dist/nodecache/store/inner-records.js'
import { checkProperty } from '../../support/filters.js'

const CELL = [6, 50, 6.004, 50.003]
/** In and around the cell, on a step's very edge or just beside it. */
const degrees = axis =>
  fc
    .tuple(fc.integer({ min: -20, max: 146 }), fc.constantFrom(0, 0, -1e-14, 1e-14, 1e-6))
    .map(([step, nudge]) => CELL[axis] + ((CELL[axis + 2] - CELL[axis]) * step) / 126 + nudge)
const boxOf = ([x1, y1, x2, y2]) => [Math.min(x1, x2), Math.min(y1, y2), Math.max(x1, x2), Math.max(y1, y2)]
const box = fc.tuple(degrees(0), degrees(1), degrees(0), degrees(1)).map(boxOf)
const meets = (a, b) => a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3]

test('a coarse envelope rules out no box that it meets, and is held by none that it leaves', t => {
  const proofs = { apart: 0, held: 0 }
  const nudged = fc.tuple(box, fc.array(fc.constantFrom(0, -1e-14, 1e-14, 1e-4), { minLength: 4, maxLength: 4 }))
  const pairs = fc.oneof(
    fc.tuple(box, box),
    nudged.map(([base, nudges]) => [base, boxOf(base.map((side, i) => side + nudges[i]))])
  )
  checkProperty(t, 5000, [pairs], ([query, envelope]) => {
    const window = new CoarseWindow(query, CELL)
    const coarse = coarseBox(envelope, CELL)
    if (!window.mayMeet(coarse)) assert.ok(++proofs.apart && !meets(query, envelope))
    if (window.surelyHolds(coarse))
      assert.ok(
        ++proofs.held && [0, 1].every(axis => query[axis] <= envelope[axis] && envelope[axis + 2] <= query[axis + 2])
      )
  })
  t.true(proofs.apart > 200 && proofs.held > 20, JSON.stringify(proofs))
  t.true(
    new CoarseWindow([-Infinity, -Infinity, Infinity, Infinity], CELL).surelyHolds(
      coarseBox([6.001, 50.001, 6.002, 50.002], CELL)
    )
  )
})

test('repeated ids are found among ids of every kind, and in tables of every size', t => {
  const id = fc.oneof(
    fc.integer({ min: -9, max: 9 }),
    fc.integer({ min: -3, max: 3 }).map(high => high * 2 ** 32 + 1),
    fc.constantFrom('1', '', 1.5, 2n ** 60n)
  )
  checkProperty(t, 500, [fc.array(id, { maxLength: 40 })], ids => {
    const expected = [...ids.keys()].filter(index => ids.indexOf(ids[index]) < index)
    assert.deepEqual(repeatsIn(ids), expected)
  })
  t.deepEqual(repeatsIn([...Array(40_000).keys(), 7]), [40_000])
})

test("after any changes, a cell's columns give what a map of its points gives", t => {
  const point = fc.record({
    id: fc.nat(30),
    type: fc.constantFrom('a', 'a/b', 'c', null),
    x: degrees(0),
    y: degrees(1)
  })
  const recordOf = ({ id, type, x, y }) =>
    packFeatures([{ id, geometry: { type: 'Point', coordinates: [x, y] }, properties: { type } }], 'type')[0]
  const first = fc.uniqueArray(point, { selector: ({ id }) => id, maxLength: 30, size: 'max' })
  checkProperty(t, 300, [first, fc.array(fc.tuple(point, fc.boolean())), box], (points, changes, query) => {
    const expected = new Map(points.map(each => [each.id, each]))
    const inner = new InnerRecords(points.map(recordOf), CELL)
    for (const [changed, isDeleted] of changes) {
      inner.replace(changed.id, isDeleted ? null : recordOf(changed))
      if (isDeleted) expected.delete(changed.id)
      else expected.set(changed.id, changed)
    }
    const texts = records => records.map(({ id, type, json }) => `${id} ${type} ${Buffer.from(json)}`).sort()
    assert.equal(inner.size, expected.size)
    assert.deepEqual(texts(inner.records()), texts([...expected.values()].map(recordOf)))
    assert.deepEqual(texts([...Array(31).keys()].flatMap(id => inner.find(id) ?? [])), texts(inner.records()))

    const geometry = () => assert.fail('a point needs no exact test')
    const scan = inner.beginScan(new CoarseWindow(query, CELL), type => type !== 'c')
    for (const { id } of points) inner.replace(id, null)
    assert.ok(inner.advance(scan, { box: query, isBoxOnly: true, geometry, stretchBytes: 1 }))
    const { bounds } = scan
    const scanned = inner.ids.filter((_, slot) => bounds.filter(bound => bound <= slot).length % 2 === 1)
    const changedIds = new Set(changes.map(([{ id }]) => id))
    const wanted = points.filter(
      ({ id, type, x, y }) => !changedIds.has(id) && type !== 'c' && meets(query, [x, y, x, y])
    )
    assert.deepEqual(scanned.sort(), wanted.map(({ id }) => id).sort())
  })
})

test('a page of runs makes its records only when they are read, and a copy of it may be given others', t => {
  const records = packFeatures(
    [1, 2, 3].map(id => ({ id, geometry: null, properties: {} })),
    'type'
  )
  let reads = 0
  const page = withRecordsOf(
    { more: false },
    withLazyRecords({}, { runs: new Runs().addRecords(records), records: () => ++reads && records })
  )
  t.deepEqual([countOf(page), runsOf(page).bounds, reads], [3, [0, 3], 0])
  t.deepEqual({ ...page }, { more: false, records })
  const shortened = { ...page, records: records.slice(1) }
  t.deepEqual([countOf(shortened), runsOf(shortened).bounds], [2, [1, 3]])
})
