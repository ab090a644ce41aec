import type { Box } from '../geometry/box.js'
import type { Change, FeatureChange, Position } from './change.js'

/** Boxes that do not cross the antimeridian. `null` is the whole collection, features without a geometry included. */
export type Region = readonly Box[] | null

/** How far a feed has read the change log, and when it last confirmed that it was up to date. */
export interface Progress {
  /** `UNTRACKED` until it has first heard from its source. */
  readonly position: Position
  /** Every change committed before this time, on our own clock, lies at or before `position`. */
  readonly confirmedMs: number
  /** The collections whose changes it carries. */
  readonly tracked: ReadonlySet<string>
  /**
   * Resolves once it is confirmed after `sinceMs` and has reached `position`, or else has found that the log ends
   * before that. Rejects with `unavailable` if the source cannot be asked.
   */
  catchUp: (target: CatchUpTarget) => Promise<void>
  /** Tells the feed that queries depend on it, so that for a while it confirms its position often. */
  keepWarm: () => void
}

export interface CatchUpTarget {
  sinceMs: number
  position: Position
  /** The caller repeats this request regularly, and can wait a second each time. */
  canWait?: boolean
}

/** A subscription to the changes in a region, held until it is released. */
export interface Coverage {
  /**
   * From when this resolves, listeners get every change after the feed's position whose `before` or `after` is in the
   * region.
   */
  ready: Promise<void>
  release: () => void
}

export interface HistoryQuery {
  collection: string
  region: Region
  after: Position
  /** At most the feed's position. */
  until: Position
  /** Whether the back end's log may be read, where the changes in memory do not reach back far enough. */
  mayReadLog: boolean
}

/** The changes that reach one peer: all of them at an origin, those in its scope elsewhere. */
export interface Feed extends Progress {
  cover: (collection: string, region: Region) => Coverage
  /**
   * The listener gets each change once, in order, and may get others beside those covered. `position` is by then at the
   * batch's end. Wherever changes were missed, or a collection ceased to be tracked, it gets a `Reset`. Returns a
   * function that ends it.
   */
  listen: (listener: (changes: readonly Change[]) => void) => () => void
  /**
   * Past changes whose envelopes touch the region, in order. `undefined` if they are gone, too many, or a `Reset` is
   * among them.
   */
  history: (query: HistoryQuery) => Promise<FeatureChange[] | undefined>
}
