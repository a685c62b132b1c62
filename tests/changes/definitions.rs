//! Scripts for schemas that are hostile, awkward, or have changed since.

use crate::oracle::{Live, State, open, run_script};
use crate::scripts::shell;

const TABLE: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, a, b, UNIQUE (a));
    INSERT INTO t VALUES (1, 'a1', 'b1'), (2, 'a2', 'b2');";

/// Runs `script` as a program would and in the shell, and checks the state that each leaves.
#[track_caller]
fn assert_leads_to(live: &Live, script: &str, expected: &State, succeeds: bool) {
    let crash = live.crash();
    let (state, error) = run_script(&crash, script);
    assert_eq!(error.is_none(), succeeds, "{error:?}");
    assert_eq!(&state, expected);
    if let Some(ran) = shell(&crash, &format!(".dbconfig defensive off\n{script}")) {
        ran.exits(if succeeds { 0 } else { 1 });
        assert_eq!(&State::of(&open(&crash.path("db"))), expected);
    }
}

#[test]
fn only_a_plain_create_of_the_right_object_is_repeated() {
    let deep = format!(
        "CREATE VIEW v AS SELECT {}1; SELECT 1",
        "-(".repeat(20_000) + &"1+".repeat(20_000)
    );
    let cases = [
        ("x", "CREATE TABLE x (a); DROP TABLE t"),
        ("x", "CREATE TABLE x AS SELECT $a(') AS a; DELETE FROM t; --')"),
        ("x", "CREATE TABLE x AS SELECT 1 AS a"),
        ("x", "CREATE TABLE x (a DEFAULT (\"writefile\" /**/ ('file', 'x')))"),
        ("x", "CREATE TABLE x (a CHECK (edit(a, 'true')))"),
        ("x", "CREATE TABLE other (a)"),
        ("x", "CREATE TABLE temp.x (a)"),
        ("x", "CREATE TEMP TABLE x (a)"),
        ("x", "CREATE VIRTUAL TABLE x USING fts5(a)"),
        ("x", "-- \nCREATE TABLE x (a)"),
        ("i", "CREATE INDEX i ON t (readfile(a))"),
        ("i", "CREATE INDEX i ON x (a)"),
        ("v", "CREATE VIEW v AS SELECT @a(') AS a; DELETE FROM t; --')"),
        ("v", "CREATE VIEW v AS SELECT t\n go \n.a FROM t"),
        ("v", "CREATE VIEW v AS SELECT 1\n/\n.5"),
        ("v", "CREATE TRIGGER v AFTER INSERT ON t BEGIN DELETE FROM t; END"),
        ("v", &deep),
    ];
    for (name, sql) in cases {
        let live = Live::in_wal_mode(&format!(
            "{TABLE} CREATE TABLE x (a); CREATE INDEX i ON t (b); CREATE VIEW v AS SELECT 1;
             PRAGMA writable_schema = ON"
        ));
        live.db.execute("UPDATE sqlite_schema SET sql = ? WHERE name = ?", [sql, name]).unwrap();
        live.db.execute("DELETE FROM sqlite_schema WHERE name = ?", [name]).unwrap();
        let ran = live.crash().run("changes db --txn T2 --sql undo");
        assert_eq!((ran.code, &*ran.stdout), (1, ""), "{sql:.80}");
        ran.says(&format!("the definition of {name}"));
    }
}

#[test]
fn awkward_definitions_come_back_exactly() {
    let live = Live::in_wal_mode(&format!(
        "{TABLE} CREATE TABLE edit (a DEFAULT 'x\r\ny', b REFERENCES edit (e), e UNIQUE, c DEFAULT\n.5, d DEFAULT '\n.quit\ngo\n');
         CREATE INDEX by_a ON edit (a); INSERT INTO edit (b) VALUES (NULL);
         CREATE VIEW v AS SELECT 'x\r\ny';
         CREATE TRIGGER g AFTER INSERT ON t BEGIN INSERT INTO edit (a) VALUES ('a\r\nb'); END;"
    ));
    let first = live.state();
    live.run("DELETE FROM t; DROP TABLE edit; DROP VIEW v");
    let script = live.crash().run("changes db --sql undo").exits(0).stdout;
    assert_leads_to(&live, &script, &first, true);
}

#[test]
fn a_carriage_return_that_cannot_pass_the_shell_is_refused() {
    for (setup, accident) in [
        ("CREATE TABLE \"x\r\ny\" AS SELECT 1", "DELETE FROM \"x\r\ny\""),
        ("CREATE TABLE x AS SELECT 1 AS \"x\r\ny\"", "DROP TABLE x"),
        ("CREATE INDEX i ON t (b) WHERE b <> '\r\n'", "DROP INDEX i"),
    ] {
        let live = Live::in_wal_mode(&format!("{TABLE} {setup}"));
        live.run(accident);
        assert_eq!(live.crash().run("changes db --sql undo").exits(1).says("shell").stdout, "");
    }
}

#[test]
fn a_script_fails_whole_on_a_table_that_is_defined_otherwise() {
    let swap =
        "ALTER TABLE t RENAME a TO x; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME x TO b";
    let retype = "DROP TABLE t; CREATE TABLE t (id INTEGER PRIMARY KEY, a, b INT, UNIQUE (a))";
    for accident in ["DELETE FROM t WHERE id = 1", "DROP INDEX i"] {
        for later in [swap, retype] {
            let live = Live::in_wal_mode(&format!("{TABLE} CREATE INDEX i ON t (b)"));
            live.run(accident);
            let script = live.crash().run("changes db --sql undo").exits(0).stdout;
            live.run(later);
            assert_leads_to(&live, &script, &live.state(), false);
        }
    }
}

#[test]
fn a_column_that_was_added_since_does_not_stop_an_undo() {
    let (live, added) = (Live::in_wal_mode(TABLE), "ALTER TABLE t ADD c DEFAULT 'é'");
    live.run(&format!("DELETE FROM t WHERE id = 1; UPDATE t SET b = 0; {added}"));
    let script = live.crash().run("changes db --txn T1,T2 --sql undo").exits(0).stdout;
    assert_leads_to(&live, &script, &Live::new(&format!("{TABLE} {added}")).state(), true);
}

#[test]
fn a_row_does_not_go_to_a_table_that_took_over_its_tables_name() {
    let later =
        "ALTER TABLE t RENAME TO old; CREATE TABLE t (id INTEGER PRIMARY KEY, a, b, UNIQUE (a))";
    for later in [later, &format!("BEGIN; {later}; COMMIT")] {
        let live = Live::in_wal_mode(TABLE);
        live.run(&format!("DELETE FROM t WHERE id = 1; {later}"));
        let ran = live.crash().run("changes db --txn T1 --sql undo").exits(1);
        assert_eq!(ran.says("T2 has since renamed or dropped t").stdout, "");
    }
}

#[test]
fn a_rename_is_undone_with_all_that_uses_the_name_or_not_at_all() {
    for rename in ["ALTER TABLE t RENAME TO z", "ALTER TABLE t RENAME a TO z"] {
        let live = Live::in_wal_mode(&format!(
            "{TABLE} CREATE VIEW v AS SELECT a FROM t; CREATE TABLE c (p REFERENCES t (a))"
        ));
        let first = live.state();
        live.run(rename);
        let crash = live.crash();
        for tables in ["t", "t --table v", "t --table c", "v", "c"] {
            let ran = crash.run(&format!("changes db --sql undo --table {tables}")).exits(1);
            assert_eq!(ran.says("--table").stdout, "");
        }
        let all = crash.run("changes db --sql undo --table t --table v --table c").exits(0);
        assert_leads_to(&live, &all.stdout, &first, true);

        let table = if rename.contains("RENAME TO") { "z" } else { "t" };
        live.run(&format!("CREATE VIEW later AS SELECT z FROM (SELECT *, 1 AS z FROM {table})"));
        live.crash().run("changes db --txn T1 --sql undo").exits(1).says("later is left out");
    }
}
