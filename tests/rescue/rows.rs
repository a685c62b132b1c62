//! Tables as SELECT gives them, with values in the form of walmend's JSON.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde_json::{Value, json};

pub fn open(path: &Path) -> Connection {
    let db = Connection::open(path).unwrap();
    db.execute_batch("PRAGMA synchronous = OFF").unwrap();
    db
}

fn json_of(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => json!(integer),
        ValueRef::Real(real) => json!(real),
        ValueRef::Text(text) => str::from_utf8(text)
            .map_or_else(|_| json!({"text_hex": faster_hex::hex_string(text)}), Value::from),
        ValueRef::Blob(blob) => json!({"hex": faster_hex::hex_string(blob)}),
    }
}

pub fn select(db: &Connection, sql: &str) -> Vec<Vec<Value>> {
    let mut statement = db.prepare(sql).unwrap();
    let count = statement.column_count();
    let rows =
        statement.query_map([], |row| (0..count).map(|it| row.get_ref(it).map(json_of)).collect());
    rows.unwrap().map(Result::unwrap).collect()
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}

#[track_caller]
pub fn assert_sound(db: &Connection) {
    assert_eq!(select(db, "PRAGMA integrity_check(5)"), [["ok"]], "integrity_check");
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Row {
    pub rowid: Option<i64>,
    pub values: Vec<Value>,
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rowid {}:", json!(self.rowid))?;
        self.values.iter().try_for_each(|value| write!(f, " {:.50}", value.to_string()))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Column {
    pub name: String,
    is_real: bool,
    default: Value,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Table {
    pub columns: Vec<Column>,
    /// The positions of the declared primary key's columns.
    pub primary_key: Vec<usize>,
    pub has_rowids: bool,
    /// The position of the INTEGER PRIMARY KEY.
    pub alias: Option<usize>,
    /// In the order of the b-tree.
    pub rows: Vec<Row>,
}

pub type Tables = BTreeMap<String, Table>;

/// Every table, with virtual tables and the tables behind them.
pub fn tables(db: &Connection) -> Tables {
    let names = select(db, "SELECT name FROM sqlite_schema WHERE type = 'table'");
    names.iter().map(|it| text(&it[0])).map(|it| (it.clone(), Table::read(db, &it, "1"))).collect()
}

impl Table {
    /// With the rows that meet `condition`.
    pub fn read(db: &Connection, name: &str, condition: &str) -> Self {
        let info = select(
            db,
            &format!("SELECT name, type, dflt_value, pk FROM pragma_table_info('{name}')"),
        );
        let column = |it: &Vec<Value>| Column {
            name: text(&it[0]),
            is_real: it[1] == "REAL",
            default: it[2].as_str().map_or(Value::Null, |sql| {
                select(db, &format!("SELECT {sql}")).remove(0).remove(0)
            }),
        };
        let primary_key =
            Vec::from_iter((1..).map_while(|nth| info.iter().position(|it| it[3] == nth)));
        let has_rowids = db.prepare(&format!("SELECT _rowid_ FROM \"{name}\"")).is_ok();
        let alias = match primary_key[..] {
            [only] if has_rowids && info[only][1] == "INTEGER" => Some(only),
            _ => None,
        };
        let columns = info.iter().map(column).collect();
        let mut table = Self { columns, primary_key, has_rowids, alias, rows: Vec::new() };
        let (rowid, key) =
            (if has_rowids { "_rowid_" } else { "NULL" }, table.key_names().join(", "));
        let sql = format!(
            "SELECT {rowid}, * FROM \"{name}\" NOT INDEXED WHERE {condition} ORDER BY {key}"
        );
        let row = |mut values: Vec<Value>| Row { rowid: values.remove(0).as_i64(), values };
        table.rows = select(db, &sql).into_iter().map(row).collect();
        table
    }

    /// The names of the b-tree's key.
    pub fn key_names(&self) -> Vec<&str> {
        match self.has_rowids {
            true => vec!["rowid"],
            false => self.primary_key.iter().map(|&it| self.columns[it].name.as_str()).collect(),
        }
    }

    pub fn key(&self, row: &Row) -> Vec<Value> {
        match self.has_rowids {
            true => vec![json!(row.rowid)],
            false => self.primary_key.iter().map(|&it| row.values[it].clone()).collect(),
        }
    }

    /// What is left of `row` when its rowid is lost.
    pub fn without_rowid(&self, row: &Row) -> Row {
        let mut values = row.values.clone();
        self.alias.inspect(|&alias| values[alias] = Value::Null);
        Row { rowid: None, values }
    }

    /// The row that a JSON object of values by column name stands for.
    pub fn row_of_json(&self, rowid: &Value, values: &Value) -> Row {
        let value = |column: &Column| values.get(&column.name).unwrap_or(&column.default).clone();
        Row { rowid: rowid.as_i64(), values: self.columns.iter().map(value).collect() }
    }

    /// What SELECT would make of a record. A NULL may stand for a column that was added later.
    pub fn row_of_record(&self, record: &Row) -> Row {
        let mut order = if self.has_rowids { Vec::new() } else { self.primary_key.clone() };
        order.extend(Vec::from_iter((0..self.columns.len()).filter(|it| !order.contains(it))));
        let mut values = Vec::from_iter(self.columns.iter().map(|it| it.default.clone()));
        for (&at, value) in order.iter().zip(&record.values) {
            match value {
                Value::Null if self.alias == Some(at) => values[at] = json!(record.rowid),
                Value::Null => {}
                _ if self.columns[at].is_real && value.is_i64() => {
                    values[at] = json!(value.as_f64())
                }
                _ => values[at] = value.clone(),
            }
        }
        // Kept, so that a record with too many columns equals no row.
        values.extend(record.values.iter().skip(order.len()).cloned());
        Row { rowid: record.rowid.filter(|_| self.has_rowids), values }
    }
}
