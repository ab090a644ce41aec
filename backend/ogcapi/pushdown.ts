/** Translates the part of a filter that an OGC API can evaluate into request parameters. */
import type { PropertyKind } from '../../model/feature/collection.js'
import type { TypeHierarchy } from '../../model/feature/type-hierarchy.js'
import type { Expression } from '../../model/filter/expression.js'
import type { Term } from '../../model/filter/terms.js'

/** The ways to filter that a service claims in its conformance classes. */
export interface Capabilities {
  cql2Text: boolean
  like: boolean
  sorting: boolean
  propertyParameters: boolean
}

export interface PushdownContext {
  capabilities: Capabilities
  queryables: ReadonlyMap<string, PropertyKind>
  typeProperty: string
  hierarchy: TypeHierarchy
}

const MAX_FILTER_LENGTH = 1500
/** Parameter names that a service would not read as a property. */
const RESERVED =
  /^(bbox(-crs)?|crs|datetime|f|filter(-crs|-lang)?|lang|limit|near(est)?|offset|properties|q|radius|sortby)$/i
/** Services differ on escapes, wildcards and lists, so text that could be read as one is not sent. */
const PLAIN_TEXT = /^[\p{L}\p{N}_][\p{L}\p{N}_ ./:-]*(?<! )$/u

export function capabilitiesOf(conformance: readonly string[]): Capabilities {
  const claims = (name: string): boolean => conformance.some(uri => uri.endsWith(`/conf/${name}`))
  return {
    cql2Text: claims('cql2-text') && (claims('filter') || claims('features-filter')),
    sorting: claims('sorting'),
    like: claims('advanced-comparison-operators'),
    propertyParameters: claims('queryables-query-parameters')
  }
}

/**
 * Parameters that let the service drop features which cannot match the term. Only tests that mean the same everywhere,
 * or at worst let more through, are sent. Text order and case, for example, depend on the service's collation.
 */
export function pushdownParameters({ types, residual }: Term, pushdown: PushdownContext): Record<string, string> {
  const { capabilities, queryables, typeProperty, hierarchy } = pushdown
  const tests = residual.op === 'and' ? residual.args : [residual]
  if (!capabilities.cql2Text) {
    const equalities = capabilities.propertyParameters ? tests.map(test => simpleTest(test, queryables)) : []
    return Object.fromEntries(
      equalities.flatMap(test =>
        test?.comparison === '=' && test.values.length === 1 && !RESERVED.test(test.name)
          ? [[test.name, String(test.values[0])]]
          : []
      )
    )
  }
  const conditions = tests.map(test => cql2Of(test, queryables))
  if (types !== 'all' && capabilities.like && queryables.get(typeProperty) === 'string' && isPlainName(typeProperty)) {
    const paths = hierarchy.paths(types)
    if (paths.every(path => PLAIN_TEXT.test(path)))
      conditions.push(`(${paths.map(path => `"${typeProperty}" LIKE '${path}%'`).join(' OR ')})`)
  }
  const filter = conditions.filter(condition => condition !== undefined).join(' AND ')
  return filter === '' || filter.length > MAX_FILTER_LENGTH ? {} : { filter, 'filter-lang': 'cql2-text' }
}

function cql2Of(test: Expression, queryables: PushdownContext['queryables']): string | undefined {
  if (test.op === 'or') {
    const parts = test.args.map(arg => cql2Of(arg, queryables))
    return parts.length === 0 || parts.includes(undefined) ? undefined : `(${parts.join(' OR ')})`
  }
  const simple = simpleTest(test, queryables)
  if (simple === undefined) return undefined
  const literals = simple.values.map(value => (typeof value === 'string' ? `'${value}'` : value))
  return `(${literals.map(literal => `"${simple.name}" ${simple.comparison} ${literal}`).join(' OR ')})`
}

interface SimpleTest {
  name: string
  comparison: string
  /** The test holds if it does for any of these. */
  values: Array<string | number>
}

/** Recognises a queryable text property tested for equality with literals, or an integer one compared with literals. */
function simpleTest(test: Expression, queryables: PushdownContext['queryables']): SimpleTest | undefined {
  if (test.op !== 'compare' && test.op !== 'in') return undefined
  const [subject, comparison, others] =
    test.op === 'in' ? [test.value, '=', test.list] : [test.left, test.comparison, [test.right]]
  if (subject.kind !== 'property' || !isPlainName(subject.name)) return undefined
  const kind = queryables.get(subject.name)
  const values = others
    .map(other => (other.kind === 'literal' ? other.value : undefined))
    .filter((value): value is string | number =>
      typeof value === 'string'
        ? kind === 'string' && comparison === '=' && PLAIN_TEXT.test(value)
        : kind === 'integer' && Number.isSafeInteger(value)
    )
  return values.length > 0 && values.length === others.length ? { name: subject.name, comparison, values } : undefined
}

export function isPlainName(name: string): boolean {
  return /^[\p{L}_][\p{L}\p{N}_:]*$/u.test(name)
}
