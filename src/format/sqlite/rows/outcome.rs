//! The lines that sum up one transaction.

use super::schema::{Schema, TablePair};
use crate::format::changes::{Ddl, Query, TableChange};

/// What one transaction did.
#[derive(Default)]
pub struct Outcome {
    /// The tables that were created, dropped or redefined.
    pub redefined: Vec<TablePair>,
    pub summaries: Vec<TableChange>,
}

impl Outcome {
    pub fn summary_of(&mut self, table: &str) -> &mut TableChange {
        let is_it = |summary: &TableChange| {
            summary.table.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(table))
        };
        let place = self.summaries.iter().position(is_it).unwrap_or_else(|| {
            self.summaries
                .push(TableChange { table: Some(table.into()), ..TableChange::default() });
            self.summaries.len() - 1
        });
        &mut self.summaries[place]
    }

    /// An index or a trigger alters its table. A view or a virtual table has a line of its own.
    pub fn add_objects(&mut self, old: &Schema, new: &Schema, query: &Query) {
        let dropped = old.objects_not_in(new).map(|row| (Ddl::Drop, row));
        for (ddl, row) in dropped.chain(new.objects_not_in(old).map(|row| (Ddl::Create, row))) {
            let is_of_redefined = |pair: &TablePair| {
                pair.tables().any(|it| it.name().eq_ignore_ascii_case(&row.table))
            };
            if !query.admits_table(&row.table) || self.redefined.iter().any(is_of_redefined) {
                continue;
            }
            let summary = self.summary_of(&row.table);
            let is_itself = row.is("view") || row.is("table");
            summary.ddl = match summary.ddl {
                Some(earlier) if !is_itself => Some(earlier),
                Some(Ddl::Drop | Ddl::Create) => {
                    Some(if ddl == Ddl::Drop { ddl } else { Ddl::Alter })
                }
                _ => Some(if is_itself { ddl } else { Ddl::Alter }),
            };
            let kind = if row.is("table") { "virtual table" } else { &row.kind };
            summary.details.push(format!("{} {kind} {}", ddl.name(), row.name));
        }
    }
}
