import assert from 'node:assert/strict'
import test from 'ava'
import fc from 'fast-check'
import { BoxIndex } from '../../../dist/model/geometry/box-index.js'
import { EVERYWHERE, isTile, regionOf, tilesOf, touchesRegion } from '../../../dist/push/sync/tiles.js'
import { checkProperty } from '../../support/filters.js'

const side = fc.constantFrom(0, 2 ** -14, 0.001, 0.25, 1, 7, 360)
const box = fc
  .tuple(
    fc.constantFrom(-180, -1, 0, 0.25, 0.2501, 6.0839, 180),
    fc.constantFrom(-90, 0, 0.25, 50.7753, 90),
    side,
    side
  )
  .map(([west, south, width, height]) => [west, south, Math.min(180, west + width), Math.min(90, south + height)])
const meet = (a, b) => a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3]

const boxesOf = tiles => tiles.flatMap(({ level, key }) => regionOf(level, [key]))

function found(index, envelope) {
  const items = new Set()
  index.visit(envelope, item => items.add(item))
  return items
}

test('a few tiles cover any box', t => {
  checkProperty(t, 500, [box], own => {
    const tiles = tilesOf([own])
    assert.ok(tiles.every(isTile) && tiles.length <= 24)
    const region = tiles.flatMap(({ level, key }) => regionOf(level, [key]))
    for (const x of [own[0], (own[0] + own[2]) / 2, own[2]])
      for (const y of [own[1], own[3]]) assert.ok(touchesRegion([x, y, x, y], region))
  })
})

test('the index finds exactly the items whose tiles an envelope touches, and none that was deleted', t => {
  checkProperty(t, 300, [fc.array(box, { maxLength: 8 }), box], (boxes, envelope) => {
    const index = new BoxIndex()
    const tiles = boxes.map(own => tilesOf([own]))
    tiles.forEach((own, item) => index.add(item, boxesOf(own)))
    index.delete(0)
    const items = found(index, envelope)
    tiles.forEach((own, item) => {
      assert.equal(items.has(item), item > 0 && own.some(({ level, key }) => meet(regionOf(level, [key])[0], envelope)))
      if (item > 0 && meet(boxes[item], envelope)) assert.ok(items.has(item))
    })
  })
})

test('only EVERYWHERE holds a null geometry, and edge tiles hold what lies beyond the world', t => {
  const index = new BoxIndex()
  index.add('all', regionOf(EVERYWHERE.level, [EVERYWHERE.key]))
  index.add('edge', boxesOf(tilesOf([[179, 0, 180, 1]])))
  t.deepEqual([[...found(index, null)], [...found(index, [200, 0.5, 200, 0.5])]], [['all'], ['all', 'edge']])
  t.deepEqual(
    [tilesOf(null), isTile({ level: 99, key: 0 }), isTile({ level: 0, key: -1 })],
    [[EVERYWHERE], false, false]
  )
})
