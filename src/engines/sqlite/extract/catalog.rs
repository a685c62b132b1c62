//! The schema of a damaged database: from its own tree, from orphans of that, and from a backup.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::indexes::Indexes;
use super::page::{Claims, PageRows};

use super::tree::TreeWalk;
use crate::engines::sqlite::pages::btree::{Coverage, sound_node};
use crate::engines::sqlite::pages::freelist::Freelist;
use crate::engines::sqlite::pages::pager::Pager;
use crate::engines::sqlite::pages::schema::SchemaRow;
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;

pub struct Catalog {
    /// In the order of their creation, each name once.
    pub rows: Vec<Arc<SchemaRow>>,
    /// Whether every row of the schema could be read.
    pub is_whole: bool,
    /// The names of the definitions that a backup gave.
    pub assumed: Vec<String>,
    /// The names that were defined a second time.
    pub repeated: Vec<String>,
}

impl Catalog {
    pub fn read(pager: &Pager, claims: &mut Claims, freelist: &Freelist) -> Result<Self> {
        let table = Table::of_schema(pager.geometry.dialect);
        let mut found = TreeWalk::run(pager, claims, (&table, &mut Indexes::default()), 1)?;
        let mut catalog = Self {
            rows: Vec::new(),
            is_whole: found.holes.is_empty(),
            assumed: Vec::new(),
            repeated: Vec::new(),
        };
        let (encoding, mut page_rows) = (table.dialect.encoding, PageRows::default());
        for number in pager.pages().filter(|_| !catalog.is_whole) {
            let is_orphan = !claims.is_taken(number) && !freelist.pages.contains(number);
            let page = if is_orphan { pager.read(number)?.ok() } else { None };
            let node =
                page.as_ref().and_then(|it| sound_node(number, it, &mut Coverage::default()));
            let Some(node) = node.filter(|it| it.is_table() && !it.is_empty()) else { continue };
            if node
                .cells()
                .flatten()
                .all(|cell| SchemaRow::may_begin(cell.local, cell.length, encoding))
            {
                claims.take(number);
                page_rows.read(pager, claims, (&table, &Indexes::default()), &node)?;
                found.add_page(number, &page_rows);
            }
        }
        let mut by_rowid = BTreeMap::new();
        found.rows.for_each_record(pager, found.rows.all(), |rowid, record| {
            let row = SchemaRow::of(record, encoding);
            by_rowid.insert(rowid, row.filter(SchemaRow::is_plausible));
            Ok(())
        })?;
        let mut names = FxHashSet::default();
        for row in by_rowid.into_values() {
            let Some(row) = row else {
                catalog.is_whole = false;
                continue;
            };
            if names.insert(identity(&row)) {
                catalog.rows.push(Arc::new(row));
            } else {
                // The second may be another table, whose rows must not go unnoticed.
                catalog.is_whole &=
                    !row.is("table") || catalog.rows.iter().any(|it| it.root == row.root);
                catalog.repeated.push(row.name);
            }
        }
        Ok(catalog)
    }

    pub fn assume(&mut self, rows: &[SchemaRow]) {
        self.rows.extend(rows.iter().cloned().map(Arc::new));
        self.assumed.extend(rows.iter().map(|row| row.name.clone()));
    }

    /// Whether it has a definition of that name and kind.
    pub fn defines(&self, row: &SchemaRow) -> bool {
        self.rows.iter().any(|own| identity(own) == identity(row))
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.rows.iter().any(|row| !row.is("trigger") && row.name.eq_ignore_ascii_case(name))
    }

    /// `name`, lengthened until no definition has it.
    pub fn unused_name(&self, mut name: String) -> String {
        while self.has_name(&name) {
            name.push('_');
        }
        name
    }
}

/// Triggers have names of their own. Everything else shares one set of names.
fn identity(row: &SchemaRow) -> (bool, String) {
    (row.is("trigger"), row.name.to_ascii_lowercase())
}
