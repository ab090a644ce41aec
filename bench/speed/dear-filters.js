// The dearest filters that the documented limits allow. Each call draws fresh literals, so that a peer gains nothing
// by remembering a filter.
import { between, pick } from '../../dist/sim/engine/random.js'
import { CENTER } from '../support/hot-spot.js'
import { AACHEN, addTable, hugePolygon } from './databases.js'
import { Question, inBox, offset, polygonText, quoted, related, square } from './question.js'

export const DISTRICTS = { name: 'districts', properties: ['id', 'name'] }
const BUILDINGS = 700
const [MAX_VERTICES, MAX_CHARACTERS, MAX_PATTERN_CHARACTERS] = [10_000, 524_288, 1000]
/** No other letter in Aachen's names folds to one of these, so SQL's `lower` finds the same matches. */
const PLAIN_LETTERS = [...'bfhkmprtw']

const word = (random, length) => Array.from({ length }, () => pick(random, PLAIN_LETTERS)).join('')
const nearCenter = (random, meters) =>
  offset(CENTER, between(random, -meters, meters), between(random, -meters, meters))
const downtown = random => inBox(square(nearCenter(random, 100), 1500))
const page = (table, conditions) => new Question(table, conditions, { limit: 10 })

/** Adds the huge polygons, and gives the outlines of small buildings in the centre, no two of which touch. */
export async function prepareDearFilters(postgis) {
  const outline = hugePolygon(
    `${CENTER[0]} + 0.004 * cos(id)`,
    `${CENTER[1]} + 0.004 * sin(id)`,
    '0.004 * id::float8',
    100_000
  )
  await addTable(
    postgis,
    DISTRICTS.name,
    `SELECT id, 'District ' || id AS name, ${outline} AS geom FROM generate_series(1, 6) id`
  )
  const mostVertices = Math.floor(MAX_VERTICES / BUILDINGS)
  const rows = await postgis.query(`SELECT substr(ST_AsText(geom), length('POLYGON') + 1) AS rings FROM aachen a
    WHERE type LIKE 'building/%' AND GeometryType(geom) = 'POLYGON' AND ST_NPoints(geom) <= ${mostVertices}
      AND geom && ST_MakeEnvelope(${square(CENTER, 2500)}, 4326) AND ST_IsValid(geom) AND NOT EXISTS
        (SELECT FROM aachen b WHERE b.id < a.id AND b.type LIKE 'building/%' AND ST_Intersects(a.geom, b.geom))
    ORDER BY geom <-> ST_Point(${CENTER}, 4326) LIMIT ${BUILDINGS + 50}`)
  return rows.map(({ rings }) => rings)
}

export function withinBuildings(random, outlines) {
  const first = Math.floor(random() * (outlines.length - BUILDINGS))
  return related('Within', `MULTIPOLYGON(${outlines.slice(first, first + BUILDINGS)})`)
}

export function foldedLikes(random) {
  const patterns = Array.from({ length: 200 }, () => quoted(`%${word(random, 2)}%${word(random, 3)}%`))
  return {
    cql: `(${patterns.map(pattern => `ACCENTI(CASEI(name)) LIKE ACCENTI(CASEI(${pattern}))`).join(' OR ')})`,
    where: () => `lower(name) LIKE ANY (ARRAY[${patterns}])`
  }
}

function wavyPolygon(random) {
  const [center, radiusMeters] = [nearCenter(random, 200), between(random, 600, 1200)]
  const count = MAX_VERTICES - 10
  return polygonText(
    Array.from({ length: count }, (_, i) => {
      const angle = (2 * Math.PI * i) / count
      const meters = radiusMeters * (1 + 0.3 * Math.sin(97 * angle))
      return offset(center, meters * Math.cos(angle), meters * Math.sin(angle))
    })
  )
}

/** As many terms as fit in the longest filter text, in a test that CQL2 and SQL spell alike. */
function longest(makeTerm, separator, wrap) {
  const count = Math.floor((MAX_CHARACTERS - wrap('').length) / (makeTerm().length + separator.length))
  const text = wrap(Array.from({ length: count }, makeTerm).join(separator))
  return { cql: text, where: () => text }
}

/** Each makes a question from a source of randomness, the buildings' outlines, and a serial number. */
export const DEAR_FILTERS = {
  buildings: (random, outlines) => page(AACHEN, [withinBuildings(random, outlines)]),
  likes: random => page(AACHEN, [downtown(random), foldedLikes(random)]),
  vertices(random, _, serial) {
    const relations = ['Overlaps', 'Contains', 'Touches', 'Within', 'Intersects']
    return new Question(DISTRICTS, [related(relations[serial % relations.length], wavyPolygon(random))], { limit: 1 })
  },
  'long-list': random =>
    page(AACHEN, [
      downtown(random),
      longest(
        () => quoted(word(random, 25)),
        ',',
        list => `name IN ('Markt',${list})`
      )
    ]),
  'long-patterns'(random) {
    const pattern = () => Array.from({ length: MAX_PATTERN_CHARACTERS / 2 }, () => `%${word(random, 1)}`).join('')
    const filter = longest(
      () => `name LIKE '${pattern()}'`,
      ' OR ',
      terms => `(${terms} OR name LIKE 'Markt%')`
    )
    return page(AACHEN, [downtown(random), filter])
  }
}
