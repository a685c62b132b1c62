//! Finds the later changes to definitions that the script's checks will stop at.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::engines::sqlite::pages::schema::end_of_columns;
use crate::engines::sqlite::rows::events::SchemaStep;
use crate::engines::sqlite::rows::schema::Schema;

/// How much of a table's definition must stay as it is. Each takes in those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reliance {
    /// The columns that it has. More may be added.
    Columns,
    /// Its whole CREATE statement, because rows are deleted with all their columns.
    Statement,
    /// Its indexes too, or its absence, because it is dropped or created.
    Everything,
}

#[derive(Default)]
pub struct Definitions {
    /// By name in lower case.
    relied_on: BTreeMap<String, Reliance>,
    /// For those that later work has redefined: the last such transaction, and the schema before the first.
    redefined: BTreeMap<String, (String, Arc<Schema>)>,
}

impl Definitions {
    pub fn rely_on(&mut self, table: &str, reliance: Reliance) {
        let known = self.relied_on.entry(table.to_ascii_lowercase()).or_insert(reliance);
        *known = reliance.max(*known);
    }

    /// Takes a transaction that the script leaves alone.
    pub fn pass(&mut self, txn: &str, step: &SchemaStep) {
        for row in step.differing_rows().into_iter().filter(|row| !row.is("trigger")) {
            let name = row.table.to_ascii_lowercase();
            if self.relied_on.contains_key(&name) {
                self.redefined.entry(name).or_insert_with(|| (String::new(), step.old.clone())).0 =
                    txn.into();
            }
        }
    }

    /// Each later transaction that is in the way, and what it did.
    pub fn conflicts(&self, latest: &Schema) -> Vec<(String, String)> {
        let broken = self.redefined.iter().filter(|&(name, (_, schema))| {
            let [old, new] = [&**schema, latest].map(|schema| {
                let rows = schema.rows_at(schema.rowids_on(name)).filter(|row| !row.is("trigger"));
                // The table comes before its indexes.
                BTreeSet::from_iter(
                    rows.map(|row| (row.is("index"), row.sql.as_deref().unwrap_or(""))),
                )
            });
            let [old_table, new_table] =
                [&old, &new].map(|rows| rows.first().map_or("", |it| it.1));
            match self.relied_on[name] {
                Reliance::Columns => old_table != new_table && !is_widened(old_table, new_table),
                Reliance::Statement => old_table != new_table,
                Reliance::Everything => old != new,
            }
        });
        let clause = |name, txn| format!("{txn} has since changed the definition of {name}");
        broken.map(|(name, (txn, _))| (txn.clone(), clause(name, txn))).collect()
    }
}

/// Whether ADD COLUMN could have made `new` of `old`.
fn is_widened(old: &str, new: &str) -> bool {
    end_of_columns(old).map(|end| old.split_at(end)).is_some_and(|(head, tail)| {
        new.strip_prefix(head)
            .and_then(|rest| rest.strip_suffix(tail))
            .is_some_and(|it| it.starts_with(", "))
    })
}
