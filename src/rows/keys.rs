//! What identifies a table's rows, and what ties them to other rows. An undo must respect both.

use super::Row;

/// Columns are given by their places in [`super::Table::columns`].
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Keys {
    /// The declared key that finds a row. Without one, or if it is NULL, the rowid does.
    pub identity: Option<Key>,
    /// Every key that no two rows may share, `identity` included.
    pub unique: Vec<Key>,
    pub references: Vec<Reference>,
    /// The foreign keys that point to this table.
    pub referrers: Vec<Referrer>,
    /// Greater than that of each table that it refers to, unless the references form a cycle.
    pub depth: i32,
    pub restore: Restore,
    /// The tables that keep copies of its rows under the same rowids. A copy is left if its row is.
    pub mirrors: Vec<String>,
    pub is_mirror: bool,
    /// The columns that the transaction added, and that are NULL until something is put in them.
    pub added_columns: Vec<usize>,
    /// The highest rowid that the table has now, if its rows may have been renumbered.
    pub highest_rowid: Option<i64>,
}

impl Keys {
    /// The declared key, if it finds `row`.
    pub fn identity_of(&self, row: &Row<'_>) -> Option<&Key> {
        let is_set = |part: &KeyPart| row.values.get(part.column).is_some_and(|it| !it.is_null());
        self.identity.as_ref().filter(|key| key.iter().all(is_set))
    }
}

/// How exactly a script has to bring a table's rows back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Restore {
    /// Only the columns that changed. A rowid that has been taken is given anew.
    #[default]
    Values,
    /// The same, but something refers to the rowids, so each row must get its own back.
    ValuesAndRowids,
    /// Whole rows, and all of them: a part would be worse than nothing.
    Exactly,
}

/// In the order of the table's columns.
pub type Key = Vec<KeyPart>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyPart {
    pub column: usize,
    /// Whether 'a' and 'A' are the same key.
    pub ignores_case: bool,
    /// Whether 1 and '1' are the same key.
    pub converts: bool,
}

/// A foreign key, as the table that has it sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reference {
    /// One for each part of `key`.
    pub columns: Vec<usize>,
    pub parent: String,
    pub key: Key,
    /// Whether the parent's depth is not below this table's, so its rows may be written later.
    pub is_cyclic: bool,
}

/// A foreign key, as the table that it points to sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Referrer {
    pub child: String,
    /// The child's columns, one for each part of `key`.
    pub columns: Vec<String>,
    pub key: Key,
}
