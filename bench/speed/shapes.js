// The shapes of query that are put to warm peers on Aachen. Each is a kind of work, with varied operators and literals.
import { UNIT_MS } from '../../dist/runtime/durations.js'
import { seededRandom } from '../../dist/runtime/random.js'
import { between, pick } from '../../dist/sim/engine/random.js'
import { hotPoint } from '../support/hot-spot.js'
import { AACHEN, DATED } from './databases.js'
import { Question, equals, inBox, inCircle, ofType, related, rounded, square, star, test } from './question.js'

const FEATURE_COUNT = 72_968
const TYPES = ['amenity', 'amenity', 'shop', 'natural', 'barrier', 'highway/footway', 'amenity/restaurant']
const NAMES = ['Pontstraße', 'Jülicher Straße', 'Templergraben', 'Markt', 'Bushof', 'Theaterstraße', 'Sparkasse']
const PREFIXES = ['Sankt', 'St', 'Caf', 'Aachen', 'Kar', 'Po', 'Rest', 'Al', 'Th']
const INFIXES = ['kirche', 'platz', 'Apotheke', 'graben', 'schule', 'haus', 'berg', 'markt']
const PROPERTY_CHOICES = [['name'], ['type'], ['name', 'type'], ['levels', 'wheelchair'], ['type', 'name', 'levels']]
const [FIRST_MS, LAST_MS] = [Date.UTC(2015, 0), Date.UTC(2025, 0)]

export const integer = (random, low, high) => Math.floor(between(random, low, high + 1))
const oneOf = (random, ...choices) => pick(random, choices)()
const box = center => inBox(square(center, 500))

function numberTest(random) {
  const levels = integer(random, 3, 6)
  return oneOf(
    random,
    () => test('levels > ?', [levels]),
    () => test('levels >= ?', [levels + 0.5]),
    () => test('levels < ?', [levels - 2]),
    () => test('levels BETWEEN ? AND ?', [levels, levels + integer(random, 0, 3)]),
    () => test('levels IN (?, ?)', [levels - 2, levels + 1]),
    () => equals('levels', levels - 1, 'numeric')
  )
}

function textTest(random) {
  const access = pick(random, ['yes', 'yes', 'no', 'limited'])
  return oneOf(
    random,
    () => equals('wheelchair', access, 'text'),
    () => test('wheelchair <> ?', [access]),
    () => test('wheelchair IN (?, ?)', [access, 'only']),
    () => test('name = ?', [pick(random, NAMES)]),
    () => test('name IN (?, ?, ?)', [pick(random, NAMES), pick(random, NAMES), pick(random, NAMES)])
  )
}

function likeTest(random) {
  const [prefix, infix] = [pick(random, PREFIXES), pick(random, INFIXES)]
  return oneOf(
    random,
    () => test('name LIKE ?', [`${prefix}%`]),
    () => test('name LIKE ?', [`%${infix}%`]),
    () => test('name LIKE ?', [`%${infix}`]),
    () => test('name LIKE ?', [`_${prefix.slice(1)}%e%`]),
    () => test('CASEI(name) LIKE CASEI(?)', [`%${infix.toUpperCase()}%`], 'name ILIKE ?')
  )
}

/** Matches 1% to 5% of the times that `randomTime` gives. */
export function timeTest(random) {
  const spanMs = integer(random, 36, 180) * UNIT_MS.d
  const startMs = 1000 * integer(random, FIRST_MS / 1000, (LAST_MS - spanMs) / 1000)
  const interval = [new Date(startMs), new Date(startMs + spanMs)]
  const texts = interval.map(date => date.toISOString())
  return oneOf(
    random,
    () => ({ parameters: { datetime: texts.join('/') }, where: test('updated BETWEEN ? AND ?', interval).where }),
    () => test('updated > ?', [new Date(LAST_MS - spanMs)]),
    () => test('T_BEFORE(updated, ?)', [new Date(FIRST_MS + spanMs)], 'updated < ?'),
    () => test('updated >= ? AND updated < ?', interval),
    () => ({
      cql: `T_INTERSECTS(updated, INTERVAL('${texts.join("', '")}'))`,
      where: test('updated BETWEEN ? AND ?', interval).where
    })
  )
}

function unselectiveTest(random) {
  return oneOf(
    random,
    () => test('type <> ?', [pick(random, ['natural/tree', 'amenity/bench', 'highway/steps'])]),
    () => test('levels IS NULL OR levels < ?', [integer(random, 3, 6)]),
    () => test('name IS NULL OR name NOT LIKE ?', [`${pick(random, PREFIXES)}%`])
  )
}

const filtered = makeTest => (random, center) => [[box(center), makeTest(random)]]

/**
 * `make` gives a question's conditions and options. `target` is the least ratio to PostGIS. `share` scales the number
 * of distinct requests. A shape with `addsColumns` has the cache derive data from its cells.
 */
export const SHAPES = {
  box: { target: 10, make: (_, center) => [[box(center)]] },
  type: { target: 6, make: filtered(random => ofType(pick(random, TYPES))) },
  gzip: { target: 3.5, addsColumns: true, make: (_, center) => [[box(center)], { isGzipped: true }] },
  number: { target: 3, addsColumns: true, make: filtered(numberTest) },
  text: { target: 3, addsColumns: true, make: filtered(textTest) },
  like: { target: 3, addsColumns: true, make: filtered(likeTest) },
  time: { target: 3, addsColumns: true, table: DATED, make: filtered(timeTest) },
  properties: {
    target: 5,
    addsColumns: true,
    make: (random, center) => [[box(center)], { properties: pick(random, PROPERTY_CHOICES) }]
  },
  radius: { target: 3, addsColumns: true, make: (random, center) => [[inCircle(center, integer(random, 150, 350))]] },
  polygon: {
    target: 3,
    addsColumns: true,
    make(random, center) {
      const corners = 2 * integer(random, 4, 20)
      return [
        [related('Intersects', star(random, center, between(random, 250, 400), corners, between(random, 0.4, 0.7)))]
      ]
    }
  },
  nearest: { target: 3, addsColumns: true, make: (_, center) => [[], { nearest: { center, count: 10 } }] },
  'nearest-type': {
    target: 3,
    make: (random, center) => [[ofType(pick(random, TYPES))], { nearest: { center, count: 10 } }]
  },
  item: { make: random => [[], { id: integer(random, 1, FEATURE_COUNT) }] },
  limit: { make: (_, center) => [[box(center)], { limit: 10 }] },
  unselective: { share: 0.5, make: filtered(unselectiveTest) },
  'filter-gzip': {
    make: (random, center) => [
      [box(center), pick(random, [numberTest, textTest, likeTest])(random)],
      { isGzipped: true }
    ]
  },
  tiny: { make: (random, center) => [[inBox(square(center, between(random, 10, 50)))]] },
  '2km': { share: 0.05, make: (_, center) => [[inBox(square(center, 2000))], { limit: 10_000 }] }
}

export function questionAt(shape, random, center, table = shape.table ?? AACHEN) {
  return new Question(table, ...shape.make(random, center))
}

/** Distinct questions round the hot spot. They are the same whichever other shapes are run. */
export function questionsOf(shape, { requests, seed }) {
  const random = seededRandom(1000 * seed + Object.values(SHAPES).indexOf(shape))
  const count = Math.ceil(requests * (shape.share ?? 1))
  const questions = Array.from({ length: count }, () => questionAt(shape, random, rounded(hotPoint(random))))
  return [...new Map(questions.map(question => [question.path, question])).values()]
}
