-- Writes every batch. If it turns out that a row which it has written must be left, it takes all back
-- and starts again without that row. Says false if it met a conflict that it may not skip.
CREATE OR REPLACE FUNCTION pg_temp.walmend_write_all(script record) RETURNS bool LANGUAGE plpgsql
SET client_min_messages = warning AS $$
DECLARE
  t record; batch record; marked int8; more int8; numbers int8[]; reasons text[];
  all_numbers int8[]; all_reasons text[];
BEGIN
  IF pg_temp.walmend_leave_twins(script) > 0 AND NOT script.skips THEN
    RETURN false;
  END IF;
  LOOP
    BEGIN
      FOR t IN SELECT * FROM pg_temp.walmend_tables ORDER BY turn LOOP
        FOR batch IN SELECT * FROM pg_temp.walmend_batches WHERE tab = t.tab
          ORDER BY CASE WHEN script.is_undo THEN -first ELSE first END
        LOOP
          IF pg_temp.walmend_write(t, batch.first, batch.last, script.skips) AND NOT script.skips THEN
            RETURN false;
          END IF;
        END LOOP;
      END LOOP;
      marked := pg_temp.walmend_leave_orphans();
      IF NOT script.skips THEN
        RETURN marked = 0;
      END IF;
      LOOP
        more := pg_temp.walmend_leave_dependents(script.is_undo);
        EXIT WHEN more = 0;
        marked := marked + more;
      END LOOP;
      IF marked = 0 THEN
        RETURN true;
      END IF;
      all_numbers := '{}';
      all_reasons := '{}';
      FOR t IN SELECT * FROM pg_temp.walmend_tables LOOP
        EXECUTE format('SELECT array_agg(n), array_agg(why) FROM %s WHERE why IS NOT NULL', t.staged) INTO numbers, reasons;
        all_numbers := all_numbers || ARRAY(SELECT t.tab::int8 << 40 | unnest(numbers));
        all_reasons := all_reasons || reasons;
      END LOOP;
      RAISE SQLSTATE 'WM002';
    EXCEPTION WHEN SQLSTATE 'WM002' THEN
    END;
    FOR t IN SELECT * FROM pg_temp.walmend_tables LOOP
      EXECUTE format('UPDATE %s s SET why = r.why FROM unnest($1, $2) r (n, why) WHERE $3 << 40 | s.n = r.n', t.staged)
      USING all_numbers, all_reasons, t.tab::int8;
    END LOOP;
  END LOOP;
END $$;

-- Rows that are given their keys move no sequence, which would then hand those keys out again.
CREATE OR REPLACE FUNCTION pg_temp.walmend_raise_sequences() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  c record;
BEGIN
  FOR c IN SELECT staged, new, q.* FROM pg_temp.walmend_tables t JOIN pg_temp.walmend_columns w USING (tab),
    LATERAL (SELECT rel UNION SELECT relid FROM pg_partition_ancestors(rel)) r (oid), pg_attribute a, pg_sequence q
    WHERE raises_sequences AND attrelid = r.oid AND attname = w.name
      AND type_name IN ('int2', 'int4', 'int8', 'numeric') AND seqrelid IN (
        SELECT pg_get_serial_sequence(r.oid::text, attname)::regclass::oid
        UNION SELECT refobjid FROM pg_attrdef d JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = d.oid
        WHERE adrelid = attrelid AND adnum = attnum AND refclassid = 'pg_class'::regclass)
  LOOP
    EXECUTE format('SELECT setval($1, furthest::int8) FROM %s, (SELECT %s(%s) FROM %s s WHERE why IS NULL AND %3$s BETWEEN $2 AND $3) s (furthest)
      WHERE (furthest::numeric - last_value) * sign($4) >= is_called::int',
      c.seqrelid::regclass, CASE WHEN c.seqincrement > 0 THEN 'max' ELSE 'min' END, c.new, c.staged)
    USING c.seqrelid::regclass, c.seqmin, c.seqmax, c.seqincrement;
  END LOOP;
END $$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_run() RETURNS void LANGUAGE plpgsql
SET DateStyle = 'ISO, YMD' SET IntervalStyle = postgres SET TimeZone = 'UTC' SET extra_float_digits = 3
SET lc_monetary = 'C' SET bytea_output = hex SET array_nulls = on SET xmloption = content
SET row_security = off SET jit = off SET work_mem = '128MB' SET client_min_messages = notice AS $$
DECLARE
  elsewhere CONSTANT text := 'To run it on a copy, change the script''s line of data for walmend_script.';
  replication_role CONSTANT text := current_setting('session_replication_role');
  script record; t record; statement text; left_rows int8 := 0;
BEGIN
  SELECT * INTO STRICT script FROM pg_temp.walmend_script;
  PERFORM pg_temp.walmend_refuse('a part of the script is missing', 'Write it again.')
  WHERE (script.tables, script.columns, script.batches) <> ((SELECT count(*) FROM pg_temp.walmend_tables),
    (SELECT count(*) FROM pg_temp.walmend_columns), (SELECT count(*) FROM pg_temp.walmend_batches));
  IF has_function_privilege('pg_control_system()', 'EXECUTE') THEN
    PERFORM pg_temp.walmend_refuse(format('the script is for the cluster with the system identifier %s, and this is %s',
      script.system_id, system_identifier), elsewhere)
    FROM pg_control_system() WHERE system_identifier::text <> script.system_id;
  END IF;
  PERFORM pg_temp.walmend_refuse(format('the script is for the database %s, and this is %s',
    coalesce(to_json(script.database)::text, script.database_oid::text), to_json(datname)), elsewhere)
  FROM pg_database WHERE datname = current_database() AND oid <> script.database_oid
    AND datname IS DISTINCT FROM script.database;
  PERFORM pg_temp.walmend_refuse('it could not see the latest work at this isolation level', 'Run it at READ COMMITTED.')
  WHERE current_setting('transaction_isolation') <> 'read committed';

  PERFORM pg_temp.walmend_create(tab) FROM pg_temp.walmend_tables WHERE creates IS NOT NULL;
  FOR t IN SELECT tab, (SELECT count(*) FROM pg_temp.walmend_batches b WHERE b.tab = w.tab) AS batches
    FROM pg_temp.walmend_tables w ORDER BY turn
  LOOP
    PERFORM pg_temp.walmend_find(t.tab, script.is_undo);
    IF t.batches > 1 THEN
      EXECUTE format('CREATE INDEX ON pg_temp.walmend_%s (n)', t.tab);
    END IF;
    EXECUTE format('ANALYZE pg_temp.walmend_%s (op, n, why)', t.tab);
  END LOOP;
  PERFORM pg_temp.walmend_find_foreign_keys(), pg_temp.walmend_keep_foreign_keys(), pg_temp.walmend_prepare(),
    pg_temp.walmend_plan_switches(), pg_temp.walmend_check_ownership();

  PERFORM pg_temp.walmend_lock(), pg_temp.walmend_switch_off();
  SET CONSTRAINTS ALL IMMEDIATE;
  IF NOT pg_temp.walmend_write_all(script) THEN
    PERFORM pg_temp.walmend_name_left(20);
    PERFORM pg_temp.walmend_refuse('some rows are not as the script expects', CASE WHEN script.is_undo
      THEN 'If it has not run already, write it again with --on-conflict skip to restore the other rows.'
      ELSE 'It may have run already, or the database may lack earlier changes.' END);
  END IF;
  FOR statement IN SELECT after FROM pg_temp.walmend_switches LOOP
    EXECUTE statement;
  END LOOP;
  IF current_setting('session_replication_role') <> replication_role THEN
    PERFORM set_config('session_replication_role', replication_role, true);
  END IF;
  IF script.skips THEN
    left_rows := pg_temp.walmend_name_left(NULL);
  END IF;
  -- This comes last, because no rollback takes it back.
  PERFORM pg_temp.walmend_raise_sequences();
  RAISE NOTICE 'walmend is done. Changes to rows made: %, left: %.',
    (SELECT sum(deletes + updates + inserts) FROM pg_temp.walmend_tables) - left_rows, left_rows;
END $$;

-- This one statement makes every change. A script that is cut short before its end is an error to psql.
-- The \endif is in a variable, because its first letter alone would start an editor.
\set walmend_end '\\endif'
DO :walmend_end
$$ BEGIN PERFORM pg_temp.walmend_run(); END $$;
