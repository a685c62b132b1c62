//! What transactions did, in tables and rows, whichever engine wrote the log.
//!
//! An engine offers [`Rows`], and feeds [`Event`]s to a [`Stream`]. The stream hands them on one whole
//! transaction at a time. [`list`] adds them up, and [`Script`] turns them into SQL.

mod conflicts;
mod coverage;
mod dialect;
mod event;
mod extract;
mod filter;
mod keys;
mod listing;
mod query;
mod script;
mod section;
mod spool;
mod stale;
mod stream;
mod summary;
mod table;
mod text;
mod value;

pub use conflicts::{Condition, Premise, Ties, Token};
pub use coverage::{Coverage, UrgentCopy};
pub use dialect::{Dialect, Direction, Edit, Frame, RowOrder, Wrote};
pub use event::{Ddl, Event, Gap, Op, RowChange, SchemaChange, Start, Transaction};
pub use extract::{Account, Extract, Extracted, KeyRange, Output, RangeStatus, TableAccount};
pub use filter::Filter;
pub use keys::{Key, KeyPart, Keys, Reference, Referrer, Restore};
pub use listing::{Change, Listed, list};
pub use query::{Kind, OnConflict, Query};
pub use script::Script;
pub use section::{Phase, Section};
pub use spool::{Spool, garbled};
pub use stale::{Stale, StaleRow, Standing, VisitStale};
pub use stream::Stream;
pub use summary::{Harm, TableChange};
pub use table::{Column, Role, Row, Table};
pub use text::row_text;
pub use value::Value;

use std::collections::BTreeSet;
use std::ops::Range;

use crate::advice::FixedAdvice;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::Log;
use crate::record::codes::BEFORE_THE_LOG;
use crate::record::{Finding, Lsn, TxnId};

/// The capability of a log that can tell what each transaction did to each table.
pub trait Rows: Sync {
    /// Feeds at least the events that `query` admits, and passes every other transaction. Gives
    /// findings about the log as a whole.
    fn feed(&self, query: &Query, stream: &mut Stream<'_>) -> Result<Vec<Finding>>;

    /// Whether rows come with their values. If not, they can only be counted.
    fn has_values(&self) -> bool {
        true
    }

    /// The log to read changes from, if that reaches further back than the one that its engine uses.
    fn longer_log(&self) -> Result<Option<&dyn Log>> {
        Ok(None)
    }

    /// The stretches that the feeds so far have found missing, although the log is not damaged.
    fn gaps(&self) -> Vec<Range<Lsn>> {
        Vec::new()
    }

    /// The log's own number for the transaction that the user calls `txn`.
    fn txn_in_log(&self, txn: TxnId) -> TxnId {
        txn
    }

    /// Refuses a [`Query::database`] that could only ever match nothing.
    fn check_database(&self, _name: &str) -> Result<()> {
        let message = "--database does not apply: this log is of one database";
        Err(Error::new(ErrorKind::Usage, message, "Leave it out."))
    }

    /// Set if a running server will soon write over the log.
    fn urgent_copy(&self) -> Option<UrgentCopy> {
        None
    }

    /// Where the changes from before the log are. `None` if it reaches back to its database's creation.
    fn older_changes(&self) -> Option<FixedAdvice> {
        Some(BEFORE_THE_LOG.advice)
    }

    /// `query` as the engine understands it: with its rule for names, and with the tables and
    /// transactions that belong to those chosen.
    fn refine(&self, query: &Query) -> Result<Query> {
        Ok(query.clone())
    }

    /// The writer of the engine's SQL, for one script. `query` has been refined.
    fn dialect(&self, _query: &Query, _direction: Direction) -> Result<Box<dyn Dialect>> {
        let message = "this log's changes cannot be written as SQL";
        Err(Error::new(ErrorKind::Unsupported, message, "Leave out --sql."))
    }

    /// Visits every row that `tables` have at the end of the log, with its table's keys. Says whether it
    /// could read them all.
    fn scan_latest(&self, _: &Query, _tables: &BTreeSet<String>, _: VisitRow<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Searches the files for the rows that the database no longer has.
    fn stale_rows(&self, _query: &Query) -> Result<Box<dyn Stale>> {
        Err(Error::new(
            ErrorKind::Unsupported,
            "this log keeps no stale rows",
            "Leave out --stale.",
        ))
    }

    /// Visits the rows on each page of a table that a record within [`Query::lsns`] writes.
    fn list_page_rows(&self, _query: &Query, _visit: VisitPage<'_>) -> Result<()> {
        Ok(())
    }
}

pub type VisitRow<'a> = &'a mut dyn FnMut(&Row<'_>) -> Result<()>;
pub type VisitPage<'a> = &'a mut dyn FnMut(Lsn, PageRows);

/// The rows of one page, before and after a transaction, as text.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct PageRows {
    pub rows: Vec<PageRow>,
    /// Why rows may be missing.
    pub incomplete: Option<String>,
}

/// A row that is absent on one side may only have moved to or from another page.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PageRow {
    pub old: Option<String>,
    pub new: Option<String>,
}
