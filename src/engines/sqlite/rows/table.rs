//! A table's records, read as SELECT would read them.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;

use super::cursor::Entry;
use super::history::{Known, Unknown};
use crate::engines::sqlite::pages::compare::{Collation, compare};
use crate::engines::sqlite::pages::record::{Encoding, Field, Record, Value};
use crate::engines::sqlite::pages::schema::{self, Affinity, Column, Dialect, Object, Origin};
use crate::rows;

pub struct Table {
    pub row: Arc<schema::SchemaRow>,
    /// `None` if its CREATE statement is not understood.
    pub definition: Option<schema::Table>,
    pub has_rowids: bool,
    pub dialect: Dialect,
    /// The definition that its rows carry in the stream.
    pub shared: Arc<rows::Table>,
}

/// The values of [`Table::columns`].
#[derive(Debug, Clone)]
pub struct TableRow<'a> {
    pub rowid: Option<i64>,
    pub values: Vec<Value<'a>>,
}

/// How well a record fits a table, from the best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Exact,
    /// It lacks the last columns, as a row from before an ADD COLUMN does, or a narrower table's.
    Short,
    /// It has NULL where the table forbids that.
    WrongNull,
    /// It has a value that SQLite would have converted or refused.
    WrongType,
}

impl Table {
    /// `sqlite_schema`.
    pub fn of_schema(dialect: Dialect) -> Self {
        let sql = "CREATE TABLE walmend_schema (type TEXT, name TEXT, tbl_name TEXT, rootpage INT, sql TEXT)";
        let (kind, name) = ("table".into(), "walmend_schema".to_owned());
        Self::new(
            Arc::new(schema::SchemaRow {
                kind,
                table: name.clone(),
                name,
                root: 1,
                sql: Some(sql.into()),
            }),
            dialect,
        )
    }

    pub fn new(row: Arc<schema::SchemaRow>, dialect: Dialect) -> Self {
        let definition = match schema::objects([&*row], dialect).pop() {
            Some(Object::Table(definition)) => Some(definition),
            _ => None,
        };
        let says_without_rowid = |sql: &String| sql.to_ascii_uppercase().contains("WITHOUT ROWID");
        let has_rowids = match &definition {
            Some(definition) => definition.has_rowids(),
            None => !row.sql.as_ref().is_some_and(says_without_rowid),
        };
        let mut table = Self { row, definition, has_rowids, dialect, shared: Arc::default() };
        let shared = |(_, column): (usize, &Column)| rows::Column {
            name: column.name.clone(),
            is_key: table.is_key(column),
        };
        let columns = table.columns().map(shared).collect();
        table.shared = Arc::new(rows::Table { columns, ..rows::Table::named(table.name()) });
        table
    }

    pub fn name(&self) -> &str {
        &self.row.name
    }

    /// The columns that are stored, each with its place among all that are declared.
    pub fn columns(&self) -> impl Iterator<Item = (usize, &Column)> + Clone {
        let all = self.definition.iter().flat_map(|definition| &definition.columns);
        all.enumerate().filter(|(_, column)| column.field.is_some())
    }

    pub fn rowid_alias(&self) -> Option<usize> {
        self.definition.as_ref()?.rowid_alias
    }

    /// Empty for a table with rowids.
    pub fn primary_key(&self) -> &[schema::KeyColumn] {
        self.definition.as_ref().map_or(&[], |definition| &definition.primary_key)
    }

    /// The names of the key that its tree is sorted by.
    pub fn key_names(&self) -> Vec<String> {
        let name =
            |field| Some(self.columns().find(|(_, it)| it.field == Some(field))?.1.name.clone());
        match self.has_rowids {
            true => vec!["rowid".into()],
            false => (0..self.primary_key().len()).filter_map(name).collect(),
        }
    }

    pub fn is_key(&self, column: &Column) -> bool {
        column.field.is_some_and(|field| field < self.primary_key().len())
    }

    /// `fields` is space that the caller keeps from one row to the next.
    pub fn read<'a>(&'a self, entry: Entry<'a>, fields: &'a mut Vec<Field>) -> Known<TableRow<'a>> {
        let definition = self.definition.as_ref().ok_or(Unknown::Definition)?;
        let record = parse(entry.payload, definition.stored.len(), fields);
        let record = record.ok_or(Unknown::Malformed)?;
        let mut values = Vec::with_capacity(definition.stored.len());
        for value in self.values(entry.rowid, record) {
            values.push(value.ok_or(Unknown::Default)?);
        }
        Ok(TableRow { rowid: self.has_rowids.then_some(entry.rowid), values })
    }

    /// The value of each of [`Self::columns`]. `None` for a default that only SQLite can work out.
    pub fn values<'a>(
        &'a self,
        rowid: i64,
        record: Record<'a>,
    ) -> impl Iterator<Item = Option<Value<'a>>> {
        let alias = self.rowid_alias();
        self.columns().map(move |(place, column)| {
            match column.field.and_then(|field| record.value(field)) {
                _ if alias == Some(place) => Some(Value::Integer(rowid)),
                Some(value) => Some(as_selected(value, column)),
                None => default_of(column),
            }
        })
    }

    /// `None` if the table cannot have stored `record` at all.
    pub fn fit(&self, record: Record<'_>) -> Option<Fit> {
        let (definition, count) = (self.definition.as_ref()?, record.field_count());
        let (stored, added) = definition.stored.split_at_checked(count)?;
        let is_addable = |&place: &usize| {
            let column = &definition.columns[place];
            !column.is_not_null || column.default() != Some(Value::Null)
        };
        if count < definition.primary_key.len().max(1) || !added.iter().all(is_addable) {
            return None;
        }
        let mut fit = if added.is_empty() { Fit::Exact } else { Fit::Short };
        for (field, &place) in stored.iter().enumerate() {
            // The value lies on an overflow page that was not read.
            let Some(value) = record.value(field) else { continue };
            if definition.rowid_alias == Some(place) {
                (value == Value::Null).then_some(())?;
            } else if !definition.columns[place].admits(value, self.dialect.encoding) {
                fit = fit.max(if value == Value::Null { Fit::WrongNull } else { Fit::WrongType });
            }
        }
        Some(fit)
    }

    /// Whether `record` could be an entry of `index`, which is one of this table's.
    pub fn fits_index(&self, index: &schema::Index, record: Record<'_>) -> bool {
        let admits = |(field, column): (usize, &schema::KeyColumn)| match (
            column.origin,
            record.value(field),
            &self.definition,
        ) {
            (Origin::Rowid, Some(value), _) => matches!(value, Value::Integer(_)),
            (Origin::Column(place), Some(value), Some(it)) => {
                it.columns[place].admits(value, self.dialect.encoding)
            }
            _ => true,
        };
        record.field_count() == index.columns.len() && index.columns.iter().enumerate().all(admits)
    }

    /// Whether any two of its keys can be put in order without the application's code.
    pub fn has_known_order(&self) -> bool {
        self.primary_key().iter().all(|column| column.collation == Collation::Binary)
    }

    /// `row` with its columns' names, and its text decoded.
    pub fn named<'a>(&'a self, row: &TableRow<'a>) -> rows::Row<'a> {
        let values = row.values.iter().map(|&value| decoded(value, self.dialect.encoding));
        rows::Row { table: &self.shared, values: values.collect() }
    }

    /// Orders two records by primary key. `None` if that cannot be done, and for keys that sort
    /// alike but differ, as 'a' and 'A' may: those are two rows.
    pub fn compare_keys(&self, left: &[u8], right: &[u8]) -> Option<Ordering> {
        let key = self.primary_key();
        if key.is_empty() {
            return Some(Ordering::Equal);
        }
        let (mut left_fields, mut right_fields) = (Vec::new(), Vec::new());
        let left = parse(left, key.len(), &mut left_fields)?;
        let right = parse(right, key.len(), &mut right_fields)?;
        let mut is_identical = true;
        for (field, column) in key.iter().enumerate() {
            let (left, right) = (left.value(field)?, right.value(field)?);
            match compare(left, right, column.collation, self.dialect.encoding)? {
                Ordering::Equal => is_identical &= key_bytes(left) == key_bytes(right),
                order if column.is_descending => return Some(order.reverse()),
                order => return Some(order),
            }
        }
        is_identical.then_some(Ordering::Equal)
    }

    /// Bytes that two rows share just if they have the same key.
    pub fn key(&self, entry: Entry<'_>) -> Vec<u8> {
        let (length, mut fields) = (self.primary_key().len(), Vec::new());
        let Some(record) = parse(entry.payload, length, &mut fields) else {
            return entry.payload.into();
        };
        let mut key = entry.rowid.to_be_bytes().to_vec();
        for (kind, bytes) in (0..length).filter_map(|field| record.value(field)).map(key_bytes) {
            key.push(kind);
            key.extend(bytes.len().to_be_bytes().iter().chain(&*bytes));
        }
        key
    }
}

pub fn parse<'a>(payload: &'a [u8], max: usize, fields: &'a mut Vec<Field>) -> Option<Record<'a>> {
    Record::parse(payload, payload.len() as u64, max, fields)
}

/// A value's type and content. A whole number is the same key as an integer and as a float.
fn key_bytes(value: Value<'_>) -> (u8, Cow<'_, [u8]>) {
    match value {
        Value::Null => (0, Cow::Borrowed(&[])),
        Value::Integer(integer) => (1, integer.to_be_bytes().to_vec().into()),
        Value::Real(real) if real as i64 as f64 == real => key_bytes(Value::Integer(real as i64)),
        Value::Real(real) => (2, real.to_be_bytes().to_vec().into()),
        Value::Text(text) => (3, text.into()),
        Value::Blob(blob) => (4, blob.into()),
    }
}

/// To save room, a REAL column stores a whole number as an integer.
fn as_selected<'a>(value: Value<'a>, column: &Column) -> Value<'a> {
    match value {
        Value::Integer(integer) if column.affinity == Affinity::Real => Value::Real(integer as f64),
        value => value,
    }
}

/// The value of `column` in a row that is older than it.
pub fn default_of(column: &Column) -> Option<Value<'_>> {
    column.selected_default().map(|value| as_selected(value, column))
}

/// Unlike `==`, it tells 0.0 from -0.0.
pub fn is_same(left: Value<'_>, right: Value<'_>) -> bool {
    match (left, right) {
        (Value::Real(left), Value::Real(right)) => left.to_bits() == right.to_bits(),
        _ => left == right,
    }
}

pub fn decoded(value: Value<'_>, encoding: Encoding) -> rows::Value<'_> {
    match value {
        Value::Null => rows::Value::Null,
        Value::Integer(integer) => rows::Value::Integer(integer),
        Value::Real(real) => rows::Value::Real(real),
        Value::Blob(blob) => rows::Value::Blob(blob.into()),
        Value::Text(text) => {
            let encoding = match encoding {
                Encoding::Utf8 => encoding_rs::UTF_8,
                Encoding::Utf16Le => encoding_rs::UTF_16LE,
                Encoding::Utf16Be => encoding_rs::UTF_16BE,
            };
            let valid = encoding.decode_without_bom_handling_and_without_replacement(text);
            valid.map_or(rows::Value::InvalidText(text.into()), rows::Value::Text)
        }
    }
}
