//! Follows transactions and checkpoints through a log, and checks the order of their records.

use rustc_hash::{FxHashMap, FxHashSet};

use super::analysis::{Analysis, Checkpoint, Checkpoints, Ended, Ending, Txn};
use super::codes::*;
use super::gaps::Gaps;
use super::open_txns::OpenTxns;
use super::unended::Unended;
use crate::error::Result;
use crate::format::{Entries, Log, Slot};
use crate::record::{
    Active, Body, Catalog, Code, Entry, Findings, Kind, Lsn, Method, TxnId, TxnSet,
};
use crate::{limits, words};

/// The state of a forward pass. It may begin anywhere in a log.
pub struct Tracker<'a> {
    catalog: &'a Catalog,
    method: Method,
    exact_checkpoints: bool,
    checkpoints: Checkpoints,
    first: Lsn,
    open: OpenTxns,
    finished: TxnSet,
    /// Whether `open` is complete. In mid-story, and behind damage, it is not until a checkpoint.
    knows_open: bool,
    /// Whether an END CKPT would have to have a start that the pass has seen.
    knows_pending: bool,
    /// A checkpoint start with no end yet, and the transactions that it lists.
    pending: Option<(Checkpoint, Vec<TxnId>)>,
    unended: Unended,
    gaps: Gaps,
    commits: u64,
    findings: Findings,
    result: Analysis,
}

impl<'a> Tracker<'a> {
    pub fn new(log: &'a dyn Log, first: Lsn, checkpoints: Checkpoints) -> Self {
        Self {
            catalog: log.catalog(),
            method: log.info().method,
            exact_checkpoints: log.info().exact_checkpoints,
            checkpoints,
            first,
            open: OpenTxns::new(),
            finished: TxnSet::default(),
            knows_open: first <= 1,
            knows_pending: first <= 1,
            pending: None,
            unended: Unended::default(),
            gaps: Gaps::default(),
            commits: 0,
            findings: Findings::default(),
            result: Analysis::default(),
        }
    }

    pub fn visit(&mut self, entries: &Entries<'_>) -> Result<()> {
        self.result.records += entries.len() as u64;
        for record in entries.slots() {
            match record.kind {
                Some(Kind::Update | Kind::Read) => self.carry_on(record.txn, record)?,
                Some(Kind::Start) => self.start(record.txn, record)?,
                Some(Kind::Commit | Kind::Abort) => self.finish_txn(record.txn, record),
                _ => self.visit_rare(entries, record)?,
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn visit_rare(&mut self, entries: &Entries<'_>, record: &Slot) -> Result<()> {
        let body = match entries.entry(record) {
            Entry::Record(record) => record.body,
            Entry::Damage(finding) => {
                self.result.records -= 1;
                self.gaps.add(finding, self.commits);
                (self.knows_open, self.knows_pending) = (false, false);
                return Ok(());
            }
        };
        match body {
            Body::Resize(resize) => {
                self.result.newest_resize = record.lsn;
                self.carry_on(resize.txn, record)?;
            }
            Body::End(id) => self.end(id, record),
            Body::Checkpoint(list) => {
                let checkpoint = self.begin_checkpoint(list, record)?;
                self.complete(checkpoint);
            }
            Body::CheckpointStart(list) => {
                let listed = list.iter().filter(|active| active.listed).map(|active| active.txn);
                self.pending = Some((self.begin_checkpoint(list, record)?, listed.collect()));
                self.result.incomplete = Some(record.lsn);
            }
            Body::CheckpointEnd => self.end_checkpoint(record),
            _ => {}
        }
        Ok(())
    }

    /// Whether a checkpoint has been met, complete or not.
    pub fn has_checkpoint(&self) -> bool {
        self.result.checkpoint.is_some() || self.result.incomplete.is_some()
    }

    pub fn finish(mut self) -> Analysis {
        let mut unfinished: Vec<Txn> = self.open.sorted();
        unfinished.iter_mut().for_each(|txn| self.gaps.suspect(txn));
        Analysis {
            unfinished,
            unended_from: self.unended.first_lsn(),
            lost_records: self.gaps.lost_records,
            findings: self.findings.into_vec(),
            damage: self.gaps.into_findings(self.catalog, self.commits),
            ..self.result
        }
    }

    #[inline(always)]
    fn start(&mut self, id: TxnId, record: &Slot) -> Result<()> {
        if self.finished.contains(id) || self.open.get(id).is_some() {
            self.report(SECOND_START, record, &[id], |name| format!("{name} starts a second time"));
            return Ok(());
        }
        self.admit(Txn::first_seen(id, record))
    }

    #[inline(always)]
    fn admit(&mut self, txn: Txn) -> Result<()> {
        self.open.insert(txn);
        limits::OPEN_TRANSACTIONS.check(self.open.len() as u64)
    }

    #[inline(always)]
    fn carry_on(&mut self, id: TxnId, record: &Slot) -> Result<()> {
        let Some(txn) = self.open.get_mut(id) else {
            return self.stranger(id, record).map_or(Ok(()), |txn| self.admit(txn));
        };
        if txn.last_lsn < self.gaps.newest {
            self.gaps.charge(txn, record);
        }
        txn.last_lsn = record.lsn;
        Ok(())
    }

    /// Takes a record of a transaction that is not open. Gives the transaction, unless it has ended.
    #[cold]
    fn stranger(&mut self, id: TxnId, record: &Slot) -> Option<Txn> {
        if self.finished.contains(id) {
            let (code, fault) = match record.kind {
                Some(Kind::Commit | Kind::Abort) => (TWO_OUTCOMES, "has a second COMMIT or ABORT"),
                _ => (RECORD_AFTER_OUTCOME, "has a record after its COMMIT or ABORT"),
            };
            self.report(code, record, &[id], |name| format!("{name} {fault}"));
            return None;
        }
        let mut txn = Txn::first_seen(id, record);
        match record.link.target(record.lsn) {
            Some(previous) => (txn.first_lsn, txn.offset) = (previous, None),
            None if self.knows_open => {
                self.report(MISSING_START, record, &[id], |name| format!("{name} has no START"));
            }
            None => txn.start_unexplained = self.gaps.newest == 0,
        }
        if !self.knows_open && self.gaps.newest > 0 {
            txn.last_lsn = self.first.saturating_sub(1);
            self.gaps.charge(&mut txn, record);
            txn.last_lsn = record.lsn;
        }
        Some(txn)
    }

    #[inline(always)]
    fn finish_txn(&mut self, id: TxnId, record: &Slot) {
        let Some(mut txn) = self.open.remove(id).or_else(|| self.stranger(id, record)) else {
            return;
        };
        if txn.last_lsn < self.gaps.newest {
            self.gaps.charge(&mut txn, record);
        }
        self.finished.insert(id);
        if record.kind == Some(Kind::Abort) {
            return self.note_ending(&txn, record.lsn, Ending::Aborted);
        }
        self.commits += 1;
        if self.method.redoes() {
            self.unended.commit(id, txn.first_lsn, record.lsn);
        }
        if txn.lost_lsn != 0 {
            self.note_ending(&txn, record.lsn, Ending::Broken(txn.lost_lsn));
        }
    }

    #[inline(never)]
    fn note_ending(&mut self, txn: &Txn, lsn: Lsn, how: Ending) {
        self.result.ended.insert(txn.id, Ended { first_lsn: txn.first_lsn, lsn, how });
    }

    fn end(&mut self, id: TxnId, record: &Slot) {
        if let Some(txn) = self.open.get(id).filter(|txn| txn.last_lsn < self.gaps.newest) {
            // Its COMMIT must have been in the gap.
            let mut txn = *txn;
            self.open.remove(id);
            self.finished.insert(id);
            self.gaps.suspect(&mut txn);
            return self.note_ending(&txn, record.lsn, Ending::Broken(txn.lost_lsn));
        }
        let is_aborted = self.result.ended.get(&id).is_some_and(|end| end.how == Ending::Aborted);
        let never_began = self.first <= 1 && self.gaps.newest == 0 && !self.finished.contains(id);
        if is_aborted || never_began || self.open.get(id).is_some() {
            self.report(END_BEFORE_COMMIT, record, &[id], |name| {
                format!("{name} has an END, but has not committed")
            });
        } else {
            self.unended.end(id);
        }
    }

    fn begin_checkpoint(&mut self, list: &[Active], record: &Slot) -> Result<Checkpoint> {
        for active in list {
            self.take_active(active, record)?;
        }
        let listed: FxHashMap<TxnId, bool> = list.iter().map(|a| (a.txn, a.listed)).collect();
        let (mut active, mut unlisted, mut omitted) = (Vec::new(), Vec::new(), Vec::new());
        for mut txn in self.open.sorted() {
            let is_listed = listed.get(&txn.id).copied();
            if is_listed.is_none() && txn.last_lsn < self.gaps.newest {
                self.open.remove(txn.id);
                self.finished.insert(txn.id);
                self.gaps.suspect(&mut txn);
                self.note_ending(&txn, record.lsn - 1, Ending::Unknown);
                continue;
            }
            match is_listed {
                Some(true) => {}
                None if self.exact_checkpoints => omitted.push(txn.id),
                _ => unlisted.push(txn.id),
            }
            active.push(txn);
        }
        if !omitted.is_empty() {
            self.report(OMITS_ACTIVE, record, &omitted, |names| {
                format!("the checkpoint has no entry for {names}, still active, so a recovery that starts from it would miss that")
            });
        }
        if !unlisted.is_empty() {
            let is_bare = !list.iter().any(|active| active.listed);
            let code = if is_bare { BARE_CHECKPOINT } else { UNLISTED_TRANSACTION };
            self.report(code, record, &unlisted, |names| {
                format!(
                    "the checkpoint does not list {names}, still active; it is read as if it did"
                )
            });
        }
        self.knows_open = true;
        Ok(Checkpoint { lsn: record.lsn, end_lsn: record.lsn, active })
    }

    fn take_active(&mut self, active: &Active, record: &Slot) -> Result<()> {
        let (id, is_exact) = (active.txn, active.first_lsn != 0);
        if let Some(txn) = self.open.get_mut(id) {
            if is_exact && active.first_lsn < txn.first_lsn {
                (txn.first_lsn, txn.start_unexplained) = (active.first_lsn, !active.has_start);
            }
            return Ok(());
        }
        if self.finished.contains(id) || (self.exact_checkpoints && !is_exact) {
            self.report(LISTS_FINISHED, record, &[id], |name| {
                format!("the checkpoint lists {name}, which has already finished")
            });
            return Ok(());
        }
        let mut txn = Txn::first_seen(id, record);
        if self.knows_open {
            self.report(MISSING_START, record, &[id], |name| {
                format!("the checkpoint lists {name}, which has no START")
            });
        } else if is_exact {
            txn.first_lsn = active.first_lsn;
            txn.last_lsn = active.first_lsn.max(self.first.saturating_sub(1));
            (txn.offset, txn.start_unexplained) = (None, !active.has_start);
        } else {
            txn.start_unexplained = true;
        }
        self.admit(txn)
    }

    fn end_checkpoint(&mut self, record: &Slot) {
        let was_known = std::mem::replace(&mut self.knows_pending, true);
        let Some((checkpoint, listed)) = self.pending.take() else {
            if was_known {
                self.report(END_WITHOUT_START, record, &[], |_| {
                    "an END CKPT has no START CKPT before it".to_owned()
                });
            }
            return;
        };
        if self.method == Method::Undo {
            let mut seen = FxHashSet::default();
            let is_running = |id: &TxnId| {
                self.open.get(*id).is_some_and(|txn| txn.last_lsn >= self.gaps.newest)
                    && seen.insert(*id)
            };
            let running: Vec<TxnId> = listed.into_iter().filter(is_running).collect();
            if !running.is_empty() {
                self.report(ENDED_EARLY, record, &running, |names| {
                    format!("under undo a checkpoint ends only after all that it lists, but {names} had not finished")
                });
            }
        }
        self.complete(Checkpoint { end_lsn: record.lsn, ..checkpoint });
    }

    fn complete(&mut self, checkpoint: Checkpoint) {
        self.result.incomplete = None;
        let is_older = self.result.checkpoint.as_ref().is_some_and(|c| c.lsn > checkpoint.lsn);
        if self.checkpoints == Checkpoints::Trusted && !is_older {
            if !self.result.ended.is_empty() {
                self.result.ended.retain(|_, ended| ended.lsn > checkpoint.lsn);
                self.result.ended.shrink_to(64);
            }
            self.unended.checkpoint(checkpoint.lsn);
            self.result.checkpoint = Some(checkpoint);
        }
    }

    #[cold]
    fn report(
        &mut self,
        code: Code,
        record: &Slot,
        txns: &[TxnId],
        message: impl FnOnce(String) -> String,
    ) {
        const MOST_NAMES: usize = 100;
        let names = txns.iter().map(|&txn| self.catalog.txn_name(txn));
        self.findings.push_with(code, || {
            let finding = code.says(message(words::list(names.clone())));
            let bytes = record.offset..record.offset + u64::from(record.length);
            finding.at_lsn(record.lsn).at_bytes(bytes).affecting(names.take(MOST_NAMES))
        });
    }
}

impl Txn {
    #[inline]
    fn first_seen(id: TxnId, record: &Slot) -> Self {
        let (first_lsn, offset) = (record.lsn, Some(record.offset));
        Self { id, first_lsn, offset, last_lsn: record.lsn, lost_lsn: 0, start_unexplained: false }
    }
}
