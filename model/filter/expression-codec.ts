/** The form in which a filter is sent between peers, and from the SDK. */
import { DiscoError } from '../../runtime/errors.js'
import { instantLiteral } from '../feature/time.js'
import { checkGeometry } from '../geometry/check.js'
import { isInWorld } from '../geometry/sphere.js'
import {
  ARITHMETIC_OPERATORS,
  COMPARISONS,
  type Expression,
  FALSE,
  type Operand,
  SPATIAL_RELATIONS,
  TEMPORAL_RELATIONS,
  TRUE
} from './expression.js'
import { FILTER_LIMITS } from './limits.js'

const VERSION = 1

/** Peers add boxes and types to a user's filter and may repeat it in each term, so these are above `FILTER_LIMITS`. */
const MAX_LENGTH = 16 * FILTER_LIMITS.length
const MAX_DEPTH = 4 * FILTER_LIMITS.depth
const MAX_NODES = 16 * FILTER_LIMITS.nodes
const MAX_TYPES = 16 * FILTER_LIMITS.types

/** JSON: the format's version, then the tree, with each `bigint` as `{"integer": "digits"}`. */
export function encodeExpression(expression: Expression): string {
  return JSON.stringify([VERSION, expression], (_, value: unknown) =>
    typeof value === 'bigint' ? { integer: value.toString() } : value
  )
}

/** Rebuilds the tree from checked parts alone, so whatever it returns is safe to evaluate. */
export function decodeExpression(text: string): Expression {
  if (text.length > MAX_LENGTH)
    throw new DiscoError('too-large', `an encoded filter may have at most ${MAX_LENGTH} characters`)
  let message: unknown
  try {
    message = JSON.parse(text)
  } catch {
    throw malformed('JSON')
  }
  const [version, tree] = list(message)
  if (version !== VERSION) throw malformed(`format version ${VERSION}; do all peers run the same release?`)
  return new Decoder().expression(tree, 0)
}

class Decoder {
  private nodes = 0

  expression(value: unknown, depth: number): Expression {
    const node = this.enter(value, depth)
    const operand = (inner: unknown): Operand => this.operand(inner, depth + 1)
    const { op } = node
    switch (op) {
      case 'constant':
        return oneOf(node.value, [true, false]) ? TRUE : FALSE
      case 'and':
      case 'or':
        return { op, args: list(node.args).map(arg => this.expression(arg, depth + 1)) }
      case 'not':
        return { op, arg: this.expression(node.arg, depth + 1) }
      case 'instanceof':
        if (list(node.types).length > MAX_TYPES) throw malformed(`at most ${MAX_TYPES} types`)
        return { op, types: list(node.types).map(string) }
      case 'compare':
        return {
          op,
          comparison: oneOf(node.comparison, COMPARISONS),
          left: operand(node.left),
          right: operand(node.right)
        }
      case 'like':
        return { op, value: operand(node.value), pattern: checkPattern(operand(node.pattern)) }
      case 'between':
        return { op, value: operand(node.value), low: operand(node.low), high: operand(node.high) }
      case 'in':
        return { op, value: operand(node.value), list: list(node.list).map(operand) }
      case 'isNull':
        return { op, value: operand(node.value) }
      case 'spatial': {
        const [left, right] = [operand(node.left), operand(node.right)]
        for (const { kind } of [left, right]) oneOf(kind, ['geometry', 'box', 'shape'])
        return { op, relation: oneOf(node.relation, SPATIAL_RELATIONS), left, right }
      }
      case 'temporal':
        return {
          op,
          relation: oneOf(node.relation, TEMPORAL_RELATIONS),
          left: operand(node.left),
          right: operand(node.right)
        }
      case 'near': {
        const [x, y] = numbers(node.center, 2)
        const [radiusMeters] = numbers([node.radiusMeters], 1)
        if (!isInWorld(x, y) || radiusMeters < 0) throw malformed('a place on the globe and a radius of 0 or more')
        return { op, center: [x, y], radiusMeters }
      }
      default:
        throw malformed('a condition')
    }
  }

  private operand(value: unknown, depth: number): Operand {
    const node = this.enter(value, depth)
    const operand = (inner: unknown): Operand => this.operand(inner, depth + 1)
    const { kind } = node
    switch (kind) {
      case 'property':
        return { kind, name: string(node.name) }
      case 'geometry':
        return { kind }
      case 'literal':
        return { kind, value: literal(node.value) }
      case 'date':
      case 'timestamp':
        if (instantLiteral(string(node.value)) === undefined) throw malformed(`a ${kind}`)
        return { kind, value: string(node.value) }
      case 'interval':
        return {
          kind,
          start: node.start === null ? null : operand(node.start),
          end: node.end === null ? null : operand(node.end)
        }
      case 'box': {
        const [west, south, east, north] = numbers(node.box, 4)
        if (south > north) throw malformed('a box whose south is not above its north')
        return { kind, box: [west, south, east, north] }
      }
      case 'shape':
        return { kind, geometry: checkGeometry(node.geometry) }
      case 'casei':
      case 'accenti':
        return { kind, arg: operand(node.arg) }
      case 'arithmetic':
        return {
          kind,
          operator: oneOf(node.operator, ARITHMETIC_OPERATORS),
          left: operand(node.left),
          right: operand(node.right)
        }
      case 'condition':
        return { kind, condition: this.expression(node.condition, depth + 1) }
      default:
        throw malformed('a value')
    }
  }

  private enter(value: unknown, depth: number): Record<string, unknown> {
    if (depth > MAX_DEPTH || ++this.nodes > MAX_NODES) {
      throw new DiscoError('too-large', `an encoded filter may have at most ${MAX_NODES} nodes, ${MAX_DEPTH} deep`)
    }
    if (typeof value !== 'object' || value === null) throw malformed('an object')
    return value as Record<string, unknown>
  }
}

function checkPattern(pattern: Operand): Operand {
  if (pattern.kind === 'casei' || pattern.kind === 'accenti') checkPattern(pattern.arg)
  else if (pattern.kind !== 'literal' || string(pattern.value).length > FILTER_LIMITS.patternLength) {
    throw malformed(`a pattern of at most ${FILTER_LIMITS.patternLength} characters`)
  }
  return pattern
}

function literal(value: unknown): string | number | bigint | boolean {
  if (typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value))
    return value as string | number | boolean
  const digits = (value as { integer?: unknown } | null | undefined)?.integer
  if (typeof digits !== 'string' || !/^-?\d{1,309}$/.test(digits)) throw malformed('a literal')
  return BigInt(digits)
}

function list(value: unknown): unknown[] {
  if (!Array.isArray(value)) throw malformed('an array')
  return value
}

function numbers(value: unknown, length: number): number[] {
  const items = list(value)
  if (items.length !== length || !items.every(Number.isFinite)) throw malformed(`${length} finite numbers`)
  return items as number[]
}

function string(value: unknown): string {
  if (typeof value !== 'string') throw malformed('a string')
  return value
}

function oneOf<Choice>(value: unknown, choices: readonly Choice[]): Choice {
  if (!choices.includes(value as Choice)) throw malformed(`one of ${choices.join(', ')}`)
  return value as Choice
}

function malformed(expected: string): DiscoError {
  return new DiscoError('invalid', `malformed encoded filter: expected ${expected}`)
}
