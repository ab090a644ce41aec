import type { Geometry } from 'geojson'
import { type Json, stringifyJson } from './json.js'

export type { Geometry }

/**
 * A `bigint` is used only for a 64-bit integer that a `number` cannot hold, so equal ids are `===`.
 * Within a collection no two ids have the same `String(id)`.
 */
export type FeatureId = number | bigint | string

export type Properties = Record<string, Json>

export interface Feature {
  id: FeatureId
  geometry: Geometry | null
  properties: Properties
}

export function integerId(value: bigint): FeatureId {
  if (Number.isSafeInteger(Number(value))) return Number(value)
  return BigInt.asIntN(64, value) === value ? value : value.toString()
}

/** The paging order: numbers by value, then strings by code point. */
export function compareIds(a: FeatureId, b: FeatureId): number {
  if (typeof a === 'string') return typeof b === 'string' ? compareText(a, b) : 1
  if (typeof b === 'string') return -1
  return a < b ? -1 : a > b ? 1 : 0
}

/** Code point order, which is UTF-8 byte order: SQLite's BINARY and PostgreSQL's "C". */
export function compareText(a: string, b: string): number {
  const length = Math.min(a.length, b.length)
  for (let i = 0; i < length; i++) {
    const x = a.charCodeAt(i)
    const y = b.charCodeAt(i)
    if (x !== y) return x >= 0xd800 && y >= 0xd800 ? surrogatesLast(x) - surrogatesLast(y) : x - y
  }
  return a.length - b.length
}

function surrogatesLast(unit: number): number {
  return unit < 0xe000 ? unit + 0x2800 : unit
}

/** An id as text that keeps its kind: `7` or `"7"`. */
export function encodeId(id: FeatureId): string {
  return typeof id === 'string' ? JSON.stringify(id) : String(id)
}

/** The inverse of `encodeId`; `undefined` for any other text. */
export function decodeId(text: string): FeatureId | undefined {
  if (/^-?\d{1,19}$/.test(text)) return integerId(BigInt(text))
  try {
    const id: unknown = JSON.parse(text)
    return typeof id === 'string' || Number.isFinite(id) ? (id as FeatureId) : undefined
  } catch {
    return undefined
  }
}

/** A feature's type: its type property when that is a string, or a number written as one. */
export function typeOf(properties: Properties, typeProperty: string): string | null {
  const value = properties[typeProperty]
  if (typeof value === 'string') return value
  return typeof value === 'number' || typeof value === 'bigint' ? String(value) : null
}

/** The GeoJSON that clients receive. */
export function featureJson({ id, geometry, properties }: Feature): string {
  const idJson = JSON.stringify(typeof id === 'bigint' ? id.toString() : id)
  const geometryJson = JSON.stringify(geometry)
  return `{"type":"Feature","id":${idJson},"geometry":${geometryJson},"properties":${stringifyJson(properties)}}`
}
