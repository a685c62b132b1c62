//! Runs `walmend extract`, has SQLite load the script, and reads the result back.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashSet};

use rusqlite::Connection;
use serde::Deserialize;
use serde_json::Value;

use crate::damage::is_derived;
use crate::rows::{self, Row, Tables, assert_sound, text};
use crate::seeds::{about, assert_none};
use crate::support::Folder;

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Lost,
    Assumed,
    Suspect,
}

#[derive(Debug, Deserialize)]
pub struct KeyRange {
    pub status: Status,
    pub after: Option<Vec<Value>>,
    pub before: Option<Vec<Value>>,
}

#[derive(Debug, Deserialize)]
pub struct Account {
    pub saved: usize,
    pub assumed: usize,
    pub complete: bool,
    pub key: Vec<String>,
    pub ranges: Vec<KeyRange>,
}

/// SQLite's order for keys of integers and text, which it compares as the bytes that it stores.
fn compare(left: &[Value], right: &[Value], encoding: &str) -> Ordering {
    let rank = |value: &Value| {
        let bytes = value.as_str().map(|text| match encoding {
            "UTF-16le" => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            "UTF-16be" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.as_bytes().to_vec(),
        });
        (bytes, value.as_i64())
    };
    left.iter().map(rank).cmp(right.iter().map(rank))
}

impl KeyRange {
    pub fn holds(&self, key: &[Value], encoding: &str) -> bool {
        self.after.as_ref().is_none_or(|after| compare(after, key, encoding).is_lt())
            && self.before.as_ref().is_none_or(|before| compare(key, before, encoding).is_lt())
    }
}

pub struct Extracted {
    pub code: i32,
    /// The account for people.
    pub stderr: String,
    /// The file `new`, which the script made.
    pub db: Connection,
    pub tables: Tables,
    pub accounts: BTreeMap<String, Account>,
}

impl Extracted {
    /// Runs `extract db OPTIONS` as SQL and as JSON. Asserts that the input is unchanged, that the
    /// new database is sound, and that the two forms agree.
    pub fn from(folder: &Folder, options: &str) -> Self {
        let _ = std::fs::remove_file(folder.path("new"));
        let before = folder.snapshot();
        let script = folder.run(&format!("extract db {options}"));
        assert!(matches!(script.code, 0 | 5), "exit {}: {}", script.code, script.stderr);
        let json = folder.run(&format!("extract db {options} --format json"));
        assert_eq!(json.code, script.code, "the exit with JSON: {}", json.stderr);
        assert!(folder.snapshot() == before, "the input was changed");
        folder.write("new.sql", &script.stdout);
        folder.write("new.json", &json.stdout);

        let db = load(folder, "new", &script.stdout);
        let lines = json.json_lines();
        let account = |line: &Value| (text(&line["table"]), Account::deserialize(line).unwrap());
        let accounts = lines.iter().filter(|it| it["type"] == "account").map(account).collect();
        let tables = rows::tables(&db);
        let new = Self { code: script.code, stderr: script.stderr, db, tables, accounts };
        new.assert_agrees_with(&lines);
        new
    }

    /// A full-text table may be accounted for under its own name, or that of its content.
    pub fn account(&self, table: &str) -> &Account {
        let other = || self.accounts.get(table.strip_suffix("_content")?);
        self.accounts.get(table).or_else(other).unwrap_or_else(|| panic!("no account of {table}"))
    }

    fn assert_agrees_with(&self, lines: &[Value]) {
        let rows = || lines.iter().filter(|it| it["type"] == "row");
        let has_account = |line: &&Value| {
            self.accounts.contains_key(text(&line["table"]).trim_end_matches("_rejected"))
        };
        assert_none("JSON rows with no account", rows().filter(|it| !has_account(it)));
        for (name, account) in self.accounts.iter().filter(|it| !is_derived(it.0)) {
            about(format_args!("table {name}"), || {
                let table = self.tables.get(name).expect("an account, but no table");
                let lines = Vec::from_iter(rows().filter(|it| it["table"] == **name));
                let listed: HashSet<Row> =
                    lines.iter().map(|it| table.row_of_json(&it["rowid"], &it["values"])).collect();
                // A lost index has no rowids in JSON, but gets some from SQLite.
                let is_listed = |row: &&Row| {
                    listed.contains(row)
                        || name.starts_with("lost_table_")
                            && listed.contains(&table.without_rowid(row))
                };
                assert_none(
                    "loaded, but not in JSON",
                    table.rows.iter().filter(|it| !is_listed(it)),
                );
                assert_eq!(lines.len(), table.rows.len(), "rows in JSON, and loaded");
                let assumed = lines.iter().filter(|it| it["assumed"] == true).count();
                let counts = (lines.len() - assumed, assumed);
                assert_eq!((account.saved, account.assumed), counts, "saved and assumed");
                assert!(!account.complete || account.ranges.is_empty(), "{account:?}");
                assert!(account.complete || self.code == 5, "exit 0 with {account:?}");
            });
        }
    }
}

/// Runs `script` on the file `name`, which must then be sound.
pub fn load(folder: &Folder, name: &str, script: &str) -> Connection {
    let db = rows::open(&folder.path(name));
    if let Err(error) = db.execute_batch(script) {
        panic!("the script does not load: {:.400}", error.to_string());
    }
    assert!(db.is_autocommit(), "the script leaves a transaction open");
    // A new connection sees only what the file holds.
    drop(db);
    let db = rows::open(&folder.path(name));
    assert_sound(&db);
    db
}
