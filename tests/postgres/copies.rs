//! `--archive`: which copies are taken, which are turned down, and what the reports say.

use std::fs;
use std::io::Write;
use std::path::Path;

use crate::forge::Forge;
use crate::sample::{
    Commits, PAGE, SEGMENT, Segments, entries, errors, segment_name, tree, unpacked,
};
use crate::support::{Folder, assert_fits_schema};

/// The 2,000 commits, with a copy of every segment in `copies`.
pub fn sample() -> (Folder, Commits, Segments) {
    let folder = unpacked("commits");
    let (at, copies) = (Commits::find(&folder), Segments(folder.path("copies")));
    copy_files(&at.wal.0, &copies.0);
    (folder, at, copies)
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in entries(from) {
        fs::copy(&path, to.join(path.file_name().unwrap())).unwrap();
    }
}

/// Changes the time of the commit at `lsn`, as another server would have written it.
fn diverge(wal: &Segments, lsn: u64) {
    let mut record = wal.read(lsn, 34);
    record[27] ^= 0x55;
    let checksum = crc_fast::crc32_iscsi(&[&record[24..], &record[..20]].concat());
    record[20..24].copy_from_slice(&checksum.to_le_bytes());
    wal.write(lsn, &record);
}

fn commit_in(at: &Commits, segment_of: u64) -> u64 {
    let fits = |lsn: &&u64| **lsn / SEGMENT == segment_of / SEGMENT && **lsn % PAGE < PAGE - 40;
    *at.commits.iter().filter(fits).nth(5).unwrap()
}

#[track_caller]
fn assert_turned_down(folder: &Folder, why: &str) {
    let before = tree(&folder.path(""));
    let ran = folder.run("repair data --archive copies").says("unusable-copy").says(why);
    assert!(!ran.stdout.contains("walmend repair"), "{}", ran.stdout);
    assert!(tree(&folder.path("")) == before);
}

#[test]
fn every_kind_of_hole_is_filled_and_reverted() {
    type Harm = fn(&Commits, u64);
    let harms: [Harm; 8] = [
        |at, lsn| at.wal.zero_page(lsn),
        |at, lsn| at.wal.remove(lsn),
        |at, lsn| at.wal.cut(lsn),
        |at, lsn| at.wal.write(lsn / SEGMENT * SEGMENT + 24, b"stranger"),
        |at, lsn| drop(fs::copy(at.wal.file(lsn - SEGMENT), at.wal.file(lsn))),
        |at, lsn| [lsn, lsn + SEGMENT].into_iter().for_each(|it| at.wal.remove(it)),
        |at, _| at.wal.zero_page(at.checkpoint),
        |at, _| at.wal.remove(at.checkpoint),
    ];
    let (folder, at, _) = sample();
    let sound = tree(&at.wal.0);
    for (index, harm) in harms.into_iter().enumerate() {
        harm(&at, at.commits[700]);
        let damaged = tree(&at.wal.0);
        let ran = folder.run("repair data --archive copies --format json").exits(0);
        assert_fits_schema("repair", &ran);
        assert!(tree(&at.wal.0) == sound && ran.codes().is_empty(), "{index}: {}", ran.stdout);
        folder.run(&format!("revert {}", ran.json()["rescue"].as_str().unwrap())).exits(0);
        assert!(tree(&at.wal.0) == damaged, "{index}");
        sound.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    }
}

#[test]
fn any_layout_will_do_and_only_the_needed_segment_must_be_there() {
    let (folder, at, copies) = sample();
    let (lsn, sound) = (at.commits[1000], tree(&at.wal.0));
    let (name, plain) = (segment_name(1, lsn), fs::read(copies.file(lsn)).unwrap());
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&plain).unwrap();
    let (gzip, sum) = (gzip.finish().unwrap(), "0123456789".repeat(4));
    let repository = format!("repo/archive/main/15-1/{}/{name}", &name[..16]);
    let mut damaged = plain.clone();
    damaged[500_000..501_000].fill(7);
    let layouts = [
        vec![(format!("flat/{name}"), &plain)],
        vec![(format!("receiver/{name}.gz.partial"), &gzip)],
        vec![(format!("standby/pg_wal/{name}"), &plain)],
        vec![(format!("{repository}-{sum}"), &damaged), (format!("{repository}-{sum}.gz"), &gzip)],
    ];
    for files in layouts {
        for (path, bytes) in &files {
            fs::create_dir_all(folder.path(path).parent().unwrap()).unwrap();
            folder.write(path, bytes);
        }
        at.wal.remove(lsn);
        let top = files[0].0.split('/').next().unwrap();
        folder.run(&format!("repair data --archive {top}")).exits(0).says("missing-segment");
        assert!(tree(&at.wal.0) == sound, "{top}");
    }
}

#[test]
fn a_lagging_standby_gives_only_the_damaged_pages() {
    let (folder, at, copies) = sample();
    let (sound, lag) = (tree(&at.wal.0), at.inserts[1980]);
    // Beyond what it has received, its file still holds an older segment.
    copies.write(lag, &copies.read(lag - 2 * SEGMENT, SEGMENT - lag % SEGMENT));
    at.wal.zero_page(at.commits[1960]);
    assert_eq!(at.commits[1960] / SEGMENT, lag / SEGMENT);
    folder.run("repair data --archive copies").exits(0);
    assert!(tree(&at.wal.0) == sound);
    at.wal.zero_page(lag);
    assert_turned_down(&folder, "short of the records that are needed");
}

#[test]
fn copies_that_do_not_continue_this_wal_are_turned_down() {
    type Harm = fn(&Commits, &Segments, u64);
    let cases: [(Harm, &str); 7] = [
        (|_, copies, lsn| copies.remove(lsn), "is not among them"),
        (|_, copies, lsn| copies.cut(lsn), "cut short"),
        (|_, copies, lsn| copies.zero_page(lsn), "damaged too"),
        (
            |_, copies, lsn| copies.write(lsn / SEGMENT * SEGMENT + 24, b"stranger"),
            "another cluster",
        ),
        (|_, it, lsn| drop(fs::copy(it.file(lsn - SEGMENT), it.file(lsn))), "not its own"),
        (|at, copies, lsn| diverge(copies, commit_in(at, lsn - SEGMENT)), "diverged"),
        (|at, copies, lsn| diverge(copies, commit_in(at, lsn + SEGMENT)), "diverged"),
    ];
    let (folder, at, copies) = sample();
    let (lsn, sound) = (at.commits[1000], tree(&copies.0));
    at.wal.remove(lsn);
    for (harm, why) in cases {
        harm(&at, &copies, lsn);
        assert_turned_down(&folder, why);
        folder.run("verify data --archive copies").exits(4).says(why).says("do not cure");
        sound.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    }
    // Alone, the copy is tied to this WAL only by the records that run into it and out of it.
    sound
        .iter()
        .filter(|it| it.0 != copies.file(lsn))
        .for_each(|it| fs::remove_file(&it.0).unwrap());
    copies.write(lsn / SEGMENT * SEGMENT + SEGMENT - 8, b"diverged");
    assert_turned_down(&folder, "diverged");
}

#[test]
fn all_of_pg_wal_is_taken_once_it_holds_the_checkpoint() {
    let (folder, at, copies) = sample();
    let needed = |it: &(std::path::PathBuf, _)| it.0 >= at.wal.file(at.checkpoint);
    let sound = Vec::from_iter(tree(&at.wal.0).into_iter().filter(needed));
    fs::remove_dir_all(&at.wal.0).unwrap();
    let control = folder.read("data/global/pg_control");
    crate::checkpoint::edit_control(&folder, |control| control[104] ^= 1);
    assert_turned_down(&folder, "do not hold this server's checkpoint");
    folder.write("data/global/pg_control", control);

    std::os::unix::fs::symlink("../unmounted", &at.wal.0).unwrap();
    folder.run("repair data --archive copies").exits(4).says("Mount the volume");
    fs::remove_file(&at.wal.0).unwrap();

    folder.run("repair data --archive copies").exits(0).says("2000 commits").says("end-of-copy");
    assert!(tree(&at.wal.0) == sound);
    folder.run("revert data/pg_wal.rescue.1").exits(0).says("removed");
    assert!(!at.wal.0.exists());

    // Whole segments before a gap are taken, and the gap stays an error.
    copies.remove(at.commits[1300]);
    folder.run("repair data --archive copies").exits(4).says("cannot be joined");
    assert!(tree(&at.wal.0) == sound[..sound.len() - 3]);
}

#[test]
fn a_lost_tail_that_nothing_else_shows_is_found_and_taken() {
    let (folder, at, _) = sample();
    let (sound, lsn) = (tree(&at.wal.0), at.inserts[1990]);
    at.wal.zero_from(lsn);
    folder.run("recover --dry-run data").exits(0);
    folder.run("recover --dry-run data --archive copies").exits(4).says("with 10 commits");
    folder.run("repair data --archive copies").exits(0).says("end-of-copy");
    assert!(tree(&at.wal.0) == sound);

    // In a recycled segment, no old record may seem to follow the new ones.
    let page = lsn / PAGE * PAGE;
    at.wal.write(page, &at.wal.read(page - 2 * SEGMENT, SEGMENT - page % SEGMENT));
    folder.run("repair data --archive copies").exits(0);
    folder.run("recover --dry-run data").exits(0).says("It keeps 2000 commits");
    assert_eq!(
        folder.run("verify data --archive copies --format json").exits(3).codes(),
        ["needs-redo"]
    );
}

#[test]
fn a_standby_takes_no_more_than_it_needs() {
    let (folder, at, _) = sample();
    let consistent = at.inserts[700];
    crate::checkpoint::edit_control(&folder, |control| {
        control[16] = 5;
        control[136..144].copy_from_slice(&consistent.to_le_bytes());
    });
    folder.write("data/standby.signal", "");
    entries(&at.wal.0).iter().for_each(|path| fs::remove_file(path).unwrap());
    folder.run("repair data --archive copies").exits(0).says("700 commits");
    assert_eq!(entries(&at.wal.0).last(), Some(&at.wal.file(consistent)));
}

#[test]
fn verify_and_the_dry_run_say_what_a_repair_would_cure_and_write_nothing() {
    let (folder, at, copies) = sample();
    at.wal.zero_page(at.commits[300]);
    at.wal.remove(at.commits[1300]);
    folder.run("verify data").exits(4).says("`walmend repair --archive DIR data`");
    for (command, schema) in [("verify", "verify"), ("recover --dry-run", "recover-forecast")] {
        let before = tree(&folder.path(""));
        let ran = folder.run(&format!("{command} data --archive copies")).exits(4);
        ran.says("`walmend repair data --archive copies` cures").says("would lose no commit");
        let ran = folder.run(&format!("{command} data --archive copies --format json"));
        assert_eq!(errors(&ran), ["damaged-records", "lost-commits", "missing-segment"]);
        assert_fits_schema(schema, &ran);
        assert!(tree(&folder.path("")) == before);
    }
    copies.remove(at.commits[1300]);
    let behind =
        at.commits.iter().filter(|&lsn| lsn / SEGMENT > at.commits[1300] / SEGMENT).count();
    let ran = folder.run("verify data --archive copies").exits(4).says("cures this");
    ran.says("do not cure this").says("cure only a part").says(&format!("drop {behind} intact"));

    folder.run("verify data --archive nowhere").exits(1).says("nowhere");
    folder.run("verify data --archive data").exits(2).says("the WAL itself");
    folder.run("repair data --archive data/PG_VERSION").exits(2).says("not a folder");
}

#[test]
fn an_archive_is_mended_from_another_history_included() {
    let folder = unpacked("archive");
    copy_files(&folder.path("data"), &folder.path("copies"));
    let sound = tree(&folder.path("data"));
    let segments =
        Vec::from_iter(sound.iter().map(|it| &it.0).filter(|it| it.extension().is_none()));
    let history = folder.path("data/00000002.history");
    [segments[2], &history].into_iter().for_each(|path| fs::remove_file(path).unwrap());
    let text = String::from_utf8(folder.read("copies/00000002.history")).unwrap();
    folder.write("copies/00000002.history", "1\t0/FF000028\tno recovery target specified\n");
    folder.run("repair data --dry-run --archive copies").exits(4).says("does not fork at");
    folder.write("copies/00000002.history", text);
    folder.run("repair data --archive copies").exits(0).says("broken-history");
    assert!(tree(&folder.path("data")) == sound);
    folder.run("revert data.rescue.1").exits(0);
    assert!(!history.exists() && !segments[2].exists());
}

#[test]
fn more_segments_than_a_rescue_file_takes_get_several() {
    let (folder, mut forge) = (Folder::new(), Forge::new(800));
    for xid in 800..1005 {
        forge.end(xid, true, &[]);
        forge.switch();
    }
    fs::create_dir(folder.path("standby")).unwrap();
    forge.save(&folder.path("standby/pg_wal"));
    fs::create_dir(folder.path("pg_wal")).unwrap();
    let first = format!("pg_wal/{}", segment_name(1, SEGMENT));
    folder.write(&first, folder.read(&format!("standby/{first}")));
    let ran = folder.run("repair pg_wal --archive standby --format json").exits(0);
    assert_eq!(entries(&folder.path("pg_wal")).len(), 205);
    let way_back = ran.json()["way_back"].as_array().unwrap().clone();
    let [newer, older] = [0, 1].map(|index| way_back[index].as_str().unwrap());
    folder.run(&format!("revert {newer}")).exits(0).says(older);
    folder.run(&format!("revert {older}")).exits(0);
    assert_eq!(entries(&folder.path("pg_wal")), [folder.path(first)]);
}
