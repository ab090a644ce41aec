import type { Point } from '../geometry/box.js'
import type { Layout } from './cells.js'
import { type CellKey, MAX_GRID_LEVEL, MIN_GRID_LEVEL, WHOLE_COLLECTION } from './grid.js'

/** A count of fewer sampled features than this is mostly chance. */
const MIN_SAMPLES = 4
/** West and south of the world, on a border of the coarsest cells. */
const ORIGIN: Point = [-192, -128]
const BITS_PER_AXIS = 23

/** Each sample's positions on the Z-order curve, sorted, so that those in any cell lie together. */
const curves = new WeakMap<readonly Point[], Float64Array>()

/**
 * Estimates how many features a cell holds, from the collection's sample. Where levels are in use, a cell with few
 * samples gets its share of the smallest cell round it that has enough.
 */
export function sampledFeatures({ collection, grid }: Layout, cell: CellKey): number {
  const { sample, featureCount, hasLevels } = collection
  if (cell === WHOLE_COLLECTION) return featureCount
  if (sample.length === 0) return 0
  if (!curves.has(sample)) curves.set(sample, Float64Array.from(sample, zOrder).sort())
  const curve = curves.get(sample)!
  const position = zOrder(grid.center(cell))
  const ownLevel = grid.levelOf(cell)
  for (let level = ownLevel; ; level--) {
    const span = 4 ** (MAX_GRID_LEVEL - level)
    const start = position - (position % span)
    const samples = countBelow(curve, start + span) - countBelow(curve, start)
    if (hasLevels !== true || samples >= MIN_SAMPLES || level === MIN_GRID_LEVEL)
      return (samples * featureCount) / sample.length / 4 ** (ownLevel - level)
  }
}

/** The column and row of the finest cell at the position, with their bits interleaved. */
function zOrder([x, y]: Point): number {
  const column = Math.floor((Math.max(-180, Math.min(191, x)) - ORIGIN[0]) * 2 ** MAX_GRID_LEVEL)
  const row = Math.floor((Math.max(-90, Math.min(127, y)) - ORIGIN[1]) * 2 ** MAX_GRID_LEVEL)
  let position = 0
  for (let bit = BITS_PER_AXIS - 1; bit >= 0; bit--)
    position = 4 * position + 2 * ((row >> bit) & 1) + ((column >> bit) & 1)
  return position
}

function countBelow(sorted: Float64Array, value: number): number {
  let low = 0
  for (let high = sorted.length; low < high;) {
    const middle = (low + high) >> 1
    if (sorted[middle] < value) low = middle + 1
    else high = middle
  }
  return low
}
