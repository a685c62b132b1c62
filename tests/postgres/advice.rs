//! The advice that leads to the rows.

use crate::sample::{Commits, Segments, lsn_of, unpacked};
use crate::support::assert_fits_schema;

#[test]
fn a_restore_is_not_the_first_answer_to_an_accident() {
    let folder = unpacked("shop");
    let line = folder.run("changes data --top 1 --format json").exits(0).json();
    let txn = line["txn"].as_str().unwrap();
    let undo = format!("walmend changes data --txn {txn} --sql undo > undo.sql");
    let command = format!("recover data --dry-run --before-txn {txn}");
    let text = folder.run(&command).exits(0).stdout;
    assert!(text.find(&undo).unwrap() < text.find("restore a backup").unwrap());
    let ran = folder.run(&format!("{command} --format json"));
    assert_fits_schema("recover-target", &ran);
    assert_eq!(ran.json()["undo"], undo);
}

#[test]
fn the_dry_run_leads_to_the_dropped_commits_before_any_step_that_loses_them() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    let (_, insert) = at.insert_near(1200);
    at.wal.flip(insert + 50, 3);
    assert!(!folder.run("recover data --dry-run").stdout.contains("--salvage"), "repair mends it");

    at.wal.zero_page(insert);
    let text = folder.run("recover data --dry-run").stdout;
    let in_order = [
        "cp -pRL data/pg_wal/. ",
        "walmend changes data --salvage --rows",
        "walmend changes data --salvage --database=postgres --sql redo > redo.sql",
        "PGDATABASE=postgres psql -X -f redo.sql",
        "pg_resetwal",
    ];
    assert!(in_order.map(|words| text.find(words).expect(words)).is_sorted(), "{text}");
    let ran = folder.run("recover data --dry-run --format json");
    assert_fits_schema("recover-forecast", &ran);
    assert_eq!(ran.json()["salvage"][1]["commands"][0], in_order[1]);
}

#[test]
fn a_hint_keeps_the_choice_of_a_database_and_asks_for_a_backup() {
    let (folder, command) = (unpacked("17"), "changes data --database postgres --table memos");
    assert!(!folder.run("changes data --table memos").stderr.contains("--from-backup"));

    // Without the table's last insert, the rows that its drop took are not known.
    let lines = folder.run(&format!("{command} --op insert --format json")).json_lines();
    let commit = lsn_of(lines.iter().rfind(|line| line["inserted"] == 2).unwrap());
    Segments(folder.path("data/pg_wal")).write(commit - 40, &[0xFF; 8]);
    let ran = folder.run(command).exits(4);
    let hint = ran.stderr.lines().find(|line| line.contains("--from-backup DIR --rows")).unwrap();
    assert!(hint.contains("walmend changes data --database postgres --txn "), "{hint}");
}
