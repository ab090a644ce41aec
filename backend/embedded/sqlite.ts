import Database from 'libsql'

export type SqlValue = null | number | bigint | string | Uint8Array

/** The limit on cached prepared statements. Queries differ only in how many boxes and types they name. */
const MAX_PREPARED = 256
/** Readers wait only while another process recovers or removes the write-ahead log. */
const READER_BUSY_TIMEOUT_MS = 2000

/**
 * A libsql connection. Every call runs its statement to the end, so concurrent callers may interleave freely.
 * Mind the driver: it binds every `number` as a REAL, cuts text at a NUL, aborts the process on text that is
 * not UTF-8, and spends microseconds on each row it returns.
 */
export class Sqlite {
  private readonly database: Database.Database
  private readonly prepared = new Map<string, Database.Statement>()
  private isClosed = false

  constructor(path: string, busyTimeoutMs = 0) {
    this.database = new Database(path, { timeout: busyTimeoutMs })
  }

  exec(sql: string): void {
    this.database.exec(sql)
  }

  /** Returns how many rows changed. */
  run(sql: string, values: SqlValue[] = []): number {
    return this.statement(sql, false).run(values).changes
  }

  /** The first row. Integers arrive as `bigint`. */
  row<Row extends SqlValue[]>(sql: string, values: SqlValue[] = []): Row | undefined {
    return this.statement(sql, true).get(values) as Row | undefined
  }

  /** The first column of the first row, or `null`. */
  value<Value extends SqlValue>(sql: string, values: SqlValue[] = []): Value | null {
    return this.row<[Value]>(sql, values)?.[0] ?? null
  }

  /** Holds a cursor open while it is iterated, and so has a statement of its own. */
  rows<Row extends SqlValue[]>(sql: string, values: SqlValue[] = []): Iterable<Row> {
    return this.database.prepare(sql).raw().safeIntegers().iterate(values) as Iterable<Row>
  }

  begin(mode: 'DEFERRED' | 'IMMEDIATE' | 'EXCLUSIVE' = 'DEFERRED'): void {
    this.database.exec(`BEGIN ${mode}`)
  }

  commit(): void {
    this.database.exec('COMMIT')
  }

  /** Ends the transaction, unless a failure has ended it already. */
  rollBack(): void {
    if (!this.isClosed && this.database.inTransaction) this.database.exec('ROLLBACK')
  }

  /** Moves what it can of the write-ahead log into the main file. What it cannot stays safe where it is. */
  checkpoint(): void {
    try {
      this.database.exec('PRAGMA wal_checkpoint(TRUNCATE)')
    } catch (error) {
      if (sqliteCodeOf(error) === undefined) throw error
    }
  }

  /**
   * The driver keeps the connection until its statements are garbage-collected, so roll back first to free its locks.
   */
  close(): void {
    this.rollBack()
    this.isClosed = true
    this.prepared.clear()
    this.database.close()
  }

  private statement(sql: string, returnsRows: boolean): Database.Statement {
    let statement = this.prepared.get(sql)
    if (statement === undefined) {
      if (this.prepared.size >= MAX_PREPARED) this.prepared.clear()
      statement = this.database.prepare(sql)
      if (returnsRows) statement.raw().safeIntegers()
      this.prepared.set(sql, statement)
    }
    return statement
  }
}

export function connectToStore(path: string): Sqlite {
  return new Sqlite(path, READER_BUSY_TIMEOUT_MS)
}

/** SQLite's result code, such as `SQLITE_BUSY`, if the error has one. */
export function sqliteCodeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null)?.code
  return typeof code === 'string' && code.startsWith('SQLITE_') ? code : undefined
}
