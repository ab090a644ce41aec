import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { boxContains } from '../../../dist/model/geometry/box.js'
import { DensitySampler } from '../../../dist/model/grid/density.js'
import { Grid, MAX_GRID_LEVEL, MIN_GRID_LEVEL } from '../../../dist/model/grid/grid.js'
import { seededRandom } from '../../../dist/runtime/random.js'
import { checkProperty } from '../../support/filters.js'

const level = fc.integer({ min: MIN_GRID_LEVEL, max: MAX_GRID_LEVEL })
const areaOf = boxes => boxes.reduce((sum, [west, south, east, north]) => sum + (east - west) * (north - south), 0)

test('a cover holds every point of its box, on borders and at the edge of the world too', t => {
  const quarters = fc.integer({ min: -8, max: 8 })
  const origin = fc.tuple(fc.constantFrom(-180, 0, 6.0839, 180), fc.constantFrom(-90, 0, 50.7753, 90))
  checkProperty(
    t,
    1000,
    [level, origin, fc.tuple(quarters, quarters, quarters, quarters)],
    (gridLevel, [x, y], steps) => {
      const grid = new Grid(gridLevel)
      const along = (start, limit, some) =>
        some.map(step => Math.max(-limit, Math.min(limit, start + (step * grid.cellDegrees) / 4))).sort((a, b) => a - b)
      const [[west, east], [south, north]] = [along(x, 180, steps.slice(0, 2)), along(y, 90, steps.slice(2))]
      const cells = grid.cover([west, south, east, north], 100)
      assert.ok(cells.every(cell => grid.has(cell) && grid.cellAt(...grid.center(cell)) === cell))
      for (const [px, py] of [
        [west, south],
        [east, south],
        [west, north],
        [east, north],
        [(west + east) / 2, (south + north) / 2]
      ]) {
        assert.ok(cells.some(cell => boxContains(grid.box(cell), [px, py, px, py])))
      }
    }
  )
})

test('a box of too many cells, or off the world, has no cover', t => {
  const grid = new Grid(0)
  t.is(grid.cover([0, 0, 2, 2], 4).length, 4)
  t.is(grid.cover([0, 0, 2, 2.5], 4), undefined)
  t.is(grid.cover([179, 0, 181, 1], 4), undefined)
})

test('rectangles cover exactly their cells', t => {
  const grid = new Grid(MIN_GRID_LEVEL)
  const all = grid.cover([-180, -90, 180, 90], 100)
  checkProperty(t, 300, [fc.subarray(all)], cells => {
    const rectangles = grid.rectangles(cells)
    assert.deepEqual(
      all.filter(cell => rectangles.some(box => boxContains(box, grid.box(cell)))),
      cells
    )
    assert.equal(areaOf(rectangles), areaOf(cells.map(cell => grid.box(cell))))
  })
  t.is(grid.rectangles(all).length, 1)
})

function densityOf(count, envelopeAt) {
  const sampler = new DensitySampler()
  for (let i = 0; i < count; i++) sampler.add(envelopeAt(i))
  return sampler.result(count)
}

test('the grid follows the density, and the sample follows the data', t => {
  const random = seededRandom(7)
  const count = 20_000
  const { gridLevel, sample, extent } = densityOf(count, i => {
    const [x, y] = [6 + i / count / 4, 50 + random() / 4]
    return [x, y, x, y]
  })
  const featuresPerCell = count * (4 * 2 ** -gridLevel) ** 2
  t.true(featuresPerCell > 50 && featuresPerCell <= 400)
  t.true(boxContains([6, 50, 6.25, 50.25], extent))
  t.is(sample.length, 1024)
  t.true(Math.abs(sample.filter(([x]) => x < 6.125).length - 512) < 60)
})

test('cells are no smaller than the features, and no data or one spot is no trouble', t => {
  t.true(2 ** -densityOf(2000, i => [i / 1000, 0, i / 1000 + 10, 10]).gridLevel >= 10)
  t.is(densityOf(2000, () => [1, 1, 1, 1]).gridLevel, MIN_GRID_LEVEL)
  t.like(densityOf(0), { extent: null, featureCount: 0, sample: [] })
})

test('a key of any level names one cell, which lies in its ancestors and in no other cell of their levels', t => {
  const place = fc.tuple(fc.double({ min: -180, max: 180, noNaN: true }), fc.double({ min: -90, max: 90, noNaN: true }))
  checkProperty(t, 1000, [level, level, level, place, place], (own, a, b, [x, y], elsewhere) => {
    const grid = new Grid(own)
    const [coarse, fine] = [Math.min(a, b), Math.max(a, b)]
    const cell = grid.atLevel(fine).cellAt(x, y)
    const alone = new Grid(fine)
    assert.ok(grid.has(cell))
    assert.equal(grid.levelOf(cell), fine)
    assert.deepEqual(grid.box(cell), alone.box(alone.cellAt(x, y)))
    for (const other of [grid.ancestor(cell, coarse), grid.atLevel(coarse).cellAt(...elsewhere)])
      assert.equal(grid.contains(other, cell), boxContains(grid.box(other), grid.box(cell)))
    assert.ok(grid.contains(grid.ancestor(cell, coarse), cell))
  })
})
