import type { Position } from '../../../model/change/change.js'
import { type FeatureId, decodeId, encodeId } from '../../../model/feature/feature.js'
import type { Rule } from '../rule.js'

/**
 * A cursor says what a subscriber holds, in terms that every peer understands:
 *
 *     format version . rule's fingerprint . position [. last member]
 */
const FORMAT = '1'

/** For a subscriber that holds nothing to build on. Resuming from here is a resync. */
export const NOWHERE = `${FORMAT}.none`

export interface Place {
  /** It holds the members as they were here. */
  position: Position
  /** But only those with ids up to this one. */
  through?: FeatureId
}

export function cursorOf({ fingerprint }: Rule, position: Position, through?: FeatureId): string {
  const cursor = `${FORMAT}.${fingerprint}.${position}`
  return through === undefined ? cursor : `${cursor}.${encodeURIComponent(encodeId(through))}`
}

/** `undefined` unless it is a cursor of this rule. */
export function placeOf(cursor: string, rule: Rule): Place | undefined {
  const [format, fingerprint, digits, ...rest] = cursor.split('.')
  const position = Number(digits)
  if (format !== FORMAT || fingerprint !== rule.fingerprint || !/^\d+$/.test(digits) || !Number.isSafeInteger(position))
    return undefined
  if (rest.length === 0) return { position }
  try {
    const through = decodeId(decodeURIComponent(rest.join('.')))
    return through === undefined ? undefined : { position, through }
  } catch {
    return undefined
  }
}
