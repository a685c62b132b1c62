//! The command on small cases, and its scripts as an operator runs them.

use std::process::Command;

use serde_json::json;

use crate::oracle::{Live, State, open, run_script};
use crate::support::skip::has_program;
use crate::support::{Folder, Ran, assert_fits_schema};

const SHOP: &str = "
    CREATE TABLE orders (id INTEGER PRIMARY KEY, item TEXT, price REAL, photo BLOB, note);
    INSERT INTO orders VALUES (7, 'tea', 2, x'00ff', NULL), (8, 'cup', 9e999, NULL, CAST(x'ff' AS TEXT));";

/// Feeds `script` to the sqlite3 shell, if that is installed.
pub fn shell(folder: &Folder, script: &str) -> Option<Ran> {
    has_program("sqlite3")
        .then(|| Ran::of(Command::new("sqlite3").arg(folder.path("db")), script.as_bytes()))
}

/// The state that the script to undo every change leaves. The script must run without an error.
#[track_caller]
pub fn undone(crash: &Folder) -> State {
    let (state, error) = run_script(crash, &crash.run("changes db --sql undo").exits(0).stdout);
    assert_eq!(error, None);
    state
}

#[test]
fn lines_have_the_documented_form_and_nothing_is_written() {
    let live = Live::in_wal_mode(SHOP);
    live.run("UPDATE orders SET item = 'mug' WHERE id = 8; DELETE FROM orders WHERE id = 7;");
    live.run(
        "CREATE INDEX by_item ON orders (item); ALTER TABLE orders RENAME TO sold; DROP TABLE sold",
    );
    let crash = live.crash();
    let files = crash.snapshot();
    let summaries = crash.run("changes db --format json").exits(0);
    assert_fits_schema("changes", &summaries);
    assert_eq!(
        summaries.stdout.lines().nth(1).unwrap(),
        r#"{"txn":"T2","fate":"committed","lsn":8,"table":"orders","inserted":0,"updated":0,"deleted":1,"complete":true}"#
    );
    let ddl = summaries
        .json_lines()
        .into_iter()
        .skip(2)
        .map(|it| json!([it["table"], it["ddl"], it["details"], it["deleted"]]));
    assert_eq!(
        Vec::from_iter(ddl),
        [
            json!(["orders", "alter", ["create index by_item"], 0]),
            json!(["sold", "alter", ["rename from orders"], 0]),
            json!(["sold", "drop", null, 1])
        ]
    );
    let rows = crash.run("changes db --rows --format json --to 8").exits(0);
    assert_fits_schema("changes", &rows);
    assert_eq!(
        rows.stdout.lines().nth(1).unwrap(),
        r#"{"txn":"T2","fate":"committed","lsn":8,"table":"orders","op":"delete","rowid":7,"before":{"id":7,"item":"tea","price":2.0,"photo":{"hex":"00ff"},"note":null},"after":null}"#
    );
    rows.says(r#""price":{"real":"inf"},"photo":null,"note":{"text_hex":"ff"}"#);
    assert_eq!(
        crash.run("changes db --rows --txn T1").stdout,
        "T1 orders update rowid 8: item='cup' -> 'mug'\n"
    );
    assert_eq!(crash.run("changes db --table ORDERS --from 8 --format json").json_lines().len(), 3);
    for txns in ["nobody", "T9", "T1 --txn T9", "T1,T9 --sql undo"] {
        let ran = crash.run(&format!("changes db --txn {txns}")).exits(2);
        assert_eq!(ran.says("no transaction called").stdout, "");
    }
    crash.run("changes db --since 14:00").exits(2).says("no times");
    crash.run("changes db --table other").exits(0).says("No change was found");
    assert!(crash.snapshot() == files);
}

#[test]
fn the_shell_undoes_a_delete_and_keeps_later_work() {
    let live = Live::in_wal_mode(&format!(
        "{SHOP} PRAGMA foreign_keys = ON;
         CREATE TABLE parts (id REFERENCES orders ON DELETE CASCADE); INSERT INTO parts VALUES (7), (8);
         CREATE TABLE audit (what);
         CREATE TRIGGER gone AFTER DELETE ON orders BEGIN INSERT INTO audit VALUES ('gone'); END;
         CREATE TRIGGER come AFTER INSERT ON orders BEGIN INSERT INTO audit VALUES ('come'); END;"
    ));
    live.run("INSERT INTO orders (id) VALUES (20)");
    let expected = live.state();
    live.run("DELETE FROM orders WHERE id < 9; UPDATE orders SET note = 'later'");
    let crash = live.crash();
    let script =
        crash.run("changes db --txn T2 --sql undo").exits(0).says("Triggers do not fire").stdout;
    let Some(ran) = shell(&crash, &script) else { return };
    assert_eq!(ran.exits(0).stdout, "");
    let got = State::of(&open(&crash.path("db")));
    assert_eq!(got.schema, expected.schema);
    let [only] = Vec::from_iter(expected.changes_to(&got, "")).try_into().unwrap();
    assert!(only.contains("later"), "{only}");
}

#[test]
fn a_script_changes_nothing_once_a_row_or_a_table_has_changed_again() {
    let cases = [
        ("UPDATE orders SET item = 'x'", "UPDATE orders SET item = NULL WHERE id = 7"),
        ("UPDATE orders SET note = 1", "UPDATE orders SET note = 1.0 WHERE id = 8"),
        ("DELETE FROM orders", "INSERT INTO orders (id) VALUES (8)"),
        ("INSERT INTO orders (id) VALUES (1), (2)", "DELETE FROM orders WHERE id = 2"),
        (
            "INSERT INTO orders (id) VALUES (1)",
            "ALTER TABLE orders ADD kept; UPDATE orders SET kept = 1",
        ),
        (
            "DROP TABLE orders",
            "CREATE TABLE orders (id INTEGER PRIMARY KEY, item, price, photo, note)",
        ),
        ("CREATE TABLE new AS SELECT 1", "INSERT INTO new VALUES (2)"),
        ("ALTER TABLE orders ADD kept", "UPDATE orders SET kept = 1 WHERE id = 7"),
        ("ALTER TABLE orders ADD kept", "CREATE INDEX by_item ON orders (item)"),
    ];
    for (accident, later) in cases {
        let live = Live::in_wal_mode(SHOP);
        live.run(&format!("{accident}; {later}"));
        let crash = live.crash();
        let script =
            crash.run("changes db --txn T1 --sql undo").exits(5).says("[later-work]: T").stdout;
        let (state, error) = run_script(&crash, &script);
        assert!(error.is_some() && state == live.state(), "{accident}; {later}");
        if let Some(ran) = shell(&crash, &script) {
            ran.exits(1).says("nothing was changed");
            assert!(State::of(&open(&crash.path("db"))) == live.state(), "{accident}; {later}");
        }
    }
}

#[test]
fn nothing_runs_outside_the_transaction_once_sqlite_has_rolled_it_back() {
    let live = Live::in_wal_mode(SHOP);
    live.run(
        "CREATE TABLE new AS SELECT 1; UPDATE orders SET note = 1; DELETE FROM orders WHERE id = 7",
    );
    let crash = live.crash();
    let script = crash.run("changes db --sql undo").exits(0).stdout;
    // A full disk does this.
    let (state, error) = run_script(&crash, &script.replace("\n-- T3\n", "\nROLLBACK;\n"));
    assert!(error.is_some() && state == live.state());
}

#[test]
fn an_empty_listing_says_if_the_choice_of_tables_may_be_why() {
    let live = Live::in_wal_mode(SHOP);
    assert!(!live.crash().run("changes db").exits(0).stderr.contains("--table"));
    live.run("DELETE FROM orders");
    live.crash().run("changes db --table order").exits(0).says("Try it without --table");
}

#[test]
fn a_table_that_is_rebuilt_under_its_name_is_restored() {
    for new in
        ["(item, id INTEGER PRIMARY KEY)", "(item PRIMARY KEY, id) WITHOUT ROWID", "(id, item)"]
    {
        let live = Live::in_wal_mode(SHOP);
        let first = live.state();
        live.run(&format!(
            "BEGIN; CREATE TABLE new {new}; INSERT INTO new (id, item) SELECT id, item FROM orders;
             DROP TABLE orders; ALTER TABLE new RENAME TO orders; COMMIT"
        ));
        let crash = live.crash();
        assert_eq!(crash.run("changes db --format json").json()["ddl"], "alter");
        assert!(undone(&crash) == first, "{new}");
    }
}

#[test]
fn undoing_an_alter_leaves_the_autoincrement_counter_as_it_was() {
    let rows = "INSERT INTO t VALUES (1), (9);";
    for history in [
        "",
        &format!("{rows} DELETE FROM t WHERE id = 9"),
        &format!("{rows} UPDATE sqlite_sequence SET seq = 3"),
        &format!("{rows} DELETE FROM sqlite_sequence"),
    ] {
        for alter in ["RENAME TO u", "ADD COLUMN more"] {
            let create = "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT);";
            let live = Live::in_wal_mode(&format!("{create} {history}"));
            let first = live.state();
            live.run(&format!("ALTER TABLE t {alter}"));
            assert!(undone(&live.crash()) == first, "{alter} after {history}");
        }
    }
}

#[test]
fn a_table_that_gains_autoincrement_and_no_rows_gets_no_counter() {
    let live = Live::in_wal_mode("CREATE TABLE t (id INTEGER PRIMARY KEY)");
    let start = live.crash();
    live.run("BEGIN; DROP TABLE t; CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT); COMMIT");
    let (last, crash) = (live.state(), live.crash());
    let (state, error) = run_script(&start, &crash.run("changes db --sql redo").exits(0).stdout);
    assert_eq!((state, error), (last, None));
}

#[test]
fn a_salvage_redoes_the_commits_that_sqlite_dropped() {
    let crash = Folder::with(&["sqlite/flipped.db", "sqlite/flipped.db-wal"]);
    let kept =
        crash.run("changes flipped.db --format json").exits(4).says("walmend changes --salvage");
    assert_eq!(kept.json_lines().len(), 4);
    crash.run("changes flipped.db --salvage").exits(0).says("from LSN 17 on");
    let script = crash.run("changes flipped.db --salvage --from 17 --sql redo").exits(0).stdout;
    let db = open(&crash.path("flipped.db"));
    assert_eq!(State::of(&db).tables["orders"].len(), 4);
    db.execute_batch(&script).unwrap();
    assert_eq!(State::of(&db).tables["orders"].len(), 20);
}

#[test]
fn a_script_that_cannot_be_delivered_is_not_called_empty() {
    let live = Live::in_wal_mode(
        "CREATE TABLE t (a INTEGER PRIMARY KEY, b);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)
         INSERT INTO t SELECT i, 'text ' || i FROM n",
    );
    live.run("DELETE FROM t");
    let crash = live.crash();
    let run = |flags: &str, sink: std::process::Stdio| {
        let mut command = crash.command(format!("changes db {flags}").split(' '));
        let output = command.stdout(sink).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    for flags in ["--sql undo", "--sql redo", "--rows"] {
        let (status, said) = run(flags, std::fs::File::create("/dev/full").unwrap().into());
        assert_eq!(status, 1);
        assert!(said.starts_with("walmend: cannot write to standard output"), "{said}");
        let (_, unread) = std::io::pipe().unwrap();
        assert_eq!(run(flags, unread.into()), (0, String::new()));
    }
}
