//! Rows that survive only in parts of a log that no longer count.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::oracle::{Live, State};
use crate::support::assert_fits_schema;
use crate::uncertain::ROWS;

fn rows_of(state: &State) -> BTreeSet<String> {
    let rows =
        state.tables.iter().flat_map(|(table, rows)| rows.values().map(move |row| (table, row)));
    rows.map(|(table, row)| json!([table, row.rowid, row.columns]).to_string()).collect()
}

fn found(live: &Live, source: &str) -> BTreeSet<String> {
    let ran = live.crash().run("changes db --stale --format json").exits(0);
    assert_fits_schema("changes", &ran);
    let row = |line: &Value| {
        assert_eq!(line["op"], "found");
        assert!(source != "uncommitted" || line["certain"] == false);
        json!([line["table"], line["rowid"], line["before"]]).to_string()
    };
    ran.json_lines().iter().filter(|line| line["source"] == source).map(row).collect()
}

#[test]
fn an_earlier_generation_keeps_the_rows_that_were_deleted_since() {
    let live = Live::in_wal_mode(
        "PRAGMA page_size = 512; PRAGMA secure_delete = ON; CREATE TABLE other (n); INSERT INTO other VALUES (0)",
    );
    live.run(&"UPDATE other SET n = n + 1;".repeat(3));
    live.run(&format!(
        "BEGIN; {ROWS} CREATE INDEX by_v ON t (v); UPDATE t SET v = zeroblob(2000) WHERE id = 250;
         CREATE TABLE twin (id INTEGER PRIMARY KEY, v); INSERT INTO twin SELECT id, 'twin' || v FROM t;
         CREATE TABLE keyed (v, k PRIMARY KEY, w) WITHOUT ROWID; INSERT INTO keyed SELECT id, v, 0 FROM t LIMIT 50;
         CREATE TABLE dropped (a, b, c); INSERT INTO dropped VALUES (1, 2, 3); COMMIT"
    ));
    let before = live.state();
    live.run("DELETE FROM t WHERE id > 100; DELETE FROM twin; DELETE FROM keyed WHERE v > 9; DROP TABLE dropped");
    live.run("PRAGMA wal_checkpoint(RESTART)");
    let at_restart = live.state();
    live.run(&"UPDATE other SET n = n + 1;".repeat(3));
    assert_eq!(found(&live, "earlier-generation"), &rows_of(&before) - &rows_of(&at_restart));
}

#[test]
fn rolled_back_frames_keep_rows_that_never_were_committed() {
    let live = Live::in_wal_mode(&format!("{ROWS} PRAGMA cache_size = 5"));
    live.run("DELETE FROM t WHERE id = 1; BEGIN; UPDATE t SET v = upper(v)");
    let uncommitted = rows_of(&live.state());
    live.run("ROLLBACK; DELETE FROM t WHERE id = 300");
    let found = found(&live, "uncommitted");
    assert!(found.is_subset(&uncommitted) && found.len() > 200);
}

#[test]
fn a_cold_journal_keeps_the_rows_from_before_its_transactions() {
    let live = Live::new(&format!(
        "{ROWS} PRAGMA journal_mode = PERSIST; PRAGMA synchronous = FULL; PRAGMA cache_size = 5"
    ));
    let before = live.state();
    live.run("DELETE FROM t WHERE id % 2 = 0");
    assert_eq!(found(&live, "cold-journal"), &rows_of(&before) - &rows_of(&live.state()));
}
