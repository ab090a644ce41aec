import { connect } from 'node:net'
import pg from 'pg'
import { DiscoError, messageOf } from '../../runtime/errors.js'
import { LimitCounter } from '../../runtime/limit-counter.js'
import type { SourceOptions } from '../options.js'
import { DEFAULT_MAX_CONCURRENT_QUERIES, DEFAULT_TIMEOUT_MS, QueryGate, type QueryPriority } from '../query-gate.js'
import { type Sql, sql } from './sql.js'

/** A row's values in PostgreSQL's text form. */
export type Row = Array<string | null>

/**
 * Runs one statement on the connection that `Database.use` provides. With `take`, the rows go there in batches as they
 * arrive and are not kept, and nothing more is read until it resolves. If it throws, the statement is given up, perhaps
 * with its connection, so the error must end the work.
 */
export type Run = (statement: Sql, take?: TakeRows) => Promise<Row[]>

type TakeRows = (rows: Row[]) => Promise<void>

const CONNECT_TIMEOUT_MS = 3000
const IDLE_TIMEOUT_MS = 60_000
/**
 * An aborted statement gets this long to end by itself. Most do, which is cheaper than interrupting it and
 * reconnecting.
 */
const ABORT_GRACE_MS = 100
/** The same for a statement whose further rows are not wanted. It is shorter, since they keep coming meanwhile. */
const DISCARD_MS = 10
/** The client's time-out is this much longer than the server's, since the server's leaves the connection usable. */
const SERVER_LEAD_MS = 500
const AS_TEXT = { getTypeParser: () => (text: string) => text }

/** A connection pool of limited size. Every failure is thrown as a `DiscoError` that holds no password. */
export class Database {
  /** Names the database in messages, without credentials. */
  readonly name: string
  private readonly pool: pg.Pool
  private readonly gate: QueryGate
  private readonly timeoutMs: number
  private readonly configured = new WeakSet<pg.PoolClient>()
  private readonly busy = new Set<pg.PoolClient>()
  private closing: Promise<void> | undefined

  /** `setUp` runs once on each connection. */
  constructor(
    url: string,
    {
      log,
      timeoutMs = DEFAULT_TIMEOUT_MS,
      maxConcurrentQueries = DEFAULT_MAX_CONCURRENT_QUERIES
    }: Omit<SourceOptions, 'dataDir'>,
    readonly limits = new LimitCounter(),
    private readonly setUp?: Sql
  ) {
    this.name = nameOf(url)
    this.timeoutMs = timeoutMs
    this.gate = new QueryGate(this.name, maxConcurrentQueries, timeoutMs, this.limits)
    this.pool = new pg.Pool({
      connectionString: url,
      fallback_application_name: 'disco',
      max: maxConcurrentQueries,
      connectionTimeoutMillis: Math.max(1000, Math.min(timeoutMs, CONNECT_TIMEOUT_MS)),
      idleTimeoutMillis: IDLE_TIMEOUT_MS,
      keepAlive: true
    })
    this.pool.on('error', error => log.warn({ reason: error.message }, `lost an idle connection to ${this.name}`))
    // A connection that breaks while in use fails its statement, and also emits an error that would end the process.
    this.pool.on('connect', client => client.on('error', () => {}))
  }

  /**
   * Runs `work` on a pooled connection. It must be safe to repeat: it is run again if the connection turns out dead.
   */
  use<Result>(
    signal: AbortSignal | undefined,
    work: (run: Run) => Promise<Result>,
    priority?: QueryPriority
  ): Promise<Result> {
    return this.gate.run(
      signal,
      async () => {
        for (let attempt = 1; ; attempt++) {
          try {
            return await this.runOn(await this.connect(), signal, work)
          } catch (error) {
            signal?.throwIfAborted()
            if (attempt > 1 || this.closing !== undefined || !isLostConnection(error)) throw this.explain(error)
          }
        }
      },
      priority
    )
  }

  close(): Promise<void> {
    this.gate.close()
    this.busy.forEach(interrupt)
    return (this.closing ??= this.pool.end())
  }

  private async connect(): Promise<pg.PoolClient> {
    try {
      return await this.pool.connect()
    } catch (error) {
      const reason = messageOf(error) || String((error as NodeJS.ErrnoException).code)
      const failure = new DiscoError('unavailable', `cannot connect to ${this.name}: ${reason}`)
      // If other connections work, the server is full and not down, so the waiting queries may still succeed.
      if (this.busy.size === 0) this.gate.rejectWaiting(failure)
      throw failure
    }
  }

  private async runOn<Result>(
    client: pg.PoolClient,
    signal: AbortSignal | undefined,
    work: (run: Run) => Promise<Result>
  ): Promise<Result> {
    let isInterrupted = false
    let isReusable = true
    const stop = (): void => {
      isInterrupted = true
      interrupt(client)
    }
    let timer = setTimeout(stop, this.timeoutMs + SERVER_LEAD_MS)
    const onAbort = (): void => {
      clearTimeout(timer)
      timer = setTimeout(stop, ABORT_GRACE_MS)
    }
    const run: Run = async (statement, take) => {
      signal?.throwIfAborted()
      const rows: Row[] = []
      await (take === undefined ? execute(client, statement, row => rows.push(row)) : stream(client, statement, take))
      return rows
    }
    signal?.addEventListener('abort', onAbort)
    this.busy.add(client)
    try {
      if (!this.configured.has(client)) {
        await run(sessionSettings(this.timeoutMs))
        if (this.setUp !== undefined) await run(this.setUp)
      }
      this.configured.add(client)
      return await work(run)
    } catch (error) {
      isReusable =
        !isLostConnection(error) &&
        (await client.query('ROLLBACK').then(
          () => true,
          () => false
        ))
      // An abort interrupts too, and is no time-out.
      signal?.throwIfAborted()
      throw isInterrupted ? this.tooSlow() : error
    } finally {
      clearTimeout(timer)
      signal?.removeEventListener('abort', onAbort)
      this.busy.delete(client)
      client.release(isInterrupted || !isReusable)
    }
  }

  private tooSlow(): DiscoError {
    this.limits.reached('backend.timeoutMs')
    return new FailedStatement('unavailable', `${this.name} did not answer within ${this.timeoutMs} ms`)
  }

  private explain(error: unknown): unknown {
    if (isLostConnection(error))
      return new DiscoError('unavailable', `lost the connection to ${this.name}: ${messageOf(error)}`)
    if (!(error instanceof pg.DatabaseError)) return error
    if (error.code === '57014') return this.tooSlow()
    return new FailedStatement('unavailable', `${this.name} failed a query: ${error.message}`, { cause: error })
  }
}

function execute(client: pg.PoolClient, statement: Sql, onRow: (row: Row) => void): Promise<void> {
  const config: pg.QueryArrayConfig = { ...statement.render(), rowMode: 'array', types: AS_TEXT }
  return new Promise((resolve, reject) => {
    client
      .query(new pg.Query<Row>(config))
      .on('row', onRow)
      .on('error', error => reject(error instanceof pg.DatabaseError ? error : new LostConnection(error.message)))
      .on('end', () => resolve())
  })
}

/** The socket is paused while a batch is taken, which holds the server back once the buffers between are full. */
async function stream(client: pg.PoolClient, statement: Sql, take: TakeRows): Promise<void> {
  const socket = (client as unknown as pg.Client).connection.stream
  const state = { rows: [] as Row[], isWanted: true, isEnded: false, wake: () => {} }
  const result = execute(client, statement, row => {
    if (!state.isWanted || state.rows.push(row) > 1) return
    socket.pause()
    state.wake()
  })
  const onEnd = (): void => {
    state.isEnded = true
    state.wake()
  }
  const ended = result.then(onEnd, onEnd)
  try {
    while (state.rows.length > 0 || !state.isEnded) {
      if (state.rows.length > 0) await take(state.rows.splice(0))
      else
        await new Promise<void>(resolve => {
          state.wake = resolve
          socket.resume()
        })
    }
  } finally {
    state.isWanted = false
    socket.resume()
    if (!state.isEnded) {
      const timer = setTimeout(() => interrupt(client), DISCARD_MS)
      await ended
      clearTimeout(timer)
    }
  }
  await result
}

class LostConnection extends Error {}

/** The database is there, but could not run a statement. */
export class FailedStatement extends DiscoError {}

function isLostConnection(error: unknown): boolean {
  return error instanceof LostConnection || (error instanceof pg.DatabaseError && /^(08|57P)/.test(error.code ?? ''))
}

/** The server's code for a failure; empty if it did not come from a statement. */
export function sqlStateOf(error: unknown): string {
  const cause = error instanceof FailedStatement ? error.cause : error
  return cause instanceof pg.DatabaseError ? (cause.code ?? '') : ''
}

/** PostGIS reports every geometry that it cannot handle as an internal error. */
export function isGeometryFault(error: unknown): boolean {
  return error instanceof pg.DatabaseError && error.code === 'XX000'
}

/** Runs `work` on one snapshot of the data. */
export async function inSnapshot<Result>(run: Run, work: () => Promise<Result>): Promise<Result> {
  await run(sql`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY`)
  const result = await work()
  await run(sql`COMMIT`)
  return result
}

/** The planner's estimate of a statement's rows, and its plan as JSON. */
export async function planOf(run: Run, statement: Sql): Promise<{ rows: number; json: string }> {
  const [[json]] = (await run(sql`EXPLAIN (FORMAT JSON) ${statement}`)) as string[][]
  return { rows: (JSON.parse(json) as [{ Plan: { 'Plan Rows': number } }])[0].Plan['Plan Rows'], json }
}

/** Inside a transaction: the rows, or `undefined` if PostGIS cannot handle a geometry. The transaction lives on. */
export async function tryGeometry(run: Run, statement: Sql): Promise<Row[] | undefined> {
  await run(sql`SAVEPOINT attempt`)
  let rows: Row[] | undefined
  try {
    rows = await run(statement)
  } catch (error) {
    if (!isGeometryFault(error)) throw error
    await run(sql`ROLLBACK TO attempt`)
  }
  await run(sql`RELEASE attempt`)
  return rows
}

/**
 * Fixes the text form of values, whatever the server or role has set. JIT compiling is turned off, since PostGIS's high
 * cost estimates would trigger it.
 */
function sessionSettings(timeoutMs: number): Sql {
  return sql`SELECT set_config('statement_timeout', ${Math.ceil(timeoutMs)}, false), set_config('jit', 'off', false),
    set_config('TimeZone', 'UTC', false), set_config('DateStyle', 'ISO, YMD', false),
    set_config('IntervalStyle', 'iso_8601', false),
    set_config('extra_float_digits', '3', false), set_config('bytea_output', 'hex', false),
    (SELECT set_config('search_path',
      concat_ws(',', nullif(current_setting('search_path'), ''), extnamespace::regnamespace), false)
      FROM pg_extension WHERE extname = 'postgis')`
}

/** Sends a cancel request and closes the socket. Closing it alone would leave the server working on the statement. */
function interrupt(client: pg.PoolClient): void {
  const { host, port, processID, secretKey, connection } = client as unknown as pg.Client & {
    processID: number
    secretKey: number
  }
  const request = Buffer.alloc(16)
  ;[16, 80877102, processID, secretKey].forEach((word, i) => request.writeInt32BE(word, 4 * i))
  const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host)
  // If the request is lost, the statement time-out ends the statement.
  socket
    .on('error', () => {})
    .setTimeout(CONNECT_TIMEOUT_MS, () => socket.destroy())
    .end(request)
  connection.stream.destroy()
}

function nameOf(url: string): string {
  const fix =
    'write it as postgres://user:password@host:port/database, and percent-encode any of / ? # @ % in the password'
  // An unescaped `/`, `?` or `#` would turn part of the password into a host or database name, and messages show those.
  if (
    /^[^/]*\/\/[^/?#]*[/?#].*@/.test(url.replace(/[?&](user|password|host|application_name|options|ssl\w+)=[^&]*/g, ''))
  )
    throw new DiscoError('invalid', `the database URL is malformed: ${fix}`)
  try {
    const { host, port, database = '' } = new pg.Client({ connectionString: url })
    return `the database ${host}:${port}/${database}`
  } catch (error) {
    const { syscall, message } = error as NodeJS.ErrnoException
    throw new DiscoError(
      'invalid',
      syscall === undefined
        ? `the database URL is malformed: ${fix}`
        : `the database URL names a file that cannot be read: ${message}`
    )
  }
}
