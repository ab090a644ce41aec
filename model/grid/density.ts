import { seededRandom } from '../../runtime/random.js'
import { type Collection, SAMPLE_SIZE } from '../feature/collection.js'
import { type Box, type Point, boxUnion } from '../geometry/box.js'
import { Grid, MAX_GRID_LEVEL, MIN_GRID_LEVEL } from './grid.js'

/** The grid is the coarsest in which a typical feature shares its cell with at most this many. */
const FEATURES_PER_CELL = 400
const RESERVOIR_SIZE = 8192

/** Samples a stream of envelopes in fixed memory, and derives a collection's extent, sample and grid level. */
export class DensitySampler {
  private readonly reservoir: Box[] = []
  private readonly random = seededRandom(1)
  private seen = 0
  private extent: Box | null = null

  add(envelope: Box): void {
    this.extent = this.extent === null ? envelope : boxUnion(this.extent, envelope)
    // Inside-out shuffle: every prefix of the reservoir is itself an even sample.
    const place = Math.floor(this.random() * ++this.seen)
    if (this.reservoir.length < RESERVOIR_SIZE) this.reservoir.push(this.reservoir[place] ?? envelope)
    if (place < RESERVOIR_SIZE) this.reservoir[place] = envelope
  }

  /** `featureCount` is the whole collection's, of which the envelopes added may be a sample. */
  result(featureCount: number): Pick<Collection, 'extent' | 'featureCount' | 'sample' | 'gridLevel'> {
    return { extent: this.extent, featureCount, sample: this.sample, gridLevel: this.gridLevel(featureCount) }
  }

  get sample(): Point[] {
    return this.reservoir
      .slice(0, SAMPLE_SIZE)
      .map(centerOf)
      .map(([x, y]): Point => [Number(x.toFixed(6)), Number(y.toFixed(6))])
  }

  private gridLevel(featureCount: number): number {
    const centers = this.reservoir.map(centerOf)
    const sizes = this.reservoir.map(box => Math.max(box[2] - box[0], box[3] - box[1])).sort((a, b) => a - b)
    const medianDegrees = sizes[sizes.length >> 1] ?? 0
    const target = featuresPerCell(featureCount)
    const sameSpotPairs = pairsOnOneSpot(centers)
    let level = MIN_GRID_LEVEL
    // Cells smaller than the features would each hold the same ones again.
    while (
      level < MAX_GRID_LEVEL &&
      2 ** -(level + 1) >= medianDegrees &&
      sameCellChance(centers, level, sameSpotPairs) * featureCount > target
    )
      level++
    return level
  }
}

function centerOf([west, south, east, north]: Box): Point {
  return [(west + east) / 2, (south + north) / 2]
}

/** The chance that two features lie in one cell. Pairs on the same spot are left out, since no grid separates them. */
function sameCellChance(centers: Point[], level: number, sameSpotPairs: number): number {
  const grid = new Grid(level)
  const pairs = equalPairs(Float64Array.from(centers, ([x, y]) => grid.cellAt(x, y))) - sameSpotPairs
  return pairs / Math.max(1, (centers.length * (centers.length - 1)) / 2)
}

function equalPairs(keys: Float64Array): number {
  keys.sort()
  return pairsInRuns(keys.length, i => keys[i] === keys[i - 1])
}

function pairsOnOneSpot(centers: Point[]): number {
  const sorted = [...centers].sort((a, b) => a[0] - b[0] || a[1] - b[1])
  return pairsInRuns(sorted.length, i => sorted[i][0] === sorted[i - 1][0] && sorted[i][1] === sorted[i - 1][1])
}

function pairsInRuns(count: number, equalsPrevious: (index: number) => boolean): number {
  let pairs = 0
  for (let i = 1, earlier = 0; i < count; i++) pairs += earlier = equalsPrevious(i) ? earlier + 1 : 0
  return pairs
}

/** How many features a cell should hold. A small collection still gets several cells, so that peers can share it. */
export function featuresPerCell(featureCount: number): number {
  return Math.min(FEATURES_PER_CELL, Math.max(8, featureCount / 32))
}
