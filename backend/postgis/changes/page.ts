/** Reads one page of the change log: the SQL functions that `disco track` installs for that, and their caller. */
import type { Position } from '../../../model/change/change.js'
import type { Run } from '../database.js'
import { Sql, installedSql, sql } from '../sql.js'

/** The name carries the schema's version, so that a reader cannot mistake another version's result for its own. */
export const READ_FUNCTION = 'disco.read_v1'

/** A page ends with the transaction that reaches this weight. */
const PAGE_WEIGHT = 1000

export interface LoggedTable {
  id: number
  schema: string
  name: string
  /** Whether every change is logged, and the role may see them. */
  isTracked: boolean
  /** As in `Relation`; `null` once the table is gone. */
  layout: string | null
  /**
   * By oid, the columns of the table and of each partition, in the order of their rows' text. Given only beside
   * entries.
   */
  memberColumns: Record<string, string[] | undefined> | null
}

/**
 * One row's change, or a reset if it has neither `before` nor `after`. The position before its own is reserved for it
 * too, since a changed key becomes a deletion and an insertion.
 */
export interface LogEntry {
  /** Equal for the entries of one transaction. */
  commit: Position
  position: Position
  tableId: number
  relid: string
  before: string | null
  after: string | null
}

/** A page holds whole transactions, so the first may begin before the position that was asked for. */
export interface RawPage {
  position: Position
  more: boolean
  isBehind: boolean
  tables: LoggedTable[]
  entries: LogEntry[]
}

export async function readRawPage(run: Run, after: Position | undefined): Promise<RawPage> {
  const rows = await run(sql`SELECT * FROM ${new Sql([READ_FUNCTION], [])}(${after})`)
  const [summary] = rows.pop() as string[]
  const entries = rows.map(([, commit, position, tableId, relid, before, after]) => ({
    commit: Number(commit),
    position: Number(position),
    tableId: Number(tableId),
    relid: relid as string,
    before,
    after
  }))
  return { ...(JSON.parse(summary) as RawPage), entries }
}

const PAGE_COLUMNS =
  'summary json, commit_position bigint, change_position bigint, table_id int, relid oid, before text, after text'

export const READ_SQL = installedSql`
-- A row's text with the columns that the caller may not read left empty.
CREATE FUNCTION disco.masked(image text, root oid, names jsonb) RETURNS text LANGUAGE sql STABLE STRICT AS $$
  SELECT '(' || string_agg(CASE WHEN has_column_privilege(disco.caller(), root, a.attnum, 'SELECT') THEN field[1] \
      ELSE '' END, ',' ORDER BY place) || ')'
  FROM regexp_matches(image, '[(,]("(?:[^"]|"")*"|[^,()"]*)', 'g') WITH ORDINALITY fields (field, place)
  LEFT JOIN pg_attribute a ON a.attrelid = root AND a.attname = names ->> (place::int - 1)
$$;

-- The tables whose rows the caller may see. Row security would have to judge each, so it rules a table out.
CREATE FUNCTION disco.readable_tables() RETURNS SETOF int LANGUAGE sql STABLE AS $$
  SELECT t.id FROM disco.tables t WHERE (
    SELECT has_schema_privilege(disco.caller(), c.relnamespace, 'USAGE') \
        AND has_any_column_privilege(disco.caller(), c.oid, 'SELECT')
      AND (NOT c.relrowsecurity OR NOT c.relforcerowsecurity AND pg_has_role(disco.caller(), c.relowner, 'USAGE')
        OR (SELECT rolsuper OR rolbypassrls FROM pg_roles WHERE rolname = disco.caller()))
    FROM pg_class c WHERE c.oid = t.relid)
$$;

-- The entries after a position, then a summary. Being STABLE, it reads them all from one snapshot.
CREATE FUNCTION disco.page(reader_position bigint) RETURNS TABLE (${PAGE_COLUMNS})
LANGUAGE plpgsql STABLE AS $$
DECLARE
  head bigint := (SELECT max(position) FROM disco.commits);
  readable int[] := ARRAY(SELECT * FROM disco.readable_tables());
  -- Its commit was pruned, or lost in a restore.
  is_behind boolean := reader_position IS NOT NULL
    AND (SELECT start <= reader_position FROM disco.commits WHERE position >= reader_position ORDER BY position \
        LIMIT 1) IS NOT TRUE;
  last bigint := head;
  has_entries boolean := NOT is_behind AND reader_position < head;
BEGIN
  IF has_entries THEN
    SELECT max(position) INTO last FROM (
      SELECT position, sum(weight) OVER (ORDER BY position) - weight AS earlier FROM disco.commits
      WHERE position > reader_position ORDER BY position LIMIT ${PAGE_WEIGHT}) next WHERE earlier < ${PAGE_WEIGHT};
    RETURN QUERY
    SELECT NULL::json, c.position, e.position, t.id, e.relid,
      CASE WHEN NOT is_legible THEN NULL WHEN is_whole THEN e.before \
          ELSE disco.masked(e.before, t.relid, t.member_columns -> e.relid::text) END,
      CASE WHEN NOT is_legible THEN NULL WHEN is_whole THEN e.after \
          ELSE disco.masked(e.after, t.relid, t.member_columns -> e.relid::text) END
    FROM disco.commits c, LATERAL (
      SELECT c.start + 2 * row_number() OVER (ORDER BY x.id) AS position, x.table_id, x.relid, x.before, x.after \
          FROM disco.changes x WHERE x.xid = c.xid
      UNION ALL SELECT c.position, c.reset_table_id, NULL, NULL, NULL WHERE c.reset_table_id IS NOT NULL) e
    JOIN disco.tables t ON t.id = e.table_id,
    -- The columns of a row from before the table was altered are no longer known.
    LATERAL (SELECT c.position >= t.since AS is_legible, \
        has_table_privilege(disco.caller(), t.relid, 'SELECT') AS is_whole) access
    WHERE c.position > reader_position AND c.position <= last
      AND (e.relid IS NULL OR t.id = ANY (readable) \
          AND (NOT is_legible OR t.is_tracked AND t.member_columns ? e.relid::text))
    ORDER BY e.position;
  END IF;
  RETURN QUERY SELECT json_build_object('position', last, 'more', last < head, 'isBehind', is_behind, 'tables', ARRAY(
    SELECT json_build_object('id', t.id, 'schema', t.schema_name, 'name', t.table_name, \
        'isTracked', t.is_tracked AND t.id = ANY (readable),
      'layout', t.layout, 'memberColumns', CASE WHEN has_entries THEN t.member_columns END) FROM disco.tables t \
          ORDER BY t.id)),
    NULL::bigint, NULL::bigint, NULL::int, NULL::oid, NULL::text, NULL::text;
END $$;

-- With no news, this takes no row lock and writes nothing. \
    The log's size swings too fast for statistics, so the plans are fixed.
CREATE FUNCTION ${READ_FUNCTION}(reader_position bigint) RETURNS TABLE (${PAGE_COLUMNS})
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off \
    SET max_parallel_workers_per_gather = 0 AS $$
DECLARE
  settings disco.settings;
  head disco.commits;
BEGIN
  IF current_setting('transaction_isolation') <> 'read committed' \
      THEN RAISE 'the change log must be read at READ COMMITTED'; END IF;
  SELECT * INTO STRICT settings FROM disco.settings;
  SELECT * INTO head FROM disco.commits ORDER BY position DESC LIMIT 1;
  IF EXISTS (SELECT FROM disco.unnumbered(head.seen_below, head.still_open)) OR reader_position > head.position
    OR settings.lineage IS DISTINCT FROM disco.lineage() \
        OR settings.failures_seen <> (SELECT last_value FROM disco.failures)
    OR EXISTS (SELECT FROM disco.altered_tables())
  THEN
    PERFORM disco.number_commits(reader_position);
  END IF;
  RETURN QUERY SELECT * FROM disco.page(reader_position);
END $$;
`
