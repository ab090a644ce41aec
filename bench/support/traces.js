// The sequences of queries on which bench/policies.js compares cache policies. Each is a function of a data set, a
// source of randomness and a length.
import { pick } from '../../dist/sim/engine/random.js'
import { offsetByMeters, scatterAround, squareAround } from '../../dist/sim/workload/positions.js'
import { surroundings } from '../../dist/sim/workload/questions.js'
import { CENTER } from './hot-spot.js'

/** In the dense trace, 60,000 features lie here. */
export const CROWDED_SPOT = CENTER
const SPOTS = [
  CENTER,
  offsetByMeters(CENTER, -1800, 600),
  offsetByMeters(CENTER, 1500, -400),
  offsetByMeters(CENTER, 300, -1700),
  offsetByMeters(CENTER, 2400, 1200)
]
const TYPES = ['amenity', 'shop', 'highway', 'amenity/restaurant', 'natural']

const times = (length, question) => Array.from({ length }, (_, i) => question(i))

/** The paper's pattern: five spots, each asking for one type. */
const hotSpots = (random, i) => surroundings(scatterAround(random, SPOTS[i % 5], 500), TYPES[i % 5])

/** Squares that tile the city, row by row, over and over. */
function* tiles({
  collection: {
    extent: [west, south, east, north]
  }
}) {
  for (;;) {
    for (let y = south; y < north; y = offsetByMeters([west, y], 0, 500)[1]) {
      for (let x = west; x < east; x = offsetByMeters([x, y], 500, 0)[0]) yield surroundings([x, y], null)
    }
  }
}

function streets(cars, intervalMs, typeOf) {
  return (dataset, random, length) => {
    const drives = times(cars, () => dataset.streets.car(random))
    return times(length, i => surroundings(drives[i % cars](intervalMs), typeOf(i % cars)))
  }
}

export const SMALL_CACHE_TRACES = {
  'hot spot, all types': (_, random, length) =>
    times(length, () => surroundings(scatterAround(random, CENTER, 1000), null)),
  'hot spots, a type each': (_, random, length) => times(length, i => hotSpots(random, i)),
  'hot spot that moves': (_, random, length) =>
    times(length, i => surroundings(scatterAround(random, SPOTS[Math.floor((5 * i) / length)], 150), null)),
  'streets, 1 car every 30 s': streets(1, 30_000, () => null),
  'streets, 1 car every 3 s': streets(1, 3000, () => null),
  'streets, 10 cars every 30 s': streets(10, 30_000, () => null),
  'streets, 10 cars every 3 s, a type each': streets(10, 3000, car => TYPES[car % 5]),
  'hot spots and a scan': (dataset, random, length) => {
    const scan = tiles(dataset)
    return times(length, i => (i % 500 < 400 ? hotSpots(random, i) : scan.next().value))
  }
}

export const LARGE_CACHE_TRACES = {
  'hot spot, all types': SMALL_CACHE_TRACES['hot spot, all types'],
  'hot spot, amenities': (_, random, length) =>
    times(length, () => surroundings(scatterAround(random, CENTER, 1000), 'amenity')),
  'hot spot, any subtype': ({ records }, random, length) => {
    const types = records.map(({ type }) => type).filter(type => /^(amenity|shop)\//.test(type))
    return times(length, () => surroundings(scatterAround(random, CENTER, 1000), pick(random, types)))
  }
}

/** A map that shows most of the city, and asks for ten features. */
const zoomedOut = random => ({ box: squareAround(scatterAround(random, CENTER, 300), 4000), type: null, limit: 10 })

export const HARD_TRACES = {
  'zoomed out, once': (_, random) => [zoomedOut(random)],
  'zoomed out, often': (_, random, length) => times(length, () => zoomedOut(random)),
  'round a dense cell': (_, random, length) =>
    times(length, () => ({ ...surroundings(scatterAround(random, CROWDED_SPOT, 200), null), limit: 1000 }))
}
