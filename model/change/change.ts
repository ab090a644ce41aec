import type { FeatureId } from '../feature/feature.js'
import type { FeatureRecord } from '../feature/record.js'

/**
 * A place in a data set's change log: a safe integer, not negative. It means the same at every origin, and it never
 * falls or is used twice, even when the log is installed anew or restored from a backup. It may skip numbers.
 */
export type Position = number

/** Stands for a position where there is no log. It is below all others. */
export const UNTRACKED = -1

/** Both sides are byte for byte what a query would have returned. A changed key is a deletion and an insertion. */
export interface FeatureChange {
  position: Position
  collection: string
  id: FeatureId
  /** `null` for an insertion. */
  before: FeatureRecord | null
  /** `null` for a deletion. */
  after: FeatureRecord | null
}

/**
 * Anything in the collection may have changed: it was truncated, altered, changed in bulk, or not tracked for a while.
 */
export interface Reset {
  position: Position
  collection: string
  isReset: true
}

export type Change = FeatureChange | Reset

export function isReset(change: object): change is Reset {
  return 'isReset' in change
}

export interface LogPage {
  /** In rising order of position, no two alike. Those of one feature are in the order of their commits. */
  changes: Change[]
  /** The position to pass to the next read. */
  position: Position
  /** Unless this is set, every change committed before the read began lies at or before `position`. */
  more: boolean
  /** The log no longer reaches back that far. There are no `changes` then, and `position` is its end. */
  isBehind: boolean
  /**
   * The collections whose every change is being logged. One that comes back onto this list has a `Reset` in the log.
   */
  tracked: readonly string[]
}

/** A back end's ordered, durable record of its committed changes. */
export interface ChangeLog {
  /**
   * The changes after a position, in a page of limited count and bytes. Without `after`, it only reports the log's end.
   */
  read: (after: Position | undefined) => Promise<LogPage>
  /** Sets a listener for when there may be new changes. It is only a hint, so readers also poll. */
  onWake: (listener: () => void) => void
}
