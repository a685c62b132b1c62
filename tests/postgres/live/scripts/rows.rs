//! Every kind of row, name and value makes the round trip.

use super::{SHOP, on_each_version};

#[test]
#[ignore = "needs PostgreSQL"]
fn keys_duplicates_and_special_columns_make_the_round_trip() {
    let tables = format!(
        "{SHOP}
        CREATE TABLE log (what json, at point, n numeric);
        INSERT INTO log SELECT '{{}}', '(1,2)', n FROM unnest('{{1.0,1.0,1.0,1.00,2,NULL}}'::numeric[]) n;
        CREATE TABLE made (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, a int, twice int GENERATED ALWAYS AS (a * 2) STORED);
        INSERT INTO made (a) VALUES (1), (2), (3);
        CREATE TABLE ranks (id int PRIMARY KEY, rank int UNIQUE DEFERRABLE, up int REFERENCES ranks ON DELETE SET NULL);
        INSERT INTO ranks VALUES (1, 1, 2), (2, 2, 3), (3, 3, 1);
        CREATE TABLE parts (id int, region int, v text, PRIMARY KEY (id, region)) PARTITION BY LIST (region);
        CREATE TABLE part1 PARTITION OF parts FOR VALUES IN (1);
        CREATE TABLE part2 (v text, region int NOT NULL, id int NOT NULL);
        ALTER TABLE parts ATTACH PARTITION part2 FOR VALUES IN (2);
        INSERT INTO parts VALUES (1, 1, 'a'), (2, 1, 'b'), (3, 2, 'c');
        CREATE TABLE uses (id int, region int, FOREIGN KEY (id, region) REFERENCES parts ON UPDATE CASCADE);
        INSERT INTO uses VALUES (2, 1);
        CREATE TABLE base (a int); CREATE TABLE heir () INHERITS (base); CREATE TABLE empty ();
        INSERT INTO base VALUES (1); INSERT INTO heir VALUES (1);"
    );
    on_each_version(|cluster| {
        for db in cluster.for_both_users(&tables) {
            db.round_trip(&["DELETE FROM customers WHERE id > 2"]);
            db.round_trip(&["UPDATE customers SET id = id + 10", "UPDATE orders SET total = 0"]);
            db.round_trip(&["UPDATE customers SET email = email || '!';
                UPDATE customers SET email = 'c' || 13 - id"]);
            db.round_trip(&[
                "INSERT INTO customers VALUES (7, 'c7', 0); INSERT INTO orders VALUES (70, 7, 0)",
                "UPDATE customers SET credit = 5 WHERE id = 7",
                "UPDATE customers SET credit = 6, email = NULL WHERE id = 11",
                "DELETE FROM customers WHERE id IN (7, 12)",
            ]);
            db.round_trip(&["DELETE FROM log WHERE ctid IN ('(0,1)', '(0,2)')"]);
            db.round_trip(&["INSERT INTO log SELECT '{}', '(1,2)', generate_series(2, 3)"]);
            db.round_trip(&[
                "UPDATE log SET n = 1.00 WHERE n::text = '1.0'",
                "UPDATE log SET n = 3",
            ]);
            db.round_trip(&[
                "DELETE FROM log WHERE n = 3",
                "SAVEPOINT s; INSERT INTO log VALUES ('{}', '(1,2)', 3)",
            ]);
            db.round_trip(&["UPDATE made SET a = 9", "DELETE FROM made WHERE id = 1"]);
            db.round_trip(&["UPDATE made SET id = DEFAULT"]);
            db.round_trip(&["UPDATE ranks SET rank = 4 - rank"]);
            db.round_trip(&["DELETE FROM ranks WHERE id < 3"]);
            db.round_trip(&["UPDATE parts SET region = 3 - region WHERE id <> 2"]);
            db.round_trip(&["UPDATE parts SET id = id + 5"]);
            db.round_trip(&["DELETE FROM ONLY base; INSERT INTO empty DEFAULT VALUES"]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn odd_names_and_values_stay_data() {
    let odd = "a\"\"b'\n\\! touch ran\n$$ :x %s %1$I \\";
    let wide = Vec::from_iter((0..900).map(|it| format!("c{it} text"))).join(", ");
    let tables = format!(
        r#"CREATE SCHEMA "{odd}";
        CREATE TYPE "{odd}"."{odd}e" AS ENUM ('\.', 'b');
        CREATE TABLE "{odd}"."{odd}" ("{odd}" text PRIMARY KEY, t "{odd}"."{odd}e", s int, n int, why text);
        CREATE TABLE "{odd}".child (id int PRIMARY KEY, "{odd}" text CONSTRAINT "{odd}c" REFERENCES "{odd}"."{odd}" ON DELETE CASCADE);
        INSERT INTO "{odd}"."{odd}" SELECT v, '\.', 1, 1, v FROM unnest(ARRAY[E'\n\\.\n\\! touch ran\n', '\N', '', E'\t\r\x1b\u202e', '$$;é']) v;
        INSERT INTO "{odd}".child VALUES (1, '\N');
        CREATE TABLE s (n int, op text, whole int, tid int, i int); INSERT INTO s VALUES (1, 'a'), (1, 'a');
        CREATE TABLE wide ({wide});
        INSERT INTO wide (c0, c99, c100, c101, c102, c899) VALUES ('a', 'b', E'"\\,}}\n', 'NULL', '', 'é');"#
    );
    let kinds = r#"CREATE DOMAIN short AS varchar(3) NOT NULL CHECK (VALUE <> '');
        CREATE TABLE kinds (id int PRIMARY KEY, a float4, b float8, c interval, d char(3), e bit(3), f bytea, g xml,
            h money, i int[], j short, k timestamptz, l box, m bool, big text);
        INSERT INTO kinds VALUES
            (1, 0.1, '-0', '-1 day +2 hours', 'ab', '101', '\x005c', 'a<b/>', 1.5, '[2:3]={1,NULL}', 'x', '0044-03-15 BC', '(1,2),(0,0)', true,
                (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 500) i)),
            (2, 'NaN', '-Infinity', interval '2000000000 hours' + '562047788:00:54.775807', NULL, NULL, '', NULL, NULL, '{}', 'y', 'infinity', NULL, NULL, ''),
            (3, 1e-45, 5e-324, interval '1 day -2000000000 hours' - '562047788:00:54.775807'::interval, NULL, NULL, '', NULL, NULL, NULL, 'z', NULL, NULL, NULL, '');"#;
    on_each_version(|cluster| {
        let db = cluster.with(&tables);
        db.round_trip(&[&format!(r#"UPDATE "{odd}"."{odd}" SET t = 'b', why = 'x'"#)]);
        db.round_trip(&[&format!(r#"DELETE FROM "{odd}"."{odd}""#)]);
        db.round_trip(&["UPDATE s SET i = 1", "DELETE FROM s"]);
        db.round_trip(&["UPDATE wide SET c500 = 'x'", "DELETE FROM wide"]);

        let db = cluster.with(kinds);
        // Version 13 cannot print the longest intervals.
        let shown = "SET extra_float_digits = 3; SET TimeZone = UTC; SET DateStyle = ISO;
            SELECT id, a, b, interval_send(c), d, e, f, g, h, i, j, k, l, m, md5(big) FROM kinds ORDER BY id";
        let first = db.sql(shown);
        let xids = [
            db.commit("UPDATE kinds SET b = 0, c = c * 0, l = '(2,1),(0,0)', j = 'new'"),
            db.commit("DELETE FROM kinds"),
        ];
        db.sql(&format!(
            "SELECT 'ALTER DATABASE {} SET ' || it FROM unnest(ARRAY['extra_float_digits = -3', 'array_nulls = off',
                'xmloption = document', 'IntervalStyle = sql_standard', 'DateStyle = German', 'TimeZone = Japan',
                'default_transaction_isolation = serializable', 'client_encoding = SJIS', 'search_path = nowhere, public',
                'standard_conforming_strings = off', 'transform_null_equals = on']) it \\gexec",
            db.name
        ));
        db.run_with("-1", db.undo(&xids.join(","))).exits(0);
        assert_eq!(db.sql(shown), first);
        assert!(!cluster.server.folder.path("ran").exists());
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn text_comes_back_in_the_encoding_of_its_database() {
    on_each_version(|cluster| {
        for encoding in ["SQL_ASCII", "LATIN1", "WIN1252"] {
            let name = r"convert_from('\x74e981', 'SQL_ASCII')";
            let on_table =
                |sql: &str| format!("DO $$ BEGIN EXECUTE format('{sql}', {name}); END $$");
            let db = cluster.database(
                "walmend",
                &format!("ENCODING {encoding}"),
                &on_table(r"CREATE TABLE %1$I (%1$I text PRIMARY KEY); INSERT INTO %1$I VALUES (%1$L), (''é'')"),
            );
            let bytes = on_table(
                "CREATE TEMP VIEW v AS SELECT convert_to(%1$I, ''SQL_ASCII'') FROM %1$I ORDER BY 1",
            ) + "; TABLE v";
            let first = db.sql(&bytes);
            db.run(&db.undo(&db.commit(&on_table("DELETE FROM %I")))).exits(0);
            assert_eq!((db.sql(&bytes), first.lines().count()), (first, 2));
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_superuser_restores_unknown_types_from_their_bytes() {
    let tables = "CREATE EXTENSION ltree; CREATE EXTENSION seg; CREATE EXTENSION isn;
        CREATE CAST (text AS bytea) WITHOUT FUNCTION;
        CREATE FUNCTION zero(text) RETURNS int LANGUAGE sql AS 'SELECT 0'; CREATE CAST (text AS int) WITH FUNCTION zero;
        CREATE TABLE t (path ltree PRIMARY KEY, paths ltree[], s seg, book isbn13, class regclass, n int);
        INSERT INTO t VALUES ('a.b', '{a,b.c}', '1 .. 2', '978-0-393-04002-9', 'pg_class', 1), ('c', NULL, NULL, NULL, NULL, 2);
        ALTER TABLE t OWNER TO app";
    on_each_version(|cluster| {
        let mut db = cluster.with(tables);
        db.round_trip(&["UPDATE t SET s = '3', n = 0", "DELETE FROM t WHERE path = 'a.b'"]);
        let undo = db.changes(&format!("--txn {} --sql undo", db.commit("DELETE FROM t"))).exits(0);
        db.user = "app";
        db.refuses(&undo.says("known only by their bytes").stdout, "as a superuser");
    });
}
