//! `changes` on recycled segments, and its choice of a transaction and a database.

use std::fs;
use std::ops::ControlFlow;

use serde_json::Value;
use walmend::changes::{self, ChangesOptions};

use crate::sample::{Commits, PAGE, SEGMENT, Segments, lsn_of, unpacked};
use crate::support::{Folder, Ran};

/// The five segments of 2,000 one-row commits, in a copy of `pg_wal`. They begin at segment 7.
struct Copy {
    folder: Folder,
    at: Commits,
}

impl Copy {
    fn new() -> Self {
        let folder = unpacked("commits");
        let at = Commits { wal: Segments(folder.path("pg_wal")), ..Commits::find(&folder) };
        fs::rename(folder.path("data/pg_wal"), folder.path("pg_wal")).unwrap();
        Self { folder, at }
    }

    fn recycle(&self, number: u64, new_number: u64) {
        let wal = &self.at.wal;
        fs::rename(wal.file(number * SEGMENT), wal.file(new_number * SEGMENT)).unwrap();
    }

    /// Makes it as if the server had written the last segment over segment `number`. Gives the first
    /// LSN that is left of that.
    fn reuse_for_last(&self, number: u64) -> u64 {
        let (wal, last) = (&self.at.wal, 11 * SEGMENT);
        let length = (self.at.commits[1999] % SEGMENT + 2 * PAGE) / PAGE * PAGE;
        let front = wal.read(last, length);
        self.recycle(number, 11);
        wal.write(last, &front);
        number * SEGMENT + length
    }

    fn changes(&self, flags: &str) -> Ran {
        self.folder.run(&format!("changes pg_wal --format json {flags}"))
    }

    /// The commits of those transactions that lie wholly where `is_left` says.
    fn commits_within(&self, is_left: impl Fn(u64) -> bool) -> Vec<u64> {
        let pairs = self.at.inserts.iter().zip(&self.at.commits);
        pairs
            .filter(|(insert, commit)| is_left(**insert) && is_left(**commit))
            .map(|it| *it.1)
            .collect()
    }
}

fn inserting_commits(ran: &Ran) -> Vec<u64> {
    let is_one = |line: &&Value| line["fate"] == "committed" && line["inserted"] == 1;
    ran.json_lines().iter().filter(is_one).map(lsn_of).collect()
}

#[test]
fn renamed_segments_are_read_in_their_own_order() {
    let copy = Copy::new();
    let before = copy.changes("").exits(0);
    // Segment 8 is the last to be renamed.
    for (number, new_number) in [(9, 12), (7, 13), (8, 14)] {
        copy.recycle(number, new_number);
        let after = copy.changes("").exits(0);
        assert_eq!((&after.stdout, &after.stderr), (&before.stdout, &before.stderr));
    }
    assert_eq!(inserting_commits(&before), copy.at.commits);

    let first = &before.json_lines()[10];
    let (txn, time) = (first["txn"].as_str().unwrap(), first["time"].as_str().unwrap());
    assert_eq!(copy.changes(&format!("--txn {txn}")).exits(0).json(), *first);
    assert!(!copy.changes(&format!("--since {time}")).stderr.contains("before-the-log"));

    // The segments alone, in a folder of another name.
    fs::remove_dir_all(copy.folder.path("pg_wal/archive_status")).ok();
    fs::rename(copy.folder.path("pg_wal"), copy.folder.path("saved")).unwrap();
    assert_eq!(inserting_commits(&copy.folder.run("changes saved --format json")), copy.at.commits);
}

#[test]
fn a_segment_that_is_renamed_meanwhile_is_found_again() {
    let (copy, mut commits) = (Copy::new(), Vec::new());
    copy.recycle(7, 12);
    let options = ChangesOptions::new();
    let findings = changes::for_each_summary(&copy.at.wal.0, &options, |transaction, summary| {
        if copy.at.wal.file(8 * SEGMENT).exists() {
            copy.recycle(9, 13);
            copy.recycle(8, 14);
        }
        commits.extend((summary.inserted == 1).then_some(transaction.lsn));
        ControlFlow::Continue(())
    });
    assert!(!findings.unwrap().iter().any(walmend::Finding::is_error));
    assert_eq!(commits, copy.at.commits);
}

#[test]
fn no_other_command_sees_them() {
    let (recycled, removed) = (Copy::new(), Copy::new());
    recycled.recycle(7, 12);
    removed.at.wal.remove(7 * SEGMENT);
    for command in ["dump pg_wal", "verify pg_wal", "info pg_wal"] {
        let [one, other] = [&recycled, &removed].map(|copy| copy.folder.run(command).stdout);
        assert_eq!(one, other, "{command}");
    }
}

#[test]
fn the_tail_of_the_segment_in_use_is_read() {
    let copy = Copy::new();
    copy.recycle(8, 12);
    let left = copy.reuse_for_last(7);
    let ran = copy.changes("").exits(0);
    assert_eq!(inserting_commits(&ran), copy.commits_within(|lsn| lsn >= left));
    assert!(!ran.stderr.contains("history-gap"), "{}", ran.stderr);
}

#[test]
fn a_gap_is_told_and_is_no_damage() {
    let (overwritten, missing) = (Copy::new(), Copy::new());
    let left = overwritten.reuse_for_last(9);
    missing.at.wal.remove(9 * SEGMENT);
    for (copy, gap) in [(overwritten, 9 * SEGMENT..left), (missing, 9 * SEGMENT..10 * SEGMENT)] {
        copy.recycle(7, 13);
        copy.recycle(8, 12);
        let ran = copy.changes("").exits(0).says("history-gap");
        let mut expected = copy.commits_within(|lsn| !gap.contains(&lsn));
        // The record that reaches into the gap is lost too.
        let found = inserting_commits(&ran);
        let cut = expected.iter().rposition(|&commit| commit < gap.start).unwrap();
        if !found.contains(&expected[cut]) {
            expected.remove(cut);
        }
        assert_eq!(found, expected);
        let later = copy.changes(&format!("--from {}", gap.end + 2 * PAGE)).exits(0);
        assert!(!later.stderr.contains("history-gap"), "{}", later.stderr);
    }
}

#[test]
fn a_gap_before_every_answer_only_limits_the_coverage() {
    // Its one segment was written over one that initdb had filled.
    let folder = unpacked("shop");
    let ran = folder.run("changes data --table orders").exits(0).says("with 1 gap before");
    assert!(!ran.stderr.contains("history-gap"), "{}", ran.stderr);
    folder.run("changes data --table orders --since 2020-01-01").exits(0).says("history-gap");
}

#[test]
fn a_transaction_whose_commit_lies_in_a_gap_has_an_unknown_fate() {
    let copy = Copy::new();
    let index = copy.at.inserts.iter().position(|&lsn| lsn > 8 * SEGMENT + PAGE).unwrap();
    copy.at.wal.zero_from(copy.at.commits[index]);
    copy.recycle(7, 12);
    copy.recycle(8, 13);
    let lines = copy.changes("").exits(0).json_lines();
    let line = lines.iter().find(|it| lsn_of(it) == copy.at.inserts[index]).unwrap();
    assert_eq!(line["fate"], "unknown");
}

#[test]
fn damage_to_the_wal_proper_is_still_damage() {
    for page in [9 * SEGMENT, 9 * SEGMENT + 5 * PAGE] {
        let copy = Copy::new();
        copy.recycle(7, 12);
        copy.recycle(8, 13);
        copy.at.wal.zero_page(page);
        copy.changes("").exits(4).says("damaged-records");
    }
}

#[test]
fn the_pages_of_another_cluster_or_timeline_are_left_out() {
    let another_cluster: fn(&Segments) = |wal| wal.write(7 * SEGMENT + 24, b"stranger");
    let another_timeline: fn(&Segments) = |wal| {
        let pages = (7 * SEGMENT..8 * SEGMENT).step_by(PAGE as usize);
        pages.for_each(|page| wal.write(page + 4, &2u32.to_le_bytes()));
    };
    for estrange in [another_cluster, another_timeline] {
        let copy = Copy::new();
        estrange(&copy.at.wal);
        copy.recycle(7, 12);
        let found = inserting_commits(&copy.changes("").exits(0));
        assert_eq!(found, copy.commits_within(|lsn| lsn >= 8 * SEGMENT));
    }
}

#[test]
fn a_transaction_may_be_named_with_its_epoch() {
    let folder = unpacked("shop");
    let line = folder.run("changes data --top 1 --format json").exits(0).json();
    let xid: u64 = line["txn"].as_str().unwrap().parse().unwrap();
    let ran = folder.run(&format!("changes data --txn {} --format json", (3 << 32) + xid));
    assert!(ran.exits(0).json_lines().contains(&line));
}

#[test]
fn a_database_must_be_one_of_the_cluster() {
    let folder = unpacked("17");
    let lines = folder.run("changes data --database postgres --format json").exits(0).json_lines();
    assert!(!lines.is_empty() && lines.iter().all(|line| line["database"] == "postgres"));
    folder.run("changes data --database shoop").exits(2).says("shoop").says("postgres");

    let sqlite = Folder::with(&["sqlite/shop.db", "sqlite/shop.db-wal"]);
    sqlite.run("changes shop.db --database old").exits(2).says("--database");
    let native = Folder::with(&["crashed.wlog", "crashed.dat"]);
    native.run("changes crashed.wlog --from-backup old").exits(2).says("--from-backup");
    for (log, options) in [
        (sqlite.path("shop.db"), ChangesOptions::new().database("old")),
        (native.path("crashed.wlog"), ChangesOptions::new().from_backup("old")),
    ] {
        let refused = changes::for_each_summary(log, &options, |_, _| panic!());
        assert_eq!(refused.unwrap_err().kind(), walmend::ErrorKind::Usage);
    }
}
