import pg from 'pg'
import { DiscoError, messageOf } from '../../../runtime/errors.js'
import { silentLog } from '../../../runtime/log.js'
import { listNames } from '../../error-text.js'
import { type Relation, collectionIdOf, discover } from '../catalog/discover.js'
import { Database, type Run, sqlStateOf } from '../database.js'
import { Sql, identifier, installedSql, sql } from '../sql.js'
import { SCHEMA_COMMENT, SCHEMA_SQL } from './schema.js'

/** The application's writes queue behind a statement that waits for a table's lock, so it does not wait long. */
const LOCK_TIMEOUT_SECONDS = 2
const MIN_SERVER_VERSION = 13

/** One transaction. Each table has its own, so that none holds one table's lock while it waits for another's. */
export interface Step {
  /** What it does, such as `track "places"`. */
  purpose: string
  script: string
}

export interface Plan {
  steps: Step[]
  /** Messages about the tables that need no step, or cannot be tracked. */
  remarks: string[]
}

interface TrackingStatus {
  obstacle: string | null
  isCovered: boolean
}

/** Installs and removes the change log. A plan is plain SQL, which can be printed instead of run. */
export class Tracking {
  private readonly database: Database

  constructor(url: string) {
    this.database = new Database(url, { log: silentLog, maxConcurrentQueries: 1 })
  }

  /** Plans to track the named tables or, without `names`, every table with a geometry. */
  planTrack(names: readonly string[]): Promise<Plan> {
    return this.attempt('track', async run => {
      const comment = await this.schemaCommentOf(run)
      if (comment !== undefined && comment !== SCHEMA_COMMENT)
        throw new DiscoError('refused', `${this.database.name} has the ${comment}: run "disco untrack" first`)
      const plan: Plan = { steps: [], remarks: [] }
      let trackable = 0
      for (const [id, relation] of await this.relationsNamed(run, names)) {
        const { obstacle, isCovered } = await trackingStatusOf(run, relation, comment !== undefined)
        if (obstacle !== null) {
          if (names.length > 0) throw new DiscoError('invalid', `cannot track "${id}": ${obstacle}`)
          plan.remarks.push(`"${id}" is left out: ${obstacle}`)
          continue
        }
        trackable++
        if (isCovered) plan.remarks.push(`"${id}" is tracked already`)
        else plan.steps.push(step(`track "${id}"`, triggerSql(relation)))
      }
      if (trackable === 0)
        throw new DiscoError(
          'not-found',
          [`${this.database.name} has no table with a geometry to track`, ...plan.remarks].join('; ')
        )
      if (comment === undefined) plan.steps.unshift(step('install the schema "disco"', SCHEMA_SQL))
      return plan
    })
  }

  /** Plans to untrack the named tables or, without `names`, to untrack all and drop the schema. */
  planUntrack(names: readonly string[]): Promise<Plan> {
    return this.attempt('untrack', async run => {
      if ((await this.schemaCommentOf(run)) === undefined)
        return { steps: [], remarks: [`${this.database.name} has no change log`] }
      const triggers =
        (await run(sql`SELECT n.nspname, c.relname, tgname FROM pg_trigger JOIN pg_class c ON c.oid = tgrelid
        JOIN pg_namespace n ON n.oid = relnamespace
        WHERE tgfoid = to_regproc('disco.capture') AND tgparentid = 0 ORDER BY 1, 2`)) as string[][]
      const found = triggers.map(([schema, name, trigger]) => {
        const id = collectionIdOf({ schema, name })
        return { id, ...step(`untrack "${id}"`, `DROP TRIGGER ${quoted(trigger)} ON ${quoted(schema, name)};`) }
      })
      // Readers of the log lock disco.settings first too, so this cannot deadlock with one.
      const removal = step(
        'remove the schema "disco"',
        'DROP TABLE IF EXISTS disco.settings CASCADE;\nDROP SCHEMA disco CASCADE;'
      )
      if (names.length === 0) return { steps: [...found, removal], remarks: [] }
      const ids = names.map(idOfName)
      const unknown = ids.find(id => !found.some(each => each.id === id))
      if (unknown === undefined) return { steps: found.filter(({ id }) => ids.includes(id)), remarks: [] }
      throw new DiscoError(
        'not-found',
        `"${unknown}" is not tracked; these are: ${listNames(found.map(({ id }) => id))}`
      )
    })
  }

  async apply({ purpose, script }: Step): Promise<void> {
    await this.attempt(purpose, run => run(new Sql([script], [])))
  }

  close(): Promise<void> {
    return this.database.close()
  }

  private async attempt<Result>(purpose: string, work: (run: Run) => Promise<Result>): Promise<Result> {
    try {
      return await this.database.use(undefined, work)
    } catch (error) {
      const state = sqlStateOf(error)
      if (state === '') throw error
      const reason =
        state === '55P03'
          ? `an open transaction has held its lock for ${LOCK_TIMEOUT_SECONDS} s; try again when that has ended`
          : messageOf((error as Error).cause) +
            (state === '42501' ? '; connect as the owner of the tables and of the schema "disco"' : '')
      throw new DiscoError('refused', `cannot ${purpose}: ${reason}`)
    }
  }

  /** `undefined` if there is no schema `disco`. */
  private async schemaCommentOf(run: Run): Promise<string | undefined> {
    const [[version, exists, comment]] = await run(sql`SELECT current_setting('server_version_num')::int / 10000,
      to_regnamespace('disco') IS NOT NULL, obj_description(to_regnamespace('disco'), 'pg_namespace')`)
    if (Number(version) < MIN_SERVER_VERSION)
      throw new DiscoError('refused', `tracking needs PostgreSQL ${MIN_SERVER_VERSION} or later, not ${version}`)
    if (exists !== 't') return undefined
    if (comment?.startsWith(SCHEMA_COMMENT.replace(/\d+$/, ''))) return comment
    throw new DiscoError(
      'refused',
      `${this.database.name} has a schema "disco" that is not DiSCO's change log; it was left alone`
    )
  }

  private async relationsNamed(run: Run, names: readonly string[]): Promise<Map<string, Relation>> {
    const { relations } = await discover(run, this.database.name)
    if (names.length === 0) return relations
    return new Map(
      names.map(idOfName).map(id => {
        const relation = relations.get(id)
        if (relation !== undefined) return [id, relation]
        throw new DiscoError(
          'not-found',
          `${this.database.name} has no table "${id}" with a geometry; it has: ${listNames([...relations.keys()])}`
        )
      })
    )
  }
}

function idOfName(name: string): string {
  return name.replace(/^public\./, '')
}

async function trackingStatusOf(run: Run, { schema, name }: Relation, isInstalled: boolean): Promise<TrackingStatus> {
  const argument = isInstalled
    ? sql`(SELECT id::text::bytea || decode('00', 'hex') FROM disco.tables
      WHERE schema_name = ${schema} AND table_name = ${name})`
    : sql`NULL`
  const [[obstacle, isCovered]] = await run(sql`
    WITH RECURSIVE family (oid) AS (
      SELECT ${quoted(schema, name)}::regclass::oid
      UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid)
    SELECT max(CASE WHEN relkind IN ('v', 'm') THEN 'it is a view'
        WHEN relkind = 'f' THEN 'its rows lie on another server'
        WHEN relpersistence = 'u' THEN 'it is unlogged, so a crash empties it without a trace'
        WHEN relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid)
          THEN 'other tables inherit from it' END),
      bool_and(EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = to_regproc('disco.capture')
        AND tgenabled = 'A' AND tgargs = ${argument}))
    FROM family JOIN pg_class c USING (oid)`)
  return { obstacle, isCovered: isCovered === 't' }
}

/** ENABLE ALWAYS makes the trigger fire under any `session_replication_role`. */
function triggerSql({ schema, name }: Relation): string {
  const table = quoted(schema, name)
  const names = `${pg.escapeLiteral(schema)}, ${pg.escapeLiteral(name)}`
  const block = installedSql`BEGIN
  IF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ${pg.escapeLiteral(table)}::regclass AND tgname = 'disco_log') THEN
    DROP TRIGGER disco_log ON ${table};
  END IF;
  EXECUTE format('CREATE TRIGGER disco_log AFTER INSERT OR UPDATE OR DELETE ON %I.%I \
      FOR EACH ROW EXECUTE FUNCTION disco.capture(%s)',
    ${names}, (SELECT id FROM disco.tables WHERE (schema_name, table_name) = (${names})));
END`
  let quote = '$$'
  while (block.includes(quote)) quote = `$_${quote.slice(1)}`
  return `INSERT INTO disco.tables (schema_name, table_name) VALUES (${names}) ON CONFLICT DO NOTHING;
DO ${quote} ${block} ${quote};
ALTER TABLE ${table} ENABLE ALWAYS TRIGGER disco_log;`
}

function step(purpose: string, statements: string): Step {
  const settings = `SET LOCAL lock_timeout = '${LOCK_TIMEOUT_SECONDS}s';\nSET LOCAL search_path = pg_catalog, pg_temp;`
  return { purpose, script: `BEGIN;\n${settings}\n${statements.trim()}\nCOMMIT;\n` }
}

function quoted(...names: string[]): string {
  return identifier(...names).render().text
}
