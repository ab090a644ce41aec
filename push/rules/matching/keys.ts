import type { Collection } from '../../../model/feature/collection.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import type { Expression, Operand } from '../../../model/filter/expression.js'
import type { Term } from '../../../model/filter/terms.js'
import type { Layout } from '../../../model/grid/cells.js'

/** The id, the type, or a property, which is written as a dot and the property's name. */
export type Field = 'id' | 'type' | `.${string}`

/** A field and a value by which a rule is indexed, where a region cannot be used. */
export interface IndexKey {
  field: Field
  value: string
}

/**
 * Keys such that every matching feature has at least one. Each term gives those of an equality, or else of its types.
 * `undefined` if a term has neither.
 */
export function keysOf(terms: readonly Term[], { collection, hierarchy }: Layout): IndexKey[] | undefined {
  const keys: IndexKey[] = []
  for (const { types, residual } of terms) {
    const termKeys =
      equalities(residual, collection) ??
      (types === 'all' ? undefined : hierarchy.paths(types).map((value): IndexKey => ({ field: 'type', value })))
    if (termKeys === undefined) return undefined
    for (const key of termKeys) keys.push(key)
  }
  return keys
}

/** A feature's values for a field. For the type, these are its path and each prefix of it. */
export function valuesOf(record: FeatureRecord, field: Field): string[] {
  if (field === 'id') return [String(record.id)]
  if (field === 'type') return record.type?.split('/').map((_, i, steps) => steps.slice(0, i + 1).join('/')) ?? []
  const value = record.feature().properties[field.slice(1)]
  return typeof value === 'string' || typeof value === 'number' ? [String(value)] : []
}

function equalities(filter: Expression, collection: Collection): IndexKey[] | undefined {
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

/**
 * The keys for `property IN list`. Keys are compared as text, so there are none for times and for numbers other than
 * safe integers, where equal values may be spelled differently.
 */
function oneOf(property: Operand, list: readonly Operand[], { properties }: Collection): IndexKey[] | undefined {
  if (property.kind !== 'property' || properties[property.name] === 'date' || properties[property.name] === 'timestamp')
    return undefined
  const values = list.flatMap(item =>
    item.kind === 'literal' && (typeof item.value === 'string' || Number.isSafeInteger(item.value))
      ? [String(item.value)]
      : []
  )
  return values.length === list.length ? values.map(value => ({ field: `.${property.name}`, value })) : undefined
}
