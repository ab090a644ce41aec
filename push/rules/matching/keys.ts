import type { Collection } from '../../../model/feature/collection.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Expression, Operand } from '../../../model/filter/expression.js'
import type { Term } from '../../../model/filter/terms.js'
import type { Layout } from '../../../model/grid/cells.js'

/** The id, the type, or a property: its name after a dot. */
export type Facet = 'id' | 'type' | `.${string}`

/** Something that a feature can be looked up by, other than its place. */
export interface Key {
  facet: Facet
  value: string
}

/** Keys of which every match has one: from an equality in each term, or else from its types. */
export function keysOf(terms: readonly Term[], { collection, hierarchy }: Layout): Key[] | undefined {
  const keys: Key[] = []
  for (const { types, residual } of terms) {
    const own =
      equalities(residual, collection) ??
      (types === 'all' ? undefined : hierarchy.paths(types).map((value): Key => ({ facet: 'type', value })))
    if (own === undefined) return undefined
    for (const key of own) keys.push(key)
  }
  return keys
}

/** The values under which a feature is looked up. */
export function valuesOf(record: FeatureRecord, facet: Facet): string[] {
  if (facet === 'id') return [String(record.id)]
  if (facet === 'type') return record.type?.split('/').map((_, i, steps) => steps.slice(0, i + 1).join('/')) ?? []
  const value = record.feature().properties[facet.slice(1)]
  return typeof value === 'string' || typeof value === 'number' ? [String(value)] : []
}

function equalities(filter: Expression, collection: Collection): Key[] | undefined {
  switch (filter.op) {
    case 'compare':
      return filter.comparison === '=' ? oneOf(filter.left, [filter.right], collection) : undefined
    case 'in':
      return oneOf(filter.value, filter.list, collection)
    case 'and':
      return filter.args.map(arg => equalities(arg, collection)).find(keys => keys !== undefined)
    case 'or': {
      const each = filter.args.map(arg => equalities(arg, collection))
      return each.every(keys => keys !== undefined) ? each.flat() : undefined
    }
    default:
      return undefined
  }
}

/** Only where equal values are sure to be spelled alike, which times and huge numbers are not. */
function oneOf(property: Operand, list: readonly Operand[], { properties }: Collection): Key[] | undefined {
  if (property.kind !== 'property' || properties[property.name] === 'date' || properties[property.name] === 'timestamp')
    return undefined
  const values = list.flatMap(item =>
    item.kind === 'literal' && (typeof item.value === 'string' || Number.isSafeInteger(item.value))
      ? [String(item.value)]
      : []
  )
  return values.length === list.length ? values.map(value => ({ facet: `.${property.name}`, value })) : undefined
}
