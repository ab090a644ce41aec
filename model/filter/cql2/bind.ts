import { quote } from '../../../runtime/errors.js'
import type { Collection } from '../../feature/collection.js'
import { envelopeOf } from '../../geometry/box.js'
import { piecesOf } from '../../geometry/pieces.js'
import { PairBudget, Shape } from '../../geometry/shape.js'
import {
  ARITHMETIC_OPERATORS,
  COMPARISONS,
  type Expression,
  FALSE,
  type Operand,
  SPATIAL_RELATIONS,
  type SpatialRelation,
  TEMPORAL_RELATIONS,
  TRUE,
  and,
  geometryFirst,
  needsMatrix,
  or
} from '../expression.js'
import { FILTER_LIMITS } from '../limits.js'
import { type Syntax, Tally, checkDepth, filterError } from './syntax.js'
import {
  type Value,
  boxOf,
  checkDegrees,
  comparable,
  expectInstant,
  expectKind,
  instantOf,
  intervalOf,
  propertyValue,
  stringOf
} from './values.js'

type Call = Extract<Syntax, { form: 'call' }>

const ARRAY_FUNCTIONS = ['a_equals', 'a_contains', 'a_containedby', 'a_overlaps']

/** Checks a filter's names, kinds and size against the collection, and turns its syntax tree into an `Expression`. */
export function bindFilter(syntax: Syntax, collection: Collection): Expression {
  return new Binder(collection).condition(syntax)
}

class Binder {
  private readonly tally = new Tally()
  private readonly edgePairs = new PairBudget()
  private depth = 0
  private propertiesSeen = 0

  constructor(private readonly collection: Collection) {}

  condition(syntax: Syntax): Expression {
    const { operand, kind, place } = this.value(syntax)
    if (operand.kind === 'condition') return operand.condition
    if (kind !== 'boolean')
      throw filterError(
        place,
        'expected a condition; follow this value with a comparison, LIKE, BETWEEN, IN or IS NULL'
      )
    if (operand.kind === 'literal') return operand.value === true ? TRUE : FALSE
    return { op: 'compare', comparison: '=', left: operand, right: { kind: 'literal', value: true } }
  }

  private value(syntax: Syntax): Value {
    const { place } = syntax
    switch (syntax.form) {
      case 'list':
        throw filterError(place, 'arrays are not supported, other than the list after IN')
      case 'property':
        this.propertiesSeen++
        return propertyValue(syntax.name, place, this.collection)
      case 'literal': {
        const { operand } = syntax
        if (operand.kind === 'literal') {
          const { value } = operand
          return {
            operand,
            kind: typeof value === 'string' ? 'string' : typeof value === 'boolean' ? 'boolean' : 'number',
            place
          }
        }
        this.tally.add(
          'vertices',
          piecesOf(operand.geometry).paths.reduce((sum, path) => sum + path.length, 0),
          place
        )
        checkDegrees(envelopeOf(operand.geometry) ?? [], place)
        return { operand, kind: 'geometry', place }
      }
      case 'call': {
        checkDepth(++this.depth, place)
        const seenBefore = this.propertiesSeen
        const name = syntax.name.toLowerCase()
        const value = this.computed(name, syntax) ?? {
          operand: { kind: 'condition', condition: this.test(name, syntax) },
          kind: 'boolean'
        }
        // A computation on literals alone is done once, not for each feature.
        if (this.propertiesSeen > seenBefore || value.kind === 'boolean') this.tally.add('operations', 1, place)
        this.depth--
        return { ...value, place }
      }
    }
  }

  /** Binds a call that computes a value, such as arithmetic or `CASEI`. `undefined` for any other call. */
  private computed(name: string, call: Call): Omit<Value, 'place'> | undefined {
    const operator = ARITHMETIC_OPERATORS.find(known => known === name)
    if (operator !== undefined) {
      const [left, right] = this.values(call, 2).map(value => expectKind(value, 'number'))
      return { operand: { kind: 'arithmetic', operator, left, right }, kind: 'number' }
    }
    switch (name) {
      case 'casei':
      case 'accenti':
        return { operand: { kind: name, arg: expectKind(this.values(call, 1)[0], 'string') }, kind: 'string' }
      case 'date':
      case 'timestamp': {
        const [text] = argsOf(call, 1)
        return { operand: instantOf(stringOf(text), text.place, name), kind: 'instant' }
      }
      case 'interval':
        return { operand: intervalOf(this.values(call, 2), call.place), kind: 'interval' }
      case 'bbox':
        return { operand: boxOf(call.args, call.place), kind: 'geometry' }
      default:
        return undefined
    }
  }

  private test(name: string, call: Call): Expression {
    switch (name) {
      case 'and':
      case 'or':
        if (call.args.length === 0)
          throw filterError(call.place, `expected conditions in ${name.toUpperCase()}, found none`)
        return (name === 'and' ? and : or)(call.args.map(arg => this.condition(arg)))
      case 'not':
        return { op: 'not', arg: this.condition(argsOf(call, 1)[0]) }
      case 'isnull':
        return { op: 'isNull', value: this.values(call, 1)[0].operand }
      case 'like':
        return this.like(call)
      case 'in':
        return this.membership(call)
      case 'instanceof':
        return this.instanceOf(call)
      case 'between': {
        const [value, low, high] = comparable(this.values(call, 3))
        return { op: 'between', value, low, high }
      }
      default:
        return this.relation(name, call)
    }
  }

  private relation(name: string, call: Call): Expression {
    const comparison = COMPARISONS.find(known => known === name)
    if (comparison !== undefined) {
      const [left, right] = comparable(this.values(call, 2))
      return { op: 'compare', comparison, left, right }
    }
    const spatial = SPATIAL_RELATIONS.find(known => `s_${known}` === name)
    if (spatial !== undefined) return this.spatial(spatial, call)
    const temporal = TEMPORAL_RELATIONS.find(known => `t_${known.toLowerCase()}` === name)
    if (temporal !== undefined) {
      const [left, right] = this.values(call, 2).map(value =>
        value.kind === 'interval' ? value.operand : expectInstant(value)
      )
      return { op: 'temporal', relation: temporal, left, right }
    }
    throw filterError(
      call.place,
      ARRAY_FUNCTIONS.includes(name)
        ? `array functions such as ${name.toUpperCase()} are not supported`
        : `the function ${quote(call.name)} is not supported; ` +
            'there are CASEI, ACCENTI, INSTANCEOF and the S_ and T_ relations'
    )
  }

  private spatial(relation: SpatialRelation, call: Call): Expression {
    const [left, right] = this.values(call, 2).map(value => expectKind(value, 'geometry'))
    const geometries = [left, right].flatMap(operand => (operand.kind === 'shape' ? [operand.geometry] : []))
    // A matrix is built from every crossing, and n edges can have n² of them.
    if (
      needsMatrix(relation) &&
      new Shape({ type: 'GeometryCollection', geometries }).isTangled(FILTER_LIMITS.crossings, this.edgePairs)
    ) {
      throw filterError(
        call.place,
        `the geometry's edges cross more than ${FILTER_LIMITS.crossings} times, or lie too densely; simplify it`,
        'too-large'
      )
    }
    return geometryFirst({ op: 'spatial', relation, left, right })
  }

  private like(call: Call): Expression {
    const [value, pattern] = this.values(call, 2).map(arg => expectKind(arg, 'string'))
    const { place } = call.args[1]
    let text: Operand = pattern
    while (text.kind === 'casei' || text.kind === 'accenti') text = text.arg
    if (text.kind !== 'literal') throw filterError(place, 'expected a quoted pattern')
    if (String(text.value).length > FILTER_LIMITS.patternLength) {
      throw filterError(place, `a LIKE pattern may have at most ${FILTER_LIMITS.patternLength} characters`, 'too-large')
    }
    return { op: 'like', value, pattern }
  }

  private membership(call: Call): Expression {
    const [subject, members] = argsOf(call, 2)
    if (members.form !== 'list' || members.items.length === 0)
      throw filterError(members.place, 'expected a list of one or more values')
    const [value, ...list] = comparable([subject, ...members.items].map(item => this.value(item)))
    this.tally.add('operations', list.filter(({ kind }) => kind === 'property').length, members.place)
    return { op: 'in', value, list }
  }

  private instanceOf({ args: [subject, ...types], place }: Call): Expression {
    const { typeProperty } = this.collection
    if (
      subject?.form !== 'property' ||
      (subject.name !== typeProperty && subject.name !== 'type') ||
      types.length === 0
    ) {
      throw filterError(
        place,
        `expected the type property and one or more types, as in INSTANCEOF(${quote(typeProperty)}, 'amenity')`
      )
    }
    this.tally.add('types', types.length, place)
    return { op: 'instanceof', types: types.map(stringOf) }
  }

  private values(call: Call, count: number): Value[] {
    return argsOf(call, count).map(arg => this.value(arg))
  }
}

function argsOf({ name, args, place }: Call, count: number): Syntax[] {
  if (args.length === count) return args
  throw filterError(
    place,
    `expected ${count} argument${count === 1 ? '' : 's'} for ${name.toUpperCase()}, found ${args.length}`
  )
}
