//! Marking transactions, and writing their undo script.

use std::process::Command;
use std::sync::Arc;

use ratatui::layout::Size;
use walmend::disk::sim::{Fault, SimDisk, Survival};
use walmend::tui::Settings;

use crate::driver::{Driver, SMALL, Within, open_on};
use crate::logs;
use crate::support::{BINARY, Folder};

/// A browser of `app.db` whose jobs have yet to report, and the disk that it writes scripts to.
fn start(folder: &Folder) -> (Driver, SimDisk) {
    let ((log, settings), disk) = (open_on(Within(folder.path("")), "app.db"), SimDisk::new());
    let settings = Settings { script_disk: Arc::new(disk.clone()), ..settings };
    (Driver::start((log, settings), SMALL), disk)
}

fn browse(folder: &Folder) -> (Driver, SimDisk) {
    let (mut driver, disk) = start(folder);
    driver.settle();
    (driver, disk)
}

/// What the command on the screen prints, if its lines are pasted into a shell.
fn run_shown_command(driver: &Driver, folder: &Folder) -> Vec<u8> {
    let screen = driver.screen();
    let lines = screen.lines().skip_while(|line| !line.starts_with("   walmend changes"));
    let pasted = Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n");
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", &format!("walmend() {{ \"$BINARY\" \"$@\"; }}\n{pasted}")]);
    let output = shell.env("BINARY", BINARY).current_dir(folder.path("")).output().unwrap();
    assert!(!output.stdout.is_empty(), "{screen}\n{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// The files of an application that has crashed. Other processes then read what this one does.
fn crashed((folder, db): (Folder, rusqlite::Connection)) -> Folder {
    let copy = Folder::new();
    ["app.db", "app.db-wal", "app.db-shm"].iter().for_each(|it| copy.write(it, folder.read(it)));
    drop(db);
    copy
}

#[test]
fn the_marked_transactions_are_undone_as_the_shown_command_would() {
    let folder = crashed(logs::shop());
    let (mut driver, disk) = browse(&folder);
    driver.press("G x k x x k x").shows("2 marked").press("g U").shows("Undo T3, T1");
    driver.shows("T3: orders; 800 deleted").shows("--txn T1 --txn T3 --sql undo");
    assert!(disk.files().is_empty());
    driver.press("w").shows("undo-T3-and-1-more.sql").press("Enter").shows("written to undo-T3");
    let durable = disk.after_crash(Survival::Nothing).files();
    assert_eq!(Vec::from_iter(durable.into_values()), [run_shown_command(&driver, &folder)]);
    driver.press("c").shows("--on-conflict skip").shows("not written yet");
    driver.press("Esc A").lacks("marked").press("U").shows("Undo T6 ");
}

#[test]
fn conflicts_are_named_and_either_fail_the_script_or_are_skipped() {
    let (folder, db) = logs::shop();
    let (mut driver, disk) = browse(&folder);
    driver.enter(":T2").press("U").shows("1 row, so this script would change nothing").shows("T6");
    driver.resize(Size::new(200, 24)).shows("app.db --txn T2 --sql undo --on-conflict skip`");
    driver.press("w Ctrl-u").enter("fail.sql").shows("first copy it");
    driver
        .press("c")
        .shows("1 row, which this script leaves out")
        .press("w Ctrl-u")
        .enter("skip.sql");
    let run = |name| db.execute_batch(&String::from_utf8(disk.get(name).unwrap()).unwrap());
    let users_in = |city: &str| -> i64 {
        db.query_row("SELECT count(*) FROM users WHERE city = ?1", [city], |row| row.get(0))
            .unwrap()
    };
    assert!(run("fail.sql").is_err());
    if !db.is_autocommit() {
        db.execute_batch("ROLLBACK").unwrap();
    }
    assert_eq!(["Oslo", "Rome", "Bern"].map(users_in), [50, 49, 1]);
    run("skip.sql").unwrap();
    assert_eq!(["Oslo", "Rome", "Bern"].map(users_in), [99, 0, 1]);
    driver.press("Esc x g x U").shows("Undo T6, T2").shows("the log showed none");
}

#[test]
fn a_filter_narrows_the_undo_only_when_asked() {
    let name = "-it's a table with a name that is far too long for $one line; really";
    let table = format!("\"{name}\"");
    let (folder, db) = logs::application(&format!("CREATE TABLE {table} (a); CREATE TABLE b (a)"));
    let work = format!("BEGIN; INSERT INTO {table} VALUES (1); INSERT INTO b VALUES (2); COMMIT");
    db.execute_batch(&work).unwrap();
    let folder = crashed((folder, db));
    let (mut driver, disk) = browse(&folder);
    driver.press("U =").shows("First filter").press("Esc").enter(&format!("T{name}"));
    driver.press("U").shows("2 inserted").lacks("--table").press("w Ctrl-u").enter("all.sql");
    driver.press("= w Ctrl-u").enter("part.sql").shows("--table=");
    let [all, part] = ["all.sql", "part.sql"].map(|name| disk.get(name).unwrap());
    assert!(part.len() < all.len());
    for width in [40, 47, 80] {
        assert_eq!(run_shown_command(driver.resize(Size::new(width, 60)), &folder), part);
    }
}

#[test]
fn an_undo_that_is_asked_for_early_waits_for_the_largest() {
    let (folder, _db) = logs::shop();
    let (mut driver, _) = start(&folder);
    driver.hit("s");
    driver.hit("U");
    driver.hit("c");
    driver.hit("w");
    driver.shows("once all is read").settle().shows("--txn T3 --sql undo --on-conflict skip");
    driver.shows("write to new file: undo-T3.sql");
}

#[test]
fn no_file_is_overwritten_and_no_name_of_a_log_is_taken() {
    let (folder, _db) = logs::shop();
    let (mut driver, disk) = browse(&folder);
    disk.put("undo-T6.sql", "mine");
    let files = disk.files();
    driver.press("U w Enter").shows("already exists").shows("write to new file: undo-T6.sql");
    for name in ["app.db", "app.db-journal", "./APP.DB-WAL", "app.db-shm", "other.db-wal", "."] {
        driver.press("Ctrl-u").enter(name).shows("Choose another").lacks("written to");
    }
    driver.press("Ctrl-u Enter").shows("not written yet");
    assert_eq!(disk.files(), files);
}

#[test]
fn a_failure_at_any_step_leaves_the_whole_script_or_none() {
    let (folder, _db) = logs::shop();
    let (mut driver, disk) = browse(&folder);
    driver.press("s U w Enter");
    let (script, steps) = (disk.get("undo-T3.sql").unwrap(), disk.steps());
    assert!(steps > 3);
    for step in 0..steps {
        let (mut driver, disk) = browse(&folder);
        disk.fail_at(step, Fault::NoSpace);
        driver.press("s U w Enter").shows("cannot").lacks("written to");
        assert!(disk.files().into_values().all(|file| file == script), "at step {step}");
    }
}

#[test]
fn quitting_waits_for_the_script() {
    let (folder, _db) = logs::shop();
    let (mut driver, _) = browse(&folder);
    driver.press("U w").hit("Enter");
    assert_eq!(driver.hit("q"), None);
    assert!(driver.settle().shows("written to").hit("q").is_some());
}

#[test]
fn where_there_is_no_script_it_says_why() {
    let folder = logs::sqlite();
    let mut driver = Driver::open(&folder, "till.db", SMALL);
    driver.press("U").shows("T1 never committed").press("w").shows("There is no script");
    let folder = logs::crashed();
    let mut driver = Driver::open(&folder, "crashed.wlog", SMALL);
    driver.press("D j U").shows("cannot be written as SQL").shows("--before-txn T2");
}
