//! Random damage: no panic, no record invented or listed twice, and none lost without a word.

use std::collections::BTreeSet;
use std::fs;

use walmend::disk::RealDisk;
use walmend::format::{self, OpenOptions, Scan};
use walmend::record::Entry;

use crate::sample::{PAGE, SEGMENT, Segments, entries, unpacked};

/// The LSNs of the records, and the stretches that damage stands for.
fn read(path: &std::path::Path) -> (Vec<u64>, Vec<(u64, u64)>) {
    let log = format::open(&RealDisk, path, &OpenOptions::default()).unwrap();
    let (mut records, mut damage) = (Vec::new(), Vec::new());
    Scan::new(&*log)
        .for_each(|entry| {
            match entry {
                Entry::Record(record) => records.push(record.lsn),
                _ => damage.push(entry.lsns()),
            }
            Ok(())
        })
        .unwrap();
    log.capabilities().engine.unwrap().check(false).unwrap();
    (records, damage)
}

#[test]
fn damage_anywhere_costs_only_the_records_that_it_touches() {
    let folder = unpacked("15");
    let (data, wal) = (folder.path("data"), Segments(folder.path("data/pg_wal")));
    let (sound, _) = read(&data);
    let saved =
        Vec::from_iter(entries(&wal.0).into_iter().map(|path| (fs::read(&path).unwrap(), path)));
    for seed in 0..80 {
        let mut random = fastrand::Rng::with_seed(seed);
        let near = sound[random.usize(..sound.len() - 200)];
        // Page headers, and those that open a chunk above all, are where readers can disagree.
        let start = [near, near / PAGE * PAGE, near / (16 * PAGE) * (16 * PAGE)][random.usize(..3)]
            + random.u64(..24);
        let length =
            [1, 1, 8, 512, PAGE, 20 * PAGE][random.usize(..6)].min(SEGMENT - start % SEGMENT);
        let mut bytes = wal.read(start, length);
        match (length, random.bool()) {
            (1, _) => bytes[0] ^= 1 << random.u8(..8),
            (_, true) => bytes.fill(0),
            (_, false) => random.fill(&mut bytes),
        }
        wal.write(start, &bytes);

        let (records, damage) = read(&data);
        assert!(records.is_sorted_by(|one, next| one < next), "seed {seed}");
        let found = BTreeSet::from_iter(records);
        assert!(found.iter().all(|lsn| sound.binary_search(lsn).is_ok()), "seed {seed}");
        for pair in sound.windows(2).filter(|pair| !found.contains(&pair[0])) {
            let is_touched = pair[0] < start + length + 48 && pair[1] + 48 > start;
            let is_told = damage.iter().any(|&(first, last)| (first..=last).contains(&pair[0]));
            assert!(
                is_touched && is_told,
                "seed {seed}: {:X} is lost to {start:X}+{length}",
                pair[0]
            );
        }
        saved.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    }
}
