//! A long run of damaged segments costs reads in proportion to its length.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use walmend::engines;
use walmend::logs::{Log, OpenOptions, Scan};
use walmend::ops::changes;
use walmend::ops::verify::{Depth, verify};
use walmend::record::Entry;
use walmend::rows::Query;

use crate::disk::{Call, HookedDisk};
use crate::sample::{SEGMENT, entries, segment_name, unpacked};
use crate::support::Folder;

const FIRST_RECORD: usize = 40;
const NOOP: u8 = 0x20;
const SWITCH: u8 = 0x40;

/// An XLOG record with no body.
fn record(prev: u64, info: u8) -> Vec<u8> {
    let header =
        [&24u32.to_le_bytes()[..], &[0; 4], &prev.to_le_bytes(), &[info, 0, 0, 0]].concat();
    [&header[..], &crc_fast::crc32_iscsi(&header).to_le_bytes()].concat()
}

/// An archive as `archive_timeout` leaves it: each segment has one record and a switch. All but the
/// first and the last are damaged.
fn quiet_archive(segments: u64, damage: fn(&mut [u8])) -> Folder {
    let folder = unpacked("shop");
    let model = std::fs::read(&entries(&folder.path("data/pg_wal"))[0]).unwrap();
    std::fs::create_dir(folder.path("archive")).unwrap();
    for number in 1..=segments {
        let (start, mut bytes) = (number * SEGMENT, model[..FIRST_RECORD].to_vec());
        bytes[2] &= !1;
        bytes[8..20].copy_from_slice(&[&start.to_le_bytes()[..], &[0; 4]].concat());
        bytes.extend(record(start - SEGMENT + 64, NOOP));
        bytes.extend(record(start + FIRST_RECORD as u64, SWITCH));
        bytes.resize(SEGMENT as usize, 0);
        if number != 1 && number != segments {
            damage(&mut bytes);
        }
        folder.write(&format!("archive/{}", segment_name(1, start)), bytes);
    }
    folder
}

/// Gives how many records or faults it found.
type Operation = fn(&dyn Log) -> u64;

fn count(scan: Scan<'_>) -> u64 {
    let mut records = 0;
    scan.for_each(|entry| {
        records += u64::from(matches!(entry, Entry::Record(_)));
        Ok(())
    })
    .unwrap();
    records
}

fn assert_linear(
    damage: fn(&mut [u8]),
    records: fn(u64) -> u64,
    mendable: fn(u64) -> u64,
    breaks: fn(u64) -> u64,
) {
    let operations: [(&str, Operation, _); 5] = [
        ("verify", |log| verify(log, None, Depth::Needed).unwrap().records, records),
        ("dump", |log| count(Scan::new(log)), records),
        ("dump --reverse", |log| count(Scan::new(log).backward()), records),
        (
            "repair",
            |log| {
                walmend::ops::repair::preview(log, &OpenOptions::default()).unwrap().mended.len()
                    as u64
            },
            mendable,
        ),
        (
            "changes",
            |log| {
                changes::list(log, &Query::default(), |_, _| Ok(())).unwrap().findings.len() as u64
            },
            breaks,
        ),
    ];
    let archives = [12, 48].map(|segments| (segments, quiet_archive(segments, damage)));
    for (name, operation, expected) in operations {
        let [few, many] = archives.each_ref().map(|(segments, folder)| {
            let read = Arc::new(AtomicUsize::new(0));
            let counted = read.clone();
            let disk = HookedDisk::new(move |_, call| {
                if let Call::Read(_, bytes) = call {
                    counted.fetch_add(bytes.len(), Relaxed);
                }
                Ok(())
            });
            let log =
                engines::open(&disk, &folder.path("archive"), &OpenOptions::default()).unwrap();
            assert_eq!(operation(&*log), expected(*segments), "{name}");
            read.load(Relaxed)
        });
        assert!(many < 7 * few, "{name} reads {few} bytes of 12 segments, and {many} of 48");
    }
}

#[test]
fn a_flipped_bit_in_each_first_record() {
    assert_linear(|bytes| bytes[FIRST_RECORD + 4] ^= 1, |n| n + 2, |n| n - 2, |n| n - 2);
}

#[test]
fn zeros_after_each_header() {
    assert_linear(|bytes| bytes[FIRST_RECORD..].fill(0), |_| 4, |_| 0, |_| 1);
}
