//! The checkpoint record is rebuilt only where `pg_control` and its neighbours prove it.

use crate::forge::Forge;
use crate::sample::{Commits, PAGE, SEGMENT, Segments, errors, tree, unpacked};
use crate::support::Folder;

const SHUT_DOWN: u8 = 1;
const IN_PRODUCTION: u8 = 6;
const LENGTH: u64 = 114;

pub fn edit_control(folder: &Folder, edit: impl FnOnce(&mut [u8])) {
    let mut control = folder.read("data/global/pg_control");
    edit(&mut control);
    let checksum = crc_fast::crc32_iscsi(&control[..288]);
    control[288..292].copy_from_slice(&checksum.to_le_bytes());
    folder.write("data/global/pg_control", control);
}

/// A data directory whose shutdown checkpoint lies at `lsn`, with this many `commits` after it.
fn forged(lsn: u64, state: u8, commits: u32) -> (Folder, Segments) {
    let (folder, mut forge) = (unpacked("commits"), Forge::new(800));
    forge.fill_up_to(lsn);
    edit_control(&folder, |control| {
        control[..8].copy_from_slice(&7_u64.to_le_bytes());
        control[16] = state;
        [32, 40].into_iter().for_each(|at| control[at..][..8].copy_from_slice(&lsn.to_le_bytes()));
        forge.shutdown_checkpoint(&control[40..128]);
    });
    (800..800 + commits).for_each(|xid| forge.end(xid, true, &[]));
    std::fs::remove_dir_all(folder.path("data/pg_wal")).unwrap();
    forge.save(&folder.path("data/pg_wal"));
    let wal = Segments(folder.path("data/pg_wal"));
    (folder, wal)
}

fn erase(wal: &Segments, lsns: std::ops::Range<u64>) {
    lsns.for_each(|lsn| wal.write(lsn, &[0]));
}

#[track_caller]
fn assert_refused(folder: &Folder) {
    let before = tree(&folder.path("data"));
    folder.run("repair data").exits(4).says("unreadable-checkpoint");
    assert!(tree(&folder.path("data")) == before);
}

#[test]
fn an_online_checkpoint_is_rebuilt_byte_for_byte() {
    let folder = unpacked("commits");
    let (at, sound) = (Commits::find(&folder), tree(&folder.path("data/pg_wal")));
    for (bytes, with) in [(0..120, 0), (0..120, 0xAB), (0..24, 0), (8..60, 0xFF)] {
        at.wal.write(at.checkpoint + bytes.start as u64, &vec![with; bytes.len()]);
        let ran = folder.run("verify data --format json").exits(4);
        assert_eq!(errors(&ran), ["damaged-checkpoint", "unreadable-checkpoint"]);
        folder.run("repair data").exits(0).says("mended 1 fault");
        assert!(tree(&folder.path("data/pg_wal")) == sound, "{bytes:?}");
    }
}

#[test]
fn a_shutdown_checkpoint_is_rebuilt_wherever_it_lies_with_its_page_header() {
    let (page, segment) = (SEGMENT + 2 * PAGE, 2 * SEGMENT);
    // Its place, and the end of the hole, which begins there or with the header before it.
    let places = [
        (page + 800, page + 800..page + 800 + LENGTH),
        (page + 24, page..page + 24 + LENGTH),
        (page - 8, page - 8..page + 16 + LENGTH),
        (page - 64, page - 64..page - 40 + LENGTH),
        (page - 120, page - 120..page),
        (segment + 40, segment..segment + 40 + LENGTH),
        (segment - 16, segment - 16..segment + 24 + LENGTH),
    ];
    for (lsn, hole) in places {
        for (state, commits) in [(SHUT_DOWN, 0), (IN_PRODUCTION, 3)] {
            let (folder, wal) = forged(lsn, state, commits);
            let sound = tree(&wal.0);
            erase(&wal, hole.clone());
            folder.run("verify data").exits(4).says("`walmend repair data`");
            folder.run("repair data").exits(0).says("damaged-checkpoint");
            assert!(tree(&wal.0) == sound, "{lsn:X} in state {state}");
        }
    }
}

#[test]
fn a_hole_that_may_hold_more_than_the_checkpoint_is_left_alone() {
    let lsn = SEGMENT + PAGE + 800;
    // The record before it; the one after it; all after it, with its header and without.
    for hole in [lsn - 30..lsn + LENGTH, lsn..lsn + 140, lsn..lsn + PAGE, lsn + 30..lsn + PAGE] {
        let (folder, wal) = forged(lsn, IN_PRODUCTION, 5);
        erase(&wal, hole);
        assert_refused(&folder);
    }
    // Here the damage is seen to end within the record.
    let (folder, wal) = forged(lsn, IN_PRODUCTION, 0);
    erase(&wal, lsn..lsn + 60);
    folder.run("repair data").exits(0).says("damaged-checkpoint");
}

#[test]
fn another_servers_records_are_never_written_over() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    for lsn in [at.inserts[7], at.inserts[7] + 16, at.commits[7]] {
        edit_control(&folder, |control| control[32..40].copy_from_slice(&lsn.to_le_bytes()));
        let before = tree(&folder.path("data"));
        folder.run("repair data");
        assert!(tree(&folder.path("data")) == before);
    }
    // The record at its place is destroyed, but was a shorter one.
    erase(&at.wal, at.commits[7]..at.commits[7] + 34);
    assert_refused(&folder);
}
