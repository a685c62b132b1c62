//! The schema of one state, and how the tables of two states correspond.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};
use rustc_hash::{FxHashMap, FxHashSet};

use super::history::Unknown;
use super::shadow::ShadowTables;
use super::table::Table;
use crate::engines::sqlite::pages::schema::{Affinity, Column, Dialect, SchemaRow};
use crate::rows::{self, Ddl};

/// The maps are persistent, so the schemas before and after a commit share all that it left alone.
#[derive(Default, Clone)]
pub struct Schema {
    /// By rowid. `None` for a row that is malformed.
    pub rows: RedBlackTreeMapSync<i64, Option<Arc<SchemaRow>>>,
    /// The tables that have a b-tree, by the rowid of their row.
    pub tables: RedBlackTreeMapSync<i64, Arc<Table>>,
    by_root: RedBlackTreeMapSync<u32, i64>,
    /// For each row, the name of its table in lower case, and its rowid.
    by_table: RedBlackTreeSetSync<(String, i64)>,
    pub shadow_tables: ShadowTables,
    /// Why rows may be missing.
    pub hole: Option<Unknown>,
    malformed_rows: usize,
    /// How many schemas came before this one.
    version: u64,
    /// The rowids of the rows that differ from the previous version, in order.
    changed: Arc<[i64]>,
}

/// What a commit did to one row of the schema.
pub enum SchemaEdit {
    Remove,
    /// `None` for a row that is malformed.
    Put(Option<Arc<SchemaRow>>),
}

impl Schema {
    /// The next version. Its cost follows the number of `edits`, not the size of the schema.
    pub fn edited(
        &self,
        mut edits: BTreeMap<i64, SchemaEdit>,
        dialect: Dialect,
        hole: Option<Unknown>,
    ) -> Self {
        edits.retain(|rowid, edit| match edit {
            SchemaEdit::Remove => self.rows.contains_key(rowid),
            SchemaEdit::Put(row) => self.rows.get(rowid) != Some(row),
        });
        let changed = edits.keys().copied().collect();
        let mut next = Self { version: self.version + 1, changed, ..self.clone() };
        // All are removed first, because names and root pages can pass from row to row.
        edits.keys().for_each(|&rowid| next.remove(rowid));
        for (rowid, edit) in edits {
            if let SchemaEdit::Put(row) = edit {
                next.insert(rowid, row, dialect);
            }
        }
        next.hole = hole.or((next.malformed_rows > 0).then_some(Unknown::Malformed));
        next
    }

    fn remove(&mut self, rowid: i64) {
        match self.rows.get(&rowid).cloned() {
            None => return,
            Some(None) => self.malformed_rows -= 1,
            Some(Some(row)) => {
                self.tables.remove_mut(&rowid);
                if self.by_root.get(&row.root) == Some(&rowid) {
                    self.by_root.remove_mut(&row.root);
                }
                self.by_table.remove_mut(&(row.table.to_ascii_lowercase(), rowid));
                self.shadow_tables.remove(&row);
            }
        }
        self.rows.remove_mut(&rowid);
    }

    fn insert(&mut self, rowid: i64, row: Option<Arc<SchemaRow>>, dialect: Dialect) {
        self.rows.insert_mut(rowid, row.clone());
        let Some(row) = row else { return self.malformed_rows += 1 };
        self.by_table.insert_mut((row.table.to_ascii_lowercase(), rowid));
        self.shadow_tables.insert(&row);
        if row.is("table") && row.root > 1 {
            self.by_root.insert_mut(row.root, rowid);
            self.tables.insert_mut(rowid, Arc::new(Table::new(row, dialect)));
        }
    }

    /// The table with this root page, and the rowid of its row.
    pub fn table_at(&self, root: u32) -> Option<(i64, &Arc<Table>)> {
        let rowid = *self.by_root.get(&root)?;
        Some((rowid, self.tables.get(&rowid)?))
    }

    /// The rowids of the table called `name`, and of its indexes and triggers, in order.
    pub fn rowids_on(&self, name: &str) -> impl Iterator<Item = i64> {
        let name = name.to_ascii_lowercase();
        self.by_table.range((name.clone(), i64::MIN)..=(name, i64::MAX)).map(|&(_, rowid)| rowid)
    }

    /// The rowids at which `other`, from the same replay, may differ. Between neighbours they are few.
    pub fn rowids_changed(&self, other: &Self) -> Vec<i64> {
        let (older, newer) =
            if self.version < other.version { (self, other) } else { (other, self) };
        match newer.version - older.version {
            0 => Vec::new(),
            1 => newer.changed.to_vec(),
            _ => Vec::from_iter(BTreeSet::from_iter(
                self.rows.keys().chain(other.rows.keys()).copied(),
            )),
        }
    }

    pub fn rows_at(
        &self,
        rowids: impl IntoIterator<Item = i64>,
    ) -> impl Iterator<Item = &Arc<SchemaRow>> {
        rowids.into_iter().filter_map(|rowid| self.rows.get(&rowid)?.as_ref())
    }

    pub fn tables_at(
        &self,
        rowids: impl IntoIterator<Item = i64>,
    ) -> impl Iterator<Item = (i64, &Arc<Table>)> {
        rowids.into_iter().filter_map(|rowid| Some((rowid, self.tables.get(&rowid)?)))
    }

    /// The indexes, views, triggers and virtual tables that have a CREATE statement, oldest first.
    pub fn objects(&self) -> impl Iterator<Item = &Arc<SchemaRow>> {
        self.rows.values().flatten().filter(is_object)
    }

    pub fn objects_at(
        &self,
        rowids: impl IntoIterator<Item = i64>,
    ) -> impl Iterator<Item = &Arc<SchemaRow>> {
        self.rows_at(rowids).filter(is_object)
    }

    /// The objects that `other` lacks, or defines differently.
    pub fn objects_not_in<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = &'a Arc<SchemaRow>> {
        let identity = |row: &'a Arc<SchemaRow>| (&row.kind, &row.name, &row.sql);
        let changed = self.rowids_changed(other);
        let others: FxHashSet<_> = other.objects_at(changed.clone()).map(identity).collect();
        self.objects_at(changed).filter(move |row| !others.contains(&identity(row)))
    }
}

fn is_object(row: &&Arc<SchemaRow>) -> bool {
    !(row.is("table") && row.has_tree()) && row.sql.as_deref() != Some("")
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
    pub old: Option<Arc<Table>>,
    pub new: Option<Arc<Table>>,
    pub likeness: Likeness,
}

impl TablePair {
    pub fn new(old: Option<&Arc<Table>>, new: Option<&Arc<Table>>) -> Self {
        let likeness = old.zip(new).map_or(Likeness::Nothing, |(old, new)| likeness(old, new));
        Self { old: old.cloned(), new: new.cloned(), likeness }
    }

    pub fn tables(&self) -> impl DoubleEndedIterator<Item = &Arc<Table>> {
        self.old.iter().chain(&self.new)
    }

    /// The name that it had last.
    pub fn name(&self) -> &str {
        self.tables().next_back().map_or("", |table| table.name())
    }

    /// The table that its changes are listed under. After a rename, the old name chooses it too.
    pub fn listed_as(&self) -> rows::Table {
        let last = self.tables().next_back().map(|it| (*it.shared).clone()).unwrap_or_default();
        let old_name = self.old.as_ref().map(|old| old.name()).filter(|&name| name != last.name);
        rows::Table { aliases: Vec::from_iter(old_name.map(String::from)), ..last }
    }

    pub fn ddl(&self) -> Option<Ddl> {
        match (&self.old, &self.new) {
            (Some(old), Some(new)) => (old.row.sql != new.row.sql).then_some(Ddl::Alter),
            (Some(_), None) => Some(Ddl::Drop),
            (None, _) => Some(Ddl::Create),
        }
    }
}

/// Pairs the tables whose rows changed: by name, and then those that were renamed.
/// `is_written` tells of a page.
pub fn pair_tables(old: &Schema, new: &Schema, is_written: impl Fn(u32) -> bool) -> Vec<TablePair> {
    let name = |table: &Table| table.name().to_ascii_lowercase();
    let changed = old.rowids_changed(new);
    let [old_tables, new_tables] =
        [old, new].map(|it| Vec::from_iter(it.tables_at(changed.clone())));
    let mut unpaired: FxHashMap<String, i64> =
        new_tables.iter().map(|&(rowid, table)| (name(table), rowid)).collect();
    let namesakes: Vec<_> =
        old_tables.iter().map(|(_, table)| unpaired.remove(&name(table))).collect();
    let mut pairs = Vec::new();
    for ((rowid, table), namesake) in old_tables.into_iter().zip(namesakes) {
        let renamed = || {
            let other = new.tables.get(&rowid).filter(|it| is_renamed(table, it, &is_written))?;
            unpaired.remove(&name(other))
        };
        let partner = namesake.or_else(renamed).and_then(|rowid| new.tables.get(&rowid));
        pairs.push(TablePair::new(Some(table), partner));
    }
    let created = new_tables.into_iter().filter(|(_, table)| unpaired.contains_key(&name(table)));
    pairs.extend(created.map(|(_, table)| TablePair::new(None, Some(table))));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engines::sqlite::pages::record::Encoding;

    fn with_table(schema: &Schema, number: u32) -> Schema {
        let name = format!("t{number}");
        let sql = Some(format!("CREATE TABLE {name} (a)"));
        let row =
            SchemaRow { kind: "table".into(), table: name.clone(), name, root: number + 2, sql };
        let edits = BTreeMap::from([(number.into(), SchemaEdit::Put(Some(Arc::new(row))))]);
        let dialect = Dialect { encoding: Encoding::Utf8, has_descending_keys: true };
        schema.edited(edits, dialect, None)
    }

    #[test]
    fn a_commit_neither_copies_nor_compares_the_tables_that_it_leaves_alone() {
        let old = (0..500).fold(Schema::default(), |schema, number| with_table(&schema, number));
        let new = with_table(&old, 500);
        assert_eq!(Arc::strong_count(&new.tables[&7]), 1);
        assert_eq!(new.rowids_changed(&old), [500]);
        let [pair] = &pair_tables(&old, &new, |_| true)[..] else { panic!() };
        assert_eq!((pair.name(), pair.ddl()), ("t500", Some(Ddl::Create)));
    }
}
