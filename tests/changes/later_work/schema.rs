//! A schema like an ORM's, its rows as plain values, and the check of its full-text indexes.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::Connection;
use serde_json::Value;

use crate::oracle::select;

/// Every text has one of these words, and one that no other text has.
pub const WORDS: [&str; 4] = ["red", "green", "blue", "grey"];

/// Without recursive triggers, REPLACE would leave the rows that it deletes in the indexes.
pub const SETTINGS: &str = "PRAGMA foreign_keys = ON; PRAGMA recursive_triggers = ON;";

const DEFINITIONS: &str = "
    CREATE TABLE users (id TEXT PRIMARY KEY, email TEXT NOT NULL UNIQUE, name TEXT, logins INTEGER);
    CREATE TABLE posts (id INTEGER PRIMARY KEY AUTOINCREMENT,
        author TEXT NOT NULL REFERENCES users ON DELETE CASCADE,
        editor TEXT REFERENCES users (id) ON DELETE SET NULL, title TEXT, views INTEGER);
    CREATE TABLE tags (id INTEGER PRIMARY KEY, label TEXT, position INTEGER NOT NULL);
    CREATE UNIQUE INDEX tags_position ON tags (position);
    CREATE TABLE post_tags (post INTEGER, tag INTEGER, weight INTEGER, PRIMARY KEY (post, tag),
        FOREIGN KEY (post) REFERENCES posts (id) ON DELETE CASCADE,
        FOREIGN KEY (tag) REFERENCES tags (id) ON DELETE CASCADE) WITHOUT ROWID;
    CREATE TABLE events (serial INTEGER, kind TEXT, amount INTEGER);
    CREATE VIRTUAL TABLE notes USING fts5(topic, body);

    CREATE TABLE audit (what TEXT, subject TEXT);
    CREATE TRIGGER audit_email AFTER UPDATE OF email ON users
        BEGIN INSERT INTO audit VALUES ('email', new.id); END;
    CREATE TRIGGER audit_leave AFTER DELETE ON users
        BEGIN INSERT INTO audit VALUES ('left', old.id); END;";

/// An FTS5 table that triggers keep in step with one column of a table.
pub struct Index {
    pub name: &'static str,
    table: &'static str,
    column: &'static str,
    rowid: &'static str,
    has_own_content: bool,
}

pub const INDEXES: [Index; 3] = [
    Index {
        name: "people",
        table: "users",
        column: "name",
        rowid: "rowid",
        has_own_content: false,
    },
    Index { name: "titles", table: "posts", column: "title", rowid: "id", has_own_content: false },
    Index { name: "labels", table: "tags", column: "label", rowid: "id", has_own_content: true },
];

impl Index {
    fn definition(&self) -> String {
        let Self { name, table, column, rowid, has_own_content } = self;
        let add =
            format!("INSERT INTO {name} (rowid, {column}) VALUES (new.{rowid}, new.{column});");
        let (options, remove) = match has_own_content {
            true => (String::new(), format!("DELETE FROM {name} WHERE rowid = old.{rowid};")),
            false => (
                format!(", content='{table}', content_rowid='{rowid}'"),
                format!(
                    "INSERT INTO {name} ({name}, rowid, {column}) VALUES ('delete', old.{rowid}, old.{column});"
                ),
            ),
        };
        format!(
            "CREATE VIRTUAL TABLE {name} USING fts5({column}{options});
             CREATE TRIGGER {name}_add AFTER INSERT ON {table} BEGIN {add} END;
             CREATE TRIGGER {name}_remove AFTER DELETE ON {table} BEGIN {remove} END;
             CREATE TRIGGER {name}_change AFTER UPDATE ON {table} BEGIN {remove} {add} END;"
        )
    }
}

pub fn definitions() -> String {
    INDEXES.iter().fold(DEFINITIONS.to_owned(), |sql, index| sql + &index.definition())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Number,
    Words,
    /// A text that is one word.
    Name,
    /// The key of this table.
    Reference(&'static str),
}

pub struct Table {
    pub name: &'static str,
    pub columns: &'static [(&'static str, Kind)],
    /// So many of the first columns tell its rows apart, and never change.
    pub key_length: usize,
    /// Whether SQLite knows of no key but the hidden rowid.
    pub is_keyless: bool,
    /// The place of a further column that is unique.
    pub unique: Option<usize>,
}

impl Table {
    const fn new(name: &'static str, columns: &'static [(&'static str, Kind)]) -> Self {
        Self { name, columns, key_length: 1, is_keyless: false, unique: None }
    }

    pub fn named(name: &str) -> &'static Self {
        TABLES.iter().find(|table| table.name == name).unwrap()
    }

    pub fn column_list(&self) -> String {
        Vec::from_iter(self.columns.iter().map(|column| column.0)).join(", ")
    }
}

/// Parents come before their children. Only triggers write to the last.
pub static TABLES: [Table; 7] = {
    use Kind::{Name, Number, Reference, Words};
    const USER: Kind = Reference("users");
    [
        Table {
            unique: Some(1),
            ..Table::new(
                "users",
                &[("id", Name), ("email", Name), ("name", Words), ("logins", Number)],
            )
        },
        Table::new(
            "posts",
            &[
                ("id", Number),
                ("author", USER),
                ("editor", USER),
                ("title", Words),
                ("views", Number),
            ],
        ),
        Table {
            unique: Some(2),
            ..Table::new("tags", &[("id", Number), ("label", Words), ("position", Number)])
        },
        Table {
            key_length: 2,
            ..Table::new(
                "post_tags",
                &[("post", Reference("posts")), ("tag", Reference("tags")), ("weight", Number)],
            )
        },
        Table {
            is_keyless: true,
            ..Table::new("events", &[("serial", Number), ("kind", Words), ("amount", Number)])
        },
        Table::new("notes", &[("rowid", Number), ("topic", Words), ("body", Words)]),
        Table {
            is_keyless: true,
            ..Table::new("audit", &[("rowid", Number), ("what", Name), ("subject", Name)])
        },
    ]
};

/// A row's table, and its key as SQL literals.
pub type RowId = (&'static str, Vec<String>);
pub type Rows = BTreeMap<RowId, Vec<Value>>;

pub fn literal(value: &Value) -> String {
    value.to_string().replace('"', "'")
}

pub fn read_rows(db: &Connection) -> Rows {
    let rows_of = |table: &'static Table| {
        let rows = select(db, &format!("SELECT {} FROM {}", table.column_list(), table.name));
        rows.into_iter()
            .map(|row| ((table.name, row[..table.key_length].iter().map(literal).collect()), row))
    };
    let all = Vec::from_iter(TABLES.iter().flat_map(rows_of));
    let rows = Rows::from_iter(all.iter().cloned());
    assert_eq!(rows.len(), all.len(), "a row is there twice");
    rows
}

/// How messages name each row, as words: `users id u5`, or `events rowid 7`.
pub fn read_names(db: &Connection) -> BTreeMap<RowId, Vec<String>> {
    let name = |(table, key): RowId| {
        let table = Table::named(table);
        let fields = table
            .columns
            .iter()
            .zip(&key)
            .map(|(column, value)| (column.0, value.replace('\'', "")));
        let mut fields = Vec::from_iter(fields);
        if table.is_keyless {
            let sql =
                format!("SELECT rowid FROM {} WHERE {} = {}", table.name, fields[0].0, key[0]);
            fields = vec![("rowid", select(db, &sql)[0][0].to_string())];
        }
        let words = fields.into_iter().flat_map(|(column, value)| [column.to_owned(), value]);
        ((table.name, key), [table.name.to_owned()].into_iter().chain(words).collect())
    };
    read_rows(db).into_keys().map(name).collect()
}

/// Says how the rows differ. The rowids of audit rows do not count.
#[track_caller]
pub fn assert_same_rows(got: &Rows, expected: &Rows, what: &str) {
    let lines = |rows: &Rows| {
        let mut counts = BTreeMap::<String, u32>::new();
        for ((table, _), row) in rows {
            let values = Value::from(&row[usize::from(*table == "audit")..]);
            *counts.entry(format!("{table} {values}")).or_default() += 1;
        }
        BTreeSet::from_iter(counts)
    };
    let (got, expected) = (lines(got), lines(expected));
    let (extra, missing) = (&got - &expected, &expected - &got);
    assert!(got == expected, "{what}: extra {extra:?}, missing {missing:?}");
}

/// No reference dangles, and each index finds exactly the rows that have a word.
pub fn assert_sound(db: &Connection) {
    assert_eq!(select(db, "PRAGMA integrity_check"), [["ok"]]);
    assert_eq!(Value::from(select(db, "PRAGMA foreign_key_check")).to_string(), "[]");
    let kept = INDEXES.iter().map(|it| (it.name, it.table, it.column, it.rowid));
    for (index, table, column, rowid) in kept.chain([("notes", "notes", "body", "rowid")]) {
        let check = format!("INSERT INTO {index} ({index}, rank) VALUES ('integrity-check', 1)");
        db.execute_batch(&check).unwrap_or_else(|error| panic!("{index} is corrupt: {error}"));
        for word in WORDS {
            let found = format!(
                "SELECT rowid, {column} FROM {index} WHERE {column} MATCH '{word}' ORDER BY 1"
            );
            let scanned = format!(
                "SELECT {rowid}, {column} FROM {table} WHERE instr({column}, '{word}') ORDER BY 1"
            );
            assert_eq!(select(db, &found), select(db, &scanned), "{index} MATCH {word}");
        }
    }
}
