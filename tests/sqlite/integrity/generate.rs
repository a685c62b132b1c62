//! Seeded databases that mix every feature of a schema that bears on the bytes in the file.

use fastrand::Rng;
use rusqlite::Connection;
use rusqlite::config::DbConfig;

use crate::files::{DB, scratch};

const TYPES: &[&str] = &[
    "",
    "INTEGER",
    "integer",
    "\"INTEGER\"",
    "INTEGER(8)",
    "INT",
    "REAL",
    "DOUBLE PRECISION",
    "TEXT",
    "[varchar](10)",
    "BLOB",
    "NUMERIC",
    "DATE",
    "FLOATING POINT",
    "ANY",
];
const STRICT_TYPES: &[&str] = &["INTEGER", "INT", "REAL", "TEXT", "BLOB", "ANY", "ANY", "TEXT"];
const COLLATIONS: &[&str] =
    &["", "", "", "", "COLLATE NOCASE", "COLLATE rtrim", "COLLATE \"binary\""];
const ORDERS: &[&str] = &["", "", "ASC", "DESC", "DESC"];
const NAMES: [&str; 5] = ["a", "\"b b\"", "[key]", "`d``é`", "\"e\"\"\""];
const CONSTANTS: &[&str] = &[
    "NULL",
    "0",
    "1",
    "-7",
    "+7",
    "2.0",
    "-0.0",
    "2.5",
    "0.1",
    "1e300",
    "-9e999",
    "0x10",
    "007",
    "1e3",
    "9007199254740993",
    "9007199254740992.0",
    "9223372036854775807",
    "-9223372036854775808",
    "9223372036854775808.0",
    "''",
    "'5'",
    "' 5 '",
    "'5.50'",
    "'5e'",
    "'.'",
    "'it''s'",
    "'a'",
    "'A'",
    "'a '",
    "'_'",
    "'é'",
    "'É'",
    "'Ā'",
    "'\u{ff5e}'",
    "'😀'",
    "x''",
    "x'00fF'",
    "TRUE",
    "false",
];
const DEFAULTS: &[&str] = &["word", "\"two words\"", "(3)", "(-3)", "(CAST(3 AS TEXT))", "-'4'"];

struct Generator {
    random: Rng,
    connection: Connection,
    page_size: usize,
}

/// The file after each of several transactions.
pub fn history(seed: u64, page_size: usize) -> Vec<Vec<u8>> {
    let folder = scratch();
    let path = folder.path().join(DB);
    let open = || Connection::open(&path).unwrap();
    let mut it = Generator { random: Rng::with_seed(seed), connection: open(), page_size };
    let encoding = it.pick(&["UTF-8", "UTF-8", "UTF-16le", "UTF-16be"]);
    let settings = format!("PRAGMA encoding = '{encoding}'; PRAGMA secure_delete = {};", seed % 2);
    let layout = format!("PRAGMA page_size = {page_size}; PRAGMA auto_vacuum = {};", seed % 3);
    it.connection.execute_batch(&format!("{layout} PRAGMA user_version = 1;")).unwrap();
    if it.random.u8(..4) == 0 {
        let mut file = std::fs::read(&path).unwrap();
        file[20] = it.random.u8(1..=32);
        let usable = (page_size - usize::from(file[20])) as u16;
        file[105..107].copy_from_slice(&usable.to_be_bytes());
        std::fs::write(&path, file).unwrap();
        it.connection = open();
    }
    let is_legacy = it.random.u8(..6) == 0;
    it.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_LEGACY_FILE_FORMAT, is_legacy).unwrap();
    it.connection.execute_batch(&settings).unwrap();
    let moment = |step| {
        it.connection.execute_batch("BEGIN").unwrap();
        for table in ["t", "\"u_1\"", "[v w]"] {
            if step == 0 {
                it.create_table(table);
            }
            it.change(table);
        }
        it.connection.execute_batch("COMMIT").unwrap();
        std::fs::read(&path).unwrap()
    };
    (0..4).map(moment).collect()
}

impl Generator {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        self.random.choice(choices).unwrap()
    }

    /// SQLite refuses some of what is generated, such as a default that a STRICT column cannot hold.
    fn attempt(&self, sql: &str) -> bool {
        self.connection.execute_batch(sql).is_ok()
    }

    fn terms(&mut self, more: &[&'static str]) -> String {
        let choices = [&NAMES[..], &["A", "'a'", "(a)"], more].concat();
        let count = self.random.usize(1..=3);
        let term = |_| [self.pick(&choices), self.pick(COLLATIONS), self.pick(ORDERS)].join(" ");
        (0..count).map(term).collect::<Vec<_>>().join(", ")
    }

    fn create_table(&mut self, table: &str) {
        loop {
            let options = self.pick(&[
                "",
                "",
                "",
                "WITHOUT ROWID",
                "WITHOUT ROWID",
                "STRICT",
                "STRICT, WITHOUT ROWID",
            ]);
            let types = if options.contains("STRICT") { STRICT_TYPES } else { TYPES };
            let constraints = [
                "",
                "",
                "",
                "",
                "",
                "UNIQUE",
                "NOT NULL",
                "NULL",
                "PRIMARY KEY",
                "PRIMARY KEY DESC",
            ];
            let column = |name| {
                let parts =
                    [name, self.pick(types), self.pick(&constraints), self.pick(COLLATIONS)];
                parts.join(" ")
            };
            let mut parts: Vec<String> = NAMES.map(column).into();
            let kind = if options.contains("STRICT") { "ANY" } else { "" };
            let storage = self.pick(&["", "VIRTUAL", "STORED", "UNIQUE"]);
            let generated = format!("g {kind} GENERATED ALWAYS AS (a || [key]) {storage}");
            parts.insert(self.random.usize(..=5), generated);
            for _ in 0..self.random.usize(..4) {
                let key = self.pick(&["UNIQUE", "UNIQUE", "PRIMARY KEY"]);
                parts.push(format!("{key} ({})", self.terms(&[])));
            }
            if self.attempt(&format!("CREATE TABLE {table} ({}) {options}", parts.join(", "))) {
                return;
            }
        }
    }

    fn value(&mut self) -> String {
        let number = self.random.i32(-500..500);
        match self.random.u8(..20) {
            0..4 => self.pick(CONSTANTS).into(),
            4..12 => number.to_string(),
            12 => format!("{number}.5"),
            13 => format!("x'{:08x}'", number),
            14 => format!("'a' || char(0) || {number}"),
            15 if number % 3 == 0 => format!(
                "printf('%.*c', {}, 'k')",
                self.random.usize(..self.page_size.min(4096) * 2)
            ),
            _ => {
                let letters = ["a", "A", "b", "B", " ", "_", "é", "Ā", "\t", "word or two"];
                format!("'{}'", [(); 4].map(|()| self.pick(&letters)).concat())
            }
        }
    }

    fn change(&mut self, table: &str) {
        let (names, number) = (NAMES.join(", "), self.random.u32(..));
        for _ in 0..self.random.usize(..50) {
            let values = [(); 5].map(|()| self.value()).join(", ");
            self.attempt(&format!("INSERT OR REPLACE INTO {table} ({names}) VALUES ({values})"));
        }
        let (column, value, bound) = (self.pick(&NAMES), self.value(), self.value());
        self.attempt(&format!(
            "UPDATE OR IGNORE {table} SET {column} = {value} WHERE a > {bound} AND [key] < 0"
        ));
        self.attempt(&format!("DELETE FROM {table} WHERE length({column}) % 5 = {}", number % 9));
        if self.random.bool() {
            let (kind, default) =
                (self.pick(STRICT_TYPES), self.pick(&[CONSTANTS, DEFAULTS].concat()));
            let rule = self.pick(&["", "NOT NULL"]);
            self.attempt(&format!(
                "ALTER TABLE {table} ADD COLUMN n{number} {kind} {rule} DEFAULT {default};
                 CREATE INDEX added{number} ON {table} (n{number}, a)"
            ));
        }
        if self.random.bool() {
            let terms = self.terms(&["g", "length(a)", "a || [key]", "+a", "\"no such\""]);
            let unique = self.pick(&["", "", "UNIQUE"]);
            let filter = self.pick(&["", "", "", "WHERE a > 0"]);
            self.attempt(&format!("CREATE {unique} INDEX i{number} ON {table} ({terms}) {filter}"));
        }
    }
}
