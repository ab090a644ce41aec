import { type Change, type FeatureChange, type Position, UNTRACKED, isReset } from '../../model/change/change.js'
import type { HistoryQuery } from '../../model/change/feed.js'
import { touchesRegion } from '../sync/tiles.js'

const MAX_BYTES = 32 * 1024 * 1024
const MAX_AGE_MS = 120_000
/**
 * This much is kept however old it is. Where changes are few, a client that was away for long can then still be sent
 * just those.
 */
const MIN_KEPT_BYTES = 1024 * 1024
/** An estimate of what a change's framing adds to its GeoJSON. */
const CHANGE_BYTES = 400
/** The heap that V8 uses for a change's `before` or `after`, each of which is a record in a pack of its own. */
const SIDE_BYTES = 850
/** A longer history costs more than comparing digests, or a resync. */
const MAX_HISTORY_CHANGES = 20_000

/** A change's size in a queue. Its objects are not counted, since all the queues that hold it share them. */
export function bytesOfChange(change: Change): number {
  return CHANGE_BYTES + (isReset(change) ? 0 : (change.before?.byteLength ?? 0) + (change.after?.byteLength ?? 0))
}

/**
 * Appends the changes that the query asks for to `history`. Returns false if there are too many, or a reset is among
 * them.
 */
export function collectHistory(
  history: FeatureChange[],
  changes: readonly Change[],
  { collection, region, after, until }: HistoryQuery
): boolean {
  for (const change of changes) {
    if (change.collection !== collection || change.position <= after || change.position > until) continue
    if (isReset(change)) return false
    if (touchesRegion(change.before?.envelope, region) || touchesRegion(change.after?.envelope, region))
      history.push(change)
  }
  return history.length <= MAX_HISTORY_CHANGES
}

function memoryOf(change: Change): number {
  return (
    bytesOfChange(change) +
    (isReset(change) ? 0 : SIDE_BYTES * (Number(change.before !== null) + Number(change.after !== null)))
  )
}

/** The newest changes of the log, kept in memory so that most requests for history need not read the back end. */
export class RecentChanges {
  /** Every change after this position is here. */
  floor: Position = UNTRACKED
  private bytes = 0
  private changes: Change[] = []
  /** When each was added. */
  private addedMs: number[] = []

  restartAt(position: Position): void {
    this.floor = position
    this.changes = []
    this.addedMs = []
    this.bytes = 0
  }

  /** Also evicts old changes, so call it even when there are no new ones. */
  add(changes: readonly Change[], nowMs: number): void {
    for (const change of changes) {
      this.changes.push(change)
      this.addedMs.push(nowMs)
      this.bytes += memoryOf(change)
    }
    const isOver = (oldest: number, share: number): boolean =>
      this.bytes > share * (nowMs - this.addedMs[oldest] > share * MAX_AGE_MS ? MIN_KEPT_BYTES : MAX_BYTES)
    if (!isOver(0, 1)) return
    // Evict down to seven eighths of the limits, so that the arrays are seldom copied.
    let count = 0
    while (isOver(count, 7 / 8)) this.bytes -= memoryOf(this.changes[count++])
    this.floor = this.changes[count - 1].position
    this.changes = this.changes.slice(count)
    this.addedMs = this.addedMs.slice(count)
  }

  after(position: Position): Change[] {
    return this.changes.slice(this.changes.findLastIndex(change => change.position <= position) + 1)
  }
}
