//! Records, LSNs, methods and findings: plain data, the same for every log format.

mod catalog;
mod caveats;
pub mod codes;
mod fate;
mod finding;
mod lsn;
mod method;
mod txn_set;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use catalog::{Catalog, Element, Value, ValueType};
pub use caveats::caveats;
pub use fate::Fate;
pub use finding::{Code, Finding, Findings, Severity};
pub use lsn::{Lsn, LsnNotation};
pub use method::Method;
pub use txn_set::TxnSet;

/// A transaction's number. Unless the log's [`Catalog`] names it, number 7 reads `T7`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TxnId(pub u64);

impl TxnId {
    /// Numbers from here up stand for names that are not of the form `T7`.
    pub(crate) const FIRST_NAMED: u64 = 1 << 39;
}

/// Milliseconds since 1970-01-01 00:00 UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    /// The present, by the system clock.
    pub fn now() -> Self {
        let elapsed = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(elapsed.as_millis() as u64)
    }
}

impl std::fmt::Display for Time {
    /// RFC 3339 in UTC; the bare number for a time past the year 9999.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match i64::try_from(self.0).ok().and_then(|ms| jiff::Timestamp::from_millisecond(ms).ok()) {
            Some(time) => write!(f, "{time:.3}"),
            None => write!(f, "{}", self.0),
        }
    }
}

/// One record of a log. It borrows its images from the reader's buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record<'a> {
    /// The record's place in the log.
    pub lsn: Lsn,
    /// What the record says.
    pub body: Body<'a>,
    /// When it was written. Changes and reads carry no time, nor do some formats.
    pub time: Option<Time>,
    /// Where it starts in its file.
    pub offset: u64,
    /// Its length there; 0 for a record that the format only implies.
    pub length: u32,
    /// The transaction's previous record, where the format says.
    pub(crate) link: Link,
    /// An update or resize that is listed, but that the format's own recovery passes over.
    pub(crate) inert: bool,
    /// The record's own bytes, in a format that describes its records from them.
    pub(crate) encoded: &'a [u8],
}

impl<'a> Record<'a> {
    /// A record with no time, link or place.
    pub(crate) fn new(lsn: Lsn, body: Body<'a>) -> Self {
        let (link, encoded) = (Link::Unknown, &[][..]);
        Self { lsn, body, time: None, offset: 0, length: 0, link, inert: false, encoded }
    }
}

/// What a record says about the one before it in the same transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Unknown,
    /// It is the transaction's START, this many records back.
    ToStart(u32),
    /// It is another record, this many back.
    Back(u32),
}

impl Link {
    /// The LSN it points to from the record numbered `lsn`.
    pub fn target(self, lsn: Lsn) -> Option<Lsn> {
        match self {
            Self::Unknown => None,
            Self::ToStart(distance) | Self::Back(distance) => lsn.checked_sub(distance.into()),
        }
    }
}

/// What a record says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body<'a> {
    /// The transaction began.
    Start(TxnId),
    /// A transaction changed bytes of the data file.
    Update(Update<'a>),
    /// A transaction took back one of its updates. Only `after` is set, to the value that it
    /// restored: the record can be redone, but is never undone.
    Compensation(Update<'a>),
    /// A transaction changed the data file's length.
    Resize(Resize),
    /// A transaction read bytes. Recovery ignores it.
    Read(Read),
    /// The transaction committed.
    Commit(TxnId),
    /// The transaction's rollback is complete. It is also on disk, unless the log has compensation
    /// records.
    Abort(TxnId),
    /// All of the committed transaction's data is on disk.
    End(TxnId),
    /// A checkpoint begun and complete in one record.
    Checkpoint(&'a [Active]),
    /// A checkpoint began while these transactions were active.
    CheckpointStart(&'a [Active]),
    /// The latest checkpoint start is complete.
    CheckpointEnd,
    /// A record that recovery may pass over without understanding it.
    Other(Other<'a>),
    /// A change that can be listed and checked, but that only the log's own engine can apply.
    Operation(Operation<'a>),
}

/// A change to a byte range of the data file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update<'a> {
    /// The transaction that made it.
    pub txn: TxnId,
    /// Where the range starts in the data file.
    pub offset: u64,
    /// The length of the range, and of each image.
    pub length: u32,
    /// The old bytes, under undo and undo/redo.
    pub before: Option<&'a [u8]>,
    /// The new bytes, under redo and undo/redo.
    pub after: Option<&'a [u8]>,
}

impl<'a> Update<'a> {
    /// An update whose length is that of its images.
    pub(crate) fn new(
        txn: TxnId,
        offset: u64,
        before: Option<&'a [u8]>,
        after: Option<&'a [u8]>,
    ) -> Self {
        let length =
            before.or(after).map_or(0, |image| u32::try_from(image.len()).unwrap_or(u32::MAX));
        Self { txn, offset, length, before, after }
    }

    /// The bytes of the data file that it covers.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.length)
    }
}

/// A change to the data file's length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resize {
    /// The transaction that made it.
    pub txn: TxnId,
    /// The length before.
    pub old_length: u64,
    /// The length after.
    pub new_length: u64,
}

/// A read of a byte range of the data file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Read {
    /// The transaction that read.
    pub txn: TxnId,
    /// Where the range starts in the data file.
    pub offset: u64,
    /// The length of the range.
    pub length: u32,
}

/// A record of a kind that means nothing to recovery.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Other<'a> {
    /// The format's own number for the kind.
    pub kind: u8,
    /// The record's content.
    pub payload: &'a [u8],
}

/// A change that only the log's own engine can apply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Operation<'a> {
    /// The transaction that made it, if one did.
    pub txn: Option<TxnId>,
    /// What it does, in the engine's own terms. Escape it before showing it in a terminal.
    pub description: &'a str,
}

/// A transaction that was active at a checkpoint.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Active {
    /// The transaction.
    pub txn: TxnId,
    /// Whether the checkpoint lists it. A native log also keeps those that an imported list left out.
    pub listed: bool,
    /// The LSN of its first record; 0 if the format does not say, or it was not really active.
    pub(crate) first_lsn: Lsn,
    /// Whether that first record is its START.
    pub(crate) has_start: bool,
}

impl Active {
    /// An entry of a checkpoint's list, with nothing known but the transaction.
    pub(crate) fn listed(txn: TxnId) -> Self {
        Self { txn, listed: true, first_lsn: 0, has_start: false }
    }
}

/// The kinds of record, without their content.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    Start,
    Update,
    Compensation,
    Resize,
    Read,
    Commit,
    Abort,
    End,
    Checkpoint,
    CheckpointStart,
    CheckpointEnd,
    Other,
    Operation,
}

impl Kind {
    pub const ALL: [Self; 13] = [
        Self::Start,
        Self::Update,
        Self::Compensation,
        Self::Resize,
        Self::Read,
        Self::Commit,
        Self::Abort,
        Self::End,
        Self::Checkpoint,
        Self::CheckpointStart,
        Self::CheckpointEnd,
        Self::Other,
        Self::Operation,
    ];

    /// Whether a record of this kind can carry a time.
    #[inline(always)]
    pub fn is_timed(self) -> bool {
        !matches!(self, Self::Update | Self::Compensation | Self::Resize | Self::Read)
    }

    /// The `type` in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Start => "start",
            Self::Update => "update",
            Self::Compensation => "compensation",
            Self::Resize => "resize",
            Self::Read => "read",
            Self::Commit => "commit",
            Self::Abort => "abort",
            Self::End => "end",
            Self::Checkpoint => "checkpoint",
            Self::CheckpointStart => "checkpoint-start",
            Self::CheckpointEnd => "checkpoint-end",
            Self::Other => "other",
            Self::Operation => "operation",
        }
    }
}

impl Body<'_> {
    /// The transaction that the record belongs to, if any.
    #[inline]
    pub fn txn(&self) -> Option<TxnId> {
        match *self {
            Self::Start(txn) | Self::Commit(txn) | Self::Abort(txn) | Self::End(txn) => Some(txn),
            Self::Update(Update { txn, .. })
            | Self::Compensation(Update { txn, .. })
            | Self::Resize(Resize { txn, .. })
            | Self::Read(Read { txn, .. }) => Some(txn),
            Self::Operation(operation) => operation.txn,
            Self::Checkpoint(_)
            | Self::CheckpointStart(_)
            | Self::CheckpointEnd
            | Self::Other(_) => None,
        }
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Start(_) => Kind::Start,
            Self::Update(_) => Kind::Update,
            Self::Compensation(_) => Kind::Compensation,
            Self::Resize(_) => Kind::Resize,
            Self::Read(_) => Kind::Read,
            Self::Commit(_) => Kind::Commit,
            Self::Abort(_) => Kind::Abort,
            Self::End(_) => Kind::End,
            Self::Checkpoint(_) => Kind::Checkpoint,
            Self::CheckpointStart(_) => Kind::CheckpointStart,
            Self::CheckpointEnd => Kind::CheckpointEnd,
            Self::Other(_) => Kind::Other,
            Self::Operation(_) => Kind::Operation,
        }
    }
}

/// What a reader finds at one place in a log.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Entry<'a> {
    /// A record that passed its checks.
    Record(Record<'a>),
    /// Damage, in place of the records it destroyed.
    Damage(&'a Finding),
}

impl Entry<'_> {
    /// The first and last LSN that it stands for.
    #[inline]
    pub fn lsns(&self) -> (Lsn, Lsn) {
        match self {
            Self::Record(record) => (record.lsn, record.lsn),
            Self::Damage(finding) => {
                let first = finding.lsn.unwrap_or(0);
                (first, finding.last_lsn.unwrap_or(first))
            }
        }
    }
}
