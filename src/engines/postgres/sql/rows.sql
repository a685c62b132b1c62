-- In these statements, t is the table, s is a staged row, and $1 and $2 bound the batch. The script
-- turns each row's "old" values into its "new" ones. A row that it leaves has a reason in "why".

CREATE OR REPLACE FUNCTION pg_temp.walmend_leave(staged text, why text, numbers text, int8 = 0, int8 = 0)
RETURNS int8 LANGUAGE plpgsql AS $$
DECLARE
  marked int8;
BEGIN
  EXECUTE format('UPDATE %s SET why = $3 WHERE why IS NULL AND n IN (%s)', staged, numbers) USING $4, $5, why;
  GET DIAGNOSTICS marked = ROW_COUNT;
  RETURN marked;
END $$;

-- A whole row as one text. `side` is 9 for the table's row, 10 for the old one, and 11 for the new.
CREATE OR REPLACE FUNCTION pg_temp.walmend_whole(tab int, side int) RETURNS text LANGUAGE sql AS $$
  SELECT format('ROW(%s)::text COLLATE "C"', pg_temp.walmend_each(tab, 'always staged', '%' || side || '$s', ', '))
$$;

-- What follows FROM or USING, to pair the staged rows of the kinds `ops` with the rows that they expect.
CREATE OR REPLACE FUNCTION pg_temp.walmend_pairs(int, ops text) RETURNS text LANGUAGE sql AS $$
  SELECT CASE WHEN is_keyed THEN
    format('%s s WHERE %s AND %s', staged, chosen, concat_ws(' AND ',
      pg_temp.walmend_each(tab, 'key', 't.%1$I %7$s %2$s', ' AND '),
      -- As one condition, so that the planner does not take it to leave no rows.
      'CASE ' || pg_temp.walmend_each(tab, CASE ops WHEN 'u' THEN 'set' ELSE 'staged' END,
        'WHEN %6$s AND %9$s IS DISTINCT FROM %10$s THEN false', ' ') || ' ELSE true END'))
  -- Equal rows are numbered on both sides. One that is older than the changes is none of theirs.
  ELSE format('(WITH walmend_s AS (SELECT s.*, %3$s AS whole FROM %1$s s WHERE %2$s)
      SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY whole) AS i FROM walmend_s) s
      JOIN (SELECT *, row_number() OVER (PARTITION BY whole) AS i
        FROM (SELECT t.ctid AS tid, %4$s AS whole FROM ONLY %5$s t WHERE %6$s) t
        WHERE whole IN (SELECT whole FROM walmend_s)) t USING (whole, i)) s WHERE t.ctid = s.tid',
    staged, chosen, pg_temp.walmend_whole(tab, 10), pg_temp.walmend_whole(tab, 9), rel,
    CASE WHEN is_undo THEN format('age(t.xmin) <= age(%L::xid)', oldest_xid) ELSE 'true' END) END
  FROM pg_temp.walmend_tables, pg_temp.walmend_script,
    format('s.n BETWEEN $1 AND $2 AND s.why IS NULL AND s.op %s',
      CASE ops WHEN 'du' THEN '<> ''--i''' ELSE format('= ''--%s''', ops) END) chosen
  WHERE tab = $1
$$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_insert(int, source text) RETURNS text LANGUAGE sql AS $$
  SELECT format('INSERT INTO %s %s OVERRIDING SYSTEM VALUE SELECT %s', rel,
    '(' || pg_temp.walmend_each(tab, 'written', '%1$I', ', ') || ')', source)
  FROM pg_temp.walmend_tables WHERE tab = $1
$$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_new_rows(int) RETURNS text LANGUAGE sql AS $$
  SELECT format('%s FROM pg_temp.walmend_%s s WHERE s.n BETWEEN $1 AND $2 AND s.why IS NULL AND s.op = ''--i''',
    string_agg(CASE WHEN is_omitted THEN format('CASE WHEN %s THEN %s ELSE %s END', involved, new, fallback)
      ELSE new END, ', ' ORDER BY place, name), $1)
  FROM pg_temp.walmend_columns WHERE tab = $1 AND NOT is_generated
$$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_prepare() RETURNS void LANGUAGE sql AS $$
  UPDATE pg_temp.walmend_tables t SET
    deleting = format('DELETE FROM ONLY %s t USING %s', rel, pg_temp.walmend_pairs(tab, 'd')),
    updating = format('UPDATE ONLY %s t SET %s FROM %s', rel,
      pg_temp.walmend_each(tab, 'set', '%1$I = CASE WHEN %6$s THEN %3$s ELSE t.%1$I END', ', '),
      pg_temp.walmend_pairs(tab, 'u')),
    inserting = pg_temp.walmend_insert(tab, pg_temp.walmend_new_rows(tab)),
    -- An update may set only a part of a foreign key. Checking it takes the other parts too.
    filling = (
      SELECT format('UPDATE %s s SET ', staged)
        || string_agg(format('%1$s = CASE WHEN %3$s THEN s.%1$s ELSE t.%4$I::text END, %2$s = CASE WHEN %3$s THEN s.%2$s ELSE t.%4$I::text END',
          substr(old_text, 3), substr(new_text, 3), involved, name), ', ')
        || format(' FROM ONLY %s t WHERE s.n BETWEEN $1 AND $2 AND s.op = ''--u'' AND ', rel)
        || pg_temp.walmend_each(t.tab, 'key', 't.%1$I %7$s %2$s', ' AND ')
      FROM pg_temp.walmend_columns c WHERE c.tab = t.tab AND NOT is_key AND name IN (
        SELECT unnest(names) FROM pg_temp.walmend_ends e WHERE e.tab = t.tab AND is_known AND cardinality(names) > 1
          AND names && ARRAY(SELECT name FROM pg_temp.walmend_columns WHERE tab = t.tab AND is_set)))
$$;

-- Takes all of a batch's old rows out before it puts a new one in, so that rows can trade unique values.
-- If the server refuses some, it changes nothing, leaves those, and says false.
CREATE OR REPLACE FUNCTION pg_temp.walmend_move(t record, first int8, last int8) RETURNS bool
LANGUAGE plpgsql AS $$
DECLARE
  moved CONSTANT text := t.staged || '_moved';
  statement text; chunk int8[]; number int8; refused int8[]; reasons text[];
BEGIN
  IF to_regclass(moved) IS NULL THEN
    EXECUTE format('CREATE TABLE %s AS SELECT 0::int8 AS "walmend n", %s FROM %s t, %s s WITH NO DATA; CREATE INDEX ON %1$s ("walmend n")',
      moved, pg_temp.walmend_each(t.tab, 'written', 'CASE WHEN %6$s THEN %3$s ELSE t.%1$I END AS %1$I', ', '), t.rel, t.staged);
  END IF;
  statement := pg_temp.walmend_insert(t.tab, format('%s FROM %s WHERE "walmend n" BETWEEN $1 AND $2',
    pg_temp.walmend_each(t.tab, 'written', '%1$I', ', '), moved));
  BEGIN
    IF t.deletes + t.updates > 0 AND current_setting('session_replication_role') <> 'replica' THEN
      PERFORM pg_temp.walmend_lift(con) FROM pg_temp.walmend_ends WHERE tab = t.tab AND is_parent;
      PERFORM pg_temp.walmend_switch_off();
    END IF;
    EXECUTE t.deleting USING first, last;
    EXECUTE format('WITH walmend_gone AS (DELETE FROM ONLY %s t USING %s RETURNING s.n, %s) INSERT INTO %s SELECT * FROM walmend_gone',
      t.rel, pg_temp.walmend_pairs(t.tab, 'u'),
      pg_temp.walmend_each(t.tab, 'written', 'CASE WHEN %6$s THEN %3$s ELSE t.%1$I END', ', '), moved) USING first, last;
    EXECUTE format('INSERT INTO %s SELECT s.n, %s', moved, pg_temp.walmend_new_rows(t.tab)) USING first, last;
    FOR chunk IN EXECUTE format('SELECT array_agg(n ORDER BY n) FROM (SELECT "walmend n" AS n FROM %s) m WHERE n BETWEEN $1 AND $2
      GROUP BY n / 500 ORDER BY n / 500', moved) USING first, last
    LOOP
      BEGIN
        EXECUTE statement USING chunk[1], chunk[cardinality(chunk)];
      EXCEPTION WHEN integrity_constraint_violation THEN
        FOREACH number IN ARRAY chunk LOOP
          BEGIN
            EXECUTE statement USING number, number;
          EXCEPTION WHEN integrity_constraint_violation THEN
            refused := array_append(refused, number);
            reasons := array_append(reasons, SQLERRM);
          END;
        END LOOP;
      END;
      EXIT WHEN cardinality(refused) >= 20 AND NOT (SELECT skips FROM pg_temp.walmend_script);
    END LOOP;
    IF refused IS NULL THEN
      RETURN true;
    END IF;
    RAISE SQLSTATE 'WM001';
  EXCEPTION WHEN SQLSTATE 'WM001' THEN
  END;
  EXECUTE format('UPDATE %s s SET why = r.why FROM unnest($1, $2) r (n, why) WHERE s.n = r.n', t.staged)
  USING refused, reasons;
  RETURN false;
END $$;

-- Writes one batch, but for the rows that it has to leave. Says whether there were such.
CREATE OR REPLACE FUNCTION pg_temp.walmend_write(t record, first int8, last int8, skips bool) RETURNS bool
LANGUAGE plpgsql AS $$
DECLARE
  wanted int8[]; statements text[] := ARRAY[t.deleting, t.updating, t.inserting];
  written int8; marked int8; has_left bool := false;
BEGIN
  IF t.filling IS NOT NULL THEN
    EXECUTE t.filling USING first, last;
  END IF;
  LOOP
    EXECUTE format('SELECT ARRAY[count(*) FILTER (WHERE op = ''--d''), count(*) FILTER (WHERE op = ''--u''),
      count(*) FILTER (WHERE op = ''--i'')] FROM %s WHERE n BETWEEN $1 AND $2 AND why IS NULL', t.staged)
    INTO wanted USING first, last;
    BEGIN
      FOR i IN 1..3 LOOP
        CONTINUE WHEN wanted[i] = 0;
        EXECUTE statements[i] USING first, last;
        GET DIAGNOSTICS written = ROW_COUNT;
        IF written <> wanted[i] THEN
          RAISE SQLSTATE 'WM001';
        END IF;
      END LOOP;
      RETURN has_left;
    EXCEPTION WHEN SQLSTATE 'WM001' OR integrity_constraint_violation OR generated_always THEN
      written := CASE SQLSTATE WHEN 'WM001' THEN -1 ELSE 0 END;
    END;
    marked := pg_temp.walmend_leave(t.staged, 'it has changed, or is gone', format(
      'SELECT n FROM %s WHERE n BETWEEN $1 AND $2 AND op <> ''--i'' EXCEPT SELECT s.n FROM ONLY %s t, %s',
      t.staged, t.rel, pg_temp.walmend_pairs(t.tab, 'du')), first, last);
    PERFORM pg_temp.walmend_refuse(format('the key of %s is no longer unique', t.label),
      'Write the script again from the log as it is now.') WHERE written < 0 AND marked = 0;
    IF t.is_keyed AND wanted[3] > 0 THEN
      marked := marked + pg_temp.walmend_leave(t.staged, 'there is a row with its key', format(
        'SELECT n FROM %1$s s WHERE n BETWEEN $1 AND $2 AND op = ''--i'' AND EXISTS (SELECT FROM ONLY %2$s t WHERE %3$s
          AND NOT EXISTS (SELECT FROM %1$s s WHERE n BETWEEN $1 AND $2 AND op <> ''--i'' AND why IS NULL AND %4$s))',
        t.staged, t.rel, pg_temp.walmend_each(t.tab, 'key', 't.%1$I %7$s %3$s', ' AND '),
        pg_temp.walmend_each(t.tab, 'key', 't.%1$I %7$s %2$s', ' AND ')), first, last);
    END IF;
    IF marked = 0 THEN
      IF pg_temp.walmend_move(t, first, last) THEN
        RETURN has_left;
      END IF;
    END IF;
    has_left := true;
    IF NOT skips THEN
      RETURN true;
    END IF;
  END LOOP;
END $$;
