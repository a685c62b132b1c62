-- No key stops a second run from adding a row again. For an undo, a twin that is newer than the changes
-- gives it away. A redo may run on a copy with other xids. So it asks whether every row has a twin, and
-- only if it has no other rows that would tell.
CREATE OR REPLACE FUNCTION pg_temp.walmend_leave_twins(script record) RETURNS int8 LANGUAGE plpgsql AS $$
DECLARE
  twin CONSTANT text := 'there is a row just like it';
  t record; more int8; marked int8 := 0;
BEGIN
  IF NOT script.is_undo AND EXISTS (SELECT FROM pg_temp.walmend_tables WHERE is_keyed OR deletes + updates > 0) THEN
    RETURN 0;
  END IF;
  FOR t IN SELECT * FROM pg_temp.walmend_tables WHERE NOT is_keyed AND inserts > 0 LOOP
    more := pg_temp.walmend_leave(t.staged, twin, format(
      'WITH walmend_new AS MATERIALIZED (SELECT %4$s AS whole FROM ONLY %5$s t WHERE %6$s),
        walmend_s AS (SELECT n, op, %2$s AS old, %3$s AS whole FROM %1$s s WHERE EXISTS (TABLE walmend_new)),
        walmend_twins AS (TABLE walmend_new INTERSECT ALL
          (SELECT whole FROM walmend_s WHERE op <> ''--d'' EXCEPT ALL SELECT old FROM walmend_s WHERE op <> ''--i''))
      SELECT n FROM (SELECT *, row_number() OVER (PARTITION BY whole ORDER BY n) AS i FROM walmend_s WHERE op <> ''--d'') s
      JOIN (SELECT whole, count(*) FROM walmend_twins GROUP BY 1) t USING (whole) WHERE i <= count',
      t.staged, pg_temp.walmend_whole(t.tab, 10), pg_temp.walmend_whole(t.tab, 11), pg_temp.walmend_whole(t.tab, 9),
      t.rel, CASE WHEN script.is_undo THEN format('age(t.xmin) < age(%L::xid)', script.newest_xid) ELSE 'true' END));
    -- If an update would make the twin, so would the changes that lead up to it.
    WHILE more > 0 LOOP
      marked := marked + more;
      more := pg_temp.walmend_leave(t.staged, twin, format(
        'SELECT n FROM %1$s s WHERE op <> ''--d'' AND %2$s IN (SELECT %3$s FROM %1$s s WHERE op = ''--u'' AND why = $3)',
        t.staged, pg_temp.walmend_whole(t.tab, 11), pg_temp.walmend_whole(t.tab, 10)));
    END LOOP;
  END LOOP;
  IF NOT script.is_undo AND marked < (SELECT sum(inserts) FROM pg_temp.walmend_tables) THEN
    FOR t IN SELECT * FROM pg_temp.walmend_tables LOOP
      EXECUTE format('UPDATE %s SET why = NULL WHERE why IS NOT NULL', t.staged);
    END LOOP;
    RETURN 0;
  END IF;
  RETURN marked;
END $$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_equal(lefts text[], operators oid[], rights text[]) RETURNS text
LANGUAGE sql AS $$
  SELECT string_agg(format('%s %s %s', l, pg_temp.walmend_operator(o), r), ' AND ')
  FROM unnest(lefts, operators, rights) it (l, o, r)
$$;

-- The foreign keys of the script's tables, kept here because some are dropped meanwhile.
CREATE TEMP TABLE walmend_keys (
  con oid, name text, conpfeqop oid[], conppeqop oid[], conffeqop oid[],
  child text, parent text, child_columns text[], parent_columns text[]);

CREATE OR REPLACE FUNCTION pg_temp.walmend_keep_foreign_keys() RETURNS void LANGUAGE sql AS $$
  INSERT INTO pg_temp.walmend_keys
  SELECT k.oid AS con, to_json(conname) AS name, conpfeqop, conppeqop, conffeqop,
    (SELECT CASE relkind WHEN 'p' THEN '' ELSE 'ONLY ' END || oid::regclass FROM pg_class WHERE oid = conrelid) AS child,
    (SELECT CASE relkind WHEN 'p' THEN '' ELSE 'ONLY ' END || oid::regclass FROM pg_class WHERE oid = confrelid) AS parent,
    ARRAY(SELECT format('t.%I', attname) FROM pg_attribute WHERE attrelid = conrelid AND attnum = ANY (conkey)
      ORDER BY array_position(conkey, attnum)) AS child_columns,
    ARRAY(SELECT format('t.%I', attname) FROM pg_attribute WHERE attrelid = confrelid AND attnum = ANY (confkey)
      ORDER BY array_position(confkey, attnum)) AS parent_columns
  FROM pg_constraint k WHERE oid IN (SELECT con FROM pg_temp.walmend_ends)
$$;

-- Leaves the rows that wrote a reference to a key that is not there, or took away a key that is referred to.
CREATE OR REPLACE FUNCTION pg_temp.walmend_leave_orphans() RETURNS int8 LANGUAGE sql AS $$
  SELECT coalesce(sum(pg_temp.walmend_leave(staged,
    format(CASE WHEN is_parent THEN 'a row refers to it by %s' ELSE 'the row that it refers to by %s is gone' END, k.name),
    format('WITH walmend_s AS MATERIALIZED (SELECT * FROM %s s WHERE why IS NULL AND op <> %L AND %s AND num_nulls(%s) = 0
        AND NOT EXISTS (SELECT FROM %s t WHERE %s))
      SELECT n FROM walmend_s s WHERE EXISTS (TABLE walmend_s) AND EXISTS (SELECT FROM %s t WHERE %s)',
      staged, CASE WHEN is_parent THEN '--i' ELSE '--d' END, involved,
      array_to_string(CASE WHEN is_parent THEN olds ELSE news END, ', '), parent,
      CASE WHEN is_parent THEN pg_temp.walmend_equal(parent_columns, conppeqop, olds)
        ELSE pg_temp.walmend_equal(parent_columns, conpfeqop, news) END, child,
      CASE WHEN is_parent THEN pg_temp.walmend_equal(olds, conpfeqop, child_columns)
        ELSE pg_temp.walmend_equal(news, conffeqop, child_columns) END))), 0)::int8
  FROM pg_temp.walmend_ends JOIN pg_temp.walmend_keys k USING (con) JOIN pg_temp.walmend_tables USING (tab)
  WHERE CASE WHEN is_parent THEN loses ELSE gains END
    AND (current_setting('session_replication_role') = 'replica' OR con IN (SELECT con FROM pg_temp.walmend_switches))
$$;

-- Leaves the rows that make no sense without one that is left. Here l is that one.
CREATE OR REPLACE FUNCTION pg_temp.walmend_leave_dependents(is_undo bool) RETURNS int8 LANGUAGE plpgsql AS $$
DECLARE
  why CONSTANT text := 'it depends on a row that is left';
  l record; t record; has_left bool; missing text; marked int8 := 0;
BEGIN
  FOR l IN SELECT *, pg_partition_root(rel) AS root FROM pg_temp.walmend_tables LOOP
    EXECUTE format('SELECT EXISTS (SELECT FROM %s WHERE why IS NOT NULL)', l.staged) INTO has_left;
    CONTINUE WHEN NOT has_left;
    -- A row that is back already lets nothing down.
    missing := format('FROM %s s WHERE why IS NOT NULL AND op <> ''--d''', l.staged) || coalesce(
      format(' AND NOT EXISTS (SELECT FROM ONLY %s t WHERE ', l.rel)
      || pg_temp.walmend_each(l.tab, 'key', 't.%1$I %7$s %3$s', ' AND ') || ' AND '
      || pg_temp.walmend_each(l.tab, 'staged', 'NOT (%6$s AND %9$s IS DISTINCT FROM %11$s)', ' AND ') || ')', '');

    -- Those that refer to it: another row may have its key.
    FOR t IN SELECT staged, c.involved, c.news, p.involved AS parent_involved, p.news AS keys, conpfeqop,
        ARRAY(SELECT 'l.k' || i FROM generate_subscripts(p.news, 1) i) AS names
      FROM pg_temp.walmend_ends p JOIN pg_temp.walmend_keys USING (con) JOIN pg_temp.walmend_ends c USING (con)
      JOIN pg_temp.walmend_tables w ON w.tab = c.tab WHERE p.tab = l.tab AND p.is_parent AND NOT c.is_parent
    LOOP
      marked := marked + pg_temp.walmend_leave(t.staged, why, format(
        'SELECT n FROM %s s WHERE op <> ''--d'' AND %s AND EXISTS (SELECT FROM (SELECT %s %s AND %s) l (%s) WHERE %s)',
        t.staged, t.involved, array_to_string(t.keys, ', '), missing, t.parent_involved,
        replace(array_to_string(t.names, ', '), 'l.', ''), pg_temp.walmend_equal(t.names, t.conpfeqop, t.news)));
    END LOOP;

    -- The changes to the same row that start from what it would have written.
    IF l.is_keyed THEN
      marked := marked + pg_temp.walmend_leave(l.staged, why, format(
        'SELECT n FROM %s s WHERE op <> ''--i'' AND why IS NULL AND EXISTS (
          SELECT FROM (SELECT txn, mask, ARRAY[%s] AS key, %s AS is_rekeyed %s) l
          WHERE l.key = ARRAY[%s] AND l.txn %s s.txn AND (is_rekeyed OR position(B''1'' IN l.mask & s.mask) > 0))',
        l.staged, pg_temp.walmend_each(l.tab, 'key', '%5$s', ', '), pg_temp.walmend_each(l.tab, 'key', '%6$s', ' OR '),
        missing, pg_temp.walmend_each(l.tab, 'key', '%4$s', ', '), CASE WHEN is_undo THEN '>' ELSE '<' END));
    END IF;

    -- The other half of a row that was replaced, or that moved between partitions. The halves share
    -- their key, but for what chooses the partition. If nothing remains of it, any row may be the one.
    FOR t IN SELECT w.staged, k.* FROM pg_temp.walmend_tables w, LATERAL (
        SELECT string_agg(format(', coalesce(%s, %s)', a.old_text, a.new_text), '' ORDER BY name) AS left_key,
          string_agg(format(', coalesce(%s, %s)', b.old_text, b.new_text), '' ORDER BY name) AS key
        FROM pg_temp.walmend_columns a JOIN pg_temp.walmend_columns b USING (name)
        WHERE a.tab = l.tab AND b.tab = w.tab AND a.is_key AND b.is_key AND (w.tab = l.tab OR name NOT IN (
          SELECT attname FROM pg_partition_tree(l.root) JOIN pg_partitioned_table ON partrelid = relid
          JOIN pg_attribute ON attrelid = relid AND attnum = ANY (partattrs)))) k
      WHERE w.tab = l.tab AND is_keyed OR w.rel <> l.rel AND pg_partition_root(w.rel) = l.root
    LOOP
      marked := marked + pg_temp.walmend_leave(t.staged, why, format(
        'SELECT n FROM %s s WHERE op <> ''--u'' AND (txn, op = ''--d''%s) IN (
          SELECT txn, op = ''--i''%s FROM %s s WHERE why IS NOT NULL AND op <> ''--u'')',
        t.staged, t.key, t.left_key, l.staged));
    END LOOP;
  END LOOP;
  RETURN marked;
END $$;

-- Names the rows that are left, up to `most` of them, and counts them.
CREATE OR REPLACE FUNCTION pg_temp.walmend_name_left(most int8) RETURNS int8 LANGUAGE plpgsql AS $$
DECLARE
  t record; r record; named int8 := 0;
BEGIN
  FOR t IN SELECT * FROM pg_temp.walmend_tables ORDER BY turn LOOP
    FOR r IN EXECUTE format('SELECT why, array_to_string(ARRAY[%s]::text[], '' '') AS key FROM %s s WHERE why IS NOT NULL ORDER BY n LIMIT $1',
      pg_temp.walmend_each(t.tab, CASE WHEN t.is_keyed THEN 'key' ELSE 'staged' END,
        '%1$L || ''='' || coalesce(left(coalesce(%5$s, %4$s), 60), ''NULL'')', ', '), t.staged) USING most - named
    LOOP
      RAISE NOTICE '%', regexp_replace(format('left %s %s: %s', t.label, r.key, r.why), '[[:cntrl:]]', '?', 'g');
      named := named + 1;
    END LOOP;
  END LOOP;
  RETURN named;
END $$;
