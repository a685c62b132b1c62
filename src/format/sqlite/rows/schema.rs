//! The schema of one state, and how the tables of two states correspond.

use std::collections::BTreeMap;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::history::Unknown;
use super::shadow::ShadowTables;
use super::table::Table;
use crate::format::changes::Ddl;
use crate::format::sqlite::pages::schema::{Affinity, Column, Dialect, Row};

#[derive(Default)]
pub struct Schema {
    /// By rowid. `None` for a row that is malformed.
    pub rows: BTreeMap<i64, Option<Rc<Row>>>,
    /// The tables that have a b-tree, by the rowid of their row.
    pub tables: BTreeMap<i64, Rc<Table>>,
    by_root: FxHashMap<u32, i64>,
    pub shadow_tables: ShadowTables,
    /// Why rows may be missing.
    pub hole: Option<Unknown>,
}

impl Schema {
    /// The schema with these rows. Tables that have not changed are not parsed again.
    pub fn changed_to(
        &self,
        rows: BTreeMap<i64, Option<Rc<Row>>>,
        dialect: Dialect,
        hole: Option<Unknown>,
    ) -> Self {
        let hole = hole.or(rows.values().any(Option::is_none).then_some(Unknown::Malformed));
        let mut schema = Self { hole, ..Self::default() };
        for (&rowid, row) in &rows {
            let Some(row) = row.as_ref().filter(|row| row.is("table") && row.root > 1) else {
                continue;
            };
            let same = self.tables.get(&rowid).filter(|table| table.row == *row).cloned();
            let table = same.unwrap_or_else(|| Rc::new(Table::new(row.clone(), dialect)));
            schema.by_root.insert(row.root, rowid);
            schema.tables.insert(rowid, table);
        }
        Self { shadow_tables: ShadowTables::among(rows.values().flatten()), rows, ..schema }
    }

    /// The table with this root page, and the rowid of its row.
    pub fn table_at(&self, root: u32) -> Option<(i64, &Rc<Table>)> {
        let rowid = *self.by_root.get(&root)?;
        Some((rowid, self.tables.get(&rowid)?))
    }

    /// The indexes, views, triggers and virtual tables that have a CREATE statement, oldest first.
    pub fn objects(&self) -> impl Iterator<Item = &Rc<Row>> {
        let is_object =
            |row: &&Rc<Row>| !(row.is("table") && row.has_tree()) && row.sql.as_deref() != Some("");
        self.rows.values().flatten().filter(is_object)
    }

    /// The objects that `other` lacks, or defines differently.
    pub fn objects_not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Rc<Row>> {
        let identity = |row: &'a Rc<Row>| (&row.kind, &row.name, &row.sql);
        let others: rustc_hash::FxHashSet<_> = other.objects().map(identity).collect();
        self.objects().filter(move |row| !others.contains(&identity(row)))
    }
}

/// How far two definitions of a table agree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Likeness {
    /// The old columns are stored as before, under any names. More may follow them.
    Layout,
    /// Only the key is the same, so every row has changed.
    Key,
    Nothing,
}

/// One table before and after a step.
#[derive(Clone)]
pub struct TablePair {
    pub old: Option<Rc<Table>>,
    pub new: Option<Rc<Table>>,
    pub likeness: Likeness,
}

impl TablePair {
    pub fn new(old: Option<&Rc<Table>>, new: Option<&Rc<Table>>) -> Self {
        let likeness = old.zip(new).map_or(Likeness::Nothing, |(old, new)| likeness(old, new));
        Self { old: old.cloned(), new: new.cloned(), likeness }
    }

    pub fn tables(&self) -> impl DoubleEndedIterator<Item = &Rc<Table>> {
        self.old.iter().chain(&self.new)
    }

    /// The name that it had last.
    pub fn name(&self) -> &str {
        self.tables().next_back().map_or("", |table| table.name())
    }

    pub fn ddl(&self) -> Option<Ddl> {
        match (&self.old, &self.new) {
            (Some(old), Some(new)) => (old.row.sql != new.row.sql).then_some(Ddl::Alter),
            (Some(_), None) => Some(Ddl::Drop),
            (None, _) => Some(Ddl::Create),
        }
    }
}

/// Pairs tables by name, and then those that were renamed. `is_written` tells of a page.
pub fn pair_tables(old: &Schema, new: &Schema, is_written: impl Fn(u32) -> bool) -> Vec<TablePair> {
    let name = |table: &Table| table.name().to_ascii_lowercase();
    let mut unpaired: FxHashMap<String, i64> =
        new.tables.iter().map(|(&rowid, table)| (name(table), rowid)).collect();
    let namesakes: Vec<_> =
        old.tables.values().map(|table| unpaired.remove(&name(table))).collect();
    let mut pairs = Vec::new();
    for ((rowid, table), namesake) in old.tables.iter().zip(namesakes) {
        let renamed = || {
            let other = new.tables.get(rowid).filter(|it| is_renamed(table, it, &is_written))?;
            unpaired.remove(&name(other))
        };
        let partner = namesake.or_else(renamed).and_then(|rowid| new.tables.get(&rowid));
        pairs.push(TablePair::new(Some(table), partner));
    }
    let created = new.tables.values().filter(|table| unpaired.contains_key(&name(table)));
    pairs.extend(created.map(|table| TablePair::new(None, Some(table))));
    pairs
}

/// A new table can take over the rowid and the root page of one that was dropped, but it then
/// writes that page. ALTER TABLE puts the new name in double quotes.
fn is_renamed(old: &Table, new: &Table, is_written: impl Fn(u32) -> bool) -> bool {
    let names = |table: &Table| Vec::from_iter(table.columns().map(|(_, it)| it.name.clone()));
    let is_quoted = new.row.sql.as_ref().is_some_and(|sql| sql.starts_with("CREATE TABLE \""));
    old.row.root == new.row.root
        && (!is_written(new.row.root) || (is_quoted && names(old) == names(new)))
}

fn likeness(old: &Table, new: &Table) -> Likeness {
    if old.row.sql == new.row.sql {
        return Likeness::Layout;
    }
    let order = |table: &Table| {
        Vec::from_iter(table.primary_key().iter().map(|key| (key.collation, key.is_descending)))
    };
    if order(old) != order(new) {
        return Likeness::Nothing;
    }
    let storage = |table: &Table, (place, column): (usize, &Column)| {
        (column.field, column.affinity == Affinity::Real, table.rowid_alias() == Some(place))
    };
    let mut new_columns = new.columns();
    let is_kept = |before: (usize, &Column)| {
        new_columns.next().is_some_and(|after| {
            let is_moved = before.1.name != after.1.name
                && old.columns().any(|(_, other)| other.name == after.1.name);
            storage(old, before) == storage(new, after) && !is_moved
        })
    };
    if old.columns().all(is_kept) { Likeness::Layout } else { Likeness::Key }
}
