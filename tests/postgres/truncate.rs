//! `truncate`: the segments before the checkpoint, and moving them away.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::{fs, io};

use walmend::ops::truncate::{TruncateOptions, truncate};

use crate::disk::{Call, HookedDisk};
use crate::interlock::move_old_segments;
use crate::sample::{entries, lsn_of, position, tree, unpacked};
use crate::support::skip::has_root;
use crate::support::{Folder, Ran, assert_fits_schema};

/// A sample whose checkpoint lies in its last segment, and the names of those before that.
fn sample() -> (Folder, Vec<String>) {
    let folder = unpacked("15");
    let names = entries(&folder.path("data/pg_wal"))
        .into_iter()
        .map(|it| it.file_name().unwrap().to_str().unwrap().to_owned());
    let mut old = Vec::from_iter(names);
    old.pop();
    assert!(old.len() >= 2);
    fs::create_dir(folder.path("data/pg_wal/archive_status")).unwrap();
    (folder, old)
}

#[test]
fn only_what_nothing_holds_is_moved() {
    let (folder, old) = sample();
    let (held, free) = old.split_last().unwrap();
    folder.write(&format!("data/pg_wal/archive_status/{held}.ready"), "");
    // Where the server archives, a segment with no mark is not archived either.
    folder.run("truncate data").exits(0).says("Nothing can be moved");
    free.iter().for_each(|it| folder.write(&format!("data/pg_wal/archive_status/{it}.done"), ""));
    let before = tree(&folder.path("data"));
    folder.run("truncate data").exits(0).says("held by the archiver");
    folder.run("truncate data --compact").exits(1).says("never simply deletes");
    folder.run("truncate data --compact --archive away --dry-run").exits(0).says("Would move");
    assert!(tree(&folder.path("data")) == before && !folder.path("away").exists());

    assert_fits_schema(
        "truncate-segments",
        &folder.run("truncate data --compact --archive away --format json").exits(0),
    );
    let original = |name: &String| &before.iter().find(|(path, _)| path.ends_with(name)).unwrap().1;
    assert!(tree(&folder.path("away")).iter().map(|file| &file.1).eq(free.iter().map(original)));
    assert_eq!(tree(&folder.path("data")).len(), before.len() - 2 * free.len());
    folder.run("verify data").exits(3);
    folder.run("verify away").exits(0);
}

#[test]
fn nothing_is_moved_while_a_slot_cannot_be_read() {
    let (folder, _) = sample();
    fs::create_dir_all(folder.path("data/pg_replslot/standby")).unwrap();
    folder.write("data/pg_replslot/standby/state", [1; 200]);
    folder.run("truncate data --compact --archive away").exits(4).says("slot's state");
    assert!(!folder.path("away").exists());
}

#[test]
fn no_segment_is_removed_on_the_strength_of_a_false_copy() {
    let (folder, old) = sample();
    let before = tree(&folder.path("data"));
    let original = folder.path(format!("data/pg_wal/{}", old[0]));
    let copy = folder.path(format!("away/{}", old[0]));
    let refused = |archive: &str| {
        folder.run(&format!("truncate data --compact --archive {archive}")).exits(1);
        assert!(tree(&folder.path("data")) == before, "{archive}");
    };
    std::os::unix::fs::symlink("data/pg_wal", folder.path("link")).unwrap();
    ["data/pg_wal", "link", "data/pg_wal/old", "no/such/folder"].into_iter().for_each(refused);
    fs::create_dir(folder.path("away")).unwrap();
    std::os::unix::fs::symlink(&original, &copy).unwrap();
    refused("away");
    fs::remove_file(&copy).unwrap();
    fs::write(&copy, vec![0; 1 << 20]).unwrap();
    refused("away");

    // What an interrupted run leaves.
    fs::copy(&original, &copy).unwrap();
    folder.run("truncate data --compact --archive away").exits(0);
    assert_eq!(entries(&folder.path("away")).len(), old.len());
}

fn mark(folder: &Folder, name: &str, suffix: &str) -> PathBuf {
    let path = folder.path(format!("data/pg_wal/archive_status/{name}.{suffix}"));
    fs::write(&path, "").unwrap();
    path
}

/// Fails the removal of the file whose name ends in `name`, as a kill just before it would.
fn interrupted_at(name: String) -> HookedDisk {
    HookedDisk::new(move |path, call| match call {
        Call::Remove if path.ends_with(&name) => Err(io::Error::other("killed")),
        _ => Ok(()),
    })
}

#[test]
fn a_second_forced_run_hands_on_what_the_first_had_moved() {
    let (folder, old) = sample();
    let marks = Vec::from_iter(old.iter().map(|name| mark(&folder, name, "ready")));
    let before = tree(&folder.path("data"));
    let held = folder.run("truncate data --compact --archive away").exits(0).says("--force");
    assert!(held.stdout.starts_with("Nothing was freed: every old segment is held"), "{held:?}");
    folder.run("truncate data --force").exits(2);

    let archive = Some(folder.path("away"));
    let options = TruncateOptions { compact: true, archive, force: true, ..Default::default() };
    let error = truncate(&interrupted_at(old[1].clone()), &folder.path("data"), &options).err();
    assert!(error.unwrap().advice().contains("must be handed on"));
    folder.run("truncate data").exits(0).says("The archive will have a gap").says(&old[0]);

    let ran = folder.run("truncate data --compact --archive away --force --format json").exits(0);
    assert_fits_schema("truncate-segments", &ran);
    assert_eq!(entries(&folder.path("away")).len(), old.len());
    assert_eq!(ran.json()["archive_on_same_disk"], true);
    // A start would have dropped these.
    marks.iter().for_each(|mark| fs::remove_file(mark).unwrap());
    for command in ran.json()["steps"][0]["commands"].as_array().unwrap() {
        Ran::of(Command::new("sh").args(["-c", command.as_str().unwrap()]), b"").exits(0);
    }
    assert!(tree(&folder.path("data")) == before);
    folder.run("truncate data --compact --archive away --force").exits(0).says("2 links");
    assert!(tree(&folder.path("data")) == before);
}

#[test]
fn force_takes_nothing_from_a_backup() {
    let (folder, old) = sample();
    let listed = folder.run("truncate data --format json").json();
    let first = folder.run("dump data --limit 1 --format json").json();
    let (start, checkpoint) = (position(lsn_of(&first)), listed["checkpoint"].as_u64().unwrap());
    let label = format!(
        "START WAL LOCATION: {start} (file {})\nCHECKPOINT LOCATION: {}\nSTART TIMELINE: 1\n",
        old[0],
        position(checkpoint)
    );
    folder.write("data/backup_label", label);
    let before = tree(&folder.path("data"));
    folder.run("truncate data --compact --archive away --force").exits(0).says("Nothing was freed");
    assert!(tree(&folder.path("data")) == before);
}

#[test]
fn a_marker_that_outlives_its_segment_goes_with_the_next_run() {
    let (folder, old) = sample();
    let marks = Vec::from_iter(old.iter().map(|name| mark(&folder, name, "done")));
    let killed = interrupted_at(format!("{}.done", old[old.len() - 1]));
    move_old_segments(&killed, &folder.path("data"), &folder.path("away")).unwrap_err();
    assert!(marks[old.len() - 1].exists());
    folder.run("truncate data --compact --archive away").exits(0);
    assert!(entries(&folder.path("data/pg_wal/archive_status")).is_empty());
}

#[test]
fn the_folder_that_root_makes_belongs_to_the_servers_user() {
    if has_root() {
        let (folder, _) = sample();
        std::os::unix::fs::chown(folder.path("data/pg_wal"), Some(70), Some(71)).unwrap();
        folder.run("truncate data --compact --archive away").exits(0);
        let made = folder.path("away").metadata().unwrap();
        assert_eq!((made.uid(), made.gid()), (70, 71));
    }
}
