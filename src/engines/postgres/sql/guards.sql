-- A row for each table of the script at either end of a foreign key.
CREATE TEMP TABLE walmend_ends (
  con oid, tab int, turn int, is_parent bool, loses bool, gains bool, is_known bool,
  involved text, names name[], olds text[], news text[]);
-- What must be switched off while the rows are written, and how it is put back.
CREATE TEMP TABLE walmend_switches (
  con oid, rel regclass, other regclass, mode text, what text, before text, after text, is_done bool);

CREATE OR REPLACE FUNCTION pg_temp.walmend_find_foreign_keys() RETURNS void LANGUAGE sql AS $$
  INSERT INTO pg_temp.walmend_ends
  SELECT k.oid, t.tab, turn, is_parent, deletes > 0 OR bool_or(is_set), inserts > 0 OR bool_or(is_set),
    bool_and(NOT is_omitted AND (form <> 'bytes' OR cardinality(numbers) = 1)),
    '(' || string_agg(involved, ' OR ') || ')',
    array_agg(c.name ORDER BY i), array_agg(old ORDER BY i), array_agg(new ORDER BY i)
  FROM pg_temp.walmend_tables t, pg_constraint k,
    LATERAL (VALUES (false, conrelid, conkey), (true, confrelid, confkey)) e (is_parent, top, numbers),
    unnest(numbers) WITH ORDINALITY n (number, i), pg_attribute a, pg_temp.walmend_columns c
  WHERE contype = 'f' AND conparentid = 0 AND to_jsonb(k) ->> 'conenforced' IS DISTINCT FROM 'false'
    AND top = ANY (t.rel::oid || ARRAY(SELECT relid::oid FROM pg_partition_ancestors(t.rel)))
    AND attrelid = top AND attnum = number AND c.tab = t.tab AND c.name = attname
  GROUP BY k.oid, t.tab, is_parent
$$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_lift(foreign_key oid) RETURNS void LANGUAGE sql AS $$
  INSERT INTO pg_temp.walmend_switches
  SELECT oid, conrelid, confrelid, 'ACCESS EXCLUSIVE', 'the foreign key ' || to_json(conname),
    format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname),
    format('ALTER TABLE %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON %1$s IS %4$L',
      conrelid::regclass, conname, pg_get_constraintdef(oid), obj_description(oid, 'pg_constraint'))
  FROM pg_constraint WHERE oid = $1 AND NOT EXISTS (SELECT FROM pg_temp.walmend_switches WHERE con = $1)
$$;

-- In the role of a replica, ordinary triggers, rules and foreign keys are silent. Without the right to
-- that role, a table's owner can still switch off those that are in the way.
CREATE OR REPLACE FUNCTION pg_temp.walmend_plan_switches() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  rels oid[] := ARRAY(SELECT rel FROM pg_temp.walmend_tables);
  -- Deferrable constraints are checked by triggers, which only a superuser can turn on for a replica.
  rechecks oid[] := ARRAY(SELECT oid FROM pg_trigger
    WHERE tgrelid = ANY (rels) AND tgfoid = 'unique_key_recheck'::regproc AND tgenabled = 'O');
  is_replica bool;
BEGIN
  BEGIN
    IF rechecks = '{}' OR current_setting('is_superuser')::bool THEN
      SET LOCAL session_replication_role = replica;
    END IF;
  EXCEPTION WHEN insufficient_privilege THEN
  END;
  is_replica := current_setting('session_replication_role') = 'replica';
  INSERT INTO pg_temp.walmend_switches (rel, mode, what, before, after)
  SELECT rel, mode, format('the %s %s', lower(kind), to_json(name)),
    format('ALTER TABLE ONLY %s %s %s %I', rel::regclass, wanted, kind, name),
    format('ALTER TABLE ONLY %s ENABLE %s %s %I', rel::regclass,
      CASE state WHEN 'A' THEN 'ALWAYS' WHEN 'R' THEN 'REPLICA' END, kind, name)
  FROM (
    SELECT tgrelid, 'EXCLUSIVE', 'TRIGGER', tgname, tgenabled, 'DISABLE' FROM pg_trigger WHERE NOT tgisinternal
      -- Before version 15, a partition's copy of its parent's trigger counts as internal.
      OR tgparentid <> 0 AND tgfoid NOT IN (SELECT oid FROM pg_proc WHERE proname ~ '^(RI_FKey_|unique_key_recheck$)')
    UNION ALL SELECT ev_class, 'ACCESS EXCLUSIVE', 'RULE', rulename, ev_enabled, 'DISABLE' FROM pg_rewrite
    UNION ALL SELECT tgrelid, 'EXCLUSIVE', 'TRIGGER', tgname, tgenabled, 'ENABLE ALWAYS' FROM pg_trigger
      WHERE oid = ANY (rechecks) AND is_replica
  ) it (rel, mode, kind, name, state, wanted)
  WHERE rel = ANY (rels)
    AND (wanted <> 'DISABLE' OR state::text IN ('A', CASE WHEN is_replica THEN 'R' ELSE 'O' END));
  INSERT INTO pg_temp.walmend_switches (rel, mode, what, before, after)
  SELECT oid, 'ACCESS EXCLUSIVE', 'row security', format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', oid::regclass),
    format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', oid::regclass)
  FROM pg_class WHERE oid = ANY (rels) AND row_security_active(oid);

  PERFORM pg_temp.walmend_lift(k.oid) FROM pg_constraint k, LATERAL (
    SELECT bool_or(is_parent AND loses) AS loses, max(turn) FILTER (WHERE is_parent AND gains) AS parent_turn,
      min(turn) FILTER (WHERE NOT is_parent AND gains) AS child_turn, bool_or(NOT is_parent) AS has_child,
      bool_and(is_known) AS is_known
    FROM pg_temp.walmend_ends WHERE con = k.oid) e
  WHERE k.oid IN (SELECT con FROM pg_temp.walmend_ends) AND CASE
    -- The script cannot check these itself. The server does when they are added again.
    WHEN is_replica THEN (loses OR child_turn IS NOT NULL)
      AND (NOT is_known OR confmatchtype = 'f' AND cardinality(conkey) > 1 OR to_jsonb(k) ->> 'conperiod' = 'true')
    -- These would cascade, or would object before the other table has had its turn.
    ELSE loses AND (has_child OR confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r'))
      OR parent_turn >= child_turn END;
END $$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_check_ownership() RETURNS void LANGUAGE sql AS $$
  SELECT pg_temp.walmend_refuse(format('%s of %s must be switched off meanwhile', what, to_json(rel::text)),
    'Run the script as the owner of that table, or as a superuser.')
  FROM pg_temp.walmend_switches JOIN pg_class ON oid = rel WHERE NOT pg_has_role(relowner, 'USAGE')
$$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_switch_off() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  statement text;
BEGIN
  PERFORM pg_temp.walmend_check_ownership();
  FOR statement IN UPDATE pg_temp.walmend_switches SET is_done = true WHERE is_done IS NULL RETURNING before LOOP
    EXECUTE statement;
  END LOOP;
END $$;

-- Keeps other writers out until the end. If the locks do not all come soon, it lets go and starts with
-- the one that did not, so that no session waits for it long enough to be ended for a deadlock.
CREATE OR REPLACE FUNCTION pg_temp.walmend_lock() RETURNS void LANGUAGE plpgsql SET lock_timeout = 0 AS $$
DECLARE
  patience CONSTANT interval := current_setting('deadlock_timeout');
  locks text[] := ARRAY(
    SELECT format('LOCK ONLY %s IN EXCLUSIVE MODE', rel) FROM pg_temp.walmend_tables
    UNION SELECT format('LOCK %s IN %s MODE', it, mode)
      FROM pg_temp.walmend_switches, unnest(ARRAY[rel, other]) it WHERE it IS NOT NULL
    UNION SELECT format('LOCK %s IN SHARE MODE', confrelid::regclass)
      FROM pg_temp.walmend_ends JOIN pg_constraint ON oid = con
      WHERE gains AND NOT is_parent AND current_setting('session_replication_role') = 'replica');
  wanted text; started timestamptz; wait interval; tries int := 0;
BEGIN
  LOOP
    started := clock_timestamp();
    -- Autovacuum gives way only to a session that has waited for deadlock_timeout.
    wait := patience * 2;
    BEGIN
      FOREACH wanted IN ARRAY locks LOOP
        PERFORM set_config('lock_timeout', greatest(1, extract(epoch FROM wait) * 1000)::int::text, true);
        EXECUTE wanted;
        wait := started + patience / 2 - clock_timestamp();
      END LOOP;
      RETURN;
    EXCEPTION WHEN lock_not_available THEN
      locks := wanted || array_remove(locks, wanted);
    END;
    tries := tries + 1;
    IF tries % 10 = 3 THEN
      RAISE NOTICE 'waiting for other transactions to end, in order to %', to_json(wanted);
    END IF;
    PERFORM pg_sleep(random() / 5);
  END LOOP;
END $$;
