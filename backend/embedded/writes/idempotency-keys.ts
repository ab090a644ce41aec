import type { Write } from '../../../model/change/write.js'
import { type FeatureRecord, packRecords } from '../../../model/feature/record.js'
import { DiscoError } from '../../../runtime/errors.js'
import { fingerprint } from '../../fingerprint.js'
import { decodeRecords } from '../schema.js'
import type { Sqlite } from '../sqlite.js'

const KEPT_MS = 25 * 3_600_000
/** Storing a new key deletes up to this many expired ones. */
const PRUNE_STEP = 4

/** The result of the batch that first used an idempotency key, if one did. */
export function firstResult(
  sqlite: Sqlite,
  key: string,
  writes: readonly Write[]
): Array<FeatureRecord | null> | undefined {
  const row = sqlite.row<[string, Buffer | null]>('SELECT digest, records FROM write_keys WHERE key = ?', [
    fingerprint(key)
  ])
  if (row === undefined) return undefined
  if (row[0] !== fingerprint(writes))
    throw new DiscoError('conflict', `The idempotency key ${JSON.stringify(key)} was already used for another write.`)
  const records = row[1] === null ? [] : packRecords(decodeRecords(row[1]))
  let next = 0
  return writes.map(({ op }) => (op === 'delete' ? null : records[next++]))
}

export function keepResult(sqlite: Sqlite, key: string, writes: readonly Write[], results: Array<Buffer | null>): void {
  const records = results.filter(record => record !== null)
  sqlite.run('INSERT INTO write_keys VALUES (?, ?, ?, ?)', [
    fingerprint(key),
    fingerprint(writes),
    Date.now(),
    records.length === 0 ? null : Buffer.concat(records)
  ])
  sqlite.run(
    'DELETE FROM write_keys WHERE rowid IN (SELECT rowid FROM write_keys ORDER BY rowid LIMIT ?) AND used_at_ms < ?',
    [PRUNE_STEP, Date.now() - KEPT_MS]
  )
}
