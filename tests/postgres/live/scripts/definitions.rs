//! Scripts across TRUNCATE, DROP and ALTER, and what they do to sequences.

use super::on_each_version;

const TABLE: &str =
    "CREATE TABLE t (id serial PRIMARY KEY, v varchar(9) NOT NULL, n numeric(5, 2), cents int);";
const ROWS: &str = "INSERT INTO t (v, n, cents) VALUES ('a', 1.5, 100), ('b', NULL, 200)";

#[test]
#[ignore = "needs PostgreSQL"]
fn a_truncated_table_is_refilled_and_a_dropped_one_made_again() {
    let columns = "SELECT attname, format_type(atttypid, atttypmod), attnotnull FROM pg_attribute
        WHERE attrelid = 't'::regclass AND attnum > 0 ORDER BY attnum;
        SELECT pg_get_constraintdef(oid) FROM pg_constraint WHERE conrelid = 't'::regclass AND contype = 'p';
        TABLE t ORDER BY id";
    on_each_version(|cluster| {
        let db = cluster.database("app", "", &format!("{TABLE} {ROWS}"));
        db.sql("UPDATE t SET cents = cents + 1");
        let first = db.sql(columns);
        db.run(&db.undo(&db.commit("TRUNCATE t RESTART IDENTITY"))).exits(0);
        assert_eq!(db.sql(columns), first);
        assert_eq!(db.sql("SELECT nextval('t_id_seq')"), "3");

        let undo = db.changes(&format!("--txn {} --sql undo", db.commit("DROP TABLE t")));
        let script = undo.exits(0).says("without its defaults").stdout;
        db.run(&script).exits(0);
        assert_eq!(db.sql(columns), first);
        db.refuses(&script, "it has rows");
        db.sql(&format!("DROP TABLE t; {TABLE}"));
        db.run(&script).exits(0);
        assert_eq!(db.sql(columns), first);
        assert_eq!(db.sql("SELECT nextval('t_id_seq')"), "3");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_redo_raises_sequences_and_runs_once() {
    let tables = format!(
        "{TABLE} CREATE TABLE down (id int GENERATED ALWAYS AS IDENTITY (INCREMENT -1) UNIQUE); CREATE TABLE log (v text)"
    );
    on_each_version(|cluster| {
        let db = cluster.with(&tables);
        let redo = db.redo(&db.commit(&format!("{ROWS}; INSERT INTO down DEFAULT VALUES")));
        db.sql("TRUNCATE t, down RESTART IDENTITY");
        db.run(&redo).exits(0);
        assert_eq!(db.sql("SELECT nextval('t_id_seq'), nextval('down_id_seq')"), "3|-2");

        let redo = db.redo(&db.commit("INSERT INTO log VALUES ('a'), ('a')"));
        db.sql("DELETE FROM log");
        db.run(&redo).exits(0);
        db.refuses(&redo, "a row just like it");

        // A row that was there before is no sign of an earlier run, if the rest of the script fits.
        db.round_trip(&["INSERT INTO log VALUES ('a'); DELETE FROM t"]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_undo_follows_later_definitions_or_says_that_it_cannot() {
    on_each_version(|cluster| {
        let db = cluster.with(&format!("{TABLE} {ROWS}"));
        let xid = db.commit("DELETE FROM t WHERE id = 1");
        db.sql(
            "ALTER TABLE t RENAME v TO w; ALTER TABLE t DROP n, ADD k int DEFAULT 7;
            ALTER TABLE t ALTER id TYPE int8, ALTER w TYPE text, ADD r float8 NOT NULL DEFAULT random();
            ALTER TABLE t RENAME TO u",
        );
        db.run(&db.undo(&xid)).exits(0);
        assert_eq!(db.sql("SELECT id, w, cents, k FROM u ORDER BY id"), "1|a|100|7\n2|b|200|7");

        let xid = db.commit("UPDATE u SET w = 'x'; CREATE INDEX ON u (w)");
        let other = db.commit("DELETE FROM u WHERE id = 1");
        let later = db.commit("ALTER TABLE u ALTER cents TYPE float8 USING cents / 100.0");
        let undo = db.changes(&format!("--txn {other} --sql undo")).exits(5);
        db.refuses(
            &undo.says(&format!("{later} changed the type of cents")).stdout,
            "is now of type",
        );
        db.run(&db.skipping(&xid).stdout).exits(0);
        assert_eq!(db.sql("SELECT w, cents FROM u"), "b|2");

        let xid = db.commit("ALTER TABLE u ADD z int; UPDATE u SET w = 'y'");
        let undo = db.changes(&format!("--txn {xid} --sql undo")).exits(5).says("name or columns");
        db.run(&undo.stdout).exits(0);
        assert_eq!(db.sql("SELECT w FROM u"), "b");

        let xid = db.commit("UPDATE u SET w = 'z'");
        let later = db.commit("DROP TABLE u");
        db.changes(&format!("--txn {xid} --sql undo")).exits(5).says(&format!("{later} dropped"));
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_renamed_label_is_not_taken_for_another() {
    let tables = "CREATE TYPE mood AS ENUM ('a', 'b'); CREATE TABLE t (id int PRIMARY KEY, m mood);
        INSERT INTO t VALUES (1, 'a'); CREATE MATERIALIZED VIEW v AS TABLE t; CREATE UNIQUE INDEX ON v (id)";
    on_each_version(|cluster| {
        let db = cluster.with(tables);
        let xid = db.commit("DELETE FROM t");
        db.sql("ALTER TYPE mood RENAME VALUE 'a' TO 'c'; ALTER TYPE mood RENAME VALUE 'b' TO 'a'");
        db.run(&db.undo(&xid)).exits(0);
        assert_eq!(db.sql("TABLE t"), "1|c");

        db.sql("DELETE FROM t");
        let xid = db.commit("REFRESH MATERIALIZED VIEW CONCURRENTLY v");
        db.changes(&format!("--txn {xid} --sql undo")).exits(5).says("materialised view");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_a_later_migration_does_to_an_undo_is_said_beforehand() {
    on_each_version(|cluster| {
        let after = |accident: &str, migration: &str| {
            let db = cluster.with(&format!("CREATE TYPE e AS ENUM ('a', 'b'); {TABLE} {ROWS}; ALTER TABLE t ADD e e DEFAULT 'a'"));
            let xid = db.commit(accident);
            db.sql(migration);
            (format!("--txn {xid} --sql undo"), db)
        };
        let (undo, db) = after("UPDATE t SET cents = 0", "ALTER TABLE t DROP cents");
        db.changes(&undo).exits(5).says("has since been dropped");

        let required =
            "ALTER TABLE t ADD x int; UPDATE t SET x = 1; ALTER TABLE t ALTER x SET NOT NULL";
        let (undo, db) = after("DELETE FROM t WHERE id = 1", required);
        db.changes(&undo).exits(5).says("give that column a default");
        db.sql("ALTER TABLE t ALTER x SET DEFAULT 7");
        db.run(&db.changes(&undo).exits(0).stdout).exits(0);
        assert_eq!(db.sql("SELECT x FROM t ORDER BY id"), "7\n1");

        let unique = "ALTER TABLE t ADD x int NOT NULL DEFAULT 0; ALTER TABLE t ALTER x DROP DEFAULT, ADD UNIQUE (x),
            ADD tenant int NOT NULL DEFAULT 4, ADD UNIQUE (tenant, id)";
        let (undo, db) = after("DELETE FROM t", unique);
        db.changes(&undo).exits(5).says("differs from row to row");
        db.sql("CREATE SEQUENCE s; ALTER TABLE t ALTER x SET DEFAULT nextval('s'), ALTER tenant SET DEFAULT 5");
        db.run(&db.changes(&undo).exits(0).stdout).exits(0);
        assert_eq!(db.sql("SELECT x, tenant FROM t ORDER BY x"), "1|4\n2|4");

        let (undo, db) = after(
            "UPDATE t SET cents = 0",
            "ALTER TABLE t RENAME cents TO old; ALTER TABLE t ADD cents int",
        );
        db.changes(&undo).exits(0).says("the column cents of public.t is now called old");

        let (undo, db) =
            after("DELETE FROM t", "ALTER TABLE t RENAME TO old; CREATE TABLE t (LIKE old)");
        db.changes(&undo).exits(0).says("public.t is now called public.old");

        let swap = "CREATE TYPE f AS ENUM ('a', 'b'); ALTER TABLE t ALTER e DROP DEFAULT, ALTER e TYPE f USING 'b';
            DROP TYPE e; ALTER TYPE f RENAME TO e";
        let (undo, db) = after("DELETE FROM t WHERE id = 1", swap);
        db.refuses(&db.changes(&undo).exits(5).stdout, "is now of type");

        let db = cluster.with(&format!("{TABLE} {ROWS}; SELECT lo_from_bytea(70000, 'x')"));
        for change in ["lo_put(70000, 0, 'y')", "lo_put(70000, 9000, 'z')", "lo_unlink(70000)"] {
            let xid = db.commit(&format!(
                "UPDATE t SET cents = cents + 1; DO $$ BEGIN PERFORM {change}; END $$"
            ));
            db.changes(&format!("--txn {xid} --sql undo")).exits(5).says("large objects");
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dropped_table_comes_back_with_the_labels_of_today() {
    on_each_version(|cluster| {
        let db = cluster.with("CREATE TYPE e AS ENUM ('a'); CREATE TABLE t AS SELECT 'a'::e");
        let xid = db.commit("DROP TABLE t");
        db.sql("ALTER TYPE e RENAME VALUE 'a' TO 'b'");
        db.changes(&format!("--txn {xid} --rows")).exits(0).says("e='a'");
        db.run(&db.undo(&xid)).exits(0);
        assert_eq!(db.sql("TABLE t"), "b");
    });
}
