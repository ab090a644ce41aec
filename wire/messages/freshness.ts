import type { FreshnessRequirement, Watermark } from '../../model/query/freshness.js'
import { malformed } from '../codec/decode.js'
import type * as wire from '../codec/generated/messages.js'

/**
 * Peers' clocks need not agree, so times travel as ages. The sender counts from when it sent the request, and the
 * receiver from when it arrived. The error is the time in transit, and is on the safe side: a freshness requirement
 * comes out stricter than it was, and a watermark older.
 */

export function requirementToWire(
  { sinceMs, untrackedSinceMs, position, isStrict }: FreshnessRequirement,
  sentMs: number
): wire.Need {
  return { maxAgeMs: sentMs - sinceMs, untrackedMaxAgeMs: sentMs - untrackedSinceMs, position, isStrict }
}

export function requirementFromWire(
  { maxAgeMs, untrackedMaxAgeMs, position, isStrict }: wire.Need,
  arrivedMs: number
): FreshnessRequirement {
  checkNumbers([maxAgeMs, untrackedMaxAgeMs, position])
  return { sinceMs: arrivedMs - maxAgeMs, untrackedSinceMs: arrivedMs - untrackedMaxAgeMs, position, isStrict }
}

export function watermarkToWire({ position, settledAt, asOfMs }: Watermark, arrivedMs: number): wire.Stamp {
  return { position, settledAt, ageMs: arrivedMs - asOfMs }
}

export function watermarkFromWire({ position, settledAt, ageMs }: wire.Stamp, sentMs: number): Watermark {
  checkNumbers([position, settledAt, ageMs])
  return { position, settledAt, asOfMs: sentMs - ageMs }
}

/** Zero stands for no deadline. */
export function withinToWire(deadlineMs: number | undefined, sentMs: number): number {
  return deadlineMs === undefined ? 0 : Math.max(Number.MIN_VALUE, deadlineMs - sentMs)
}

export function withinFromWire(withinMs: number, arrivedMs: number): number | undefined {
  return withinMs > 0 ? arrivedMs + withinMs : undefined
}

function checkNumbers(numbers: readonly number[]): void {
  if (numbers.some(Number.isNaN)) throw malformed('an age or a position is not a number')
}
