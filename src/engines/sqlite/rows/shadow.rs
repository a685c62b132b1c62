//! A virtual table, such as a full-text index, keeps its content in ordinary tables: its shadow tables.
//! They only make sense together, so they are chosen together.

use std::sync::Arc;

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};

use crate::engines::sqlite::pages::schema::{SchemaRow, module_of};
use crate::rows::Query;

/// How many underscores may follow the virtual table's name. It bounds the work on a long name.
const MAX_SUFFIX_PARTS: usize = 3;

/// The virtual tables and the ordinary tables of a schema, by their names in lower case.
#[derive(Default, Clone)]
pub struct ShadowTables {
    virtual_tables: RedBlackTreeMapSync<String, VirtualTable>,
    ordinary_tables: RedBlackTreeSetSync<String>,
}

struct VirtualTable {
    row: Arc<SchemaRow>,
    /// `None` if its shadow tables may have any suffix.
    suffixes: Option<&'static [&'static str]>,
}

impl ShadowTables {
    pub fn insert(&mut self, row: &Arc<SchemaRow>) {
        let name = row.name.to_ascii_lowercase();
        if row.is_virtual_table() {
            let table = VirtualTable { row: row.clone(), suffixes: known_suffixes(row) };
            self.virtual_tables.insert_mut(name, table);
        } else if row.is("table") {
            self.ordinary_tables.insert_mut(name);
        }
    }

    pub fn remove(&mut self, row: &SchemaRow) {
        let name = row.name.to_ascii_lowercase();
        if row.is_virtual_table() {
            self.virtual_tables.remove_mut(&name);
        } else if row.is("table") {
            self.ordinary_tables.remove_mut(&name);
        }
    }

    pub fn virtual_tables(&self) -> impl Iterator<Item = &SchemaRow> {
        self.virtual_tables.values().map(|table| &*table.row)
    }

    /// The virtual table of `table`, if that is a shadow table.
    pub fn owner(&self, table: &str) -> Option<&SchemaRow> {
        let name =
            Some(table.to_ascii_lowercase()).filter(|it| self.ordinary_tables.contains(it))?;
        name.rmatch_indices('_').take(MAX_SUFFIX_PARTS).find_map(|(at, _)| {
            let VirtualTable { row, suffixes } = self.virtual_tables.get(&name[..at])?;
            suffixes.is_none_or(|it| it.contains(&&name[at + 1..])).then_some(&**row)
        })
    }

    /// The shadow tables of the virtual tables that `query` names.
    pub fn chosen_by(&self, query: &Query) -> impl Iterator<Item = String> {
        let names = query.tables.iter().map(|name| name.to_ascii_lowercase());
        let owners = names.filter(|name| self.virtual_tables.contains_key(name));
        // The backtick follows the underscore in ASCII.
        let prefixed = owners
            .flat_map(|name| self.ordinary_tables.range(format!("{name}_")..format!("{name}`")));
        prefixed
            .filter(|name| self.owner(name).is_some_and(|it| query.admits_table(&it.name)))
            .cloned()
    }
}

/// Whether the shadow table called `table` has a row for each of `owner`'s, or may be all that holds
/// them. The others are only an index.
pub fn holds_rows(owner: &SchemaRow, table: &str) -> bool {
    let suffix = table.get(owner.name.len()..).unwrap_or_default().to_ascii_lowercase();
    matches!(&*suffix, "_content" | "_rowid") || known_suffixes(owner).is_none()
}

/// `None` for a module that does not come with SQLite, which may use any suffix.
fn known_suffixes(table: &SchemaRow) -> Option<&'static [&'static str]> {
    match module_of(table.sql.as_deref()?)?.to_ascii_lowercase().as_str() {
        "fts3" | "fts4" => Some(&["content", "docsize", "segdir", "segments", "stat"]),
        "fts5" => Some(&["config", "content", "data", "docsize", "idx"]),
        "rtree" | "rtree_i32" | "geopoly" => Some(&["node", "parent", "rowid"]),
        "csv" | "dbstat" | "fts3tokenize" | "fts4aux" | "fts5vocab" | "zipfile" => Some(&[]),
        _ => None,
    }
}
