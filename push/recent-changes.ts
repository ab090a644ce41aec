import { type Change, type FeatureChange, type Position, UNTRACKED, isReset } from '../model/change.js'
import type { HistoryQuery } from '../model/feed.js'
import { touchesRegion } from './tiles.js'

const MAX_BYTES = 32 * 1024 * 1024
/** A change's objects, beside its GeoJSON. */
const CHANGE_BYTES = 400
/** A longer history costs more than comparing digests, or a resync. */
const MAX_HISTORY_CHANGES = 20_000

export function bytesOf (change: Change): number {
  return CHANGE_BYTES + (isReset(change) ? 0 : (change.before?.byteLength ?? 0) + (change.after?.byteLength ?? 0))
}

/** Adds those of the changes that the query asks for. Returns false if the history cannot be given. */
export function collect (history: FeatureChange[], changes: readonly Change[], { collection, region, after, until }: HistoryQuery): boolean {
  for (const change of changes) {
    if (change.collection !== collection || change.position <= after || change.position > until) continue
    if (isReset(change)) return false
    if (touchesRegion(change.before?.envelope, region) || touchesRegion(change.after?.envelope, region)) history.push(change)
  }
  return history.length <= MAX_HISTORY_CHANGES
}

/** The end of the log, in memory. */
export class RecentChanges {
  /** Every change after this position is here. */
  floor: Position = UNTRACKED
  bytes = 0
  private changes: Change[] = []

  restartAt (position: Position): void {
    this.floor = position
    this.changes = []
    this.bytes = 0
  }

  add (changes: readonly Change[]): void {
    for (const change of changes) {
      this.changes.push(change)
      this.bytes += bytesOf(change)
    }
    if (this.bytes <= MAX_BYTES) return
    // An eighth goes at once, so that the list is seldom copied.
    let count = 0
    while (this.bytes > MAX_BYTES * 7 / 8) this.bytes -= bytesOf(this.changes[count++])
    this.floor = this.changes[count - 1].position
    this.changes = this.changes.slice(count)
  }

  after (position: Position): Change[] {
    return this.changes.slice(this.changes.findLastIndex(change => change.position <= position) + 1)
  }
}
