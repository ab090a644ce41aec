import { type FeatureId, integerId } from '../../model/feature/feature.js'
import type { Json } from '../../model/feature/json.js'
import { DiscoError } from '../../runtime/errors.js'
import { previewOf } from '../error-text.js'
import type { SqlValue } from './sqlite.js'

/** Normalises a value from a file or a write to the id by which the feature is stored, served and looked up. */
export function idOf(value: Json | undefined): FeatureId | undefined {
  if (value === undefined || value === null || value === '') return undefined
  // Half a surrogate pair has no UTF-8 form, and so could never be asked for.
  if (typeof value === 'string') return value.replace(/\p{Surrogate}/gu, '\ufffd')
  if (typeof value === 'bigint' || (typeof value === 'number' && Number.isInteger(value)))
    return integerId(BigInt(value))
  if (typeof value === 'number' && Number.isFinite(value)) return value
  throw new DiscoError('invalid', `an id must be a string or a number, not ${previewOf(value)}`)
}

/** An id as it is stored. SQLite orders numbers by value and then blobs by byte, as `compareIds` does. */
export function idKey(id: FeatureId): SqlValue {
  return typeof id === 'string' ? Buffer.from(id) : id
}

/** The id that SQLite's `quote` writes as this text. */
export function idOfQuoted(text: string): FeatureId {
  if (text.startsWith('X')) return Buffer.from(text.slice(2, -1), 'hex').toString()
  return text.length > 15 && /^-?\d+$/.test(text) ? integerId(BigInt(text)) : Number(text)
}

/** The numeric id whose text is exactly `text`, if there is one: 7 for "7", and none for "07". */
export function numberWrittenAs(text: string): number | bigint | undefined {
  const id = /^-?\d{1,19}$/.test(text) ? integerId(BigInt(text)) : Number(text)
  return typeof id !== 'string' && Number.isFinite(Number(id)) && String(id) === text ? id : undefined
}
