/** Kind checks and conversions for the operands of a CQL2 filter. */
import { quote } from '../../../runtime/errors.js'
import type { Collection } from '../../feature/collection.js'
import { instantLiteral, parseInstant } from '../../feature/time.js'
import type { Operand } from '../expression.js'
import { MAX_DEGREES, NOT_DEGREES } from '../limits.js'
import { type Syntax, filterError } from './syntax.js'

/** What an operand is known to be. `any` is a property whose values vary. */
export type ValueKind = 'string' | 'number' | 'boolean' | 'instant' | 'interval' | 'geometry' | 'any'

/** An operand with what is needed to check its use. */
export interface Value {
  operand: Operand
  kind: ValueKind
  place: string
}

const KIND_NAMES: Record<ValueKind, string> = {
  string: 'text',
  number: 'a number',
  boolean: 'a Boolean',
  instant: 'a date or timestamp',
  interval: 'an interval',
  geometry: 'a geometry',
  any: 'of mixed kinds'
}

const MAX_NAMES_SHOWN = 12

export function propertyValue(name: string, place: string, collection: Collection): Value {
  if (name === collection.geometryName) return { operand: { kind: 'geometry' }, kind: 'geometry', place }
  const isListed = Object.hasOwn(collection.properties, name)
  if (!isListed && collection.hasUnlistedProperties !== true)
    throw filterError(place, unknownProperty(name, collection))
  const kind = isListed ? collection.properties[name] : 'any'
  return {
    operand: { kind: 'property', name },
    kind: kind === 'integer' ? 'number' : kind === 'date' || kind === 'timestamp' ? 'instant' : kind,
    place
  }
}

export function unknownProperty(name: string, { id, properties, geometryName }: Collection): string {
  const names = Object.keys(properties)
  const start = `unknown property ${quote(name)} in collection ${quote(id)}`
  const similar = [geometryName, ...names].find(known => known.toLowerCase() === name.toLowerCase())
  if (similar !== undefined) return `${start}; did you mean ${quote(similar)}?`
  const shown = names.slice(0, MAX_NAMES_SHOWN).map(quote).join(', ') || 'none'
  const rest =
    names.length > MAX_NAMES_SHOWN ? ` and ${names.length - MAX_NAMES_SHOWN} more, listed in its queryables` : ''
  return `${start}; its geometry is ${quote(geometryName)} and its properties are ${shown}${rest}`
}

/** Returns the operand, or throws if it cannot be of one of these kinds. */
export function expectKind(value: Value, ...kinds: ValueKind[]): Operand {
  if (kinds.includes(value.kind) || (value.kind === 'any' && !kinds.includes('geometry'))) return value.operand
  const found = value.operand.kind === 'property' ? `but ${quote(value.operand.name)} is` : 'found'
  throw filterError(
    value.place,
    `expected ${kinds.map(kind => KIND_NAMES[kind]).join(' or ')}, ${found} ${KIND_NAMES[value.kind]}`
  )
}

/** Text counts as an instant too: a quoted date is converted, and a text property is read feature by feature. */
export function expectInstant(value: Value): Operand {
  const { operand, kind, place } = value
  if (operand.kind === 'literal' && typeof operand.value === 'string') return instantOf(operand.value, place)
  return operand.kind === 'property' && kind === 'string' ? operand : expectKind(value, 'instant')
}

/** The operands of a comparison, which must be of one kind. */
export function comparable(values: Value[]): Operand[] {
  if (values.some(({ kind }) => kind === 'instant')) return values.map(expectInstant)
  for (const value of values) expectKind(value, 'string', 'number', 'boolean')
  const typed = values.filter(({ kind }) => kind !== 'any')
  const model =
    typed.find(({ operand }) => operand.kind === 'property') ?? (values[0].kind === 'any' ? undefined : values[0])
  for (const { kind, place } of typed) {
    if (model === undefined || kind === model.kind) continue
    const reason = model.operand.kind === 'property' ? ` to compare with ${quote(model.operand.name)}` : ''
    throw filterError(place, `expected ${KIND_NAMES[model.kind]}${reason}, found ${KIND_NAMES[kind]}`)
  }
  return values.map(({ operand }) => operand)
}

export function instantOf(text: string, place: string, kind?: 'date' | 'timestamp'): Operand {
  const instant = instantLiteral(text)
  if (instant !== undefined && (kind === undefined || kind === instant.kind)) return instant
  const examples = { date: 'a date such as 2024-02-29', timestamp: 'a timestamp such as 2024-02-29T12:00:00Z' }
  throw filterError(
    place,
    `expected ${kind === undefined ? Object.values(examples).join(' or ') : examples[kind]}, found ${quote(text)}`
  )
}

export function intervalOf(ends: Value[], place: string): Operand {
  const [start, end] = ends.map(value =>
    value.operand.kind === 'literal' && value.operand.value === '..' ? null : expectInstant(value)
  )
  const [first, last] = [start, end].map(side =>
    side?.kind === 'date' || side?.kind === 'timestamp' ? parseInstant(side.value) : null
  )
  if (first !== null && last !== null && first > last) throw filterError(place, 'the interval ends before it starts')
  return { kind: 'interval', start, end }
}

export function boxOf(args: Syntax[], place: string): Operand {
  const numbers = args.map(arg => {
    const value = literalOf(arg)
    if (typeof value !== 'number') throw filterError(arg.place, 'expected a number')
    return value
  })
  if (numbers.length !== 4 && numbers.length !== 6)
    throw filterError(place, `expected 4 or 6 numbers in BBOX, found ${numbers.length}`)
  const [west, south] = numbers
  const [east, north] = numbers.slice(numbers.length / 2)
  if (south > north) throw filterError(place, `the box's south (${south}) is above its north (${north})`)
  checkDegrees([west, south, east, north], place)
  return { kind: 'box', box: [west, south, east, north] }
}

export function checkDegrees(coordinates: readonly number[], place: string): void {
  if (coordinates.some(coordinate => Math.abs(coordinate) > MAX_DEGREES)) throw filterError(place, NOT_DEGREES)
}

export function stringOf(syntax: Syntax): string {
  const value = literalOf(syntax)
  if (typeof value !== 'string') throw filterError(syntax.place, 'expected a quoted string')
  return value
}

function literalOf(syntax: Syntax): unknown {
  return syntax.form === 'literal' && syntax.operand.kind === 'literal' ? syntax.operand.value : undefined
}
