//! A table's definition, which all its rows share.

use std::sync::Arc;

use super::{Keys, Value};

/// A table as it was defined at one point in the log.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Table {
    pub name: String,
    /// Set where a log covers several databases.
    pub database: Option<String>,
    /// Tells apart two tables that had the same name in one transaction.
    pub id: u64,
    /// Further names that choose it, such as the one that it had before a rename.
    pub aliases: Vec<String>,
    /// In the order of their declaration. Empty if no row of the table has values.
    pub columns: Vec<Column>,
    pub role: Role,
    /// Only an undo needs them.
    pub keys: Keys,
}

/// Whether a table holds the user's rows, or what the engine keeps about them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Own,
    /// The engine's, such as a part of a full-text index. Changing it destroys nothing.
    Internal,
    /// The same, listed under the name of the table that it serves. Its rows are only counted.
    Folded,
    /// It follows from the transaction's other changes, and only the dialect hears of it.
    Implied,
}

impl Role {
    /// Whether a script writes these rows themselves, so that later work can be in their way.
    pub fn is_restored(self) -> bool {
        matches!(self, Self::Own | Self::Folded)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Column {
    pub name: String,
    /// Whether it is part of what identifies a row that has no rowid.
    pub is_key: bool,
}

impl Table {
    /// A table of which only the name is known.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }
}

/// One version of a row: a value for each column of `table`.
#[derive(Debug, Clone, PartialEq)]
pub struct Row<'a> {
    pub table: &'a Arc<Table>,
    pub values: Vec<Value<'a>>,
}

impl<'a> Row<'a> {
    pub fn fields(&self) -> impl Iterator<Item = (&'a Column, &Value<'a>)> + Clone {
        self.table.columns.iter().zip(&self.values)
    }

    /// Why one of its values is not known, if one is not.
    pub fn why_unknown(&self) -> Option<&str> {
        self.values.iter().find_map(|value| match value {
            Value::Unknown(reason) => Some(&**reason),
            _ => None,
        })
    }
}
