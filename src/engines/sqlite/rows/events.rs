//! The events of a transaction that concern tables but not their rows.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::history::Unknown;
use super::listed::Listed;
use super::schema::{Schema, TablePair};
use crate::engines::sqlite::pages::record::Encoding;
use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::rows::{self, Ddl, Gap, Query, SchemaChange};

/// The schema before and after one transaction, which is the first thing said of it.
pub struct SchemaStep {
    pub old: Arc<Schema>,
    pub new: Arc<Schema>,
    pub encoding: Encoding,
    /// Of the tables whose definitions changed, the root pages that the transaction wrote.
    pub written_roots: FxHashSet<u32>,
    /// The schema cookie before and after. A VACUUM changes it too.
    pub cookies: [u32; 2],
}

impl SchemaStep {
    pub fn is_written(&self, root: u32) -> bool {
        self.written_roots.contains(&root)
    }

    pub fn changes_schema(&self) -> bool {
        !Arc::ptr_eq(&self.old, &self.new)
    }

    /// The definitions that only one of the two schemas has.
    pub fn differing_rows(&self) -> Vec<&Arc<SchemaRow>> {
        let changed = self.old.rowids_changed(&self.new);
        let [old, new] =
            [&self.old, &self.new].map(|it| Vec::from_iter(it.rows_at(changed.clone())));
        let [in_old, in_new] =
            [&old, &new].map(|rows| FxHashSet::from_iter(rows.iter().map(|it| &it.sql)));
        let is_in_one =
            |row: &&Arc<SchemaRow>| in_old.contains(&row.sql) != in_new.contains(&row.sql);
        old.iter().chain(&new).copied().filter(is_in_one).collect()
    }

    /// Whether it may be a VACUUM, which can give rows new rowids.
    pub fn may_renumber(&self) -> bool {
        self.cookies[0] != self.cookies[1] && self.differing_rows().is_empty()
    }
}

/// The tables that a transaction's events have named so far. SQL names ignore case, so later events
/// must spell each in the same way.
#[derive(Default)]
pub struct NamedTables {
    by_name: FxHashMap<String, Arc<rows::Table>>,
    /// In lower case, the old and new names of those that were created, dropped or redefined.
    redefined: FxHashSet<String>,
}

impl NamedTables {
    pub fn add(&mut self, table: &Arc<rows::Table>) {
        self.by_name.entry(table.name.to_ascii_lowercase()).or_insert_with(|| table.clone());
    }

    fn get(&mut self, name: &str) -> Arc<rows::Table> {
        let table = self.by_name.entry(name.to_ascii_lowercase());
        table.or_insert_with(|| Arc::new(rows::Table::named(name))).clone()
    }

    /// The definitions that the rows of `pair` have, and what the transaction did to them.
    pub fn definition(&mut self, pair: &TablePair, listed: &Listed) -> SchemaChange {
        let &Listed { ref table, ddl, .. } = listed;
        let names = pair.tables().filter(|_| pair.ddl().is_some());
        self.redefined.extend(names.map(|it| it.name().to_ascii_lowercase()));
        let details = table.aliases.iter().map(|old| format!("rename from {old}")).collect();
        SchemaChange {
            table: Some(table.clone()),
            ddl,
            details,
            native: Some(Arc::new(pair.clone())),
        }
    }

    pub fn gap(&mut self, table: &str, why: Unknown) -> Gap {
        Gap { table: Some(self.get(table)), reason: why.to_string() }
    }

    /// An index or a trigger alters its table. A view or a virtual table has a line of its own.
    pub fn object_changes(
        &mut self,
        old: &Schema,
        new: &Schema,
        query: &Query,
    ) -> Vec<SchemaChange> {
        let (mut changes, mut places) = (Vec::new(), FxHashMap::default());
        let dropped = old.objects_not_in(new).map(|row| (Ddl::Drop, row));
        for (ddl, row) in dropped.chain(new.objects_not_in(old).map(|row| (Ddl::Create, row))) {
            let name = row.table.to_ascii_lowercase();
            if !query.admits_table(&row.table) || self.redefined.contains(&name) {
                continue;
            }
            let place = *places.entry(name).or_insert_with(|| {
                changes
                    .push(SchemaChange { table: Some(self.get(&row.table)), ..Default::default() });
                changes.len() - 1
            });
            let change = &mut changes[place];
            let is_itself = row.is("view") || row.is("table");
            change.ddl = Some(match (change.ddl, is_itself, ddl) {
                (earlier, false, _) => earlier.unwrap_or(Ddl::Alter),
                (Some(Ddl::Drop | Ddl::Create), true, Ddl::Create) => Ddl::Alter,
                (_, true, ddl) => ddl,
            });
            let kind = if row.is("table") { "virtual table" } else { &row.kind };
            change.details.push(format!("{} {kind} {}", ddl.name(), row.name));
        }
        changes
    }
}
