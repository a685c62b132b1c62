//! Compares an index with its table in one pass over each. The hashes of the index's entries must add
//! up to the same sum as the hashes of the entries that the table's rows imply.

use std::collections::HashSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::engines::sqlite::pages::compare::Collation;
use crate::engines::sqlite::pages::record::{Encoding, Record, Value};
use crate::engines::sqlite::pages::schema::{Affinity, Index, Origin, Table};
use crate::words;

/// The hash of a value, or `None` if the value is not known.
pub type Hash = Option<u64>;

/// Hashes the values of one column, so that values which SQLite takes for equal have equal hashes.
#[derive(Clone, Copy)]
pub struct Hasher {
    /// In a REAL column, an integer stands for the nearest float.
    is_real: bool,
    collation: Collation,
    encoding: Encoding,
}

impl Hasher {
    pub const ROWID: Self =
        Self { is_real: false, collation: Collation::Binary, encoding: Encoding::Utf8 };

    /// Text must be the same bytes, except in a primary key, which is matched by its collation.
    pub fn of(table: &Table, place: usize, encoding: Encoding) -> Self {
        let keys = table.primary_key.iter().filter(|key| key.origin == Origin::Column(place));
        let collation = keys.map(|key| key.collation).find(|&it| it != Collation::Binary);
        let is_real = table.columns[place].affinity == Affinity::Real;
        Self { is_real, collation: collation.unwrap_or(Collation::Binary), encoding }
    }

    pub fn with_collation(self, collation: Collation) -> Self {
        Self { collation, ..self }
    }

    pub fn hash(self, value: Value<'_>) -> u64 {
        let number = |real: f64| match real as i64 {
            integer if integer as f64 == real && integer != i64::MAX => {
                mix(integer.cast_unsigned())
            }
            _ => xxh3_64_with_seed(&real.to_le_bytes(), 1),
        };
        match value {
            Value::Null => xxh3_64_with_seed(&[], 0),
            Value::Integer(integer) if self.is_real => number(integer as f64),
            Value::Integer(integer) => mix(integer.cast_unsigned()),
            Value::Real(real) => number(real),
            Value::Text(text) => self.hash_text(text),
            Value::Blob(blob) => xxh3_64_with_seed(blob, 3),
        }
    }

    fn hash_text(self, text: &[u8]) -> u64 {
        match self.collation {
            Collation::Binary => xxh3_64_with_seed(text, 2),
            // Whatever either collation ignores is left out: case, spaces and anything past a NUL.
            Collation::NoCase | Collation::RTrim => {
                let units = self.encoding.units(text).take_while(|&unit| unit != 0);
                let units = units.filter(|&unit| unit != 0x20);
                units.fold(2, |hash, unit| mix(hash ^ u64::from(unit | 0x20)))
            }
            Collation::Custom(_) => 2,
        }
    }
}

fn mix(word: u64) -> u64 {
    xxh3_64_with_seed(&word.to_le_bytes(), 4)
}

/// A field of an index entry whose value the table's row gives without any SQL.
struct Term {
    entry_field: usize,
    /// `None` for the rowid.
    row_field: Option<usize>,
    hasher: Hasher,
    default: Hash,
    /// Whether it is part of the rowid or the primary key.
    finds_row: bool,
}

/// Hashes of one entry, or their sums over many.
#[derive(Clone, Copy)]
struct Hashes {
    /// Of the rowid or the primary key alone. It still serves where another value is unknown.
    row_key: Hash,
    whole: Hash,
}

impl Hashes {
    const ZERO: Self = Self { row_key: Some(0), whole: Some(0) };

    fn of(terms: &[Term], value: impl Fn(&Term) -> Hash) -> Self {
        let mut hashes = Self::ZERO;
        for term in terms {
            let value = value(term);
            let chain = |hash: Hash| Some(mix(hash? ^ value?));
            hashes.whole = chain(hashes.whole);
            if term.finds_row {
                hashes.row_key = chain(hashes.row_key);
            }
        }
        hashes
    }

    fn add(&mut self, other: Self) {
        let add = |one: Hash, other: Hash| Some(one?.wrapping_add(other?));
        *self =
            Self { row_key: add(self.row_key, other.row_key), whole: add(self.whole, other.whole) };
    }
}

/// Takes all entries of an index, then all rows of its table.
pub struct Digest {
    terms: Vec<Term>,
    entry_count: u64,
    entries: Hashes,
    rows: Hashes,
    /// For a partial index, the hashes of entries whose rows have not come yet. Only SQL could
    /// tell which rows it should hold.
    unmatched: Option<HashSet<u64>>,
}

impl Digest {
    pub fn new(table: &Table, index: &Index, encoding: Encoding) -> Self {
        let term = |entry_field, origin| match origin {
            Origin::Expression => None,
            Origin::Column(place) if table.rowid_alias != Some(place) => {
                let (column, hasher) = (&table.columns[place], Hasher::of(table, place, encoding));
                Some(Term {
                    entry_field,
                    row_field: Some(column.field?),
                    hasher,
                    default: column.default().map(|value| hasher.hash(value)),
                    finds_row: column.field? < table.primary_key.len(),
                })
            }
            _ => Some(Term {
                entry_field,
                row_field: None,
                hasher: Hasher::ROWID,
                default: None,
                finds_row: true,
            }),
        };
        let columns = index.columns.iter().enumerate();
        Self {
            terms: columns.filter_map(|(field, column)| term(field, column.origin)).collect(),
            entry_count: 0,
            entries: Hashes::ZERO,
            rows: Hashes::ZERO,
            unmatched: index.is_partial.then(HashSet::default),
        }
    }

    /// The fields of a row that it needs the hashes of.
    pub fn row_fields(&self) -> impl Iterator<Item = usize> {
        self.terms.iter().filter_map(|term| term.row_field)
    }

    /// `room` is how many more entries of partial indexes may be kept in memory.
    pub fn add_entry(&mut self, entry: Record<'_>, room: &mut usize) {
        let value = |term: &Term| Some(term.hasher.hash(entry.value(term.entry_field)?));
        let hashes = Hashes::of(&self.terms, value);
        self.entry_count += 1;
        self.entries.add(hashes);
        if let Some((unmatched, whole)) = self.unmatched.as_mut().zip(hashes.whole)
            && *room > 0
        {
            unmatched.insert(whole);
            *room -= 1;
        }
    }

    /// Whether the row that follows `rows_before` others can still change the outcome. Stopping
    /// there keeps the work in proportion to the size of the index.
    pub fn wants_row(&self, rows_before: u64) -> bool {
        self.unmatched.as_ref().map_or(rows_before < self.entry_count, |it| !it.is_empty())
    }

    /// `fields` has a hash for each field that the row stores.
    pub fn add_row(&mut self, rowid: i64, fields: &[Hash]) {
        let hashes = Hashes::of(&self.terms, |term| match term.row_field {
            None => Some(term.hasher.hash(Value::Integer(rowid))),
            Some(field) => fields.get(field).copied().unwrap_or(term.default),
        });
        match (&mut self.unmatched, hashes.whole) {
            (None, _) => self.rows.add(hashes),
            (Some(unmatched), Some(whole)) => _ = unmatched.remove(&whole),
            // The row's key is not known, so any index entry could belong to it.
            (Some(unmatched), None) => unmatched.clear(),
        }
    }

    /// How the index differs from its table of `row_count` rows, in words that follow its name.
    pub fn difference(&self, row_count: u64) -> Option<String> {
        let differ =
            |one: Hash, other: Hash| one.zip(other).is_some_and(|(one, other)| one != other);
        let (entries, rows, is_partial) = (self.entries, self.rows, self.unmatched.is_some());
        if self.entry_count > row_count || (self.entry_count < row_count && !is_partial) {
            let (has, keys) =
                (words::count(row_count, "row"), words::count(self.entry_count, "key"));
            Some(format!("has {keys} for {has}"))
        } else if let Some(unmatched) = &self.unmatched {
            (!unmatched.is_empty()).then(|| "has keys that match no row".into())
        } else if differ(entries.row_key, rows.row_key) {
            Some("lists other rows than its table has".into())
        } else {
            differ(entries.whole, rows.whole).then(|| "has other values than its table".into())
        }
    }
}
