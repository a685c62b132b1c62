//! The advice for an unsound database, held to what REINDEX does in SQLite.

use rusqlite::Connection;

use crate::files::{DB, Files, passes};

const PAGE: usize = 1024;
const REINDEX: &str = "REINDEX in SQLite";
const EXTRACT: &str = " | sqlite3 new.db` saves every row";
const ONLY_INDEXES: &str = "only indexes ";

/// The table is page 2, and the index page 3.
fn films(index: &str, then: &str) -> Files {
    Files::crashed_after(&format!(
        "PRAGMA page_size = {PAGE}; CREATE TABLE film (id INTEGER PRIMARY KEY, title TEXT); CREATE {index};
         INSERT INTO film (title) VALUES ('alpha'), ('bravo'), ('delta'), (NULL), (NULL); {then}"
    ))
}

/// The index has missed the write of one more row.
fn out_of_step(index: &str, then: &str) -> Files {
    let old = films(index, "");
    films(index, &format!("INSERT INTO film (title) VALUES ('gamma'); {then}"))
        .with(DB, |file| file[2 * PAGE..].copy_from_slice(&old.get(DB)[2 * PAGE..]))
}

/// Overwrites `old`, on page `number`.
fn edited(files: &Files, number: usize, old: &[u8], new: &[u8]) -> Files {
    files.with(DB, |file| {
        let page = &mut file[(number - 1) * PAGE..][..PAGE];
        let at = page.windows(old.len()).position(|it| it == old).unwrap();
        page[at..at + new.len()].copy_from_slice(new);
    })
}

fn is_cured_by_reindex(database: &[u8]) -> bool {
    assert!(!passes(database, "integrity_check"));
    let folder = Files::default().with(DB, |file| file.extend(database)).in_folder();
    let ran = Connection::open(folder.path(DB)).unwrap().execute_batch("REINDEX");
    ran.is_ok() && passes(&folder.read(DB), "integrity_check")
}

const PLAIN: &str = "INDEX i ON film (title)";
const UNIQUE: &str = "UNIQUE INDEX i ON film (title)";
const NO_CASE: &str = "UNIQUE INDEX i ON film (title COLLATE NOCASE)";
const LOWER: &str = "UNIQUE INDEX i ON film (lower(title))";

#[test]
fn reindex_is_advised_where_it_cures() {
    let sound = films(PLAIN, "");
    for files in [
        out_of_step(PLAIN, ""),
        out_of_step(UNIQUE, ""),
        out_of_step(NO_CASE, ""),
        edited(&out_of_step(PLAIN, ""), 2, b"gamma", b"alpha"),
        edited(&out_of_step(UNIQUE, ""), 2, b"gamma", b"ALPHA"),
        edited(&sound, 3, b"alpha", b"omega"),
        edited(&sound, 3, b"\x03\x17\x01bravo", b"\x7f"),
        edited(&films(UNIQUE, ""), 3, b"bravo", b"alpha"),
    ] {
        assert!(is_cured_by_reindex(files.get(DB)));
        let ran = files.in_folder().run("verify db").exits(4).says("unsound-database");
        ran.says(ONLY_INDEXES).says(REINDEX).says("`walmend extract");
    }
}

#[test]
fn extract_is_advised_where_reindex_fails() {
    let sound = films(PLAIN, "");
    for (files, is_in_indexes) in [
        (sound.with(DB, |file| file[2 * PAGE..].fill(0)), true),
        (sound.garble(DB, 2 * PAGE, PAGE), true),
        (edited(&out_of_step(UNIQUE, ""), 2, b"gamma", b"alpha"), true),
        (edited(&out_of_step(NO_CASE, ""), 2, b"gamma", b"ALPHA"), true),
        (edited(&out_of_step(LOWER, ""), 2, b"gamma", b"ALPHA"), true),
        (sound.garble(DB, PAGE, PAGE), false),
        // A page that nothing uses may hold rows.
        (out_of_step(PLAIN, "").flip(DB, 31, 2).with(DB, |file| file.resize(7 * PAGE, 0)), false),
        // The count of free pages is wrong too.
        (out_of_step(PLAIN, "").flip(DB, 39, 0), false),
    ] {
        assert!(!is_cured_by_reindex(files.get(DB)));
        let said = files.in_folder().run("verify db").exits(4).says(EXTRACT).stdout;
        assert!(!said.contains(REINDEX) && said.contains(ONLY_INDEXES) == is_in_indexes, "{said}");
    }
}

const IN_WAL: &str = "PRAGMA journal_mode = WAL; CREATE TABLE later (a);";

#[test]
fn with_a_log_the_advice_is_to_apply_it_and_then_reindex() {
    let folder = out_of_step(PLAIN, IN_WAL).in_folder();
    folder.run("verify db").exits(4).says("`walmend recover --salvage db`, and then run REINDEX");
    folder.run("recover --salvage db").exits(5).says("still malformed until you run REINDEX");
    assert!(is_cured_by_reindex(&folder.read(DB)));
}

#[test]
fn a_malformed_file_is_never_called_a_result() {
    for log in ["", IN_WAL] {
        let folder = films(PLAIN, log).garble(DB, PAGE, PAGE).in_folder();
        for flags in ["", "--force", "--output copy"] {
            folder.run(&format!("recover db {flags}")).exits(4).says(EXTRACT);
        }
        for flags in ["--dry-run", "--output copy", ""] {
            let ran = folder.run(&format!("recover db --salvage {flags}")).exits(5);
            let said = ran.says("still malformed, so do not use it").says(EXTRACT).stdout;
            let summary =
                said.lines().find(|it| it.starts_with("Recovery") || it.starts_with("There"));
            assert!(summary.unwrap().contains("malformed"), "{said}");
            assert!(!said.contains("the result to") && !said.contains("removed db."), "{said}");
        }
        assert!(!passes(&folder.read("copy"), "quick_check"));
    }
}
