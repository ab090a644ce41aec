// A question is one query in two forms: a request to a peer, and the SQL that gives the same GeoJSON.
// It is built from conditions. Each has the `parameters` or the `cql` of the request, and `where`, which is given a
// function that turns a value into an SQL placeholder, and the table.
import { between } from '../../dist/sim/engine/random.js'

const MAX_PAGE_FEATURES = 10_000
const METERS_PER_DEGREE = 111_195

export const rounded = numbers => numbers.map(degrees => Number(degrees.toFixed(7)))
export const quoted = text => `'${text.replaceAll("'", "''")}'`
const geographyOf = ($, [x, y]) => `ST_Point(${$(x, 'float8')}, ${$(y, 'float8')}, 4326)::geography`
const planarOf = ($, point, { project }) => `ST_Point(${project(point).map(meters => $(meters, 'float8'))})`
const envelopeOf = ($, box) => `ST_MakeEnvelope(${box.map(degrees => $(degrees, 'float8'))}, 4326)`

export function offset([x, y], eastMeters, northMeters) {
  const metersPerLongitude = METERS_PER_DEGREE * Math.cos((y * Math.PI) / 180)
  return rounded([x + eastMeters / metersPerLongitude, y + northMeters / METERS_PER_DEGREE])
}

export function square(center, sideMeters) {
  return [-sideMeters / 2, sideMeters / 2].flatMap(meters => offset(center, meters, meters))
}

/** The WKT of a polygon with these corners. */
export function polygonText(corners) {
  return `POLYGON((${[...corners, corners[0]].map(corner => corner.join(' '))}))`
}

/** A concave polygon whose corners lie by turns at about the radius and at `innerShare` of it. */
export function star(random, center, radiusMeters, cornerCount, innerShare) {
  const turn = between(random, 0, 2 * Math.PI)
  return polygonText(
    Array.from({ length: cornerCount }, (_, i) => {
      const angle = turn + (2 * Math.PI * i) / cornerCount
      const meters = radiusMeters * (i % 2 === 0 ? 1 : innerShare) * between(random, 0.9, 1.1)
      return offset(center, meters * Math.cos(angle), meters * Math.sin(angle))
    })
  )
}

export const inBox = box => ({
  parameters: { bbox: box.join() },
  where: $ => `ST_Intersects(geom, ${envelopeOf($, box)})`
})

/** Without a projected copy, a box finds the candidates, which is quicker than an index of geographies. */
export const inCircle = (center, radiusMeters) => ({
  parameters: { near: center.join(), radius: radiusMeters },
  circle: { center, radiusMeters },
  where: ($, { projected }) =>
    projected !== undefined
      ? `ST_DWithin(planar, ${planarOf($, center, projected)}, ${$(radiusMeters, 'float8')})`
      : `geom && ${envelopeOf($, square(center, 2.02 * radiusMeters))} ` +
        `AND ST_DWithin(geom::geography, ${geographyOf($, center)}, ${$(radiusMeters, 'float8')}, false)`
})

/** `relation` is a name such as `Intersects`. */
export const related = (relation, wkt) => ({
  cql: `S_${relation.toUpperCase()}(geom, ${wkt})`,
  where: $ => `ST_${relation}(geom, ${$(`SRID=4326;${wkt}`, 'geometry')})`
})

export const ofType = type => ({
  parameters: { type },
  where: $ => `(type = ${$(type, 'text')} OR type LIKE ${$(`${type}/%`, 'text')})`
})

export const equals = (property, value, sqlType) => ({
  parameters: { [property]: value },
  where: $ => `${property} = ${$(value, sqlType)}`
})

/** A test in which each `?` stands for a number, a text or a Date. `sql` is needed where SQL spells it differently. */
export function test(cql, values, sql = cql) {
  const filled = (template, write) => {
    let next = 0
    return `(${template.replaceAll('?', () => write(values[next++]))})`
  }
  const literal = value =>
    value instanceof Date ? `TIMESTAMP('${value.toISOString()}')` : typeof value === 'string' ? quoted(value) : value
  const bound = ($, value) =>
    value instanceof Date
      ? $(value.toISOString(), 'timestamptz')
      : $(value, typeof value === 'string' ? 'text' : Number.isInteger(value) ? 'int' : 'numeric')
  return { cql: filled(cql, literal), where: $ => filled(sql, value => bound($, value)) }
}

/** `{ text, values }`, from a function that writes the text with placeholders. */
function statement(write) {
  const values = []
  return { text: write((value, sqlType) => `$${values.push(value)}::${sqlType}`), values }
}

export class Question {
  /**
   * @param options `limit` asks for a page in id order; without it the answer must fit the largest page. `nearest` is
   * `{ center, count }`. `id` asks for one feature. `properties` chooses some, and `isGzipped` asks for compression.
   */
  constructor(table, conditions, options = {}) {
    Object.assign(this, { table, conditions }, options)
    const { id, limit, nearest, properties } = options
    const parameters = Object.assign({}, ...conditions.map(({ parameters }) => parameters))
    const tests = conditions.flatMap(({ cql }) => cql ?? [])
    if (tests.length > 0) parameters.filter = tests.join(' AND ')
    if (properties !== undefined) parameters.properties = properties.join()
    if (nearest === undefined) parameters.limit = limit ?? MAX_PAGE_FEATURES
    else Object.assign(parameters, { near: nearest.center.join(), nearest: nearest.count })
    const query = Object.entries(parameters).map(
      ([name, value]) => `${name}=${encodeURIComponent(value).replaceAll('%2C', ',')}`
    )
    this.path = `/collections/${table.name}/items${id === undefined ? `?${query.join('&')}` : `/${id}`}`
    this.headers = options.isGzipped ? { 'accept-encoding': 'gzip' } : {}
    this.circle = conditions.find(({ circle }) => circle)?.circle
  }

  /** The page that a `next` link names, which starts after `lastId`. */
  pageAt(path, lastId) {
    return Object.assign(new Question(this.table, this.conditions, { limit: this.limit, lastId }), { path })
  }

  /** Gives `features`: their GeoJSON, with commas between. */
  get featuresSql() {
    const columns = (this.properties ?? this.table.properties).map(name => `t.${name}`)
    return statement(
      $ => `SELECT string_agg(concat('{"type":"Feature","id":', t.id, ',"geometry":', ST_AsGeoJSON(t.geom),
          ',"properties":', row_to_json(p), '}'), ',') AS features
        FROM (${this.#rows($)}) t, LATERAL (SELECT ${columns}) p`
    )
  }

  /** Gives `ids`, with commas between. */
  get idsSql() {
    return statement($ => `SELECT string_agg(id::text, ',') AS ids FROM (${this.#rows($)}) t`)
  }

  /** Gives `count`, over all pages. */
  get countSql() {
    return statement($ => `SELECT count(*)::int FROM ${this.#from} WHERE ${this.#where($)}`)
  }

  /** Gives `id` and `meters` from the centre, for those of `ids` that meet every condition but the radius. */
  distancesSql(ids) {
    const { center } = this.nearest ?? this.circle
    const others = this.conditions.filter(({ circle }) => circle === undefined)
    return statement(
      $ => `SELECT id::int, ST_Distance(geom::geography, ${geographyOf($, center)}, false) AS meters
        FROM ${this.table.name} WHERE id = ANY(${$(ids, 'bigint[]')}) AND ${this.#where($, others)}`
    )
  }

  get #from() {
    const { name, projected } = this.table
    return (this.nearest ?? this.circle) && projected ? projected.name : name
  }

  #where($, conditions = this.conditions) {
    return conditions.map(({ where }) => where($, this.table)).join(' AND ') || 'TRUE'
  }

  #rows($) {
    const { id, lastId, limit, nearest } = this
    const rows = `SELECT * FROM ${this.#from} WHERE ${this.#where($)}`
    if (id !== undefined) return `${rows} AND id = ${$(id, 'bigint')}`
    if (nearest !== undefined) {
      const { projected } = this.table
      const distance =
        projected === undefined
          ? `geom::geography <-> ${geographyOf($, nearest.center)}`
          : `planar <-> ${planarOf($, nearest.center, projected)}`
      return `${rows} ORDER BY ${distance} LIMIT ${nearest.count}`
    }
    if (limit === undefined) return rows
    return `${rows} ${lastId === undefined ? '' : `AND id > ${$(lastId, 'bigint')}`} ORDER BY id LIMIT ${limit}`
  }
}
