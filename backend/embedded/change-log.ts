/** The embedded store's change log: the table `changes`, with each feature as it was before and after a write. */
import type { FeatureChange, LogPage, Position } from '../../model/change/change.js'
import { type FeatureRecord, packRecords } from '../../model/feature/record.js'
import type { Job } from '../../runtime/job.js'
import { decodeRecords } from './schema.js'
import type { Sqlite } from './sqlite.js'

const PAGE_CHANGES = 1000
const PAGE_WEIGHT = 4 * 1024 * 1024
/** A change's weight is its size in bytes plus this, so that one limit caps both the log's size and its length. */
const CHANGE_WEIGHT = 1024
const MAX_LOG_WEIGHT = 128 * 1024 * 1024

export function endOfLog(sqlite: Sqlite): Position {
  return Number(sqlite.value('SELECT max(position) FROM changes'))
}

/**
 * Call inside a write transaction. A position is at least the current time in microseconds, so a store that is restored
 * from a backup never reuses the positions of the changes that it lost.
 */
export function appendChange(sqlite: Sqlite, table: number, before: Buffer | null, after: Buffer | null): void {
  sqlite.run(
    'INSERT INTO changes SELECT max(position + 1, ?), total_weight + ?, ?, ?, ? ' +
      'FROM changes ORDER BY position DESC LIMIT 1',
    [Date.now() * 1000, CHANGE_WEIGHT + (before?.length ?? 0) + (after?.length ?? 0), table, before, after]
  )
}

/** Deletes the changes past the log's limit, except the newest of them, which may be a reader's current position. */
export function pruneLog(sqlite: Sqlite): void {
  sqlite.run(
    `DELETE FROM changes WHERE position < (
    SELECT position FROM changes WHERE total_weight <= (SELECT max(total_weight) FROM changes) - ?
      ORDER BY total_weight DESC LIMIT 1)`,
    [MAX_LOG_WEIGHT]
  )
}

/**
 * `tracked` names the collections in the order of their tables. It needs no transaction: the log grows only at its end
 * and is pruned only at its start, so what was read has no gap if `after` is still there afterwards.
 */
export async function readLog(
  sqlite: Sqlite,
  after: Position | undefined,
  tracked: readonly string[],
  job: Job
): Promise<LogPage> {
  const end = endOfLog(sqlite)
  const idle = { changes: [], position: end, more: false, isBehind: false, tracked }
  if (after === undefined || after === end) return idle
  // A position that is not in the log was pruned, or belongs to a history that this store does not have.
  const weightAtStart = (): bigint | null =>
    sqlite.value('SELECT total_weight FROM changes WHERE position = ?', [after])
  const weight = weightAtStart()
  if (weight === null) return { ...idle, isBehind: true }

  const changes: FeatureChange[] = []
  let position = after
  for (let isFull = false; position < end && !isFull;) {
    if (job.isDue) await job.pause()
    const row = sqlite.row(
      'SELECT position, total_weight, table_number, before, after FROM changes WHERE position > ? ' +
        'ORDER BY position LIMIT 1',
      [position]
    )
    const [next, totalWeight, table, ...images] = row as [bigint, bigint, bigint, Buffer | null, Buffer | null]
    const [before, after] = images.map(recordOf)
    position = Number(next)
    changes.push({
      position,
      collection: tracked[Number(table)],
      id: ((after ?? before) as FeatureRecord).id,
      before,
      after
    })
    isFull = changes.length >= PAGE_CHANGES || Number(totalWeight) - Number(weight) >= PAGE_WEIGHT
  }
  if (weightAtStart() === null) return { ...idle, isBehind: true }
  return { ...idle, changes, position, more: position < end }
}

export function recordOf(stored: Buffer | null): FeatureRecord | null {
  return stored === null ? null : packRecords(decodeRecords(stored))[0]
}
