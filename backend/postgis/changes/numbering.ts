import { LAYOUT } from '../catalog/discover.js'
import { installedSql } from '../sql.js'

/** At most this many transactions are pruned at a time. */
const PRUNE_STEP = 20_000

/**
 * The functions that assign log positions. Readers of the log call them, and number only transactions that have
 * committed. So none is skipped for committing late, and an open one holds nobody back. Nothing here updates a row for
 * each change or scans past deleted ones: while an old transaction blocks VACUUM, either would get steadily slower.
 *
 * A position is at least the current time in microseconds, so a database that is restored from a backup reuses none.
 */
export const NUMBERING_SQL = installedSql`
-- Differs in a copy made by a dump, on a new timeline, and when the log's own tables were emptied.
CREATE FUNCTION disco.lineage() RETURNS text LANGUAGE sql AS $$
  SELECT concat_ws(' ', left(pg_walfile_name(pg_current_wal_lsn()), 8), \
      (SELECT xmin FROM pg_type WHERE oid = 'disco.commits'::regtype),
    pg_relation_filenode('disco.changes'), pg_relation_filenode('disco.commits'))
$$;

-- The tables that were altered, rewritten, emptied or dropped since their last reset, or whose trigger was touched.
-- It reads only the catalog, and so waits for no lock on them.
CREATE FUNCTION disco.altered_tables() \
    RETURNS TABLE (id int, relid oid, is_covered boolean, signature text, members oid[])
LANGUAGE sql STABLE AS $$
  SELECT t.id, root.oid, coalesce(found.is_covered, false), found.signature, found.members
  FROM disco.tables t
  LEFT JOIN LATERAL (SELECT c.oid FROM pg_class c WHERE relname = t.table_name
    AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = t.schema_name) LIMIT 1) root ON true,
  LATERAL (
    WITH RECURSIVE family (oid, link) AS (
      SELECT root.oid, '' UNION ALL
      SELECT child.* FROM family, \
          LATERAL (SELECT inhrelid, xmin::text FROM pg_inherits WHERE inhparent = family.oid OFFSET 0) child)
    SELECT array_agg(c.oid) AS members,
      bool_and(c.relkind IN ('r', 'p') AND c.relpersistence = 'p' AND (c.oid = root.oid OR c.relispartition) \
          AND g.xmin IS NOT NULL) AS is_covered,
      md5(string_agg(concat_ws(' ', c.oid, link, c.relfilenode, c.relacl, c.relowner, c.relrowsecurity, \
          c.relforcerowsecurity, g.xmin, (
        SELECT string_agg(concat(a.xmin, ':', (SELECT sum(e.xmin::text::bigint) FROM pg_enum e \
            WHERE enumtypid = a.atttypid)), ' ' ORDER BY attnum)
        FROM pg_attribute a WHERE attrelid = c.oid AND attnum > 0)), ',' ORDER BY c.oid)) AS signature
    FROM family, LATERAL (SELECT * FROM pg_class WHERE oid = family.oid OFFSET 0) c
    LEFT JOIN LATERAL (SELECT xmin FROM pg_trigger WHERE tgrelid = c.oid AND tgfoid = 'disco.capture'::regproc \
        AND tgenabled = 'A'
      AND tgargs = t.id::text::bytea || decode('00', 'hex') LIMIT 1) g ON true) found
  WHERE found.signature IS DISTINCT FROM t.signature
$$;

CREATE FUNCTION disco.unnumbered(seen_below bigint, still_open bigint[]) \
    RETURNS SETOF disco.changes LANGUAGE sql STABLE AS $$
  SELECT * FROM disco.changes WHERE xid >= seen_below UNION ALL SELECT * FROM disco.changes WHERE xid = ANY (still_open)
$$;

CREATE FUNCTION disco.microseconds(moment timestamptz) RETURNS bigint LANGUAGE sql STABLE AS
  $$ SELECT (extract(epoch FROM moment) * 1000000)::bigint $$;

-- Forgets all positions, which leaves every reader behind.
CREATE FUNCTION disco.start_afresh() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  first bigint := greatest(disco.microseconds(clock_timestamp()), (SELECT max(position) + 1 FROM disco.commits));
BEGIN
  DELETE FROM disco.commits;
  WITH dropped AS (DELETE FROM disco.changes)
  INSERT INTO disco.commits \
      VALUES (first, first, NULL, NULL, 1, 0, pg_snapshot_xmin(pg_current_snapshot())::text::bigint, '{}');
  UPDATE disco.tables SET signature = 'unknown';
  UPDATE disco.settings SET lineage = disco.lineage();
END $$;

-- Keeps the newest of the old commits: a reader that is up to date may stand there.
CREATE FUNCTION disco.prune(before_position bigint, before_change_id bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  oldest record;
  kept bigint;
BEGIN
  FOR oldest IN SELECT position, last_change_id FROM disco.commits ORDER BY position LIMIT ${PRUNE_STEP} LOOP
    EXIT WHEN oldest.position >= before_position AND oldest.last_change_id >= before_change_id;
    kept := oldest.position;
  END LOOP;
  WITH pruned AS (DELETE FROM disco.commits WHERE position < kept RETURNING xid)
  DELETE FROM disco.changes WHERE xid = ANY (ARRAY(SELECT xid FROM pruned));
END $$;

CREATE FUNCTION disco.number_commits(reader_position bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  settings disco.settings;
  head disco.commits;
  own_xid bigint;
  failures bigint;
  is_failing boolean := false;
  last_id bigint;
  batch bigint[];
  running bigint[];
  altered jsonb;
  bulk record;
  resets int[];
  reset_id int;
  next bigint;
BEGIN
  SELECT * INTO STRICT settings FROM disco.settings FOR UPDATE;
  -- A position that a reader has seen must survive a crash.
  IF current_setting('synchronous_commit') = 'off' THEN SET LOCAL synchronous_commit = on; END IF;
  IF settings.lineage IS DISTINCT FROM disco.lineage() THEN PERFORM disco.start_afresh(); END IF;
  SELECT * INTO STRICT head FROM disco.commits ORDER BY position DESC LIMIT 1;
  own_xid := pg_current_xact_id()::text;
  last_id := pg_sequence_last_value('disco.change_ids');
  PERFORM setval('disco.last_allowed_id', last_id + settings.max_unread);

  -- A change that was not logged calls for a reset after its commit. Until then no table counts as tracked.
  SELECT last_value INTO failures FROM disco.failures;
  IF failures <> settings.failures_seen THEN
    is_failing := EXISTS (SELECT FROM pg_locks WHERE relation = 'disco.failures'::regclass AND mode = 'RowExclusiveLock'
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database()));
    UPDATE disco.tables SET signature = 'unknown' WHERE is_tracked OR NOT is_failing;
    IF NOT is_failing THEN UPDATE disco.settings SET failures_seen = failures; END IF;
  END IF;

  -- One statement, so that all three are of one moment.
  SELECT ARRAY(SELECT DISTINCT xid FROM disco.unnumbered(head.seen_below, head.still_open) WHERE xid <> own_xid),
    ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())::text::bigint) || own_xid,
    (SELECT jsonb_agg(jsonb_build_object('id', a.id, 'relid', a.relid, \
        'is_tracked', a.is_covered AND NOT is_failing, 'signature', a.signature,
      'layout', (SELECT ${LAYOUT.render().text} FROM pg_class c WHERE c.oid = a.relid),
      'member_columns', (SELECT jsonb_object_agg(member, ARRAY(
        SELECT attname FROM pg_attribute WHERE attrelid = member AND attnum > 0 AND NOT attisdropped ORDER BY attnum)) \
            FROM unnest(a.members) member)))
      FROM disco.altered_tables() a)
  INTO batch, running, altered;
  head.seen_below := greatest(head.seen_below, (SELECT max(xid) + 1 FROM unnest(batch) xid));
  head.still_open := ARRAY(SELECT xid FROM unnest(running) xid WHERE xid < head.seen_below);

  IF altered IS NOT NULL THEN
    WITH updated AS (
      UPDATE disco.tables t SET relid = a.relid, is_tracked = a.is_tracked, signature = a.signature, layout = a.layout,
        member_columns = a.member_columns, since = head.position + 1
      FROM jsonb_populate_recordset(NULL::disco.tables, altered) a WHERE a.id = t.id RETURNING t.id)
    SELECT array_agg(id) INTO resets FROM updated;
    DELETE FROM disco.changes WHERE xid = ANY (batch) AND table_id = ANY (resets);
  END IF;
  -- A bulk change went on after its last entry, so later transactions cannot be put in order with it. \
      Its reset covers them.
  FOR bulk IN SELECT table_id, min(id) AS id FROM disco.changes WHERE xid = ANY (batch) AND before IS NULL \
      AND after IS NULL GROUP BY 1 LOOP
    resets := resets || bulk.table_id;
    DELETE FROM disco.changes WHERE table_id = bulk.table_id
      AND xid = ANY (ARRAY(SELECT DISTINCT xid FROM disco.changes WHERE xid = ANY (batch) AND table_id = bulk.table_id \
          AND id >= bulk.id));
  END LOOP;

  -- Of two transactions that change one row, the second logs that change after the first has ended. \
      Each change takes two
  -- positions, since a changed key is a deletion and an insertion.
  next := greatest(head.position + 1, disco.microseconds(clock_timestamp()));
  WITH numbered AS (
    INSERT INTO disco.commits
    SELECT next + sum(size) OVER earlier - 1, next + sum(size) OVER earlier - size, xid, NULL, weight, last_id, \
        head.seen_below, head.still_open
    FROM (SELECT xid, 2 * count(*) + 1 AS size, sum(weight) AS weight, max(id) AS id FROM disco.changes \
        WHERE xid = ANY (batch) GROUP BY xid) each
    WINDOW earlier AS (ORDER BY id) RETURNING position)
  SELECT coalesce(max(position) + 1, next) INTO next FROM numbered;
  FOREACH reset_id IN ARRAY coalesce(resets, '{}') LOOP
    INSERT INTO disco.commits VALUES (next + 1, next, NULL, reset_id, 1, last_id, head.seen_below, head.still_open);
    next := next + 2;
  END LOOP;
  -- This reader comes from before a restore. The end that it is told must not lie before its position.
  IF reader_position > head.position AND reader_position < next THEN
    INSERT INTO disco.commits VALUES (next, next, NULL, NULL, 1, last_id, head.seen_below, head.still_open);
  END IF;

  IF next / 1000000 <> head.position / 1000000 THEN
    -- What was numbered just now is never too old, however long that took: nobody has read it yet.
    PERFORM disco.prune(least(disco.microseconds(clock_timestamp() - settings.keep_for), head.position + 1), \
        last_id - settings.max_kept);
  END IF;
END $$;
`
