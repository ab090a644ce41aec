// The JSON documents that describe the API and its collections.
import type { Catalog, Collection } from '../../../model/feature/collection.js'
import { CQL2_CONFORMANCE } from '../../../model/filter/cql2/conformance.js'
import type { AccessRules } from '../../access/access.js'
import { collectionPath } from '../server/call.js'
import { GEOJSON_TYPE, JSON_TYPE, OPENAPI_TYPE, SCHEMA_TYPE } from '../server/reply.js'
import { CRS84, SCHEMA_BY_KIND, isItemsParameter } from './parameters.js'

export const API_TITLE = 'DiSCO'
export const API_DESCRIPTION = 'OGC API Features, answered from a distributed semantic cache.'
const SCHEMA_DIALECT = 'https://json-schema.org/draft/2020-12/schema'
/** Clients make a column of each listed property, and a PostgreSQL table has at most 1,600. */
const MAX_LISTED_PROPERTIES = 1500

export function landingPage(baseUrl: string): object {
  return {
    title: API_TITLE,
    description: API_DESCRIPTION,
    links: [
      { rel: 'self', type: JSON_TYPE, title: 'This document', href: `${baseUrl}/` },
      { rel: 'service-desc', type: OPENAPI_TYPE, title: 'The API definition', href: `${baseUrl}/api` },
      { rel: 'service-doc', type: 'text/html', title: 'The API definition, to read', href: `${baseUrl}/api?f=html` },
      { rel: 'conformance', type: JSON_TYPE, title: 'Conformance classes', href: `${baseUrl}/conformance` },
      { rel: 'data', type: JSON_TYPE, title: 'The collections', href: `${baseUrl}/collections` },
      { rel: 'status', type: JSON_TYPE, title: 'This peer', href: `${baseUrl}/status` },
      { rel: 'related', type: 'text/html', title: 'The cluster on a map', href: `${baseUrl}/console` }
    ]
  }
}

export function conformance({ collections }: Catalog, { takesWrites }: AccessRules): object {
  // The class queryables-query-parameters promises that `name=value` is plain equality for every property. That fails
  // where a parameter has a property's name: `type=amenity` also finds subtypes.
  const isShadowed = collections.some(({ properties }) => Object.keys(properties).some(isItemsParameter))
  const part1 = ['core', 'oas30', 'geojson']
  const part3 = ['queryables', ...(isShadowed ? [] : ['queryables-query-parameters']), 'filter', 'features-filter']
  const part4 = takesWrites ? ['create-replace-delete', 'update'] : []
  return {
    conformsTo: [
      ...part1.map(name => `http://www.opengis.net/spec/ogcapi-features-1/1.0/conf/${name}`),
      ...part3.map(name => `http://www.opengis.net/spec/ogcapi-features-3/1.0/conf/${name}`),
      ...part4.map(name => `http://www.opengis.net/spec/ogcapi-features-4/1.0/conf/${name}`),
      ...CQL2_CONFORMANCE
    ]
  }
}

export function collectionList({ collections }: Catalog, baseUrl: string): object {
  return {
    links: [{ rel: 'self', type: JSON_TYPE, title: 'The collections', href: `${baseUrl}/collections` }],
    collections: collections.map(collection => collectionDescription(collection, baseUrl))
  }
}

export function collectionDescription(collection: Collection, baseUrl: string): object {
  const { id, title, description, attribution, extent } = collection
  const url = baseUrl + collectionPath(collection)
  return {
    id,
    title,
    description,
    attribution,
    itemType: 'feature',
    crs: [CRS84],
    extent: extent === null ? undefined : { spatial: { bbox: [extent], crs: CRS84 } },
    links: [
      { rel: 'self', type: JSON_TYPE, title: 'This collection', href: url },
      { rel: 'items', type: GEOJSON_TYPE, title: 'Its features', href: `${url}/items` },
      {
        rel: 'http://www.opengis.net/def/rel/ogc/1.0/queryables',
        type: SCHEMA_TYPE,
        title: 'What filters can name',
        href: `${url}/queryables`
      },
      // Relation names have no case (RFC 8288), but GDAL 3.6 knows only this spelling.
      { rel: 'describedBy', type: SCHEMA_TYPE, title: 'What its features look like', href: `${url}/feature-schema` }
    ]
  }
}

export function queryables(collection: Collection, baseUrl: string): object {
  const { title, geometryName, properties, hasUnlistedProperties } = collection
  return {
    $schema: SCHEMA_DIALECT,
    $id: `${baseUrl}${collectionPath(collection)}/queryables`,
    type: 'object',
    title,
    properties: {
      ...Object.fromEntries(
        Object.entries(properties).map(([name, kind]) => [name, { title: name, ...SCHEMA_BY_KIND[kind] }])
      ),
      [geometryName]: { title: geometryName, format: 'geometry-any', 'x-ogc-role': 'primary-geometry' }
    },
    additionalProperties: hasUnlistedProperties === true
  }
}

/**
 * A schema for GDAL, which otherwise infers its fields from the first page. It then drops the properties that page
 * lacks, and truncates later fractions if that page has only whole numbers.
 *
 * Some properties are left out because GDAL infers them better than it reads them here: it would take an integer as 32
 * bits and a property of mixed kinds as text, and would add `id` twice.
 */
export function featureSchema(collection: Collection, baseUrl: string): object {
  const listed = Object.entries(collection.properties)
    .filter(([name, kind]) => name !== 'id' && kind !== 'integer' && kind !== 'any')
    .slice(0, MAX_LISTED_PROPERTIES)
  return {
    $schema: SCHEMA_DIALECT,
    $id: `${baseUrl}${collectionPath(collection)}/feature-schema`,
    type: 'object',
    title: collection.title,
    description: 'A GeoJSON feature. Any property may be null or missing, and there may be others.',
    properties: {
      type: { const: 'Feature' },
      properties: {
        type: 'object',
        properties: Object.fromEntries(
          listed.map(([name, kind]) => [name, { ...SCHEMA_BY_KIND[kind], nullable: true }])
        )
      }
    }
  }
}
