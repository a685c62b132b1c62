//! Nonsense in tuples, pages, compressed values and catalogs, under checksums that are right.

use std::fs;

use serde_json::Value;

use crate::sample::{PAGE, SEGMENT, Segments, lsn_of, unpacked_as_it_is};
use crate::support::{Folder, Ran};

const HEADER: usize = 24;

/// Where each byte of a record is in its segment.
fn places(record: &Value) -> Vec<usize> {
    let offsets = (lsn_of(record) % SEGMENT..).filter(|at| at % PAGE >= HEADER as u64);
    offsets.take(record["total_length"].as_u64().unwrap() as usize).map(|at| at as usize).collect()
}

fn garble(bytes: &mut [u8], random: &mut fastrand::Rng) {
    let (at, run) = (random.usize(..bytes.len()), [1, 1, 2, 4][random.usize(..4)]);
    let byte = [0, 0xFF, bytes[at] ^ 1 << random.u8(..8), random.u8(..)][random.usize(..4)];
    bytes[at..].iter_mut().take(run).for_each(|it| *it = byte);
}

/// Lists the rows and writes both scripts. A panic exits with 101, and a failed allocation aborts.
fn rows(folder: &Folder) -> Ran {
    let run = |flags: &str| {
        let ran = folder.run(&format!("changes data {flags}"));
        assert!(matches!(ran.code, 0 | 4 | 5), "{flags} exits {}: {}", ran.code, ran.stderr);
        assert!(!ran.stdout.contains('\0'), "{flags} prints a zero byte");
        ran
    };
    run("--sql undo");
    run("--sql redo");
    run("--rows --format json")
}

/// Garbles the part of each record that `part` gives, which is a different part for each seed.
/// Some seeds must change a value, and some must leave one unknown: so the decoders did see them.
fn mutate(part: impl Fn(&Value, &[u8]) -> Option<std::ops::Range<usize>>) {
    let folder = unpacked_as_it_is("rows/15");
    let records = folder.run("dump data --format json").exits(0).json_lines();
    let path = Segments(folder.path("data/pg_wal")).file(lsn_of(&records[0]));
    let (sound, listed) = (fs::read(&path).unwrap(), rows(&folder).json_lines());
    let doubts = |lines: &[Value]| {
        let is_doubt =
            |line: &str| line.contains(r#"{"unknown":"#) || line.contains(r#""complete":false"#);
        lines.iter().filter(|line| is_doubt(&line.to_string())).count()
    };
    let (mut changed, mut refused) = (0, 0);
    for seed in 0..12 {
        let (mut random, mut segment) = (fastrand::Rng::with_seed(seed), sound.clone());
        for record in &records {
            let places = places(record);
            let mut bytes = Vec::from_iter(places.iter().map(|&at| sound[at]));
            let Some(part) = part(record, &bytes) else { continue };
            for _ in 0..=part.len() / 1000 {
                garble(&mut bytes[part.clone()], &mut random);
            }
            let checksum = crc_fast::crc32_iscsi(&[&bytes[HEADER..], &bytes[..20]].concat());
            bytes[20..HEADER].copy_from_slice(&checksum.to_le_bytes());
            places.into_iter().zip(bytes).for_each(|(at, byte)| segment[at] = byte);
        }
        fs::write(&path, segment).unwrap();
        assert_eq!(
            folder.run("dump data --format json").exits(0).json_lines().len(),
            records.len()
        );
        let lines = rows(&folder).json_lines();
        changed += usize::from(lines != listed);
        refused += usize::from(doubts(&lines) > doubts(&listed));
    }
    assert!(changed > 0 && refused > 0, "{changed} listings changed, {refused} have new doubts");
}

/// Past the headers of a record with one or two blocks.
fn body(record: &Value, bytes: &[u8], has_image: bool) -> Option<std::ops::Range<usize>> {
    let blocks = record["blocks"].as_array()?;
    let start = HEADER + 27 + 13 * blocks.len().checked_sub(1)?;
    let is_heap = record["rmgr"].as_str()?.starts_with("Heap");
    (is_heap && blocks[0]["image"] == has_image && start < bytes.len())
        .then_some(start..bytes.len())
}

fn is_catalog(record: &Value) -> bool {
    record["blocks"][0]["name"].as_str().is_some_and(|name| name.starts_with("pg_catalog."))
}

#[test]
fn garbled_tuples_reach_the_decoders_and_do_no_harm() {
    mutate(|record, bytes| body(record, bytes, false).filter(|_| !is_catalog(record)));
}

#[test]
fn garbled_pages_reach_the_decoders_and_do_no_harm() {
    mutate(|record, bytes| body(record, bytes, true).filter(|_| !is_catalog(record)));
}

#[test]
fn garbled_catalog_records_reach_the_decoders_and_do_no_harm() {
    mutate(|record, bytes| {
        body(record, bytes, false).or(body(record, bytes, true)).filter(|_| is_catalog(record))
    });
}

#[test]
fn garbled_compressed_values_reach_the_decoders_and_do_no_harm() {
    // The sample repeats these words. Ahead of each are its size, its method and a control byte.
    for word in ["pglz ", "lz4 "] {
        mutate(|_, bytes| memchr::memmem::find(bytes, word.as_bytes()).map(|at| at - 5..at + 12));
    }
}
