//! Rows and their changes as text for people.

use std::fmt;

use super::{Field, Op, Row, RowChange, TableChange, Value};
use crate::escape;

impl fmt::Display for Value<'_> {
    /// As in SQL, but with long values cut short and with control characters escaped.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_BYTES: usize = 32;
        let hex = |bytes: &[u8]| match bytes.get(..MAX_BYTES).filter(|_| bytes.len() > MAX_BYTES) {
            Some(start) => format!("x'{}…' ({} bytes)", faster_hex::hex_string(start), bytes.len()),
            None => format!("x'{}'", faster_hex::hex_string(bytes)),
        };
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Integer(integer) => write!(f, "{integer}"),
            Self::Real(real) => write!(f, "{real:?}"),
            Self::Text(text) => write!(f, "'{}'", escape::text(&text.replace('\'', "''"))),
            Self::InvalidText(bytes) => write!(f, "text {}", hex(bytes)),
            Self::Blob(bytes) => f.write_str(&hex(bytes)),
        }
    }
}

impl fmt::Display for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", escape::text(self.column), self.value)
    }
}

/// "rowid 7: item='tea', price=2.0", safe to show in a terminal.
pub fn row_text(rowid: Option<i64>, row: &Row<'_>) -> String {
    let fields: Vec<String> = row.iter().map(Field::to_string).collect();
    rowid.map(|rowid| format!("rowid {rowid}: ")).unwrap_or_default() + &fields.join(", ")
}

impl RowChange<'_> {
    /// The row; for an update, only what identifies it and the columns that changed.
    pub fn text(&self) -> String {
        let (before, after) = match (&self.before, &self.after) {
            (Some(before), Some(after)) => (before, after),
            (None, Some(row)) if self.op == Op::Update => {
                return format!("to {}", row_text(None, row));
            }
            (Some(row), None) if self.op == Op::Update => {
                return format!("from {}", row_text(None, row));
            }
            (Some(row), None) | (None, Some(row)) => return row_text(self.rowid, row),
            (None, None) => return String::new(),
        };
        let keys = after.iter().filter(|field| field.is_key).map(Field::to_string);
        let keys: Vec<String> =
            self.rowid.iter().map(|it| format!("rowid {it}")).chain(keys).collect();
        let is_in = |row: &Row<'_>, column| row.iter().any(|field| field.column == column);
        let mut changes = Vec::new();
        for (place, old) in before.iter().enumerate() {
            let renamed = || after.get(place).filter(|new| !is_in(before, new.column));
            let namesake = after
                .iter()
                .cycle()
                .skip(place)
                .take(after.len())
                .find(|it| it.column == old.column);
            match namesake.or_else(renamed) {
                Some(new) if new.value == old.value => {}
                Some(new) if new.column == old.column => {
                    changes.push(format!("{old} -> {}", new.value))
                }
                Some(new) => changes.push(format!("{old} -> {new}")),
                None => changes.push(format!("{old} -> (no column)")),
            }
        }
        let added = after.iter().skip(before.len()).filter(|new| !is_in(before, new.column));
        changes.extend(added.map(|new| format!("(no column) -> {new}")));
        let colon = if keys.is_empty() { "" } else { ": " };
        format!("{}{colon}{}", keys.join(", "), changes.join(", "))
    }
}

impl TableChange {
    /// "drop", or "alter: create index by_date". It is not escaped.
    pub fn ddl_text(&self) -> Option<String> {
        let (ddl, details) = (self.ddl?.name(), self.details.join(", "));
        Some(if details.is_empty() { ddl.into() } else { format!("{ddl}: {details}") })
    }
}
