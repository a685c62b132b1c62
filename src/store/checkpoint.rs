//! Checkpoints and compaction, which keep recovery short and the log small.

use super::engine::Engine;
use super::options::{Checkpoint, Trigger};
use super::pool::EVERYTHING;
use super::state::{LogPosition, PendingCheckpoint};
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Active, Body, Method, TxnId, caveats};
use crate::words;

impl Engine {
    /// The transactions that have a START and no outcome.
    fn active(&self) -> impl Iterator<Item = (TxnId, LogPosition)> + '_ {
        self.txns.values().filter_map(|txn| txn.start)
    }

    /// Takes a checkpoint and compacts the log, if the options say that it is time.
    pub fn run_maintenance(&mut self) -> Result<()> {
        if self.options.checkpoints.is_due(self.next_position().bytes - self.checkpoints.latest) {
            self.checkpoint_now()?;
        }
        self.compact_if(self.options.compaction)
    }

    pub fn checkpoint_now(&mut self) -> Result<()> {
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
        self.poison_on_error(|engine| {
            // Under redo the pool holds just the committed data. Under undo that is on disk already.
            if engine.method.redoes() {
                engine.pool.force([EVERYTHING], &mut engine.log)?;
            }
            for number in std::mem::take(&mut engine.checkpoints.unended).into_iter().flatten() {
                engine.append(&Body::End(TxnId(number)))?;
            }
            if kind == Checkpoint::Quiescent {
                engine.checkpoints.keep_from = Some(engine.next_position());
                engine.checkpoints.clean_lsn = engine.append(&Body::Checkpoint(&[]))?;
                engine.checkpoints.latest = engine.next_position().bytes;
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

    pub fn start_checkpoint(&mut self) -> Result<&mut PendingCheckpoint> {
        let mut active: Vec<_> = self.active().collect();
        active.sort_by_key(|(_, start)| *start);
        // Under undo they will all have ended. Otherwise they may yet need undoing, or redoing whole.
        let oldest = active.first().filter(|_| self.method.redoes());
        let keep_from = oldest.map_or(self.next_position(), |(_, start)| *start);
        let listed: Vec<_> = active.iter().map(|(id, _)| Active::listed(*id)).collect();
        let lsn = self.append(&Body::CheckpointStart(&listed))?;
        self.checkpoints.latest = self.next_position().bytes;
        let waiting_for = active.iter().map(|(id, _)| *id).collect();
        let pending = PendingCheckpoint { lsn, keep_from, waiting_for, ends_by_itself: false };
        Ok(self.checkpoints.pending.insert(pending))
    }

    pub fn end_checkpoint(&mut self) -> Result<()> {
        self.append(&Body::CheckpointEnd)?;
        self.checkpoints.keep_from = self.checkpoints.pending.take().map(|ended| ended.keep_from);
        Ok(())
    }

    /// Ends an undo checkpoint if `txn`, whose outcome was just logged, is the last that it waits for.
    pub fn on_txn_end(&mut self, txn: TxnId) -> Result<()> {
        let Some(pending) = &mut self.checkpoints.pending else { return Ok(()) };
        pending.waiting_for.remove(&txn);
        if pending.ends_by_itself && pending.waiting_for.is_empty() {
            self.end_checkpoint()?;
        }
        Ok(())
    }

    fn compact_if(&mut self, trigger: Trigger) -> Result<()> {
        let Some(keep_from) = self.checkpoints.keep_from else { return Ok(()) };
        let freed = keep_from.bytes - self.checkpoints.removed;
        // Compaction copies what it keeps. A long transaction must not make it copy that again and again.
        if trigger.is_due(freed) && freed >= self.next_position().bytes - keep_from.bytes {
            self.compact()?;
        }
        Ok(())
    }

    /// Removes the records that the latest complete checkpoint has made needless.
    pub fn compact(&mut self) -> Result<()> {
        let removed = self.checkpoints.removed;
        let keep_from = self.checkpoints.keep_from.take();
        let Some(keep_from) = keep_from.filter(|oldest| oldest.bytes > removed) else {
            return Ok(());
        };
        let changes =
            self.poison_on_error(|engine| engine.log.compact(&*engine.disk, keep_from.lsn))?;
        self.checkpoints.warnings.extend(caveats(&changes));
        self.checkpoints.removed = keep_from.bytes;
        Ok(())
    }

    /// Aborts what is still active, and leaves a log that needs no recovery and records its own end.
    pub fn close(&mut self) -> Result<()> {
        while let Some(&key) = self.txns.keys().next_back() {
            self.abort(key)?;
        }
        if self.log.last_lsn() > self.checkpoints.clean_lsn {
            self.checkpoint(Checkpoint::Quiescent)?;
        }
        self.compact_if(self.options.compaction)?;
        self.poison_on_error(|engine| engine.log.seal())
    }
}
