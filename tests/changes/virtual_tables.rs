//! Virtual tables, whose content lies in shadow tables.

use std::collections::BTreeSet;

use rusqlite::config::DbConfig::SQLITE_DBCONFIG_DEFENSIVE;

use crate::oracle::{Live, open, run_script};
use crate::scripts::undone;

/// Each module's arguments, two rows for it, and the shadow table that holds its rows.
const MODULES: [(&str, &str, &str); 3] = [
    ("fts5(body)", "('green tea'), ('cup')", "content"),
    ("'FTS4'(body)", "('green tea'), ('cup')", "content"),
    ("rtree(id, low, high)", "(1, 2, 3), (2, 4, 5)", "node"),
];

/// `My_Notes_log` is an ordinary table, though its name looks like a shadow table's.
fn notes(module: &str, rows: &str) -> Live {
    Live::in_wal_mode(&format!(
        "CREATE VIRTUAL TABLE My_Notes USING {module}; INSERT INTO My_Notes VALUES {rows};
         CREATE TABLE My_Notes_log (entry)"
    ))
}

#[test]
fn a_virtual_table_comes_and_goes_with_its_shadow_tables() {
    let live = Live::in_wal_mode(
        "CREATE VIRTUAL TABLE old USING fts5(body); INSERT INTO old VALUES ('green tea')",
    );
    let first = live.state();
    live.run(
        "DROP TABLE old; CREATE VIRTUAL TABLE new USING fts5(body); INSERT INTO new VALUES ('cup')",
    );
    let crash = live.crash();
    crash.run("changes db").exits(0).says("drop virtual table old");
    crash.run("changes db --format json").exits(0).says("old_content");
    assert!(undone(&crash) == first);
}

#[test]
fn a_virtual_tables_name_chooses_all_its_shadow_tables_and_no_other() {
    for (module, rows, _) in MODULES {
        let anew = format!(
            "CREATE VIRTUAL TABLE my_notes USING {module}; INSERT INTO my_notes VALUES {rows}"
        );
        for accident in [
            "DELETE FROM my_notes WHERE rowid = 1".to_owned(),
            "DROP TABLE my_notes".to_owned(),
            format!("DROP TABLE my_notes; VACUUM; {anew}"),
        ] {
            let (live, expected) = (notes(module, rows), notes(module, rows));
            let other_work = "INSERT INTO my_notes_log VALUES (1)";
            expected.run(other_work);
            live.run(&format!("{other_work}; {accident}"));
            let crash = live.crash();
            let chosen = crash.run("changes db --table my_notes").exits(0).stdout;
            let all = crash.run("changes db").exits(0).stdout;
            assert_eq!(chosen.lines().count(), all.lines().count() - 1, "{chosen}{all}");
            let script = crash.run("changes db --table my_notes --sql undo").exits(0).stdout;
            let (state, error) = run_script(&crash, &script);
            assert_eq!(
                (state.without_indexes(), error),
                (expected.state().without_indexes(), None),
                "{accident}"
            );
        }
    }
}

#[test]
fn a_virtual_table_that_only_the_middle_of_the_log_knows_is_chosen_whole() {
    let live = Live::in_wal_mode("CREATE TABLE t (a)");
    live.run("CREATE VIRTUAL TABLE brief USING fts5(a); INSERT INTO brief VALUES ('tea'); DROP TABLE brief");
    let crash = live.crash();
    let ran = crash.run("changes db --rows --table brief").exits(0).says("a='tea'");
    assert_eq!(ran.stdout, crash.run("changes db --rows").stdout);
}

#[test]
fn the_shadow_tables_of_an_unknown_module_are_known_by_their_prefix() {
    let live = Live::in_wal_mode(
        "CREATE TABLE v_chunks (a); CREATE TABLE v_vector_chunks00 (a); CREATE TABLE vases (a);
         PRAGMA writable_schema = ON;
         INSERT INTO sqlite_schema VALUES ('table', 'v', 'v', 0, 'CREATE VIRTUAL TABLE v USING vec0(a)')",
    );
    for table in ["v_chunks", "v_vector_chunks00", "vases"] {
        live.run(&format!("INSERT INTO {table} VALUES (1)"));
    }
    let lines = live.crash().run("changes db --table v --format json").exits(0).json_lines();
    let tables = BTreeSet::from_iter(lines.iter().map(|line| line["table"].as_str().unwrap()));
    assert_eq!(tables, ["v_chunks", "v_vector_chunks00"].into());
}

#[test]
fn stale_rows_are_found_by_the_virtual_tables_name() {
    let live = notes(MODULES[0].0, MODULES[0].1);
    live.run(
        "INSERT INTO my_notes VALUES ('lost words'); DELETE FROM my_notes WHERE rowid = 3;
         PRAGMA wal_checkpoint(RESTART); INSERT INTO my_notes_log VALUES (1)",
    );
    live.crash().run("changes db --stale --table my_notes").exits(0).says("'lost words'");
}

#[test]
fn no_script_writes_a_part_of_a_virtual_table() {
    for (module, rows, part) in MODULES {
        for (accident, table) in [
            ("DELETE FROM my_notes WHERE rowid = 1", format!("my_notes_{part}")),
            ("DROP TABLE my_notes", format!("my_notes_{part}")),
            ("ALTER TABLE my_notes RENAME TO other", "my_notes".to_owned()),
            ("ALTER TABLE my_notes RENAME TO other", "other".to_owned()),
        ] {
            let live = notes(module, rows);
            let first = live.state();
            live.run(accident);
            let crash = live.crash();
            let ran = crash.run(&format!("changes db --table {table} --sql undo")).exits(1);
            assert_eq!(ran.says("only a part of the virtual table").stdout, "");
            let whole = crash.run("changes db --table my_notes --table other --sql undo").exits(0);
            let (state, error) = run_script(&crash, &whole.stdout);
            assert_eq!(
                (state.without_indexes(), error),
                (first.without_indexes(), None),
                "{accident}"
            );
        }
    }
}

#[test]
fn a_script_says_so_exactly_if_defensive_mode_stops_it() {
    for (accident, is_stopped) in [
        ("DELETE FROM my_notes", false),
        ("DELETE FROM boxes", true),
        ("DROP TABLE my_notes", true),
        ("DROP TABLE terms", true),
        ("DROP VIEW lines", true),
        ("INSERT INTO my_notes_log VALUES (1)", false),
        ("DROP TABLE my_notes_log", false),
    ] {
        let live = Live::in_wal_mode(
            "CREATE VIRTUAL TABLE my_notes USING fts5(body); INSERT INTO my_notes VALUES ('tea');
             CREATE VIRTUAL TABLE terms USING fts5vocab(my_notes, row);
             CREATE VIRTUAL TABLE boxes USING rtree(id, low, high); INSERT INTO boxes VALUES (1, 2, 3);
             CREATE TABLE my_notes_log (entry); CREATE VIEW lines AS SELECT 'a\r\nb'",
        );
        live.run(accident);
        let crash = live.crash();
        let ran = crash.run("changes db --sql undo").exits(0);
        let db = open(&crash.path("db"));
        db.set_db_config(SQLITE_DBCONFIG_DEFENSIVE, true).unwrap();
        assert_eq!(db.execute_batch(&ran.stdout).is_err(), is_stopped, "{accident}");
        for text in [&ran.stdout, &ran.stderr] {
            assert_eq!(text.contains(".dbconfig defensive off"), is_stopped, "{accident}");
        }
    }
}

#[test]
fn an_index_whose_columns_are_not_declared_is_restored_through_its_shadow_tables() {
    let live =
        Live::in_wal_mode("CREATE VIRTUAL TABLE f USING fts3(); INSERT INTO f VALUES ('tea')");
    let first = live.state();
    live.run("DELETE FROM f");
    assert!(undone(&live.crash()) == first);
}
