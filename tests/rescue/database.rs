//! Has SQLite write a database with a seeded history, and remembers every version of every row.

use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;
use rusqlite::{Connection, params_from_iter};

use crate::rows::{self, Row, Table, Tables, select};
use crate::seeds::chosen_seed;
use crate::shapes::{Kind, SEARCH, Shape};
use crate::support::Folder;

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub page_size: usize,
    pub encoding: &'static str,
    pub auto_vacuum: &'static str,
    pub secure_delete: bool,
    /// In each table at first, but for those whose rows overflow.
    pub rows: usize,
}

impl Settings {
    pub const USUAL: Self = Self {
        page_size: 4096,
        encoding: "UTF-8",
        auto_vacuum: "none",
        secure_delete: false,
        rows: 1000,
    };

    pub fn random(rng: &mut Rng) -> Self {
        let page_size = 512 << rng.u8(..8);
        Self {
            page_size,
            encoding: ["UTF-8", "UTF-16le", "UTF-16be"][rng.usize(..3)],
            auto_vacuum: ["none", "none", "full", "incremental"][rng.usize(..4)],
            secure_delete: false,
            // Large pages need more rows to make a tree.
            rows: rng.usize(200..600) + page_size / 64,
        }
    }
}

/// The file `db` in `folder`. Each method that writes is one commit, and leaves the file closed.
pub struct Database {
    pub folder: Folder,
    pub settings: Settings,
    pub rng: Rng,
    pub shapes: Vec<&'static Shape>,
    /// By table, all that [`Self::insert`] and [`Self::update`] ever wrote.
    pub versions: BTreeMap<String, HashSet<Row>>,
    last_numbers: BTreeMap<&'static str, i64>,
}

impl Database {
    /// Fills the tables, of which about half have an index, and updates a tenth of the rows.
    pub fn new(seed: u64, settings: Settings, shapes: &[&'static Shape]) -> Self {
        let mut new = Self {
            folder: Folder::new(),
            settings,
            rng: Rng::with_seed(seed),
            shapes: shapes.to_vec(),
            versions: BTreeMap::new(),
            last_numbers: BTreeMap::new(),
        };
        let Settings { page_size, rows, .. } = settings;
        let mut sql = String::from("BEGIN;");
        for &shape @ Shape { name, definition, columns, .. } in shapes {
            let kind = if *shape == SEARCH { "VIRTUAL " } else { "" };
            sql += &format!("CREATE {kind}TABLE {name} {definition};");
            if *shape != SEARCH && new.rng.bool() {
                sql += &format!("CREATE INDEX {name}_index ON {name} ({});", columns[0].0);
            }
        }
        new.run(&(sql + "COMMIT"));
        for shape in shapes {
            let long_rows = (rows / 10).min(rows * 410 / page_size).max(8);
            new.fill(shape, if shape.overflows() { long_rows } else { rows });
        }
        for shape in shapes {
            let tenth = new.scattered(shape, 10);
            new.update(shape, &tenth);
        }
        new
    }

    fn fill(&mut self, shape: &Shape, rows: usize) {
        if shape.added.is_empty() {
            return self.insert(shape, rows);
        }
        let columns = &shape.columns[..shape.columns.len() - shape.added.len()];
        self.insert(&Shape { columns, ..*shape }, rows / 2);
        for column in shape.added {
            self.run(&format!("ALTER TABLE {} ADD COLUMN {column}", shape.name));
        }
        // From now on the old rows read as having the new columns.
        self.versions.remove(shape.name);
        self.remember(&self.connect(), shape, "1");
        self.insert(shape, rows - rows / 2);
    }

    pub fn connect(&self) -> Connection {
        let Settings { page_size, encoding, auto_vacuum, secure_delete, .. } = self.settings;
        let is_new = !self.folder.path("db").exists();
        let db = Connection::open(self.folder.path("db")).unwrap();
        let format = format!(
            "PRAGMA page_size = {page_size}; PRAGMA encoding = '{encoding}';
             PRAGMA auto_vacuum = {auto_vacuum};"
        );
        let format = if is_new { format.as_str() } else { "" };
        let rest = format!("PRAGMA synchronous = OFF; PRAGMA secure_delete = {secure_delete}");
        db.execute_batch(&format!("{format}{rest}")).unwrap();
        db
    }

    #[track_caller]
    pub fn run(&self, sql: &str) {
        self.connect().execute_batch(sql).unwrap();
    }

    pub fn tables(&self) -> Tables {
        rows::tables(&self.connect())
    }

    /// Copies the database to the file `old`.
    pub fn back_up(&self) {
        self.folder.write("old", self.folder.read("db"));
    }

    fn remember(&mut self, db: &Connection, shape: &Shape, condition: &str) {
        let rows = Table::read(db, shape.name, condition).rows;
        self.versions.entry(shape.name.to_owned()).or_default().extend(rows);
    }

    pub fn insert(&mut self, shape: &Shape, count: usize) {
        let Shape { name, number, columns, .. } = *shape;
        let last = self.last_numbers.get(name).copied().unwrap_or(0);
        self.last_numbers.insert(name, last + count as i64);
        let names = Vec::from_iter(columns.iter().map(|it| it.0)).join(", ");
        let marks = ", ?".repeat(columns.len());
        let db = self.connect();
        db.execute_batch("BEGIN").unwrap();
        let sql = format!("INSERT INTO {name} ({number}, {names}) VALUES (?{marks})");
        let mut insert = db.prepare(&sql).unwrap();
        for row in last + 1..=last + count as i64 {
            let values =
                columns.iter().map(|it| it.1.value(&mut self.rng, self.settings.page_size));
            insert.execute(params_from_iter([row.into()].into_iter().chain(values))).unwrap();
        }
        db.execute_batch("COMMIT").unwrap();
        self.remember(&db, shape, &format!("{number} > {last}"));
    }

    /// Gives one column of each of these rows a new value.
    pub fn update(&mut self, shape: &Shape, numbers: &[i64]) {
        let is_fixed = |kind| matches!(kind, Kind::Name | Kind::Uuid | Kind::Shop);
        let columns = Vec::from_iter(shape.columns.iter().filter(|it| !is_fixed(it.1)));
        let db = self.connect();
        db.execute_batch("BEGIN").unwrap();
        for number in numbers {
            let (column, kind) = columns[self.rng.usize(..columns.len())];
            let sql =
                format!("UPDATE {} SET {column} = ? WHERE {} = {number}", shape.name, shape.number);
            db.execute(&sql, [kind.value(&mut self.rng, self.settings.page_size)]).unwrap();
        }
        db.execute_batch("COMMIT").unwrap();
        self.remember(&db, shape, &among(shape, numbers));
    }

    pub fn delete(&self, shape: &Shape, numbers: &[i64]) {
        self.run(&format!("DELETE FROM {} WHERE {}", shape.name, among(shape, numbers)));
    }

    /// The numbers of the live rows, in the order of the b-tree.
    fn numbers(&self, shape: &Shape) -> Vec<i64> {
        let sql = format!("SELECT {} FROM {} NOT INDEXED", shape.number, shape.name);
        select(&self.connect(), &sql).iter().map(|row| row[0].as_i64().unwrap()).collect()
    }

    /// The numbers of `percent` of the rows, from anywhere.
    pub fn scattered(&mut self, shape: &Shape, percent: usize) -> Vec<i64> {
        let mut numbers = self.numbers(shape);
        self.rng.shuffle(&mut numbers);
        numbers[..(numbers.len() * percent).div_ceil(100)].to_vec()
    }

    /// The numbers of `percent` of the rows, which are neighbours.
    pub fn range(&mut self, shape: &Shape, percent: usize) -> Vec<i64> {
        let numbers = self.numbers(shape);
        let count = (numbers.len() * percent).div_ceil(100);
        numbers[self.rng.usize(..=numbers.len() - count)..][..count].to_vec()
    }

    /// Small inserts, updates and deletes on any tables.
    pub fn work(&mut self, commits: usize) {
        for _ in 0..commits {
            let shape = self.shapes[self.rng.usize(..self.shapes.len())];
            let some = self.scattered(shape, 1);
            match self.rng.u8(..3) {
                0 => self.insert(shape, some.len().max(1)),
                1 => self.update(shape, &some),
                _ => self.delete(shape, &some),
            }
        }
    }

    /// Deletes a range of each table, so that free pages hold rows.
    pub fn delete_ranges(&mut self) {
        for shape in self.shapes.clone() {
            let range = self.range(shape, 15);
            self.delete(shape, &range);
        }
    }
}

fn among(shape: &Shape, numbers: &[i64]) -> String {
    format!(
        "{} IN ({})",
        shape.number,
        Vec::from_iter(numbers.iter().map(i64::to_string)).join(", ")
    )
}

impl Drop for Database {
    fn drop(&mut self) {
        if chosen_seed().is_some() {
            eprintln!("kept {}: {:?}", self.folder.path("db").display(), self.settings);
            std::mem::forget(std::mem::replace(&mut self.folder, Folder::new()));
        }
    }
}
