import type { Geometry } from '../../../model/feature/feature.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Point } from '../../../model/geometry/box.js'
import { DiscoError } from '../../../runtime/errors.js'
import type { Random } from '../../../runtime/random.js'
import { between, pick } from '../../engine/random.js'
import { metersBetween } from '../positions.js'

const ROAD = /^highway\/((motorway|trunk|primary|secondary|tertiary)(_link)?|residential|unclassified|living_street)$/
const SLOWEST_KMH = 30
const FASTEST_KMH = 60

interface Junction {
  position: Point
  next: Junction[]
}

/** The largest connected network of roads, or of any lines where the data has no OpenStreetMap road types. */
export class StreetMap {
  readonly junctions: Junction[]

  constructor(records: readonly FeatureRecord[]) {
    const roads = largestNetwork(records.filter(({ type }) => ROAD.test(type ?? '')))
    this.junctions = roads.length > 0 ? roads : largestNetwork(records)
  }

  /** A car at a random junction. Each call drives it on for that long, and gives its position. */
  car(random: Random): (durationMs: number) => Point {
    if (this.junctions.length === 0) {
      throw new DiscoError(
        'invalid',
        'The data has no lines for clients to drive along. The scenario "hotspot" needs none.'
      )
    }
    let from = pick(random, this.junctions)
    let to = pick(random, from.next)
    let pastMeters = 0
    return durationMs => {
      pastMeters += (between(random, SLOWEST_KMH, FASTEST_KMH) / 3600) * durationMs
      for (;;) {
        // The minimum keeps this loop finite where segments have no length.
        const lengthMeters = Math.max(0.1, metersBetween(from.position, to.position))
        if (pastMeters < lengthMeters) {
          // A GeoJSON segment is straight in longitude and latitude. Turf's `along` follows the great circle, which
          // would take the car off the road.
          const [x, y] = from.position.map(
            (start, axis) => start + ((to.position[axis] - start) * pastMeters) / lengthMeters
          )
          return [x, y]
        }
        pastMeters -= lengthMeters
        const onward = to.next.filter(junction => junction !== from)
        ;[from, to] = [to, onward.length > 0 ? pick(random, onward) : from]
      }
    }
  }
}

function linesOf(geometry: Geometry | null): number[][][] {
  if (geometry?.type === 'LineString') return [geometry.coordinates]
  return geometry?.type === 'MultiLineString' ? geometry.coordinates : []
}

function largestNetwork(records: readonly FeatureRecord[]): Junction[] {
  const junctions = new Map<string, Junction>()
  const junctionAt = ([x, y]: number[]): Junction => {
    const key = `${x},${y}`
    if (!junctions.has(key)) junctions.set(key, { position: [x, y], next: [] })
    return junctions.get(key) as Junction
  }
  for (const record of records) {
    for (const line of linesOf(record.parse().geometry)) {
      for (let i = 1; i < line.length; i++) {
        const [a, b] = [junctionAt(line[i - 1]), junctionAt(line[i])]
        a.next.push(b)
        b.next.push(a)
      }
    }
  }
  const unvisited = new Set(junctions.values())
  let largest: Junction[] = []
  for (const start of unvisited) {
    const network = [start]
    unvisited.delete(start)
    for (const junction of network) network.push(...junction.next.filter(next => unvisited.delete(next)))
    if (network.length > largest.length) largest = network
  }
  return largest
}
