//! Rows and their changes as text for people.

use std::fmt;

use super::{Column, Key, Op, Row, RowChange, TableChange, Value};
use crate::{escape, words};

impl fmt::Display for Value<'_> {
    /// As in SQL, but with long values cut short and with control characters escaped.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_BYTES: usize = 32;
        let hex = |bytes: &[u8]| match bytes.get(..MAX_BYTES).filter(|_| bytes.len() > MAX_BYTES) {
            Some(start) => format!("x'{}…' ({} bytes)", faster_hex::hex_string(start), bytes.len()),
            None => format!("x'{}'", faster_hex::hex_string(bytes)),
        };
        let quoted = |text: &str| format!("'{}'", escape::text(&text.replace('\'', "''")));
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Boolean(boolean) => write!(f, "{boolean}"),
            Self::Integer(integer) => write!(f, "{integer}"),
            Self::Unsigned(integer) => write!(f, "{integer}"),
            Self::Real(real) => write!(f, "{real:?}"),
            Self::Decimal(digits) => f.write_str(&escape::text(digits)),
            Self::Text(text) | Self::Typed { text, .. } => f.write_str(&quoted(text)),
            Self::InvalidText(bytes) => write!(f, "text {}", hex(bytes)),
            Self::Blob(bytes) => f.write_str(&hex(bytes)),
            Self::Opaque { type_name, bytes } => {
                write!(f, "{} {}", escape::text(type_name), hex(bytes))
            }
            Self::Omitted => f.write_str("(not needed)"),
            Self::Unknown(_) => f.write_str("(unknown)"),
        }
    }
}

/// "item='tea'".
fn field_text((column, value): (&Column, &Value<'_>)) -> String {
    format!("{}={value}", escape::text(&column.name))
}

/// "rowid 7: item='tea', price=2.0", safe to show in a terminal.
pub fn row_text(rowid: Option<i64>, row: &Row<'_>) -> String {
    let fields: Vec<String> = row.fields().map(field_text).collect();
    rowid.map(|rowid| format!("rowid {rowid}: ")).unwrap_or_default() + &fields.join(", ")
}

impl Row<'_> {
    /// "id=7", or "a=1, b='x'". Long values are cut short.
    pub fn key_text(&self, key: &Key) -> String {
        const MAX_CHARACTERS: usize = 100;
        let field = |place: usize| self.table.columns.get(place).zip(self.values.get(place));
        let fields =
            key.iter().filter_map(|part| field(part.column)).map(field_text).map(|mut text| {
                words::shorten(&mut text, MAX_CHARACTERS);
                text
            });
        Vec::from_iter(fields).join(", ")
    }
}

impl RowChange<'_> {
    /// "orders id=7", or "notes rowid 7": enough to find the row as the change left it.
    pub fn label(&self) -> String {
        let Some(row) = self.after.as_ref().or(self.before.as_ref()) else { return String::new() };
        let table = escape::text(&row.table.name);
        match (self.table.keys.identity_of(row), self.rowid) {
            (Some(key), _) => format!("{table} {}", row.key_text(key)),
            (None, Some(rowid)) => format!("{table} rowid {rowid}"),
            (None, None) => format!("{table} {}", row_text(None, row)),
        }
    }

    /// The row; for an update, only what identifies it and the columns that changed.
    pub fn text(&self) -> String {
        match (&self.before, &self.after, self.op) {
            (Some(before), Some(after), _) => {
                let rowid = self.rowid.map(|rowid| format!("rowid {rowid}"));
                let keys = after.fields().filter(|(column, _)| column.is_key).map(field_text);
                let keys = Vec::from_iter(rowid.into_iter().chain(keys)).join(", ");
                let colon = if keys.is_empty() { "" } else { ": " };
                format!("{keys}{colon}{}", differences(before, after).join(", "))
            }
            (None, Some(row), Op::Update) => format!("to {}", row_text(None, row)),
            (Some(row), None, Op::Update) => format!("from {}", row_text(None, row)),
            (Some(row), None, _) | (None, Some(row), _) => row_text(self.rowid, row),
            (None, None, _) => String::new(),
        }
    }
}

/// "price=2.0 -> 3.0" for each column that differs. The transaction may have changed the columns too.
fn differences(before: &Row<'_>, after: &Row<'_>) -> Vec<String> {
    let new_fields = Vec::from_iter(after.fields());
    let is_new = |column: &Column| !before.table.columns.iter().any(|it| it.name == column.name);
    let mut changes = Vec::new();
    for (place, old @ (column, value)) in before.fields().enumerate() {
        // The search starts at the column's old place, where it nearly always still is.
        let mut from_place = new_fields.iter().cycle().skip(place).take(new_fields.len());
        let namesake = from_place.find(|(other, _)| other.name == column.name);
        let renamed = || new_fields.get(place).filter(|(other, _)| is_new(other));
        let new = match namesake.or_else(renamed) {
            Some((_, new)) if *new == value && !matches!(new, Value::Unknown(_)) => continue,
            Some((other, new)) if other.name == column.name => new.to_string(),
            Some(&renamed) => field_text(renamed),
            None => "(no column)".to_owned(),
        };
        changes.push(format!("{} -> {new}", field_text(old)));
    }
    let added = after.fields().skip(before.values.len()).filter(|(column, _)| is_new(column));
    changes.extend(added.map(|new| format!("(no column) -> {}", field_text(new))));
    changes
}

impl TableChange {
    /// "drop", or "alter: create index by_date". It is not escaped.
    pub(crate) fn ddl_text(&self) -> Option<String> {
        let (ddl, details) = (self.ddl?.name(), self.details.join(", "));
        Some(if details.is_empty() { ddl.into() } else { format!("{ddl}: {details}") })
    }
}
