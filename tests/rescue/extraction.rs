//! What `extract` does about logs, definitions, and damage that the sweep of usual kinds lacks.

use std::collections::HashSet;
use std::path::Path;
use std::process::Command;

use serde_json::json;
use walmend::disk::sim::SimDisk;
use walmend::logs::OpenOptions;
use walmend::rows::{Output, Query};

use crate::extracted::{Extracted, Status, load};
use crate::files::{File, PAGE, ROWS, WAL, edit_page};
use crate::rows::{open, select};
use crate::seeds::for_seeds;
use crate::support::skip::has_program;
use crate::support::{Folder, Ran, Size, assert_fits_schema};
use crate::sweep;

const ALL: &str = "SELECT * FROM t";

#[track_caller]
fn assert_whole(file: &File, damaged: &Folder) -> Extracted {
    let new = Extracted::from(damaged, "");
    assert_eq!(new.code, 0, "{}", new.stderr);
    assert!(select(&new.db, ALL) == file.rows(ALL));
    new
}

#[test]
fn the_commits_of_a_wal_count_and_its_unfinished_transaction_does_not() {
    let file =
        File::new(&format!("{ROWS} {WAL} DELETE FROM t WHERE id < 100; PRAGMA cache_size = 2"));
    file.run("BEGIN; UPDATE t SET n = 0");
    let crashed = file.copy();
    file.run("ROLLBACK");
    let new = assert_whole(&file, &crashed);
    assert_eq!(select(&new.db, "PRAGMA journal_mode"), [["wal"]]);
}

#[test]
fn a_hot_journal_is_rolled_back() {
    let file = File::new(&format!(
        "{ROWS} PRAGMA synchronous = FULL; PRAGMA cache_size = 2; BEGIN; UPDATE t SET n = 0"
    ));
    let crashed = file.copy();
    file.run("ROLLBACK");
    assert_whole(&file, &crashed);
}

#[test]
fn the_commits_behind_a_flipped_bit_in_the_wal_are_saved() {
    let folder = Folder::with(&["sqlite/flipped.db", "sqlite/flipped.db-wal"]);
    let script = folder.run("extract flipped.db").exits(0).stdout;
    assert_eq!(select(&load(&folder, "new", &script), "SELECT count(*) FROM orders"), [[20]]);
}

#[test]
fn a_damaged_page_is_taken_from_the_previous_generation_of_the_wal_and_from_no_older_one() {
    let file =
        File::new(&format!("{WAL} CREATE TABLE other (n); INSERT INTO other VALUES (0); {ROWS}"));
    let restart = "PRAGMA wal_checkpoint(RESTART); UPDATE other SET n = n + 1";
    file.run(restart);
    let leaf = file.pages("t", "leaf")[20];
    let new = assert_whole(&file, &file.without(&[leaf]));
    assert!(new.stderr.contains("pages-from-wal"));

    file.run(restart);
    assert!(Extracted::from(&file.without(&[leaf]), "").account("t").saved < 500);
}

#[test]
fn a_log_that_would_harm_a_sound_database_is_refused() {
    let file = File::new(&format!("{ROWS} {WAL}"));
    let old = file.folder.read("db");
    file.run("INSERT INTO t SELECT id + 500, name, n FROM t; PRAGMA wal_checkpoint(TRUNCATE); DELETE FROM t WHERE id > 900");
    let copy = file.copy();
    copy.write("db", old);
    assert_eq!(copy.run("extract db").exits(1).says("sound without this log").stdout, "");
    assert_eq!(Extracted::from(&copy, "--force").code, 5);
}

#[test]
fn a_sector_that_cannot_be_read_costs_only_its_page() {
    let file = File::new(ROWS);
    let (disk, leaf) = (SimDisk::new(), file.pages("t", "leaf")[3]);
    disk.put("db", file.folder.read("db"));
    let start = ((leaf - 1) * PAGE) as u64;
    disk.make_unreadable("db", start..start + 1);
    let log = walmend::engines::open(&disk, Path::new("db"), &OpenOptions::default()).unwrap();
    let mut script = Vec::new();
    let account =
        walmend::ops::extract::extract(&*log, &Query::default(), Output::Script(&mut script))
            .unwrap();
    assert!(account.tables[0].ranges[0].reason.contains("cannot be read from the disk"));
    let new = load(&file.folder, "new", str::from_utf8(&script).unwrap());
    let left = file.rows(&format!("SELECT 500 - ncell FROM dbstat WHERE pageno = {leaf}"));
    assert_eq!(select(&new, "SELECT count(*) FROM t"), left);
}

#[test]
fn the_rows_beside_a_zeroed_sector_are_saved() {
    let file = File::new(ROWS);
    let (copy, leaf) = (file.copy(), file.pages("t", "leaf")[3]);
    edit_page(&copy, leaf, |page| page[512..].fill(0));
    let new = Extracted::from(&copy, "");
    let (saved, all) = (select(&new.db, ALL), file.rows(ALL));
    assert!(saved.iter().all(|row| all.contains(row)));
    assert!((486..500).contains(&saved.len()) && new.code == 5, "{}", new.stderr);
}

#[test]
fn an_index_keeps_rows_that_were_deleted_since_the_backup_from_coming_back() {
    let file = File::new(&format!("{ROWS} CREATE INDEX by_n ON t (n)"));
    file.folder.write("old", file.folder.read("db"));
    file.run("DELETE FROM t WHERE id % 5 = 0; ALTER TABLE t ADD COLUMN note DEFAULT 'none'");
    let damaged = file.without(&file.pages("t", "leaf")[3..6]);
    let new = Extracted::from(&damaged, "--from-backup old");
    assert!(select(&new.db, ALL) == file.rows(ALL));
    let account = new.account("t");
    assert!(new.code == 5 && account.assumed > 0 && account.ranges[0].status == Status::Assumed);
    assert_fits_schema("extract", &damaged.run("extract db --from-backup old --format json"));
}

#[test]
fn orphans_that_may_be_free_pages_come_only_on_request() {
    let file = File::new(&format!("{ROWS} DELETE FROM t WHERE id BETWEEN 100 AND 300"));
    let trunk = u32::from_be_bytes(file.folder.read("db")[32..36].try_into().unwrap()) as usize;
    let damaged = file.without(&[trunk, file.pages("t", "internal")[0]]);
    let careful = Extracted::from(&damaged, "");
    assert!(careful.account("t").saved == 0 && careful.stderr.contains("--uncertain"));
    let (all, live) = (select(&Extracted::from(&damaged, "--uncertain").db, ALL), file.rows(ALL));
    assert!(live.iter().all(|row| all.contains(row)) && all.len() > live.len());
}

#[test]
fn rows_that_break_a_constraint_are_set_aside() {
    let file = File::new(&format!(
        "{ROWS} CREATE INDEX by_n ON t (n); UPDATE t SET n = 7 WHERE id = 2; UPDATE t SET name = NULL WHERE id = 3;
         PRAGMA writable_schema = ON;
         UPDATE sqlite_schema SET sql = replace(replace(sql, 'INDEX', 'UNIQUE INDEX'), 'TEXT', 'TEXT NOT NULL')"
    ));
    let ran = file.folder.run("extract db").exits(5).says("t_rejected");
    let new = load(&file.folder, "new", &ran.stdout);
    assert_eq!(select(&new, "SELECT id FROM t_rejected"), [[2], [3]]);
    assert_eq!(select(&new, "SELECT count(*) FROM t"), [[498]]);
}

const EVERY_KIND: &str = "PRAGMA user_version = -7; PRAGMA application_id = 99;
    CREATE TABLE \"a \"\"b\" (id INTEGER PRIMARY KEY AUTOINCREMENT, v, twice AS (v * 2) STORED, half AS (v / 2));
    INSERT INTO \"a \"\"b\" (v) VALUES (0.1), (1e300), (x'00ff'), ('a' || char(0, 10, 27) || ''';'), (9);
    DELETE FROM \"a \"\"b\" WHERE v = 9;
    CREATE TABLE notes (title, body); CREATE TABLE audit (what);
    CREATE INDEX partly ON notes (lower(title)) WHERE body NOT NULL;
    CREATE VIEW titles AS SELECT title FROM notes;
    CREATE VIRTUAL TABLE outer5 USING fts5(body, content = notes);
    CREATE TRIGGER noted AFTER INSERT ON notes BEGIN
        INSERT INTO audit VALUES (new.title); INSERT INTO outer5 (rowid, body) VALUES (new.rowid, new.body); END;
    WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 300)
    INSERT INTO notes (rowid, title, body) SELECT 3 * i, 'Title ' || i, 'word' || i || ' of many' FROM s;
    CREATE VIRTUAL TABLE own4 USING fts4(body); INSERT INTO own4 SELECT body FROM notes;
    CREATE VIRTUAL TABLE own5 USING fts5(body); INSERT INTO own5 SELECT body FROM notes;
    INSERT INTO own5 (own5, rank) VALUES ('automerge', 8);
    CREATE VIRTUAL TABLE bare USING fts5(body, content = ''); INSERT INTO bare SELECT body FROM notes;
    CREATE VIRTUAL TABLE boxes USING rtree(id, low, high); INSERT INTO boxes VALUES (1, 0, 5); ANALYZE;";

fn assert_same_content(file: &File, new: &rusqlite::Connection) {
    for sql in [
        "SELECT type, name, sql FROM sqlite_schema WHERE name NOT LIKE 'sqlite_stat%' ORDER BY name",
        "SELECT rowid, * FROM \"a \"\"b\"",
        "SELECT rowid, * FROM notes",
        "SELECT * FROM audit",
        "SELECT * FROM sqlite_sequence",
        "SELECT * FROM own5_config",
        "SELECT rowid, * FROM outer5('word7')",
        "SELECT rowid, * FROM own4 WHERE body MATCH 'word7'",
        "SELECT rowid, * FROM own5('word7')",
        "SELECT rowid FROM bare('word7')",
        "SELECT * FROM boxes WHERE low < 1",
        "SELECT * FROM pragma_user_version, pragma_application_id",
    ] {
        assert!(!file.rows(sql).is_empty());
        assert_eq!(select(new, sql), file.rows(sql), "{sql}");
    }
}

#[test]
fn every_kind_of_object_comes_back_and_damaged_full_text_indexes_are_built_anew() {
    let file = File::new(EVERY_KIND);
    let pages =
        ["outer5_data", "own5_data", "own4_segdir", "partly"].map(|it| file.pages(it, "leaf")[0]);
    let damaged = file.without(&pages);
    let script = damaged.run("extract db").exits(0).stdout;
    assert_same_content(&file, &load(&damaged, "new", &script));
}

#[test]
fn the_shell_loads_it_and_leaves_a_database_that_has_the_tables_as_it_is() {
    if !has_program("sqlite3") {
        return;
    }
    let file = File::new(EVERY_KIND);
    let script = file.folder.run("extract db").exits(0).stdout;
    let shell = || Ran::of(Command::new("sqlite3").arg(file.folder.path("new")), script.as_bytes());
    shell().exits(0);
    assert_same_content(&file, &open(&file.folder.path("new")));
    let loaded = file.folder.read("new");
    shell().exits(1).says("has such tables already");
    assert!(file.folder.read("new") == loaded);
}

#[test]
fn a_damaged_index_with_no_content_is_made_empty_and_said_to_be() {
    let file = File::new(EVERY_KIND);
    let damaged = file.without(&file.pages("bare_data", "leaf")[..1]);
    let script = damaged.run("extract db").exits(5).says("damaged-virtual-table").stdout;
    assert_eq!(select(&load(&damaged, "new", &script), "SELECT count(*) FROM bare"), [[0]]);
}

#[test]
fn table_chooses_a_table_with_what_belongs_to_it() {
    let file = File::new(EVERY_KIND);
    let script = file.folder.run("extract db --table NOTES --table own4").exits(0).stdout;
    let names =
        "SELECT DISTINCT tbl_name FROM sqlite_schema WHERE tbl_name NOT GLOB '*_*' ORDER BY 1";
    let new = load(&file.folder, "new", &script);
    assert_eq!(select(&new, names), [["notes"], ["own4"]]);
    assert_eq!(select(&new, "SELECT count(*) FROM own4"), [[300]]);
    file.folder.run("extract db --table nothing").exits(2).says("notes");
}

#[test]
fn a_definition_cannot_bring_other_statements_or_need_the_applications_code() {
    let file = File::new(&format!(
        "{ROWS} CREATE TABLE u (a TEXT COLLATE NOCASE); INSERT INTO u VALUES ('x'); CREATE VIEW v AS SELECT 1;
         PRAGMA writable_schema = ON;
         UPDATE sqlite_schema SET sql = replace(sql, 'NOCASE', 'LOCALIZED') WHERE name = 'u';
         UPDATE sqlite_schema SET sql = sql || '; DROP TABLE u' WHERE name IN ('t', 'v')"
    ));
    let ran = file.folder.run("extract db").exits(5).says("omitted-definition").says("LOCALIZED");
    let new = load(&file.folder, "new", &ran.stdout);
    assert_eq!(
        select(&new, "SELECT a, (SELECT count(c2) FROM t) FROM u"),
        [[json!("x"), json!(500)]]
    );
}

#[test]
fn a_table_that_calls_the_applications_function_keeps_its_rows() {
    let file = File::new(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, a VARCHAR(9) CHECK (lower(a) > ''), b AS (lower(a)) STORED); CREATE INDEX by_b ON t (b);
         CREATE TABLE u (a DECIMAL(9, 2) DEFAULT (mine()) CHECK (abs(CAST(a AS CHAR(3))))); CREATE INDEX by_a ON u (lower(a));
         INSERT INTO t VALUES (4, 'Q'); INSERT INTO u VALUES (1);
         PRAGMA writable_schema = ON; UPDATE sqlite_schema SET sql = replace(sql, 'lower', 'mine')",
    );
    let ran =
        file.folder.run("extract db").exits(5).says("t has no types").says("by_a is left out");
    assert!(!ran.stderr.contains("u has no types"));
    assert_eq!(
        select(&load(&file.folder, "new", &ran.stdout), "SELECT * FROM t, u"),
        [[json!(4), json!("Q"), json!(1)]]
    );
}

#[test]
fn a_full_disk_leaves_nothing_of_the_new_database() {
    if !has_program("sqlite3") {
        return;
    }
    let file = File::new(&format!("{ROWS} CREATE VIEW v AS SELECT 1; PRAGMA user_version = 3"));
    let script = file.folder.run("extract db").exits(0).stdout;
    let script =
        script.replacen("INSERT INTO \"t\"", "PRAGMA max_page_count = 9;\nINSERT INTO \"t\"", 1);
    let new = file.folder.path("new");
    Ran::of(Command::new("sqlite3").arg(&new), script.as_bytes()).exits(1).says("disk is full");
    assert_eq!(
        select(
            &open(&new),
            "SELECT count(*), (SELECT * FROM pragma_user_version) FROM sqlite_schema"
        ),
        [[0, 0]]
    );
}

#[test]
fn a_backup_names_the_trees_by_their_rows_wherever_its_own_roots_are() {
    let file = File::new(&format!(
        "{ROWS} CREATE INDEX by_n ON t (n); CREATE TABLE twin (id INTEGER PRIMARY KEY, name TEXT, n INTEGER);
         CREATE TABLE tags (id INTEGER PRIMARY KEY, name TEXT, n INTEGER);
         INSERT INTO twin SELECT id, 'twin', -n FROM t; INSERT INTO tags VALUES (1, 'tag', 0)"
    ));
    let old = Folder::new();
    file.db.execute("VACUUM INTO ?", [old.path("old").to_str()]).unwrap();
    file.run("ALTER TABLE t ADD COLUMN extra; UPDATE t SET extra = 'x'; INSERT INTO t SELECT id + 500, name, n, 'y' FROM t");
    let damaged = file.without(&[1]);
    damaged.write("old", old.read("old"));
    let new = Extracted::from(&damaged, "--from-backup old");
    assert_eq!(Vec::from_iter(new.tables.keys()), ["t", "tags", "twin"]);
    for sql in [ALL, "SELECT * FROM twin", "SELECT * FROM tags"] {
        assert!(select(&new.db, sql) == file.rows(sql), "{sql}");
    }
}

#[test]
fn with_the_start_of_the_file_gone_the_orphans_go_to_the_backups_tables_on_request() {
    let file = File::new(ROWS);
    file.folder.write("old", file.folder.read("db"));
    file.run("INSERT INTO t SELECT id + 500, name, n FROM t");
    let damaged = file.without(&[1, 2, 3, 4]);
    damaged.run("extract db --from-backup old").exits(5).says("--uncertain");
    let new = Extracted::from(&damaged, "--from-backup old --uncertain");
    assert!(new.tables.len() == 1 && select(&new.db, ALL) == file.rows(ALL));
}

#[test]
fn blobs_of_zeros_are_no_damage() {
    let file = File::new(
        "CREATE TABLE t (b); INSERT INTO t VALUES (zeroblob(5000)), (CAST('x' || zeroblob(3000) AS BLOB))",
    );
    assert_whole(&file, &file.folder);
}

#[test]
fn an_empty_database_gives_an_empty_one() {
    let file = File::new("PRAGMA user_version = 3");
    assert_eq!(select(&Extracted::from(&file.folder, "").db, "PRAGMA user_version"), [[3]]);
}

#[test]
fn other_logs_are_refused() {
    let folder = Folder::with(&["crashed.wlog", "crashed.dat"]);
    folder.run("extract crashed.wlog").exits(1).says("walmend verify crashed.wlog");
}

sweep!(pages_from_another_place_or_time_never_pass_unnoticed);
/// As a copy that was made during writes has them, or a disk that misdirects or loses one.
fn pages_from_another_place_or_time_never_pass_unnoticed(size: Size) {
    let file = File::new(&format!(
        "{ROWS} CREATE UNIQUE INDEX by_name ON t (name);
         CREATE TABLE keyed (k TEXT PRIMARY KEY, v) WITHOUT ROWID; INSERT INTO keyed SELECT name, n FROM t;
         CREATE TABLE long (id INTEGER PRIMARY KEY, v); INSERT INTO long SELECT id, printf('%.*c', n * 9, 'x') FROM t LIMIT 40"
    ));
    let old = file.folder.read("db");
    let everything = |db: &rusqlite::Connection| {
        HashSet::<Vec<_>>::from_iter(
            ["t", "keyed", "long"]
                .iter()
                .flat_map(|it| select(db, &format!("SELECT '{it}', * FROM {it}"))),
        )
    };
    file.run("DELETE FROM t WHERE id % 97 < 30; DELETE FROM keyed WHERE v % 3 = 0; DELETE FROM long WHERE id % 4 = 0;
              INSERT INTO t SELECT id + 500, 'new ' || name, n FROM t; INSERT INTO keyed SELECT name || '!', n FROM t");
    let index_pages = [file.pages("by_name", "internal"), file.pages("by_name", "leaf")].concat();
    let (new, truth) = (file.folder.read("db"), everything(&file.db));
    for_seeds(0..size.cases(300), |seed| {
        let (mut rng, mut bytes) = (fastrand::Rng::with_seed(seed), new.clone());
        let mut has_hit_index = false;
        for _ in 0..rng.usize(1..4) {
            let [to, from] = [(); 2].map(|()| rng.usize(1..old.len() / PAGE) * PAGE);
            has_hit_index |= index_pages.contains(&(to / PAGE + 1));
            let source = if rng.bool() { &old[to..] } else { &new[from..] };
            bytes[to..][..PAGE].copy_from_slice(&source[..PAGE]);
        }
        let folder = Folder::new();
        folder.write("db", bytes);
        let ran = folder.run("extract db");
        assert!(matches!(ran.code, 0 | 5), "{}", ran.stderr);
        let saved = everything(&load(&folder, "new", &ran.stdout));
        // An old page that fits its place can be told from the right one only by an intact index.
        let differing = truth.symmetric_difference(&saved).filter(|row| row[0] == "t").count();
        assert!(
            ran.code == 5 || has_hit_index || differing == 0,
            "{differing} rows differ: {}",
            ran.stderr
        );
        load(&folder, "more", &folder.run("extract db --uncertain").stdout);
    });
}
