//! What each transaction did to each table, and the SQL that takes it back. Nothing here writes to a
//! log or a database.
//!
//! ```
//! use std::ops::ControlFlow;
//! use walmend::changes::{self, ChangesOptions, Direction};
//!
//! let database = "testdata/sqlite/shop.db";
//! let mut accident = None;
//! changes::for_each_summary(database, &ChangesOptions::new(), |transaction, summary| {
//!     if summary.deleted < 10 {
//!         return ControlFlow::Continue(());
//!     }
//!     accident = Some(transaction.name.to_string());
//!     ControlFlow::Break(())
//! })?;
//! assert_eq!(accident.as_deref(), Some("T3"));
//!
//! let script = changes::script(database, &ChangesOptions::new().txn("T3"), Direction::Undo)?;
//! assert!(script.is_complete());
//! let mut sql = Vec::new();
//! script.write_to(&mut sql)?;
//! assert!(sql.starts_with(b"-- Undoes T3."));
//! # Ok::<(), walmend::Error>(())
//! ```

use std::borrow::Cow;
use std::fmt;
use std::io::Write;
use std::ops::{ControlFlow, RangeBounds, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::log::{ReadOptions, inclusive};
use crate::disk::RealDisk;
use crate::engines;
use crate::logs::{self, OpenOptions};
use crate::ops::changes::{self, Wanted};
pub use crate::record::Fate;
use crate::record::{Lsn, Time};
use crate::rows::{self, Change, Query};
pub use crate::rows::{Ddl, Direction, Kind, OnConflict, Op, TableChange, Value};
use crate::{Error, ErrorKind, Finding, Result};

/// Which changes are wanted, and how the log is read. By default, all that its engine would keep.
#[derive(Debug, Clone, Default)]
pub struct ChangesOptions {
    read: ReadOptions,
    wanted: Wanted,
    times: Option<RangeInclusive<Time>>,
    salvage: bool,
    force: bool,
    backup: Option<PathBuf>,
}

impl ChangesOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives what the log leaves unsaid, such as its data file.
    #[must_use]
    pub fn read(mut self, options: ReadOptions) -> Self {
        self.read = options;
        self
    }

    /// Chooses the transaction with this name. Each call adds one.
    #[must_use]
    pub fn txn(mut self, name: impl Into<String>) -> Self {
        self.wanted.txns.push(name.into());
        self
    }

    /// Chooses the table with this name, as its engine would read it. Each call adds one.
    #[must_use]
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.wanted.tables.push(name.into());
        self
    }

    /// Chooses one database of a PostgreSQL cluster. Any other log is refused.
    #[must_use]
    pub fn database(mut self, name: impl Into<String>) -> Self {
        self.wanted.database = Some(name.into());
        self
    }

    /// For SQLite, gives the net difference from this older copy of the database, as one transaction
    /// called `backup`. For PostgreSQL, takes old rows from this base backup, where the WAL only refers
    /// to them. Any other log is refused.
    #[must_use]
    pub fn from_backup(mut self, path: impl Into<PathBuf>) -> Self {
        self.backup = Some(path.into());
        self
    }

    /// Also takes the rows that are not [certain](RowChange::is_certain), in [`for_each_row`] and in a
    /// script.
    #[must_use]
    pub fn uncertain(mut self) -> Self {
        self.wanted.with_uncertain = true;
        self
    }

    /// Chooses the transactions that end within `lsns`.
    #[must_use]
    pub fn lsns(mut self, lsns: impl RangeBounds<Lsn>) -> Self {
        let (first, last) = inclusive(lsns).into_inner();
        (self.wanted.from, self.wanted.to) = (Some(first), Some(last));
        self
    }

    /// Chooses the transactions that end within `times`. A log that holds no times is refused.
    #[must_use]
    pub fn times(mut self, times: RangeInclusive<Time>) -> Self {
        self.times = Some(times);
        self
    }

    /// Chooses the changes of this kind. Each call adds one.
    #[must_use]
    pub fn kind(mut self, kind: Kind) -> Self {
        self.wanted.kinds.push(kind);
        self
    }

    /// Chooses the rows that have `text` in a value, before or after their change. Case counts.
    #[must_use]
    pub fn contains(mut self, text: impl Into<String>) -> Self {
        self.wanted.contains = Some(text.into());
        self
    }

    /// Chooses the summaries that have at least this many rows, and their rows.
    #[must_use]
    pub fn min_rows(mut self, rows: u64) -> Self {
        self.wanted.min_rows = rows;
        self
    }

    /// Chooses the `count` summaries that destroyed most, and their rows. [`for_each_summary`] then
    /// visits the biggest first.
    #[must_use]
    pub fn top(mut self, count: usize) -> Self {
        self.wanted.top = Some(count);
        self
    }

    /// Says what an undo does about rows that later work has changed.
    #[must_use]
    pub fn on_conflict(mut self, policy: OnConflict) -> Self {
        self.wanted.on_conflict = policy;
        self
    }

    /// Also reads past damage, to the commits that the engine would drop.
    #[must_use]
    pub fn salvage(mut self) -> Self {
        self.salvage = true;
        self
    }

    /// Takes a SQLite database for the one that its log began with, although nothing proves that. If it
    /// is older, an undo destroys good rows.
    #[must_use]
    pub fn force(mut self) -> Self {
        self.force = true;
        self
    }

    /// A database that is in use is read as of one commit.
    fn open(&self, path: &Path) -> Result<(Arc<dyn logs::Log>, Query)> {
        let options = OpenOptions {
            salvage: self.salvage,
            trust_data: self.force,
            snapshot: true,
            backup: self.backup.clone(),
            ..self.read.0.clone()
        };
        let log = engines::open(&RealDisk, path, &options)?;
        let (since, until) = self.times.clone().map(RangeInclusive::into_inner).unzip();
        let (since, until) = (since.map(Into::into), until.map(Into::into));
        let query = Wanted { since, until, ..self.wanted.clone() }.query(&*log)?;
        Ok((log, query))
    }
}

/// The transaction that made a change.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transaction<'a> {
    /// Its name, which [`ChangesOptions::txn`] takes.
    pub name: Cow<'a, str>,
    /// How it ended. Only the changes of a committed one are in the database.
    pub fate: Fate,
    /// The LSN of its commit or abort; of its last record if it has neither.
    pub lsn: Lsn,
    /// When it ended, if the log says.
    pub time: Option<Time>,
}

/// The change of one row. It borrows from the reader's buffer.
#[derive(Debug, Clone, Copy)]
pub struct RowChange<'a>(&'a rows::RowChange<'a>);

impl<'a> RowChange<'a> {
    /// The name of its table.
    pub fn table(self) -> &'a str {
        &self.0.table.name
    }

    /// The name of its database, if the log is of several.
    pub fn database(self) -> Option<&'a str> {
        self.0.table.database.as_deref()
    }

    /// False if it rests on something that damage may have changed, so that its values may be wrong.
    pub fn is_certain(self) -> bool {
        self.0.is_certain != Some(false)
    }

    /// What happened to it.
    pub fn op(self) -> Op {
        self.0.op
    }

    /// Its rowid, where its table has rowids.
    pub fn rowid(self) -> Option<i64> {
        self.0.rowid
    }

    /// The row as it was. `None` for an insert, or if the log does not hold it.
    pub fn before(self) -> Option<Row<'a>> {
        self.0.before.as_ref().map(Row)
    }

    /// The row as it became. `None` for a delete, or if the log does not hold it.
    pub fn after(self) -> Option<Row<'a>> {
        self.0.after.as_ref().map(Row)
    }
}

/// One version of a row.
#[derive(Debug, Clone, Copy)]
pub struct Row<'a>(&'a rows::Row<'a>);

impl<'a> Row<'a> {
    /// Each column's name and value, in the order of their declaration.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a Value<'a>)> {
        self.0.fields().map(|(column, value)| (column.name.as_str(), value))
    }

    /// The value of the column with exactly this name.
    pub fn get(self, column: &str) -> Option<&'a Value<'a>> {
        self.iter().find(|&(name, _)| name == column).map(|(_, value)| value)
    }
}

/// Visits what each chosen transaction did to each table, in the order in which they ended, until
/// `visit` breaks. It may be called from another thread.
///
/// The findings say what could not be seen. One that is an error means that the log is damaged. After a
/// break, they cover only what opening the log found.
///
/// # Errors
/// If a file cannot be read, or `options` names a transaction that the log lacks.
pub fn for_each_summary(
    path: impl AsRef<Path>,
    options: &ChangesOptions,
    mut visit: impl FnMut(&Transaction<'_>, &TableChange) -> ControlFlow<()> + Send,
) -> Result<Vec<Finding>> {
    let (log, query) = options.open(path.as_ref())?;
    list(&*log, &query, |transaction, change| match change {
        Change::Table(summary) => visit(transaction, summary),
        Change::Row(_) => ControlFlow::Continue(()),
    })
}

/// As [`for_each_summary`], for each row. Only rows that are certain are visited, unless
/// [`ChangesOptions::uncertain`] asks for the others too.
///
/// # Errors
/// Also [`Unsupported`](ErrorKind::Unsupported), for PostgreSQL's WAL without a data directory.
pub fn for_each_row(
    path: impl AsRef<Path>,
    options: &ChangesOptions,
    mut visit: impl FnMut(&Transaction<'_>, RowChange<'_>) -> ControlFlow<()> + Send,
) -> Result<Vec<Finding>> {
    let (log, query) = options.open(path.as_ref())?;
    list(&*log, &Query { with_values: true, ..query }, |transaction, change| match change {
        Change::Row(row) if RowChange(row).is_certain() || options.wanted.with_uncertain => {
            visit(transaction, RowChange(row))
        }
        Change::Row(_) | Change::Table(_) => ControlFlow::Continue(()),
    })
}

fn list(
    log: &dyn logs::Log,
    query: &Query,
    mut visit: impl FnMut(&Transaction<'_>, Change<'_>) -> ControlFlow<()> + Send,
) -> Result<Vec<Finding>> {
    let listed =
        changes::list(
            log,
            query,
            |&rows::Transaction { id, fate, lsn, time }, change| match visit(
                &Transaction { name: log.catalog().txn_name(id), fate, lsn, time },
                change,
            ) {
                ControlFlow::Continue(()) => Ok(()),
                ControlFlow::Break(()) => {
                    Err(Error::new(ErrorKind::Cancelled, "the visitor broke", ""))
                }
            },
        );
    listed.map(|listed| listed.findings).or_else(|error| match error.kind() {
        ErrorKind::Cancelled => Ok(log.info().opening_findings()),
        _ => Err(error),
    })
}

/// Builds one SQL transaction that takes the chosen changes back, or makes them again.
///
/// # Errors
/// As [`for_each_row`]. [`Refused`](ErrorKind::Refused) if no script would be safe.
pub fn script(path: impl AsRef<Path>, options: &ChangesOptions, way: Direction) -> Result<Script> {
    let (log, query) = options.open(path.as_ref())?;
    let (script, findings) = changes::script(&*log, &query, way)?;
    Ok(Script { script, findings })
}

/// A script that is ready to be written out. A large one waits in a temporary file.
pub struct Script {
    script: rows::Script,
    findings: Vec<Finding>,
}

impl Script {
    /// Whether it has no statements. [`Self::write_to`] then writes nothing.
    pub fn is_empty(&self) -> bool {
        self.script.is_empty()
    }

    /// Whether it has every chosen change, none of them conflicts with later work, and the log is
    /// undamaged. If not, the findings say why.
    pub fn is_complete(&self) -> bool {
        !self.script.is_partial()
            && self.conflicts() == 0
            && !self.findings.iter().any(Finding::is_error)
    }

    /// How many of its rows conflict with later work that the log shows. The findings name them.
    pub fn conflicts(&self) -> u64 {
        self.script.conflicts()
    }

    /// What it lacks, what it takes to run it, and what is wrong with the log.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// Writes its text, in UTF-8. A program that runs it must roll back if a statement fails.
    ///
    /// # Errors
    /// If `out` cannot be written, or the temporary file cannot be read.
    pub fn write_to(&self, mut out: impl Write) -> Result<()> {
        self.script.write_to(&mut out)
    }
}

impl fmt::Debug for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Script").field("findings", &self.findings).finish_non_exhaustive()
    }
}
