//! What the engine remembers of its transactions and checkpoints.

use std::collections::BTreeSet;

use rangemap::RangeSet;

use super::deferred::Deferred;
use crate::record::{Finding, Lsn, TxnId};

/// Identifies a transaction, which has no number in the log until it first changes something.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TxnKey(pub(super) u64);

/// A record's LSN, and how many bytes were logged before it. Compaction changes neither.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition {
    pub lsn: Lsn,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Txn {
    /// Its number, and the position of its START.
    pub start: Option<(TxnId, LogPosition)>,
    /// The bytes that no other transaction may touch. A resize claims all from the shorter length on.
    pub claims: RangeSet<u64>,
    /// The data file's length, if it has resized the file.
    pub size: Option<u64>,
    pub deferred: Deferred,
}

/// A checkpoint that has started and not ended.
pub struct PendingCheckpoint {
    pub lsn: Lsn,
    /// The oldest record that recovery will need once it is complete.
    pub keep_from: LogPosition,
    /// The listed transactions that are still active.
    pub waiting_for: BTreeSet<TxnId>,
    pub ends_by_itself: bool,
}

#[derive(Default)]
pub struct CheckpointState {
    pub pending: Option<PendingCheckpoint>,
    /// Under redo, the committed transactions that have no END yet.
    pub unended: RangeSet<u64>,
    /// The bytes logged up to and including the latest checkpoint's first record.
    pub latest: u64,
    /// The oldest record that the latest complete checkpoint needs, until a compaction cuts there.
    pub keep_from: Option<LogPosition>,
    /// The bytes that compactions have removed.
    pub removed: u64,
    /// The last LSN at which the log was known to need no recovery.
    pub clean_lsn: Lsn,
    /// The attributes and links of the log's file that compactions could not keep.
    pub warnings: Vec<Finding>,
}
