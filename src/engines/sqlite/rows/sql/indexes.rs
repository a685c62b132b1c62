//! Finds the full-text indexes that must be built anew from the tables that the script has changed.

use std::collections::{BTreeMap, BTreeSet};

use crate::engines::sqlite::rows::full_text::{Content, FullText, Method, Upkeep};
use crate::engines::sqlite::rows::schema::Schema;
use crate::engines::sqlite::rows::table::Table;

#[derive(Default)]
pub struct Indexed {
    /// For each table, the columns that the script sets. `None` if rows come or go.
    tables: BTreeMap<String, Option<BTreeSet<String>>>,
    /// The indexes that the chosen transactions wrote to, and whether each has a content table.
    indexes: BTreeMap<String, bool>,
}

impl Indexed {
    /// Says whether the index is one that can be built anew.
    pub fn note_index(&mut self, name: &str, schema: &Schema) -> bool {
        if !self.indexes.contains_key(name) {
            let index = schema.rows_at(schema.rowids_on(name)).find_map(|row| FullText::of(row));
            self.indexes.insert(
                name.into(),
                index.is_some_and(|it| matches!(it.content, Content::External(_))),
            );
        }
        self.indexes[name]
    }

    pub fn note_rows(&mut self, table: &Table) {
        *self.columns_of(table) = None;
    }

    pub fn note_columns<'a>(&mut self, table: &Table, names: impl Iterator<Item = &'a str>) {
        let Some(columns) = self.columns_of(table) else { return };
        columns.extend(names.map(String::from));
    }

    fn columns_of(&mut self, table: &Table) -> &mut Option<BTreeSet<String>> {
        self.tables.entry(table.name().to_ascii_lowercase()).or_insert_with(|| {
            // A generated column may depend on any other.
            let mut columns = table.definition.iter().flat_map(|definition| &definition.columns);
            (!columns.any(|column| column.is_generated)).then(BTreeSet::new)
        })
    }

    /// `schema` is the latest, and `upkeep` is for that.
    pub fn to_rebuild<'a>(&self, upkeep: &'a Upkeep, schema: &Schema) -> Vec<&'a str> {
        let is_stale = |index: &&FullText| {
            let Content::External(content) = &index.content else { return false };
            let is_indexed =
                |name: &String| index.columns.iter().any(|it| it.eq_ignore_ascii_case(name));
            let is_view = schema.rows_at(schema.rowids_on(content)).any(|row| row.is("view"));
            self.indexes.contains_key(&index.name)
                || (is_view && !self.tables.is_empty())
                || self
                    .tables
                    .get(content)
                    .is_some_and(|set| set.as_ref().is_none_or(|it| it.iter().any(is_indexed)))
        };
        upkeep
            .indexes
            .values()
            .filter(|it| it.1 == Method::Rebuild)
            .map(|(index, _)| index)
            .filter(is_stale)
            .map(|it| &*it.name)
            .collect()
    }
}
