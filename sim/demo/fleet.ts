import { setTimeout as delay } from 'node:timers/promises'
import type { Write } from '../../model/change/write.js'
import { type Feature, type Geometry, typeOf } from '../../model/feature/feature.js'
import { packFeatures } from '../../model/feature/record.js'
import type { Point } from '../../model/geometry/box.js'
import { messageOf } from '../../runtime/errors.js'
import { seededRandom } from '../../runtime/random.js'
import { StreetMap } from '../workload/data/streets.js'
import { metersBetween } from '../workload/positions.js'

export const VEHICLE_TYPE = 'vehicle'

const KINDS = ['Bus', 'Taxi', 'Van']
const VEHICLES = 48
/** Vehicles keep to the streets this near the centre, where the map opens. */
const RANGE_METERS = 2400
/** Vehicles drive this many times faster than life, or they would seem to stand still on a map of the whole town. */
const TIME_LAPSE = 4
const STEP_MS = 500

/** The vehicles of the generated town. */
export class Fleet {
  /** Each vehicle at its start, to be stored with the town. */
  readonly features: Feature[]
  failed = 0
  lastFailure = ''
  private readonly cars: Array<(durationMs: number) => Point>

  constructor(town: readonly Feature[]) {
    const streets = town.flatMap(feature =>
      feature.geometry?.type === 'LineString' && typeOf(feature.properties, 'type')?.startsWith('highway/') === true
        ? [{ feature, start: feature.geometry.coordinates[0] }]
        : []
    )
    const [x, y] = [0, 1].map(axis => streets.reduce((sum, { start }) => sum + start[axis], 0) / streets.length)
    const central = streets.filter(({ start }) => metersBetween([start[0], start[1]], [x, y]) < RANGE_METERS)
    const map = new StreetMap(
      packFeatures(
        central.map(({ feature }) => feature),
        'type'
      )
    )
    const random = seededRandom(7)
    this.cars = Array.from({ length: VEHICLES }, () => map.car(random))
    this.features = this.cars.map((car, index) => {
      const kind = KINDS[index % KINDS.length]
      return {
        id: town.length + 1 + index,
        geometry: pointAt(car(0)),
        properties: { type: `${VEHICLE_TYPE}/${kind.toLowerCase()}`, name: `${kind} ${index + 1}` }
      }
    })
  }

  /** Moves the vehicles by writes to the peer's HTTP API, one batch at a time, until the signal aborts. */
  async drive(peerUrl: string, collection: string, writeToken: string, signal: AbortSignal): Promise<void> {
    const headers = { authorization: `Bearer ${writeToken}`, 'content-type': 'application/json' }
    while (!signal.aborted) {
      const pause = delay(STEP_MS)
      try {
        const response = await fetch(`${peerUrl}/batch`, {
          method: 'POST',
          headers,
          body: JSON.stringify({ writes: this.step(collection) })
        })
        const body = await response.text()
        if (!response.ok) throw new Error(`HTTP ${response.status} ${body}`)
      } catch (error) {
        this.failed++
        this.lastFailure = messageOf(error)
      }
      await pause
    }
  }

  private step(collection: string): Write[] {
    return this.cars.map((car, index) => ({
      op: 'update',
      collection,
      id: String(this.features[index].id),
      geometry: pointAt(car(TIME_LAPSE * STEP_MS))
    }))
  }
}

function pointAt(position: Point): Geometry {
  return { type: 'Point', coordinates: position.map(degrees => Number(degrees.toFixed(6))) }
}
