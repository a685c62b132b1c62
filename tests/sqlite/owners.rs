//! Page owners, against SQLite's own `dbstat`.

use std::path::Path;
use std::sync::Arc;

use rusqlite::Connection;
use walmend::disk::Source;
use walmend::format::sqlite::pages::{Image, PageOwners, Scope, walk};
use walmend::format::{self, OpenOptions};

use crate::files::{DB, Files, scratch, set_word, word};
use crate::workload::{MODES, Workload};

/// Every kind of tree, with overflow pages, free pages and a schema of several levels.
pub fn varied(settings: &str) -> Files {
    let many: String = (0..30).map(|n| format!("CREATE TABLE filler_{n} (a, b);")).collect();
    Files::crashed_after(&format!(
        "{settings} BEGIN; {many} CREATE TABLE \"größe\u{1b}\" (a UNIQUE, b); CREATE TABLE {} (a);
         CREATE TABLE keyed (a PRIMARY KEY, b) WITHOUT ROWID; CREATE VIEW v AS SELECT 1;
         CREATE VIRTUAL TABLE search USING fts5(a); INSERT INTO search VALUES ('word');
         WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 200)
         INSERT INTO keyed SELECT i || printf('%.*c', i * 7 % 900, 'k'), i FROM n;
         INSERT INTO \"größe\u{1b}\" SELECT a, zeroblob(b * 9) FROM keyed; COMMIT;
         DELETE FROM keyed WHERE b % 3 = 0;",
        "long".repeat(200)
    ))
}

fn walked(database: &[u8]) -> PageOwners {
    let source = Source::new(DB, Arc::new(database.to_vec()));
    walk(&Image::of_database(source).unwrap(), Scope::AllPages).unwrap().unwrap()
}

/// Gives how many pages were compared.
fn assert_owners_agree(files: &Files) -> usize {
    let log = format::open(&files.on_disk(), Path::new(DB), &OpenOptions::default()).unwrap();
    if log.info().last_lsn == 0 {
        return 0;
    }
    let folder = scratch();
    files.write(folder.path());
    let connection = Connection::open(folder.path().join(DB)).unwrap();
    let number = |sql| connection.query_row(sql, [], |row| row.get::<_, u32>(0)).unwrap();
    let mut expected = vec![None; number("PRAGMA page_count") as usize];
    if expected.is_empty() {
        return 0;
    }
    let mut pages = connection.prepare("SELECT pageno, name FROM dbstat").unwrap();
    for row in
        pages.query_map([], |row| Ok((row.get::<_, u32>(0)?, row.get::<_, String>(1)?))).unwrap()
    {
        let (page, name) = row.unwrap();
        expected[page as usize - 1] = Some(name.replace("sqlite_schema", "schema"));
    }
    let (page_size, mut free) = (number("PRAGMA page_size"), 0);
    for (index, expected) in expected.iter().enumerate() {
        let owner = log.page_at(index as u64 * u64::from(page_size)).unwrap().owner;
        match expected {
            Some(_) => assert_eq!(owner, expected.as_deref(), "page {}", index + 1),
            None if owner == Some("freelist") => free += 1,
            None => assert_eq!(owner, Some("ptrmap"), "page {}", index + 1),
        }
    }
    assert_eq!(free, number("PRAGMA freelist_count"));
    expected.len()
}

#[test]
fn owners_agree_with_dbstat_for_every_kind_of_tree() {
    for settings in [
        "PRAGMA page_size = 512;",
        "PRAGMA page_size = 1024; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA encoding = 'UTF-16be';",
        "PRAGMA page_size = 65536; PRAGMA encoding = 'UTF-16le';",
    ] {
        let files = varied(&format!("{settings} PRAGMA journal_mode = WAL;"));
        assert!(assert_owners_agree(&files) > 40);
        assert_eq!(walked(files.by_sqlite().get(DB)).faults.count, 0);
    }
}

#[test]
fn reserved_bytes_move_the_overflow_boundary() {
    let empty = Files::crashed_after("PRAGMA page_size = 1024; PRAGMA journal_mode = WAL;");
    let folder = scratch();
    let reserving = empty.with(DB, |page| {
        page[20] = 32;
        page[105..107].copy_from_slice(&992u16.to_be_bytes());
    });
    reserving.write(folder.path());
    let connection = Connection::open(folder.path().join(DB)).unwrap();
    let fill = "CREATE TABLE t (a); CREATE INDEX i ON t (a);
        WITH n(i) AS (SELECT 900 UNION SELECT i + 9 FROM n LIMIT 150) INSERT INTO t SELECT zeroblob(i) FROM n;";
    connection.execute_batch(fill).unwrap();
    assert!(assert_owners_agree(&Files::read(folder.path())) > 300);
}

#[test]
fn owners_agree_with_dbstat_after_real_crashes() {
    let mut compared = 0;
    for (mode, seed) in MODES[..2].iter().flat_map(|mode| [0, 2, 4].map(|seed| (mode, seed))) {
        Workload::new(mode, seed).crash(80, |files, _| compared += assert_owners_agree(&files));
    }
    assert!(compared > 1000, "{compared}");
}

#[test]
fn cycles_end_the_walk_and_leave_other_trees_their_names() {
    let files = Files::crashed_after(
        "PRAGMA page_size = 512; CREATE TABLE deep (a); CREATE TABLE long (a); CREATE TABLE gone (a);
         WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 20) INSERT INTO deep SELECT zeroblob(200) FROM n;
         INSERT INTO long VALUES (zeroblob(3000)); DROP TABLE gone;",
    );
    let (database, start) = (files.get(DB), |page: u32| (page as usize - 1) * 512);
    let healthy = walked(database);
    let overflow = (5..).find(|&page| healthy.owner(page) == Some("long")).unwrap();
    let trunk = word(database, 32);
    for (pointer, target) in
        [(start(2) + 8, 2), (start(2) + 8, 1), (start(overflow), overflow), (start(trunk), trunk)]
    {
        let looped = walked(files.with(DB, |bytes| set_word(bytes, pointer, target)).get(DB));
        assert!(looped.faults.count > 0);
        let roots = [1, 2, 3].map(|page| looped.owner(page));
        assert_eq!(roots, ["schema", "deep", "long"].map(Some));
    }
}
