//! The browser on PostgreSQL's WAL.

use std::process::Command;
use std::sync::Arc;

use walmend::disk::RealDisk;
use walmend::disk::sim::SimDisk;
use walmend::tui::Settings;

use crate::driver::{Driver, LARGE, open_on};
use crate::support::{BINARY, Folder, Ran, testdata};

#[test]
fn records_are_shown_by_position_and_with_the_names_that_only_the_wal_knows() {
    // With no data directory, every name comes from the WAL.
    let folder = Folder::with(&["postgres/shop/pg_wal/000000010000000000000007"]);
    let segment = folder.path("000000010000000000000007");
    let mut browser = Driver::start(open_on(RealDisk, segment.to_str().unwrap()), LARGE);
    browser.settle().press("L").enter("/<728, Heap DELETE");
    browser
        .shows("<728, Heap DELETE, public.orders block 0>")
        .shows("1663/5/16384")
        .shows("0/7269C8");
}

fn browse(name: &str) -> Driver {
    let mut browser = Driver::start(open_on(RealDisk, testdata(name).to_str().unwrap()), LARGE);
    browser.settle();
    browser
}

#[test]
fn the_recovery_view_tells_a_restore_from_a_start() {
    let mut archive = browse("postgres/archive");
    archive.press("r").shows("It keeps 5 commits.").shows("To restore backup `monday`");
    archive.lacks("when it starts").lacks("start the server as usual");
    let mut cluster = browse("postgres/shop");
    cluster.shows("needs recovery").press("r").shows("PostgreSQL 15 will not start.");
    cluster.lacks("Copy commands from").press("G").shows("Copy commands from");
}

#[test]
fn a_dropped_table_comes_before_any_count_of_rows() {
    let mut browser = browse("postgres/shop");
    browser
        .shows("[Changes]")
        .shows("the log covers 2026-12-24 05:32:44 to 05:32:45 UTC with 1 gap");
    assert_eq!(browser.press("s").transactions()[..3], ["730", "728", "727"]);
    browser.shows("(drop").shows("public.drafts (database postgres): drop");
    assert_eq!(browser.enter("/drafts").transactions(), ["730", "725"]);
}

#[test]
fn the_list_can_be_entered_at_a_time() {
    let mut browser = browse("postgres/archive");
    browser.enter(":05:32:58").selects("727").enter(":2026-12-24T05:33Z").selects("728");
    browser.enter(":05:00").selects("724").shows("The list begins after 2026-12-24T05:00");
    browser.enter(":06:00").selects("729").shows("Nothing in the list is as late as");
    browser.enter(":726").selects("726").enter(":0/B00000").selects("727");
    browser.enter(":noon").selects("727").shows("\"noon\" is not a time");
}

#[test]
fn damage_that_the_check_finds_is_shown_unless_the_user_has_begun() {
    browse("postgres/17").shows("damaged").shows("[Findings]");
    let data = testdata("postgres/17");
    let mut browser = Driver::start(open_on(RealDisk, data.to_str().unwrap()), LARGE);
    browser.hit("s");
    browser.settle().shows("damaged").shows("[Changes]");
}

#[test]
fn a_record_under_a_savepoint_belongs_to_its_top_level_transaction() {
    // 747 deletes five rows under the savepoint 748, and is then prepared and committed.
    let data = testdata("postgres/17");
    let mut browser = Driver::start(open_on(RealDisk, data.to_str().unwrap()), LARGE);
    browser.settle().press("L").enter("/<748, Heap DELETE");
    let screen = browser.settle().screen();
    let is_its_span = |line: &str| line.contains(" 747 ") && line.contains("committed: ");
    assert!(screen.lines().any(is_its_span), "{screen}");
    browser.press("=").shows("only 747").shows("<748, Heap DELETE").shows("COMMIT_PREPARED");
    browser.lacks("<749,");
}

/// The README's sample, in which 727 set every price to 0. Its findings are of the files that it lacks.
fn browse_the_accident(disk: &SimDisk) -> Driver {
    let (log, settings) = open_on(RealDisk, testdata("postgres/rows/shop").to_str().unwrap());
    let settings = Settings { script_disk: Arc::new(disk.clone()), ..settings };
    let mut browser = Driver::start((log, settings), LARGE);
    browser.hit("s");
    browser.settle().shows("[Changes]").selects("727");
    browser
}

#[test]
fn rows_are_shown_old_against_new_and_found_by_their_values() {
    let mut browser = browse_the_accident(&SimDisk::new());
    browser.shows("400 updated").shows("*price").lacks("*status").shows("2.45").shows("0.00");
    assert_eq!(browser.enter("/oats").transactions(), ["728"]);
    browser.shows("1 inserted").shows("3.20");
    assert_eq!(browser.enter("/shipped").transactions(), ["727", "729", "726"]);
}

#[test]
fn the_undo_view_writes_the_script_that_the_command_does() {
    let disk = SimDisk::new();
    let mut browser = browse_the_accident(&disk);
    browser.press("U").shows("Undo 727").shows("400 updated").shows("--txn 727");
    browser.lacks("sqlite").lacks("SQLite");
    browser.press("w").shows("undo-727.sql").press("Enter").shows("written to undo-727.sql");
    let mut command = Command::new(BINARY);
    command
        .args("changes shop --txn 727 --sql undo".split(' '))
        .current_dir(testdata("postgres/rows"));
    let script = Ran::of(&mut command, b"").exits(0).says("2.45").stdout;
    assert_eq!(Vec::from_iter(disk.files().into_values()), [script.as_bytes()]);
}
