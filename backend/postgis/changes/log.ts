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
import { recordsOfImages } from './images.js'
import { Listener } from './listener.js'
import { type Entry, type LoggedTable, type RawPage, readRawPage } from './page.js'
import { SCHEMA_MARK } from './schema.js'
import { type RowChange, featureChanges } from './transaction.js'

/** A missing schema, function, table or privilege; a server that takes no writes; a row of ours that is gone. */
const UNUSABLE = /^(42|3F|25006|55000|P0002)/
/** A logged value that its type no longer accepts, or a type that is gone. */
const ILLEGIBLE = /^(22|23|42)/

/** Reads the log that `disco track` installs, on connections of its own. */
export class PostgisChangeLog implements ChangeLog {
  private isUsable = false
  private lastComplaint = ''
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
      // Before anyone hears of the reset, so that the queries it sets off see the new columns.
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

  /** Asks first whether there is a log, so that an untracked database's own log does not fill with errors. */
  private async rawPage(after: Position | undefined): Promise<RawPage | undefined> {
    try {
      return await this.database.use(undefined, async run => {
        if (!this.isUsable) {
          const [[mark, isReplica]] = await run(
            sql`SELECT obj_description(to_regnamespace('disco'), 'pg_namespace'), pg_is_in_recovery()`
          )
          if (mark === null) return undefined
          if (isReplica === 't') return this.complain('it is a replica')
          if (mark !== SCHEMA_MARK) return this.complain(`its schema "disco" is marked "${mark}", not "${SCHEMA_MARK}"`)
        }
        const page = await readRawPage(run, after)
        this.isUsable = true
        this.lastComplaint = ''
        return page
      })
    } catch (error) {
      this.isUsable = false
      if (!UNUSABLE.test(sqlStateOf(error))) throw error
      return this.complain(messageOf(error))
    }
  }

  private complain(reason: string): undefined {
    if (reason !== this.lastComplaint) this.log.warn({ reason }, `cannot use the change log of ${this.database.name}`)
    this.lastComplaint = reason
    return undefined
  }

  private async changesOf(
    collection: string,
    logged: LoggedTable,
    entries: Entry[],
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

  /** One for each `before` and `after` that is there. `undefined` if the rows cannot be told as features. */
  private async recordsOf(
    collection: string,
    { layout, memberColumns }: LoggedTable,
    entries: Entry[]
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
      if (!ILLEGIBLE.test(sqlStateOf(error)) && !(error instanceof UnservableTable)) throw error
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
