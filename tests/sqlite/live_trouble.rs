//! A WAL that a reader pins, that has grown large, or that was deleted under its application.

use std::process::Command;

use rusqlite::Connection;
use walmend::disk::RealDisk;
use walmend::engines;
use walmend::logs::OpenOptions;

use crate::crashes::OtherProcess;
use crate::files::{DB, SHM, WAL, query};
use crate::support::Folder;

const SETUP: &str = "PRAGMA page_size = 512; PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; CREATE TABLE t (a);";
const CHECKPOINT: &str = "PRAGMA wal_checkpoint(TRUNCATE)";
const GROW: &str = "INSERT INTO t VALUES (zeroblob(1500000));";
const COUNT: &str = "SELECT count(*) FROM t";

/// This process is the application, so it must not open the files: closing one would drop its locks.
fn application(then: &str) -> (Folder, Connection) {
    let folder = Folder::new();
    let connection = Connection::open(folder.path(DB)).unwrap();
    connection.execute_batch(&format!("{SETUP} {then}")).unwrap();
    (folder, connection)
}

fn codes(folder: &Folder) -> Vec<String> {
    let mut codes = folder.run("verify db --format json").codes();
    codes.retain(|code| code.ends_with("-wal"));
    codes
}

#[test]
fn the_reader_that_pins_the_wal_is_named_and_the_cure_works() {
    // After a checkpoint the reader takes the first slot, which has no mark.
    for before in ["", CHECKPOINT] {
        let (folder, writer) = application(before);
        let reader = Connection::open(folder.path(DB)).unwrap();
        reader.execute_batch("BEGIN").unwrap();
        reader.query_row(COUNT, [], |_| Ok(())).unwrap();
        writer.execute_batch("INSERT INTO t VALUES (1)").unwrap();
        assert!(codes(&folder).is_empty());
        folder.run("truncate db").exits(1).says(CHECKPOINT);

        writer.execute_batch(GROW).unwrap();
        assert_eq!(codes(&folder), ["pinned-wal"]);
        for (command, code) in
            [("verify", 3), ("info", 0), ("truncate", 1), ("truncate --dry-run", 1)]
        {
            let ran = folder.run(&format!("{command} db")).exits(code);
            let ran = ran.says(&format!("process {} (", std::process::id()));
            ran.says("End that read transaction").says(CHECKPOINT);
        }
        reader.execute_batch("COMMIT").unwrap();
        assert_eq!(codes(&folder), ["large-wal"]);
        writer.execute_batch(CHECKPOINT).unwrap();
        assert_eq!(folder.path(WAL).metadata().unwrap().len(), 0);
        assert!(codes(&folder).is_empty());
    }
}

#[test]
fn a_snapshot_is_no_reader() {
    let folder = Folder::new();
    let _application = OtherProcess::after(&folder.path(DB), SETUP);
    let options = OpenOptions { snapshot: true, ..OpenOptions::default() };
    let _snapshot = engines::open(&RealDisk, &folder.path(DB), &options).unwrap();
    let _writer = OtherProcess::after(&folder.path(DB), GROW);
    assert_eq!(codes(&folder), ["large-wal"]);
}

#[test]
fn each_way_to_save_a_deleted_wal_works() {
    for deleted in [&[WAL][..], &[WAL, SHM]] {
        for checkpoints in [true, false] {
            let (folder, connection) = application("INSERT INTO t VALUES (1), (2), (3)");
            deleted.iter().for_each(|name| std::fs::remove_file(folder.path(name)).unwrap());
            let holder = format!("deleted while process {} (", std::process::id());
            for command in ["info db", "truncate db", "recover db", "recover db --output new"] {
                folder.run(command).says(&holder).says("Do not kill").says("cp /proc/");
            }
            let said = folder.run("verify db").says("deleted-wal").stdout;
            assert!(!folder.path("new").exists() && !said.contains("snapshot"), "{said}");

            let copy = said.split('`').find(|it| it.starts_with("mkdir")).unwrap();
            let ran = Command::new("sh").args(["-c", copy]).current_dir(folder.path("")).status();
            assert!(ran.unwrap().success());
            folder.run("recover saved-wal.1/db").exits(0);
            assert_eq!(query(&folder.read("saved-wal.1/db"), COUNT), 3);

            match checkpoints {
                true => connection.execute_batch(CHECKPOINT).unwrap(),
                false => drop(connection),
            }
            assert_eq!(query(&folder.read(DB), COUNT), 3);
        }
    }
}

#[test]
fn a_new_wal_in_its_place_does_not_hide_the_deleted_one() {
    let (folder, _connection) = application("INSERT INTO t VALUES (1)");
    std::fs::remove_file(folder.path(WAL)).unwrap();
    folder.write(WAL, "");
    assert!(codes(&folder).contains(&"deleted-wal".into()));
    folder.run("recover db --output new").exits(1).says("cp /proc/");
}

#[test]
fn a_wal_that_was_moved_away_is_missed_too() {
    let (folder, _connection) = application("INSERT INTO t VALUES (1)");
    std::fs::rename(folder.path(WAL), folder.path("elsewhere")).unwrap();
    folder.run("recover db --output new").exits(1).says("deleted or moved").says(CHECKPOINT);
}
