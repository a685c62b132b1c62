//! Random damage: no panic, no record invented or listed twice, and none lost without a word.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use walmend::disk::RealDisk;
use walmend::engines;
use walmend::engines::text::display;
use walmend::logs::Depth;
use walmend::logs::forecast::Detail;
use walmend::logs::{OpenOptions, Scan};
use walmend::record::Entry;
use walmend::rows::Query;

use crate::sample::{PAGE, SEGMENT, Segments, entries, lsn_of, unpacked};

/// The LSNs of the records, and the stretches that damage stands for.
fn read(path: &Path) -> (Vec<u64>, Vec<(u64, u64)>) {
    let log = engines::open(&RealDisk, path, &OpenOptions::default()).unwrap();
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
    log.capabilities().verdict.unwrap().check(Default::default()).unwrap();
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

/// Asks all that reads the bodies of records. Gives how many records there are.
fn read_bodies(path: &Path) -> usize {
    let Ok(log) = engines::open(&RealDisk, path, &OpenOptions::default()) else { return 0 };
    let (offers, mut records) = (log.capabilities(), 0);
    walmend::ops::changes::list(&*log, &Query::default(), |_, _| Ok(())).unwrap();
    offers.forecast.unwrap().forecast(Depth::Everything, Detail::Full).unwrap();
    let visit = |entry: Entry<'_>| {
        if let Entry::Record(record) = entry {
            assert!(!display::brief(&*log, &record).contains(char::is_control));
            records += 1;
        }
        Ok(())
    };
    Scan::new(&*log).for_each(visit).unwrap();
    records
}

#[test]
fn nonsense_under_a_right_checksum_is_read_without_harm() {
    let folder = unpacked("shop");
    let (data, wal) = (folder.path("data"), Segments(folder.path("data/pg_wal")));
    let records = folder.run("dump data --format json").json_lines();
    let is_read_closely = |it: &&serde_json::Value| {
        it["rmgr"] != "Btree" && it["blocks"][0]["name"] != "public.orders"
    };
    let places = records
        .iter()
        .filter(is_read_closely)
        .map(|it| (lsn_of(it), it["total_length"].as_u64().unwrap()));
    let places = Vec::from_iter(places.filter(|(lsn, length)| lsn % PAGE + length <= PAGE));
    let paths = [wal.file(places[0].0), data.join("global/pg_control"), data.join("base/5/1259")];
    let saved = paths.clone().map(|path| fs::read(path).unwrap());
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut garble = |bytes: &mut [u8]| {
            let reach = bytes.len().min([24, 120, 8192][random.usize(..3)]);
            let (at, run) = (random.usize(..reach), [1, 1, 4, 8][random.usize(..4)]);
            let byte = [0, 0xFF, random.u8(..)][random.usize(..3)];
            bytes[at..].iter_mut().take(run).for_each(|it| *it = byte);
        };
        for &(lsn, length) in places.iter().skip(seed as usize % 3).step_by(3) {
            let mut record = wal.read(lsn, length);
            garble(&mut record[24..]);
            let checksum = crc_fast::crc32_iscsi(&[&record[24..], &record[..20]].concat());
            record[20..24].copy_from_slice(&checksum.to_le_bytes());
            wal.write(lsn, &record);
        }
        let [_, mut control, mut classes] = saved.clone();
        classes.chunks_mut(512).for_each(&mut garble);
        fs::write(&paths[2], classes).unwrap();
        assert_eq!(read_bodies(&data), records.len(), "seed {seed}");

        garble(&mut control[16..180]);
        let checksum = crc_fast::crc32_iscsi(&control[..288]);
        control[288..292].copy_from_slice(&checksum.to_le_bytes());
        fs::write(&paths[1], control).unwrap();
        read_bodies(&data);
        paths.iter().zip(&saved).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    }
}
