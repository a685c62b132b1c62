//! What transactions did, in tables and rows: the capability behind `walmend changes`.

mod text;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Write;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub use text::row_text;

use super::Progress;
use crate::error::{Error, ErrorKind, Result};
use crate::record::codes::INCOMPLETE_CHANGES;
use crate::record::{Fate, Finding, Lsn, Time, TxnId};

/// Offered by a format that can tell what each transaction did to each table.
///
/// Every listing gives back findings about the listing as a whole, and stops at the first error of
/// its visitor.
pub trait ListChanges: Sync {
    /// Visits the changes that `query` admits, in the order in which their transactions ended.
    fn list_changes(&self, query: &Query, visit: Visit<'_>) -> Result<Vec<Finding>>;

    /// Whether [`Query::with_rows`] can be honoured.
    fn has_rows(&self) -> bool {
        false
    }

    /// Visits the rows that survive only in parts of the log that no longer count.
    fn list_stale_rows(&self, _query: &Query, _visit: VisitStale<'_>) -> Result<Vec<Finding>> {
        Err(not_offered("this log keeps no stale rows", "Leave out --stale."))
    }

    /// Writes one SQL transaction that takes back, or repeats, the changes that `query` admits.
    fn write_sql(&self, _query: &Query, _: Direction, _out: &mut dyn Write) -> Result<SqlOutcome> {
        Err(not_offered("this log's changes cannot be written as SQL", "Leave out --sql."))
    }

    /// Visits the rows on each page of a table that a record within [`Query::lsns`] writes.
    fn list_page_rows(&self, _query: &Query, _visit: VisitPage<'_>) -> Result<()> {
        Ok(())
    }
}

fn not_offered(message: &str, advice: &str) -> Error {
    Error::new(ErrorKind::Unsupported, message, advice)
}

pub type Visit<'a> = &'a mut (dyn FnMut(&Transaction, Change<'_>) -> Result<()> + Send);
pub type VisitStale<'a> = &'a mut dyn FnMut(&StaleRow<'_>) -> Result<()>;
pub type VisitPage<'a> = &'a mut dyn FnMut(Lsn, PageRows);

/// Which changes are wanted. An empty list admits everything.
#[derive(Debug, Clone)]
pub struct Query {
    pub txns: Vec<TxnId>,
    pub tables: Vec<String>,
    /// Bounds [`Transaction::lsn`].
    pub lsns: RangeInclusive<Lsn>,
    /// Bounds [`Transaction::time`], in milliseconds since 1970.
    pub times: Option<RangeInclusive<i64>>,
    pub with_rows: bool,
    /// Where work other than a scan of the log reports, and learns of cancellation.
    pub progress: Option<Arc<Progress>>,
}

impl Default for Query {
    fn default() -> Self {
        let (txns, tables) = (Vec::new(), Vec::new());
        Self { txns, tables, lsns: 0..=Lsn::MAX, times: None, with_rows: false, progress: None }
    }
}

impl Query {
    pub fn admits(&self, transaction: &Transaction) -> bool {
        let is_timely = |times: &RangeInclusive<i64>| {
            transaction.time.is_some_and(|time| times.contains(&time.0.cast_signed()))
        };
        (self.txns.is_empty() || self.txns.contains(&transaction.id))
            && self.lsns.contains(&transaction.lsn)
            && self.times.as_ref().is_none_or(is_timely)
    }

    /// Whether the table called `name` is wanted. SQL names ignore case.
    pub fn admits_table(&self, name: &str) -> bool {
        self.tables.is_empty() || self.tables.iter().any(|it| it.eq_ignore_ascii_case(name))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transaction {
    pub id: TxnId,
    pub fate: Fate,
    /// That of its commit or abort; of its last record if it has neither.
    pub lsn: Lsn,
    pub time: Option<Time>,
}

/// For each table, its rows come first, if they were asked for, and then its summary.
#[derive(Debug, Clone, Copy)]
pub enum Change<'a> {
    Row(&'a RowChange<'a>),
    Table(&'a TableChange),
}

/// What one transaction did to one table.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TableChange {
    /// `None` if something changed, but in which table cannot be told.
    pub table: Option<String>,
    /// Set where a log covers several databases.
    pub database: Option<String>,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// Old rows that the transaction may or may not have changed.
    pub found: u64,
    pub ddl: Option<Ddl>,
    /// What the DDL did, where `ddl` does not say it all: "drop index by_date".
    pub details: Vec<String>,
    /// Why changes may be missing, as a clause with no full stop. `None` if all are known.
    pub incomplete: Option<String>,
}

impl TableChange {
    pub fn count(&mut self, op: Op) {
        *match op {
            Op::Insert => &mut self.inserted,
            Op::Update => &mut self.updated,
            Op::Delete => &mut self.deleted,
            Op::Found => &mut self.found,
        } += 1;
    }

    /// Whether there is nothing to tell.
    pub fn is_empty(&self) -> bool {
        self.inserted + self.updated + self.deleted + self.found == 0
            && self.ddl.is_none()
            && self.incomplete.is_none()
    }
}

/// The incomplete summaries of a listing, gathered by reason.
#[derive(Default)]
pub struct Gaps(BTreeMap<String, (Vec<String>, u64)>);

impl Gaps {
    const MAX_NAMED: usize = 4;

    pub fn add(&mut self, txn: &str, summary: &TableChange) {
        let Some(why) = &summary.incomplete else { return };
        let (named, others) = self.0.entry(why.clone()).or_default();
        match &summary.table {
            _ if named.len() == Self::MAX_NAMED => *others += 1,
            Some(table) => named.push(format!("{table} in {txn}")),
            None => named.push(txn.to_owned()),
        }
    }

    pub fn into_findings(self) -> Vec<Finding> {
        let finding = |(why, (named, others)): (String, (Vec<String>, u64))| {
            let more = if others > 0 { format!(" and {others} more") } else { String::new() };
            INCOMPLETE_CHANGES
                .says(format!("not all is known of {}{more}: {why}", named.join(", ")))
        };
        self.0.into_iter().map(finding).collect()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ddl {
    Create,
    Alter,
    Drop,
    Truncate,
}

impl Ddl {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Alter => "alter",
            Self::Drop => "drop",
            Self::Truncate => "truncate",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    Insert,
    Update,
    Delete,
    /// The row existed. What became of it is not known.
    Found,
}

impl Op {
    pub fn name(self) -> &'static str {
        match self {
            Self::Insert => "insert",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Found => "found",
        }
    }
}

/// The net change of one row in one transaction.
#[derive(Debug, Clone)]
pub struct RowChange<'a> {
    pub table: &'a str,
    pub op: Op,
    pub rowid: Option<i64>,
    /// `None` for an insert, or if the log does not hold it.
    pub before: Option<Row<'a>>,
    /// `None` for a delete, or if the log does not hold it.
    pub after: Option<Row<'a>>,
}

/// A row's columns, in the order of their declaration.
pub type Row<'a> = Vec<Field<'a>>;

#[derive(Debug, Clone, PartialEq)]
pub struct Field<'a> {
    pub column: &'a str,
    pub value: Value<'a>,
    /// Whether it is part of what identifies a row that has no rowid.
    pub is_key: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    /// Never NaN.
    Real(f64),
    Text(Cow<'a, str>),
    /// Text that is not valid in its encoding, as it is stored.
    InvalidText(&'a [u8]),
    Blob(&'a [u8]),
}

/// A row in a part of the log that no longer counts.
#[derive(Debug, Clone)]
pub struct StaleRow<'a> {
    /// `None` if that cannot be told. The columns are then named by their place, from 1.
    pub table: Option<&'a str>,
    pub rowid: Option<i64>,
    pub row: Row<'a>,
    /// The part of the log, such as "earlier-generation".
    pub source: &'static str,
    /// Where its page starts in the log file.
    pub offset: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Undo,
    Redo,
}

#[derive(Debug, Clone, Default)]
pub struct SqlOutcome {
    /// How many transactions the script covers. With none, nothing was written.
    pub transactions: u64,
    /// Whether changes that were asked for are missing from the script.
    pub is_partial: bool,
    pub findings: Vec<Finding>,
}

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
