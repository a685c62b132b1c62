//! The simulated disk does all that its assumptions allow, and nothing else.

use std::collections::BTreeSet;
use std::path::Path;

use walmend::disk::sim::{Fault, SimDisk, Survival};
use walmend::disk::{Disk, IfExists, LockedFile, Source};

fn disk_with(bytes: Vec<u8>) -> (SimDisk, LockedFile) {
    let disk = SimDisk::new();
    disk.put("f", bytes);
    let file = LockedFile::open_locked(&disk, Path::new("f")).unwrap();
    (disk, file)
}

fn outcomes(disk: &SimDisk) -> impl Iterator<Item = SimDisk> {
    (0..400).map(|seed| disk.after_crash(Survival::Seeded(seed)))
}

#[test]
fn unsynced_sectors_are_kept_lost_or_garbled_in_any_order_and_only_where_written() {
    let (disk, file) = disk_with(vec![1; 2048]);
    file.write_all(&[2; 600], 300).unwrap();
    let state = |bytes: &[u8]| match bytes {
        _ if bytes.iter().all(|&byte| byte == 1) => "lost",
        _ if bytes.iter().all(|&byte| byte == 2) => "kept",
        _ => "garbled",
    };
    let mut seen = BTreeSet::new();
    for bytes in outcomes(&disk).map(|crashed| crashed.get("f").unwrap()) {
        assert_eq!(
            (bytes.len(), state(&bytes[..300]), state(&bytes[900..])),
            (2048, "lost", "lost")
        );
        seen.insert((state(&bytes[300..512]), state(&bytes[512..900])));
    }
    assert_eq!(seen.len(), 9, "{seen:?}");

    file.sync().unwrap();
    assert!(!disk.has_unsynced());
    assert!(outcomes(&disk).all(|crashed| crashed.files() == disk.files()));
}

#[test]
fn a_length_change_may_be_lost() {
    let (disk, file) = disk_with(vec![1; 100]);
    file.set_size(10).unwrap();
    file.set_size(50).unwrap();
    let seen: BTreeSet<_> = outcomes(&disk).map(|crashed| crashed.get("f").unwrap()).collect();
    let regrown = [vec![1; 10], vec![0; 40]].concat();
    assert_eq!(seen, [vec![1; 100], vec![1; 10], regrown].into());
}

#[test]
fn names_are_durable_only_after_a_sync_of_their_own_folder() {
    let disk = SimDisk::new();
    disk.put("d/old", "old");
    let new =
        LockedFile::new("d/new", disk.create(Path::new("d/new"), Default::default()).unwrap());
    new.write_all(b"new", 0).unwrap();
    new.sync().unwrap();
    disk.rename(Path::new("d/new"), Path::new("./d/../d/old"), IfExists::Replace).unwrap();
    let contents = || outcomes(&disk).map(|c| c.get("d/old").unwrap()).collect::<BTreeSet<_>>();
    disk.sync_folder(Path::new(".")).unwrap();
    assert_eq!(contents(), [b"old".to_vec(), b"new".to_vec()].into());
    disk.sync_folder(Path::new("d")).unwrap();
    assert_eq!(contents(), [b"new".to_vec()].into());
}

#[test]
fn a_killed_process_leaves_its_writes_unsynced_and_its_locks_free() {
    let (disk, file) = disk_with(vec![1]);
    file.write_all(&[2], 0).unwrap();
    assert!(LockedFile::open_locked(&disk, Path::new("f")).is_err());
    let next = disk.snapshot();
    assert!(LockedFile::open_locked(&next, Path::new("f")).is_ok());
    assert_eq!(next.get("f").unwrap(), [2]);
    assert_eq!(next.after_crash(Survival::Nothing).get("f").unwrap(), [1]);
}

#[test]
fn a_second_sync_does_not_save_what_a_failed_one_dropped() {
    let (disk, file) = disk_with(vec![1; 1 << 16]);
    disk.fail_at(1, Fault::Io);
    let handle = disk.open_write(Path::new("f")).unwrap();
    file.write_all(&[2; 1 << 16], 0).unwrap();
    assert_eq!(handle.sync().unwrap_err().raw_os_error(), Some(5));
    handle.sync().unwrap();
    assert_eq!(disk.get("f").unwrap(), [2; 1 << 16]);
    assert_ne!(disk.after_crash(Survival::Nothing).get("f").unwrap(), [2; 1 << 16]);
}

#[test]
fn short_calls_are_finished_by_the_handles() {
    let (disk, file) = disk_with(Vec::new());
    disk.shorten_calls(1);
    let bytes: Vec<u8> = (0..=255).collect();
    for round in 0..20 {
        file.write_all(&bytes, round * 256).unwrap();
    }
    assert!(disk.steps() > 20);
    assert_eq!(file.read_vec(0, 9999).unwrap(), bytes.repeat(20));
}

#[test]
fn an_unreadable_sector_gives_eio_until_it_is_rewritten() {
    let (disk, file) = disk_with(vec![1; 2048]);
    disk.make_unreadable("f", 600..601);
    let source = Source::open(&disk, Path::new("f")).unwrap();
    let read = |offset| source.file().read_at(&mut [0; 2048], offset).map_err(|e| e.raw_os_error());
    assert_eq!(
        [read(0), read(512), read(1023), read(1024)],
        [Ok(512), Err(Some(5)), Err(Some(5)), Ok(1024)]
    );
    file.write_all(&[0; 512], 512).unwrap();
    assert_eq!(read(0), Ok(2048));
}

#[test]
fn a_recording_holds_the_disk_before_each_step() {
    let (disk, file) = disk_with(vec![0]);
    disk.record();
    file.write_all(&[1], 0).unwrap();
    file.sync().unwrap();
    let seen = |disk: &SimDisk| (disk.get("f").unwrap()[0], disk.has_unsynced());
    let history: Vec<_> = disk.take_history().iter().map(seen).collect();
    assert_eq!(history, [(0, false), (1, true), (1, false)]);
}
