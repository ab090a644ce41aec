import { DiscoError } from '../../model/errors.js'
import type { SourceOptions } from '../options.js'
import { type RemoteSource, collectionNamed, fingerprint, openCollections } from '../remote-catalog.js'
import { Database, FailedStatement } from './database.js'
import { discover } from './discover.js'
import { TableReader } from './reader.js'
import { openTable } from './table.js'

/** Serves every table and view with a geometry that the URL's role can read. It writes nothing to the database. */
export async function openPostgis (url: string, options: SourceOptions): Promise<RemoteSource> {
  const database = new Database(url, options)
  try {
    return await serve(database, options)
  } catch (error) {
    await database.close()
    throw error
  }
}

async function serve (database: Database, options: SourceOptions): Promise<RemoteSource> {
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
  const read = async <Result>(id: string, signal: AbortSignal | undefined, ask: (reader: TableReader) => Promise<Result>): Promise<Result> => {
    const table = collectionNamed(tables, id)
    return await database.use(signal, run => ask(new TableReader(run, table, log)))
  }
  return {
    catalog: {
      dataset: `postgis:${fingerprint([identity, [...tables.values()].map(table => table.definition)])}`,
      collections: [...tables.values()].map(table => table.collection)
    },
    limitsReached: database.limits.counts,
    query: (query, signal) => read(query.collection, signal, reader => reader.query(query)),
    feature: (collection, id, signal) => read(collection, signal, reader => reader.feature(id)),
    close: () => database.close()
  }
}
