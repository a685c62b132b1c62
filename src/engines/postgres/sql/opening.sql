SET transaction_isolation = 'read committed';
SET default_transaction_isolation = 'read committed';
SET statement_timeout = 0;

-- An earlier script may have run in this session.
DO $$
DECLARE
  stale regclass;
BEGIN
  FOR stale IN SELECT oid FROM pg_catalog.pg_class
    WHERE relnamespace = pg_catalog.pg_my_temp_schema() AND relkind = 'r' AND relname ~ '^walmend_'
  LOOP
    EXECUTE 'DROP TABLE ' || stale;
  END LOOP;
END $$;

-- Every name and value is a line of COPY data. Each such line starts like a comment, so that it is
-- harmless even if it is read as SQL. The columns from "rel" and "old" on are filled in later.
CREATE TEMP TABLE walmend_script (
  mark text, system_id text, database_oid oid, database text, is_undo bool, skips bool,
  oldest_xid xid, newest_xid xid, tables int, columns int, batches int);
CREATE TEMP TABLE walmend_tables (
  mark text, tab int PRIMARY KEY, label text, schema name, name name, old_oid oid, turn int,
  deletes int8, updates int8, inserts int8, is_keyed bool, creates text, raises_sequences bool,
  rel regclass, staged text, deleting text, updating text, inserting text, filling text);
CREATE TEMP TABLE walmend_columns (
  mark text, tab int, place int, name name, type_schema name, type_name name, type_oid oid,
  modifier int, is_not_null bool, primary_place int, is_key bool, is_set bool, is_omitted bool,
  form text, old text, new text, old_text text, new_text text, involved text, shown text,
  equals text, fallback text, is_generated bool, PRIMARY KEY (tab, name));
-- A batch is a run of transactions that change no row twice, so one statement can serve them all.
CREATE TEMP TABLE walmend_batches (mark text, tab int, first int8, last int8, PRIMARY KEY (tab, first));
