//! Finds the later changes to definitions that the script's checks will stop at.

use std::collections::BTreeMap;

use crate::engines::sqlite::pages::schema::end_of_columns;
use crate::engines::sqlite::rows::events::SchemaStep;
use crate::engines::sqlite::rows::schema::pair_tables;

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
    /// The later transaction, and what it did.
    pub conflicts: Vec<(String, String)>,
}

impl Definitions {
    pub fn rely_on(&mut self, table: &str, reliance: Reliance) {
        let known = self.relied_on.entry(table.to_ascii_lowercase()).or_insert(reliance);
        *known = reliance.max(*known);
    }

    /// Takes a transaction that the script leaves alone.
    pub fn pass(&mut self, txn: &str, step: &SchemaStep) {
        let pairs = pair_tables(&step.old, &step.new, |root| step.is_written(root));
        let tables = pairs.iter().filter(|pair| pair.ddl().is_some()).map(|pair| {
            let [old, new] = [&pair.old, &pair.new].map(|it| it.as_ref()?.row.sql.as_deref());
            let is_widened = old.zip(new).is_some_and(|(old, new)| is_widened(old, new));
            (pair.name(), if is_widened { Reliance::Statement } else { Reliance::Columns })
        });
        let objects = step.new.objects_not_in(&step.old).chain(step.old.objects_not_in(&step.new));
        let indexed = objects.filter_map(|row| Some((row.indexed_table()?, Reliance::Everything)));
        for (table, broken) in tables.chain(indexed) {
            let name = table.to_ascii_lowercase();
            if self.relied_on.get(&name).is_some_and(|&relied_on| relied_on >= broken) {
                self.relied_on.remove(&name);
                self.conflicts.push((
                    txn.into(),
                    format!("{txn} has since changed the definition of {table}"),
                ));
            }
        }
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
