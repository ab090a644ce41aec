import pg from 'pg'
import type { WriteBatch, WriteResult } from '../../../model/change/write.js'
import { DiscoError, type ErrorKind, messageOf } from '../../../runtime/errors.js'
import type { ServedTables } from '../catalog/served-tables.js'
import type { Table } from '../catalog/table.js'
import { type Database, type Run, isGeometryFault, sqlStateOf } from '../database.js'
import { sql } from '../sql.js'
import { claimKey, keepResult } from './idempotency-keys.js'
import { TableWriter } from './table-writer.js'

const MAX_ATTEMPTS = 5
const DEADLOCK = /^40(P01|001)/

/** By SQLSTATE; the first that matches counts. */
const REFUSALS: Array<[RegExp, ErrorKind]> = [
  [/^(22|23502|428C9)/, 'invalid'],
  [/^(23|44|P0)/, 'conflict'],
  [/^(42501|25006|42809|55000|0A000)/, 'read-only'],
  [/^54/, 'too-large']
]

/** Commits the batch in one transaction. It is tried again only where it is certain that nothing was committed. */
export async function writeBatch(database: Database, served: ServedTables, batch: WriteBatch): Promise<WriteResult> {
  if (batch.writes.length === 0) return { records: [], isReplay: false }
  const ids = [...new Set(batch.writes.map(({ collection }) => collection))].sort()
  let isolatesBadGeometry = false
  for (let attempt = 1; ; attempt++) {
    try {
      return await served.using(ids, tables =>
        commit(database, run => applyBatch(run, tables, batch, isolatesBadGeometry))
      )
    } catch (error) {
      if (!isolatesBadGeometry && isGeometryFault((error as Error).cause)) isolatesBadGeometry = true
      else if (attempt >= MAX_ATTEMPTS || !DEADLOCK.test(sqlStateOf(error))) throw explain(error)
    }
  }
}

async function commit(database: Database, work: (run: Run) => Promise<WriteResult>): Promise<WriteResult> {
  let mayBeCommitted = false
  try {
    return await database.use(undefined, async run => {
      // The pool runs its work again when a connection breaks.
      if (mayBeCommitted) throw new DiscoError('unavailable', 'the connection broke')
      await run(sql`BEGIN ISOLATION LEVEL READ COMMITTED;
        SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`)
      const result = await work(run)
      // Check deferred constraints now, so that a violation is a plain refusal. A failure of COMMIT itself can then
      // always be reported as an unknown outcome.
      await run(sql`SET CONSTRAINTS ALL IMMEDIATE`)
      mayBeCommitted = true
      await run(sql`COMMIT`)
      return result
    })
  } catch (error) {
    if (!mayBeCommitted) throw error
    throw new DiscoError(
      'unavailable',
      `It is unknown whether ${database.name} committed the write: ${messageOf(error)}. ` +
        'A retry is safe with an idempotency key.'
    )
  }
}

async function applyBatch(
  run: Run,
  tables: Table[],
  { writes, idempotencyKey }: WriteBatch,
  isolatesBadGeometry: boolean
): Promise<WriteResult> {
  const writers = new Map(tables.map(table => [table.collection.id, new TableWriter(run, table, isolatesBadGeometry)]))
  const earlier = idempotencyKey === undefined ? undefined : await claimKey(run, idempotencyKey, writes, tables)
  if (earlier !== undefined) return { records: earlier, isReplay: true }
  for (const [collection, writer] of writes.length > 1 ? writers : []) {
    const targets = writes.flatMap(write =>
      write.op !== 'create' && write.collection === collection ? [write.id] : []
    )
    if (targets.length > 0) await writer.lock(targets)
  }
  const records = []
  for (const write of writes) records.push(await (writers.get(write.collection) as TableWriter).apply(write))
  if (idempotencyKey !== undefined) await keepResult(run, idempotencyKey, records)
  return { records, isReplay: false }
}

/** The server's detail is left out, since it shows the row with its hidden columns. */
function explain(error: unknown): unknown {
  const { cause } = error as Error
  if (!(cause instanceof pg.DatabaseError)) return error
  const [, kind] = REFUSALS.find(([states]) => states.test(cause.code ?? '')) ?? []
  return kind === undefined ? error : new DiscoError(kind, `The database refused the write: ${cause.message}.`)
}
