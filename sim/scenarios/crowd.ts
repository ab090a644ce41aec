import type { Point } from '../../model/geometry/box.js'
import { PeerCounterDelta, ratio } from '../engine/metrics.js'
import { fork } from '../engine/random.js'
import { metersBetween, scatterAround } from '../workload/positions.js'
import { surroundings, typeFor } from '../workload/questions.js'
import type { Scenario } from './scenario.js'

const QUERY_INTERVAL_MS = 100
const DEVIATION_METERS = 500

/** The run's tenths, in order. Peers join during the first two; the crowd moves after the fourth. */
const PHASES = [
  { name: 'Joining', tenths: 2, hasMoved: false },
  { name: 'Before', tenths: 2, hasMoved: false },
  { name: 'JustAfter', tenths: 0.5, hasMoved: true },
  { name: 'Adapting', tenths: 3.5, hasMoved: true },
  { name: 'After', tenths: 2, hasMoved: true }
]

export const crowd: Scenario = {
  name: 'crowd',
  summary: 'a crowd gathers in the centre, then moves across town; zones must follow it and come to rest',
  defaults: { peers: 32, durationMs: 1_800_000, heartbeatMs: 2000, speed: 8 },
  async play(run) {
    const {
      dataset,
      cluster,
      details,
      settings: { durationMs }
    } = run
    const random = fork(run.random)
    const center = dataset.places[0]
    const stadium = dataset.places[Math.floor(dataset.places.length * 0.85)]
    const gatherAt = (place: Point, forMs: number): Promise<void> =>
      run.askEvery(QUERY_INTERVAL_MS, forMs, count =>
        surroundings(scatterAround(random, place, DEVIATION_METERS), typeFor(dataset, count))
      )
    details.crowdMovedMeters = Math.round(metersBetween(center, stadium))
    await run.join()
    const growing = run.grow((durationMs * PHASES[0].tenths) / 10)
    for (const { name, tenths, hasMoved } of PHASES) {
      const load = new PeerCounterDelta(cluster, 'parts')
      const moves = new PeerCounterDelta(cluster, 'moves')
      await gatherAt(hasMoved ? stadium : center, (durationMs * tenths) / 10)
      const { max, mean } = load.spread()
      details[`imbalance${name}`] = ratio(max, mean)
      details[`moves${name}`] = moves.total()
    }
    await growing
  }
}
