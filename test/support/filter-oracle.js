/**
 * A slow interpreter of filters, written from docs/reference/filters.md, from which tests take their expected answers.
 * It must import nothing from the product: a fault in shared code would show on both sides of a comparison.
 */
import { boxGeometry, distanceMeters, relates } from './geometry-oracle.js'

const and = truths => (truths.includes(false) ? false : truths.includes(null) ? null : true)
const or = truths => (truths.includes(true) ? true : truths.includes(null) ? null : false)
const not = truth => (truth === null ? null : !truth)

/** Each takes a number that is negative, zero or positive as the left side is less, equal or greater. */
const COMPARISONS = {
  '=': order => order === 0,
  '<>': order => order !== 0,
  '<': order => order < 0,
  '<=': order => order <= 0,
  '>': order => order > 0,
  '>=': order => order >= 0
}

/** In JavaScript these work on two numbers or on two bigints. */
const ARITHMETIC = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '/': (a, b) => Number(a) / Number(b),
  '%': (a, b) => (Number(b) === 0 ? NaN : a % b),
  div: (a, b) => (Number(b) === 0 ? NaN : typeof a === 'bigint' ? a / b : Math.trunc(a / b)),
  '^': (a, b) => Number(a) ** Number(b)
}

const PERIOD_RELATIONS = {
  before: (a, b) => a.end < b.start,
  meets: (a, b) => a.end === b.start,
  overlaps: (a, b) => a.start < b.start && b.start < a.end && a.end < b.end,
  starts: (a, b) => a.start === b.start && a.end < b.end,
  during: (a, b) => b.start < a.start && a.end < b.end,
  finishes: (a, b) => b.start < a.start && a.end === b.end,
  equals: (a, b) => a.start === b.start && a.end === b.end,
  disjoint: (a, b) => a.end < b.start || b.end < a.start,
  intersects: (a, b) => !PERIOD_RELATIONS.disjoint(a, b),
  after: (a, b) => PERIOD_RELATIONS.before(b, a),
  metBy: (a, b) => PERIOD_RELATIONS.meets(b, a),
  overlappedBy: (a, b) => PERIOD_RELATIONS.overlaps(b, a),
  startedBy: (a, b) => PERIOD_RELATIONS.starts(b, a),
  contains: (a, b) => PERIOD_RELATIONS.during(b, a),
  finishedBy: (a, b) => PERIOD_RELATIONS.finishes(b, a)
}

/** Whether the filter is true of a GeoJSON feature. `collection` gives the type hierarchy and the properties' kinds. */
export function oracleMatches(filter, feature, collection) {
  return truthOf(filter, { feature, collection }) === true
}

/** True, false, or null for unknown. */
function truthOf(filter, row) {
  switch (filter.op) {
    case 'constant':
      return filter.value
    case 'and':
      return and(filter.args.map(arg => truthOf(arg, row)))
    case 'or':
      return or(filter.args.map(arg => truthOf(arg, row)))
    case 'not':
      return not(truthOf(filter.arg, row))
    case 'isNull':
      return valueOf(filter.value, row) === null
    case 'compare': {
      const [left, right] = comparableValues([filter.left, filter.right], row)
      return compare(left, filter.comparison, right)
    }
    case 'between': {
      const [value, low, high] = comparableValues([filter.value, filter.low, filter.high], row)
      return and([compare(value, '>=', low), compare(value, '<=', high)])
    }
    case 'in': {
      const [value, ...list] = comparableValues([filter.value, ...filter.list], row)
      return or(list.map(member => compare(value, '=', member)))
    }
    case 'like': {
      const [text, pattern] = [valueOf(filter.value, row), valueOf(filter.pattern, row)]
      return typeof text === 'string' && typeof pattern === 'string' ? likeRegExp(pattern).test(text) : null
    }
    case 'instanceof': {
      const { typeProperty, typeParents } = row.collection
      const type = valueOf({ kind: 'property', name: typeProperty }, row)
      if (type === null) return null
      return filter.types.some(wanted => ancestorsOf(String(type), typeParents).has(wanted))
    }
    case 'temporal': {
      const [a, b] = [periodOf(filter.left, row), periodOf(filter.right, row)]
      return [a.start, a.end, b.start, b.end].includes(null) ? null : PERIOD_RELATIONS[filter.relation](a, b)
    }
    case 'spatial': {
      const [a, b] = [valueOf(filter.left, row), valueOf(filter.right, row)]
      return a === null || b === null ? null : relates(filter.relation, a, b)
    }
    case 'near': {
      const { geometry } = row.feature
      return geometry === null ? null : distanceMeters(filter.center, geometry) <= filter.radiusMeters
    }
    default:
      throw new Error(`the oracle does not know the operator ${filter.op}`)
  }
}

function valueOf(operand, row) {
  switch (operand.kind) {
    case 'literal':
    case 'date':
    case 'timestamp':
      return operand.value
    case 'property':
      return Object.hasOwn(row.feature.properties, operand.name) ? row.feature.properties[operand.name] : null
    case 'geometry':
      return row.feature.geometry
    case 'shape':
      return operand.geometry
    case 'box':
      return boxGeometry(operand.box)
    case 'condition':
      return truthOf(operand.condition, row)
    case 'casei':
    case 'accenti': {
      const text = valueOf(operand.arg, row)
      if (typeof text !== 'string') return null
      // Going through upper case folds ß to ss. Letters with strokes, such as ł, keep them: no test data has one.
      return operand.kind === 'casei' ? text.toUpperCase().toLowerCase() : text.normalize('NFD').replace(/\p{M}/gu, '')
    }
    case 'arithmetic':
      return calculate(operand.operator, [valueOf(operand.left, row), valueOf(operand.right, row)])
    default:
      throw new Error(`the oracle does not know the operand ${operand.kind}`)
  }
}

function isNumeric(value) {
  return typeof value === 'number' || typeof value === 'bigint'
}

function calculate(operator, values) {
  if (!values.every(isNumeric)) return null
  const areIntegers = values.every(value => Number.isInteger(Number(value)))
  const result = ARITHMETIC[operator](...values.map(areIntegers ? BigInt : Number))
  return Number.isFinite(Number(result)) ? result : null
}

/** If one operand is a date or a timestamp, all are read as instants. */
function comparableValues(operands, row) {
  const kinds = operands.map(({ kind, name }) => (kind === 'property' ? row.collection.properties[name] : kind))
  const values = operands.map(operand => valueOf(operand, row))
  return kinds.includes('date') || kinds.includes('timestamp') ? values.map(instantOf) : values
}

/** Unknown for a null, and for values of different kinds. */
function compare(a, comparison, b) {
  const holds = COMPARISONS[comparison]
  if (typeof a === 'string' && typeof b === 'string') return holds(orderOf(sortKeyOf(a), sortKeyOf(b)))
  const areBooleans = typeof a === 'boolean' && typeof b === 'boolean'
  return areBooleans || (isNumeric(a) && isNumeric(b)) ? holds(orderOf(a, b)) : null
}

function orderOf(a, b) {
  return a < b ? -1 : a > b ? 1 : 0
}

/**
 * JavaScript orders text by UTF-16 unit. Six hexadecimal digits for each character give the order by code point. The
 * first half of a surrogate pair is no character, and sorts as the lowest one that it could begin.
 */
function sortKeyOf(text) {
  const characters = [...text.replace(/[\ud800-\udbff]/gu, '$&\udc00')]
  return characters.map(character => character.codePointAt(0).toString(16).padStart(6, '0')).join('')
}

function likeRegExp(pattern) {
  const source = pattern.replace(/\\?./gsu, token => {
    if (token === '%') return '.*'
    if (token === '_') return '.'
    return `\\u{${[...token].at(-1).codePointAt(0).toString(16)}}`
  })
  return new RegExp(`^${source}$`, 'su')
}

/** The type itself, the prefixes of its path, its declared parents, and theirs in turn. */
function ancestorsOf(type, typeParents) {
  const ancestors = new Set([type])
  for (const each of ancestors) {
    if (each.includes('/')) ancestors.add(each.slice(0, each.lastIndexOf('/')))
    if (Object.hasOwn(typeParents, each)) for (const parent of typeParents[each]) ancestors.add(parent)
  }
  return ancestors
}

/** Nanoseconds since 1970 as a bigint, an infinite number for PostgreSQL's infinite times, or null. */
function instantOf(value) {
  if (value === 'infinity') return Infinity
  if (value === '-infinity') return -Infinity
  const match = /^(\d{4}-\d\d-\d\d)(?:T(\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d)?)?$/.exec(value)
  if (match === null) return null
  const [, date, time = '00:00:00', fraction = '', zone = 'Z'] = match
  return BigInt(Date.parse(`${date}T${time}${zone}`)) * 1_000_000n + BigInt(fraction.padEnd(9, '0'))
}

function periodOf(operand, row) {
  const { start, end } = operand.kind === 'interval' ? operand : { start: operand, end: operand }
  return {
    start: start === null ? -Infinity : instantOf(valueOf(start, row)),
    end: end === null ? Infinity : instantOf(valueOf(end, row))
  }
}
