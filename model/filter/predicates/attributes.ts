import { atOnce } from '../../../runtime/steps.js'
import type { Collection } from '../../feature/collection.js'
import { compareText } from '../../feature/feature.js'
import type { Json } from '../../feature/json.js'
import { OPAQUE } from '../../feature/property-bytes.js'
import type { FeatureRecord } from '../../feature/record.js'
import { type Instant, parseInstant } from '../../feature/time.js'
import { Effort, SHORT_TEXT } from '../effort.js'
import type { Comparison, Expression, Operand, Truth } from '../expression.js'
import { Inputs, type Reader, SEVERAL, TYPE_READER, inputOf } from '../inputs.js'
import { LikePattern } from './like.js'
import { calculate, isNumeric } from './numbers.js'
import { hasNullGeometry } from './spatial.js'
import { PERIOD_RELATIONS, type Period } from './temporal.js'
import { compareInSteps, foldAccents, foldCase, foldInSteps } from './text.js'

export type AttributeExpression = Extract<
  Expression,
  { op: 'compare' | 'like' | 'between' | 'in' | 'isNull' | 'temporal' }
>

type Fold = 'casei' | 'accenti'

const ORDERS: Record<Comparison, (order: number) => boolean> = {
  '=': order => order === 0,
  '<>': order => order !== 0,
  '<': order => order < 0,
  '<=': order => order <= 0,
  '>': order => order > 0,
  '>=': order => order >= 0
}

const FOLDS = { casei: foldCase, accenti: foldAccents }
/** What folding a character may cost, in the units of `Effort`. */
const FOLD_COST = 16

/** Compiles one filter's tests on properties. A null, or a value of the wrong kind, makes a test unknown. */
export class AttributeCompiler {
  readonly effort: Effort
  private readonly inputs: Inputs
  /** By what they fold, so that a value is folded once for all the tests on it. */
  private readonly folds: Partial<Record<Fold, Map<Reader<Json> | string, Reader<Json>>>> = {}

  constructor(
    private readonly collection: Collection,
    private readonly compileCondition: (condition: Expression) => Reader<boolean>,
    mayDefer: boolean
  ) {
    this.effort = new Effort(mayDefer)
    this.inputs = new Inputs(this.effort)
  }

  compile(test: AttributeExpression): Reader<boolean> {
    switch (test.op) {
      case 'compare': {
        const [left, right] = this.comparable([test.left, test.right])
        const holds = ORDERS[test.comparison]
        return combined(left, right, (a, b, record) => {
          const order = this.orderOf(a, b, record, test)
          return order === null ? null : holds(order)
        })
      }
      case 'between': {
        const [value, low, high] = this.comparable([test.value, test.low, test.high])
        const [lowKey, highKey] = [{}, {}]
        const read = (record: FeatureRecord): Truth => {
          const own = value.read(record)
          const fromLow = this.orderOf(own, low.read(record), record, lowKey)
          const toHigh = this.orderOf(own, high.read(record), record, highKey)
          if ((fromLow ?? 0) < 0 || (toHigh ?? 0) > 0) return false
          return fromLow === null || toHigh === null ? null : true
        }
        return { read, input: inputOf([value, low, high]) }
      }
      case 'in': {
        const [value, ...list] = this.comparable([test.value, ...test.list])
        return this.membership(value, list)
      }
      case 'like': {
        const pattern = mapped(this.value(test.pattern), text =>
          typeof text === 'string' ? new LikePattern(text) : null
        )
        return combined(this.value(test.value), pattern, (text, like, record) => {
          if (typeof text !== 'string') return null
          if (text.length <= SHORT_TEXT || record === undefined) return like.matches(text)
          return this.effort.run(record, test, text.length * like.words, like.steps(text))
        })
      }
      case 'isNull': {
        const { value } = test
        if (value.kind === 'property' && this.isTemporal(value)) return this.inputs.timeIsNull(value.name)
        const { read, input } = this.value(value)
        return { read: record => read(record) === null, input }
      }
      case 'temporal':
        return combined(this.period(test.left), this.period(test.right), PERIOD_RELATIONS[test.relation])
    }
  }

  /** If one operand is a date or timestamp, all are read as instants. */
  private comparable(operands: Operand[]): Array<Reader<Json>> {
    const isTemporal = operands.some(operand => this.isTemporal(operand))
    return operands.map(operand => (isTemporal ? this.instant(operand) : this.value(operand)))
  }

  private isTemporal(operand: Operand): boolean {
    const kind = operand.kind === 'property' ? this.collection.properties[operand.name] : operand.kind
    return kind === 'date' || kind === 'timestamp'
  }

  private isType(name: string): boolean {
    return name === this.collection.typeProperty && this.collection.properties[name] === 'string'
  }

  private value(operand: Operand): Reader<Json> {
    switch (operand.kind) {
      case 'literal':
      case 'date':
      case 'timestamp':
        return fixed(operand.value)
      case 'property':
        return this.isType(operand.name) ? TYPE_READER : this.inputs.value(operand.name)
      case 'geometry':
        return { read: record => (hasNullGeometry(record) ? null : OPAQUE), input: SEVERAL }
      case 'box':
      case 'shape':
        return fixed(OPAQUE)
      case 'interval':
        return mapped(this.period(operand), () => OPAQUE)
      case 'condition':
        return this.compileCondition(operand.condition)
      case 'casei':
      case 'accenti':
        return this.folded(operand.kind, this.value(operand.arg))
      case 'arithmetic':
        return combined(this.value(operand.left), this.value(operand.right), (a, b) =>
          isNumeric(a) && isNumeric(b) ? calculate(operand.operator, a, b) : null
        )
    }
  }

  private folded(kind: Fold, source: Reader<Json>): Reader<Json> {
    const known = (this.folds[kind] ??= new Map<Reader<Json> | string, Reader<Json>>())
    const key = typeof source.fixed === 'string' ? source.fixed : source
    if (known.has(key)) return known.get(key)!
    const fold = FOLDS[kind]
    let lastText = ''
    let lastFolded = ''
    const reader: Reader<Json> = mapped(source, (text, record) => {
      if (typeof text !== 'string') return null
      if (text.length > SHORT_TEXT) {
        const steps = foldInSteps(text, fold)
        return record === undefined ? atOnce(steps) : this.effort.run(record, reader, FOLD_COST * text.length, steps)
      }
      if (text !== lastText) lastFolded = fold((lastText = text))
      return lastFolded
    })
    known.set(key, reader)
    return reader
  }

  private instant(operand: Operand): Reader<Instant> {
    if (operand.kind === 'property' && !this.isType(operand.name)) return this.inputs.instant(operand.name)
    const reader = mapped(this.value(operand), text => (typeof text === 'string' ? parseInstant(text) : null))
    if (reader.fixed !== undefined && reader.fixed !== null) this.inputs.noteInstant(reader.fixed)
    return reader
  }

  private period(operand: Operand): Reader<Period> {
    if (operand.kind !== 'interval') return mapped(this.instant(operand), instant => ({ start: instant, end: instant }))
    const endOf = (end: Operand | null, open: number): Reader<Instant> => {
      if (end !== null) return this.instant(end)
      this.inputs.noteInstant(open)
      return fixed(open)
    }
    return combined(endOf(operand.start, -Infinity), endOf(operand.end, Infinity), (start, end) => ({ start, end }))
  }

  /** `key` stands for this one comparison in the filter. */
  private orderOf(a: Json, b: Json, record: FeatureRecord | undefined, key: object): number | null {
    if (a === null || b === null || typeof a === 'object' || familyOf(a) !== familyOf(b)) return null
    if (typeof a !== 'string') return a < (b as typeof a) ? -1 : a > (b as typeof a) ? 1 : 0
    const length = Math.min(a.length, (b as string).length)
    if (length <= SHORT_TEXT || record === undefined) return compareText(a, b as string)
    return this.effort.run(record, key, length, compareInSteps(a, b as string))
  }

  /** `value = a OR value = b …`, with the fixed members in a set so that a long list costs no more than a short one. */
  private membership(value: Reader<Json>, list: Array<Reader<Json>>): Reader<boolean> {
    const members = list.map(member => member.fixed).filter(member => member !== undefined)
    const keys = new Set(members.map(keyOf))
    const families = [...new Set(members.map(familyOf))]
    const varying = list.filter(member => member.fixed === undefined).map(({ read }) => ({ read }))
    const read = (record: FeatureRecord): Truth => {
      const own = value.read(record)
      const family = familyOf(own)
      if (family === null) return null
      if (keys.has(keyOf(own))) return true
      let truth: Truth = families.every(other => other === family) ? false : null
      for (const member of varying) {
        const order = this.orderOf(own, member.read(record), record, member)
        if (order === 0) return true
        if (order === null) truth = null
      }
      return truth
    }
    return { read, input: inputOf([value, ...list]) }
  }
}

function fixed<Value>(value: Value | null): Reader<Value> {
  return { read: () => value, input: undefined, fixed: value }
}

/** `convert` is given no record where the value is fixed. The same goes for `combined`. */
function mapped<From, To>(
  source: Reader<From>,
  convert: (value: From, record?: FeatureRecord) => To | null
): Reader<To> {
  if (source.fixed !== undefined) return fixed(source.fixed === null ? null : convert(source.fixed))
  const read = (record: FeatureRecord): To | null => {
    const value = source.read(record)
    return value === null ? null : convert(value, record)
  }
  return { read, input: source.input }
}

function combined<A, B, To>(
  left: Reader<A>,
  right: Reader<B>,
  combine: (a: A, b: B, record?: FeatureRecord) => To | null
): Reader<To> {
  const other = right.fixed
  if (other !== undefined)
    return other === null ? fixed<To>(null) : mapped(left, (a, record) => combine(a, other, record))
  const read = (record: FeatureRecord): To | null => {
    const a = left.read(record)
    const b = a === null ? null : right.read(record)
    return a === null || b === null ? null : combine(a, b, record)
  }
  return { read, input: inputOf([left, right]) }
}

/** Values of one family compare; arrays, objects and null have none. */
function familyOf(value: Json): string | null {
  return typeof value === 'object' ? null : typeof value === 'bigint' ? 'number' : typeof value
}

/** The same for a `number` and a `bigint` that are equal. */
function keyOf(value: Json): Json {
  if (typeof value !== 'bigint') return value
  const rounded = Number(value)
  return rounded >= value && rounded <= value ? rounded : value
}
