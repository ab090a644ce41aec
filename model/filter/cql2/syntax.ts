import { DiscoError, type ErrorKind } from '../../../runtime/errors.js'
import type { Operand } from '../expression.js'
import { FILTER_LIMITS } from '../limits.js'

/** The syntax tree of CQL2 text or JSON, before names and kinds are checked. `place` locates a node in errors. */
export type Syntax =
  /** An operator or function, by its name in CQL2 JSON, in any case. */
  | { form: 'call'; place: string; name: string; args: Syntax[] }
  | { form: 'list'; place: string; items: Syntax[] }
  | { form: 'property'; place: string; name: string }
  | { form: 'literal'; place: string; operand: Extract<Operand, { kind: 'literal' | 'shape' }> }

export function filterError(place: string, message: string, kind: ErrorKind = 'invalid'): DiscoError {
  return new DiscoError(kind, `filter, at ${place}: ${message}`)
}

export function checkLength(text: string): void {
  if (text.length > FILTER_LIMITS.length) {
    throw new DiscoError('too-large', `the filter has ${text.length} characters; the limit is ${FILTER_LIMITS.length}`)
  }
}

export function checkDepth(depth: number, place: string): void {
  if (depth > FILTER_LIMITS.depth)
    throw filterError(place, `nested more than ${FILTER_LIMITS.depth} levels deep`, 'too-large')
}

const COUNTED = {
  nodes: 'operators and values',
  operations: 'tests and computations (a list of values after IN counts as one)',
  vertices: 'vertices; simplify the geometry',
  types: 'types'
}

/** Running totals of what one filter holds. `add` throws as soon as one passes its limit. */
export class Tally {
  private readonly totals = { nodes: 0, operations: 0, vertices: 0, types: 0 }

  add(what: keyof typeof COUNTED, count: number, place: string): void {
    this.totals[what] += count
    if (this.totals[what] > FILTER_LIMITS[what])
      throw filterError(place, `more than ${FILTER_LIMITS[what]} ${COUNTED[what]}`, 'too-large')
  }
}
