/** Reading in id order, from a service that can sort and filter by the id. */
import type { PropertyKind } from '../../model/feature/collection.js'
import type { Feature, FeatureId } from '../../model/feature/feature.js'
import { type Json, isObject } from '../../model/feature/json.js'
import { isResourceFault } from './client.js'
import type { Items } from './items.js'
import { type Capabilities, isPlainName } from './pushdown.js'

/** The service did not keep to the order or the filter, so its pages prove nothing. */
export class BrokenKeyset extends Error {}

/**
 * The queryable that holds the id, if the service sorts and filters by it. Only an integer will do, since the order of
 * text depends on the service's collation. It is tried backwards, since a service that ignores `sortby` may still
 * happen to start with ascending ids.
 */
export async function findKey(
  items: Items,
  capabilities: Capabilities,
  declared: ReadonlyArray<[string, Json | undefined]>,
  kinds: ReadonlyMap<string, PropertyKind>,
  firstPage: readonly Feature[],
  signal: AbortSignal
): Promise<string | undefined> {
  const name =
    items.settings.id ?? declared.find(([, schema]) => isObject(schema) && schema['x-ogc-role'] === 'id')?.[0] ?? 'id'
  const isKey = ({ id, properties }: Feature): boolean => isIntegerId(id) && (properties[name] ?? id) === id
  if (!capabilities.sorting || !capabilities.cql2Text || kinds.get(name) !== 'integer' || !isPlainName(name))
    return undefined
  if (firstPage.length < 3 || !firstPage.every(isKey)) return undefined
  const [third, second, first] = firstPage.map(({ id }) => id as number | bigint).sort((a, b) => (a < b ? 1 : -1))
  const parameters = { sortby: `-${name}`, filter: `"${name}" < ${third}`, 'filter-lang': 'cql2-text', limit: '2' }
  try {
    const ids = (await items.page(items.url(parameters), signal)).features.map(({ id }) => id)
    const [high, low] = ids.filter(isIntegerId)
    return ids.length === 2 && high < third && high >= second && low < high && low >= first ? name : undefined
  } catch (error) {
    if (isResourceFault(error)) return undefined
    throw error
  }
}

export function isIntegerId(id: FeatureId): id is number | bigint {
  return typeof id === 'bigint' || Number.isSafeInteger(id)
}

/** A request's parameters, for the features after an id and in id order. */
export function keysetParameters(
  parameters: Record<string, string>,
  key: string,
  after: number | bigint | undefined
): Record<string, string> {
  if (after === undefined) return { ...parameters, sortby: key }
  const filter = `${'filter' in parameters ? `${parameters.filter} AND ` : ''}("${key}" > ${after})`
  return { ...parameters, sortby: key, filter, 'filter-lang': 'cql2-text' }
}
