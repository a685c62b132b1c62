//! What a repair creates has the right owner, survives interruption, and can be taken back.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use walmend::disk::{Disk, RealDisk};
use walmend::logs::OpenOptions;
use walmend::ops::recovery::RescueFile;
use walmend::ops::repair::Repair;
use walmend::ops::rescue;

use crate::checkpoint::edit_control;
use crate::copies::sample;
use crate::disk::{Call, HookedDisk, is_segment};
use crate::sample::{EMPTY_FOLDERS, entries, tree, unpacked_as_it_is};
use crate::support::Folder;

fn repair(disk: &dyn Disk, folder: &Folder) -> walmend::Result<Repair> {
    let options = OpenOptions { archive: Some(folder.path("copies")), ..OpenOptions::default() };
    walmend::ops::repair::repair(disk, &folder.path("data"), &options, RescueFile::Write)
}

/// The real disk, on which every change to a file below `data` fails from number `first` on.
fn failing_from(first: u32) -> HookedDisk {
    let changes = Arc::new(AtomicU32::new(0));
    HookedDisk::new(move |path, call| {
        let is_change = matches!(call, Call::Write | Call::Create | Call::Remove);
        let is_barrier = path.to_string_lossy().contains("postmaster.pid");
        match is_change && !is_barrier && changes.fetch_add(1, Relaxed) >= first {
            true => Err(io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    })
}

fn rescue_files(folder: &Folder) -> Vec<PathBuf> {
    let is_rescue = |path: &PathBuf| path.to_string_lossy().contains(".rescue.");
    entries(&folder.path("data")).into_iter().filter(is_rescue).collect()
}

#[test]
fn new_folders_and_segments_belong_to_the_data_directorys_owner() {
    let (folder, at, _) = sample();
    let (data, all) = (folder.path("data"), entries(&folder.path("data")));
    for name in EMPTY_FOLDERS.split_whitespace().chain(["pg_logical", "pg_wal"]) {
        fs::remove_dir_all(data.join(name)).unwrap();
    }
    fs::set_permissions(&data, fs::Permissions::from_mode(0o750)).unwrap();
    if nix::unistd::geteuid().is_root() {
        std::os::unix::fs::chown(&data, Some(65534), Some(65534)).unwrap();
    }
    let (bare, owner) = (entries(&data), data.metadata().unwrap());
    folder.run("repair data --archive copies").exits(0).says("pg_notify: missing-folder");
    let access =
        |path: &Path| path.metadata().map(|it| (it.uid(), it.gid(), it.mode() & 0o777)).unwrap();
    for name in EMPTY_FOLDERS.split_whitespace().chain(["pg_wal"]) {
        assert_eq!(access(&data.join(name)), (owner.uid(), owner.gid(), 0o750), "{name}");
    }
    for path in [at.wal.file(at.checkpoint), data.join("pg_wal.rescue.1")] {
        assert_eq!(access(&path), (owner.uid(), owner.gid(), 0o640), "{path:?}");
    }
    assert_eq!(entries(&data).len(), all.len() + 1);

    // What someone else has put there is not removed.
    folder.write("data/pg_stat/mine", "");
    folder.run("revert data/pg_wal.rescue.1").exits(1).says("pg_stat has changed");
    fs::remove_file(data.join("pg_stat/mine")).unwrap();
    assert!(
        folder
            .run("verify data/pg_wal.rescue.1 --format json")
            .codes()
            .iter()
            .all(|it| !it.ends_with("rescue"))
    );
    folder.run("revert data/pg_wal.rescue.1").exits(0);
    folder.run("revert data/pg_wal.rescue.1").exits(0).says("already as it was");
    fs::remove_file(data.join("pg_wal.rescue.1")).unwrap();
    assert_eq!(entries(&data), bare);
}

#[test]
fn after_an_interruption_anywhere_a_rerun_finishes_and_all_can_be_reverted() {
    let (folder, at, _) = sample();
    let sound = tree(&at.wal.0);
    fs::remove_dir(folder.path("data/pg_notify")).unwrap();
    at.wal.zero_page(at.commits[1300]);
    at.wal.remove(at.commits[1999]);
    let damaged = tree(&folder.path("data"));
    for first in 0.. {
        let interrupted = repair(&failing_from(first), &folder);
        let done = interrupted.as_ref().map(|it| it.outcome.clone());
        let done = done.unwrap_or_else(|_| repair(&RealDisk, &folder).unwrap().outcome);
        assert!(tree(&at.wal.0) == sound && folder.path("data/pg_notify").is_dir(), "{first}");
        // A rerun that finds nothing left to do names no rescue file. The failure has.
        let way_back = if done.way_back.is_empty() { rescue_files(&folder) } else { done.way_back };
        for path in way_back {
            if rescue::revert(&failing_from(first % 6), &path, None).is_err() {
                rescue::revert(&RealDisk, &path, None).unwrap();
            }
        }
        rescue_files(&folder).iter().for_each(|path| fs::remove_file(path).unwrap());
        assert!(tree(&folder.path("data")) == damaged, "{first}");
        assert!(!folder.path("data/pg_notify").exists(), "{first}");
        if interrupted.is_ok() {
            assert!(first > 8);
            break;
        }
    }
}

#[test]
fn a_copy_that_changes_after_it_was_checked_is_not_written() {
    let (folder, at, copies) = sample();
    (500..2000)
        .step_by(450)
        .for_each(|index| drop(fs::remove_file(at.wal.file(at.commits[index]))));
    let (before, spoilt) = (tree(&at.wal.0), copies.file(at.commits[1000]));
    let rescue_file = folder.path("data/pg_wal.rescue.1");
    let disk = HookedDisk::new(move |path, call| {
        if let Call::Read(_, bytes) = call
            && is_segment(path)
            && path == spoilt
            && rescue_file.exists()
        {
            bytes.iter_mut().skip(5000).take(1).for_each(|byte| *byte ^= 1);
        }
        Ok(())
    });
    let error = repair(&disk, &folder).err().unwrap();
    assert!(error.message().contains("read differently"), "{error}");
    assert!(!at.wal.file(at.commits[1000]).exists());
    folder.run("verify data").exits(4).says("missing-segment");
    folder.run("revert data/pg_wal.rescue.1").exits(0);
    assert!(tree(&at.wal.0) == before);
}

#[test]
fn nothing_is_reverted_once_a_server_has_written_pg_control() {
    let (folder, at, _) = sample();
    at.wal.flip(at.insert_near(1000).1 + 100, 3);
    folder.run("repair data").exits(0);
    let (mended, control) = (tree(&at.wal.0), folder.read("data/global/pg_control"));
    let touch = |name: &str| {
        let file = fs::File::options().write(true).open(folder.path(name)).unwrap();
        file.set_modified(SystemTime::now() + Duration::from_secs(1)).unwrap();
    };
    let assert_refused = || {
        folder.run("revert data/pg_wal.rescue.1").exits(1).says("a server has run");
        folder.run("verify data/pg_wal.rescue.1").says("outdated-rescue");
        assert!(tree(&at.wal.0) == mended);
    };
    touch("data/global/pg_control");
    assert_refused();
    // As a copy that keeps no times leaves it.
    touch("data/PG_VERSION");
    edit_control(&folder, |control| control[16] = 4);
    assert_refused();
    folder.write("data/global/pg_control", control);
    folder.run("revert data/pg_wal.rescue.1").exits(0);
}

#[test]
fn the_golden_rescue_file_with_created_files_reverts() {
    let folder = unpacked_as_it_is("../golden/created");
    EMPTY_FOLDERS
        .split_whitespace()
        .for_each(|it| fs::create_dir_all(folder.path("data").join(it)).unwrap());
    fs::create_dir(folder.path("data/pg_wal/archive_status")).unwrap();
    folder.run("revert data/pg_wal.rescue.1").exits(0);
    assert!(!folder.path("data/pg_wal").exists() && !folder.path("data/pg_notify").exists());
    assert!(folder.path("data/pg_serial").exists());
}
