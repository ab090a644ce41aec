import type { Collection, PropertyKind } from '../../model/feature/collection.js'
import { type Feature, featureJson } from '../../model/feature/feature.js'
import { type Json, isObject } from '../../model/feature/json.js'
import { type Box, boxUnion, envelopeOf, splitAtAntimeridian } from '../../model/geometry/box.js'
import { DensitySampler } from '../../model/grid/density.js'
import { DiscoError } from '../../runtime/errors.js'
import { checkSettings, withSettings } from '../remote-collections.js'
import { type JsonObject, type OgcApiClient, isResourceFault } from './client.js'
import { PAGE_SIZE, type Paging, isRefusal } from './crawl.js'
import type { Items, ItemsPage } from './items.js'
import { findKey } from './keyset.js'
import type { Capabilities } from './pushdown.js'

/** Pages of large features are asked for in about this size, but no shorter than this. */
const PAGE_BYTES = 4 * 1024 * 1024
const MIN_PAGE_SIZE = 10

export interface Description {
  collection: Collection
  paging: Paging
  /** The properties that the service can filter on. */
  queryables: Map<string, PropertyKind>
  /** The queryable that holds the id, if the service can sort and filter by it. */
  key: string | undefined
}

/** Learns a collection from its metadata, its queryables and its first page. */
export async function describe(
  items: Items,
  metadata: JsonObject,
  capabilities: Capabilities,
  signal: AbortSignal
): Promise<Description> {
  const { id, settings } = items
  const { page, paging } = await firstPage(items, signal)
  const schema = await optionalDocument(items.client, ['collections', id, 'queryables'], signal)
  const declared = Object.entries(isObject(schema.properties) ? schema.properties : {})
  const geometryName = declared.find(([, property]) => isGeometry(property))?.[0] ?? 'geometry'
  const queryables = new Map(
    declared.filter(([, property]) => !isGeometry(property)).map(([name, property]) => [name, declaredKind(property)])
  )
  const kinds = new Map([...observedKinds(page.features), ...queryables])
  if (page.features.length > 0 || queryables.size > 0) checkSettings(settings, kinds)
  if ((settings.geometry ?? geometryName) !== geometryName) {
    throw new DiscoError(
      'invalid',
      `the setting "geometry" names "${settings.geometry}", but the upstream's geometry is "${geometryName}"`
    )
  }
  for (const name of settings.hidden ?? []) kinds.delete(name)
  const instants = [...kinds].filter(([, kind]) => kind === 'date' || kind === 'timestamp')
  const sampler = new DensitySampler()
  for (const envelope of page.features.map(({ geometry }) => envelopeOf(geometry)))
    if (envelope !== null) sampler.add(envelope)
  // The first page is not a uniform sample, so it is not scaled up to the whole count: a page from one street would
  // make a whole country look as dense.
  const density = sampler.result(page.features.length)
  const pageBytes = page.features.reduce((sum, feature) => sum + Buffer.byteLength(featureJson(feature)), 0)
  const featureBytes = page.features.length === 0 ? undefined : Math.round(pageBytes / page.features.length)
  paging.limit = Math.min(paging.limit, Math.max(MIN_PAGE_SIZE, Math.floor(PAGE_BYTES / (featureBytes ?? 1))))
  paging.longestPage = Math.min(paging.longestPage, paging.limit)
  const text = (value: Json | undefined): string | undefined => (typeof value === 'string' ? value : undefined)
  const collection = withSettings(
    {
      id,
      title: text(metadata.title) ?? id,
      description: text(metadata.description),
      attribution: text(metadata.attribution),
      ...density,
      extent: declaredExtent(metadata) ?? density.extent,
      featureCount: Math.max(page.matched ?? 0, page.features.length),
      featureBytes,
      geometryName,
      time: instants.length === 1 ? { start: instants[0][0] } : undefined,
      properties: Object.fromEntries(kinds),
      hasUnlistedProperties: true
    },
    settings
  )
  const key = await findKey(items, capabilities, declared, queryables, page.features, signal)
  return { collection, paging, queryables, key }
}

/** Fetches a document that a service need not offer. The result is empty if it does not. */
export async function optionalDocument(client: OgcApiClient, path: string[], signal: AbortSignal): Promise<JsonObject> {
  try {
    return await client.get(client.url(path), signal)
  } catch (error) {
    if (isResourceFault(error)) return {}
    throw error
  }
}

async function firstPage(items: Items, signal: AbortSignal): Promise<{ page: ItemsPage; paging: Paging }> {
  const fetch = (limit: number): Promise<ItemsPage> => items.page(items.url({ limit: String(limit) }), signal)
  // Some services refuse a limit above their cap instead of lowering it.
  for (let limit = PAGE_SIZE; ; limit /= 10) {
    try {
      const page = await fetch(limit)
      const isCountTrusted = page.matched === undefined || page.features.length < 2 || (await fetch(1)).matched !== 1
      return { page, paging: { limit, longestPage: page.features.length, isCountTrusted } }
    } catch (error) {
      if (!isRefusal(error) || limit <= 10) throw error
    }
  }
}

function isGeometry(property: Json): boolean {
  if (!isObject(property)) return false
  const says = (name: string, pattern: RegExp): boolean =>
    typeof property[name] === 'string' && pattern.test(property[name])
  return says('format', /^geometry/) || says('$ref', /geojson\.org/) || says('x-ogc-role', /^primary-geometry$/)
}

function declaredKind(property: Json): PropertyKind {
  if (!isObject(property)) return 'any'
  const [type, ...others] = [property.type].flat().filter(each => each !== 'null')
  if (others.length > 0) return 'any'
  if (type === 'string')
    return property.format === 'date' ? 'date' : property.format === 'date-time' ? 'timestamp' : 'string'
  return type === 'integer' || type === 'number' || type === 'boolean' ? type : 'any'
}

/** Infers kinds from the first page. No property is taken for an integer, since later pages may hold fractions. */
function observedKinds(features: Feature[]): Map<string, PropertyKind> {
  const kinds = new Map<string, PropertyKind | undefined>()
  for (const [name, value] of features.flatMap(({ properties }) => Object.entries(properties))) {
    const type = typeof value
    const kind = type === 'object' ? 'any' : type === 'string' || type === 'boolean' ? type : 'number'
    const known = kinds.get(name)
    kinds.set(name, value === null ? known : (known ?? kind) === kind ? kind : 'any')
  }
  return new Map([...kinds].map(([name, kind]) => [name, kind ?? 'any']))
}

function declaredExtent({ extent }: JsonObject): Box | undefined {
  const boxes = isObject(extent) && isObject(extent.spatial) ? extent.spatial.bbox : undefined
  const box = Array.isArray(boxes) && Array.isArray(boxes[0]) ? boxes[0] : boxes
  if (!Array.isArray(box) || ![4, 6].includes(box.length) || !box.every(edge => typeof edge === 'number'))
    return undefined
  const half = box.length / 2
  return splitAtAntimeridian([box[0], box[1], box[half], box[half + 1]]).reduce(boxUnion)
}
