import { type Position, UNTRACKED } from '../change/change.js'

/** What a caller may ask of an answer's freshness. With either, the answer meets it or is an error. */
export interface Freshness {
  /** Every change committed this long before the query must show. 0 demands all. */
  maxAgeMs?: number
  /** Every change up to this position must show: that of the caller's own write, say. */
  minPosition?: Position
}

/** How stale an answer may be when the query sets no `Freshness`. */
export interface StalenessBounds {
  /** For collections with a change log. */
  maxStalenessMs: number
  /** For the others. */
  revalidateAfterMs: number
}

export const DEFAULT_BOUNDS: StalenessBounds = { maxStalenessMs: 1000, revalidateAfterMs: 60_000 }

/** How fresh a query's answer must be, as times on this peer's clock and a log position. */
export interface FreshnessRequirement {
  /** Cells of a tracked collection must have been confirmed after this. */
  sinceMs: number
  /** The same for a collection without a log. */
  untrackedSinceMs: number
  position: Position
  /** Whether to fail, rather than answer from stale cells, when the source cannot be reached. */
  isStrict: boolean
}

/** How fresh some cached features are. */
export interface Watermark {
  /** They show every change up to here. */
  position: Position
  /**
   * No feature has moved into or out of these cells from this position to `position`. Cells can be joined when all
   * their spans overlap. Otherwise one cell may have lost a feature that another has yet to gain.
   */
  settledAt: Position
  /** They show every change committed before this time, on our own clock. */
  asOfMs: number
}

/** The watermark of no cells: the identity of `joinWatermarks`. */
export const NO_WATERMARK: Watermark = { position: Infinity, settledAt: UNTRACKED, asOfMs: Infinity }

export function joinWatermarks(a: Watermark, b: Watermark): Watermark {
  return {
    position: Math.min(a.position, b.position),
    settledAt: Math.max(a.settledAt, b.settledAt),
    asOfMs: Math.min(a.asOfMs, b.asOfMs)
  }
}

/**
 * Whether the cells are consistent: no feature that moved between them is missing or doubled. It takes a log to tell.
 */
export function isSettled({ position, settledAt }: Watermark): boolean {
  return position !== UNTRACKED && settledAt <= position
}
