import type { Collection, PropertyKind } from '../../../model/feature/collection.js'
import { POSITION_HEADER } from '../server/headers.js'
import { DEFAULT_PAGE_FEATURES, HTTP_LIMITS } from '../server/limits.js'
import type { Parameter } from '../server/route.js'

export const CRS84 = 'http://www.opengis.net/def/crs/OGC/1.3/CRS84'

export interface ParameterDefinition {
  description?: string
  /** As in OpenAPI 3.0. */
  schema: object
}

export const SCHEMA_BY_KIND: Record<PropertyKind, { type?: string; format?: string }> = {
  string: { type: 'string' },
  integer: { type: 'integer' },
  number: { type: 'number' },
  boolean: { type: 'boolean' },
  date: { type: 'string', format: 'date' },
  timestamp: { type: 'string', format: 'date-time' },
  any: {}
}

const text = { type: 'string' }
const names = { type: 'array', items: text }
const crs = { type: 'string', format: 'uri', enum: [CRS84] }

const FRESHNESS_HEADERS: Parameter[] = [
  {
    name: 'Cache-Control',
    in: 'header',
    description: 'max-age=SECONDS bounds the staleness, and no-cache allows none.',
    schema: text
  },
  {
    name: POSITION_HEADER,
    in: 'header',
    description: 'From the reply to a write that the answer must show.',
    schema: { type: 'integer', format: 'int64' }
  }
]

/** The parameters of /items. One table serves the parser and the OpenAPI document. */
export const ITEMS_PARAMETERS = {
  bbox: {
    description:
      'West, south, east, north, or six numbers with heights. A west greater than the east crosses the antimeridian.',
    schema: { type: 'array', minItems: 4, maxItems: 6, items: { type: 'number' } }
  },
  datetime: { description: 'An RFC 3339 instant, or an interval START/END where ".." is an open end.', schema: text },
  limit: {
    description: 'The most features on a page. A larger value than the maximum counts as the maximum.',
    schema: { type: 'integer', minimum: 1, maximum: HTTP_LIMITS.pageFeatures, default: DEFAULT_PAGE_FEATURES }
  },
  type: { description: 'Features of these types or their subtypes.', schema: names },
  filter: { description: 'A CQL2 expression.', schema: text },
  'filter-lang': {
    description: 'The encoding of the filter.',
    schema: { ...text, enum: ['cql2-text', 'cql2-json'], default: 'cql2-text' }
  },
  properties: { description: 'The properties to return. The id and the geometry always come.', schema: names },
  near: {
    description: 'Longitude and latitude of the centre for radius and nearest.',
    schema: { type: 'array', minItems: 2, maxItems: 2, items: { type: 'number' } }
  },
  radius: { description: 'Features within this many metres of near.', schema: { type: 'number', minimum: 0 } },
  nearest: {
    description: 'This many features, the nearest to near.',
    schema: { type: 'integer', minimum: 1, maximum: HTTP_LIMITS.pageFeatures }
  },
  explain: {
    description: 'Adds the member explain, which shows how the cache answered.',
    schema: { type: 'boolean', default: false }
  },
  within: {
    description:
      'A deadline, such as 500ms or 2s. An answer that is not complete by then is a 504, unless it may be partial.',
    schema: text
  },
  partial: {
    description: 'Leave out what cannot be had in time or at all, and list its boxes as "missing".',
    schema: { type: 'boolean', default: false }
  },
  after: { description: 'Where a page starts. Taken from the next link.', schema: text },
  'bbox-crs': { description: 'The reference system of bbox.', schema: crs },
  'filter-crs': { description: 'The reference system of the geometries in filter.', schema: crs },
  crs: { description: 'The reference system of the answer.', schema: crs },
  f: { description: 'The format of the answer.', schema: { ...text, enum: ['json'] } }
} satisfies Record<string, ParameterDefinition>

export function isItemsParameter(name: string): boolean {
  return Object.hasOwn(ITEMS_PARAMETERS, name)
}

/** Whether `name=value` filters by a property. A property that has the name of a parameter needs `filter`. */
export function isPropertyParameter(name: string, collection: Collection): boolean {
  return Object.hasOwn(collection.properties, name) && !isItemsParameter(name)
}

/** Everything that a collection's /items takes, for the OpenAPI document. */
export function itemsParameters(collection: Collection): Parameter[] {
  const byProperty = propertyParameters(collection).map(([name, definition]) => queryParameter(name, definition))
  return [...Object.keys(ITEMS_PARAMETERS), ...byProperty, ...FRESHNESS_HEADERS]
}

/**
 * If an operation has a parameter with a property's name, GDAL uses it to test that property for equality, which is
 * wrong for `type`. Declared on the path, the parameter means the same in OpenAPI, and GDAL ignores it.
 */
export function parametersNamedLikeProperties({ properties }: Collection): string[] {
  return Object.keys(ITEMS_PARAMETERS).filter(name => Object.hasOwn(properties, name))
}

export function propertyParameters(collection: Collection): Array<[name: string, ParameterDefinition]> {
  return Object.entries(collection.properties)
    .filter(([name]) => isPropertyParameter(name, collection))
    .map(([name, kind]) => [name, { schema: { ...text, ...SCHEMA_BY_KIND[kind] } }])
}

export function queryParameter(name: string, definition: ParameterDefinition): Exclude<Parameter, string> {
  const commaSeparated = { required: false, style: 'form', explode: false }
  return { name, in: 'query', ...commaSeparated, ...definition }
}
