//! `--from-backup` for SQLite, held to what SELECT gives in the two files.

mod cases;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use rusqlite::Connection;
use serde_json::{Value, json};

use crate::generate::Generator;
use crate::oracle::{Live, State, copy, open, run_script, select};
use crate::support::{Folder, Ran, Size};
use crate::sweep;

/// A database, and its backup in a folder of its own.
struct Pair {
    live: Live,
    backup: Folder,
    then: State,
}

impl Pair {
    /// The backup is a copy of the files, with whatever their log holds.
    fn copied(live: Live) -> Self {
        Self { backup: live.crash(), then: live.state(), live }
    }

    fn vacuumed(live: Live) -> Self {
        let backup = Folder::new();
        live.db.execute("VACUUM INTO ?", [backup.path("db").to_str()]).unwrap();
        Self { then: State::of(&open(&backup.path("db"))), backup, live }
    }

    fn of(setup: &str, since: &str) -> Self {
        let pair = Self::copied(Live::new(setup));
        pair.live.run(since);
        pair
    }

    /// Both in one folder, as `db` and `old`.
    fn files(&self) -> Folder {
        let folder = self.live.crash();
        for (name, bytes) in self.backup.snapshot() {
            folder.write(&name.to_str().unwrap().replacen("db", "old", 1), bytes);
        }
        folder
    }

    fn run(&self, flags: &str) -> Ran {
        let folder = self.files();
        let before = folder.snapshot();
        let ran = folder.run(format!("changes db --from-backup old {flags}").trim_end());
        assert!(folder.snapshot() == before, "looking wrote");
        ran
    }

    fn rows(&self, flags: &str) -> Vec<Value> {
        self.run(&format!("--rows --format json {flags}")).exits(0).json_lines()
    }

    /// The database after the undo, which must work.
    #[track_caller]
    fn undone(&self, flags: &str) -> State {
        ran_on(&self.live.folder, &self.run(&format!("--sql undo {flags}")).exits(0))
    }
}

#[track_caller]
fn ran_on(folder: &Folder, script: &Ran) -> State {
    let (state, error) = run_script(folder, &script.stdout);
    assert_eq!(error, None, "{}", script.command);
    state
}

/// Each table's rows, without their hidden rowids.
fn content(state: &State) -> BTreeMap<&str, Vec<String>> {
    let tables = state.tables.iter().map(|(name, rows)| {
        let mut rows = Vec::from_iter(rows.values().map(|row| row.columns.to_string()));
        rows.sort();
        (name.as_str(), rows)
    });
    // SQLite does not let the table of counters be dropped.
    tables.filter(|(name, rows)| *name != "sqlite_sequence" || !rows.is_empty()).collect()
}

/// The rows of `table` by primary key. `None` unless every row has one.
fn by_key<'a>(
    db: &Connection,
    state: &'a State,
    table: &str,
) -> Option<BTreeMap<String, &'a Value>> {
    let name = table.replace('\'', "''");
    let key = select(db, &format!("SELECT name FROM pragma_table_info('{name}') WHERE pk"));
    let rows = state.tables[table].values().map(|row| {
        let values = Vec::from_iter(key.iter().map(|it| &row.columns[it[0].as_str().unwrap()]));
        let is_set = !values.iter().any(|value| value.is_null());
        is_set.then(|| (json!(values).to_string(), &row.columns))
    });
    rows.collect::<Option<_>>().filter(|_| !key.is_empty())
}

fn random_pair(seed: u64) -> Pair {
    let mut generator = Generator::new(seed);
    let tables = String::from_iter((0..generator.rng.u8(1..4)).map(|_| generator.create()));
    let setup = generator.settings() + &tables;
    let live = if generator.rng.bool() { Live::in_wal_mode(&setup) } else { Live::new(&setup) };
    let work = |generator: &mut Generator, db: &Connection| {
        for _ in 0..generator.rng.u8(2..12) {
            let sql = match generator.rng.u8(..10) {
                0 | 1 => generator.restructure(db),
                2 => generator.alter(db),
                _ => generator.change_rows(db),
            };
            // Statements that SQLite refuses are part of a history too.
            if db.execute_batch(&sql).is_err() && !db.is_autocommit() {
                db.execute_batch("ROLLBACK").unwrap();
            }
        }
    };
    work(&mut generator, &live.db);
    let pair = if generator.rng.bool() { Pair::copied(live) } else { Pair::vacuumed(live) };
    work(&mut generator, &pair.live.db);
    if generator.rng.u8(..3) == 0 {
        let size = 512 << generator.rng.u8(..8);
        pair.live.run(&format!("PRAGMA journal_mode = DELETE; PRAGMA page_size = {size}; VACUUM"));
    }
    pair
}

fn assert_lists_the_difference(pair: &Pair, now: &State, seed: u64) {
    let (lines, then) = (pair.rows(""), &pair.then);
    let (old_rows, new_rows) = (content(then), content(now));
    let is_unaltered = |&table: &&String| then.schema.get(table) == now.schema.get(table);
    for table in now.tables.keys().filter(is_unaltered) {
        let lines = Vec::from_iter(lines.iter().filter(|line| line["table"] == **table));
        let sides = |side| lines.iter().map(move |it| &it[side]).filter(|it| !it.is_null());
        let [mut old, mut new] =
            [&old_rows, &new_rows].map(|it| it.get(&**table).cloned().unwrap_or_default());
        old.extend(sides("after").map(Value::to_string));
        new.extend(sides("before").map(Value::to_string));
        old.sort();
        new.sort();
        assert!(old == new, "seed {seed}: the lines of {table} do not add up");

        let [Some(old), Some(new)] = [then, now].map(|it| by_key(&pair.live.db, it, table)) else {
            continue;
        };
        let keys = old.keys().chain(new.keys()).filter(|&key| old.get(key) != new.get(key));
        let expected =
            BTreeSet::from_iter(keys.map(|it| json!([old.get(it), new.get(it)]).to_string()));
        let listed = lines.iter().map(|line| json!([line["before"], line["after"]]).to_string());
        assert_eq!(lines.len(), expected.len(), "seed {seed}: {table}");
        assert!(BTreeSet::from_iter(listed) == expected, "seed {seed}: {table}");
    }
}

sweep!(the_listing_and_both_scripts_agree_with_select);
fn the_listing_and_both_scripts_agree_with_select(size: Size) {
    for seed in 0..size.cases(300) {
        println!("seed {seed}");
        let pair = random_pair(seed);
        let now = pair.live.state();
        assert_lists_the_difference(&pair, &now, seed);

        let undone = pair.undone("");
        assert_eq!(undone.schema, pair.then.schema, "seed {seed}");
        assert!(content(&undone) == content(&pair.then), "seed {seed}: the undo");
        let redone = ran_on(&pair.backup, &pair.run("--sql redo").exits(0));
        assert_eq!(redone.schema, now.schema, "seed {seed}");
        assert!(content(&redone) == content(&now), "seed {seed}: the redo");
    }
}

const KEYS: [&str; 5] = [
    "(k INTEGER PRIMARY KEY, a TEXT, b REAL, v)",
    "(k TEXT PRIMARY KEY, a TEXT, b REAL, v)",
    "(k INT NOT NULL UNIQUE, a TEXT, b REAL, v)",
    "(a TEXT, b REAL, k INT PRIMARY KEY, v) WITHOUT ROWID",
    "(a TEXT, k INT, b REAL, v, PRIMARY KEY (k DESC))",
];

/// Each keeps `k` and `v`, so that any can follow any other.
fn migration(rng: &mut Rng) -> String {
    let anew = |columns: &str| {
        format!(
            "CREATE TABLE new {columns}; INSERT INTO new (k, v) SELECT k, v FROM t ORDER BY k DESC;
             DROP TABLE t; ALTER TABLE new RENAME TO t"
        )
    };
    match rng.u8(..8) {
        0 => "ALTER TABLE t ADD COLUMN added INT NOT NULL DEFAULT 7".into(),
        1 => "ALTER TABLE t RENAME COLUMN a TO renamed".into(),
        2 => "ALTER TABLE t DROP COLUMN b".into(),
        3 => anew("(v, extra BLOB DEFAULT (x'01' || 'x'), k TEXT PRIMARY KEY)"),
        4 => anew("(v, k INT PRIMARY KEY) WITHOUT ROWID"),
        5 => anew("(k INTEGER PRIMARY KEY, v)"),
        _ => "VACUUM".into(),
    }
}

sweep!(an_undo_of_the_deletes_adds_just_the_rows_that_are_gone);
fn an_undo_of_the_deletes_adds_just_the_rows_that_are_gone(size: Size) {
    for seed in 0..size.cases(200) {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let fill = |first: u32, last: u32| {
            format!(
                "WITH RECURSIVE c(i) AS (SELECT {first} UNION ALL SELECT i + 1 FROM c WHERE i < {last})
                 INSERT INTO t (k, v) SELECT i, printf('%.*c', i * 7 % 900, 'v') FROM c;"
            )
        };
        let live = Live::new(&format!(
            "PRAGMA page_size = 512; CREATE TABLE t {}; {} UPDATE t SET a = 'a' || k, b = k / 2.0;
             DELETE FROM t WHERE k % 11 = 0; CREATE TABLE other (x); INSERT INTO other VALUES (1)",
            KEYS[seed as usize % KEYS.len()],
            fill(1, rng.u32(20..200)),
        ));
        let pair = if rng.bool() { Pair::copied(live) } else { Pair::vacuumed(live) };
        pair.live.run(&format!(
            "DELETE FROM t WHERE k % {} = 1; UPDATE t SET v = 'later' WHERE k % 5 = 0; {}
             REPLACE INTO t SELECT * FROM t WHERE k % 4 = 0; DELETE FROM other",
            rng.u8(2..9),
            fill(300, rng.u32(300..400)),
        ));
        // SQLite itself brings a copy of the backup into the latest shape.
        let migrated = copy(&pair.backup);
        let old = open(&migrated.path("db"));
        for sql in Vec::from_iter((0..rng.u8(..3)).map(|_| migration(&mut rng))) {
            assert_eq!(pair.live.db.execute_batch(&sql).is_ok(), old.execute_batch(&sql).is_ok());
        }
        let mut expected = pair.live.state();
        let rows = expected.tables.get_mut("t").unwrap();
        for (place, row) in State::of(&old).tables.remove("t").unwrap() {
            if !rows.values().any(|it| it.columns["k"] == row.columns["k"]) {
                rows.insert(format!("old {place}"), row);
            }
        }
        let undone = pair.undone("--table t --op delete");
        assert_eq!(undone.schema, expected.schema, "seed {seed}");
        assert!(content(&undone) == content(&expected), "seed {seed}");
    }
}
