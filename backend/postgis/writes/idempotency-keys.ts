import type { Write } from '../../../model/change/write.js'
import { type FeatureId, decodeId, encodeId } from '../../../model/feature/feature.js'
import { type FeatureRecord, type RecordParts, packRecords } from '../../../model/feature/record.js'
import { DiscoError } from '../../../runtime/errors.js'
import { fingerprint } from '../../fingerprint.js'
import type { Table } from '../catalog/table.js'
import { type Run, sqlStateOf } from '../database.js'
import { installedSql, sql } from '../sql.js'

/** Storing a new key deletes up to this many expired ones. */
const PRUNE_STEP = 4

export const KEYS_SQL = installedSql`
-- Idempotency keys, with the result of the batch that used each.
CREATE TABLE disco.write_keys (
  key text COLLATE "C" PRIMARY KEY,
  digest text NOT NULL,
  relids regclass[] NOT NULL,
  used_at timestamptz NOT NULL DEFAULT now(),
  result text
);
CREATE INDEX ON disco.write_keys (used_at);

-- No row if the key is new. While another transaction holds the key, this waits for its outcome.
CREATE FUNCTION disco.claim_key(new_key text, new_digest text, targets regclass[]) \
    RETURNS TABLE (is_same boolean, first_result text)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF (SELECT bool_and(has_any_column_privilege(disco.caller(), relid, 'INSERT, UPDATE') \
      OR has_table_privilege(disco.caller(), relid, 'DELETE'))
    FROM unnest(targets) relid) IS NOT TRUE
  THEN
    RAISE insufficient_privilege USING MESSAGE = 'permission denied to write to ' || array_to_string(targets, ', ');
  END IF;
  LOOP
    INSERT INTO disco.write_keys (key, digest, relids) VALUES (new_key, new_digest, targets) ON CONFLICT DO NOTHING;
    EXIT WHEN FOUND;
    RETURN QUERY SELECT same, CASE WHEN same THEN result END
    FROM disco.write_keys, LATERAL (SELECT digest = new_digest AND relids = targets AS same) compared \
        WHERE key = new_key;
    IF FOUND THEN RETURN; END IF;
  END LOOP;
  DELETE FROM disco.write_keys WHERE key = ANY (ARRAY(
    SELECT key FROM disco.write_keys WHERE used_at < now() - interval '25 hours' ORDER BY used_at LIMIT ${PRUNE_STEP} \
        FOR UPDATE SKIP LOCKED));
END $$;

CREATE FUNCTION disco.keep_result(claimed_key text, first_result text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS
  $$ UPDATE disco.write_keys SET result = first_result WHERE key = claimed_key AND result IS NULL $$;
`

type Records = Array<FeatureRecord | null>
type StoredRecord = Omit<RecordParts, 'id'> & { id: string }

/** Inside the batch's transaction: the first result if the key was used before, and otherwise `undefined`. */
export async function claimKey(
  run: Run,
  key: string,
  writes: readonly Write[],
  tables: readonly Table[]
): Promise<Records | undefined> {
  const names = tables.map(({ name }) => name.render().text)
  const [earlier] = await run(
    sql`SELECT * FROM disco.claim_key(${fingerprint(key)}, ${fingerprint(writes)}, ${names}::regclass[])`
  ).catch((error: unknown) => {
    if (!['3F000', '42883'].includes(sqlStateOf(error))) throw error
    throw new DiscoError(
      'invalid',
      'The database has nowhere to keep idempotency keys, so nothing was written. Run "disco track" on it first.'
    )
  })
  if (earlier === undefined) return undefined
  const [isSame, result] = earlier
  if (isSame !== 't')
    throw new DiscoError('conflict', `The idempotency key ${JSON.stringify(key)} was already used for another write.`)
  return (JSON.parse(result as string) as Array<StoredRecord | null>).map(
    stored => stored && packRecords([{ ...stored, id: decodeId(stored.id) as FeatureId }])[0]
  )
}

export async function keepResult(run: Run, key: string, records: Records): Promise<void> {
  const stored = records.map(
    (record): StoredRecord | null =>
      record && {
        id: encodeId(record.id),
        type: record.type,
        envelope: record.envelope,
        spansEnvelope: record.spansEnvelope,
        json: Buffer.from(record.json).toString()
      }
  )
  await run(sql`SELECT disco.keep_result(${fingerprint(key)}, ${JSON.stringify(stored)})`)
}
