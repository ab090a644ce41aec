import { DiscoError } from '../../runtime/errors.js'
import { Job } from '../../runtime/job.js'
import { systemClock } from '../../runtime/system-clock.js'
import { fingerprint } from '../fingerprint.js'
import type { SourceOptions } from '../options.js'
import type { QueryPriority } from '../query-gate.js'
import { type RemoteSource, openCollections } from '../remote-collections.js'
import { discover } from './catalog/discover.js'
import { ServedTables } from './catalog/served-tables.js'
import { openTable } from './catalog/table.js'
import { PostgisChangeLog } from './changes/log.js'
import { Database, FailedStatement } from './database.js'
import { nearestByIndex } from './read/nearest.js'
import { TableReader, pageCutShort } from './read/reader.js'
import type { ReadContext } from './read/scanner.js'
import { sql } from './sql.js'
import { writeBatch } from './writes/batch.js'

/** One connection follows the log's end while the other reads from earlier positions. */
const LOG_CONNECTIONS = 2
/** Reading the log assigns positions, so it needs READ COMMITTED and write access whatever the role's defaults are. */
const LOG_SESSION = sql`SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE`

/** Serves every table and view with a geometry that the URL's role can read. */
export async function openPostgis(url: string, options: SourceOptions): Promise<RemoteSource> {
  const database = new Database(url, options)
  try {
    return await serve(url, database, options)
  } catch (error) {
    await database.close()
    throw error
  }
}

async function serve(url: string, database: Database, options: SourceOptions): Promise<RemoteSource> {
  const { log } = options
  const { identity, isUtf8, relations } = await database.use(options.signal, run => discover(run, database.name))
  const tables = await openCollections(database.name, relations, options, async (id, relation, settings) => {
    try {
      return await database.use(options.signal, run => openTable(run, relation, { id, settings, isUtf8, log }))
    } catch (error) {
      // One broken or slow view says nothing about the other tables.
      throw error instanceof FailedStatement ? new DiscoError('invalid', error.message) : error
    }
  })
  const served = new ServedTables(database, options, relations, tables)
  const read = <Result>(
    id: string,
    signal: AbortSignal | undefined,
    ask: (context: ReadContext) => Promise<Result>,
    priority?: QueryPriority
  ): Promise<Result> =>
    served.using([id], ([table]) =>
      database.use(
        signal,
        run => ask({ run, table, log, limits: database.limits, job: new Job(systemClock, { signal }) }),
        priority
      )
    )
  // Pools of their own: the log must not wait behind queries, nor queries behind writes that wait for a row.
  const logDatabase = new Database(
    url,
    { ...options, maxConcurrentQueries: LOG_CONNECTIONS },
    database.limits,
    LOG_SESSION
  )
  const changes = new PostgisChangeLog(url, logDatabase, served, log)
  const writes = options.writable ? new Database(url, options, database.limits) : undefined
  return {
    catalog: {
      dataset: `postgis:${fingerprint([identity, [...tables.values()].map(table => table.definition)])}`,
      collections: [...tables.values()].map(table => table.collection)
    },
    limitsReached: database.limits.counts,
    query: (query, signal) =>
      read(query.collection, signal, context => new TableReader(context).query(query), query).catch(pageCutShort),
    feature: (collection, id, signal) => read(collection, signal, context => new TableReader(context).feature(id)),
    nearest: (query, signal) => read(query.collection.id, signal, context => nearestByIndex(context, query)),
    statistics: collection => read(collection, undefined, ({ run, table }) => table.survey(run)),
    changes,
    ...(writes && { write: batch => writeBatch(writes, served, batch) }),
    close: async () => {
      await Promise.all([database.close(), changes.close(), writes?.close()])
    }
  }
}
