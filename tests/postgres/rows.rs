//! `changes --rows` on the samples in `testdata/postgres/rows`, which hold what their servers listed.

use std::fs;
use std::process::Command;

use crate::listing::{Listing, Step};
use crate::sample::{Segments, VERSIONS, entries, lsn_of, unpacked_as_it_is};
use crate::support::{BINARY, Folder, Ran, assert_fits_schema};

const ROWS: &str = "changes data --rows --format json";
const SUMMARY: &str = "changes data --format json";

fn sample(version: &str) -> (Folder, Vec<Step>) {
    let folder = unpacked_as_it_is(&format!("rows/{version}"));
    let lines = String::from_utf8(folder.read("data/rows.jsonl")).unwrap();
    (folder, lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect())
}

#[test]
fn every_version_gives_the_rows_that_its_server_listed() {
    for version in VERSIONS {
        println!("{version}");
        let (folder, truth) = sample(version);
        let ran = folder.run(ROWS).exits(0);
        Listing::of(&ran, &folder.run(SUMMARY)).assert_is(&truth);
        assert_fits_schema("changes", &ran);
    }
}

/// Runs `walmend` with less memory than a damaged length can ask for.
fn run_in_little_memory(folder: &Folder, line: &str) -> Ran {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit -d 400000; exec \"$0\" {line}"), BINARY]);
    Ran::of(shell.current_dir(folder.path("")), b"")
}

/// The damage must be reported, and must cost rows openly. `undo_exit` is for the first loss's script.
#[track_caller]
fn assert_is_reported(folder: &Folder, truth: &[Step], what: &str, undo_exit: i32) {
    println!("{what}");
    let ran = run_in_little_memory(folder, ROWS);
    assert!([0, 4].contains(&ran.code), "{what}: exit {}: {}", ran.code, ran.stderr);
    let listing = Listing::of(&ran, &folder.run(SUMMARY));
    assert_fits_schema("changes", &ran);
    let known = listing.assert_invents_nothing(truth);
    assert!(known > truth.len() / 2, "{what} costs all but {known} rows");
    listing.assert_admits_what_it_lacks(truth);
    let doubt = listing.doubts().find(|line| line["reason"].is_string());
    let txn = doubt.unwrap_or_else(|| panic!("{what}: all is complete"))["txn"].as_str().unwrap();
    let is_finding = |line: &str| {
        line.contains("damaged") && (line.contains("warning[") || line.contains("error["))
    };
    assert!(ran.stderr.lines().any(is_finding), "{what}: no finding: {}", ran.stderr);
    run_in_little_memory(folder, &format!("changes data --txn {txn} --sql undo")).exits(undo_exit);
}

/// What is wrong; the table; bytes that mark the first record for it; and where, from that mark,
/// which bytes are written.
type Harm = (&'static str, &'static str, &'static [u8], isize, &'static [u8]);

/// The server would have written such a record from a page that was damaged in its memory or its file.
fn assert_each_is_reported(harms: &[Harm]) {
    let (folder, truth) = sample("15");
    let wal = Segments(folder.path("data/pg_wal"));
    let records = folder.run("dump data --format json").json_lines();
    for &(what, table, mark, offset, bytes) in harms {
        let of_table = records.iter().filter(|it| it["blocks"][0]["name"] == table);
        let mut marked = of_table.map(lsn_of).filter_map(|lsn| {
            Some((lsn, wal.record(lsn).windows(mark.len()).position(|it| it == mark)?))
        });
        let (lsn, at) = marked.next().expect(what);
        let sound = wal.record(lsn);
        wal.rewrite(lsn, |record| {
            record[at.strict_add_signed(offset)..][..bytes.len()].copy_from_slice(bytes)
        });
        assert_is_reported(&folder, &truth, what, 5);
        wal.rewrite(lsn, |record| record.copy_from_slice(&sound));
    }
}

#[test]
fn a_damaged_tuple_is_reported() {
    // The row (301, 5, 'prepared', 1) follows a short header and a byte of padding.
    let (orders, row) = ("shop.orders", b"\x2D\x01\0\0\x05\0\0\0\x13prepared");
    assert_each_is_reported(&[
        ("a value runs past its tuple", orders, row, 8, &[0xFF]),
        ("a value claims a gigabyte", orders, row, 8, &[0xFC, 0xFF, 0xFF, 0xFF]),
        ("a value is shorter than its header", orders, row, 8, &[0x04, 0, 0, 0]),
        ("a pointer has an unknown tag", orders, row, 8, &[0x01, 0x63]),
        ("the data begins past the tuple", orders, row, -2, &[0xF8]),
        ("the data begins inside the header", orders, row, -2, &[0x08]),
        ("there are more columns than the table ever had", orders, row, -6, &[0xFF, 0x07]),
    ]);
}

#[test]
fn a_damaged_page_is_reported() {
    // The end of a page's header: where its special space begins, and its size and version.
    let (customers, header) = ("shop.customers", b"\0\x20\x04\x20");
    assert_each_is_reported(&[
        ("the line pointers run past the page", customers, header, -4, &[0xFF, 0xFF]),
        ("a tuple runs past the page", customers, header, 8, &[0xF8, 0x9F, 0xFE, 0xFF]),
        ("a tuple is shorter than its header", customers, header, 10, &[0x08, 0]),
    ]);
}

#[test]
fn a_damaged_compressed_value_is_reported() {
    // Each opens with its raw size, which has the method in its top bits.
    let (docs, pglz, lz4) = ("public.docs", b"\x94\x11\0\0", b"\x10\x0E\0\x40");
    assert_each_is_reported(&[
        ("pglz claims a gigabyte", docs, pglz, 0, &[0xFF, 0xFF, 0xFF, 0x3F]),
        ("pglz ends early", docs, pglz, 0, &[0x95]),
        ("pglz copies from before its start", docs, pglz, 4, &[0xFF]),
        ("lz4 claims a gigabyte", docs, lz4, 0, &[0xFF, 0xFF, 0xFF, 0x7F]),
        ("lz4 ends early", docs, lz4, 0, &[0x11]),
        ("lz4 runs on", docs, lz4, 0, &[0x0F]),
        ("lz4 copies from before its start", docs, lz4, 4, &[0x0F]),
        ("the method is unknown", docs, lz4, 3, &[0xC0]),
    ]);
}

#[test]
fn a_damaged_toast_file_is_reported() {
    let (folder, truth) = sample("15");
    // It is the only file in the sample that is not a catalog's.
    let files = entries(&folder.path("data/base/5"));
    let file = files.iter().find(|it| it.file_name().unwrap().len() == 5).unwrap();
    let sound = fs::read(file).unwrap();
    type Harm = fn(&mut [u8]);
    let harms: [(&str, Harm); 2] = [
        ("the page is noise", |page| fastrand::Rng::with_seed(0).fill(page)),
        ("a chunk runs past the page", |page| {
            page[24..28].copy_from_slice(&[0xF8, 0x9F, 0xFE, 0xFF])
        }),
    ];
    for (what, harm) in harms {
        let mut bytes = sound.clone();
        harm(&mut bytes[..8192]);
        fs::write(file, bytes).unwrap();
        // The update left these values alone, so its undo does not need them.
        assert_is_reported(&folder, &truth, what, 0);
    }
}
