import type { Collection } from '../../../model/feature/collection.js'
import { type FeatureId, decodeId } from '../../../model/feature/feature.js'
import { parseCql2Json } from '../../../model/filter/cql2/json.js'
import { parseCql2Text } from '../../../model/filter/cql2/text.js'
import { type Expression, and, instanceOf } from '../../../model/filter/expression.js'
import { FILTER_LIMITS } from '../../../model/filter/limits.js'
import { bboxFilter, datetimeFilter, parsePoint, propertyFilter } from '../../../model/filter/query-parameters.js'
import type { Point } from '../../../model/geometry/box.js'
import { parseDurationMs } from '../../../runtime/durations.js'
import { DiscoError, quote } from '../../../runtime/errors.js'
import { DEFAULT_PAGE_FEATURES, HTTP_LIMITS } from '../server/limits.js'
import { type NearestCursor, decodeNearestCursor } from './nearest-pages.js'
import { CRS84, ITEMS_PARAMETERS, isItemsParameter, isPropertyParameter } from './parameters.js'

/** The parameters of /items, parsed. */
export interface ItemsRequest {
  filter: Expression
  /** As asked, so possibly more than a page holds. */
  limit: number
  after: FeatureId | undefined
  withinMs: number | undefined
  allowPartial: boolean
  /** The properties to return, if not all. */
  properties: string[] | undefined
  /** `after` is set in place of the id above. */
  nearest: { center: Point; count: number; radiusMeters?: number; after?: NearestCursor } | undefined
}

type Parameters = ReadonlyMap<string, string>

const CRS84_NAMES = [
  CRS84,
  'https://www.opengis.net/def/crs/OGC/1.3/CRS84',
  'http://www.opengis.net/def/crs/OGC/0/CRS84',
  'OGC:CRS84',
  'CRS84'
]
const MAX_WITHIN_MS = 3_600_000
const OFFSET_NAMES = /^(offset|startindex|page)$/i

export function parseItemsRequest(parameters: Parameters, collection: Collection): ItemsRequest {
  const conditions: Expression[] = []
  for (const [name, value] of parameters) {
    if (name === 'bbox') conditions.push(bboxFilter(value))
    else if (name === 'type') conditions.push(instanceOf(parseTypes(value)))
    else if (name === 'datetime') conditions.push(datetimeFilter(value, collection))
    else if (name === 'filter') conditions.push(filterParser(parameters.get('filter-lang'), value)(value, collection))
    else if (name === 'filter-lang') filterParser(value)
    else if (name === 'crs' || name === 'bbox-crs' || name === 'filter-crs') checkCrs(name, value)
    else if (isPropertyParameter(name, collection)) conditions.push(propertyFilter(name, value, collection))
    else if (!isItemsParameter(name)) throw unknownParameter(name)
  }
  const { center, count, radiusMeters } = parseNear(parameters)
  if (center !== undefined && count === undefined && radiusMeters !== undefined)
    conditions.push({ op: 'near', center, radiusMeters })
  const after = parameters.get('after')
  const cursor = after === undefined || count === undefined ? undefined : decodeNearestCursor(after)
  return {
    filter: and(conditions),
    limit: parseCount(parameters, 'limit') ?? count ?? DEFAULT_PAGE_FEATURES,
    after: cursor === undefined ? parseAfter(after) : undefined,
    withinMs: parseWithin(parameters.get('within')),
    allowPartial: parsePartial(parameters.get('partial')),
    properties: parseProperties(parameters.get('properties'), collection),
    nearest: center === undefined || count === undefined ? undefined : { center, count, radiusMeters, after: cursor }
  }
}

export function checkCrs(name: string, value: string): void {
  if (!CRS84_NAMES.includes(value))
    throw invalid(`${name} can only be ${CRS84} (longitude, latitude), not ${quote(value)}.`)
}

export function parseProperties(text: string | undefined, collection: Collection): string[] | undefined {
  if (text === undefined) return undefined
  const names = splitList(text)
  const unknown = names.find(name => name !== collection.geometryName && !Object.hasOwn(collection.properties, name))
  if (unknown === undefined || collection.hasUnlistedProperties === true) return names
  throw invalid(
    `properties names ${quote(unknown)}, which ${quote(collection.id)} does not have. Its queryables list those it has.`
  )
}

function parseTypes(text: string): string[] {
  const types = splitList(text)
  if (types.length === 0) throw invalid('type needs at least one name, as in type=amenity/cafe,shop.')
  if (types.length > FILTER_LIMITS.types) {
    throw new DiscoError('too-large', `type lists ${types.length} names, and the limit is ${FILTER_LIMITS.types}.`)
  }
  return types
}

function splitList(text: string): string[] {
  return text
    .split(',')
    .map(name => name.trim())
    .filter(name => name !== '')
}

function filterParser(language = 'cql2-text', filter = ''): typeof parseCql2Text {
  if (language === 'cql2-text' && /^\s*\{/.test(filter))
    throw invalid('filter, at position 1: this looks like JSON, which needs filter-lang=cql2-json.')
  if (language === 'cql2-text') return parseCql2Text
  if (language === 'cql2-json') return parseCql2Json
  throw invalid(`filter-lang must be cql2-text or cql2-json, not ${quote(language)}.`)
}

function parseNear(parameters: Parameters): { center?: Point; count?: number; radiusMeters?: number } {
  const near = parameters.get('near')
  const radius = parameters.get('radius')
  const count = parseCount(parameters, 'nearest')
  if (near === undefined) {
    if (radius === undefined && count === undefined) return {}
    throw invalid(`${radius === undefined ? 'nearest' : 'radius'} needs near=LON,LAT.`)
  }
  if (radius === undefined && count === undefined) throw invalid('near needs radius=METRES or nearest=K.')
  if (count !== undefined && count > HTTP_LIMITS.pageFeatures) {
    throw new DiscoError('too-large', `nearest can be at most ${HTTP_LIMITS.pageFeatures}.`)
  }
  if (radius !== undefined && !(/^[\d.][\d.e+-]*$/i.test(radius) && Number.isFinite(Number(radius)))) {
    throw invalid(`radius must be a number of metres, 0 or more, not ${quote(radius)}.`)
  }
  return { center: parsePoint(near), count, radiusMeters: radius === undefined ? undefined : Number(radius) }
}

function parseCount(parameters: Parameters, name: string): number | undefined {
  const text = parameters.get(name)
  if (text === undefined) return undefined
  if (!/^\d+$/.test(text) || Number(text) < 1)
    throw invalid(`${name} must be a whole number, 1 or more, not ${quote(text)}.`)
  return Number(text)
}

function parseWithin(text: string | undefined): number | undefined {
  if (text === undefined) return undefined
  const withinMs = parseDurationMs(text)
  if (withinMs !== undefined && withinMs <= MAX_WITHIN_MS) return withinMs
  throw invalid(
    `within must be a duration with its unit, such as 500ms or 2s, and an hour at most, not ${quote(text)}.`
  )
}

function parsePartial(text = 'false'): boolean {
  if (text !== 'true' && text !== 'false') throw invalid(`partial must be true or false, not ${quote(text)}.`)
  return text === 'true'
}

function parseAfter(text: string | undefined): FeatureId | undefined {
  if (text === undefined) return undefined
  const id = decodeId(text)
  if (id === undefined)
    throw invalid(`after must come from a next link of the same query, and ${quote(text)} does not.`)
  return id
}

function unknownParameter(name: string): DiscoError {
  const advice = OFFSET_NAMES.test(name)
    ? 'To page, follow the link whose rel is "next".'
    : `Known are ${Object.keys(ITEMS_PARAMETERS).join(', ')}, and the collection's queryables.`
  return invalid(`Unknown parameter ${quote(name)}. ${advice}`)
}

function invalid(message: string): DiscoError {
  return new DiscoError('invalid', message)
}
