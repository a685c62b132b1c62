//! Each transaction of a log, given as it ends, so that only the open ones take memory.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::format::{Flow, Images, Log, Scan, Slot, go_on_if};
use crate::record::{Finding, Kind, Time, TxnId};
use crate::recovery::analysis::{Observer, Tracker, Txn};

/// A transaction in a list.
pub struct Listed<'a> {
    pub txn: Txn,
    pub ended: Option<Time>,
    /// How many of its pages each table or index owns.
    pub owners: BTreeMap<&'a str, u64>,
}

/// The transactions that ended in one chunk.
#[derive(Default)]
struct Ended(Vec<(Txn, Option<Time>)>);

impl Observer for Ended {
    fn on_outcome(&mut self, txn: &Txn, record: &Slot) {
        self.0.push((*txn, record.time().filter(|_| record.lsn == txn.last_lsn)));
    }
}

/// Visits the transactions as they end, then those that do not. Gives the damage that it met.
pub fn for_each_transaction(
    log: &dyn Log,
    mut visit: impl FnMut(Listed<'_>) -> Flow + Send,
) -> Result<Vec<Finding>> {
    let mut tracker = Tracker::new(log, 0, Ended::default());
    let mut owners = FxHashMap::<TxnId, BTreeMap<&str, u64>>::default();
    let pages = log.capabilities().pages;
    Scan::new(log).images(Images::Optional).run_chunks(|entries| {
        for update in entries.slots().iter().filter(|slot| slot.kind() == Some(Kind::Update)) {
            if let Some(owner) = pages.and_then(|it| it.page_at(update.data_range().start)?.owner) {
                *owners.entry(update.txn).or_default().entry(owner).or_default() += 1;
            }
        }
        tracker.visit(&entries)?;
        for (txn, ended) in tracker.observer.0.drain(..) {
            let owners = owners.remove(&txn.id).unwrap_or_default();
            if visit(Listed { txn, ended, owners })?.is_break() {
                return go_on_if(false);
            }
        }
        go_on_if(true)
    })?;
    let (tracked, _) = tracker.finish();
    for txn in tracked.unfinished {
        let owners = owners.remove(&txn.id).unwrap_or_default();
        if visit(Listed { txn, ended: None, owners })?.is_break() {
            break;
        }
    }
    Ok(tracked.damage)
}
