//! Finding an accident by its size, its kind or its values.

use serde_json::json;

use crate::oracle::{Live, State, open, run_in_use, run_script};
use crate::support::{Folder, assert_fits_schema};

const FORUM: &str = "
    CREATE TABLE post (id INTEGER PRIMARY KEY AUTOINCREMENT, body TEXT, views INT DEFAULT 0);
    CREATE TABLE draft (body); INSERT INTO draft VALUES ('one');
    CREATE VIRTUAL TABLE words USING fts5(body, content = post, content_rowid = id);
    CREATE TRIGGER added AFTER INSERT ON post BEGIN
        INSERT INTO words (rowid, body) VALUES (new.id, new.body); END;
    CREATE TRIGGER removed AFTER DELETE ON post BEGIN
        INSERT INTO words (words, rowid, body) VALUES ('delete', old.id, old.body); END;
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 50)
    INSERT INTO post (body) SELECT 'text ' || i FROM n;";

/// T1 to T6.
fn forum() -> Live {
    let live = Live::in_wal_mode(FORUM);
    live.run(
        "INSERT INTO post (body) SELECT 'copy of ' || body FROM post;
         UPDATE post SET views = 1 WHERE id <= 7;
         DELETE FROM post WHERE id BETWEEN 11 AND 30;
         BEGIN; UPDATE post SET views = 4242 WHERE id = 1; DELETE FROM post WHERE id IN (2, 3); COMMIT;
         DROP TABLE draft;
         UPDATE post SET views = views + 1 WHERE id = 1;",
    );
    live
}

/// "T3 post 0 0 20" for each line.
fn lines(crash: &Folder, flags: &str) -> Vec<String> {
    let ran = crash.run(&format!("changes db --format json {flags}")).exits(0);
    assert_fits_schema("changes", &ran);
    let fields = |line: &serde_json::Value| {
        ["txn", "table", "inserted", "updated", "deleted"]
            .map(|it| line[it].to_string().replace('"', ""))
            .join(" ")
    };
    ran.json_lines().iter().map(fields).collect()
}

#[test]
fn the_lines_that_destroyed_most_come_first_and_an_index_is_not_among_them() {
    let crash = forum().crash();
    let top = [
        "T5 draft 0 0 1",
        "T3 post 0 0 20",
        "T2 post 0 7 0",
        "T4 post 0 1 2",
        "T6 post 0 1 0",
        "T1 post 50 0 0",
    ];
    assert_eq!(lines(&crash, "--top 6"), top);
    assert_eq!(lines(&crash, "--top 1 --table post"), top[1..2]);
    assert_eq!(lines(&crash, "--top 2 --op update"), ["T2 post 0 7 0", "T4 post 0 1 0"]);
    assert_eq!(lines(&crash, "--min-rows 7 --table post"), [top[5], top[2], top[1]]);
    assert_eq!(
        lines(&crash, "--min-rows 8 --op update --op delete --table post --table draft"),
        top[1..2]
    );
    crash.run("changes db --top 0").exits(2);
}

#[test]
fn a_drop_is_both_a_delete_and_a_change_of_definition() {
    let crash = forum().crash();
    assert_eq!(lines(&crash, "--op ddl"), ["T5 draft 0 0 1"]);
    assert_eq!(
        lines(&crash, "--op delete --table post --table draft"),
        ["T3 post 0 0 20", "T4 post 0 0 2", "T5 draft 0 0 1"]
    );
    for flags in ["--op ddl", "--op delete --top 1"] {
        let script = crash.run(&format!("changes db {flags} --sql undo")).exits(0).stdout;
        let (state, error) = run_script(&crash, &script);
        assert_eq!((state.tables["draft"].len(), state.tables["post"].len(), error), (1, 78, None));
    }
    let ran = crash.run("changes db --contains one --sql undo").exits(1);
    assert_eq!(ran.says("together with its definition").stdout, "");
}

#[test]
fn a_value_gives_the_history_of_its_row() {
    let crash = forum().crash();
    assert_eq!(
        crash.run("changes db --contains 4242 --rows").exits(0).stdout,
        "T4 post update rowid 1: views=1 -> 4242\nT6 post update rowid 1: views=4242 -> 4243\n"
    );
    assert_eq!(lines(&crash, "--contains copy --table post"), ["T1 post 50 0 0"]);
    crash
        .run("changes db --contains COPY")
        .exits(0)
        .says("No change was found. The log covers 6 commits");
    let rows =
        crash.run("changes db --top 1 --op update --rows --format json").exits(0).json_lines();
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| row["rowid"].clone())),
        (1..=7).map(|it| json!(it)).collect::<Vec<_>>()
    );
}

#[test]
fn a_script_takes_only_the_rows_that_the_filters_choose() {
    let live = forum();
    let crash = live.crash();
    let ran = crash
        .run("changes db --txn T4 --op delete --sql undo")
        .exits(0)
        .says("partial-transaction");
    let (state, error) = run_script(&crash, &ran.stdout);
    assert_eq!(error, None);
    let changes = live.state().without_indexes().changes_to(&state.without_indexes(), "");
    assert!(
        changes.len() == 2 && changes.iter().all(|it| it.contains(r#""post","insert""#)),
        "{changes:?}"
    );
}

#[test]
fn text_folds_shadow_tables_and_counters_into_their_owners() {
    let crash = forum().crash();
    let text = crash.run("changes db --txn T1").exits(0).stdout;
    let cells = Vec::from_iter(
        text.lines().skip(1).map(|line| Vec::from_iter(line.split_whitespace().skip(3)).join(" ")),
    );
    assert_eq!(cells, ["post 50 0 0", "words 0 0 0 its index changed"]);
    let rows = crash.run("changes db --txn T1 --rows").stdout;
    assert!(
        rows.lines().count() == 50 && rows.lines().all(|line| line.starts_with("T1 post insert"))
    );
    crash.run("changes db --txn T1 --table sqlite_sequence --rows").says("seq=50 -> 100");
    crash.run("changes db --txn T1 --format json").says("words_docsize").says("sqlite_sequence");
}

#[test]
fn the_commands_that_it_prints_lead_to_the_rows() {
    let live = Live::in_wal_mode(FORUM);
    (1..=45).for_each(|id| live.run(&format!("UPDATE post SET views = 1 WHERE id = {id}")));
    let before = live.state().without_indexes();
    live.run("DELETE FROM post WHERE id > 5");
    let crash = live.crash();
    let next = |command: &str| {
        let said = crash.run(command).exits(0).says("The log covers 46 commits, T1 to T46.").stderr;
        let (_, command) = said.trim_end().rsplit_once(": walmend ").unwrap();
        command.trim_end_matches(" > undo.sql").to_owned()
    };
    let script = crash.run(&next(&next("changes db"))).exits(0).stdout;
    open(&crash.path("db")).execute_batch(&script).unwrap();
    assert!(State::of(&open(&crash.path("db"))).without_indexes() == before);
}

#[test]
fn a_printed_command_is_refused_once_the_log_has_started_over() {
    let live = Live::in_wal_mode(FORUM);
    live.run("DELETE FROM post");
    let said = run_in_use(&live.crash(), "changes db").exits(0).says("copy-first").stderr;
    let (_, command) = said.trim_end().rsplit_once(": walmend ").unwrap();
    let command = command.trim_end_matches(" > undo.sql");
    run_in_use(&live.crash(), command).exits(0).says("-- Undoes T1.");
    live.run("PRAGMA wal_checkpoint(RESTART); INSERT INTO draft VALUES ('later')");
    assert_eq!(run_in_use(&live.crash(), command).exits(1).says("has started over").stdout, "");
}
