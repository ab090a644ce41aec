import type { TypeHierarchy, TypeSet } from '../../../model/feature/type-hierarchy.js'
import type { Term } from '../../../model/filter/terms.js'
import { type Box, boxUnion } from '../../../model/geometry/box.js'
import type { SqlValue } from '../sqlite.js'

/** Past these limits, boxes are merged and the type test is dropped, which only lets more candidates through. */
const MAX_BOXES = 64
const MAX_TYPE_PATHS = 64

export interface Condition {
  sql: string
  values: SqlValue[]
}

/** The part of a filter that SQL tests before `compileFilter` runs. Every match passes it. */
export interface Prefilter {
  /** A match's envelope meets one of these. `null`: it may be anywhere, or have no geometry. */
  boxes: Box[] | null
  /** `null`: it may have any type, or none. */
  types: Condition | null
}

export function prefilterOf(terms: readonly Term[], hierarchy: TypeHierarchy): Prefilter {
  const types: TypeSet = terms.some(term => term.types === 'all') ? 'all' : terms.flatMap(term => term.types)
  return {
    boxes: terms.some(term => term.region === null) ? null : fewBoxes(terms.flatMap(term => term.region ?? [])),
    types: types === 'all' ? null : typeCondition(hierarchy.paths(types))
  }
}

/** Holds for the columns of `features` and of `boxes` alike: the R*Tree rounds its 32-bit bounds outwards. */
export const MEETS_BOX = 'east >= ? AND north >= ? AND west <= ? AND south <= ?'

export function meetsAnyBox(boxes: readonly Box[]): Condition {
  return { sql: anyOf(MEETS_BOX, boxes.length), values: boxes.flat() }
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

function fewBoxes(boxes: Box[]): Box[] {
  const distinct = [...new Map(boxes.map(box => [box.join(), box])).values()].sort((a, b) => a[0] - b[0] || a[1] - b[1])
  const groupSize = Math.ceil(distinct.length / MAX_BOXES)
  const merged: Box[] = []
  for (let i = 0; i < distinct.length; i += groupSize) merged.push(distinct.slice(i, i + groupSize).reduce(boxUnion))
  return merged
}
