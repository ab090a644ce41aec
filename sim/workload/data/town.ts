import type { Feature, Geometry } from '../../../model/feature/feature.js'
import type { Point } from '../../../model/geometry/box.js'
import { type Random, seededRandom } from '../../../runtime/random.js'
import { between, pick } from '../../engine/random.js'
import { offsetByMeters } from '../positions.js'

const CENTER: Point = [10.2, 50.1]
const BLOCK_METERS = 200
/** Gives about as many features as the DiSCO paper's Berlin had. */
const TOWN_BLOCKS = 44

const BUILDINGS = ['house', 'house', 'house', 'apartments', 'apartments', 'office', 'garage'].map(
  kind => `building/${kind}`
)
const PLACES = [
  ...['cafe', 'cafe', 'restaurant', 'restaurant', 'pharmacy', 'school', 'bank', 'parking'].map(
    kind => `amenity/${kind}`
  ),
  ...['bakery', 'supermarket', 'clothes', 'books'].map(kind => `shop/${kind}`),
  ...['hotel', 'museum'].map(kind => `tourism/${kind}`)
]
const NAMES = [
  'Alder',
  'Birch',
  'Cedar',
  'Elm',
  'Hazel',
  'Juniper',
  'Larch',
  'Linden',
  'Maple',
  'Oak',
  'Rowan',
  'Willow'
]

/** An invented town, `blocks` blocks of 200 m wide and high, densest in its centre. Always the same for one size. */
export function generateTown(blocks = TOWN_BLOCKS): Feature[] {
  return new Town(blocks).features
}

/** Positions are counted in blocks from the south-west corner. */
class Town {
  readonly features: Feature[] = []
  private readonly random: Random = seededRandom(2011)

  constructor(private readonly blocks: number) {
    for (let column = 0; column <= blocks; column++) {
      for (let row = 0; row <= blocks; row++) {
        if (column < blocks) this.street(row, this.at(column, row), this.at(column + 1, row), 'Street')
        if (row < blocks) this.street(column, this.at(column, row), this.at(column, row + 1), 'Avenue')
        if (column < blocks && row < blocks) this.block(column, row)
      }
    }
    const course = Array.from({ length: 4 * blocks + 1 }, (_, i) =>
      this.at(i / 4, blocks * (0.3 + i / blocks / 12) + Math.sin(i / 7))
    )
    this.add('waterway/river', { type: 'LineString', coordinates: course }, 'Mill River')
    const [outer, inner] = [0.1, 0.3].map(margin =>
      this.ring(blocks * margin, blocks * margin, blocks * (1 - 2 * margin))
    )
    this.add('boundary/district', { type: 'Polygon', coordinates: [outer, inner.reverse()] }, 'Outer Ring')
  }

  private street(line: number, from: number[], to: number[], suffix: string): void {
    const type = line % 6 === 0 ? 'highway/primary' : 'highway/residential'
    this.add(type, { type: 'LineString', coordinates: [from, to] }, `${NAMES[line % NAMES.length]} ${suffix}`)
  }

  private block(column: number, row: number): void {
    const { random, blocks } = this
    if (random() < 0.05) {
      this.add(
        'leisure/park',
        { type: 'Polygon', coordinates: [this.ring(column + 0.1, row + 0.1, 0.8)] },
        `${pick(random, NAMES)} Park`
      )
      return
    }
    const fromCenter = Math.hypot(column + 0.5 - blocks / 2, row + 0.5 - blocks / 2) / blocks
    const density = 0.12 + 0.88 * Math.exp(-((fromCenter / 0.25) ** 2))
    for (let lot = 0; lot < 25; lot++) {
      const x = column + 0.08 + (lot % 5) * 0.175
      const y = row + 0.08 + Math.floor(lot / 5) * 0.175
      if (random() > density) continue
      this.add(pick(random, BUILDINGS), {
        type: 'Polygon',
        coordinates: [this.ring(x, y, between(random, 0.07, 0.14))]
      })
      if (random() > 0.3 + density / 3) continue
      const type = pick(random, PLACES)
      this.add(
        type,
        { type: 'Point', coordinates: this.at(x + 0.03, y + 0.03) },
        `${pick(random, NAMES)} ${type.split('/')[1]}`
      )
    }
  }

  private ring(x: number, y: number, side: number): number[][] {
    return [this.at(x, y), this.at(x + side, y), this.at(x + side, y + side), this.at(x, y + side), this.at(x, y)]
  }

  /**
   * The longitude and latitude of a position. The street grid is bent, so that streets do not run along cell borders.
   */
  private at(x: number, y: number): number[] {
    const east = x - this.blocks / 2 + 0.6 * Math.sin(y / 3.1)
    const north = y - this.blocks / 2 + 0.6 * Math.sin(x / 4.3)
    return offsetByMeters(CENTER, east * BLOCK_METERS, north * BLOCK_METERS).map(degrees => Number(degrees.toFixed(6)))
  }

  private add(type: string, geometry: Geometry, name?: string): void {
    this.features.push({
      id: this.features.length + 1,
      geometry,
      properties: name === undefined ? { type } : { type, name }
    })
  }
}
