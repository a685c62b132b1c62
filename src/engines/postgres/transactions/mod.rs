//! What each transaction did to each table. The shared tracker says which transactions there are,
//! and what became of them.

mod effects;
pub mod events;
mod ledger;
mod summary;

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use self::effects::Effects;
use self::events::{for_each_event, txn_id};
use self::ledger::Entry;
pub use self::ledger::Table as TableId;
use self::summary::Summariser;
pub use self::summary::{Line, Summary, UNCOUNTED};
use super::body::RecordBody;
use super::catalog::Names;
use super::layout::Xid;
use super::open::WalFiles;
use super::record::{DecodedRecord, WalRecord};
use super::wal::Item;
use super::{DRIVER, check};
use crate::error::Result;
use crate::logs::Slot;
use crate::logs::analysis::{Observer, Tracker, Txn};
use crate::record::{Catalog, Finding, Findings, Kind, Lsn, Method, TxnId};

static CATALOG: LazyLock<Catalog> = LazyLock::new(Catalog::of_plain_numbers);

type Report<'r> = &'r mut dyn FnMut(Summary) -> Result<()>;

/// Visits each top-level transaction as it ends, and then those that do not. Gives the damage met.
pub fn for_each_transaction(
    files: &WalFiles,
    names: &Names,
    visit: Report<'_>,
) -> Result<Vec<Finding>> {
    let mut follower = Follower::new(files, names);
    files.wal.for_each(0, |item| follower.visit(&item, visit))?;
    follower.finish(visit)
}

/// Takes the items of the WAL in order, and sums up each transaction when it ends.
#[derive(Clone)]
pub struct Follower<'a> {
    files: &'a WalFiles,
    tracker: Tracker<'static, OpenWork<'a>>,
    summariser: Summariser<'a>,
    unbroken_since: Option<Lsn>,
    damage: Findings,
}

/// What is kept for the open transactions, beyond what the tracker keeps.
#[derive(Clone)]
struct OpenWork<'a> {
    effects: Effects<'a>,
    subtransactions: FxHashMap<Xid, Vec<Xid>>,
    /// Those that the current record ends.
    ended: Vec<Txn>,
    /// Room for the entries of one of those.
    entries: Vec<Entry>,
}

impl Observer for OpenWork<'_> {
    fn on_outcome(&mut self, txn: &Txn, _: &Slot) {
        self.ended.push(*txn);
    }

    fn on_merge(&mut self, child: TxnId, parent: TxnId) {
        let (child, parent) = (child.0 as Xid, parent.0 as Xid);
        self.effects.ledger.merge(child, parent);
        self.subtransactions.entry(parent).or_default().push(child);
    }
}

impl<'a> Follower<'a> {
    pub fn new(files: &'a WalFiles, names: &'a Names) -> Self {
        let control = files.cluster.as_ref().and_then(|cluster| cluster.control.as_ref());
        let effects = Effects::new(names, control.is_some_and(|control| control.wal_level == 0));
        let work = OpenWork {
            effects,
            subtransactions: FxHashMap::default(),
            ended: Vec::new(),
            entries: Vec::new(),
        };
        Self {
            files,
            tracker: Tracker::without_log(&DRIVER, &CATALOG, Method::Redo, work),
            summariser: Summariser::new(names),
            unbroken_since: None,
            damage: Findings::default(),
        }
    }

    /// Takes the next item of the WAL, and reports the transactions that end with it.
    pub fn visit(&mut self, item: &Item<'_>, report: Report<'_>) -> Result<()> {
        match item {
            Item::Record(record) => self.visit_record(record, &record.decode(), report),
            Item::Break(found) => {
                if found.resume.is_some_and(|resume| resume > found.lsn) {
                    self.unbroken_since = None;
                    self.summariser.note_hole();
                }
                if let Some(finding) = check::in_listing(self.files, found)? {
                    self.tracker.visit_damage(&finding);
                    self.damage.push(finding);
                } else if let Some(gap) = check::as_gap(self.files, found) {
                    self.tracker.visit_damage(&gap);
                    self.summariser.note_gap();
                }
                Ok(())
            }
        }
    }

    /// As [`Self::visit`], for a record that says `record`.
    #[inline]
    pub fn visit_record(
        &mut self,
        raw: &WalRecord<'_>,
        record: &DecodedRecord<'_>,
        report: Report<'_>,
    ) -> Result<()> {
        let length = raw.header.length;
        let ending = if let RecordBody::XactEnd(end) = &record.body { Some(end) } else { None };
        let xid = ending.map_or(record.xid, |ending| ending.xid);
        let slot = Slot::new(record.lsn, txn_id(xid), 0, length);
        let slot = match ending {
            Some(ending) => slot.marker(if ending.is_commit { Kind::Commit } else { Kind::Abort }),
            None => slot.operation((xid != 0).then_some(slot.txn), 0..0),
        };
        for_each_event(record, |event| self.tracker.visit_event(event, &slot));
        self.tracker.visit_operation(&slot)?;
        let work = &mut self.tracker.observer;
        work.effects.visit(record);

        let unbroken_since = *self.unbroken_since.get_or_insert(record.lsn);
        match record.body {
            RecordBody::RunningXacts(running) => self.summariser.note_next_xid(running.next_xid),
            RecordBody::CheckpointShutdown(it) | RecordBody::CheckpointOnline(it)
                if it.redo >= unbroken_since =>
            {
                self.summariser.note_next_xid(it.next_xid);
            }
            _ => {}
        }
        if work.ended.is_empty() {
            return Ok(());
        }
        let mut ended = std::mem::take(&mut work.ended);
        ended.sort_unstable_by_key(|txn| txn.last_lsn);
        for txn in ended.drain(..) {
            report(self.summariser.sum_up(&txn, ending, work))?;
        }
        work.ended = ended;
        Ok(())
    }

    /// Reports the transactions that have not ended, in order of their last records. Gives the
    /// damage that it has met.
    pub fn finish(self, report: Report<'_>) -> Result<Vec<Finding>> {
        let (mut tracked, mut work) = self.tracker.finish();
        tracked.unfinished.sort_unstable_by_key(|txn| txn.last_lsn);
        for txn in &tracked.unfinished {
            report(self.summariser.sum_up(txn, None, &mut work))?;
        }
        Ok(self.damage.into_vec())
    }
}
