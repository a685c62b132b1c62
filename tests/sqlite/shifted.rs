//! Logs with bytes inserted or removed, which SQLite takes for a torn tail.

use fastrand::Rng;

use crate::files::{DB, Files, JOURNAL, SHM, WAL, query, word};
use crate::journal_damage::half_written;
use crate::wal_damage::{ORDERS, twenty_orders};

fn inserted(files: &Files, name: &'static str, at: usize, bytes: &[u8]) -> Files {
    files.with(name, |log| drop(log.splice(at..at, bytes.iter().copied())))
}

fn removed(files: &Files, name: &'static str, at: usize, len: usize) -> Files {
    files.with(name, |log| drop(log.drain(at..at + len)))
}

#[test]
fn bytes_inserted_into_a_wal_cost_nothing_unless_they_split_a_header() {
    let files = twenty_orders().without(SHM);
    let (wal, whole, log) = (files.wal(), files.by_sqlite(), files.get(WAL));
    let (mut random, mut lossless) = (Rng::with_seed(1), 0);
    for round in 0..300 {
        let at = match round % 10 {
            0 => wal.frame(random.usize(1..=20)),
            1 => random.usize(..32),
            _ => random.usize(32..log.len()),
        };
        let len = random.choice([1, 7, 512, 4096]).unwrap();
        let len = if round % 20 == 0 { 1048 } else { len };
        // Noise, or a stale block of the same file, whose frames must not be applied again.
        let bytes: Vec<u8> = match at > 2 * len && random.bool() {
            true => log[random.usize(..at - 2 * len)..][..len].to_vec(),
            false => (0..len).map(|_| random.u8(1..)).collect(),
        };
        let damaged = inserted(&files, WAL, at, &bytes);
        let context = format!("{len} bytes at {at}: {:#?}", damaged.alarms());
        let splits_header = at < 32 || (1..24).contains(&((at - 32) % 1048));
        assert!(damaged.has_error() || (splits_header && at > wal.frame(20)), "{context}");
        let salvaged = damaged.salvaged();
        assert!(salvaged.is_lossless || splits_header, "{context}");
        let kept = query(salvaged.files.get(DB), ORDERS) as usize;
        if salvaged.is_lossless {
            salvaged.is_whole(&whole);
            lossless += 1;
        }
        assert!(kept + salvaged.lost >= 19, "{kept} kept, {context}");
    }
    assert!(lossless >= 250, "{lossless}");
}

#[test]
fn commits_behind_bytes_removed_from_a_wal_are_kept_or_counted() {
    let files = twenty_orders().without(SHM);
    let (wal, mut random, mut all_kept) = (files.wal(), Rng::with_seed(2), 0);
    for round in 0..300 {
        let at = random.usize(if round % 10 == 0 { 0..32 } else { 32..wal.frame(15) });
        let len = random.choice([1, 7, 512, 3000]).unwrap();
        let damaged = removed(&files, WAL, at, len);
        let context = format!("{len} bytes at {at}: {:#?}", damaged.alarms());
        damaged.alarm("lost-commits");
        let salvaged = damaged.salvaged();
        let kept = query(salvaged.files.get(DB), ORDERS) as usize;
        assert!(kept == 20 || !salvaged.is_lossless, "{context}");
        // A commit whose frame header is gone cannot be counted.
        assert!(kept + salvaged.lost + len / 1048 + 2 >= 20, "{kept} kept, {context}");
        all_kept += u32::from(kept == 20);
    }
    assert!(all_kept >= 100, "{all_kept}");
}

#[test]
fn a_shift_in_a_journal_is_never_silent_and_costs_only_the_pages_at_it() {
    for settings in ["", "PRAGMA synchronous = OFF;"] {
        let files = half_written(settings);
        let (whole, mut random, mut seen) = (files.by_sqlite(), Rng::with_seed(3), 0);
        assert_eq!(word(files.get(JOURNAL), 24), 1024);
        for _ in 0..200 {
            let (at, len) = (random.usize(512..15_000), random.choice([1, 7, 100, 700]).unwrap());
            let damaged = match random.bool() {
                true => inserted(&files, JOURNAL, at, &vec![0xaa; len]),
                false => removed(&files, JOURNAL, at, len),
            };
            let context = format!("{settings} {len} bytes at {at}: {:#?}", damaged.alarms());
            assert!(damaged.has_error(), "{context}");
            let Ok(salvaged) = damaged.try_recover(crate::files::forced_salvage()) else {
                panic!("{context}")
            };
            assert!(!salvaged.is_lossless, "{context}");
            let pages = salvaged.files.get(DB).chunks(1024).zip(whole.get(DB).chunks(1024));
            let wrong = pages.filter(|(ours, right)| ours != right).count();
            seen += u32::from(wrong <= 2);
        }
        println!("{settings} {seen} of 200 rolled back but for two pages");
        assert!(seen >= 170, "{seen}");
    }
}
