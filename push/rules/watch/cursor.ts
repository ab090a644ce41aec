import type { Position } from '../../../model/change/change.js'
import { type FeatureId, decodeId, encodeId } from '../../../model/feature/feature.js'
import type { Rule } from '../rule.js'

/**
 * A cursor says what a subscriber holds, in terms that every peer understands:
 *
 *     format version . rule's fingerprint . position [. last member]
 */
const FORMAT = '1'

/** The cursor for a subscriber whose members match no position in the log. Resuming from it gives a resync. */
export const RESYNC_CURSOR = `${FORMAT}.none`

export interface ResumePoint {
  /** The subscriber holds the members as they were at this position. */
  position: Position
  /** Set in the middle of the first members: it holds only those with ids up to this one. */
  lastMemberId?: FeatureId
}

export function cursorOf({ fingerprint }: Rule, position: Position, lastMemberId?: FeatureId): string {
  const cursor = `${FORMAT}.${fingerprint}.${position}`
  return lastMemberId === undefined ? cursor : `${cursor}.${encodeURIComponent(encodeId(lastMemberId))}`
}

/** `undefined` unless it is a cursor of this rule. */
export function parseCursor(cursor: string, rule: Rule): ResumePoint | undefined {
  const [format, fingerprint, digits, ...rest] = cursor.split('.')
  const position = Number(digits)
  if (format !== FORMAT || fingerprint !== rule.fingerprint || !/^\d+$/.test(digits) || !Number.isSafeInteger(position))
    return undefined
  if (rest.length === 0) return { position }
  try {
    const lastMemberId = decodeId(decodeURIComponent(rest.join('.')))
    return lastMemberId === undefined ? undefined : { position, lastMemberId }
  } catch {
    return undefined
  }
}
