import type { Feature } from '../../../model/feature/feature.js'
import { packFeatures } from '../../../model/feature/record.js'
import type { Box, Point } from '../../../model/geometry/box.js'
import { Dataset } from './dataset.js'

const GRID_LEVEL = 7
const CELL_DEGREES = 2 ** -GRID_LEVEL
const [WEST, SOUTH] = [10, 50]
const SIDE_DEPOTS = 20
const ITEMS_PER_DEPOT = 5
/** What an item's GeoJSON takes beside its `text`. */
const FRAME_BYTES = 150

export const ITEM_BYTES = 4096
export const ITEMS = SIDE_DEPOTS ** 2 * ITEMS_PER_DEPOT

/** The areas that clients watch. Each lies inside one cell, and holds items with consecutive ids. */
export const DEPOTS: readonly Box[] = Array.from({ length: SIDE_DEPOTS ** 2 }, (_, depot) => {
  const [column, row] = [depot % SIDE_DEPOTS, Math.floor(depot / SIDE_DEPOTS)]
  const corner = (inset: number): Point => [
    WEST + (column + inset) * CELL_DEGREES,
    SOUTH + (row + inset) * CELL_DEGREES
  ]
  return [...corner(1 / 8), ...corner(7 / 8)]
})

/** A `text` property that pads an item to about that many bytes. */
export function textOf(itemBytes: number, word = 'x'): string {
  return ''.padEnd(itemBytes - FRAME_BYTES, word)
}

/** The database of Kanitkar and Delis's push experiments: objects of equal size that never move. */
export function stockDataset(): Dataset {
  const places = Array.from({ length: ITEMS }, (_, id): Point => {
    const [west, south] = DEPOTS[Math.floor(id / ITEMS_PER_DEPOT)]
    return [west + ((1 + (id % ITEMS_PER_DEPOT)) * CELL_DEGREES) / 8, south + CELL_DEGREES / 4]
  })
  const items = places.map((place, id): Feature => ({
    id,
    geometry: { type: 'Point', coordinates: [...place] },
    properties: { type: 'item', stock: 0, edit: 0, text: textOf(ITEM_BYTES) }
  }))
  return new Dataset(
    {
      id: 'stock',
      title: 'Generated stock items',
      geometryName: 'geometry',
      typeProperty: 'type',
      typeParents: {},
      properties: { type: 'string', stock: 'integer', edit: 'integer', text: 'string' },
      extent: [WEST, SOUTH, WEST + SIDE_DEPOTS * CELL_DEGREES, SOUTH + SIDE_DEPOTS * CELL_DEGREES],
      featureCount: ITEMS,
      sample: places.filter((_, id) => id % ITEMS_PER_DEPOT === 0),
      gridLevel: GRID_LEVEL
    },
    packFeatures(items, 'type')
  )
}
