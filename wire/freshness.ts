import type { Need, Stamp } from '../model/freshness.js'
import { malformed } from './decode.js'
import type * as wire from './generated/messages.js'

/**
 * Peers' clocks need not agree, so times travel as spans. A request is sent before it arrives, and both sides count from
 * that moment on their own clocks: a need comes out stricter than it was, and a stamp older, by the time under way.
 */

export function needToWire ({ sinceMs, untrackedSinceMs, position, isStrict }: Need, sentMs: number): wire.Need {
  return { maxAgeMs: sentMs - sinceMs, untrackedMaxAgeMs: sentMs - untrackedSinceMs, position, isStrict }
}

export function needFromWire ({ maxAgeMs, untrackedMaxAgeMs, position, isStrict }: wire.Need, arrivedMs: number): Need {
  checkNumbers([maxAgeMs, untrackedMaxAgeMs, position])
  return { sinceMs: arrivedMs - maxAgeMs, untrackedSinceMs: arrivedMs - untrackedMaxAgeMs, position, isStrict }
}

export function stampToWire ({ position, settledAt, asOfMs }: Stamp, arrivedMs: number): wire.Stamp {
  return { position, settledAt, ageMs: arrivedMs - asOfMs }
}

export function stampFromWire ({ position, settledAt, ageMs }: wire.Stamp, sentMs: number): Stamp {
  checkNumbers([position, settledAt, ageMs])
  return { position, settledAt, asOfMs: sentMs - ageMs }
}

/** Zero stands for no deadline. */
export function withinToWire (deadlineMs: number | undefined, sentMs: number): number {
  return deadlineMs === undefined ? 0 : Math.max(Number.MIN_VALUE, deadlineMs - sentMs)
}

export function withinFromWire (withinMs: number, arrivedMs: number): number | undefined {
  return withinMs > 0 ? arrivedMs + withinMs : undefined
}

function checkNumbers (numbers: readonly number[]): void {
  if (numbers.some(Number.isNaN)) throw malformed('an age or a position is not a number')
}
