//! The verdict, the forecast and `repair`, on 2,000 commits since the checkpoint.

use std::fs;

use crate::sample::{
    Commits, PAGE, SEGMENT, errors, lsn_of, segment_name, tree, unpacked, unpacked_as_it_is,
};
use crate::support::{Folder, assert_fits_schema};

fn sample() -> (Folder, Commits) {
    let folder = unpacked("commits");
    let commits = Commits::find(&folder);
    (folder, commits)
}

#[track_caller]
fn assert_damaged(folder: &Folder, expected: &[&str]) {
    let ran = folder.run("verify data --format json").exits(4);
    assert_eq!(errors(&ran), expected, "{}", ran.stdout);
    assert_fits_schema("verify", &ran);
}

/// How many commits the server will keep, and how many intact ones it will lose.
fn forecast(folder: &Folder, code: i32) -> (usize, usize) {
    let ran = folder.run("recover data --dry-run --format json").exits(code);
    assert_fits_schema("recover-forecast", &ran);
    let count = |key: &str| ran.json()[key].as_array().unwrap().len();
    assert_eq!(ran.json()["commits_lost"], count("lost"));
    (count("kept"), count("lost"))
}

#[test]
fn an_honest_crash_loses_nothing_and_is_left_to_the_server() {
    let (folder, _) = sample();
    let before = tree(&folder.path("data"));
    let partial = unpacked_as_it_is("commits");
    assert_eq!(partial.run("verify data --deep --format json").exits(3).codes(), ["needs-redo"]);
    assert_eq!(forecast(&folder, 0), (2000, 0));
    folder.run("recover data").exits(1).says("pg_ctl start");
    folder.run("repair data").exits(0).says("nothing");
    assert!(tree(&folder.path("data")) == before);
}

#[test]
fn a_flipped_bit_is_foretold_mended_and_reverted() {
    let (folder, at) = sample();
    let sound = tree(&folder.path("data/pg_wal"));
    let (index, lsn) = at.insert_near(1000);
    at.wal.flip(lsn + 100, 3);
    let damaged = tree(&folder.path("data/pg_wal"));
    assert_damaged(&folder, &["flipped-bit", "lost-commits"]);
    assert_eq!(forecast(&folder, 4), (index, 2000 - index));
    let lost = &folder.run("recover data --dry-run --format json").json()["lost"][1];
    assert!(lost["tables"][0]["table"] == "public.t" && lost["time"].is_string(), "{lost}");
    // The transaction whose only row is in the damaged record is not passed over in silence.
    let changes =
        folder.run(&format!("changes data --from {lsn} --format json")).exits(4).json_lines();
    assert!(changes[0]["table"].is_null() && changes[0]["complete"] == false);
    let dump = folder.run("dump data --format json --type commit").exits(4).json_lines();
    assert_eq!(
        dump.iter().filter(|it| it["type"] == "commit" && lsn_of(it) > at.checkpoint).count(),
        2000
    );

    folder.run("repair data --dry-run").exits(0).says("would mend 1 fault");
    assert!(tree(&folder.path("data/pg_wal")) == damaged);
    assert_fits_schema("repair", &folder.run("repair data --format json").exits(0));
    assert!(tree(&folder.path("data/pg_wal")) == sound);
    folder.run("revert data/pg_wal.rescue.1").exits(0);
    assert!(tree(&folder.path("data/pg_wal")) == damaged);
}

#[test]
fn a_revert_says_why_it_is_too_late_once_the_server_has_removed_the_segment() {
    let (folder, at) = sample();
    let (_, lsn) = at.insert_near(1000);
    at.wal.flip(lsn + 100, 3);
    folder.run("repair data").exits(0);
    at.wal.remove(lsn);
    let files = tree(&folder.path("data"));
    folder.run("revert data/pg_wal.rescue.1").exits(1).says("too late to revert");
    assert!(tree(&folder.path("data")) == files);
}

#[test]
fn the_loss_at_a_damaged_page_header_is_given_as_the_least() {
    let (folder, at) = sample();
    let timeline = at.insert_near(1000).1.next_multiple_of(PAGE) + 4;
    at.wal.flip(timeline, 6);
    folder.run("recover data --dry-run").exits(4).says("may stop earlier, and drop more");
}

#[test]
fn every_field_of_a_record_and_a_page_header_is_mended() {
    let (folder, at) = sample();
    let sound = tree(&folder.path("data/pg_wal"));
    // Every bit of the record header once, a byte of each in neighbouring records.
    let mut inserts = at.inserts.iter().filter(|lsn| *lsn % PAGE < PAGE - 24).step_by(3);
    for (bit, lsn) in (0..24 * 8).zip(&mut inserts) {
        at.wal.flip(lsn + bit / 8, bit as u8 % 8);
    }
    // Every bit of the page header but the one that nothing reads, and of the segment header.
    let first_page = inserts.next().unwrap().next_multiple_of(PAGE) + PAGE;
    let pages =
        (first_page..).step_by(PAGE as usize).filter(|page| at.wal.read(page + 2, 1)[0] & 3 == 1);
    for (bit, page) in (0..20 * 8).filter(|&bit| bit != 18).zip(pages) {
        at.wal.flip(page + bit / 8, bit as u8 % 8);
    }
    let last_segment = at.commits[1999] / SEGMENT * SEGMENT;
    [24, 33, 37].iter().for_each(|byte| at.wal.flip(last_segment + byte, 1));
    // Two in a row, where the first hides the second.
    let (index, lsn) = at.insert_near(1990);
    at.wal.flip(lsn + 90, 0);
    at.wal.flip(at.commits[index] + 4, 0);
    assert_damaged(&folder, &["damaged-header", "flipped-bit", "lost-commits"]);
    folder.run("repair data").exits(0);
    assert!(tree(&folder.path("data/pg_wal")) == sound);
}

#[test]
fn a_hole_costs_what_lies_behind_it() {
    let (_, at) = sample();
    let middle = at.commits[1000];
    let (page, segment) = (middle / PAGE * PAGE, middle / SEGMENT * SEGMENT);
    type Harm = fn(&Commits, u64);
    let cases: [(Harm, _, _); 4] = [
        (|at, lsn| at.wal.zero_page(lsn), page..page + PAGE, "damaged-records"),
        (|at, lsn| at.wal.remove(lsn), segment..segment + SEGMENT, "missing-segment"),
        (|at, lsn| at.wal.cut(lsn), segment..segment + SEGMENT, "damaged-segment"),
        (|at, lsn| at.wal.cut(lsn), page..segment + SEGMENT, "damaged-segment"),
    ];
    for (harm, hole, code) in cases {
        let (folder, at) = sample();
        harm(&at, hole.start);
        let mut expected = [code, "lost-commits"];
        expected.sort();
        assert_damaged(&folder, &expected);
        let kept = at.commits.iter().filter(|&lsn| lsn + 34 <= hole.start).count();
        let lost = at.commits.iter().filter(|&&lsn| lsn >= hole.end).count();
        assert_eq!(forecast(&folder, 4), (kept, lost), "{code}");
        let before = tree(&folder.path("data"));
        folder.run("repair data").exits(4).says(&segment_name(1, hole.start));
        assert!(tree(&folder.path("data")) == before);
    }
}

#[test]
fn a_hole_in_the_last_segment_is_a_doubt_until_something_shows_it_was_synced() {
    let (folder, at) = sample();
    let lsn = at.commits[1990];
    assert_eq!(lsn / SEGMENT, at.commits[1999] / SEGMENT);
    at.wal.zero_page(lsn);
    let behind = at.commits.iter().filter(|&commit| commit / PAGE > lsn / PAGE).count();
    let doubt = || folder.run("verify data").exits(3).says("warning[torn-or-damaged]");
    doubt().says(&format!("with {behind} intact commits"));
    assert_eq!(forecast(&folder, 5).1, behind);
    folder.run("repair data").says("torn-or-damaged").says("may still be damaged");

    let mark = format!("data/pg_wal/archive_status/{}.ready", segment_name(1, lsn));
    fs::create_dir(folder.path("data/pg_wal/archive_status")).unwrap();
    folder.write(&mark, "");
    folder.run("verify data").exits(4).says("archive_status");
    fs::remove_file(folder.path(mark)).unwrap();
    doubt();
}

#[test]
fn a_last_segment_that_may_be_missing_is_a_doubt() {
    let (folder, at) = sample();
    at.wal.remove(at.commits[1999]);
    let name = segment_name(1, at.commits[1999]);
    folder.run("verify data").exits(3).says("warning[torn-or-damaged]").says(&name);
    assert!(!folder.run("recover data --dry-run").exits(5).stdout.contains("pg_ctl start"));
}

#[test]
fn a_lost_tail_is_told_by_commit_bits_and_by_data_pages() {
    let folder = unpacked_as_it_is("commits");
    let at = Commits::find(&folder);
    at.wal.zero_from(at.inserts[1990]);
    folder.run("verify data --deep").exits(3);

    // A page as the last commit's insert would have left it.
    let mut page = folder.read("data/base/5/2615");
    page[..8].copy_from_slice(&at.commits[1999].rotate_left(32).to_le_bytes());
    folder.write("data/base/5/99999", &page);
    folder.run("verify data").exits(3);
    folder.run("verify data --deep").exits(4).says("error[missing-records]").says("base/5/99999");
    folder.write("data/base/5/99999_init", "");
    folder.run("verify data --deep").exits(3);

    folder.write("data/pg_xact/0000", [0b0101_0101; 700]);
    folder.run("verify data").exits(4).says("pg_xact");
}

#[test]
fn a_damaged_checkpoint_stops_the_start_and_is_restored_from_pg_control() {
    let (folder, at) = sample();
    let sound = tree(&folder.path("data/pg_wal"));
    for (bytes, code) in [(1, "flipped-bit"), (40, "damaged-checkpoint")] {
        (0..bytes).for_each(|byte| at.wal.flip(at.checkpoint + 40 + byte, 2));
        assert_damaged(&folder, &[code, "unreadable-checkpoint"]);
        assert_eq!(forecast(&folder, 4), (0, 2000));
        folder.run("recover data --dry-run").says("will not start").says("2000 intact commits");
        let forecast = folder.run("recover data --dry-run --format json").json();
        assert!(forecast["reset"].is_null(), "a reset is offered although a repair would do");
        folder.run("truncate data").exits(4);
        folder.run("repair data").exits(0);
        assert!(tree(&folder.path("data/pg_wal")) == sound);
    }
    // The server also reads the header of the checkpoint's segment.
    at.wal.flip(at.checkpoint / SEGMENT * SEGMENT + 25, 2);
    assert_damaged(&folder, &["damaged-header", "unreadable-checkpoint"]);
    folder.run("repair data").exits(0);
    at.wal.remove(at.checkpoint);
    assert_damaged(&folder, &["missing-segment", "unreadable-checkpoint"]);
}

#[test]
fn damage_before_the_checkpoint_does_not_hold_up_a_start() {
    let (folder, at) = sample();
    let first = lsn_of(&folder.run("dump data --limit 9 --format json").json_lines()[8]);
    at.wal.flip(first + 4, 1);
    folder.run("verify data").exits(4).says("before the checkpoint");
    assert_eq!(forecast(&folder, 0), (2000, 0));
}

#[test]
fn recycled_segments_and_a_record_cut_by_the_crash_are_honest_ends() {
    let (folder, at) = sample();
    let last = at.commits[1999];
    for ahead in 1..=2 {
        fs::copy(at.wal.file(at.commits[500]), at.wal.file(last + ahead * SEGMENT)).unwrap();
    }
    crate::stand_ins::hand_over(&at.wal.0);
    // Each page in turn is the first that was never written, and still holds an older segment's.
    for page in (last / PAGE - 12..=last / PAGE).rev().map(|number| number * PAGE) {
        at.wal.write(page, &at.wal.read(page - 2 * SEGMENT, SEGMENT - page % SEGMENT));
        assert_eq!(folder.run("verify data --format json").exits(3).codes(), ["needs-redo"]);
    }
    let kept = at.commits.iter().filter(|&lsn| lsn + 34 <= (last / PAGE - 12) * PAGE).count();
    assert_eq!(forecast(&folder, 0), (kept, 0));
}

#[test]
fn a_hole_below_the_minimum_recovery_point_stops_only_a_server_in_archive_recovery() {
    let (folder, at) = sample();
    // As a promotion leaves it, until the first checkpoint.
    let mut control = folder.read("data/global/pg_control");
    control[136..144].copy_from_slice(&at.commits[1999].to_le_bytes());
    let checksum = crc_fast::crc32_iscsi(&control[..288]);
    control[288..292].copy_from_slice(&checksum.to_le_bytes());
    folder.write("data/global/pg_control", control);
    at.wal.zero_page(at.commits[1990]);
    folder.run("verify data").exits(4).says("consistent only at");
    let will_start =
        || folder.run("recover data --dry-run --format json").json()["will_start"].clone();
    assert_eq!(will_start(), true);
    folder.write("data/recovery.signal", "");
    assert_eq!(will_start(), false);
}

#[test]
fn a_damaged_control_file_is_an_error() {
    let (folder, _) = sample();
    let mut control = folder.read("data/global/pg_control");
    control[33] ^= 1;
    folder.write("data/global/pg_control", control);
    assert_damaged(&folder, &["damaged-control-file"]);
    folder.run("recover data --dry-run").exits(4).says("does not reach 2000 intact commits");
    folder.run("dump data --tail 1").exits(0).says("COMMIT");
}
