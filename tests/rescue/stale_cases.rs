//! Single accidents, and what `changes --stale` gets back of each.

use serde_json::Value;

use crate::extracted::load;
use crate::files::{File, ROWS, WAL};
use crate::rows::select;
use crate::support::{Folder, assert_fits_schema};

const ALL: &str = "SELECT * FROM t";

fn listed(folder: &Folder, options: &str) -> Vec<Value> {
    let ran = folder.run(&format!("changes db --stale --format json {options}")).exits(0);
    assert_fits_schema("changes", &ran);
    ran.json_lines()
}

/// Runs the undo on `folder` itself.
fn undone(folder: &Folder, options: &str) -> rusqlite::Connection {
    let ran = folder.run(&format!("changes db --stale --sql undo {options}"));
    assert!(!ran.stdout.is_empty(), "{}", ran.stderr);
    load(folder, "db", &ran.stdout)
}

#[test]
fn a_closed_database_says_where_to_look_and_gives_its_rows_back() {
    let file = File::new(&format!("{WAL} {ROWS} PRAGMA wal_checkpoint(TRUNCATE)"));
    let before = file.rows(ALL);
    file.run("DELETE FROM t; PRAGMA wal_checkpoint(TRUNCATE)");
    let closed = Folder::new();
    closed.write("db", file.folder.read("db"));
    closed.run("changes db").exits(0).says("walmend changes --stale db").says("--from-backup");
    closed.run("changes db --stale").exits(0).says("name 0250").says("--sql undo");
    assert!(select(&undone(&closed, "--uncertain"), ALL) == before);
}

#[test]
fn one_row_gets_its_rowid_from_its_neighbours_and_comes_back_only_on_request() {
    let file = File::new(ROWS);
    let before = file.rows(ALL);
    file.run("DELETE FROM t WHERE id = 250");
    let copy = file.copy();
    let [row] = &listed(&copy, "")[..] else { panic!() };
    assert_eq!(
        (&row["rowid"], &row["rowid_inferred"], &row["certain"]),
        (&250.into(), &true.into(), &false.into())
    );
    assert_eq!(copy.run("changes db --stale --sql undo").exits(5).says("--uncertain").stdout, "");
    assert!(select(&undone(&copy, "--uncertain"), ALL) == before);
}

#[test]
fn a_dropped_table_is_created_again() {
    let file = File::new(&format!("CREATE TABLE first (a); {ROWS} CREATE TABLE last (a, b)"));
    let before = file.rows(ALL);
    file.run("DROP TABLE t");
    assert!(select(&undone(&file.copy(), "--table t --uncertain"), ALL) == before);
}

#[test]
fn rows_are_found_in_a_wal_that_a_checkpoint_has_copied_although_the_database_erases_them() {
    let file = File::new(&format!(
        "{WAL} PRAGMA secure_delete = ON; CREATE TABLE other (a); PRAGMA wal_checkpoint(TRUNCATE); {ROWS}"
    ));
    file.run("UPDATE t SET n = -1 WHERE id < 50; UPDATE t SET name = printf('%.3000c', 'x') WHERE id = 7");
    let before = file.rows(ALL);
    file.run("DELETE FROM t WHERE id < 200; INSERT INTO other VALUES (zeroblob(9000)); PRAGMA wal_checkpoint(PASSIVE)");
    let copy = file.copy();
    let rows = listed(&copy, "");
    assert!(rows.iter().any(|row| row["standing"] == "other-version" && row["before"]["n"] == 7));
    // Of each row's versions, the last one comes back.
    let restored = select(&undone(&copy, "--uncertain"), ALL);
    assert!(restored.len() == 500 && restored[7..] == before[7..] && restored[..6] == before[..6]);
}

#[test]
fn the_pages_that_a_wal_replaces_keep_their_rows() {
    let file = File::new(&format!(
        "PRAGMA secure_delete = ON; {ROWS} UPDATE t SET name = printf('%.3000c', 'x') WHERE id = 7; {WAL}"
    ));
    let before = file.rows(ALL);
    file.run("DELETE FROM t WHERE id < 200");
    assert!(select(&undone(&file.copy(), "--uncertain"), ALL) == before);
}

#[test]
fn a_rowid_that_was_given_out_again_hides_no_row_and_is_not_taken_from_its_new_owner() {
    let file =
        File::new(&format!("{ROWS} DELETE FROM t; INSERT INTO t VALUES (250, 'a later row', 0)"));
    let copy = file.copy();
    let rows = listed(&copy, "--contains 0250");
    assert_eq!(Vec::from_iter(rows.iter().map(|row| &row["standing"])), ["rowid-is-live"]);
    copy.run("changes db --stale --sql undo --uncertain")
        .exits(5)
        .says("live rows have the rowids");
    let db = undone(&copy, "--uncertain");
    assert_eq!(select(&db, "SELECT name FROM t WHERE id = 250"), [["a later row"]]);
    assert_eq!(select(&db, "SELECT count(*) FROM t"), [[500]]);
}

#[test]
fn the_user_names_the_table_of_rows_that_fit_two() {
    let file = File::new(&format!(
        "{ROWS} CREATE TABLE twin (id INTEGER PRIMARY KEY, name TEXT, n INTEGER); DELETE FROM t"
    ));
    let copy = file.copy();
    assert!(listed(&copy, "--contains 0250").iter().all(|row| row["table"].is_null()));
    assert!(
        listed(&copy, "--table t").iter().all(|row| row["table"] == "t" && row["certain"] == false)
    );
}

#[test]
fn triggers_do_not_fire_and_a_full_text_index_follows() {
    let file = File::new(&format!(
        "{ROWS} CREATE TABLE audit (what, why, who, whence);
         CREATE VIRTUAL TABLE search USING fts5(name, content = t, content_rowid = id);
         CREATE TRIGGER added AFTER INSERT ON t BEGIN INSERT INTO audit VALUES (1, 1, 1, 1); END;
         DELETE FROM t WHERE id > 100; INSERT INTO search (search) VALUES ('rebuild')"
    ));
    let db = undone(&file.copy(), "--table t");
    assert_eq!(select(&db, "SELECT rowid FROM search('0250')"), [[250]]);
    assert_eq!(select(&db, "SELECT count(*) FROM audit"), [[0]]);
}

#[test]
fn after_a_vacuum_it_says_that_nothing_is_left_to_search() {
    let file = File::new(&format!("{ROWS} DELETE FROM t WHERE id > 100; VACUUM"));
    let ran = file.folder.run("changes db --stale").exits(0).says("erased").says("--from-backup");
    assert_eq!(ran.stdout, "");
    file.folder.run("changes db --stale --sql redo").exits(2);
}

#[test]
fn a_table_that_shares_ids_and_times_with_another_does_not_hide_behind_it() {
    let file = File::new(&format!(
        "{ROWS} UPDATE t SET n = 1700000000 + id * 977; CREATE TABLE bios (id INTEGER PRIMARY KEY, bio TEXT, n INTEGER);
         INSERT INTO bios SELECT id, 'a short biography of number ' || id, n FROM t; DELETE FROM bios"
    ));
    let copy = file.copy();
    copy.run("changes db --stale").says("biography of number 250").says("--table NAME");
    assert_eq!(
        select(&undone(&copy, "--table bios --uncertain"), "SELECT count(*) FROM bios"),
        [[500]]
    );
}

#[test]
fn the_values_from_before_an_update_are_listed_on_request() {
    let file = File::new(&format!(
        "{ROWS} UPDATE t SET n = 1700000000 + id * 977; VACUUM; UPDATE t SET name = ''"
    ));
    let copy = file.copy();
    assert!(!copy.run("changes db --stale").says("--op update").stdout.contains("takes some room"));
    let versions = listed(&copy, "--op update --contains room");
    assert!(
        versions.len() > 100 && versions.iter().all(|row| row["standing"] == "version-of-live-row")
    );
    copy.run("changes db --stale --op update --sql undo").exits(2);
}

#[test]
fn rows_that_lack_columns_are_not_given_to_a_table_for_their_rowids_alone() {
    // FAST erases the definition of the dropped table, and leaves its pages as they are.
    let file = File::new(&format!(
        "{ROWS} CREATE TABLE wide AS SELECT name, n, n AS m FROM t;
         CREATE TABLE narrow AS SELECT 'something else: ' || name FROM t;
         PRAGMA secure_delete = FAST; DROP TABLE narrow"
    ));
    let rows = listed(&file.copy(), "--contains something");
    assert!(rows.len() > 100 && rows.iter().all(|row| row["table"].is_null()));
}

#[test]
fn the_rows_from_before_an_update_are_not_taken_for_deleted_rows_of_a_twin() {
    // Under auto-vacuum, the number of a root page says nothing about its table.
    let file = File::new(&format!(
        "{ROWS} CREATE TABLE twin (id INTEGER PRIMARY KEY, name TEXT, n INTEGER);
         DELETE FROM t WHERE id > 12; PRAGMA auto_vacuum = FULL; VACUUM; {WAL}
         UPDATE t SET name = upper(name), n = 1700000000 + id * 977"
    ));
    let rows = listed(&file.copy(), "--table twin");
    assert!(!rows.is_empty() && rows.iter().all(|row| row["certain"] == false));
}
