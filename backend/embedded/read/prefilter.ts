import type { Collection } from '../../../model/feature/collection.js'
import { TypeHierarchy } from '../../../model/feature/type-hierarchy.js'
import { type Matcher, compileFilter } from '../../../model/filter/evaluate.js'
import { type Expression, TRUE } from '../../../model/filter/expression.js'
import { termsOf } from '../../../model/filter/terms.js'
import type { Box } from '../../../model/geometry/box.js'
import { relates } from '../../../model/geometry/relate.js'
import { type EnvelopeTest, envelopeTestOf, fewBoxes } from '../../envelope-test.js'
import type { SqlValue } from '../sqlite.js'

/** Past this limit the type test is dropped, which only lets more candidates through. */
const MAX_TYPE_PATHS = 64

export interface Condition {
  sql: string
  values: SqlValue[]
}

/** A filter, with the parts of it that can be tested before a record is read. Every match passes those. */
export interface Prefilter {
  matches: Matcher
  envelopeTest: EnvelopeTest
  /** `null`: a match may be anywhere, or have no geometry. */
  region: Condition | null
  /** `null`: it may have any type, or none. */
  types: Condition | null
  /** A feature that passes `types`, and that `envelopeTest` calls matching, is a match. */
  hasExactTypes: boolean
  /** Every feature that passes `types` is a match. */
  hasOnlyTypes: boolean
  matchesAll: boolean
}

export function prefilterOf(filter: Expression, collection: Collection): Prefilter {
  const hierarchy = new TypeHierarchy(collection.typeParents)
  const terms = termsOf(filter, hierarchy)
  const paths = terms.some(term => term.types === 'all')
    ? undefined
    : hierarchy.paths(terms.flatMap(term => term.types))
  const types = paths === undefined ? null : typeCondition(paths)
  // Half a surrogate pair has no UTF-8 form, so SQL would take it for another character.
  const hasExactTypes =
    terms.every(term => term.types === 'all') ||
    (terms.length === 1 && types !== null && !/\p{Surrogate}/u.test(paths!.join()))
  const unbounded = terms.filter(term => term.region === null)
  const plain = unbounded.filter(term => term.residual === TRUE)
  return {
    matches: compileFilter(filter, collection, relates, { mayDefer: true }),
    envelopeTest: envelopeTestOf(terms),
    region: unbounded.length > 0 ? null : meetsAnyBox(fewBoxes(terms.flatMap(term => term.region ?? []))),
    types,
    hasExactTypes,
    hasOnlyTypes: hasExactTypes && plain.length > 0,
    matchesAll: plain.some(term => term.types === 'all')
  }
}

function meetsAnyBox(boxes: readonly Box[]): Condition {
  return { sql: anyOf('east >= ? AND north >= ? AND west <= ? AND south <= ?', boxes.length), values: boxes.flat() }
}

export function allOf(...conditions: Array<Condition | null>): Condition {
  const present = conditions.filter(condition => condition !== null)
  return {
    sql: present.map(({ sql }) => `(${sql})`).join(' AND ') || '1',
    values: present.flatMap(({ values }) => values)
  }
}

function anyOf(sql: string, count: number): string {
  return Array<string>(count).fill(`(${sql})`).join(' OR ') || '0'
}

function typeCondition(paths: string[]): Condition | null {
  if (paths.length > MAX_TYPE_PATHS) return null
  // '0' is the byte after '/'.
  const values = paths.flatMap(path => [path, `${path}/`, `${path}0`]).map(text => Buffer.from(text))
  return { sql: anyOf('type = ? OR type >= ? AND type < ?', paths.length), values }
}
