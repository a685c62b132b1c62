//! Which entries a list shows, or a jump stops at.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use memchr::memmem::Finder;

use super::spans::SpanIndex;
use super::{labels, page_rows};
use crate::error::Result;
use crate::logs::Log;
use crate::ops::inspect::families_of;
use crate::progress::Progress;
use crate::record::{Body, Entry, Lsn, TxnId};
use crate::rows::{RowChange, Value};

/// Text to look for. Case counts only if it has a capital.
#[derive(Debug, Clone)]
pub struct Pattern {
    pub text: String,
    finder: Arc<Finder<'static>>,
    ignores_case: bool,
    /// The records with a row that matches, once a job has looked.
    in_rows: Arc<OnceLock<BTreeSet<Lsn>>>,
}

impl Pattern {
    pub fn new(text: &str) -> Self {
        Self {
            text: text.to_owned(),
            finder: Arc::new(Finder::new(text).into_owned()),
            ignores_case: !text.chars().any(char::is_uppercase),
            in_rows: Arc::default(),
        }
    }

    pub fn is_in(&self, text: &str) -> bool {
        self.matches_in_place(&mut text.as_bytes().to_vec())
    }

    /// Text is searched as it is stored, without quotes or escapes.
    pub fn is_in_value(&self, value: &Value<'_>) -> bool {
        match value {
            Value::Text(text) | Value::Typed { text, .. } => self.is_in(text),
            Value::InvalidText(bytes) | Value::Blob(bytes) | Value::Opaque { bytes, .. } => {
                self.matches_in_place(&mut bytes.to_vec()) || self.is_in(&value.to_string())
            }
            Value::Unknown(_) => false,
            _ => self.is_in(&value.to_string()),
        }
    }

    /// Whether it is in the name of the row's table, or in any of its old or new values.
    pub fn is_in_row(&self, change: &RowChange<'_>) -> bool {
        let mut values = change.before.iter().chain(&change.after).flat_map(|row| &row.values);
        self.is_in(&change.table.name) || values.any(|value| self.is_in_value(value))
    }

    /// Looks through the log's rows, if it has any, so that a filter accepts their records too.
    pub fn search_rows(&self, log: &dyn Log, progress: &Arc<Progress>) -> Result<()> {
        if self.in_rows.get().is_none() {
            let records = page_rows::records_with_rows(log, self, progress)?;
            self.in_rows.get_or_init(|| records);
        }
        Ok(())
    }

    fn matches_in_place(&self, text: &mut [u8]) -> bool {
        if self.ignores_case {
            text.make_ascii_lowercase();
        }
        self.finder.find(text).is_some()
    }

    /// The bytes of `text` that match.
    pub fn matches(&self, text: &str) -> Vec<Range<usize>> {
        let text = if self.ignores_case { text.to_ascii_lowercase() } else { text.to_owned() };
        self.finder.find_iter(text.as_bytes()).map(|at| at..at + self.text.len()).collect()
    }
}

/// A transaction together with its subtransactions.
#[derive(Debug, Clone)]
pub struct WholeTxn {
    pub id: TxnId,
    /// It has no record before this one.
    first: Lsn,
    /// In order, once a job has looked for them.
    relatives: Arc<OnceLock<Vec<TxnId>>>,
}

impl WholeTxn {
    pub fn new(id: TxnId, first: Lsn) -> Self {
        Self { id, first, relatives: Arc::default() }
    }

    pub fn find_relatives(&self, log: &dyn Log) -> Result<()> {
        if self.relatives.get().is_none() {
            let families = families_of(log, &[self.id], self.first)?.into_iter();
            let mut ids =
                Vec::from_iter(families.flat_map(|it| it.children.into_iter().chain([it.parent])));
            ids.sort_unstable();
            self.relatives.get_or_init(|| ids);
        }
        Ok(())
    }

    #[inline]
    fn includes(&self, id: TxnId) -> bool {
        id == self.id || self.relatives.get().is_some_and(|ids| ids.binary_search(&id).is_ok())
    }
}

/// The bytes of the data file that a record reads or changes.
pub fn range_of(body: &Body<'_>) -> Option<Range<u64>> {
    match body {
        Body::Update(update) | Body::Compensation(update) => Some(update.range()),
        Body::Read(read) => Some(read.offset..read.offset.saturating_add(read.length.into())),
        _ => None,
    }
}

/// Some bytes of the data file, and what to call them.
#[derive(Debug, Clone)]
pub struct Element {
    pub bytes: Range<u64>,
    pub name: String,
}

#[derive(Debug, Clone)]
pub enum Filter {
    /// A transaction's records, and damage, which may hide some.
    Txn(WholeTxn),
    /// The records that touch these bytes of the data file, and damage.
    Element(Element),
    Text(Pattern),
    Checkpoints,
    /// Records, and no damage.
    Records,
    /// One record of each transaction: its START, or in a format without those its COMMIT or
    /// ABORT. Only the index knows the transactions that lack that record.
    Transactions(Option<Arc<SpanIndex>>),
    /// The first record of each unfinished transaction.
    Unfinished(Arc<SpanIndex>),
}

impl Filter {
    #[inline]
    pub fn accepts(&self, log: &dyn Log, entry: &Entry<'_>, scratch: &mut Vec<u8>) -> bool {
        let record = match (self, entry) {
            (Self::Text(pattern), _) => {
                scratch.clear();
                labels::write_entry(log, entry, scratch);
                let has_row = pattern.in_rows.get().is_some_and(|it| it.contains(&entry.lsns().0));
                return has_row || pattern.matches_in_place(scratch);
            }
            (_, Entry::Damage(_)) => return matches!(self, Self::Txn(_) | Self::Element(_)),
            (_, Entry::Record(record)) => record,
        };
        let is_among = |lsns: &[Lsn]| lsns.binary_search(&record.lsn).is_ok();
        match self {
            Self::Txn(txn) => record.body.txn().is_some_and(|id| txn.includes(id)),
            Self::Element(Element { bytes, .. }) => range_of(&record.body)
                .is_some_and(|range| range.start < bytes.end && bytes.start < range.end),
            Self::Checkpoints => matches!(
                record.body,
                Body::Checkpoint(_) | Body::CheckpointStart(_) | Body::CheckpointEnd
            ),
            Self::Transactions(index) => {
                let has_starts = log.info().driver.has_starts;
                matches!(record.body, Body::Start(_))
                    || (!has_starts && matches!(record.body, Body::Commit(_) | Body::Abort(_)))
                    || index.as_ref().is_some_and(|index| is_among(&index.startless))
            }
            Self::Unfinished(index) => is_among(&index.unfinished),
            Self::Records | Self::Text(_) => true,
        }
    }
}
