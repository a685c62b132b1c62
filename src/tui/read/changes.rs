//! The one pass over a log's changes. It keeps a small entry for each transaction in memory and that
//! transaction's rows in a scratch file, so that selecting one never reads the log again.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashSet;

use super::filter::Pattern;
use super::txn_rows::{TxnRows, TxnRowsBuilder};
use crate::disk::ScratchFile;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::Log;
use crate::ops::changes;
use crate::progress::Progress;
use crate::record::Fate;
use crate::rows::{Change, Ddl, Kind, Listed, Query, TableChange, Transaction};

/// Past this size of the scratch file, only the rows of large transactions are kept, and past twice
/// this size none are.
const MAX_SCRATCH: u64 = 1 << 30;
/// How often the screen gets what has been read.
const BATCH_TIME: Duration = Duration::from_millis(100);

/// What narrows the list. All but `search` mean what the flags of `changes` do.
#[derive(Debug, Clone, Default)]
pub struct ChangeFilter {
    pub table: Option<String>,
    pub kind: Option<Kind>,
    pub min_rows: u64,
    /// Must be in a value or in a table's name.
    pub search: Option<Pattern>,
}

impl ChangeFilter {
    pub fn is_empty(&self) -> bool {
        self.table.is_none() && self.kind.is_none() && self.min_rows == 0 && self.search.is_none()
    }

    /// The query for its table and its operation.
    pub fn scope(&self) -> Query {
        let (tables, kinds) = (Vec::from_iter(self.table.clone()), Vec::from_iter(self.kind));
        Query { tables, kinds, ..Query::default() }
    }
}

/// As `--op` takes it.
pub fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Insert => "insert",
        Kind::Update => "update",
        Kind::Delete => "delete",
        Kind::Ddl => "ddl",
    }
}

/// A line of the list.
#[derive(Debug, Clone)]
pub struct ChangedTxn {
    pub transaction: Transaction,
    pub inserted: u64,
    pub updated: u64,
    pub deleted: u64,
    /// How many of those rows count as destroyed. An engine's own bookkeeping does not.
    destroyed: u64,
    pub ddl: Option<Ddl>,
    pub is_incomplete: bool,
    /// The names of its first tables, escaped. Transactions with the same names share them.
    pub tables: Arc<str>,
    /// Where its [`TxnRows`] lie in the scratch file. Empty if they were not kept.
    rows: Range<u64>,
}

impl ChangedTxn {
    pub fn new(transaction: Transaction) -> Self {
        Self {
            transaction,
            inserted: 0,
            updated: 0,
            deleted: 0,
            destroyed: 0,
            ddl: None,
            is_incomplete: false,
            tables: Arc::default(),
            rows: 0..0,
        }
    }

    fn add(&mut self, summary: &TableChange) {
        self.inserted += summary.inserted;
        self.updated += summary.updated;
        self.deleted += summary.deleted;
        self.destroyed += summary.harm().rows;
        // A drop or a truncation is named before anything else.
        if !self.removes_table() {
            let is_truncation = summary.ddl == Some(Ddl::Truncate);
            self.ddl = Ddl::weightier(self.ddl.filter(|_| !is_truncation), summary.ddl);
        }
        self.is_incomplete |= summary.incomplete.is_some();
    }

    pub fn removes_table(&self) -> bool {
        matches!(self.ddl, Some(Ddl::Drop | Ddl::Truncate))
    }

    pub fn row_count(&self) -> u64 {
        self.inserted + self.updated + self.deleted
    }

    /// The order of `changes --top`, for a whole transaction.
    pub fn size(&self) -> (bool, bool, u64, u64) {
        let took_effect = matches!(self.transaction.fate, Fate::Committed | Fate::Unknown);
        (took_effect, self.removes_table(), self.destroyed, self.inserted)
    }

    /// `None` if the scratch file had no room for them.
    pub fn read_rows(&self, scratch: &ScratchFile) -> Result<Option<TxnRows>> {
        if self.rows.is_empty() {
            return Ok(None);
        }
        let bytes =
            scratch.read_vec(self.rows.start, (self.rows.end - self.rows.start) as usize)?;
        postcard::from_bytes(&bytes).map(Some).map_err(|cause| unusable(scratch, cause))
    }
}

fn unusable(scratch: &ScratchFile, cause: postcard::Error) -> Error {
    let message = format!("cannot keep a transaction's rows: {cause}");
    Error::new(ErrorKind::Io, message, "Check the disk.").in_file(scratch.path())
}

/// Whether rows come with their values. In a log of elements they always do.
pub fn has_values(log: &dyn Log) -> bool {
    log.capabilities().rows.is_none_or(|rows| rows.has_values())
}

/// Reads the transactions that `filter` admits, and hands them to `send` in batches, oldest first.
/// It goes on without their rows if the scratch file fails, and then also gives that failure.
pub fn read_changes(
    log: &dyn Log,
    filter: &ChangeFilter,
    scratch: &ScratchFile,
    progress: &Arc<Progress>,
    send: impl FnMut(Vec<ChangedTxn>) + Send,
) -> Result<(Listed, Option<Error>)> {
    let query = Query {
        min_rows: filter.min_rows,
        with_values: has_values(log),
        folds: true,
        progress: Some(progress.clone()),
        ..filter.scope()
    };
    let mut reader = Reader {
        search: filter.search.as_ref(),
        scratch,
        send,
        current: None,
        names: FxHashSet::default(),
        batch: Vec::new(),
        sent_at: Instant::now(),
        stored: 0,
        unstored: Vec::new(),
        failure: None,
    };
    let listed = changes::list(log, &query, |transaction, change| {
        progress.advance(0)?;
        reader.take(transaction, change)
    });
    // After a failure the last transaction may be only half read, but those before it are whole.
    if listed.is_ok() {
        reader.end_txn()?;
    }
    reader.send_batch();
    Ok((listed?, reader.failure))
}

struct Reader<'a, F> {
    search: Option<&'a Pattern>,
    scratch: &'a ScratchFile,
    send: F,
    current: Option<Current>,
    names: FxHashSet<Arc<str>>,
    batch: Vec<ChangedTxn>,
    sent_at: Instant,
    /// The length of the scratch file, and the bytes that are to follow it.
    stored: u64,
    unstored: Vec<u8>,
    /// Why the scratch file takes no more.
    failure: Option<Error>,
}

/// The transaction whose changes are coming in.
struct Current {
    txn: ChangedTxn,
    rows: TxnRowsBuilder,
    is_match: bool,
}

impl<F: FnMut(Vec<ChangedTxn>)> Reader<'_, F> {
    fn take(&mut self, transaction: &Transaction, change: Change<'_>) -> Result<()> {
        if self.current.as_ref().is_some_and(|it| it.txn.transaction != *transaction) {
            self.end_txn()?;
        }
        let search = self.search;
        let current = self.current.get_or_insert_with(|| Current {
            txn: ChangedTxn::new(*transaction),
            rows: TxnRowsBuilder::default(),
            is_match: search.is_none(),
        });
        match change {
            Change::Row(row) if search.is_none_or(|pattern| pattern.is_in_row(row)) => {
                current.is_match = true;
                current.rows.add_row(row, search);
            }
            Change::Row(_) => {}
            Change::Table(summary) => {
                current.is_match |=
                    search.zip(summary.table.as_ref()).is_some_and(|(it, name)| it.is_in(name));
                current.txn.add(summary);
                current.rows.add_summary(summary);
            }
        }
        Ok(())
    }

    fn end_txn(&mut self) -> Result<()> {
        const MAX_NAMES: usize = 10_000;
        const LARGE: u64 = 100;
        if let Some(Current { mut txn, rows, is_match: true }) = self.current.take() {
            let (rows, names) = rows.finish();
            if self.names.len() == MAX_NAMES {
                self.names.clear();
            }
            txn.tables = self.names.get(&*names).cloned().unwrap_or_else(|| names.into());
            self.names.insert(txn.tables.clone());
            let start = self.stored + self.unstored.len() as u64;
            let room = if txn.row_count() >= LARGE { 2 * MAX_SCRATCH } else { MAX_SCRATCH };
            if start < room && self.failure.is_none() {
                self.unstored = postcard::to_extend(&rows, std::mem::take(&mut self.unstored))
                    .map_err(|cause| unusable(self.scratch, cause))?;
                txn.rows = start..self.stored + self.unstored.len() as u64;
            }
            self.batch.push(txn);
        }
        if self.sent_at.elapsed() >= BATCH_TIME {
            self.send_batch();
        } else if self.unstored.len() >= 1 << 20 {
            self.store();
        }
        Ok(())
    }

    fn store(&mut self) {
        match self.scratch.write_all(&self.unstored, self.stored) {
            Ok(()) => self.stored += self.unstored.len() as u64,
            Err(error) => {
                let lost = self.batch.iter_mut().filter(|txn| txn.rows.end > self.stored);
                lost.for_each(|txn| txn.rows = 0..0);
                self.failure.get_or_insert(error);
            }
        }
        self.unstored.clear();
    }

    fn send_batch(&mut self) {
        self.store();
        if !self.batch.is_empty() {
            (self.send)(std::mem::take(&mut self.batch));
        }
        self.sent_at = Instant::now();
    }
}
