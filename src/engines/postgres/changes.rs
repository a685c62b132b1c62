//! Feeds the row stream: what each transaction did to each table, in counts or in rows.

mod batch;
mod choices;
mod decoder;
mod events;
mod feed;
mod holes;
mod keeping;
mod listed;
mod net;
mod older;
mod partitions;
mod replay;
mod steps;
mod tables;
mod toast;

use super::catalog::{NameFilter, is_called};
use super::log::PostgresLog;
use super::sql::{self, Origin};
use crate::advice::FixedAdvice;
use crate::error::Result;
use crate::logs::Log;
use crate::record::Finding;
use crate::rows::{Dialect, Direction, Query, Rows, Stream};

/// A dropped database has this one table, which stands for all of them.
const ALL_TABLES: &str = "*";

impl Rows for PostgresLog {
    fn feed(&self, query: &Query, stream: &mut Stream<'_>) -> Result<Vec<Finding>> {
        feed::feed(self.files(), self.names()?, self.info().last_lsn, query, stream)
    }

    /// Only the catalogs tell a tuple's columns, and the WAL has no more of them than what changed.
    fn has_values(&self) -> bool {
        self.files().data_directory.is_some() || self.files().options.backup.is_some()
    }

    fn dialect(&self, query: &Query, direction: Direction) -> Result<Box<dyn Dialect>> {
        let identity = self.files().wal.identity;
        sql::dialect(Origin { system_id: identity.system_id }, query, direction)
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

/// The `Table::id` of a table in a database.
fn table_id((database, table): steps::TableKey) -> u64 {
    u64::from(database) << 32 | u64::from(table)
}
