//! The keys of rows, and the ranges of keys that a table has lost.

use std::cmp::Ordering;
use std::fmt;

use crate::engines::sqlite::pages::compare::compare;
use crate::engines::sqlite::pages::pager::Absence;
use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::rows::table::{Table, decoded};
use crate::rows;

#[derive(Debug, Clone)]
pub enum Key {
    Rowid(i64),
    /// The primary key of a table without rowids.
    Fields(Box<Fields>),
}

/// Values whose text and blobs lie in `bytes`, one after the other.
#[derive(Debug, Clone, Default)]
pub struct Fields {
    values: Vec<(Value<'static>, usize)>,
    bytes: Vec<u8>,
}

impl Fields {
    fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let mut rest = &self.bytes[..];
        self.values.iter().map(move |&(value, length)| {
            let bytes = rest.split_off(..length).unwrap_or_default();
            match value {
                Value::Text(_) => Value::Text(bytes),
                Value::Blob(_) => Value::Blob(bytes),
                other => other,
            }
        })
    }
}

impl Key {
    pub fn of_values<'a>(values: impl Iterator<Item = Value<'a>>) -> Self {
        let mut fields = Fields::default();
        for value in values {
            let (kind, bytes): (_, &[u8]) = match value {
                Value::Null => (Value::Null, &[]),
                Value::Integer(integer) => (Value::Integer(integer), &[]),
                Value::Real(real) => (Value::Real(real), &[]),
                Value::Text(text) => (Value::Text(&[]), text),
                Value::Blob(blob) => (Value::Blob(&[]), blob),
            };
            fields.values.push((kind, bytes.len()));
            fields.bytes.extend(bytes);
        }
        Self::Fields(fields.into())
    }

    /// `None` if only the application knows the order.
    pub fn compare(&self, other: &Self, table: &Table) -> Option<Ordering> {
        match (self, other) {
            (Self::Rowid(left), Self::Rowid(right)) => Some(left.cmp(right)),
            (Self::Fields(left), Self::Fields(right)) if !table.primary_key().is_empty() => {
                for (column, (left, right)) in
                    table.primary_key().iter().zip(left.values().zip(right.values()))
                {
                    match compare(left, right, column.collation, table.dialect.encoding)? {
                        Ordering::Equal => {}
                        order if column.is_descending => return Some(order.reverse()),
                        order => return Some(order),
                    }
                }
                Some(Ordering::Equal)
            }
            _ => None,
        }
    }

    /// False only if it is certain that this key does not come before `other`.
    pub fn may_precede(&self, other: &Self, table: &Table) -> bool {
        self.compare(other, table).is_none_or(Ordering::is_lt)
    }

    pub fn shown(&self, table: &Table) -> Vec<rows::Value<'static>> {
        match self {
            Self::Rowid(rowid) => vec![rows::Value::Integer(*rowid)],
            Self::Fields(fields) => {
                fields.values().map(|it| decoded(it, table.dialect.encoding).into_owned()).collect()
            }
        }
    }
}

/// The keys between two bounds, which are not among them.
#[derive(Debug, Clone, Default)]
pub struct Bounds {
    pub after: Option<Key>,
    pub before: Option<Key>,
}

impl Bounds {
    pub fn around(rowid: i64) -> Self {
        let [after, before] =
            [rowid.checked_sub(1), rowid.checked_add(1)].map(|it| it.map(Key::Rowid));
        Self { after, before }
    }

    pub fn may_hold(&self, key: &Key, table: &Table) -> bool {
        self.after.as_ref().is_none_or(|after| after.may_precede(key, table))
            && self.before.as_ref().is_none_or(|before| key.may_precede(before, table))
    }

    pub fn is_empty(&self) -> bool {
        matches!((&self.after, &self.before), (Some(Key::Rowid(after)), Some(Key::Rowid(before)))
            if before.saturating_sub(*after) <= 1)
    }
}

/// What is wrong with a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    Absent(Absence),
    Damaged,
    /// It is sound, but its rows are not those that belong in its place.
    Misplaced,
    /// More than one pointer leads to it.
    Shared,
    PartlyDamaged,
    BrokenOverflow,
    /// It is a root, and nothing says where it is.
    NoRoot,
}

#[derive(Debug, Clone, Copy)]
pub struct Cause {
    pub page: u32,
    pub flaw: Flaw,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = match self.flaw {
            Flaw::Absent(Absence::Missing) => "is not in the file",
            Flaw::Absent(Absence::BadSector) => "cannot be read from the disk",
            Flaw::NoRoot => return f.write_str("its root page was not found"),
            Flaw::Damaged => "is damaged",
            Flaw::Misplaced => "holds rows that do not belong there",
            Flaw::Shared => "is used twice",
            Flaw::PartlyDamaged => "is partly damaged",
            Flaw::BrokenOverflow => "has a long row whose overflow pages are damaged",
        };
        write!(f, "page {} {words}", self.page)
    }
}

/// A range of keys whose rows have not been found.
#[derive(Debug, Clone)]
pub struct Hole {
    pub bounds: Bounds,
    /// The first of its causes.
    pub cause: Cause,
    /// How many pages of it have lost their content, wholly or in part.
    pub destroyed_pages: u32,
    /// How many rows it had, if an index tells.
    pub rows: Option<u64>,
}

/// The place of the hole that may hold `key`. `holes` are in key order.
pub fn hole_of(holes: &[Hole], key: &Key, table: &Table) -> Option<usize> {
    let is_passed =
        |hole: &Hole| hole.bounds.before.as_ref().is_some_and(|it| !key.may_precede(it, table));
    let place = holes.partition_point(is_passed);
    holes.get(place).filter(|hole| hole.bounds.may_hold(key, table)).map(|_| place)
}
