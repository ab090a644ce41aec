import { DiscoError } from '../../../runtime/errors.js'
import type { Run } from '../database.js'
import { sql } from '../sql.js'

export interface Attribute {
  name: string
  /** The type's name, a domain being resolved to its base. */
  type: string
  /** As in `pg_type.typcategory`. */
  category: string
  /** The type with its modifier, such as `numeric(10,0)` or `geometry(Point,4326)`. */
  declaration: string
  isRequired: boolean
  hasDefault: boolean
  /** Whether only the database may set it. */
  isComputed: boolean
}

/** A table or view with a geometry, as far as the role may read it. */
export interface Relation {
  schema: string
  name: string
  comment: string | null
  /** Whether it has disk pages of its own, which TABLESAMPLE can sample. A view has none. */
  isStored: boolean
  pages: number
  /** Whether the role may read all of it, system columns included. */
  isWhollyReadable: boolean
  /** The role, if row security makes the rows depend on it. */
  seenAs: string | null
  attributes: Attribute[]
  /** Changes whenever a column is added, dropped, renamed or given another type. */
  layout: string
  /** The columns of each unique index, the primary key's first. */
  uniqueKeys: string[][]
}

export interface Server {
  /** Identifies the database. It is the same through every address and role, and on physical replicas. */
  identity: string
  isUtf8: boolean
  /** By collection id. */
  relations: Map<string, Relation>
}

const ATTRIBUTES = sql`
  SELECT json_agg(json_build_object('name', a.attname, 'type', base.typname, 'category', base.typcategory,
    'declaration', format_type(base.oid, base.modifier), 'isRequired', a.attnotnull,
    'hasDefault', a.atthasdef OR a.attidentity <> '' OR c.relkind = 'v',
    'isComputed', a.attgenerated <> '' OR a.attidentity = 'a') ORDER BY a.attnum)
  FROM pg_attribute a, LATERAL (
    WITH RECURSIVE chain (oid, modifier) AS (
      SELECT a.atttypid, a.atttypmod
      UNION ALL SELECT typbasetype, typtypmod FROM chain JOIN pg_type USING (oid) WHERE typtype = 'd')
    SELECT oid, modifier, typname, typcategory FROM chain JOIN pg_type USING (oid) WHERE typtype <> 'd') base
  WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND has_column_privilege(c.oid, a.attnum, 'SELECT')`

/** A hash of the names and types of the columns of the relation `c`. `disco track` installs this text too. */
export const LAYOUT = sql`(SELECT md5(string_agg(format('%I %s %s', attname, atttypid, atttypmod), ',' ORDER BY attnum))
  FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped)`

// A unique index does not cover the tables that inherit from its own, so such a parent table has no keys.
const UNIQUE_KEYS = sql`
  SELECT coalesce(json_agg((
    SELECT json_agg(attname ORDER BY place) FROM unnest(i.indkey) WITH ORDINALITY k (number, place)
    JOIN pg_attribute ON attrelid = c.oid AND attnum = number WHERE place <= i.indnkeyatts
  ) ORDER BY indisprimary DESC, indnkeyatts, indexrelid), '[]')
  FROM pg_index i WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
    AND (c.relkind = 'p' OR NOT c.relhassubclass)`

const PAGES = sql`
  WITH RECURSIVE family (oid) AS (
    SELECT c.oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid)
  SELECT coalesce(sum(relpages), 0) + coalesce(sum(pg_relation_size(oid)) FILTER (WHERE relpages = 0), 0) / 8192
  FROM family JOIN pg_class USING (oid)`

const RELATIONS = sql`
  WITH RECURSIVE spatial (oid) AS (
    SELECT oid FROM pg_type WHERE typname IN ('geometry', 'geography')
    UNION SELECT pg_type.oid FROM pg_type JOIN spatial ON typbasetype = spatial.oid)
  SELECT json_build_object('schema', n.nspname, 'name', c.relname, 'comment', obj_description(c.oid, 'pg_class'),
    'isStored', c.relkind IN ('r', 'p', 'm'), 'pages', (${PAGES}),
    'isWhollyReadable', has_table_privilege(c.oid, 'SELECT'),
    'seenAs', CASE WHEN row_security_active(c.oid) THEN current_user END, 'attributes', (${ATTRIBUTES}),
    'uniqueKeys', (${UNIQUE_KEYS}), 'layout', ${LAYOUT})
  FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT c.relispartition AND c.relpersistence <> 't'
    AND has_schema_privilege(n.oid, 'USAGE')
    AND EXISTS (SELECT FROM pg_attribute a JOIN spatial ON a.atttypid = spatial.oid
      WHERE a.attrelid = c.oid AND NOT a.attisdropped AND has_column_privilege(c.oid, a.attnum, 'SELECT'))
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
  ORDER BY n.nspname, c.relname`

export function collectionIdOf({ schema, name }: Pick<Relation, 'schema' | 'name'>): string {
  return schema === 'public' ? name : `${schema}.${name}`
}

/**
 * Lists what the role can read. Partitions are reached through their parent, and extensions' own tables are left out.
 */
export async function discover(run: Run, databaseName: string): Promise<Server> {
  const [[hasPostgis, mayIdentify, encoding, database]] = await run(sql`
    SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'postgis'),
      has_function_privilege('pg_control_system()', 'EXECUTE'),
      current_setting('server_encoding'), oid || '/' || datname FROM pg_database WHERE datname = current_database()`)
  if (hasPostgis !== 't')
    throw new DiscoError('invalid', `${databaseName} has no PostGIS: run CREATE EXTENSION postgis in it`)
  const [[cluster]] = mayIdentify === 't' ? await run(sql`SELECT system_identifier FROM pg_control_system()`) : [['']]
  const relations = (await run(RELATIONS)).map(([json]) => JSON.parse(json as string) as Relation)
  return {
    identity: `${cluster}/${database}`,
    isUtf8: encoding === 'UTF8',
    relations: new Map(relations.map(each => [collectionIdOf(each), each]))
  }
}
