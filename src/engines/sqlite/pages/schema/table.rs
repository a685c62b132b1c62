//! Which column each field of a table's or an index's records holds.

use std::collections::HashMap;

use super::Column;
use super::sql::{CreateIndex, CreateTable, ForeignKey, Key, Term};
use crate::engines::sqlite::pages::compare::Collation;
use crate::engines::sqlite::pages::record::Encoding;

/// What the database's header adds to the meaning of a CREATE statement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dialect {
    pub encoding: Encoding,
    /// Schema formats before 4 ignore DESC.
    pub has_descending_keys: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// A place in [`Table::columns`].
    Column(usize),
    Rowid,
    Expression,
}

#[derive(Debug, Clone, Copy)]
pub struct KeyColumn {
    pub origin: Origin,
    pub collation: Collation,
    pub is_descending: bool,
}

impl KeyColumn {
    pub const ROWID: Self =
        Self { origin: Origin::Rowid, collation: Collation::Binary, is_descending: false };

    fn repeats(&self, other: &Self) -> bool {
        (self.origin, self.collation) == (other.origin, other.collation)
    }
}

#[derive(Debug, Clone)]
pub struct Index {
    /// The declared columns, then those that find the row: the rowid, or the primary key.
    pub columns: Vec<KeyColumn>,
    pub declared_len: usize,
    pub is_unique: bool,
    pub is_partial: bool,
}

#[derive(Debug)]
pub struct Table {
    pub columns: Vec<Column>,
    /// For each field of a record, its place in `columns`.
    pub stored: Vec<usize>,
    /// The INTEGER PRIMARY KEY, which is stored as NULL and read as the rowid.
    pub rowid_alias: Option<usize>,
    pub is_autoincrement: bool,
    /// The first fields of a WITHOUT ROWID table. Empty for a table with rowids.
    pub primary_key: Vec<KeyColumn>,
    /// The PRIMARY KEY in the order of its declaration, in any kind of table. Empty if it has none.
    pub declared_key: Vec<KeyColumn>,
    pub foreign_keys: Vec<ForeignKey>,
    /// The keys of its automatic indexes, from number 1. `None` where the table itself is the index.
    automatic: Vec<Option<Vec<KeyColumn>>>,
    /// Places in `columns`, by name in lower case.
    places: HashMap<String, usize>,
    dialect: Dialect,
}

impl Table {
    /// `None` if SQLite would refuse the definition.
    pub(super) fn new(mut create: CreateTable, dialect: Dialect) -> Option<Self> {
        let names = create.columns.iter().map(|column| column.name.to_ascii_lowercase());
        let mut table = Self {
            places: names.zip(0..).collect(),
            columns: std::mem::take(&mut create.columns),
            stored: Vec::new(),
            rowid_alias: None,
            is_autoincrement: create.keys.iter().any(|key| key.is_autoincrement),
            primary_key: Vec::new(),
            declared_key: Vec::new(),
            foreign_keys: std::mem::take(&mut create.foreign_keys),
            automatic: Vec::new(),
            dialect,
        };
        table.add_keys(&create)?;
        table.stored = table.primary_key.iter().filter_map(column_of).collect();
        for (field, &place) in table.stored.iter().enumerate() {
            table.columns[place].field.get_or_insert(field);
        }
        for (place, column) in table.columns.iter_mut().enumerate() {
            if column.field.is_none() && !column.is_virtual {
                column.field = Some(table.stored.len());
                table.stored.push(place);
            }
        }
        Some(table)
    }

    pub fn has_rowids(&self) -> bool {
        self.primary_key.is_empty()
    }

    /// Numbers the automatic indexes as SQLite does, and finds the primary key.
    fn add_keys(&mut self, create: &CreateTable) -> Option<()> {
        let (mut keys, mut primary, mut integer_key) = (Vec::new(), None, None);
        for key in &create.keys {
            let columns = self.resolve(&key.terms)?;
            if key.is_primary {
                self.declared_key.clone_from(&columns);
            }
            if key.is_primary && is_integer_key(key, &columns, &self.columns) {
                integer_key = Some(columns[0]);
            } else if key.is_primary {
                primary = Some(place_among(&mut keys, columns));
            } else {
                place_among(&mut keys, columns);
            }
        }
        if let Some(mut key) = integer_key {
            let place = column_of(&key)?;
            if create.is_without_rowid {
                // SQLite learns only at WITHOUT ROWID that this key is no rowid alias, so it
                // creates that index last.
                key.collation = self.columns[place].collation;
                primary = Some(place_among(&mut keys, vec![key]));
            } else {
                self.rowid_alias = Some(place);
            }
        }
        if let Some(primary) = primary.filter(|_| create.is_without_rowid || create.is_strict) {
            for place in keys[primary].iter().filter_map(column_of) {
                self.columns[place].is_not_null = true;
            }
        }
        self.automatic = keys.into_iter().map(Some).collect();
        if create.is_without_rowid {
            for column in self.automatic[primary?].take()? {
                column_of(&column)?;
                if !self.primary_key.iter().any(|earlier| earlier.repeats(&column)) {
                    self.primary_key.push(column);
                }
            }
        }
        Some(())
    }

    /// `None` if a term names no column.
    fn resolve(&self, terms: &[Term]) -> Option<Vec<KeyColumn>> {
        let resolve = |term: &Term| {
            let name = term.name.as_ref().map(|name| name.to_ascii_lowercase());
            let (origin, inherited) = match name.map(|name| self.places.get(&name)) {
                Some(Some(&place)) => (Origin::Column(place), self.columns[place].collation),
                Some(None) if !term.may_be_constant => return None,
                _ => (Origin::Expression, Collation::Binary),
            };
            let collation = term.collation.as_deref().map_or(inherited, Collation::named);
            let is_descending = term.is_descending && self.dialect.has_descending_keys;
            Some(KeyColumn { origin, collation, is_descending })
        };
        terms.iter().map(resolve).collect()
    }

    /// `None` if it names a column that the table lacks.
    pub(super) fn index(&self, create: &CreateIndex) -> Option<Index> {
        let index = self.with_row_key(self.resolve(&create.terms)?);
        Some(Index { is_unique: create.is_unique, is_partial: create.is_partial, ..index })
    }

    /// The index `sqlite_autoindex_TABLE_number`.
    pub(super) fn automatic_index(&self, number: usize) -> Option<Index> {
        let mut index = self.with_row_key(self.automatic.get(number.checked_sub(1)?)?.clone()?);
        // SQLite has always sorted these upward, whatever the primary key says.
        index.columns[index.declared_len..].iter_mut().for_each(|it| it.is_descending = false);
        Some(index)
    }

    fn with_row_key(&self, mut columns: Vec<KeyColumn>) -> Index {
        let declared_len = columns.len();
        if self.has_rowids() {
            columns.push(KeyColumn::ROWID);
        }
        for key in &self.primary_key {
            if !columns[..declared_len].iter().any(|column| column.repeats(key)) {
                columns.push(*key);
            }
        }
        Index { columns, declared_len, is_unique: true, is_partial: false }
    }
}

fn column_of(key: &KeyColumn) -> Option<usize> {
    if let Origin::Column(place) = key.origin { Some(place) } else { None }
}

/// `a INTEGER PRIMARY KEY DESC` is an ordinary key, though `PRIMARY KEY (a DESC)` is the rowid.
fn is_integer_key(key: &Key, key_columns: &[KeyColumn], columns: &[Column]) -> bool {
    let [column] = key_columns else { return false };
    column_of(column).is_some_and(|place| columns[place].is_integer)
        && !(key.is_column_constraint && key.terms[0].is_descending)
}

/// Adds `key` unless an earlier one has the same columns and collations, and gives its place.
fn place_among(keys: &mut Vec<Vec<KeyColumn>>, key: Vec<KeyColumn>) -> usize {
    let is_same = |other: &Vec<KeyColumn>| {
        other.len() == key.len() && other.iter().zip(&key).all(|(one, other)| one.repeats(other))
    };
    keys.iter().position(is_same).unwrap_or_else(|| {
        keys.push(key);
        keys.len() - 1
    })
}
