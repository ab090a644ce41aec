import { installedSql } from '../sql.js'

export const CHANNEL = 'disco_changes'

/**
 * Transactions that NOTIFY commit one at a time, each waiting for the disk, which would cost concurrent writers most of
 * their throughput. So only the first `count` in each period notify, and a listener that gets that many polls for the
 * rest.
 */
export const NOTIFY_LIMIT = { count: 4, periodMs: 100 }
const NUMBERS_PER_PERIOD = 1_000_000

/**
 * A change has weight 1, plus 1 for each this many bytes in its two rows, so that one limit caps both count and size.
 */
const BYTES_PER_WEIGHT = 4096
const MAX_WEIGHT_PER_TRANSACTION = 10_000

/**
 * The trigger's function. It runs for each row, as only such triggers reach new partitions and logical replication.
 * `record_out` is called by name: a cast to text may be the table owner's code, and would run with our rights.
 */
export const CAPTURE_SQL = installedSql`
CREATE FUNCTION disco.capture() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO' SET IntervalStyle = 'iso_8601' SET extra_float_digits = 3
SET lc_monetary FROM CURRENT AS $$
DECLARE
  -- Holds the weight that this transaction has logged for the table, or "finished" once a reset is certain.
  counter text := 'disco.logged_' || TG_ARGV[0];
  finished text := 'all of ' || pg_current_xact_id()::text;
  logged int;
  weight int;
  before text;
  after text;
  change_id bigint;
  period bigint;
  notice bigint;
BEGIN
  IF current_setting(counter, true) = finished THEN RETURN NULL; END IF;
  BEGIN
    logged := coalesce(nullif(current_setting(counter, true), ''), '0');
    before := textin(record_out(OLD));
    after := textin(record_out(NEW));
    IF before = after THEN RETURN NULL; END IF;
    -- A transaction that has notified cannot be prepared, and a full queue would fail its commit.
    IF logged = 0 AND current_setting('max_prepared_transactions') = '0' THEN
      period := floor(date_part('epoch', clock_timestamp()) * 1000 / ${NOTIFY_LIMIT.periodMs});
      notice := nextval('disco.notices');
      IF notice / ${NUMBERS_PER_PERIOD} <> period \
          THEN notice := setval('disco.notices', period * ${NUMBERS_PER_PERIOD}); END IF;
      IF notice % ${NUMBERS_PER_PERIOD} < ${NOTIFY_LIMIT.count} AND pg_notification_queue_usage() < 0.25 \
          THEN NOTIFY ${CHANNEL}; END IF;
    END IF;
    weight := 1 + (coalesce(octet_length(before), 0) + coalesce(octet_length(after), 0)) / ${BYTES_PER_WEIGHT};
    IF logged + weight > ${MAX_WEIGHT_PER_TRANSACTION} THEN
      before := NULL;
      after := NULL;
      weight := 1;
      finished := set_config(counter, finished, true);
    ELSE
      logged := set_config(counter, (logged + weight)::text, true);
    END IF;
    FOR step IN 1..weight LOOP change_id := nextval('disco.change_ids'); END LOOP;
    IF change_id <= pg_sequence_last_value('disco.last_allowed_id') THEN
      INSERT INTO disco.changes \
          VALUES (pg_current_xact_id()::text::bigint, change_id, TG_ARGV[0]::int, TG_RELID, weight, before, after);
      RETURN NULL;
    END IF;
  EXCEPTION WHEN OTHERS THEN
    RAISE LOG 'DiSCO could not log a change to %: %', TG_TABLE_NAME, SQLERRM;
  END;
  -- The change is not logged. \
      Readers see the count rise, and by the sequence's lock they see when this transaction ends.
  BEGIN
    PERFORM nextval('disco.failures'), set_config(counter, finished, true);
  EXCEPTION WHEN OTHERS THEN
    RAISE LOG 'DiSCO''s change log is damaged: %', SQLERRM;
  END;
  RETURN NULL;
END $$;
`
