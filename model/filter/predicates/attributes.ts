import type { Collection } from '../../feature/collection.js'
import { compareText } from '../../feature/feature.js'
import type { Json } from '../../feature/json.js'
import type { FeatureRecord } from '../../feature/record.js'
import { type Instant, parseInstant } from '../../feature/time.js'
import type { Comparison, Expression, Operand, Truth } from '../expression.js'
import { calculate, isNumeric } from './numbers.js'
import { type Test, hasNullGeometry } from './spatial.js'
import { PERIOD_RELATIONS, type Period } from './temporal.js'
import { compileLike, foldAccents, foldCase } from './text.js'

export type AttributeExpression = Extract<
  Expression,
  { op: 'compare' | 'like' | 'between' | 'in' | 'isNull' | 'temporal' }
>

/** An operand's value. Where that is the same for every feature it is worked out once, and is in `fixed`. */
interface Reader<Value> {
  read: (record: FeatureRecord) => Value | null
  fixed?: Value | null
}

const ORDERS: Record<Comparison, (order: number) => boolean> = {
  '=': order => order === 0,
  '<>': order => order !== 0,
  '<': order => order < 0,
  '<=': order => order <= 0,
  '>': order => order > 0,
  '>=': order => order >= 0
}

/** Stands for a geometry or an interval, of which a scalar test can only tell that it is not null. */
const OPAQUE: Json = {}

/** Compiles the tests on properties. A null, or a value of the wrong kind, makes a test unknown. */
export class AttributeCompiler {
  constructor(
    private readonly collection: Collection,
    private readonly compileCondition: (condition: Expression) => Test
  ) {}

  compile(test: AttributeExpression): Test {
    switch (test.op) {
      case 'compare': {
        const [left, right] = this.comparable([test.left, test.right])
        const holds = ORDERS[test.comparison]
        return combined(left, right, (a, b) => {
          const order = orderOf(a, b)
          return order === null ? null : holds(order)
        }).read
      }
      case 'between': {
        const [value, low, high] = this.comparable([test.value, test.low, test.high])
        return record => {
          const own = value.read(record)
          const fromLow = orderOf(own, low.read(record))
          const toHigh = orderOf(own, high.read(record))
          if ((fromLow ?? 0) < 0 || (toHigh ?? 0) > 0) return false
          return fromLow === null || toHigh === null ? null : true
        }
      }
      case 'in': {
        const [value, ...list] = this.comparable([test.value, ...test.list])
        return membership(value, list)
      }
      case 'like': {
        const pattern = mapped(this.value(test.pattern), text => (typeof text === 'string' ? compileLike(text) : null))
        return combined(this.value(test.value), pattern, (text, matches) =>
          typeof text === 'string' ? matches(text) : null
        ).read
      }
      case 'isNull': {
        const { read } = this.value(test.value)
        return record => read(record) === null
      }
      case 'temporal':
        return combined(this.period(test.left), this.period(test.right), PERIOD_RELATIONS[test.relation]).read
    }
  }

  /** If one operand is a date or timestamp, all are read as instants. */
  private comparable(operands: Operand[]): Array<Reader<Json>> {
    const isTemporal = operands.some(operand => {
      const kind = operand.kind === 'property' ? this.collection.properties[operand.name] : operand.kind
      return kind === 'date' || kind === 'timestamp'
    })
    return operands.map(operand => (isTemporal ? this.instant(operand) : this.value(operand)))
  }

  private value(operand: Operand): Reader<Json> {
    switch (operand.kind) {
      case 'literal':
      case 'date':
      case 'timestamp':
        return fixed(operand.value)
      case 'property':
        return this.property(operand.name)
      case 'geometry':
        return { read: record => (hasNullGeometry(record) ? null : OPAQUE) }
      case 'box':
      case 'shape':
        return fixed(OPAQUE)
      case 'interval':
        return mapped(this.period(operand), () => OPAQUE)
      case 'condition':
        return { read: this.compileCondition(operand.condition) }
      case 'casei':
      case 'accenti': {
        const fold = operand.kind === 'casei' ? foldCase : foldAccents
        return mapped(this.value(operand.arg), text => (typeof text === 'string' ? fold(text) : null))
      }
      case 'arithmetic':
        return combined(this.value(operand.left), this.value(operand.right), (a, b) =>
          isNumeric(a) && isNumeric(b) ? calculate(operand.operator, a, b) : null
        )
    }
  }

  private property(name: string): Reader<Json> {
    if (name === this.collection.typeProperty && this.collection.properties[name] === 'string')
      return { read: record => record.type }
    return {
      read: record => {
        const { properties } = record.feature()
        return Object.hasOwn(properties, name) ? properties[name] : null
      }
    }
  }

  private instant(operand: Operand): Reader<Instant> {
    return mapped(this.value(operand), text => (typeof text === 'string' ? parseInstant(text) : null))
  }

  private period(operand: Operand): Reader<Period> {
    if (operand.kind !== 'interval') return mapped(this.instant(operand), instant => ({ start: instant, end: instant }))
    const endOf = (end: Operand | null, open: number): Reader<Instant> =>
      end === null ? fixed(open) : this.instant(end)
    return combined(endOf(operand.start, -Infinity), endOf(operand.end, Infinity), (start, end) => ({ start, end }))
  }
}

function fixed<Value>(value: Value | null): Reader<Value> {
  return { read: () => value, fixed: value }
}

function mapped<From, To>(source: Reader<From>, convert: (value: From) => To | null): Reader<To> {
  const apply = (value: From | null): To | null => (value === null ? null : convert(value))
  return source.fixed === undefined ? { read: record => apply(source.read(record)) } : fixed(apply(source.fixed))
}

function combined<A, B, To>(left: Reader<A>, right: Reader<B>, combine: (a: A, b: B) => To | null): Reader<To> {
  const apply = (a: A | null, b: B | null): To | null => (a === null || b === null ? null : combine(a, b))
  if (left.fixed !== undefined && right.fixed !== undefined) return fixed(apply(left.fixed, right.fixed))
  return { read: record => apply(left.read(record), right.read(record)) }
}

/** Values of one family compare; arrays, objects and null have none. */
function familyOf(value: Json): string | null {
  return typeof value === 'object' ? null : typeof value === 'bigint' ? 'number' : typeof value
}

function orderOf(a: Json, b: Json): number | null {
  if (a === null || b === null || typeof a === 'object' || familyOf(a) !== familyOf(b)) return null
  if (typeof a === 'string') return compareText(a, b as string)
  return a < (b as typeof a) ? -1 : a > (b as typeof a) ? 1 : 0
}

/** `value = a OR value = b …`, with the fixed members in a set so that a long list costs no more than a short one. */
function membership(value: Reader<Json>, list: Array<Reader<Json>>): Test {
  const keyOf = (member: Json): Json =>
    typeof member === 'number' && Number.isInteger(member) ? BigInt(member) : member
  const members = list.map(member => member.fixed).filter(member => member !== undefined)
  const keys = new Set(members.map(keyOf))
  const families = [...new Set(members.map(familyOf))]
  const varying = list.filter(member => member.fixed === undefined)
  return record => {
    const own = value.read(record)
    const family = familyOf(own)
    if (family === null) return null
    if (keys.has(keyOf(own))) return true
    let truth: Truth = families.every(other => other === family) ? false : null
    for (const member of varying) {
      const order = orderOf(own, member.read(record))
      if (order === 0) return true
      if (order === null) truth = null
    }
    return truth
  }
}
