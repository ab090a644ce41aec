import type { Collection } from '../../model/collection.js'
import { DiscoError, messageOf } from '../../model/errors.js'
import type { FeatureRecord } from '../../model/record.js'
import type { Catalog, Page, Query, Source } from '../../model/source.js'
import { FeatureTable } from './feature-table.js'
import { Pace } from './pace.js'
import { type Sqlite, sqliteCodeOf } from './sqlite.js'

/** An imported file, as a source. `catalog.collections` are in the order of the store's tables. */
export class Store implements Source {
  private readonly tables: Map<Collection['id'], FeatureTable>
  private isClosed = false

  constructor (private readonly sqlite: Sqlite, private readonly path: string, readonly catalog: Catalog) {
    this.tables = new Map(catalog.collections.map((collection, i) => [collection.id, new FeatureTable(sqlite, i, collection)]))
  }

  query (query: Query, signal?: AbortSignal): Promise<Page> {
    return this.use(query.collection, signal, (table, pace) => table.query(query, pace))
  }

  feature (collection: string, id: string, signal?: AbortSignal): Promise<FeatureRecord | undefined> {
    return this.use(collection, signal, table => table.feature(id))
  }

  readonly close = (): Promise<void> => {
    if (!this.isClosed) this.sqlite.close()
    this.isClosed = true
    return Promise.resolve()
  }

  private async use<Result> (
    collection: string, signal: AbortSignal | undefined, read: (table: FeatureTable, pace: Pace) => Result | Promise<Result>
  ): Promise<Result> {
    const table = this.tables.get(collection)
    if (table === undefined) throw new DiscoError('not-found', `there is no collection ${JSON.stringify(collection)}`)
    try {
      return await read(table, new Pace(() => {
        signal?.throwIfAborted()
        if (this.isClosed) throw new DiscoError('unavailable', 'the store is closed')
      }))
    } catch (error) {
      if (sqliteCodeOf(error) === undefined) throw error
      const advice = 'if it is damaged, delete it and start again to import the file afresh'
      throw new DiscoError('unavailable', `cannot read the store ${this.path}: ${messageOf(error)}; ${advice}`, { cause: error })
    }
  }
}
