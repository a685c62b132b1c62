//! The check of the result, on every route, and where its advice leads.

use std::path::Path;

use walmend::engines;
use walmend::logs::OpenOptions;
use walmend::ops::recovery::{self, RecoverOptions};

use crate::commands::{journal_for, sample};
use crate::crashes::OtherProcess;
use crate::files::{DB, Files, JOURNAL, SHM, WAL, passes, query};
use crate::journal_damage::half_written;
use crate::support::Folder;
use crate::wal_damage::{ORDERS, TABLES, orders, twenty_orders};

const CHECKPOINT: &str = "PRAGMA wal_checkpoint(TRUNCATE);";

fn notes(count: u32) -> String {
    format!(
        "WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT {count})
         INSERT INTO notes SELECT printf('%.200c', 'n') FROM n;"
    )
}

/// A WAL beside an older backup of the same size. Only the walk can tell.
fn restored_backup() -> Files {
    let early = format!("{TABLES} {} {CHECKPOINT}", notes(60));
    let backup = Files::crashed_after(&early);
    let later = Files::crashed_after(&format!(
        "{early} DELETE FROM notes WHERE rowid < 30; {CHECKPOINT} {}",
        notes(8)
    ));
    let files = later.with(DB, |database| *database = backup.get(DB).to_vec());
    assert!(!passes(files.by_sqlite().get(DB), "quick_check"));
    files
}

fn files_in(folder: &Folder) -> Files {
    Files::read(&folder.path(""))
}

#[test]
fn a_wal_that_would_ruin_a_sound_database_is_refused_on_every_route() {
    let files = restored_backup();
    let folder = files.in_folder();
    folder.write("copy", files.get(DB));
    for command in [
        "verify db",
        "recover db",
        "recover --dry-run db",
        "recover --salvage db",
        "recover db --output new",
        "recover db-wal --data copy",
    ] {
        folder.run(command).exits(1).says("wrong-data-file").says("sound without the log");
        assert!(files_in(&folder) == files && folder.read("copy") == files.get(DB), "{command}");
        assert!(!folder.path("new").exists());
    }
    folder.run("recover db --from-backup copy --output rolled --force").says("result is unsound");
    let forced = folder.run("recover db --force --output new").exits(0).says("result is unsound");
    forced
        .says("a copy that is still malformed to new")
        .says("`walmend verify db`. Otherwise `walmend extract");
    assert!(folder.read("new") == files.by_sqlite().get(DB));
    folder.run("recover db --no-check --output fast").exits(0).says("unchecked-result");
}

#[test]
fn an_earlier_state_is_checked_and_not_the_last() {
    // The last commit rewrites the page that is damaged in the database.
    let files = Files::crashed_after(&format!("{TABLES} {} {}", orders(1), notes(1)));
    let folder = files.garble(DB, 2048, 16).in_folder();
    folder.run("recover db --to 4 --output early").exits(4).says("in notes");
    folder.run("recover db --output last").exits(0);
    assert!(!folder.path("early").exists() && folder.read("last") == files.by_sqlite().get(DB));
}

#[test]
fn setting_the_log_aside_as_advised_leaves_a_clean_database() {
    let files = restored_backup();
    let advice = files.refusal().advice().to_owned();
    assert!(advice.contains("move the -wal file, and any -shm file"), "{advice}");
    assert!(advice.contains("half a checkpoint") && !advice.contains("delete"), "{advice}");
    assert_eq!(files.without(WAL).without(SHM).verified(), []);
}

#[test]
fn a_database_that_is_unsound_either_way_is_an_error_that_names_the_table() {
    let files = twenty_orders().garble(DB, 2048, 16);
    let folder = files.in_folder();
    for command in ["verify db", "recover db", "recover --force db", "recover db --output new"] {
        folder.run(command).exits(4).says("unsound-database").says("in notes");
    }
    assert!(files_in(&folder) == files);
    folder.run("recover --salvage db").exits(5).says("in notes");
    assert!(files_in(&folder) == files.by_sqlite());
    folder.run("verify db").exits(4).says("no log puts it right");
    folder.run("verify --no-check db").exits(0).says("unchecked-result").says("--no-check");
}

#[test]
fn a_log_under_another_name_is_not_passed_as_checked() {
    let folder = restored_backup().in_folder();
    std::fs::rename(folder.path(WAL), folder.path("saved")).unwrap();
    for (command, code) in [("verify", 3), ("recover --dry-run", 0)] {
        let ran = folder.run(&format!("{command} saved")).exits(code);
        assert!(!ran.stdout.contains("ordinary crash"), "{}", ran.stdout);
        ran.says("warning[missing-data-file]").says("--data");
        folder.run(&format!("{command} saved --data db")).exits(1).says("does not fit");
    }
    folder.run("changes saved").exits(0).says("--data");
}

#[test]
fn a_damaged_database_is_found_beside_any_log_that_changes_nothing() {
    let sound = sample("shop").by_sqlite();
    let cut = sound.with(DB, |database| database.truncate(5 * 1024));
    let logs: [(_, &[u8]); 5] =
        [(SHM, &[]), (WAL, &[]), (WAL, &[7; 2000]), (JOURNAL, &[0; 600]), (JOURNAL, &[7; 600])];
    for (name, log) in logs {
        let codes = |files: &Files| {
            let findings = files.with(name, |it| it.extend(log)).verified();
            findings.into_iter().filter(|it| it.is_error()).map(|it| it.code).collect::<Vec<_>>()
        };
        assert_eq!((codes(&sound), codes(&cut)), (vec![], vec!["unsound-database"]), "{name}");
    }
    let headless = twenty_orders().with(DB, |database| database[..1024].fill(0));
    headless.in_folder().run("verify db").exits(4).says("unsound-database");
}

#[test]
fn missing_pages_count_without_the_walk_and_the_log_is_kept_if_nothing_is_sound() {
    let wal = Files::crashed_after(&format!("{TABLES} {} {CHECKPOINT} {}", notes(40), orders(1)));
    for files in [wal, half_written("")] {
        let cut = files.with(DB, |database| database.truncate(4 * 1024));
        cut.in_folder().run("recover --no-check db").exits(1).says("neither file holds");
        assert!(cut.refusal().advice().contains("keep the log"));
    }
}

#[test]
fn a_shm_file_of_a_later_wal_is_evidence_only_if_the_wal_would_change_something() {
    let folder = Folder::new();
    let connection = rusqlite::Connection::open(folder.path(DB)).unwrap();
    let after = |sql: &str| connection.execute_batch(sql).map(|()| files_in(&folder)).unwrap();
    let old = after(&format!("{TABLES} {}", orders(3)));
    let with_old_wal = |files: Files| files.with(WAL, |wal| *wal = old.get(WAL).to_vec());
    // A power loss can leave this: the WAL was started over, and only the -shm file shows it.
    let restarted = with_old_wal(after(&format!("{CHECKPOINT} {}", orders(2))));
    assert_eq!(query(restarted.recovered().files.get(DB), ORDERS), 3);

    let stale = with_old_wal(after("PRAGMA wal_checkpoint;"));
    assert_eq!((query(stale.get(DB), ORDERS), query(stale.by_sqlite().get(DB), ORDERS)), (5, 3));
    for command in ["verify db", "recover db", "recover --no-check db"] {
        stale.in_folder().run(command).exits(1).says("later WAL").says("1 page (orders 1)");
    }
}

#[test]
fn data_that_is_no_database_or_has_its_own_log_is_left_alone() {
    let whole_in_wal = Files::crashed_after("PRAGMA journal_mode = WAL; CREATE TABLE t (a);");
    let noise = twenty_orders().garble(DB, 0, 3072).get(DB).to_vec();
    for files in [twenty_orders(), whole_in_wal, half_written("")] {
        let log = [files.get(WAL), files.get(JOURNAL)].concat();
        for data in [&b"a letter to the bank"[..], &noise, &[b'x'; 40960]] {
            let folder = Folder::new();
            folder.write("saved", &log);
            folder.write("data", data);
            for flag in ["", "--no-check"] {
                folder.run(&format!("recover saved --data data {flag}")).exits(1);
            }
            assert!(folder.read("data") == data);
        }
        let folder = files.in_folder();
        folder.write("saved", &log);
        folder.run("recover saved --data db").exits(1).says("a log of its own");
        assert!(files_in(&folder) == files);
        let own = if files.get(WAL).is_empty() { JOURNAL } else { WAL };
        folder.run(&format!("recover {own} --data ./db")).exits(0);
    }
}

#[test]
fn with_a_journal_and_a_wal_the_result_of_both_is_checked() {
    // After the journal alone the database is unsound, since a checkpoint was under way.
    let grown = Files::crashed_after(&format!("{TABLES} {}", notes(20)));
    let page_one = grown.by_sqlite().get(DB)[..1024].to_vec();
    let halfway = grown.with(DB, |database| database[..1024].copy_from_slice(&page_one));
    assert!(!passes(halfway.get(DB), "quick_check"));
    let files = journal_for(&halfway, 2);
    let folder = files.in_folder();
    folder.run("recover db").exits(0);
    assert!(files_in(&folder) == grown.by_sqlite());

    let flipped = twenty_orders();
    let flipped = flipped.flip(WAL, flipped.wal().page(5) + 1000, 2);
    for (files, code, says) in
        [(restored_backup(), 1, "move the -wal file"), (flipped, 4, "lost-commits")]
    {
        let files = journal_for(&files, 2);
        let folder = files.in_folder();
        for command in ["verify db", "recover db"] {
            folder.run(command).exits(code).says(says);
        }
        assert!(files_in(&folder) == files);
    }
}

#[test]
fn a_live_database_is_not_judged() {
    let folder = Folder::new();
    let script = format!(
        "PRAGMA page_size = 1024; CREATE TABLE notes (text); {} PRAGMA cache_size = 5; BEGIN; DELETE FROM notes WHERE rowid % 3; {}",
        notes(200),
        notes(200)
    );
    let _writer = OtherProcess::after(&folder.path(DB), &script.replace('\n', " "));
    assert!(!passes(&folder.read(DB), "quick_check"));
    let report = folder.run("verify --format json db").json();
    let findings = report["findings"].as_array().unwrap();
    assert!(findings.iter().any(|it| it["code"] == "unchecked-result"), "{report}");
    assert!(
        findings.iter().all(|it| it["severity"] == "note" || it["code"] == "in-use"),
        "{report}"
    );
}

#[test]
fn a_length_that_is_no_multiple_of_the_page_size_is_no_alarm() {
    let folder = Folder::new();
    half_written("").by_sqlite().with(DB, |it| it.resize(100_000, 0)).write(&folder.path(""));
    let connection = rusqlite::Connection::open(folder.path(DB)).unwrap();
    connection.execute_batch("PRAGMA cache_size = 5; BEGIN; UPDATE orders SET cents = 7").unwrap();
    let files = files_in(&folder);
    assert_eq!(files.verified(), []);
    files.recovered().is_whole(&files.by_sqlite());
}

#[test]
fn a_cipher_that_leaves_the_start_of_the_header_plain_is_no_alarm() {
    let plain = Files::crashed_after(&format!("{TABLES} {}", notes(20))).without(SHM);
    let (shape, frames) = (plain.wal(), plain.wal().frames(plain.get(WAL)));
    let files = plain.garble(DB, 32, 3072 - 32).with(WAL, |wal| {
        for frame in 1..=frames {
            let kept = if crate::files::word(wal, shape.frame(frame)) == 1 { 32 } else { 0 };
            let page = &mut wal[shape.page(frame) + kept..shape.frame(frame + 1)];
            fastrand::Rng::with_seed(frame as u64).fill(page);
        }
        shape.seal(wal, frames);
    });
    assert_eq!(files.verified(), []);
    assert!(files.recovered().message("unchecked-result").contains("encrypted"));
}

#[test]
fn an_unreadable_shm_file_is_reported_and_left() {
    let files = twenty_orders();
    let disk = files.on_disk();
    disk.make_unreadable(SHM, 0..512);
    let located = engines::locate(&disk, Path::new(DB), &OpenOptions::default()).unwrap();
    assert!(located.companions.is_empty());
    let recovery = recovery::recover(&disk, Path::new(DB), &RecoverOptions::new()).unwrap();
    let found = recovery.plan().findings().iter().find(|it| it.code == "unreadable-side-file");
    assert_eq!(found.unwrap().file.as_deref(), Some(Path::new(SHM)));
    assert_eq!(query(&disk.get(DB).unwrap(), ORDERS), 20);
    assert!(disk.get(SHM).is_some() && disk.get(WAL).is_none());
}
