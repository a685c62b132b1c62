//! What may be named as the log, and what is refused.

use std::fs;
use std::sync::{Arc, Mutex};

use walmend::engines;
use walmend::logs::{OpenOptions, Scan, go_on_if};

use crate::disk::{Call, HookedDisk};
use crate::sample::{Commits, SEGMENT, Segments, entries, lsn_of, unpacked};

#[test]
fn a_wal_folder_a_link_and_a_lone_segment_are_logs() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    folder.run("verify data/pg_wal").exits(3);
    let lone = at.wal.file(at.commits[1000]);
    let bytes = fs::read(&lone).unwrap();
    folder.write("renamed", &bytes);
    let within =
        at.commits.iter().filter(|&lsn| lsn / SEGMENT == at.commits[1000] / SEGMENT).count();
    for log in [lone.to_str().unwrap(), "renamed", "-"] {
        let ran = folder.pipe(&bytes, &format!("dump {log} --type commit --format json")).exits(0);
        assert_eq!(ran.json_lines().len(), within, "{log}");
        folder.pipe(&bytes, &format!("verify {log}")).exits(0);
    }
    folder.run("dump renamed --data data --limit 2").says("public.t");

    fs::rename(folder.path("data/pg_wal"), folder.path("elsewhere")).unwrap();
    std::os::unix::fs::symlink("../elsewhere", folder.path("data/pg_wal")).unwrap();
    folder.run("recover data --dry-run").exits(0).says("2000 commits");
    fs::remove_dir_all(folder.path("elsewhere")).unwrap();
    folder.run("verify data").exits(4).says("unmounted-volume").says("../elsewhere");
}

#[test]
fn other_versions_byte_orders_and_compression_are_refused_by_name() {
    let folder = unpacked("shop");
    let segment = entries(&folder.path("data/pg_wal")).remove(0);
    let (name, sound) =
        (segment.file_name().unwrap().to_str().unwrap(), fs::read(&segment).unwrap());
    let refused = |bytes: &[u8], words: &str| {
        folder.write(name, bytes);
        folder.run(&format!("dump {name}")).exits(1).says(words);
    };
    let with_magic = |magic: u16| {
        let mut bytes = sound.clone();
        bytes.chunks_mut(8192).for_each(|page| page[..2].copy_from_slice(&magic.to_le_bytes()));
        bytes
    };
    refused(&with_magic(0xD101), "PostgreSQL 12");
    refused(&with_magic(0xD130), "page magic D130");
    let mut swapped = with_magic(0x10D1);
    [2..4, 4..8, 8..16, 24..32, 32..36, 36..40]
        .into_iter()
        .for_each(|field| swapped[field].reverse());
    refused(&swapped, "big-endian");
    refused(b"\xfd7zXZ\0and so on", "xz");
    refused(&[0x55; 20_000], "encrypted");

    let other = unpacked("commits");
    folder
        .run(&format!("dump data --data {}", other.path("data").display()))
        .exits(1)
        .says("not a data directory of");
}

#[test]
fn a_wild_length_or_a_wide_gap_costs_no_memory_or_time() {
    let folder = unpacked("commits");
    let at = Commits::find(&folder);
    at.wal.write(at.inserts[5], &0x3FFF_FFF0u32.to_le_bytes());
    let far = Segments(folder.path("data/pg_wal"));
    let mut page = far.read(at.commits[1000] / SEGMENT * SEGMENT, SEGMENT);
    page[8..16].copy_from_slice(&(0xFFFF_0000u64 << 32).to_le_bytes());
    fs::write(far.file(0xFFFF_0000 << 32), page).unwrap();
    let ran = folder.run("dump data --type commit --format json").exits(4);
    assert!(ran.json_lines().iter().any(|it| lsn_of(it) == at.commits[1999]));
    folder.run("verify data").exits(4).says("and so are more");
}

#[test]
fn seeking_does_not_read_what_lies_before() {
    let folder = unpacked("commits");
    let (at, reads) = (Commits::find(&folder), Arc::new(Mutex::new(Vec::new())));
    let noted = reads.clone();
    let disk = HookedDisk::new(move |path, call| {
        if let Call::Read(_, bytes) = call {
            noted.lock().unwrap().push((path.to_owned(), bytes.len()));
        }
        Ok(())
    });
    let target = at.commits[1700];
    let log = engines::open(&disk, &folder.path("data"), &OpenOptions::default()).unwrap();
    log.capabilities().fields.unwrap().prepare(target..=target).unwrap();
    let mut found = 0;
    Scan::new(&*log).from(target).run(|entry| (found = entry.lsns().0, go_on_if(false)).1).unwrap();
    assert_eq!(found, target);
    let reads = reads.lock().unwrap();
    let earlier =
        reads.iter().filter(|(path, _)| path.starts_with(&at.wal.0) && *path < at.wal.file(target));
    // Only the first page, which says where the log begins, and a few times that of the checkpoint.
    assert!(earlier.map(|read| read.1).sum::<usize>() < 5 * 8192);
}
