//! Random schemas and statements that make SQLite move rows and pages in every way that it can.

use fastrand::Rng;
use rusqlite::Connection;

use crate::oracle::{quoted, select};

const NAMES: [&str; 8] =
    ["t", "order", "a b", "q\"uote", "it's", "semi; --", "naïve 表", "line\n.break"];

/// In each, `k` and `v` exist and take any value.
const SHAPES: [&str; 14] = [
    "(id INTEGER PRIMARY KEY, k, v)",
    "(k TEXT, v BLOB, r REAL DEFAULT 2)",
    "(k, id integer, v REAL, PRIMARY KEY (id DESC))",
    "(id INTEGER PRIMARY KEY DESC, k NUMERIC, v)",
    "(id INTEGER PRIMARY KEY AUTOINCREMENT, k INT, v TEXT COLLATE NOCASE)",
    "(k UNIQUE ON CONFLICT REPLACE, v, [rowid] DEFAULT 'not it', \"sel\"\"ect\")",
    "(k, g AS (length(k)), v, s AS (typeof(v)) STORED)",
    "(id INTEGER PRIMARY KEY, k ANY, v ANY) STRICT",
    "(v, k TEXT PRIMARY KEY) WITHOUT ROWID",
    "(v, n INT DEFAULT 1, k BLOB, PRIMARY KEY (n, k DESC)) WITHOUT ROWID",
    "(k TEXT PRIMARY KEY COLLATE NOCASE, v) WITHOUT ROWID",
    "(k TEXT PRIMARY KEY COLLATE RTRIM, v) WITHOUT ROWID",
    "(k REAL PRIMARY KEY, v, w DEFAULT x'00') WITHOUT ROWID",
    "(id INTEGER PRIMARY KEY, k, v, parent REFERENCES parents ON DELETE CASCADE DEFAULT 1)",
];

const ADDED_COLUMNS: [&str; 10] = [
    "",
    "DEFAULT 'it''s'",
    "REAL DEFAULT 3",
    "DEFAULT -0.1",
    "TEXT DEFAULT 1.5",
    "INT DEFAULT '7'",
    "NUMERIC DEFAULT 2.0",
    "DEFAULT x'ff'",
    "NOT NULL DEFAULT true",
    "AS (typeof(k))",
];

pub struct Generator {
    pub rng: Rng,
    page_size: usize,
    is_utf8: bool,
    /// Makes names unique.
    serial: u32,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), page_size: 512 << (seed % 8), is_utf8: true, serial: 0 }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    pub fn settings(&mut self) -> String {
        let encoding = self.pick(&["UTF-8", "UTF-8", "UTF-16le", "UTF-16be"]);
        self.is_utf8 = encoding == "UTF-8";
        format!(
            "PRAGMA page_size = {}; PRAGMA encoding = '{encoding}'; PRAGMA auto_vacuum = {};
             PRAGMA secure_delete = {}; PRAGMA cache_size = {}; PRAGMA foreign_keys = ON;
             CREATE TABLE parents (id INTEGER PRIMARY KEY AUTOINCREMENT, k, v);
             INSERT INTO parents VALUES (1, 1, 1);",
            { self.page_size },
            self.rng.u8(..3),
            self.pick(&["OFF", "ON", "FAST"]),
            self.pick(&[5, 2000]),
        )
    }

    fn name(&mut self) -> String {
        self.serial += 1;
        quoted(&format!("{}{}", self.pick(&NAMES), self.serial))
    }

    pub fn create(&mut self) -> String {
        let name = self.name();
        format!("CREATE TABLE {name} {}; {}", self.pick(&SHAPES), self.fill(&name))
    }

    fn value(&mut self) -> String {
        let long = self.rng.usize(self.page_size / 2..self.page_size * 3);
        match self.rng.u8(..14) {
            0 => "NULL".into(),
            1 => (self.rng.i64(..) >> self.rng.u8(..64)).to_string(),
            2 => self
                .pick(&[
                    "0",
                    "1",
                    "1.0",
                    "-9223372036854775808",
                    "9e999",
                    "-9e999",
                    "5e-324",
                    "19.99",
                ])
                .into(),
            3 => format!("{:e}", (self.rng.f64() - 0.5) * 10f64.powi(self.rng.i32(-300..300))),
            4 => format!("x'{:08x}'", self.rng.u32(..)),
            5 => self
                .pick(&["''", "x''", "'''; DROP TABLE parents; --'", "'é😀'", "'É'", "'a'", "'A'"])
                .into(),
            6 => "'a' || char(0, 27, 13, 10) || '.b'".into(),
            7 => "'a' || char(13, 10) || 'go' || char(10)".into(),
            8 if self.is_utf8 => "CAST(x'61ff' AS TEXT)".into(),
            9 => format!("printf('%.*c', {long}, '{}')", self.rng.alphabetic()),
            10 => format!("zeroblob({long})"),
            _ => format!("'text {}'", self.rng.u16(..50)),
        }
    }

    /// Enough rows to split pages, and with small pages to make a tree of three levels.
    fn fill(&mut self, table: &str) -> String {
        let count = self.rng.usize(1..(150_000 / self.page_size).clamp(12, 150));
        let (width, salt) = (self.rng.usize(..self.page_size / 3), self.rng.u16(1..1000));
        let key =
            self.pick(&["n", "'key ' || n", "char(200 + n % 40) || n", "printf('%0150d', n)"]);
        format!(
            "WITH RECURSIVE c(i, n) AS (SELECT 1, {salt} UNION ALL SELECT i + 1, (n * 31 + 7) % 1009 FROM c WHERE i < {count})
             INSERT OR IGNORE INTO {table} (k, v) SELECT {key}, printf('%.*c', {width}, 'x') || i FROM c;"
        )
    }

    fn some_rows(&mut self, table: &str) -> String {
        let (count, offset) = (self.pick(&[1, 1, 3, 40]), self.pick(&[0, 0, 2, 9]));
        match self.rng.u8(..3) {
            0 => format!("unicode(substr(hex(k), -1)) % 3 = {}", self.rng.u8(..3)),
            _ => format!("k IN (SELECT k FROM {table} ORDER BY k LIMIT {count} OFFSET {offset})"),
        }
    }

    fn table(&mut self, db: &Connection) -> Option<String> {
        let names = select(
            db,
            "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT IN ('sqlite_sequence', 'parents')",
        );
        (!names.is_empty()).then(|| quoted(self.pick(&names)[0].as_str().unwrap()))
    }

    /// A statement on rows. It may break a constraint.
    pub fn change_rows(&mut self, db: &Connection) -> String {
        let Some(table) = self.table(db) else { return self.create() };
        let rows = self.some_rows(&table);
        match self.rng.u8(..16) {
            0..=2 => format!("INSERT INTO {table} (k, v) VALUES ({}, {})", self.value(), self.value()),
            3 | 4 => self.fill(&table),
            5 | 6 => format!("DELETE FROM {table} WHERE {rows}"),
            7 => format!("DELETE FROM {table}"),
            8 | 9 => format!("UPDATE {table} SET v = {} WHERE k IN (SELECT k FROM {table} WHERE {rows} LIMIT 4)", self.value()),
            // At the same length, only the last overflow page is rewritten.
            10 => format!("UPDATE {table} SET v = substr(v, 1, length(v) - 1) || '{}' WHERE typeof(v) = 'text' AND length(v) > 20", self.rng.digit(3)),
            11 => format!("UPDATE OR IGNORE {table} SET k = upper(k) || '{}' WHERE {rows}", self.pick(&["", "!"])),
            12 => format!("UPDATE {table} SET _rowid_ = -_rowid_ WHERE {rows}"),
            // Two rows swap their keys.
            13 => format!(
                "CREATE TEMP TABLE two AS SELECT min(k) AS low, max(k) AS high FROM {table};
                 UPDATE OR IGNORE {table} SET k = 'spare' WHERE k = (SELECT low FROM two);
                 UPDATE OR IGNORE {table} SET k = (SELECT low FROM two) WHERE k = (SELECT high FROM two);
                 UPDATE OR IGNORE {table} SET k = (SELECT high FROM two) WHERE k = 'spare'; DROP TABLE two"
            ),
            14 => format!("SAVEPOINT s; DELETE FROM {table} WHERE {rows}; {} ROLLBACK TO s; RELEASE s", self.fill(&table)),
            _ => "DELETE FROM parents WHERE id = 1; INSERT INTO parents (id, k) VALUES (1, 'again')".into(),
        }
    }

    /// An ALTER TABLE that leaves every row as it is stored.
    pub fn alter(&mut self, db: &Connection) -> String {
        let Some(table) = self.table(db) else { return String::new() };
        match self.rng.u8(..4) {
            0 => format!("ALTER TABLE {table} RENAME TO {}", self.name()),
            1 => format!("ALTER TABLE {table} RENAME COLUMN added TO {}", self.name()),
            _ => format!("ALTER TABLE {table} ADD COLUMN added {}", self.pick(&ADDED_COLUMNS)),
        }
    }

    /// A change to the schema, or to all of the file, that is a transaction of its own.
    pub fn restructure(&mut self, db: &Connection) -> String {
        let (Some(table), name) = (self.table(db), self.name()) else { return String::new() };
        let other = select(
            db,
            "SELECT type, name FROM sqlite_schema WHERE type <> 'table' AND sql NOT NULL",
        );
        match self.rng.u8(..11) {
            0 | 1 => self.create(),
            2 | 3 => format!("DROP TABLE {table}"),
            4 => format!("ALTER TABLE {table} DROP COLUMN {}", self.pick(&["r", "w", "added"])),
            5 => format!(
                "CREATE {} INDEX {name} ON {table} (k, substr(v, -3))",
                self.pick(&["", "UNIQUE"])
            ),
            6 => format!(
                "CREATE TRIGGER {name} AFTER {} ON {table} BEGIN\n INSERT INTO parents (k) VALUES ('fired');\nEND",
                self.pick(&["INSERT", "DELETE"])
            ),
            7 => format!("CREATE VIEW {name} AS SELECT 1"),
            8 if !other.is_empty() => {
                let object = self.pick(&other);
                format!(
                    "DROP {} {}",
                    object[0].as_str().unwrap(),
                    quoted(object[1].as_str().unwrap())
                )
            }
            9 => "PRAGMA incremental_vacuum".into(),
            _ => "VACUUM".into(),
        }
    }
}
