import { seededRandom } from '../../dist/runtime/random.js'

const TYPES = [
  'amenity',
  'amenity/cafe',
  'amenity/restaurant',
  'shop',
  'building',
  'highway',
  'highway/footway',
  'natural/tree'
]
const NAMES = ['Markt', 'Pontstraße', 'M', 'a', 'Z', 'Ä', 'REWE', "McDonald's"]
const PATTERNS = ['%straße', 'A%', '%e_', '_a%', '%ü%', "%'%", '% %', 'St. %']
const COMPARISONS = ['=', '<>', '<', '<=', '>', '>=']
const RELATIONS = ['INTERSECTS', 'WITHIN', 'DISJOINT', 'CROSSES', 'OVERLAPS', 'CONTAINS', 'TOUCHES']

const quoted = text => `'${text.replaceAll("'", "''")}'`
const ofType = type => `(type = '${type}' OR starts_with(type, '${type}/'))`
const alike = text => ({ cql: text, sql: text })

/**
 * Random questions about the table `aachen`. Each is spelled twice, with no help from the product:
 * as `parameters` of /items, and as a SQL `condition`. One that has `near` also has a SQL `distance`.
 */
export function questionMaker(seed) {
  const random = seededRandom(seed)
  const pick = list => list[Math.floor(random() * list.length)]
  const round = degrees => Number(degrees.toFixed(6))
  const around = ([x, y], degrees) => [
    round(x + 1.6 * degrees * (random() - random())),
    round(y + degrees * (random() - random()))
  ]
  const place = () => around([6.0839, 50.7753], 0.02)
  const boxAt = ([x, y]) => [x, y, round(x + 0.008 * random()), round(y + 0.005 * random())]

  const spatial = (relation, center) => {
    const [a, b, c] = [0, 1, 2].map(() => around(center, 0.004).join(' '))
    const wkt = pick([
      `POLYGON((${a}, ${b}, ${c}, ${a}))`,
      `POLYGON((${a}, ${b}, ${c}, ${a}))`,
      `LINESTRING(${a}, ${b}, ${c})`
    ])
    return { cql: `S_${relation}(geom, ${wkt})`, sql: `ST_${relation}(geom, ST_GeomFromText('${wkt}', 4326))` }
  }
  const leaves = [
    (comparison = pick(COMPARISONS), name = quoted(pick(NAMES))) => ({
      cql: `name ${comparison} ${name}`,
      sql: `name COLLATE "C" ${comparison} ${name}`
    }),
    () => alike(`name ${pick(['', 'NOT '])}LIKE ${quoted(pick(PATTERNS))}`),
    (part = pick(['Haus', 'PLATZ', 'café'])) => ({
      cql: `CASEI(name) LIKE CASEI('%${part}%')`,
      sql: `name ILIKE '%${part}%'`
    }),
    () => alike(`levels ${pick(COMPARISONS)} ${pick([1, 2, 2.5, 4])}`),
    () => alike(`levels ${pick(['', 'NOT '])}BETWEEN 2 AND ${pick([3, 5])}`),
    () => alike(`levels * 3 - 1 > ${pick([5, 9])}`),
    () => alike(`wheelchair ${pick(['', 'NOT '])}IN ('yes', '${pick(['no', 'limited'])}')`),
    () => alike(`${pick(['name', 'levels', 'wheelchair'])} IS ${pick(['', 'NOT '])}NULL`),
    () => ({ cql: 'name < type', sql: 'name COLLATE "C" < type' }),
    (type = pick(TYPES)) => ({ cql: `INSTANCEOF(type, '${type}')`, sql: ofType(type) })
  ]
  const combined = (operator, left, right) => ({
    cql: `(${left.cql} ${operator} ${right.cql})`,
    sql: `(${left.sql} ${operator} ${right.sql})`
  })
  const filter = (depth, center) => {
    const operator = depth === 0 ? undefined : pick([undefined, 'NOT', 'AND', 'OR', 'OR'])
    if (operator === undefined)
      return center !== undefined && random() < 0.2 ? spatial(pick(RELATIONS), center) : pick(leaves)()
    const first = filter(depth - 1, center)
    return operator === 'NOT'
      ? { cql: `NOT (${first.cql})`, sql: `NOT (${first.sql})` }
      : combined(operator, first, filter(depth - 1, center))
  }

  /** Adds a filter, types, both or neither. */
  const narrowed = ({ parameters, condition, distance }, center) => {
    const extra = random() < 0.6 ? filter(2, center) : undefined
    const types = random() < 0.3 ? [pick(TYPES), pick(TYPES)] : undefined
    return {
      parameters: { ...parameters, ...(extra && { filter: extra.cql }), ...(types && { type: types.join() }) },
      condition: [condition, extra?.sql ?? 'TRUE', types?.map(ofType).join(' OR ') ?? 'TRUE']
        .map(each => `(${each})`)
        .join(' AND '),
      distance
    }
  }
  // A geography's edges are arcs. Short pieces make them the straight edges of a geometry, to well under a millimetre.
  const distanceTo = center =>
    `ST_Distance(ST_Segmentize(geom, 0.0005)::geography, ST_Point(${center}, 4326)::geography, false)`
  // Around Aachen, a degree is over 70 km in every direction.
  const roughlyWithin = (center, meters) => `geom && ST_Expand(ST_Point(${center}, 4326), ${meters / 70_000})`

  return {
    box(center = place()) {
      const box = boxAt(center)
      return narrowed(
        { parameters: { bbox: box.join() }, condition: `ST_Intersects(geom, ST_MakeEnvelope(${box}, 4326))` },
        center
      )
    },
    shapes() {
      const side = () =>
        combined('AND', spatial(pick(['INTERSECTS', 'INTERSECTS', 'WITHIN', 'CROSSES']), place()), filter(1))
      const { cql, sql } = combined('OR', side(), side())
      return { parameters: { filter: cql }, condition: sql }
    },
    anywhere() {
      const { cql, sql } = combined('AND', alike(`wheelchair = '${pick(['no', 'limited'])}'`), filter(2))
      return { parameters: { filter: cql }, condition: sql }
    },
    radius(center = place()) {
      const radius = pick([15, 80, 200, 400])
      const condition = `${roughlyWithin(center, radius)} AND ${distanceTo(center)} <= ${radius}`
      return narrowed({ parameters: { near: center.join(), radius }, condition }, center)
    },
    /** `within(meters)` gives a SQL condition that every row within that distance meets, and perhaps others. */
    nearest(center = random() < 0.85 ? place() : around([6.0839, 50.7753], 0.1)) {
      const question = narrowed({
        parameters: { near: center.join(), nearest: pick([1, 5, 40]) },
        condition: 'TRUE',
        distance: distanceTo(center)
      })
      return { ...question, within: meters => roughlyWithin(center, meters) }
    }
  }
}
