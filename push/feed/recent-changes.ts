import { type Change, type FeatureChange, type Position, UNTRACKED, isReset } from '../../model/change/change.js'
import type { HistoryQuery } from '../../model/change/feed.js'
import { touchesRegion } from '../sync/tiles.js'

const MAX_BYTES = 32 * 1024 * 1024
const MAX_AGE_MS = 120_000
/**
 * This much stays however old it is. Where changes are few, a phone that was away for long is still sent just those.
 */
const AGELESS_BYTES = 1024 * 1024
/** A change's framing, beside its GeoJSON. */
const CHANGE_BYTES = 400
/** What V8 takes for each side of a change, which is a record in a pack of its own. */
const SIDE_BYTES = 850
/** A longer history costs more than comparing digests, or a resync. */
const MAX_HISTORY_CHANGES = 20_000

/** What it weighs in a queue. Its objects are not counted, since every queue that has it shares them. */
export function bytesOf(change: Change): number {
  return CHANGE_BYTES + (isReset(change) ? 0 : (change.before?.byteLength ?? 0) + (change.after?.byteLength ?? 0))
}

/** Adds those of the changes that the query asks for. Returns false if the history cannot be given. */
export function collect(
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
    bytesOf(change) +
    (isReset(change) ? 0 : SIDE_BYTES * (Number(change.before !== null) + Number(change.after !== null)))
  )
}

/** The end of the log, in memory. */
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

  /** Call it also when there are none, so that old ones go. */
  add(changes: readonly Change[], nowMs: number): void {
    for (const change of changes) {
      this.changes.push(change)
      this.addedMs.push(nowMs)
      this.bytes += memoryOf(change)
    }
    const isOver = (oldest: number, share: number): boolean =>
      this.bytes > share * (nowMs - this.addedMs[oldest] > share * MAX_AGE_MS ? AGELESS_BYTES : MAX_BYTES)
    if (!isOver(0, 1)) return
    // An eighth goes at once, so that the list is seldom copied.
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
