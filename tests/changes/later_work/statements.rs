//! An application's statements, and its accidents.
//!
//! Ordinary work names its row by key and writes constants, so it means the same whether or not the
//! accident took place.

use fastrand::Rng;
use serde_json::{Value, json};

use super::schema::{Kind, Rows, TABLES, Table, WORDS, literal};

pub const ACCIDENTS: usize = 18;

pub struct Statements {
    pub rng: Rng,
    /// Makes values that no row has had.
    serial: u64,
}

impl Statements {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), serial: 0 }
    }

    fn any_row<'a>(&mut self, table: &str, rows: &'a Rows) -> Option<&'a Vec<Value>> {
        self.rng.choice(Vec::from_iter(rows.iter().filter(|it| it.0.0 == table))).map(|it| it.1)
    }

    fn fresh(&mut self, kind: Kind, now: &Rows) -> Value {
        self.serial += 1;
        let serial = self.serial;
        match kind {
            Kind::Number => json!(serial),
            Kind::Name => json!(format!("n{serial}")),
            Kind::Words => json!(format!("{} w{serial}", self.rng.choice(WORDS).unwrap())),
            Kind::Reference(parent) => {
                self.any_row(parent, now).map_or(Value::Null, |it| it[0].clone())
            }
        }
    }

    fn new_row(&mut self, table: &Table, now: &Rows) -> Vec<Value> {
        table.columns.iter().map(|column| self.fresh(column.1, now)).collect()
    }

    pub fn insert(&mut self, table: &Table, now: &Rows) -> String {
        insertion("INSERT", table, &self.new_row(table, now))
    }

    /// One statement, which may break a constraint. At times it reuses a key or a value from `past`.
    pub fn work(&mut self, table: &Table, now: &Rows, past: &Rows) -> String {
        let Some(row) = self.any_row(table.name, now).filter(|_| self.rng.u8(..3) > 0) else {
            return self.insert_again(table, now, past);
        };
        let fields = table.columns.iter().zip(&row[..table.key_length]);
        let key =
            Vec::from_iter(fields.map(|(it, value)| format!("{} = {}", it.0, literal(value))));
        let (name, key) = (table.name, key.join(" AND "));
        if self.rng.u8(..4) == 0 {
            return format!("DELETE FROM {name} WHERE {key};");
        }
        let place = self.rng.usize(table.key_length..table.columns.len());
        let old =
            self.any_row(name, past).filter(|_| table.unique == Some(place) && self.rng.bool());
        let (column, kind) = table.columns[place];
        let value = old.map_or_else(|| self.fresh(kind, now), |old| old[place].clone());
        format!("UPDATE {name} SET {column} = {} WHERE {key};", literal(&value))
    }

    fn insert_again(&mut self, table: &Table, now: &Rows, past: &Rows) -> String {
        let mut row = self.new_row(table, now);
        // SQLite does not keep these tables' keys from being used twice.
        let can_reuse = !table.is_keyless && table.name != "notes";
        let old = self.any_row(table.name, past);
        match (old.filter(|_| can_reuse), self.rng.u8(..4), table.unique) {
            (Some(old), 0, Some(place)) => row[place] = old[place].clone(),
            (Some(old), 1, _) => row[..table.key_length].clone_from_slice(&old[..table.key_length]),
            _ => {}
        }
        insertion("INSERT", table, &row)
    }

    /// A WHERE that is missing, or that takes about half of the rows.
    fn too_wide(&mut self, table: &str, now: &Rows) -> String {
        let keys =
            now.iter().filter(|it| it.0.0 == table && self.rng.bool()).map(|it| literal(&it.1[0]));
        let keys = Vec::from_iter(keys).join(", ");
        match self.rng.u8(..3) {
            0 => String::new(),
            _ => format!(" WHERE {} IN ({keys})", Table::named(table).columns[0].0),
        }
    }

    /// The statements of accident number `kind`. They may change nothing, or break a constraint.
    pub fn accident(&mut self, kind: usize, now: &Rows) -> String {
        let table = &TABLES[kind % 6];
        let (name, chosen) = (table.name, self.too_wide(table.name, now));
        match kind {
            0..6 => format!("DELETE FROM {name}{chosen};"),
            6..12 => {
                let place = self.rng.usize(table.key_length..table.columns.len());
                let (column, kind) = table.columns[place];
                let value = match (table.unique == Some(place), kind) {
                    (true, Kind::Name) => format!("{column} || 'x'"),
                    (true, _) => format!("-{column}"),
                    _ => literal(&self.fresh(kind, now)),
                };
                format!("UPDATE {name} SET {column} = {value}{chosen};")
            }
            12 | 13 => self.bulk_insert(now),
            14 | 15 => self.replace(Table::named(["users", "tags"][kind % 2]), now),
            // Each tag takes its neighbour's place. In the second, the last takes the first's.
            _ => {
                let end = if kind == 16 { "max(old) + 100000" } else { "min(old)" };
                format!(
                    "CREATE TEMP TABLE was AS SELECT id, position AS old FROM tags;
                     UPDATE tags SET position = -position;
                     UPDATE tags SET position = coalesce(
                         (SELECT min(old) FROM was WHERE old > -position), (SELECT {end} FROM was));
                     DROP TABLE was;"
                )
            }
        }
    }

    /// An import into every table, whose rows also refer to each other.
    fn bulk_insert(&mut self, now: &Rows) -> String {
        let (mut rows, mut sql) = (now.clone(), String::new());
        for table in &TABLES[..6] {
            for _ in 0..self.rng.u8(..6) {
                let row = self.new_row(table, &rows);
                sql += &insertion("INSERT OR IGNORE", table, &row);
                rows.insert(
                    (table.name, row[..table.key_length].iter().map(literal).collect()),
                    row,
                );
            }
        }
        sql
    }

    /// Each new row displaces one by its key, one by its unique value, or one by each.
    fn replace(&mut self, table: &Table, now: &Rows) -> String {
        let statement = |_| {
            let (mut row, unique) = (self.new_row(table, now), table.unique.unwrap());
            let places = [&[0][..], &[unique], &[0, unique]][self.rng.usize(..3)].to_vec();
            let mut victims = Vec::from_iter(now.iter().filter(|it| it.0.0 == table.name));
            self.rng.shuffle(&mut victims);
            for (place, (_, victim)) in places.into_iter().zip(victims) {
                row[place] = victim[place].clone();
            }
            insertion("INSERT OR REPLACE", table, &row)
        };
        (0..3).map(statement).collect()
    }
}

fn insertion(verb: &str, table: &Table, row: &[Value]) -> String {
    let values = Vec::from_iter(row.iter().map(literal)).join(", ");
    format!("{verb} INTO {} ({}) VALUES ({values});", table.name, table.column_list())
}
