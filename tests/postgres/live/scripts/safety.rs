//! A script makes all its changes or none, and only where they belong.

use super::super::server::Server;
use super::{Database, SHOP, on_each_version};
use crate::support::Ran;

const WAYS: [&str; 4] =
    ["", "-1", "-v ON_ERROR_ROLLBACK=on -1", "-v AUTOCOMMIT=off -v ON_ERROR_STOP=0"];

/// `WALMEND_EVERY_BYTE=1` cuts it everywhere.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_script_that_fails_or_is_cut_short_changes_nothing() {
    on_each_version(|cluster| {
        let db = cluster.with(SHOP);
        let first = db.rows();
        let xid = db.commit("DELETE FROM customers WHERE id = 1; UPDATE items SET of_order = 20");
        let script = db.undo(&xid);
        let damaged = db.rows();

        let start = script.find("\\if true").unwrap() + "\\if".len();
        let end = script.rfind("$$").unwrap() + "$$".len();
        let data = script.find("\n--u").unwrap();
        let step = if std::env::var_os("WALMEND_EVERY_BYTE").is_some() { 1 } else { 997 };
        let cuts = (0..end).step_by(step).chain(data..data + 20).chain(end - 90..end);
        for (cut, way) in cuts.zip(WAYS.iter().cycle()) {
            let ran = db.run_with(way, &script.as_bytes()[..cut]);
            assert!(ran.code != 0 || cut < start, "{cut} {way}: {ran:?}");
        }
        assert_eq!(db.rows(), damaged);

        db.sql("UPDATE items SET of_order = 30 WHERE id = 400");
        let later = db.rows();
        for way in WAYS {
            db.run_with(way, &script).exits(3).says("left public.items id=400");
        }
        assert_eq!(db.rows(), later);
        db.sql("UPDATE items SET of_order = 20");
        let line = script.lines().find(|it| it.starts_with("--i")).unwrap();
        db.refuses(&script.replacen(&format!("{line}\n"), "", 1), "missing from the script");

        // A trial inside the user's own transaction can be taken back.
        let trial = format!("BEGIN;\n{script}SELECT count(*) + 1000 FROM items; ROLLBACK;\n");
        db.run(&trial).exits(0).says("1004");
        assert_eq!(db.rows(), damaged);
        db.run(&format!("{trial}{}", &script[..end])).exits(0);
        assert_eq!(db.rows(), first);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn data_stays_harmless_if_psql_goes_on_after_an_error() {
    let tables = r"CREATE TABLE t (v text); CREATE TABLE witness ();
        INSERT INTO t VALUES ('; DROP TABLE witness;'), (E'\n;DROP TABLE witness;\r;DROP TABLE witness;\n\\! touch ran\n')";
    on_each_version(|cluster| {
        let db = cluster.with(tables);
        let script = db.undo(&db.commit("DELETE FROM t"));
        let pasted = script.replace("ON_ERROR_STOP on", "ON_ERROR_STOP off");
        db.run(&pasted.replace("COPY pg_temp.walmend_1", "COPY nowhere"))
            .says("are missing from the script");
        db.run(&format!("SET default_transaction_read_only = on;\n{pasted}")).says("read-only");
        assert_eq!(db.sql("SELECT count(*) FROM t; SELECT count(*) FROM witness"), "0\n0");
        assert!(!cluster.server.folder.path("ran").exists());
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_script_runs_only_in_its_database_and_on_its_tables() {
    let tables = "CREATE TABLE t (id int PRIMARY KEY, v varchar(9)); INSERT INTO t VALUES (1, 'a')";
    on_each_version(|cluster| {
        let [db, other] = [cluster.with(tables), cluster.with(tables)];
        let xids = [&db, &other].map(|it| it.commit("DELETE FROM t")).join(",");
        let both = db.changes(&format!("--txn {xids} --sql undo")).says("--database NAME");
        assert!(both.code != 0 && both.stdout.is_empty());
        let one = db.changes(&format!("--txn {xids} --database {} --sql undo", db.name)).exits(0);
        let command = format!("psql -X -d {} -f SCRIPT", db.name);
        assert!(one.stderr.contains(&command) && one.stdout.contains(&command));
        let script = one.stdout;
        other.refuses(&script, "is for the database");

        let server = Server::new(&cluster.server.programs, "");
        server.sql(&format!("CREATE DATABASE {}", db.name));
        let stranger = Database { server: &server, name: db.name.clone(), user: db.user };
        stranger.sql(tables);
        stranger.refuses(&script, "system identifier");

        let after = |ddl: &str| -> Ran { db.run(&format!("BEGIN; {ddl};\n{script}")) };
        after("ALTER TABLE t RENAME TO u").exits(3).says("there is no table public.t");
        after("ALTER TABLE t RENAME TO u; CREATE TABLE t (LIKE u)")
            .exits(3)
            .says("has been renamed");
        after("DROP TABLE t; CREATE TABLE t (id int, w text)").exits(3).says("column");
        after("DROP TABLE t; CREATE TABLE t (id int, v varchar(9), w text)")
            .exits(3)
            .says("new column");
        after("ALTER TABLE t ALTER v TYPE varchar(2)").exits(3).says("is now of type");
        after("ALTER TABLE t ADD w int DEFAULT 7").exits(0);
    });
}
