//! Keeps back the rows that the new table would refuse.

use std::cell::OnceCell;

use rustc_hash::FxHashSet;

use super::catalog::Catalog;
use super::row_set::{RowSet, SavedRow};
use crate::engines::sqlite::pages::compare::hash_as_key;
use crate::engines::sqlite::pages::record::Value;
use crate::engines::sqlite::pages::schema::{KeyColumn, Origin};
use crate::engines::sqlite::rows::table::Table;
use crate::error::Result;
use crate::rows::TableAccount;

/// How many keys are remembered, at up to 18 bytes each. Beyond that, SQLite reports a duplicate itself.
const MAX_KEYS: usize = 7_000_000;

pub enum Saved<'a> {
    /// The table for the rows that break a constraint. It comes before the first of them.
    Table(&'a Table),
    Row(SavedRow<'a>),
    /// Rows that all go into their table as they are.
    Rows(&'a RowSet),
}

pub type Visit<'a> = &'a mut dyn FnMut(Saved<'_>) -> Result<()>;

/// Where a row is from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Table,
    Orphan,
    Backup,
}

pub struct Gate<'a> {
    pub table: &'a Table,
    pub catalog: &'a Catalog,
    pub checks_columns: bool,
    /// The unique keys that two rows may share.
    pub keys: Vec<&'a [KeyColumn]>,
    pub seen: FxHashSet<u64>,
    pub rejects: OnceCell<Table>,
    pub rejected: u64,
    pub account: TableAccount,
    pub visit: Visit<'a>,
}

impl Gate<'_> {
    /// Says whether the row went into its table.
    pub fn pass(
        &mut self,
        rowid: i64,
        values: &[Option<Value<'_>>],
        source: Source,
    ) -> Result<bool> {
        let is_assumed = source != Source::Table;
        let (table, encoding) = (self.table, self.table.dialect.encoding);
        let is_misfit = (self.checks_columns || is_assumed)
            && table
                .columns()
                .zip(values)
                .any(|((_, it), value)| value.is_some_and(|value| !it.admits(value, encoding)));
        let is_admitted = !is_misfit && self.is_unique(rowid, values);
        let row = SavedRow { table, rowid: table.has_rowids.then_some(rowid), values, is_assumed };
        match (is_admitted, source) {
            (true, Source::Table) => self.account.saved += 1,
            (true, Source::Orphan | Source::Backup) => self.account.assumed += 1,
            (false, Source::Backup) => return Ok(false),
            (false, Source::Table | Source::Orphan) => {
                let rejects = self.rejects.get_or_init(|| {
                    let name = self.catalog.unused_name(format!("{}_rejected", table.name()));
                    let columns = table.columns().map(|(_, column)| column.name.clone());
                    Table::untyped(&name, columns, table.has_rowids, table.dialect)
                });
                self.rejected += 1;
                if self.rejected == 1 {
                    (self.visit)(Saved::Table(rejects))?;
                }
                return (self.visit)(Saved::Row(SavedRow {
                    table: rejects,
                    rowid: row.rowid.filter(|_| !is_assumed),
                    ..row
                }))
                .map(|()| false);
            }
        }
        (self.visit)(Saved::Row(row)).map(|()| true)
    }

    fn is_unique(&mut self, rowid: i64, values: &[Option<Value<'_>>]) -> bool {
        let hash = |(number, key): (usize, &&[KeyColumn])| {
            key.iter().try_fold(number as u64, |hash, part| {
                let value = match part.origin {
                    Origin::Column(place) => {
                        values[self.table.columns().position(|it| it.0 == place)?]?
                    }
                    Origin::Rowid => Value::Integer(rowid),
                    Origin::Expression => return None,
                };
                hash_as_key(hash, value, part.collation, self.table.dialect.encoding)
            })
        };
        let hashes = Vec::from_iter(self.keys.iter().enumerate().filter_map(hash));
        let is_unique = !hashes.iter().any(|hash| self.seen.contains(hash));
        if is_unique && self.seen.len() + hashes.len() <= MAX_KEYS {
            self.seen.extend(hashes);
        }
        is_unique
    }
}
