//! Journals that SQLite would play in part, or not at all, without a word.

use walmend::error::ErrorKind;

use crate::files::{DB, Files, JOURNAL, alarms_on, forced_salvage, query, set_word, word};
use crate::workload::{MODES, Workload};

const RECORD: usize = 1024 + 8;

/// A change to every one of 300 orders, half written to the database.
pub fn half_written(settings: &str) -> Files {
    Files::crashed_after(&format!(
        "PRAGMA page_size = 1024; {settings}
         CREATE TABLE orders (id INTEGER PRIMARY KEY, cents, item);
         WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 300)
         INSERT INTO orders SELECT i, 100, printf('%.80c', char(97 + i % 26)) FROM n;
         PRAGMA cache_size = 10; BEGIN; CREATE TABLE extra (a); UPDATE orders SET cents = 101;"
    ))
}

/// Where record `number`, from 1, of the first segment starts.
fn record(number: usize) -> usize {
    512 + (number - 1) * RECORD
}

/// A byte of that record's page that the checksum covers.
fn sampled(number: usize) -> usize {
    record(number) + 4 + 824
}

fn second_header(files: &Files) -> usize {
    record(word(files.get(JOURNAL), 8) as usize + 1).next_multiple_of(512)
}

fn changed_rows(files: &Files) -> i64 {
    query(files.get(DB), "SELECT count(*) FROM orders WHERE cents = 101")
}

#[test]
fn a_flipped_sampled_bit_stops_sqlite_halfway_and_salvage_finishes() {
    for settings in ["", "PRAGMA synchronous = OFF;"] {
        let files = half_written(settings);
        let damaged = files.flip(JOURNAL, sampled(4), 3);
        assert!(changed_rows(&damaged.by_sqlite()) > 0);
        let message = damaged.alarm("partial-rollback").message;
        assert!(message.contains("record 4") && message.contains("(orders "), "{message}");
        assert_eq!(
            damaged.try_recover(Default::default()).err().unwrap().kind(),
            ErrorKind::Damaged
        );
        damaged.salvaged().is_whole(&files.by_sqlite());
    }
}

#[test]
fn a_garbled_record_costs_its_page_and_no_other() {
    let files = half_written("");
    let salvaged = files.garble(JOURNAL, record(4) + 100, 800).salvaged();
    assert_eq!(salvaged.message("not-salvaged"), "the rollback leaves out 1 page (orders 1)");
    assert!((1..=12).contains(&changed_rows(&salvaged.files)));
}

#[test]
fn damage_that_only_looks_like_one_bit_is_not_called_mended() {
    let files = half_written("");
    let damaged = files.with(JOURNAL, |journal| {
        journal[sampled(4) - 50..sampled(4)].fill(b'?');
        journal[sampled(4)] ^= 0x80;
    });
    assert!(!damaged.try_recover(forced_salvage()).unwrap().is_lossless);
}

#[test]
fn a_flip_that_the_checksum_does_not_cover_goes_unseen_and_the_note_says_so() {
    let damaged = half_written("").flip(JOURNAL, sampled(4) + 1, 0);
    assert_eq!(damaged.alarms(), []);
    let recovered = damaged.recovered();
    recovered.is_whole(&damaged.by_sqlite());
    assert!(recovered.message("sampled-checksums").contains("5 of each page's 1024 bytes"));
}

#[test]
fn no_flipped_bit_in_a_header_changes_the_result_unseen() {
    let files = half_written("");
    let (whole, second) = (files.by_sqlite(), second_header(&files));
    for (at, bit) in
        (0..28).chain(second..second + 16).flat_map(|at| (0..8).map(move |bit| (at, bit)))
    {
        let damaged = files.flip(JOURNAL, at, bit);
        let salvaged = damaged.salvaged();
        let context = format!("byte {at}, bit {bit}: {:#?}", damaged.alarms());
        // An original size that is too large leaves pages at the end, which SQLite ignores.
        let result = salvaged.files.get(DB);
        assert!(salvaged.is_lossless && result.starts_with(whole.get(DB)), "{context}");
        assert!(result.len() == whole.get(DB).len() || (16..20).contains(&at), "{context}");
        if !damaged.has_error() {
            damaged.recovered().is_whole(&salvaged.files);
            assert!(damaged.by_sqlite().get(DB) == result, "{context}");
        }
    }
}

#[test]
fn a_destroyed_first_header_is_never_deleted() {
    let damaged = half_written("").garble(JOURNAL, 0, 512);
    damaged.alarm("lost-header");
    assert_eq!(damaged.try_salvage().err().unwrap().kind(), ErrorKind::Damaged);
}

#[test]
fn a_destroyed_later_header_stops_the_rollback_halfway() {
    let files = half_written("");
    let (journal, mut at) = (files.get(JOURNAL), second_header(&files));
    // One record alone cannot show that it is one.
    while word(journal, at + 8) == 1 {
        at = (at + record(2)).next_multiple_of(512);
    }
    for damaged in
        [files.garble(JOURNAL, at, 512), files.with(JOURNAL, |it| it[at..at + 512].fill(0))]
    {
        assert!(changed_rows(&damaged.by_sqlite()) > 0);
        damaged.alarm("partial-rollback");
        let salvaged = damaged.salvaged();
        assert!(salvaged.message("damaged-header").contains("no checksum proves"));
        assert!(!salvaged.is_lossless && salvaged.files == files.by_sqlite());
    }
}

#[test]
fn a_journal_cut_inside_a_later_segment_is_never_called_an_ordinary_crash() {
    let files = Files::crashed_after(
        "PRAGMA page_size = 1024; CREATE TABLE orders (id INTEGER PRIMARY KEY, cents, item);
         WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 300)
         INSERT INTO orders SELECT i, 100, printf('%.80c', 'x') FROM n;
         PRAGMA cache_size = 1; BEGIN; UPDATE orders SET cents = 101;",
    );
    let first_record = second_header(&files) + 512;
    for (kept, code) in [(0, "torn-or-damaged"), (3, "torn-or-damaged"), (900, "partial-rollback")]
    {
        let cut = files.with(JOURNAL, |journal| journal.truncate(first_record + kept));
        assert!(changed_rows(&cut.by_sqlite()) > 0);
        cut.alarm(code);
    }
}

#[test]
fn a_copy_is_not_given_the_name_of_a_side_file() {
    let folder = half_written("").in_folder();
    folder.run("recover db --output other-journal").exits(1).says("another name");
}

#[test]
fn a_journal_copied_in_part_is_damage_but_one_cut_before_the_database_changed_is_not() {
    let files = half_written("");
    let cut = files.with(JOURNAL, |journal| journal.truncate(record(5) + 100));
    assert!(cut.alarm("partial-rollback").message.contains("early"));
    assert!(!cut.salvaged().is_lossless);

    let untouched = cut.with(DB, |database| *database = files.by_sqlite().get(DB).to_vec());
    assert_eq!(untouched.alarms(), []);
    untouched.recovered().is_whole(&untouched.by_sqlite());
}

#[test]
fn an_impossible_page_number_is_damage_and_a_repeated_one_a_warning() {
    let files = half_written("");
    for page in [0, 5000, (1 << 20) + 1] {
        let damaged = files.with(JOURNAL, |journal| set_word(journal, record(4), page));
        assert!(damaged.alarm("partial-rollback").message.contains("1 page of unknown number"));
    }
    let later = word(files.get(JOURNAL), record(6));
    let repeated = files.with(JOURNAL, |journal| set_word(journal, record(4), later));
    assert_eq!(repeated.alarm("repeated-page").lsn, Some(6));
    repeated.recovered().is_whole(&repeated.by_sqlite());
}

#[test]
fn a_short_database_is_extended_only_as_sqlite_would() {
    let files = half_written("");
    let original = files.by_sqlite().get(DB).len();
    for short_by in [1, 1023, 1024, 1025, 5000] {
        let cut = files.with(DB, |database| database.truncate(original - short_by));
        assert!(cut.try_recover(forced_salvage()).unwrap().files == cut.by_sqlite());
    }
}

#[test]
fn an_unreadable_sector_is_a_finding() {
    let files = half_written("");
    for sector in [0, 2048, second_header(&files) as u64] {
        let disk = files.on_disk();
        disk.make_unreadable(JOURNAL, sector..sector + 512);
        assert!(alarms_on(&disk).iter().any(|finding| finding.code == "unreadable"), "{sector}");
    }
}

#[test]
fn flips_in_real_crashes_are_never_silent_and_salvage_never_lies() {
    let mut random = fastrand::Rng::with_seed(5);
    let (mut whole, mut lossy) = (0, 0);
    for (mode, seed) in MODES[1..].iter().flat_map(|mode| [0, 1, 2].map(|seed| (mode, seed))) {
        let workload = Workload::new(mode, seed);
        workload.crash(60, |files, _| {
            let journal = files.get(JOURNAL);
            if journal.len() < 512 || journal[0] == 0 {
                return;
            }
            let [count, sector, page] = [8, 20, 24].map(|at| word(journal, at) as usize);
            let count = count.min(journal.len().saturating_sub(sector) / (page + 8));
            let expected = files.by_sqlite();
            for _ in 0..count.min(4) {
                let start = sector + random.usize(..count) * (page + 8) + 4;
                let at = start + page - 200 * random.usize(..=page / 200);
                let damaged = files.flip(JOURNAL, at, random.u8(..8));
                let context = format!("{workload:?}, byte {at}: {:#?}", damaged.alarms());
                if !damaged.has_error() {
                    assert!(damaged.by_sqlite().get(DB) == expected.get(DB), "{context}");
                    damaged.recovered().is_whole(&expected);
                    continue;
                }
                let salvaged = damaged.try_recover(forced_salvage()).unwrap();
                let (ours, right) = (salvaged.files.get(DB), expected.get(DB));
                let wrong_bytes =
                    ours.iter().zip(right).filter(|(one, other)| one != other).count();
                assert!(
                    ours.len() == right.len() && wrong_bytes <= usize::from(!salvaged.is_lossless),
                    "{context}"
                );
                *if salvaged.is_lossless { &mut whole } else { &mut lossy } += 1;
            }
        });
    }
    println!("{whole} salvaged whole, {lossy} with one bit in doubt");
    assert!(whole >= 100 && lossy >= 1);
}
