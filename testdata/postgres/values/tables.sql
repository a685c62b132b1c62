-- Makes a table in the schema "sample" for each type that matches :types, with its extreme values and with :count random
-- ones from :seed: plain, and in arrays, domains, composites and ranges. It runs in any encoding.
SET client_min_messages = error;
SET TimeZone = 'UTC';
SELECT setseed(:seed / 1e6) \gset
SELECT format('CREATE EXTENSION %I', name) FROM pg_available_extensions
WHERE name IN ('citext', 'cube', 'hstore', 'isn', 'ltree', 'pageinspect', 'seg', 'vector') \gexec
CREATE SCHEMA sample;

CREATE FUNCTION pick(VARIADIC items text[]) RETURNS text LANGUAGE sql AS
$$ SELECT items[1 + floor(random() * cardinality(items))] $$;
-- Short numbers are as likely as long ones.
CREATE FUNCTION up_to(most numeric) RETURNS numeric LANGUAGE sql AS
$$ SELECT least(most, floor(power(most::float8 + 1, random())::numeric) - 1) $$;
CREATE FUNCTION signed(most numeric) RETURNS text LANGUAGE sql AS $$ SELECT pick('', '-') || up_to(most) $$;
CREATE FUNCTION letters(alphabet text, count numeric) RETURNS text LANGUAGE sql AS $$
    SELECT coalesce(string_agg(substr(alphabet, 1 + floor(random() * length(alphabet))::int, 1), ''), '')
    FROM generate_series(1, count) $$;
CREATE FUNCTION hex(count numeric) RETURNS text LANGUAGE sql AS $$ SELECT letters('0123456789abcdef', count) $$;
-- The last character in EUC_JP does not convert back, and SQL_ASCII has bytes that are not UTF-8.
CREATE FUNCTION beyond_ascii() RETURNS text LANGUAGE sql AS $$
    SELECT convert_from(CASE getdatabaseencoding() WHEN 'UTF8' THEN '\xc3a9e697a5f09f9880c285c2a0'
        WHEN 'LATIN1' THEN '\xe98085a0ff' WHEN 'EUC_JP' THEN '\xc6fc8eb18fb0a1a1c0adf0'
        ELSE '\xc3a9ff' END::bytea, getdatabaseencoding()) $$;
CREATE FUNCTION word() RETURNS text LANGUAGE sql AS $$
    SELECT letters(pick('abcNUL', E'ab "''\\,;:{}()[]$=>\t\n\r\f\x0b\b\x01\x7f', 'ab' || beyond_ascii()), 1 + up_to(12)) $$;
-- Large whole numbers of few digits can lie halfway between two floats.
CREATE FUNCTION a_float(digits int, exponent int) RETURNS text LANGUAGE sql AS $$
    SELECT pick(signed(10 ^ digits::numeric) || 'e' || up_to(20), signed(1e6) || 'e-' || up_to(9),
        pick('', '-') || '1.' || letters('0123456789', digits) || 'e' || floor((random() * 2 - 1) * exponent),
        (up_to(10 ^ digits::numeric / 100) / 8)::text) $$;
CREATE FUNCTION a_point() RETURNS text LANGUAGE sql AS $$ SELECT format('(%s,%s)', a_float(17, 99), a_float(17, 99)) $$;
CREATE FUNCTION points(count numeric) RETURNS text LANGUAGE sql AS
$$ SELECT string_agg(a_point(), ',') FROM generate_series(1, count) $$;
CREATE FUNCTION a_number() RETURNS text LANGUAGE sql AS $$
    SELECT pick('', '-') || up_to(9) + 1 || '.' || letters('0001239', 1 + up_to(90)) || 'e' || signed(400) $$;
CREATE FUNCTION a_time() RETURNS time LANGUAGE sql AS
$$ SELECT time '00:00' + round((random() * 86399)::numeric, up_to(7)::int) * interval '1 s' $$;
CREATE FUNCTION a_date(last int) RETURNS date LANGUAGE sql AS
$$ SELECT date '2000-01-01' + pick(signed(2451545), up_to(last)::text)::int $$;
CREATE FUNCTION an_address() RETURNS text LANGUAGE sql AS $$
    SELECT pick(('0.0.0.0'::inet + up_to(4294967295)::int8)::text, host('::'::inet + up_to(3e14)::int8) || '/128',
        string_agg(pick('0', '0', 'ffff', hex(3)), ':') || '/' || 128 - up_to(128)) FROM generate_series(1, 8) $$;
CREATE FUNCTION a_document(depth int) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN CASE floor(random() * 3) * sign(depth)
        WHEN 0 THEN pick('null', 'true', 'false', a_number(), to_json(word())::text)
        WHEN 1 THEN '[' || array_to_string(ARRAY(SELECT a_document(depth - 1) FROM generate_series(1, up_to(depth * 15))), ' ,') || ']'
        ELSE '{' || array_to_string(ARRAY(SELECT to_json(word()) || ':' || a_document(depth - 1) FROM generate_series(1, up_to(depth * 15))), ',') || '}' END;
END $$;
CREATE FUNCTION lexeme() RETURNS text LANGUAGE sql AS $$ SELECT array_to_tsvector(ARRAY[word()])::text $$;
CREATE FUNCTION a_query(depth int) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RETURN pick('', '', '', '!', '!!') || CASE WHEN random() * depth < 0.5 THEN lexeme() || pick('', ':*', ':A', ':*BD', ':C')
        ELSE '(' || a_query(depth - 1) || pick('&', '|', '<->', '<0>', '<16384>') || a_query(depth - 1) || ')' END;
END $$;

DO $do$ BEGIN EXECUTE format($$ CREATE TYPE mood AS ENUM ('sad', '', 'NULL', 'a "b", (c)', %L) $$, beyond_ascii()); END $do$;
CREATE TYPE altered AS (kept int2, dropped text, also_kept float8);

-- "random" is an expression that gives a literal. In "long", n stands for a count of items.
CREATE TABLE kinds (type text, extremes text[], random text, long text);
INSERT INTO kinds VALUES
('bool', '{t,f}', $$ pick('t', 'f') $$, NULL),
('int2', '{-32768,0,32767}', 'signed(32767)', NULL),
('int4', '{-2147483648,0,2147483647}', 'signed(2147483647)', NULL),
('int8', '{-9223372036854775808,0,9223372036854775807}', 'signed(9e18)', NULL),
('oid', '{0,4294967295}', 'up_to(4294967295)', NULL),
('xid', '{0,4294967295}', 'up_to(4294967295)', NULL),
('cid', '{0,4294967295}', 'up_to(4294967295)', NULL),
('xid8', '{0,18446744073709551615}', 'up_to(1e19)', NULL),
('tid', '{"(0,0)","(4294967295,65535)"}', $$ format('(%s,%s)', up_to(4e9), up_to(65535)) $$, NULL),
('pg_lsn', '{0/0,FFFFFFFF/FFFFFFFF}', $$ hex(3) || '/' || hex(1 + up_to(7)) $$, NULL),
('float4', '{0,-0,NaN,Infinity,-Infinity,0.1,1e-45,1.17549435e-38,3.4028235e38,100000,1e6,0.0001,1e-5,67108864,3e10,7.038531e-26}', 'a_float(9, 37)', NULL),
('float8', '{0,-0,NaN,Infinity,-Infinity,0.1,5e-324,2.2250738585072014e-308,1.7976931348623157e308,1e14,1e15,0.0001,1e-5,1e23,5e22}', 'a_float(17, 307)', NULL),
('numeric', '{0,0.000,NaN,-12.50,10000,0.0001,1e-63,1e-64,1e255,1e256,1e-257,9e131071,-1e-16383}', 'a_number()', $$ letters('0123456789', n) $$),
('bytea', ARRAY['', '\x00', '\x5c22ff'], $$ '\x' || hex(2 * up_to(200)) $$, $$ '\x' || hex(2 * n) $$),
('text', ARRAY['', ' ', 'NULL', 'null', '\.', repeat('x', 126), repeat('x', 127), beyond_ascii()], 'word()', $$ letters('a"\' || beyond_ascii(), n) $$),
('varchar(20000)', '{""," a "}', 'word()', 'hex(n)'),
('char(20)', '{""," a "}', 'word()', NULL),
('name', ARRAY['', repeat('n', 63)], 'word()', NULL),
('"char"', ARRAY['', ' ', '"', '\'], 'chr(1 + up_to(126)::int)', NULL),
('json', ARRAY['null', E' {"a" : 1,\n"a":1.0e0} ', '"\u0000"'], 'a_document(2)', 'to_json(hex(n))'),
('jsonb', ARRAY['null', '1.50', '""', '[]', '{}', '[[]]', '[1]', '{"":{}}', repeat('[', 500) || repeat(']', 500)], 'a_document(3)',
    '(SELECT json_object_agg(hex(3), up_to(1e9)) FROM generate_series(1, n / 10))'),
('xml', ARRAY['', 'text', '<a b="c">d &amp; e</a><f/>'], $$ '<a>' || hex(9) || '</a>' $$, 'hex(n)'),
('uuid', ARRAY[repeat('0', 32), repeat('f', 32)], 'hex(32)', NULL),
('date', '{infinity,-infinity,4714-11-24 BC,5874897-12-31,0001-01-01,0001-12-31 BC,0001-02-29 BC,2000-02-29,1900-03-01}', 'a_date(2145031948)', NULL),
('time', '{00:00,24:00,23:59:59.999999,00:00:10.1}', 'a_time()', NULL),
('timetz', '{00:00+15:59:59,24:00-15:59:59,12:00+00,12:00-00:00:01,12:00+05:30}', $$ a_time() || pick('+', '-') || up_to(15) || ':' || up_to(59) || ':' || up_to(59) $$, NULL),
('timestamp', '{infinity,-infinity,4714-11-24 00:00 BC,294276-12-31 23:59:59.999999,1999-12-31 23:59:59.5}', 'a_date(106751982) + a_time()', NULL),
('timestamptz', '{infinity,-infinity,4714-11-24 00:00 BC,294276-12-31 23:59:59.999999,2024-06-01 12:00+05:30}', 'a_date(106751982) + a_time()', NULL),
('interval', '{0,1 year 1 mon 1 day,-1 year -1 mon -1 day,-1 mon +1 day -1 s,-1 day +1 us,2147483647 mon 2147483647 day,-2147483648 mon -2147483648 day,2147483647 hour,-2147483647 hour}',
    $$ format('%s mon %s day %s s %s us', signed(2e9), signed(2e9), signed(2e9), signed(999999)) $$, NULL),
('inet', '{0.0.0.0/0,255.255.255.255,10.1.2.3/8,::,::/0,::1,::1.2.3.4,::0.1.0.0,::ffff:1.2.3.4,1:0:0:2:0:0:3:4,1:0:2:3:4:5:6:7}', 'an_address()', NULL),
('cidr', '{0.0.0.0/0,255.255.255.255/32,10/8,::/0,::ffff:1.2.3.0/120}', 'an_address()::inet::cidr', NULL),
('macaddr', ARRAY[repeat('0', 12), repeat('f', 12)], 'hex(12)', NULL),
('macaddr8', ARRAY[repeat('0', 16), repeat('f', 16)], 'hex(16)', NULL),
('bit(11)', '{00000000000,11111111111}', $$ letters('01', 11) $$, NULL),
('varbit', '{"",0,1,10000000,100000001}', $$ letters('01', up_to(99)) $$, $$ 'x' || hex(2 * n) $$),
('point', '{"(0,-0)","(NaN,-Infinity)"}', 'a_point()', NULL),
('line', '{"{0,-1,0}","{NaN,Infinity,1e-300}"}', $$ format('{1,%s,%s}', a_float(17, 99), a_float(17, 99)) $$, NULL),
('lseg', '{"(0,0),(NaN,Infinity)"}', 'points(2)', NULL),
('box', '{"(0,0),(0,0)","(1,2),(3,-Infinity)"}', 'points(2)', NULL),
('path', '{"[(0,0)]","((0,0),(1,NaN))"}', $$ format(pick('[%s]', '(%s)'), points(1 + up_to(9))) $$, 'points(n / 16)'),
('polygon', '{"((0,0))"}', 'points(1 + up_to(9))', 'points(n / 16)'),
('circle', '{"<(0,0),0>","<(1,NaN),Infinity>"}', $$ format('<%s,%s>', a_point(), random()) $$, NULL),
('tsvector', ARRAY['', 'a:1A,2B,3C,16383 bb:5 ccc', repeat('x', 2046)], $$ lexeme() || pick(' ', ':3 ', ':1B,9 ') || lexeme() || pick('', ':7A') $$,
    $$ (SELECT string_agg(hex(5) || ':1', ' ') FROM generate_series(1, n / 10)) $$),
('tsquery', ARRAY['', 'a <-> (b <-> c)', '(a <-> b) <-> c', '!(a | b) & c:*ABCD'], 'a_query(3)', $$ repeat('a | ', least(n / 40, 70)) || 'b' $$),
('mood', enum_range(NULL::mood)::text[], $$ 'sad' $$, NULL),
('altered', '{"(,,)","(1,gone,2)"}', $$ ROW(signed(99), word(), a_float(17, 99)) $$, NULL),
('int4range', '{empty,"(,)","[1,2]","(,0)","[-2147483648,)"}', $$ format('[%s,%s]', -up_to(99), up_to(99)) $$, NULL),
('tstzrange', '{"[-infinity,infinity]","(2000-01-01,)"}', $$ tstzrange(a_date(9999) + a_time(), NULL) $$, NULL),
('citext', '{"",MiXed}', 'word()', 'hex(n)'),
('hstore', ARRAY['', 'a=>NULL', '""=>""', 'a=>"NULL"'], 'hstore(ARRAY[word(), word(), word(), NULL])',
    '(SELECT hstore(array_agg(hex(5))) FROM generate_series(1, n / 20 * 2))'),
('vector', '{[0],"[-0,1e-45,3.4028235e38]"}', $$ format('[%s,%s]', a_float(9, 37), a_float(9, 37)) $$,
    '(SELECT json_agg(up_to(9999)) FROM generate_series(1, n / 4))'),
-- These are known only by their bytes.
('money', '{0,-92233720368547758.08,92233720368547758.07}', 'signed(1e9)', NULL),
('regclass', '{pg_class}', $$ 'kinds' $$, NULL),
('jsonpath', '{$}', $$ '$.a[' || up_to(99) || ']' $$, $$ '$.x' || hex(n) $$),
('int2vector', '{1 2}', 'up_to(99)', NULL),
('ltree', '{"",a.b}', $$ hex(3) || '.' || hex(5) $$, $$ (SELECT string_agg(hex(4), '.') FROM generate_series(1, least(n / 8, 900))) $$),
('cube', '{"(1,2),(3,4)"}', 'a_point()', NULL),
('seg', '{1 .. 2}', 'up_to(99)', NULL),
('ean13', '{978-0-393-04002-9}', $$ letters('0123456789', 12) || '?' $$, NULL);

SELECT current_setting('server_version_num')::int / 10000 AS version \gset
UPDATE kinds SET extremes = extremes || beyond_ascii() WHERE type = '"char"' AND (:version >= 15 OR getdatabaseencoding() IN ('LATIN1', 'SQL_ASCII'));
UPDATE kinds SET extremes = extremes || '{Infinity,-Infinity}' WHERE type = 'numeric' AND :version >= 14;
UPDATE kinds SET extremes = extremes || '{2562047788:00:54.775807,-2562047788:00:54.775807}' WHERE type = 'interval' AND :version >= 15;
UPDATE kinds SET extremes = extremes || '{infinity,-infinity}' WHERE type = 'interval' AND :version >= 17;
DELETE FROM kinds WHERE type !~ :'types';
SELECT 'SKIPPED: this server has no ' || type FROM kinds WHERE to_regtype(type) IS NULL;
DELETE FROM kinds WHERE to_regtype(type) IS NULL;

CREATE PROCEDURE fill(of_type text, count int, version int) LANGUAGE plpgsql AS $fill$
DECLARE
    kind kinds := (SELECT kinds FROM kinds WHERE type = of_type);
    name text := substring(kind.type FROM '\w+') || CASE kind.type WHEN '"char"' THEN '1' ELSE '' END;
    is_ordered bool := name ~ '^(bool|int[248]|float.|numeric|bytea|text|name|uuid|date|time.*|interval|inet|macaddr|varbit|jsonb|mood|money)$';
    has_multirange bool := is_ordered AND version >= 14;
    has_lz4 bool := EXISTS (SELECT FROM pg_settings it WHERE it.name = 'default_toast_compression' AND 'lz4' = ANY (enumvals));
    source text;
    method text;
BEGIN
    EXECUTE format($$
        CREATE DOMAIN %1$s_domain AS %2$s;
        CREATE TYPE %1$s_pair AS (flag bool, one %2$s, other %1$s_domain, list %2$s[]);
        CREATE TABLE sample.%1$s (id serial PRIMARY KEY, flag bool DEFAULT true, plain %2$s, list %2$s[], grid %2$s[],
            domain %1$s_domain, domains %1$s_domain[], pair %1$s_pair, pairs %1$s_pair[]) $$, name, kind.type);
    IF is_ordered THEN
        EXECUTE format('CREATE TYPE %1$s_range AS RANGE (subtype = %2$s); ALTER TABLE sample.%1$s ADD span %1$s_range', name, kind.type);
    END IF;
    IF has_multirange THEN
        EXECUTE format('ALTER TABLE sample.%1$s ADD spans %1$s_multirange', name);
    END IF;
    -- Short values come first. The long ones are compressed in their row, or in the TOAST table, or not at all.
    FOREACH method IN ARRAY CASE WHEN has_lz4 THEN '{short,pglz,lz4,none}' ELSE '{short,pglz,none}' END::text[] LOOP
        IF method = 'short' THEN
            source := format('SELECT unnest(%L::text[]), 2 UNION ALL SELECT NULL, 0 UNION ALL SELECT (%s)::text, up_to(9)::int FROM generate_series(1, %s)',
                kind.extremes, kind.random, count);
        ELSE
            source := format('SELECT (%s)::text, copies FROM (VALUES (%s), (%s)) size(n, copies)', coalesce(kind.long, kind.random),
                CASE WHEN kind.long IS NULL THEN '0, 300' ELSE '400, 12' END, CASE WHEN kind.long IS NULL THEN '0, 2500' ELSE '6000, 2' END);
        END IF;
        IF method IN ('pglz', 'lz4') AND has_lz4 THEN
            PERFORM set_config('default_toast_compression', method, true);
        ELSIF method = 'none' THEN
            EXECUTE (SELECT format('ALTER TABLE sample.%s ', name) || string_agg(format('ALTER %s SET STORAGE EXTERNAL', attname), ', ')
                FROM pg_attribute WHERE attrelid = ('sample.' || name)::regclass AND attstorage <> 'p');
        END IF;
        -- A value that has been stored keeps its short header or its compression within a composite.
        EXECUTE format($$
            CREATE TEMP TABLE staged (n serial, a %2$s, copies int);
            INSERT INTO staged (a, copies) SELECT literal::%2$s, copies FROM (%3$s) source(literal, copies);
            INSERT INTO sample.%1$s (plain, list, grid, domain, domains, pair, pairs %4$s %6$s)
            SELECT a, ARRAY(SELECT CASE WHEN i %% 5 < 4 THEN a WHEN n %% 2 = 0 THEN b END FROM generate_series(1, copies) i),
                CASE n %% 3 WHEN 0 THEN ARRAY[ARRAY[a, b], ARRAY[NULL, a]] WHEN 1 THEN array_fill(a, '{1,2,1}', '{-2147483648,1,7}') END,
                a, ARRAY[a, b]::%1$s_domain[], ROW(true, a, b, ARRAY[b])::%1$s_pair,
                ARRAY[ROW(NULL, b, NULL, NULL), NULL, ROW(false, a, a, '{}')]::%1$s_pair[] %5$s %7$s
            FROM (SELECT *, lag(a) OVER (ORDER BY n) b FROM staged) pairs;
            DROP TABLE staged $$,
            name, kind.type, source,
            CASE WHEN is_ordered THEN ', span' END,
            CASE WHEN is_ordered THEN format($$, %s_range(least(a, b), greatest(a, b), pick('[]', '[)', '(]', '()')) $$, name) END,
            CASE WHEN has_multirange THEN ', spans' END,
            CASE WHEN has_multirange THEN format($$, CASE WHEN n %% 4 = 0 THEN '{}' WHEN n %% 4 = 1 THEN (SELECT range_agg(%1$s_range(a, a, '[]')) FROM (SELECT a FROM staged WHERE n > pairs.n LIMIT 6) next)
                ELSE %1$s_multirange(%1$s_range(NULL, least(a, b)), %1$s_range(greatest(a, b), NULL, '()')) END $$, name) END);
    END LOOP;
END $fill$;
SELECT format('CALL fill(%L, %s, %s)', type, :count, :version) FROM kinds \gexec

-- The stored values keep the attributes that they had.
ALTER TYPE altered DROP ATTRIBUTE dropped, ADD ATTRIBUTE added text;

-- Each value that is not NULL: its bytes as Type::value takes them, and the text of its output function.
CREATE FUNCTION cells(sample regclass) RETURNS TABLE (id int, name name, type oid, bytes bytea, printed text) LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY EXECUTE format($query$
        WITH raw AS MATERIALIZED (
            SELECT sample.*, tuple_data_split(%1$L::regclass, t_data, t_infomask, t_infomask2, t_bits, true) t_attrs
            FROM generate_series(0, pg_relation_size(%1$L)::int / 8192 - 1) page, heap_page_items(get_raw_page(%1$L, page)), %1$s sample
            WHERE sample.ctid = format('(%%s,%%s)', page, lp)::tid)
        SELECT id, cell.* FROM raw, LATERAL (VALUES %2$s) cell(name, type, bytes, printed)
        WHERE bytes IS NOT NULL $query$, sample,
        (SELECT string_agg(format($row$ (%L::name, %s::oid, t_attrs[%s], format('%%s', %1$I)) $row$, attname, atttypid, attnum), ',')
        FROM pg_attribute WHERE attrelid = sample AND attnum > 0));
END $$;
CREATE VIEW cells AS SELECT relname, cells.* FROM pg_class, cells(oid) WHERE relnamespace = 'sample'::regnamespace AND relkind = 'r';
