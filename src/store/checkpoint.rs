//! Checkpoints and compaction, which keep recovery short and the log small.

use std::collections::BTreeSet;

use rangemap::RangeSet;

use super::engine::Engine;
use super::options::{Checkpoint, Trigger};
use super::pool::EVERYTHING;
use crate::error::{Error, ErrorKind, Result};
use crate::format::native::Writer;
use crate::record::{Active, Body, Finding, Lsn, Method, TxnId, caveats};
use crate::words;

/// Where a record stands: its number, and the bytes logged before it. Compaction changes neither.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub lsn: Lsn,
    position: u64,
}

/// A checkpoint that has started and not ended.
pub struct Pending {
    pub lsn: Lsn,
    /// The oldest record that recovery will need once it is complete.
    keep_from: Place,
    /// The listed transactions that are still active.
    pub waiting_for: BTreeSet<TxnId>,
    ends_by_itself: bool,
}

pub struct Checkpoints {
    pub pending: Option<Pending>,
    /// Under redo, the committed transactions that have no END yet.
    pub unended: RangeSet<u64>,
    /// The position after the latest checkpoint's first record.
    latest: u64,
    /// What the latest complete checkpoint needs, until a compaction has cut there.
    keep_from: Option<Place>,
    /// The position of the oldest retained record.
    removed: u64,
    /// The last LSN at which the log was known to need no recovery.
    settled: Lsn,
    /// What compactions could not keep of the log's file.
    pub warnings: Vec<Finding>,
}

impl Checkpoints {
    pub fn new(log: &Writer) -> Self {
        let (unended, settled) = (RangeSet::new(), log.last_lsn());
        Self {
            pending: None,
            unended,
            latest: 0,
            keep_from: None,
            removed: 0,
            settled,
            warnings: Vec::new(),
        }
    }
}

impl Engine {
    /// The place of the next record.
    pub fn place(&self) -> Place {
        let position = self.checkpoints.removed + self.log.records_size();
        Place { lsn: self.log.last_lsn() + 1, position }
    }

    /// The transactions that have a START and no outcome.
    fn active(&self) -> impl Iterator<Item = (TxnId, Place)> + '_ {
        self.txns.values().filter_map(|txn| txn.start)
    }

    /// Takes a checkpoint and compacts the log, if the options say that it is time.
    pub fn keep_up(&mut self) -> Result<()> {
        if self.options.checkpoints.is_due(self.place().position - self.checkpoints.latest) {
            self.any_checkpoint()?;
        }
        self.compact_if(self.options.compaction)
    }

    pub fn any_checkpoint(&mut self) -> Result<()> {
        let is_quiet = self.active().next().is_none();
        self.checkpoint(if is_quiet { Checkpoint::Quiescent } else { Checkpoint::NonQuiescent })
    }

    pub fn checkpoint(&mut self, kind: Checkpoint) -> Result<()> {
        if kind == Checkpoint::Quiescent && self.active().next().is_some() {
            let names = words::list(self.active().map(|(id, _)| format!("T{}", id.0)));
            return Err(Error::new(
                ErrorKind::Conflict,
                format!("a quiescent checkpoint cannot be taken during {names}"),
                "End every transaction that has written, or take a non-quiescent checkpoint.",
            ));
        }
        if self.checkpoints.pending.is_some() {
            return Ok(());
        }
        self.guarded(|engine| {
            // Under redo the pool holds just the committed data. Under undo that is on disk already.
            if engine.method.redoes() {
                engine.pool.force([EVERYTHING], &mut engine.log)?;
            }
            for number in std::mem::take(&mut engine.checkpoints.unended).into_iter().flatten() {
                engine.append(&Body::End(TxnId(number)))?;
            }
            if kind == Checkpoint::Quiescent {
                engine.checkpoints.keep_from = Some(engine.place());
                engine.checkpoints.settled = engine.append(&Body::Checkpoint(&[]))?;
                engine.checkpoints.latest = engine.place().position;
            } else {
                let must_wait = engine.method == Method::Undo && engine.active().next().is_some();
                engine.start_checkpoint()?.ends_by_itself = must_wait;
                if !must_wait {
                    engine.end_checkpoint()?;
                }
            }
            engine.log.sync()
        })
    }

    pub fn start_checkpoint(&mut self) -> Result<&mut Pending> {
        let mut active: Vec<_> = self.active().collect();
        active.sort_by_key(|(_, start)| *start);
        // Under undo they will all have ended. Otherwise they may yet need undoing, or redoing whole.
        let oldest = active.first().filter(|_| self.method.redoes());
        let keep_from = oldest.map_or(self.place(), |(_, start)| *start);
        let listed: Vec<_> = active.iter().map(|(id, _)| Active::listed(*id)).collect();
        let lsn = self.append(&Body::CheckpointStart(&listed))?;
        self.checkpoints.latest = self.place().position;
        let waiting_for = active.iter().map(|(id, _)| *id).collect();
        Ok(self.checkpoints.pending.insert(Pending {
            lsn,
            keep_from,
            waiting_for,
            ends_by_itself: false,
        }))
    }

    pub fn end_checkpoint(&mut self) -> Result<()> {
        self.append(&Body::CheckpointEnd)?;
        self.checkpoints.keep_from = self.checkpoints.pending.take().map(|ended| ended.keep_from);
        Ok(())
    }

    /// Ends an undo checkpoint if `txn`, whose outcome was just logged, is the last that it waits for.
    pub fn note_end(&mut self, txn: TxnId) -> Result<()> {
        let Some(pending) = &mut self.checkpoints.pending else { return Ok(()) };
        pending.waiting_for.remove(&txn);
        if pending.ends_by_itself && pending.waiting_for.is_empty() {
            self.end_checkpoint()?;
        }
        Ok(())
    }

    fn compact_if(&mut self, trigger: Trigger) -> Result<()> {
        let Some(keep_from) = self.checkpoints.keep_from else { return Ok(()) };
        let freed = keep_from.position - self.checkpoints.removed;
        // Compaction copies what it keeps: behind a long transaction it must not do so over and over.
        if trigger.is_due(freed) && freed >= self.place().position - keep_from.position {
            self.compact()?;
        }
        Ok(())
    }

    /// Removes the records that the latest complete checkpoint has made needless.
    pub fn compact(&mut self) -> Result<()> {
        let removed = self.checkpoints.removed;
        let keep_from = self.checkpoints.keep_from.take();
        let Some(keep_from) = keep_from.filter(|place| place.position > removed) else {
            return Ok(());
        };
        let changes = self.guarded(|engine| engine.log.compact(&*engine.disk, keep_from.lsn))?;
        self.checkpoints.warnings.extend(caveats(&changes));
        self.checkpoints.removed = keep_from.position;
        Ok(())
    }

    /// Aborts what is still active, and leaves a log that needs no recovery and records its own end.
    pub fn close(&mut self) -> Result<()> {
        while let Some(&ticket) = self.txns.keys().next_back() {
            self.abort(ticket)?;
        }
        if self.log.last_lsn() > self.checkpoints.settled {
            self.checkpoint(Checkpoint::Quiescent)?;
        }
        self.compact_if(self.options.compaction)?;
        self.guarded(|engine| engine.log.seal())
    }
}
