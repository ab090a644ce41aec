import {
  type Change,
  type ChangeLog,
  type LogPage,
  type Position,
  UNTRACKED,
  isReset
} from '../../../model/change/change.js'
import type { FeatureRecord } from '../../../model/feature/record.js'
import { messageOf } from '../../../runtime/errors.js'
import type { Log } from '../../../runtime/log.js'
import { collectionIdOf } from '../catalog/discover.js'
import { type ServedTables, UnservableTable } from '../catalog/served-tables.js'
import { type Database, sqlStateOf } from '../database.js'
import { sql } from '../sql.js'
import { recordsOfImages } from './row-images.js'
import { Listener } from './listener.js'
import { type LogEntry, type LoggedTable, type RawPage, readRawPage } from './page.js'
import { SCHEMA_COMMENT } from './schema.js'
import { type RowChange, featureChanges } from './transaction.js'

/**
 * SQLSTATEs for a missing schema, function, table or privilege, a read-only server, and a missing row in the log's
 * tables.
 */
const UNUSABLE = /^(42|3F|25006|55000|P0002)/
/** SQLSTATEs for a logged value that its type no longer accepts, or a type that is gone. */
const UNREADABLE_VALUE = /^(22|23|42)/

/** Reads the log that `disco track` installs, on connections of its own. */
export class PostgisChangeLog implements ChangeLog {
  private isUsable = false
  private lastWarning = ''
  private listener: Listener | undefined
  private wake = (): void => {}
  private isClosed = false

  constructor(
    private readonly url: string,
    private readonly database: Database,
    private readonly tables: ServedTables,
    private readonly log: Log
  ) {}

  async read(after: Position | undefined): Promise<LogPage> {
    const page = await this.rawPage(after)
    if (page === undefined)
      return { changes: [], position: after ?? UNTRACKED, more: false, isBehind: false, tracked: [] }
    const { position, more, isBehind, entries } = page
    const tracked: string[] = []
    let changes: Change[] = []
    for (const logged of page.tables) {
      const collection = collectionIdOf(logged)
      if (!this.tables.has(collection)) continue
      // Do this before the reset is delivered, so that the queries it sets off see the new columns.
      if (logged.layout !== null) this.tables.expect(collection, logged.layout)
      if (logged.isTracked) tracked.push(collection)
      const own = entries.filter(({ tableId }) => tableId === logged.id)
      if (own.length > 0) changes = changes.concat(await this.changesOf(collection, logged, own, after ?? position))
    }
    return { changes: changes.sort(byPosition), position, more, isBehind, tracked }
  }

  onWake(listener: () => void): void {
    this.wake = listener
    if (!this.isClosed) this.listener ??= new Listener(this.url, this.log, () => this.wake())
  }

  close(): Promise<void> {
    this.isClosed = true
    this.listener?.close()
    return this.database.close()
  }

  /** Checks first that the change log exists, so that an untracked database's server log does not fill with errors. */
  private async rawPage(after: Position | undefined): Promise<RawPage | undefined> {
    try {
      return await this.database.use(undefined, async run => {
        if (!this.isUsable) {
          const [[comment, isReplica]] = await run(
            sql`SELECT obj_description(to_regnamespace('disco'), 'pg_namespace'), pg_is_in_recovery()`
          )
          if (comment === null) return undefined
          if (isReplica === 't') return this.warnUnusable('it is a replica')
          if (comment !== SCHEMA_COMMENT)
            return this.warnUnusable(`its schema "disco" is marked "${comment}", not "${SCHEMA_COMMENT}"`)
        }
        const page = await readRawPage(run, after)
        this.isUsable = true
        this.lastWarning = ''
        return page
      })
    } catch (error) {
      this.isUsable = false
      if (!UNUSABLE.test(sqlStateOf(error))) throw error
      return this.warnUnusable(messageOf(error))
    }
  }

  private warnUnusable(reason: string): undefined {
    if (reason !== this.lastWarning) this.log.warn({ reason }, `cannot use the change log of ${this.database.name}`)
    this.lastWarning = reason
    return undefined
  }

  private async changesOf(
    collection: string,
    logged: LoggedTable,
    entries: LogEntry[],
    after: Position
  ): Promise<Change[]> {
    const records = await this.recordsOf(collection, logged, entries)
    const transactions = new Map<Position, RowChange[]>()
    const resets = new Map<Position, Change>()
    let next = 0
    const recordOf = (image: string | null): FeatureRecord | null =>
      image === null ? null : (records?.[next++] ?? null)
    for (const { commit, position, before, after } of entries) {
      if (records === undefined || (before ?? after) === null) {
        resets.set(commit, { position, collection, isReset: true })
      } else {
        const rows = transactions.get(commit) ?? []
        rows.push({ position, before: recordOf(before), after: recordOf(after) })
        transactions.set(commit, rows)
      }
    }
    return [...resets.values(), ...[...transactions.values()].flatMap(rows => featureChanges(collection, rows))]
      .filter(({ position }) => position > after)
      .sort(byPosition)
      .filter((change, i, all) => !isReset(change) || i + 1 === all.length || !isReset(all[i + 1]))
  }

  /**
   * One record for each `before` and `after` that is not null. `undefined` if the rows cannot be converted to features.
   */
  private async recordsOf(
    collection: string,
    { layout, memberColumns }: LoggedTable,
    entries: LogEntry[]
  ): Promise<Array<FeatureRecord | null> | undefined> {
    const images = entries.flatMap(({ relid, before, after }) =>
      [before, after].filter(text => text !== null).map(text => ({ text, columns: memberColumns?.[relid] ?? [] }))
    )
    if (images.length === 0) return []
    try {
      const table = await this.tables.get(collection)
      // Without a key, a row's id depends on how many others are just like it.
      if (table.layout !== layout || table.key.names.length === 0) return undefined
      return await this.database.use(undefined, run => recordsOfImages(run, table, images))
    } catch (error) {
      if (!UNREADABLE_VALUE.test(sqlStateOf(error)) && !(error instanceof UnservableTable)) throw error
      this.log.warn(
        { collection, reason: messageOf(error) },
        'cannot read some logged rows, so the collection is reset'
      )
      return undefined
    }
  }
}

function byPosition(a: Change, b: Change): number {
  return a.position - b.position
}
