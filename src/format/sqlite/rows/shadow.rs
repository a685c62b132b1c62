//! A virtual table, such as a full-text index, keeps its content in ordinary tables: its shadow tables.
//! They only make sense together, so they are chosen together.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::format::changes::Query;
use crate::format::sqlite::pages::schema::{Row, module_of};

/// How many underscores may follow the virtual table's name. It bounds the work on a long name.
const MAX_SUFFIX_PARTS: usize = 3;

/// The virtual table of each shadow table in a schema, by the shadow table's name in lower case.
#[derive(Default)]
pub struct ShadowTables(FxHashMap<String, Rc<Row>>);

impl ShadowTables {
    pub fn among<'a>(rows: impl Iterator<Item = &'a Rc<Row>> + Clone) -> Self {
        let virtual_tables: FxHashMap<_, _> = rows
            .clone()
            .filter(|row| row.is_virtual_table())
            .map(|row| (row.name.to_ascii_lowercase(), (row, known_suffixes(row))))
            .collect();
        let tables = rows.filter(|row| row.is("table") && row.has_tree());
        let with_owner = |name: String| {
            let owner = name.rmatch_indices('_').take(MAX_SUFFIX_PARTS).find_map(|(at, _)| {
                let (owner, suffixes) = virtual_tables.get(&name[..at])?;
                suffixes.is_none_or(|it| it.contains(&&name[at + 1..])).then_some(*owner)
            })?;
            Some((name, owner.clone()))
        };
        Self(tables.map(|row| row.name.to_ascii_lowercase()).filter_map(with_owner).collect())
    }

    pub fn owner(&self, table: &str) -> Option<&Row> {
        self.0.get(&table.to_ascii_lowercase()).map(Rc::as_ref)
    }

    /// Those of the virtual tables that `query` admits.
    pub fn chosen_by(&self, query: &Query) -> impl Iterator<Item = String> {
        let chosen = self.0.iter().filter(|(_, owner)| query.admits_table(&owner.name));
        chosen.map(|(name, _)| name.clone())
    }
}

/// `None` for a module that does not come with SQLite, which may use any suffix.
fn known_suffixes(table: &Row) -> Option<&'static [&'static str]> {
    match module_of(table.sql.as_deref()?)?.to_ascii_lowercase().as_str() {
        "fts3" | "fts4" => Some(&["content", "docsize", "segdir", "segments", "stat"]),
        "fts5" => Some(&["config", "content", "data", "docsize", "idx"]),
        "rtree" | "rtree_i32" | "geopoly" => Some(&["node", "parent", "rowid"]),
        "csv" | "dbstat" | "fts3tokenize" | "fts4aux" | "fts5vocab" | "zipfile" => Some(&[]),
        _ => None,
    }
}
