/** The filters that OGC API Features spells as plain query parameters. */
import { DiscoError, quote } from '../../runtime/errors.js'
import { isNumberText } from '../../runtime/scanner.js'
import type { Collection } from '../feature/collection.js'
import { type InstantLiteral, instantLiteral, parseInstant } from '../feature/time.js'
import type { Point } from '../geometry/box.js'
import { isInWorld } from '../geometry/sphere.js'
import { unknownProperty } from './cql2/values.js'
import { type Comparison, type Expression, type Operand, TRUE, and, intersectsBox, or } from './expression.js'
import { MAX_DEGREES, NOT_DEGREES } from './limits.js'
import { numericOf } from './predicates/numbers.js'

const DAY_MS = 86_400_000

/**
 * Heights are ignored. A box that reaches past the world, as a zoomed-out map's does, is wrapped round and cut at the
 * poles.
 */
export function bboxFilter(text: string): Expression {
  const fail = (problem: string): DiscoError => invalid('bbox', text, problem)
  const numbers = numbersOf(text)
  if (numbers?.length !== 4 && numbers?.length !== 6) {
    throw fail('expected 4 numbers, west,south,east,north, or 6 with a height after each latitude')
  }
  const [west, south] = numbers
  const [east, north] = numbers.slice(numbers.length / 2)
  if ([west, south, east, north].some(degrees => Math.abs(degrees) > MAX_DEGREES)) throw fail(NOT_DEGREES)
  if (south > north) throw fail('its south is above its north; the order is west,south,east,north')
  if (numbers.length === 6 && numbers[2] > numbers[5]) throw fail('its lowest height is above its highest')
  if (south > 90 || north < -90) throw fail('it lies outside latitudes -90 to 90; longitude comes first')
  if (west > east && (Math.abs(west) > 180 || Math.abs(east) > 180)) {
    throw fail('a box whose west exceeds its east crosses the antimeridian, and needs longitudes from -180 to 180')
  }
  const [left, right] = east - west >= 360 ? [-180, 180] : [wrapped(west), wrapped(east)]
  return intersectsBox([left, Math.max(south, -90), right, Math.min(north, 90)])
}

export function parsePoint(text: string): Point {
  const numbers = numbersOf(text)
  if (numbers?.length !== 2) throw invalid('the point', text, 'expected 2 numbers, longitude,latitude')
  const [longitude, latitude] = numbers
  if (!isInWorld(longitude, latitude))
    throw invalid('the point', text, 'expected a longitude from -180 to 180, then a latitude from -90 to 90')
  return [longitude, latitude]
}

/**
 * An instant, or `start/end` where `..` or nothing is an open end. A date stands for its whole day, in UTC.
 * As the standard demands, a feature with no time matches; one with only a start or an end is open on the other side.
 */
export function datetimeFilter(text: string, { time, properties }: Collection): Expression {
  const ends = text.split('/')
  const isOpen = (end: string): boolean => ends.length === 2 && (end === '' || end === '..')
  const instants = ends.map(end => (isOpen(end) ? null : instantOf(end)))
  const from = instants[0]
  const to = instants[instants.length - 1]
  if (ends.length > 2 || from === undefined || to === undefined || (from === null && to === null)) {
    throw invalid(
      'datetime',
      text,
      'expected a date or timestamp such as 2024-02-29T12:00:00Z, or two round a "/", of which one may be ".."'
    )
  }
  if (from !== null && to !== null && isAfter(to.kind === 'date' ? dayOf(from) : from, to))
    throw invalid('datetime', text, 'it ends before it starts')
  if (time === undefined) return TRUE

  const unlessNull = (name: string, comparison: Comparison, bound: Operand | undefined): Expression =>
    bound === undefined
      ? TRUE
      : or([compare(name, comparison, bound), { op: 'isNull', value: { kind: 'property', name } }])
  const { start, end = start } = time
  return and([
    from === null ? TRUE : unlessNull(end, '>=', properties[end] === 'date' ? dayOf(from) : from),
    to === null ? TRUE : to.kind === 'date' ? unlessNull(start, '<', dayAfter(to)) : unlessNull(start, '<=', to)
  ])
}

/** `name=text`: the property equals the text, read as the property's kind. */
export function propertyFilter(name: string, text: string, collection: Collection): Expression {
  const isListed = Object.hasOwn(collection.properties, name)
  if (!isListed && collection.hasUnlistedProperties !== true)
    throw new DiscoError('invalid', unknownProperty(name, collection))
  const asString: Operand = { kind: 'literal', value: text }
  const asNumber: Operand | undefined = isNumberText(text) ? { kind: 'literal', value: numericOf(text) } : undefined
  const asBoolean: Operand | undefined = /^(true|false)$/i.test(text)
    ? { kind: 'literal', value: /^t/i.test(text) }
    : undefined
  const equals = (value: Operand | undefined, expected: string): Expression => {
    if (value === undefined) throw invalid(`the value of ${quote(name)},`, text, `expected ${expected}`)
    return compare(name, '=', value)
  }
  switch (isListed ? collection.properties[name] : 'any') {
    case 'string':
      return compare(name, '=', asString)
    case 'integer':
    case 'number':
      return equals(asNumber, 'a number')
    case 'boolean':
      return equals(asBoolean, 'true or false')
    case 'date':
      return equals(instantOf(text), 'a date such as 2024-02-29')
    case 'timestamp':
      return equals(instantOf(text), 'a timestamp such as 2024-02-29T12:00:00Z')
    case 'any':
      return or(
        [asString, asNumber, asBoolean].flatMap(value => (value === undefined ? [] : [compare(name, '=', value)]))
      )
  }
}

function compare(name: string, comparison: Comparison, right: Operand): Expression {
  return { op: 'compare', comparison, left: { kind: 'property', name }, right }
}

function numbersOf(text: string): number[] | undefined {
  const parts = text.split(',', 7).map(part => part.trim())
  return parts.every(isNumberText) ? parts.map(Number) : undefined
}

function wrapped(longitude: number): number {
  return Math.abs(longitude) <= 180 ? longitude : longitude - 360 * Math.round(longitude / 360)
}

/** The `+` of an offset arrives as a space when a client forgets to escape it. */
function instantOf(text: string): InstantLiteral | undefined {
  return instantLiteral(text.replace(/(?<=:\d\d|\.\d{1,9}) (?=\d\d:\d\d$)/, '+'))
}

function isAfter(a: InstantLiteral, b: InstantLiteral): boolean {
  return (parseInstant(a.value) as bigint) > (parseInstant(b.value) as bigint)
}

function dayOf({ value }: InstantLiteral): InstantLiteral {
  return { kind: 'date', value: value.slice(0, 10) }
}

/** `undefined` after the last day that four digits can write. */
function dayAfter({ value }: InstantLiteral): InstantLiteral | undefined {
  return instantLiteral(new Date(Date.parse(value) + DAY_MS).toISOString().slice(0, 10))
}

function invalid(subject: string, text: string, problem: string): DiscoError {
  return new DiscoError('invalid', `${subject} ${quote(text)} is invalid: ${problem}`)
}
