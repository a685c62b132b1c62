//! Feeds the row stream. The rows are counted, and their values are not read.

mod choices;
mod keeping;
mod older;
mod partitions;

use std::sync::Arc;

use self::partitions::Partitions;
use super::catalog::{NameFilter, is_called};
use super::log::PostgresLog;
use super::transactions::for_each_transaction;
use crate::advice::FixedAdvice;
use crate::error::Result;
use crate::logs::Log;
use crate::record::Finding;
use crate::rows::{
    Event, Gap, Op, Query, RowChange, Rows, SchemaChange, Stream, Table, TableChange,
};

/// A dropped database has this one table, which stands for all of them.
const ALL_TABLES: &str = "*";

impl Rows for PostgresLog {
    fn feed(&self, query: &Query, stream: &mut Stream<'_>) -> Result<Vec<Finding>> {
        let wanted = query.tables.iter().map(String::as_str).filter(|&name| name != ALL_TABLES);
        let mut partitions = Partitions::new(&self.files().wal, self.names()?, wanted)?;
        let mut findings = for_each_transaction(self.files(), self.names()?, &mut |summary| {
            if !query.admits(&summary.transaction) {
                stream.pass(&summary.transaction);
                return Ok(());
            }
            stream.push_whole(summary.transaction, |push| {
                summary.tables.into_iter().enumerate().try_for_each(|(index, change)| {
                    let table = summary.table_ids.get(index).zip(change.table.as_deref());
                    let parents = table.map(|(&id, name)| partitions.parents(id, name, query));
                    push_table(index as u64, change, parents.unwrap_or_default(), push)
                })
            })
        })?;
        findings.extend(partitions.into_finding());
        Ok(findings)
    }

    fn has_values(&self) -> bool {
        false
    }

    fn longer_log(&self) -> Result<Option<&dyn Log>> {
        Ok(Some(self.with_history()?))
    }

    fn gaps(&self) -> Vec<std::ops::Range<crate::record::Lsn>> {
        self.files().history_gaps()
    }

    /// `pg_current_xact_id()` puts the number of wraparounds above the low 32 bits.
    fn txn_in_log(&self, txn: crate::record::TxnId) -> crate::record::TxnId {
        super::transactions::events::txn_id(txn.0 as super::layout::Xid)
    }

    fn check_database(&self, name: &str) -> Result<()> {
        choices::check_database(self.names()?, name)
    }

    fn urgent_copy(&self) -> Option<crate::rows::UrgentCopy> {
        keeping::urgent_copy(self.files())
    }

    fn older_changes(&self) -> Option<FixedAdvice> {
        older::older_changes(self.files(), self.info().first_lsn)
    }

    fn refine(&self, query: &Query) -> Result<Query> {
        if query.tables.is_empty() {
            return Ok(query.clone());
        }
        let wanted = query.tables.iter().map(String::as_str);
        let mut tables = NameFilter::new(self.names()?, wanted).into_names();
        tables.push(ALL_TABLES.into());
        Ok(Query { tables, is_called, ..query.clone() })
    }
}

fn push_table(
    id: u64,
    change: TableChange,
    aliases: Vec<String>,
    push: &mut dyn FnMut(Event<'_>) -> Result<()>,
) -> Result<()> {
    let TableChange { table, database, ddl, details, incomplete, .. } = change;
    let table = table.map(|name| Arc::new(Table { id, database, aliases, ..Table::named(name) }));
    if ddl.is_some() {
        push(Event::Schema(&SchemaChange { table: table.clone(), ddl, details, native: None }))?;
    }
    let counts =
        [(Op::Insert, change.inserted), (Op::Update, change.updated), (Op::Delete, change.deleted)];
    for (op, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
        table
            .iter()
            .try_for_each(|table| push(Event::Row(&RowChange::counted(table, op, count))))?;
    }
    incomplete.map_or(Ok(()), |reason| push(Event::Gap(&Gap { table, reason })))
}
