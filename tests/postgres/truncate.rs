//! `truncate`: the segments before the checkpoint, and moving them away.

use std::fs;

use crate::sample::{entries, tree, unpacked};
use crate::support::{Folder, assert_fits_schema};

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
