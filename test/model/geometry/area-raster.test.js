import test from 'ava'
import { AreaRaster } from '../../../dist/model/geometry/area-raster.js'
import { outlineOfGeometry } from '../../../dist/model/geometry/outline.js'
import { seededRandom } from '../../../dist/runtime/random.js'

test('a raster decides most small boxes, and always as the exact tests do', t => {
  const random = seededRandom(1)
  let [asked, decided, wrong] = [0, 0, 0]
  for (let round = 0; round < 300; round++) {
    // On a lattice, vertices and boxes fall on the borders of pixels and on each other.
    const snap = round % 2 === 0 ? share => Math.round(share * 64) / 64 : share => share
    const size = [1, 1e-7, 100][round % 3]
    const place = (spread = 1) => [6, -40].map(start => start + size * snap(0.5 + spread * (random() - 0.5)))
    const ring = corners => [...corners, corners[0]]
    const some = count => Array.from({ length: count }, () => place())
    const frame = [
      [6, -40],
      [6 + size, -40],
      [6 + size, -40 + size],
      [6, -40 + size]
    ]
    const outline = outlineOfGeometry({
      type: 'GeometryCollection',
      geometries: [
        { type: 'Polygon', coordinates: [ring(round % 4 === 0 ? frame : some(5)), ring(some(3))] },
        { type: 'LineString', coordinates: some(2) },
        { type: 'Point', coordinates: place() }
      ]
    })
    const raster = AreaRaster.of(outline)
    for (let i = 0; i < 500; i++) {
      const [x, y] = place(1.2)
      const box = [x, y, x + size * snap(0.2 * random() ** 6), y + size * snap(0.2 * random() ** 6)]
      const covers = raster.covers(Float64Array.from(box), 0)
      asked++
      if (covers === undefined) continue
      decided++
      if (outline.edgeMeetsBox(box) || covers !== outline.areaContains(x, y)) wrong++
    }
  }
  t.is(wrong, 0)
  t.true(decided > asked / 2)
})
