import type { Position } from 'geojson'
import { DiscoError } from '../../runtime/errors.js'
import type { Geometry } from '../feature/feature.js'
import { samePlace } from './pieces.js'

export const MAX_COLLECTION_DEPTH = 16

/** Returns what is wrong with some coordinates, as the end of a message such as `[2][0] must be…`, or `undefined`. */
type Check = (value: unknown) => string | undefined

const position: Check = value => {
  if (!Array.isArray(value) || value.length < 2) return ' must be a position: an array of longitude and latitude'
  const index = value.findIndex(number => !Number.isFinite(number))
  return index < 0 ? undefined : `[${index}] must be a finite number`
}

function listOf(item: Check, whole?: (items: Position[]) => string | undefined): Check {
  return value => {
    if (!Array.isArray(value)) return ' must be an array'
    for (let i = 0; i < value.length; i++) {
      const fault = item(value[i])
      if (fault !== undefined) return `[${i}]${fault}`
    }
    return value.length > 0 ? whole?.(value as Position[]) : undefined
  }
}

const line = listOf(position, path => (path.length < 2 ? ' is a line of one position; it needs at least 2' : undefined))
const polygon = listOf(
  listOf(position, ring => {
    if (!samePlace(ring[0], ring[ring.length - 1]))
      return ' is a ring that is not closed: its last position must repeat its first'
    return ring.length < 4 ? ` is a ring of ${ring.length} positions; it needs at least 4` : undefined
  })
)

const CHECKS = new Map<unknown, Check>([
  ['Point', value => (Array.isArray(value) && value.length === 0 ? undefined : position(value))],
  ['MultiPoint', listOf(position)],
  ['LineString', line],
  ['MultiLineString', listOf(line)],
  ['Polygon', polygon],
  ['MultiPolygon', listOf(polygon)]
])

/**
 * Validates a GeoJSON geometry, and returns it without foreign members. Empty geometries, either winding and
 * self-crossing rings pass. So does any finite coordinate, since the caller may still have to convert its CRS.
 */
export function checkGeometry(value: unknown): Geometry {
  return checkNested(value, 0)
}

function checkNested(value: unknown, depth: number): Geometry {
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    throw invalid('a geometry must be an object with a "type"')
  const { type, coordinates, geometries } = value as Record<string, unknown>
  if (type === 'GeometryCollection') {
    if (!Array.isArray(geometries)) throw invalid('a GeometryCollection needs a "geometries" array')
    if (depth >= MAX_COLLECTION_DEPTH)
      throw invalid(`GeometryCollections are nested more than ${MAX_COLLECTION_DEPTH} deep`)
    return { type, geometries: geometries.map(member => checkNested(member, depth + 1)) }
  }
  const check = CHECKS.get(type)
  if (check === undefined) {
    const found = typeof type === 'string' ? `, not ${JSON.stringify(type.slice(0, 40))}` : ''
    throw invalid(`a geometry's "type" must be ${[...CHECKS.keys()].join(', ')} or GeometryCollection${found}`)
  }
  const fault = check(coordinates)
  if (fault !== undefined) throw invalid(`${type as string} coordinates${fault}`)
  return { type, coordinates } as Geometry
}

function invalid(message: string): DiscoError {
  return new DiscoError('invalid', message)
}
