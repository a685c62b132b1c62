//! What a forward pass learns: the checkpoint that counts, and each transaction's fate.

use rustc_hash::FxHashMap;

use super::tracker::Tracker;
use crate::error::Result;
use crate::format::{Images, Log, Scan, go_on_if};
use crate::record::{Body, Entry, Finding, Lsn, TxnId};

/// A transaction as far as the pass has seen it.
#[derive(Debug, Clone, Copy)]
pub struct Txn {
    pub id: TxnId,
    pub first_lsn: Lsn,
    /// Where its first record stands in the log file, if the pass saw it.
    pub offset: Option<u64>,
    /// It has no record after this one so far.
    pub last_lsn: Lsn,
    /// The newest of its records that damage destroyed, or may have; 0 if none.
    pub lost_lsn: Lsn,
    /// Its START is missing, and no finding has said so.
    pub start_unexplained: bool,
}

/// A checkpoint, and all that was active when it began, listed or not.
#[derive(Debug, Clone)]
pub struct Checkpoint {
    pub lsn: Lsn,
    /// The record that completed it: `lsn` itself for the one-record form.
    pub end_lsn: Lsn,
    pub active: Vec<Txn>,
}

/// How a transaction that is no longer open ended, where that was not a plain commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Aborted,
    /// It committed, but damage destroyed the record at this LSN.
    Broken(Lsn),
    /// A checkpoint shows that it ended; damage destroyed the record that says how.
    Unknown,
}

#[derive(Debug, Clone, Copy)]
pub struct Ended {
    pub first_lsn: Lsn,
    pub lsn: Lsn,
    pub how: Ending,
}

/// Whether checkpoints are believed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checkpoints {
    Trusted,
    /// They speak of another data file than the one being recovered.
    Ignored,
}

#[derive(Debug, Default)]
pub struct Analysis {
    /// The last complete checkpoint.
    pub checkpoint: Option<Checkpoint>,
    /// A later checkpoint start that has no end.
    pub incomplete: Option<Lsn>,
    /// In order of first record.
    pub unfinished: Vec<Txn>,
    /// Those that ended since the checkpoint, other than by a plain commit.
    pub ended: FxHashMap<TxnId, Ended>,
    /// The earliest first record of a transaction that committed since the checkpoint and has no END.
    pub unended_from: Option<Lsn>,
    pub newest_resize: Lsn,
    pub records: u64,
    pub lost_records: u64,
    /// Broken rules and oddities.
    pub findings: Vec<Finding>,
    pub damage: Vec<Finding>,
}

impl Analysis {
    /// Reads the records from `first` to `last`.
    pub fn between(log: &dyn Log, first: Lsn, last: Lsn, checkpoints: Checkpoints) -> Result<Self> {
        let mut tracker = Tracker::new(log, first, checkpoints);
        let scan = Scan::new(log).from(first).to(last).images(Images::Optional);
        scan.for_each_chunk(|entries| tracker.visit(&entries))?;
        Ok(tracker.finish())
    }

    /// The start of the last complete checkpoint from `first` to `last`, if analysis can begin there.
    pub fn starting_point(log: &dyn Log, first: Lsn, last: Lsn) -> Result<Option<Lsn>> {
        let (mut start, mut has_end) = (None, false);
        if log.info().exact_checkpoints {
            Scan::new(log).from(first).to(last).backward().images(Images::Optional).run(
                |entry| {
                    let Entry::Record(record) = entry else { return go_on_if(true) };
                    has_end |= matches!(record.body, Body::CheckpointEnd);
                    let is_complete = matches!(record.body, Body::Checkpoint(_))
                        || (has_end && matches!(record.body, Body::CheckpointStart(_)));
                    start = is_complete.then_some(record.lsn);
                    go_on_if(!is_complete)
                },
            )?;
        }
        Ok(start)
    }
}

/// The damage from `first` to `last`, each finding with the transactions that it affects.
pub fn damage_between(log: &dyn Log, first: Lsn, last: Lsn) -> Result<Vec<Finding>> {
    let first = first.max(log.info().first_lsn);
    Ok(Analysis::between(log, first, last, Checkpoints::Trusted)?.damage)
}
