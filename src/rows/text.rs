//! Rows and their changes as text for people.

use std::fmt::{self, Write};
use std::sync::Arc;

use super::{Column, Key, Op, Row, RowChange, TableChange, Value};
use crate::{escape, words};

impl Value<'_> {
    fn push_text(&self, out: &mut String) {
        const MAX_BYTES: usize = 32;
        let hex = |bytes: &[u8]| match bytes.get(..MAX_BYTES).filter(|_| bytes.len() > MAX_BYTES) {
            Some(start) => format!("x'{}…' ({} bytes)", faster_hex::hex_string(start), bytes.len()),
            None => format!("x'{}'", faster_hex::hex_string(bytes)),
        };
        match self {
            Self::Null => out.push_str("NULL"),
            Self::Boolean(boolean) => out.push_str(if *boolean { "true" } else { "false" }),
            Self::Integer(integer) => out.push_str(itoa::Buffer::new().format(*integer)),
            Self::Unsigned(integer) => out.push_str(itoa::Buffer::new().format(*integer)),
            Self::Real(real) => _ = write!(out, "{real:?}"),
            Self::Decimal(digits) => out.push_str(&escape::text(digits)),
            Self::Text(text) | Self::Typed { text, .. } => {
                out.push('\'');
                match escape::is_plain(text, [b'\'']) {
                    true => out.push_str(text),
                    false => out.push_str(&escape::text(&text.replace('\'', "''"))),
                }
                out.push('\'');
            }
            Self::InvalidText(bytes) => out.extend(["text ", &hex(bytes)]),
            Self::Blob(bytes) => out.push_str(&hex(bytes)),
            Self::Opaque { type_name, bytes } => {
                out.extend([&*escape::text(type_name), " ", &hex(bytes)])
            }
            Self::Omitted => out.push_str("(not needed)"),
            Self::Unknown(_) => out.push_str("(unknown)"),
        }
    }
}

impl fmt::Display for Value<'_> {
    /// As in SQL, but with long values cut short and with control characters escaped.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        self.push_text(&mut text);
        f.write_str(&text)
    }
}

/// "item='tea'".
fn push_field((column, value): (&Column, &Value<'_>), out: &mut String) {
    out.push_str(&escape::text(&column.name));
    out.push('=');
    value.push_text(out);
}

fn field_text(field: (&Column, &Value<'_>)) -> String {
    let mut text = String::new();
    push_field(field, &mut text);
    text
}

/// Text with commas between its items.
struct Items<'a> {
    out: &'a mut String,
    /// What comes before the next.
    separator: &'static str,
}

impl Items<'_> {
    fn next(&mut self) -> &mut String {
        self.out.push_str(std::mem::replace(&mut self.separator, ", "));
        self.out
    }

    fn add_rowid(&mut self, rowid: Option<i64>) {
        rowid
            .into_iter()
            .for_each(|it| self.next().extend(["rowid ", itoa::Buffer::new().format(it)]));
    }

    /// What follows comes after a colon, if there is anything so far.
    fn end_key(&mut self) {
        if !self.separator.is_empty() {
            self.separator = ": ";
        }
    }
}

fn push_row(rowid: Option<i64>, row: &Row<'_>, out: &mut String) {
    let mut items = Items { out, separator: "" };
    items.add_rowid(rowid);
    items.end_key();
    row.fields().for_each(|field| push_field(field, items.next()));
}

/// "rowid 7: item='tea', price=2.0", safe to show in a terminal.
pub fn row_text(rowid: Option<i64>, row: &Row<'_>) -> String {
    let mut text = String::new();
    push_row(rowid, row, &mut text);
    text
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

    /// Adds the row; for an update, only what identifies it and the columns that changed.
    pub fn push_text(&self, out: &mut String) {
        match (&self.before, &self.after, self.op) {
            (Some(before), Some(after), _) => {
                let mut items = Items { out, separator: "" };
                items.add_rowid(self.rowid);
                after
                    .fields()
                    .filter(|(column, _)| column.is_key)
                    .for_each(|it| push_field(it, items.next()));
                items.end_key();
                push_differences(before, after, &mut items);
                if items.separator != ", " {
                    items.next().push_str("(no value changed)");
                }
            }
            (None, Some(row), Op::Update) | (Some(row), None, Op::Update) => {
                out.push_str(if self.before.is_none() { "to " } else { "from " });
                push_row(None, row, out);
            }
            (Some(row), None, _) | (None, Some(row), _) => push_row(self.rowid, row, out),
            (None, None, _) => out.push_str("(unknown)"),
        }
        if self.is_certain == Some(false) {
            out.push_str(" (not certain)");
        }
    }
}

/// "price=2.0 -> 3.0" for each column that differs. The transaction may have changed the columns too.
fn push_differences(before: &Row<'_>, after: &Row<'_>, items: &mut Items<'_>) {
    let is_new = |column: &Column| !before.table.columns.iter().any(|it| it.name == column.name);
    let has_same_columns = Arc::ptr_eq(before.table, after.table);
    for (place, old @ (column, value)) in before.fields().enumerate() {
        let is_namesake = |other: &Column| has_same_columns || other.name == column.name;
        let in_place = after.table.columns.get(place).zip(after.values.get(place));
        let namesake = || after.fields().find(|(other, _)| is_namesake(other));
        let renamed = || in_place.filter(|(other, _)| is_new(other));
        let new =
            in_place.filter(|(other, _)| is_namesake(other)).or_else(namesake).or_else(renamed);
        let is_same = |new: &Value<'_>| {
            new.is_same(value) || (new == value && !matches!(new, Value::Unknown(_)))
        };
        if new.is_some_and(|(_, new)| is_same(new)) {
            continue;
        }
        let out = items.next();
        push_field(old, out);
        out.push_str(" -> ");
        match new {
            Some((other, new)) if is_namesake(other) => new.push_text(out),
            Some(renamed) => push_field(renamed, out),
            None => out.push_str("(no column)"),
        }
    }
    for new in after.fields().skip(before.values.len()).filter(|(column, _)| is_new(column)) {
        let out = items.next();
        out.push_str("(no column) -> ");
        push_field(new, out);
    }
}

impl TableChange {
    /// "drop", or "alter: create index by_date". It is not escaped.
    pub(crate) fn ddl_text(&self) -> Option<String> {
        let (ddl, details) = (self.ddl?.name(), self.details.join(", "));
        Some(if details.is_empty() { ddl.into() } else { format!("{ddl}: {details}") })
    }
}
