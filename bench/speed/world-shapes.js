// The shapes of query that are put to a cold peer on the lopsided world. Each call draws fresh literals.
import { between, gaussian, pick } from '../../dist/sim/engine/random.js'
import {
  Question,
  inBox,
  inCircle,
  ofType,
  offset,
  polygonText,
  related,
  rounded,
  square,
  star,
  test
} from './question.js'
import { integer, timeTest } from './shapes.js'
import { CITIES, OCEANS, PLACES, PLACE_TYPES, REGIONS, landPoint, pointIn } from './world-data.js'

/** Favours the large cities, as their inhabitants would. */
export function cityPoint(random) {
  const city = CITIES[Math.floor(CITIES.length ** random()) - 1]
  return offset(city, 2500 * gaussian(random), 2500 * gaussian(random))
}

export const places = (conditions, limit = 10_000) => new Question(PLACES, conditions, { limit })
export const ruralBox = random => places([inBox(square(landPoint(random), 4000))])
export const firstRegion = random => new Question(REGIONS, [inBox(square(cityPoint(random), 500_000))], { limit: 1 })

const nearest = (center, conditions = []) => new Question(PLACES, conditions, { nearest: { center, count: 5 } })
const cityBox = (random, sideMeters) => inBox(square(cityPoint(random), sideMeters))
const anyType = random => ofType(pick(random, PLACE_TYPES))
const anyTest = random =>
  pick(random, [
    () => test('rating > ?', [integer(random, 950, 995)]),
    () => test('name LIKE ?', [`%${integer(random, 100, 999)}%`]),
    () => timeTest(random)
  ])()

/** A strip 200 m wide and some 1,000 km long, which passes through a city. */
function diagonal(random) {
  const [x, y] = cityPoint(random)
  const [dx, dy] = [between(random, 4, 6), pick(random, [-1, 1]) * between(random, 3, 4)]
  const corners = [
    [x - dx, y - dy],
    [x + dx, y + dy],
    [x + dx, y + dy + 0.002],
    [x - dx, y - dy + 0.002]
  ]
  return related('Intersects', polygonText(corners.map(rounded)))
}

/** `skippedPages` are read first, by their `next` links, and the page after them is timed. */
export const WORLD_SHAPES = {
  'city-box': { make: random => places([cityBox(random, 500)]) },
  'city-type': { make: random => places([cityBox(random, 1000), anyType(random)]) },
  'city-filter': { make: random => places([cityBox(random, 1000), anyTest(random)]) },
  'city-limit': { make: random => places([cityBox(random, between(random, 2000, 8000))], 10) },
  'city-radius': { make: random => places([inCircle(cityPoint(random), integer(random, 200, 500))]) },
  'city-polygon': { make: random => places([related('Intersects', star(random, cityPoint(random), 500, 16, 0.5))]) },
  'city-nearest': { make: random => nearest(cityPoint(random)) },
  'rural-box': { make: ruralBox },
  'rural-radius': { make: random => places([inCircle(landPoint(random), integer(random, 5000, 20_000))]) },
  'rural-nearest': { make: random => nearest(landPoint(random), [anyType(random)]) },
  'ocean-nearest': { make: random => nearest(pointIn(random, pick(random, OCEANS))) },
  'country-limit': { make: random => places([cityBox(random, 300_000)], 10) },
  'country-filter': { make: random => places([cityBox(random, 100_000), anyTest(random)], 100) },
  diagonal: { make: random => places([diagonal(random)]) },
  'no-region': { make: random => places([], integer(random, 5, 50)) },
  'no-region-filter': { make: random => places([anyTest(random)], 100) },
  'later-page': { skippedPages: 2, make: random => places([cityBox(random, 300_000)], 100) },
  'no-region-later-page': { skippedPages: 2, make: random => places([], integer(random, 100, 1000)) },
  'huge-limit': { make: firstRegion }
}
