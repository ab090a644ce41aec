import type { Collection } from '../../model/feature/collection.js'
import type { Point } from '../../model/geometry/box.js'
import { Grid } from '../../model/grid/grid.js'
import { messageOf } from '../../runtime/errors.js'
import { type Random, seededRandom } from '../../runtime/random.js'
import { pick } from '../engine/random.js'
import { centralFirst } from '../workload/data/dataset.js'
import { metersBetween, scatterAround, squareAround } from '../workload/positions.js'

const MIN_SIDE_METERS = 500
/** Nobody visits the outskirts, so that a query drawn there in the console has a remainder. */
const VISITED_SHARE = 0.6
const MAX_OPEN_REQUESTS = 16

/**
 * The demo's HTTP clients. Each asks for what is around it, most of them near the middle of the data. No two ask with
 * the same box.
 */
export class Visitors {
  failed = 0
  lastFailure = ''
  private open = 0
  private readonly random: Random = seededRandom(1)
  private readonly places: Point[]
  private readonly sideMeters: number

  constructor(private readonly collection: Collection) {
    this.places = centralFirst(collection.sample)
    // In sparse data, such as countries, a square of 500 m would find nothing, so the square grows with the cells.
    this.sideMeters = Math.max(
      MIN_SIDE_METERS,
      metersBetween([0, 0], [0, new Grid(collection.gridLevel).cellDegrees]) / 2
    )
  }

  itemsUrl(peerUrl: string, limit: number, center = this.places[0]): string {
    const bbox = squareAround(center, this.sideMeters).map(degrees => Number(degrees.toFixed(5)))
    const name = encodeURIComponent(this.collection.id).replaceAll("'", '%27')
    return `${peerUrl}/collections/${name}/items?bbox=${bbox.join()}&limit=${limit}`
  }

  /** Sends one request to a random peer, unless too many are still unanswered. */
  async visit(peerUrls: () => string[]): Promise<void> {
    if (this.open >= MAX_OPEN_REQUESTS) return
    const { random, places } = this
    const position = scatterAround(
      random,
      places[Math.floor(VISITED_SHARE * places.length * random() ** 2)],
      this.sideMeters / 4
    )
    const peerUrl = pick(random, peerUrls())
    this.open++
    try {
      const response = await fetch(this.itemsUrl(peerUrl, 10_000, position))
      const body = await response.arrayBuffer()
      if (!response.ok) throw new Error(`HTTP ${response.status} ${Buffer.from(body).toString()}`)
    } catch (error) {
      // It is no failure if the peer was killed meanwhile.
      if (!peerUrls().includes(peerUrl)) return
      this.failed++
      this.lastFailure = messageOf(error)
    } finally {
      this.open--
    }
  }
}
