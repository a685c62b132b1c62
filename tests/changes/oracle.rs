//! A live SQLite database, every table as SELECT gives it, and the changes between two such states.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde_json::{Map, Value, json};

use crate::support::{Folder, Ran};

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn json_of(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => json!(integer),
        ValueRef::Real(real) if real.is_infinite() => json!({"real": real.to_string()}),
        // As the output is parsed, which can round differently.
        ValueRef::Real(real) => serde_json::from_str(&json!(real).to_string()).unwrap(),
        ValueRef::Text(text) => {
            str::from_utf8(text).map_or_else(|_| json!({"text_hex": hex(text)}), Value::from)
        }
        ValueRef::Blob(blob) => json!({"hex": hex(blob)}),
    }
}

pub fn select(db: &Connection, sql: &str) -> Vec<Vec<Value>> {
    let mut statement = db.prepare(sql).unwrap();
    let count = statement.column_count();
    let rows =
        statement.query_map([], |row| (0..count).map(|it| row.get_ref(it).map(json_of)).collect());
    rows.unwrap().map(Result::unwrap).collect()
}

#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    pub rowid: Value,
    pub columns: Value,
}

#[derive(Debug, Clone, PartialEq, Default)]
pub struct State {
    /// Each table's rows, by key.
    pub tables: BTreeMap<String, BTreeMap<String, Row>>,
    /// Each object's definition, by name.
    pub schema: BTreeMap<String, Value>,
}

impl State {
    pub fn of(db: &Connection) -> Self {
        let mut state = Self::default();
        for object in
            select(db, "SELECT name, sql, type = 'table' AND rootpage > 0 FROM main.sqlite_schema")
        {
            let name = object[0].as_str().unwrap().to_owned();
            if object[2] == 1 {
                let has_rowids =
                    !object[1].as_str().unwrap().to_uppercase().contains("WITHOUT ROWID");
                state.tables.insert(name.clone(), rows_of(db, &name, has_rowids));
            }
            state.schema.insert(name, object[1].clone());
        }
        state
    }

    /// Without the parts of full-text indexes, whose layout depends on the order of the writes.
    pub fn without_indexes(mut self) -> Self {
        let parts = ["_data", "_idx", "_docsize", "_segdir", "_segments", "_stat"];
        self.tables.retain(|name, _| !parts.iter().any(|part| name.ends_with(part)));
        self
    }

    /// The changes to `new`, as `--rows` shows them.
    pub fn changes_to(&self, new: &Self, txn: &str) -> BTreeSet<String> {
        self.changes_by_way_of(self, new, txn)
    }

    /// The same where an ALTER TABLE, which changes no row, first led to `altered`.
    pub fn changes_by_way_of(&self, altered: &Self, new: &Self, txn: &str) -> BTreeSet<String> {
        let renamed = self.tables.iter().find(|(name, _)| !altered.tables.contains_key(*name));
        let (none, mut changes) = (BTreeMap::new(), BTreeSet::new());
        for table in BTreeSet::from_iter(altered.tables.keys().chain(new.tables.keys())) {
            let is_renamed = altered.tables.contains_key(table) && !self.tables.contains_key(table);
            let old =
                if is_renamed { renamed.map(|(_, rows)| rows) } else { self.tables.get(table) };
            // The counters are the one table that an ALTER TABLE does change.
            let compared = if table == "sqlite_sequence" { old } else { altered.tables.get(table) };
            let [old, compared, new] =
                [old, compared, new.tables.get(table)].map(|it| it.unwrap_or(&none));
            for key in old.keys().chain(new.keys()).filter(|&key| compared.get(key) != new.get(key))
            {
                let (before, after) = (old.get(key), new.get(key));
                let op = if before.is_none() {
                    "insert"
                } else if after.is_none() {
                    "delete"
                } else {
                    "update"
                };
                let rowid = &before.or(after).unwrap().rowid;
                let [before, after] = [before, after].map(|row| row.map(|row| &row.columns));
                changes.insert(json!([txn, table, op, rowid, before, after]).to_string());
            }
        }
        changes
    }
}

/// A line of `--rows` in the form of [`State::changes_to`].
pub fn change_of(line: &Value) -> String {
    json!(["txn", "table", "op", "rowid", "before", "after"].map(|key| &line[key])).to_string()
}

fn rows_of(db: &Connection, table: &str, has_rowids: bool) -> BTreeMap<String, Row> {
    // A column that is hidden in the second way is generated, and not stored.
    let info = format!(
        "SELECT name, pk FROM pragma_table_xinfo('{}') WHERE hidden <> 2",
        table.replace('\'', "''")
    );
    let columns = select(db, &info);
    let names = || columns.iter().map(|column| column[0].as_str().unwrap());
    let list = Vec::from_iter(names().map(quoted)).join(", ");
    let rowid = if has_rowids { "_rowid_" } else { "NULL" };
    let row = |mut values: Vec<Value>| {
        let rowid = values.remove(0);
        let key = values.iter().zip(&columns).filter(|(_, column)| !has_rowids && column[1] != 0);
        let key = json!([rowid, Vec::from_iter(key.map(|(value, _)| value))]).to_string();
        (key, Row { rowid, columns: Map::from_iter(names().map(String::from).zip(values)).into() })
    };
    select(db, &format!("SELECT {rowid}, {list} FROM main.{}", quoted(table)))
        .into_iter()
        .map(row)
        .collect()
}

/// A database that stays open, so that its log is never cleaned up.
pub struct Live {
    pub db: Connection,
    pub folder: Folder,
}

impl Live {
    /// Runs `setup`, and then starts an empty WAL.
    pub fn in_wal_mode(setup: &str) -> Self {
        let live = Self::new(setup);
        live.run(
            "PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0; SELECT * FROM sqlite_schema",
        );
        live
    }

    pub fn new(setup: &str) -> Self {
        let folder = Folder::new();
        let live = Self { db: open(&folder.path("db")), folder };
        live.run(setup);
        live
    }

    #[track_caller]
    pub fn run(&self, sql: &str) {
        self.db.execute_batch(sql).unwrap();
    }

    pub fn state(&self) -> State {
        State::of(&self.db)
    }

    /// What killing the process now would leave.
    pub fn crash(&self) -> Folder {
        copy(&self.folder)
    }
}

pub fn copy(folder: &Folder) -> Folder {
    let copy = Folder::new();
    folder.snapshot().iter().for_each(|(name, bytes)| copy.write(name.to_str().unwrap(), bytes));
    copy
}

pub fn open(path: &Path) -> Connection {
    let db = Connection::open(path).unwrap();
    db.execute_batch("PRAGMA synchronous = OFF").unwrap();
    db
}

/// Runs `script` on a copy of `folder`'s database, going on after errors as the sqlite3 shell does.
/// Gives the state that is left, and the first error.
pub fn run_script(folder: &Folder, script: &str) -> (State, Option<String>) {
    let copy = copy(folder);
    let db = open(&copy.path("db"));
    db.execute_batch("PRAGMA foreign_keys = ON").unwrap();
    let (mut statement, mut error) = (String::new(), None);
    for line in script.split_inclusive('\n') {
        statement += line;
        let is_inside_trigger =
            statement.contains("; CREATE TRIGGER") && !statement.ends_with("END;\n");
        if statement.ends_with(";\n") && !is_inside_trigger {
            let result = db.execute_batch(&statement);
            error = error.or(result.err().map(|error| format!("{error}\nin {statement}")));
            statement.clear();
        }
    }
    drop(db);
    let db = open(&copy.path("db"));
    assert_eq!(select(&db, "PRAGMA integrity_check"), [["ok"]]);
    (State::of(&db), error)
}

/// Runs walmend while the lock is held by which it knows that an application has the database open.
/// The tests' own connections lose theirs whenever the files are copied.
pub fn run_in_use(folder: &Folder, command: &str) -> Ran {
    let shm = std::fs::File::open(folder.path("db-shm")).unwrap();
    #[cfg(unix)]
    {
        use nix::libc::{F_RDLCK, SEEK_SET, flock};
        let (l_type, l_whence) = (F_RDLCK as _, SEEK_SET as _);
        let lock = flock { l_type, l_whence, l_start: 128, l_len: 1, l_pid: 0 };
        nix::fcntl::fcntl(&shm, nix::fcntl::F_SETLK(&lock)).unwrap();
    }
    #[cfg(not(unix))]
    shm.lock_shared().unwrap();
    folder.run(command)
}
