import { UNIT_MS } from '../../runtime/durations.js'
import type { Random } from '../../runtime/random.js'
import { fork, pickSeveral } from '../engine/random.js'
import type { Dataset } from '../workload/data/dataset.js'
import { scatterAround } from '../workload/positions.js'
import { type Question, surroundings, typeFor } from '../workload/questions.js'
import type { Scenario } from './scenario.js'

const QUERY_INTERVAL_MS = 30_000
const HOT_SPOTS = 5
const HOT_SPOT_DEVIATION_METERS = 1000

/** Makes the clients, each as a function that gives its next question. */
type Pattern = (dataset: Dataset, random: Random) => Array<() => Question>

/** Section VII of the DiSCO paper: peers join at even intervals for the first half of six hours, while clients ask. */
function paperScenario(name: string, summary: string, pattern: Pattern): Scenario {
  return {
    name,
    summary,
    defaults: { peers: 100, durationMs: 6 * UNIT_MS.h, heartbeatMs: 30_000, speed: 30 },
    async play(run) {
      const { durationMs } = run.settings
      const clients = pattern(run.dataset, fork(run.random))
      await run.join()
      await Promise.all([
        run.grow(durationMs / 2),
        run.askEvery(QUERY_INTERVAL_MS / clients.length, durationMs, count => clients[count % clients.length]())
      ])
    }
  }
}

function drivers(count: number, typeOf: (dataset: Dataset, client: number) => string | null = () => null): Pattern {
  return (dataset, random) =>
    Array.from({ length: count }, (_, client) => {
      const drive = dataset.streets.car(random)
      return () => surroundings(drive(QUERY_INTERVAL_MS), typeOf(dataset, client))
    })
}

const hotSpots: Pattern = (dataset, random) => {
  const spots = pickSeveral(random, dataset.places.slice(0, Math.ceil(dataset.places.length / 2)), HOT_SPOTS)
  return Array.from({ length: 100 }, (_, client) => {
    const spot = client % spots.length
    return () => surroundings(scatterAround(random, spots[spot], HOT_SPOT_DEVIATION_METERS), typeFor(dataset, spot))
  })
}

export const paperScenarios: Scenario[] = [
  paperScenario('drive-1', 'one client drives along the streets and asks for everything round it', drivers(1)),
  paperScenario('drive-10', 'ten such clients', drivers(10)),
  paperScenario('drive-100', 'a hundred such clients', drivers(100)),
  paperScenario('mix', 'a hundred driving clients in five groups, each asking for one type', drivers(100, typeFor)),
  paperScenario('hotspot', 'a hundred clients round five hot spots, each spot asking for one type', hotSpots)
]
