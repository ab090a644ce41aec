import type { TypeHierarchy, TypeSet } from '../feature/type-hierarchy.js'
import { type Box, boxContains, envelopeOf, splitAtAntimeridian } from '../geometry/box.js'
import { circleBoxes } from '../geometry/sphere.js'
import { type Expression, type SpatialExpression, TRUE, and, geometryFirst, intersectsBox, or } from './expression.js'

/**
 * One conjunction of a filter. It holds for a feature whose geometry meets a box of `region`, whose type is in `types`,
 * and for which `residual` is true.
 */
export interface Term {
  /** `null` is anywhere, and takes in the features with no geometry. No box crosses the antimeridian. */
  region: Box[] | null
  types: TypeSet
  /** The rest of the condition. It is the constant `TRUE`, by identity, when region and types are the whole of it. */
  residual: Expression
}

export const MAX_TERMS = 16
/** A shape with more members than this gets one box round them all. */
const MAX_SHAPE_BOXES = 16

/** Each layer that a query passes through asks for its terms, one straight after another. */
let last: { filter: Expression; hierarchy: TypeHierarchy; terms: Term[] } | undefined

/**
 * The filter in disjunctive normal form: a feature matches exactly if some term holds for it. A part that would
 * need more than `MAX_TERMS` becomes one wider term, and is tested in the residual. Callers must not change them.
 */
export function termsOf(filter: Expression, hierarchy: TypeHierarchy): Term[] {
  if (last?.filter !== filter || last.hierarchy !== hierarchy)
    last = { filter, hierarchy, terms: normalForm(filter, hierarchy) }
  return last.terms
}

function normalForm(filter: Expression, hierarchy: TypeHierarchy): Term[] {
  switch (filter.op) {
    case 'constant':
      return filter.value ? [anywhere(TRUE)] : []
    case 'and':
      return conjunction(filter.args, hierarchy)
    case 'or':
      return disjunction(filter.args, hierarchy)
    case 'not': {
      const opposite = negation(filter.arg)
      return opposite === undefined ? [anywhere(filter)] : normalForm(opposite, hierarchy)
    }
    case 'instanceof':
      return filter.types.length > 0 ? [{ region: null, types: filter.types, residual: TRUE }] : []
    case 'near':
      return [{ region: circleBoxes(filter.center, filter.radiusMeters), types: 'all', residual: filter }]
    case 'spatial':
      return [spatialTerm(geometryFirst(filter))]
    default:
      return [anywhere(filter)]
  }
}

function anywhere(residual: Expression): Term {
  return { region: null, types: 'all', residual }
}

/** The negation moved one level in, where that can bring out a region or a type. These laws hold for unknown too. */
function negation(filter: Expression): Expression | undefined {
  switch (filter.op) {
    case 'constant':
      return { op: 'constant', value: !filter.value }
    case 'not':
      return filter.arg
    case 'and':
    case 'or':
      return { op: filter.op === 'and' ? 'or' : 'and', args: filter.args.map(arg => ({ op: 'not', arg })) }
    case 'spatial':
      return filter.relation === 'disjoint' ? { ...filter, relation: 'intersects' } : undefined
    default:
      return undefined
  }
}

function spatialTerm(test: SpatialExpression): Term {
  const { relation, left, right } = test
  if (relation === 'disjoint' || left.kind !== 'geometry') return anywhere(test)
  if (right.kind === 'box') {
    return { region: splitAtAntimeridian(right.box), types: 'all', residual: relation === 'intersects' ? TRUE : test }
  }
  if (right.kind !== 'shape') return anywhere(test)
  const { geometry } = right
  const members =
    geometry.type === 'MultiPolygon' && geometry.coordinates.length <= MAX_SHAPE_BOXES
      ? geometry.coordinates.map(coordinates => envelopeOf({ type: 'Polygon', coordinates }))
      : [envelopeOf(geometry)]
  const region = members.filter(box => box !== null)
  return { region: region.length > 0 ? region : null, types: 'all', residual: test }
}

function disjunction(args: readonly Expression[], hierarchy: TypeHierarchy): Term[] {
  const all = args.flatMap((arg, source) => normalForm(arg, hierarchy).map(term => ({ term, source })))
  const groups: Array<{ term: Term; residuals: Expression[]; lastSource: number }> = []
  for (const { term: next, source } of all) {
    const group = groups.find(({ term, residuals, lastSource }) => {
      // The terms of one argument repeat its parts. Joining them could double a term's size at each level of nesting.
      if (lastSource === source) return false
      const isSameTypes = sameTypes(term.types, next.types)
      const isSameRegion = sameRegion(term.region, next.region)
      if (isSameTypes && isSameRegion) residuals.push(next.residual)
      else if (residuals.length > 1 || residuals[0] !== next.residual) return false
      else if (isSameTypes) term.region = extended(term.region, next.region)
      else if (isSameRegion) term.types = hierarchy.union(term.types, next.types)
      else return false
      return true
    })
    if (group !== undefined) group.lastSource = source
    else
      groups.push({
        term: { ...next, region: next.region && [...next.region] },
        residuals: [next.residual],
        lastSource: source
      })
    if (groups.length > MAX_TERMS)
      return [
        widened(
          all.map(({ term }) => term),
          or(args),
          hierarchy
        )
      ]
  }
  return groups.map(({ term, residuals }) => ({
    ...term,
    residual: residuals.includes(TRUE) ? TRUE : or([...new Set(residuals)])
  }))
}

function conjunction(args: readonly Expression[], hierarchy: TypeHierarchy): Term[] {
  // Residuals are gathered and joined once: joining them one by one would take quadratic time.
  let products = [{ region: null as Box[] | null, types: 'all' as TypeSet, residuals: [] as Expression[] }]
  for (const arg of args) {
    let factors = normalForm(arg, hierarchy)
    if (products.length * factors.length > MAX_TERMS) factors = [widened(factors, arg, hierarchy)]
    const next: typeof products = []
    for (const product of products) {
      for (const factor of factors) {
        const types = commonTypes(product.types, factor.types, hierarchy)
        if (types.length === 0) continue
        const residuals = factors.length > 1 ? [...product.residuals] : product.residuals
        if (factor.residual !== TRUE) residuals.push(factor.residual)
        next.push({ region: narrower(product.region, factor.region, residuals), types, residuals })
      }
    }
    products = next
  }
  return products.map(({ region, types, residuals }) => ({
    region,
    types,
    residual: residuals.length > 0 ? and(residuals) : TRUE
  }))
}

/** Replaces the terms of `filter` by one that covers them all, with the whole filter as its residual. */
function widened(terms: readonly Term[], filter: Expression, hierarchy: TypeHierarchy): Term {
  const isBounded = terms.every(({ region }) => region !== null)
  const isTyped = terms.every(({ types }) => types !== 'all')
  return {
    region: isBounded ? [...new Set(terms.flatMap(({ region }) => region ?? []))] : null,
    types: isTyped ? hierarchy.union([], [...new Set(terms.flatMap(({ types }) => types))]) : 'all',
    residual: filter
  }
}

/**
 * The smaller of two regions that a feature must both meet; the test for the other is added to `residuals`.
 * Their overlap would be wrong: a street can meet two boxes and miss what they share.
 */
function narrower(a: Box[] | null, b: Box[] | null, residuals: Expression[]): Box[] | null {
  if (a === null || b === null) return a ?? b
  const [small, large] = area(a) <= area(b) ? [a, b] : [b, a]
  const isImplied =
    large.length <= MAX_SHAPE_BOXES && small.every(inner => large.some(outer => boxContains(outer, inner)))
  if (!isImplied) residuals.push(or(large.map(intersectsBox)))
  return small
}

function area(region: readonly Box[]): number {
  return region.reduce((sum, [west, south, east, north]) => sum + (east - west) * (north - south), 0)
}

function extended(own: Box[] | null, more: Box[] | null): Box[] | null {
  if (own === null || more === null) return null
  for (const box of more) own.push(box)
  return own
}

function commonTypes(a: TypeSet, b: TypeSet, hierarchy: TypeHierarchy): TypeSet {
  if (a === 'all' || b === 'all') return a === 'all' ? b : a
  return hierarchy.union(
    hierarchy.paths(a).filter(type => hierarchy.has(b, type)),
    hierarchy.paths(b).filter(type => hierarchy.has(a, type))
  )
}

function sameTypes(a: TypeSet, b: TypeSet): boolean {
  return a === b || (a !== 'all' && b !== 'all' && a.length === b.length && a.every((type, i) => type === b[i]))
}

function sameRegion(a: Box[] | null, b: Box[] | null): boolean {
  if (a === null || b === null) return a === b
  return a.length === b.length && a.every((box, i) => box.every((edge, side) => edge === b[i][side]))
}
