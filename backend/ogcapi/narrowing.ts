import type { PropertyKind } from '../../model/feature/collection.js'
import type { TypeHierarchy } from '../../model/feature/type-hierarchy.js'
import type { Expression } from '../../model/filter/expression.js'
import type { Term } from '../../model/filter/terms.js'

/** The ways to filter that an upstream claims to conform to. */
export interface Abilities {
  cql2Text: boolean
  like: boolean
  propertyParameters: boolean
}

export interface Vocabulary {
  abilities: Abilities
  queryables: ReadonlyMap<string, PropertyKind>
  typeProperty: string
  hierarchy: TypeHierarchy
}

const MAX_FILTER_LENGTH = 1500
const RESERVED =
  /^(bbox|bbox-crs|crs|datetime|f|filter|filter-crs|filter-lang|lang|limit|near|nearest|offset|properties|q|radius|sortby)$/i
/** Services differ on escapes, wildcards and lists, so text that could be read as one is not sent. */
const PLAIN_TEXT = /^[\p{L}\p{N}_][\p{L}\p{N}_ ./:-]*(?<! )$/u

export function abilitiesOf(conformance: readonly string[]): Abilities {
  const claims = (name: string): boolean => conformance.some(uri => uri.endsWith(`/conf/${name}`))
  return {
    cql2Text: claims('cql2-text') && (claims('filter') || claims('features-filter')),
    like: claims('advanced-comparison-operators'),
    propertyParameters: claims('queryables-query-parameters')
  }
}

/**
 * Parameters that let the upstream drop features which cannot match the term. Only tests that mean the same everywhere,
 * or at worst let more through, are sent: text order and case, for one, follow the upstream's collation.
 */
export function narrowingParameters({ types, residual }: Term, vocabulary: Vocabulary): Record<string, string> {
  const { abilities, queryables, typeProperty, hierarchy } = vocabulary
  const tests = residual.op === 'and' ? residual.args : [residual]
  if (!abilities.cql2Text) {
    const equalities = abilities.propertyParameters ? tests.map(test => simpleTest(test, queryables)) : []
    return Object.fromEntries(
      equalities.flatMap(test =>
        test?.comparison === '=' && test.values.length === 1 && !RESERVED.test(test.name)
          ? [[test.name, String(test.values[0])]]
          : []
      )
    )
  }
  const conditions = tests.map(test => cql2Of(test, queryables))
  if (types !== 'all' && abilities.like && queryables.get(typeProperty) === 'string' && isPlainName(typeProperty)) {
    const paths = hierarchy.paths(types)
    if (paths.every(path => PLAIN_TEXT.test(path)))
      conditions.push(`(${paths.map(path => `"${typeProperty}" LIKE '${path}%'`).join(' OR ')})`)
  }
  const filter = conditions.filter(condition => condition !== undefined).join(' AND ')
  return filter === '' || filter.length > MAX_FILTER_LENGTH ? {} : { filter, 'filter-lang': 'cql2-text' }
}

function cql2Of(test: Expression, queryables: Vocabulary['queryables']): string | undefined {
  if (test.op === 'or') {
    const parts = test.args.map(arg => cql2Of(arg, queryables))
    return parts.length === 0 || parts.includes(undefined) ? undefined : `(${parts.join(' OR ')})`
  }
  const simple = simpleTest(test, queryables)
  return (
    simple &&
    `(${simple.values.map(value => `"${simple.name}" ${simple.comparison} ${typeof value === 'string' ? `'${value}'` : value}`).join(' OR ')})`
  )
}

interface SimpleTest {
  name: string
  comparison: string
  /** The test holds if it does for any of these. */
  values: Array<string | number>
}

/** A queryable text that equals some literals, or a queryable integer compared with some. */
function simpleTest(test: Expression, queryables: Vocabulary['queryables']): SimpleTest | undefined {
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

function isPlainName(name: string): boolean {
  return /^[\p{L}_][\p{L}\p{N}_:]*$/u.test(name)
}
