import { installedSql } from '../sql.js'
import { KEYS_SQL } from '../writes/idempotency-keys.js'
import { CAPTURE_SQL } from './capture.js'
import { NUMBERING_SQL } from './numbering.js'
import { READ_FUNCTION, READ_SQL } from './page.js'

/** The schema's comment. It tells ours from a user's own schema of that name, and one version from another. */
export const SCHEMA_COMMENT = 'DiSCO change log, version 1'

const TABLES_SQL = installedSql`
-- One row. Readers lock it to give out positions.
CREATE TABLE disco.settings (
  is_only boolean PRIMARY KEY DEFAULT true CHECK (is_only),
  keep_for interval NOT NULL DEFAULT '1 hour',
  max_kept bigint NOT NULL DEFAULT 1000000,
  max_unread bigint NOT NULL DEFAULT 250000,
  lineage text,
  failures_seen bigint NOT NULL DEFAULT 0
);
INSERT INTO disco.settings DEFAULT VALUES;

-- The tables that are or were tracked, each as it was at its last reset, whose position is "since".
CREATE TABLE disco.tables (
  id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  schema_name name NOT NULL,
  table_name name NOT NULL,
  relid oid,
  is_tracked boolean NOT NULL DEFAULT false,
  signature text,
  layout text,
  member_columns jsonb,
  since bigint,
  UNIQUE (schema_name, table_name)
);

-- Rows as text, before and after. A change with neither stands for too many to log.
CREATE TABLE disco.changes (
  xid bigint NOT NULL,
  id bigint NOT NULL,
  table_id int NOT NULL,
  relid oid NOT NULL,
  weight int NOT NULL,
  before text,
  after text,
  PRIMARY KEY (xid, id)
);
ALTER TABLE disco.changes ALTER before SET STORAGE EXTERNAL, ALTER after SET STORAGE EXTERNAL;

-- The order of the log. Each row is a transaction, a reset or a fresh start, and takes the positions after "start".
-- Transactions below seen_below have their row, except those in still_open.
CREATE TABLE disco.commits (
  position bigint PRIMARY KEY,
  start bigint NOT NULL,
  xid bigint,
  reset_table_id int,
  weight bigint NOT NULL,
  last_change_id bigint NOT NULL,
  seen_below bigint NOT NULL,
  still_open bigint[] NOT NULL
);

-- Writers use sequences, since these neither wait nor take part in a transaction's isolation.
CREATE SEQUENCE disco.change_ids;
CREATE SEQUENCE disco.last_allowed_id;
CREATE SEQUENCE disco.notices;
CREATE SEQUENCE disco.failures MINVALUE 0;
SELECT setval('disco.change_ids', 1), setval('disco.last_allowed_id', max_unread), setval('disco.failures', 0) \
    FROM disco.settings;
`

const PRIVATE_TABLES = ['settings', 'tables', 'changes', 'commits', 'write_keys']

const PRIVILEGES_SQL = `
-- With no policy, only the owner sees a row, whatever default privileges have granted.
${PRIVATE_TABLES.map(table => `ALTER TABLE disco.${table} ENABLE ROW LEVEL SECURITY;`).join('\n')}
GRANT USAGE ON SCHEMA disco TO PUBLIC;
-- Whoever adds a partition needs the trigger's function. The others check their caller's rights on each table.
GRANT EXECUTE ON FUNCTION disco.capture, ${READ_FUNCTION}, disco.claim_key, disco.keep_result TO PUBLIC;
`

/** Creates the schema `disco`, inside a transaction. */
export const SCHEMA_SQL = `CREATE SCHEMA disco;
COMMENT ON SCHEMA disco IS '${SCHEMA_COMMENT}';

-- In a SECURITY DEFINER function, current_user is its owner.
CREATE FUNCTION disco.caller() RETURNS name LANGUAGE sql STABLE AS
  $$ SELECT coalesce(nullif(current_setting('role'), 'none')::name, session_user) $$;
${TABLES_SQL}${CAPTURE_SQL}${NUMBERING_SQL}${READ_SQL}${KEYS_SQL}${PRIVILEGES_SQL}`
