CREATE OR REPLACE FUNCTION pg_temp.walmend_refuse(why text, hint text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
  RAISE EXCEPTION 'walmend changed nothing: %', why USING HINT = hint;
END $$;

-- The server cannot read the longest times that an interval can hold.
CREATE OR REPLACE FUNCTION pg_temp.walmend_interval(text) RETURNS interval LANGUAGE sql AS $$
  SELECT CASE WHEN m IS NULL THEN $1::interval
    ELSE (m[1] || m[2] || m[3]::int8 - 1000000000 || m[4])::interval
      + (m[2] || '1000000000:00')::interval END
  FROM regexp_match($1, '^(.* |)([-+]?)([0-9]{10})(:.*)$') m
$$;

CREATE OR REPLACE FUNCTION pg_temp.walmend_operator(oid) RETURNS text LANGUAGE sql AS $$
  SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = $1
$$;

-- Joins `pattern` over the columns of a table that `filter` names. In it, %1$I is the column, 2 and 3
-- are the staged row's old and new values, 4 and 5 the same as text, 6 says whether the change
-- involves the column, 7 is its equality and 8 its default. 9, 10 and 11 are what is compared of the
-- table's value, and of the old and the new one.
CREATE OR REPLACE FUNCTION pg_temp.walmend_each(int, filter text, pattern text, glue text)
RETURNS text LANGUAGE sql AS $$
  SELECT string_agg(format(pattern, name, old, new, old_text, new_text, involved, equals, fallback,
    format(shown, 't.' || quote_ident(name)), format(shown, old), format(shown, new)), glue ORDER BY place, name)
  FROM pg_temp.walmend_columns WHERE tab = $1 AND CASE filter
    WHEN 'key' THEN is_key
    WHEN 'written' THEN NOT is_generated
    WHEN 'set' THEN NOT is_generated AND is_set
    WHEN 'staged' THEN NOT is_generated AND place IS NOT NULL
    WHEN 'always staged' THEN NOT is_generated AND NOT is_omitted END
$$;

-- Creates a table that was dropped. An empty one of that name is taken to be made for the purpose.
CREATE OR REPLACE FUNCTION pg_temp.walmend_create(tab int) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  t record; missing text; statement text; has_rows bool;
BEGIN
  SELECT * INTO t FROM pg_temp.walmend_tables w WHERE w.tab = $1;
  IF to_regclass(format('%I.%I', t.schema, t.name)) IS NOT NULL THEN
    EXECUTE format('SELECT EXISTS (SELECT FROM %I.%I)', t.schema, t.name) INTO has_rows;
    PERFORM pg_temp.walmend_refuse(format('there is a table %s again, and it has rows', t.label),
      'Unless this script has brought it back already, rename that table first.') WHERE has_rows;
    RETURN;
  END IF;
  SELECT min(format('%I.%I', type_schema, type_name)) FILTER (WHERE type IS NULL),
    format('CREATE %s %I.%I (%s)', t.creates, t.schema, t.name, concat_ws(', ',
      string_agg(format('%I %s%s', name, format_type(type, modifier),
        CASE WHEN is_not_null THEN ' NOT NULL' END), ', ' ORDER BY place),
      'PRIMARY KEY (' || string_agg(quote_ident(name), ', ' ORDER BY primary_place)
        FILTER (WHERE primary_place IS NOT NULL) || ')'))
  INTO missing, statement
  FROM pg_temp.walmend_columns c, to_regtype(format('%I.%I', type_schema, type_name)) type
  WHERE c.tab = $1;
  PERFORM pg_temp.walmend_refuse(format('%s needs the type %s, which is gone', t.label, missing),
    'Create that type, and run the script again.') WHERE missing IS NOT NULL;
  IF to_regnamespace(quote_ident(t.schema)) IS NULL THEN
    EXECUTE format('CREATE SCHEMA %I', t.schema);
  END IF;
  EXECUTE statement;
END $$;

-- Finds a table, checks that it is the one meant, and works out the SQL for each of its columns.
CREATE OR REPLACE FUNCTION pg_temp.walmend_find(tab int, is_undo bool) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  again CONSTANT text := 'Write the script again from the log as it is now.';
  t record; c record; base record; target regclass; staged_rows int8; reader text; field text; via text;
BEGIN
  SELECT * INTO t FROM pg_temp.walmend_tables w WHERE w.tab = $1;
  EXECUTE format('SELECT count(*) FROM pg_temp.walmend_%s', $1) INTO staged_rows;
  PERFORM pg_temp.walmend_refuse(format('some rows of %s are missing from the script', t.label), again)
  WHERE staged_rows <> t.deletes + t.updates + t.inserts;
  SELECT r.oid INTO target FROM pg_class r JOIN pg_namespace n ON n.oid = relnamespace
  WHERE nspname = t.schema AND relname = t.name AND relkind = 'r';
  PERFORM pg_temp.walmend_refuse(format('there is no table %s', t.label), again) WHERE target IS NULL;
  PERFORM pg_temp.walmend_refuse(format('%s has been renamed, and another table has its name', t.label), again)
  FROM pg_class WHERE oid = t.old_oid AND oid <> target AND is_undo AND t.creates IS NULL;
  EXECUTE format('LOCK ONLY %s IN ACCESS SHARE MODE', target);
  UPDATE pg_temp.walmend_tables w SET rel = target, staged = 'pg_temp.walmend_' || $1 WHERE w.tab = $1;

  FOR c IN
    SELECT w.*, a.*, coalesce(name, attname) AS either,
      to_regtype(quote_ident(type_schema) || '.' || quote_ident(type_name)) AS type
    FROM (SELECT * FROM pg_temp.walmend_columns w WHERE w.tab = $1) w
    FULL JOIN (SELECT attname, attnum, atttypid, atttypmod, attidentity, attgenerated FROM pg_attribute
      WHERE attrelid = target AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v') a ON attname = name
  LOOP
    IF c.attname IS NULL THEN
      PERFORM pg_temp.walmend_refuse(format('%s has no column %s', t.label, to_json(c.either)), again);
    ELSIF c.name IS NULL THEN
      -- To delete a row would throw away what has been put in the new column.
      PERFORM pg_temp.walmend_refuse(format('%s has a new column %s', t.label, to_json(c.either)), again)
      WHERE is_undo AND (target <> t.old_oid OR t.deletes > 0);
      INSERT INTO pg_temp.walmend_columns (tab, name, is_key, is_set, is_omitted)
      VALUES ($1, c.attname, false, false, true);
    ELSIF c.atttypmod <> c.modifier OR c.atttypid <> c.type_oid
      AND (c.form = 'bytes' OR is_undo AND t.creates IS NULL OR c.atttypid IS DISTINCT FROM c.type) THEN
      PERFORM pg_temp.walmend_refuse(format('the column %s of %s is now of type %s, and the values are of type %s',
        to_json(c.either), t.label, format_type(c.atttypid, c.atttypmod), coalesce(format_type(c.type, c.modifier), c.type_name)),
        'If the values still mean the same, put the new type, its OID and its modifier in the script''s list of columns.');
    END IF;
    -- A domain's checks and a type's modifier apply when the value is stored. A cast would cut it.
    SELECT * INTO base FROM pg_type WHERE oid = c.atttypid;
    WHILE base.typtype = 'd' LOOP
      SELECT * INTO base FROM pg_type WHERE oid = base.typbasetype;
    END LOOP;
    -- A cast that someone has defined would take the place of the type's own input or output.
    SELECT it::text INTO via FROM unnest('{text,varchar}'::regtype[]) WITH ORDINALITY u (it, i) ORDER BY EXISTS (
      SELECT FROM pg_cast WHERE oid > 16383 AND (castsource, casttarget) IN ((it, base.oid), (base.oid, it))), i LIMIT 1;
    reader := CASE WHEN c.form = 'long interval' THEN 'pg_temp.walmend_interval(%s)'
      WHEN base.oid = 'bytea'::regtype THEN 'byteain(textout(%s))'
      ELSE format('%%s::%s::%s', via, replace(format_type(base.oid, -1), '%', '%%')) END;
    IF c.form = 'bytes' THEN
      PERFORM pg_temp.walmend_refuse(format('the column %s of %s is known only by its bytes', to_json(c.either), t.label),
        'Run the script as a superuser.') WHERE NOT current_setting('is_superuser')::bool;
      -- Each of these built-in functions hands back its argument's bytes.
      field := CASE WHEN base.typbyval THEN 'int8' ELSE 'bytea' END;
      EXECUTE format('CREATE OR REPLACE FUNCTION pg_temp.walmend_from_%s(%s) RETURNS %s LANGUAGE internal IMMUTABLE STRICT AS %L',
        base.oid, field, base.oid::regtype,
        CASE WHEN base.typbyval THEN 'int8up' WHEN base.typlen = -1 THEN 'byteasend' ELSE 'textout' END);
      reader := format('pg_temp.walmend_from_%s(%sin(textout(%%s)))', base.oid, field);
    END IF;
    field := CASE WHEN c.place IS NULL THEN 'NULL::text' WHEN c.place <= 100 THEN 's.%s' || c.place
      ELSE format('s.%%s_more[%s]', c.place - 100) END;
    UPDATE pg_temp.walmend_columns w SET
      old_text = format(field, 'old'), old = format(reader, format(field, 'old')),
      new_text = format(field, 'new'), new = format(reader, format(field, 'new')),
      involved = coalesce('get_bit(s.mask, ' || c.place - 1 || ') = 1', 'false'),
      -- Some types have no equality, and in others it holds for values that differ. Their text tells.
      shown = CASE WHEN base.oid = ANY ('{bool,bytea,int2,int4,int8,uuid,date,timestamp,timestamptz}'::regtype[])
        THEN '%s'
        WHEN base.oid = 'interval'::regtype THEN 'interval_send(%s)'
        WHEN base.oid = 'bpchar'::regtype THEN 'textin(bpcharout(%s)) COLLATE "C"'
        ELSE '%s::' || via || ' COLLATE "C"' END,
      equals = coalesce((SELECT pg_temp.walmend_operator(min(oid)) FROM pg_operator
        WHERE oprname = '=' AND oprleft = base.oid AND oprright = base.oid), '='),
      fallback = coalesce(
        (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = target AND adnum = c.attnum),
        'nextval(' || quote_literal(pg_get_serial_sequence(target::text, c.attname)) || ')',
        (SELECT pg_get_expr(typdefaultbin, 0) FROM pg_type WHERE oid = c.atttypid), 'NULL'),
      is_generated = c.attgenerated <> ''
    WHERE w.tab = $1 AND name = c.attname;
  END LOOP;
END $$;
