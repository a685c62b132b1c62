//! Charges the records that damage destroyed to the transactions they belonged to.

use super::analysis::Txn;
use crate::format::Slot;
use crate::record::{Catalog, Finding, Findings, Link, Lsn, TxnId};
use crate::words;

/// Past these, damage is still reported, but without names.
const MOST_GAPS: usize = 1000;
const MOST_NAMES: usize = 1000;

struct Gap {
    finding: Finding,
    last: Lsn,
    commits_before: u64,
    /// Transactions whose links point into the gap.
    held: Vec<TxnId>,
    /// Transactions that were open at the gap, with no later record to say what it held of them.
    may_have_held: Vec<TxnId>,
}

/// The damage met so far in a forward pass.
#[derive(Default)]
pub struct Gaps {
    gaps: Vec<Gap>,
    further: Findings,
    /// The newest LSN lost; 0 if none is.
    pub newest: Lsn,
    /// How many records are known to be lost.
    pub lost_records: u64,
}

impl Gaps {
    pub fn add(&mut self, finding: &Finding, commits_before: u64) {
        let first = finding.lsn.unwrap_or(0);
        let last = finding.last_lsn.unwrap_or(first);
        self.newest = self.newest.max(last);
        self.lost_records += finding.last_lsn.map_or(0, |last| (last + 1).saturating_sub(first));
        let finding = finding.clone();
        if self.gaps.len() < MOST_GAPS {
            let (held, may_have_held) = Default::default();
            self.gaps.push(Gap { finding, last, commits_before, held, may_have_held });
        } else {
            self.further.push(finding);
        }
    }

    /// Judges by its link whether a gap cost `txn` anything before `record`.
    #[cold]
    pub fn charge(&mut self, txn: &mut Txn, record: &Slot) {
        match record.link.target(record.lsn) {
            Some(previous) if previous <= txn.last_lsn => {}
            Some(previous) => {
                // A lost START alone leaves the transaction whole.
                if !matches!(record.link, Link::ToStart(_)) {
                    txn.lost_lsn = previous;
                }
                self.name(previous, txn.id, |gap| &mut gap.held);
            }
            None => self.suspect(txn),
        }
    }

    /// Notes that `txn` may have lost records to a gap after its last known one.
    pub fn suspect(&mut self, txn: &mut Txn) {
        if txn.last_lsn < self.newest {
            txn.lost_lsn = self.newest;
            self.name(txn.last_lsn + 1, txn.id, |gap| &mut gap.may_have_held);
        }
    }

    fn name(&mut self, from: Lsn, txn: TxnId, list: impl FnOnce(&mut Gap) -> &mut Vec<TxnId>) {
        let index = self.gaps.partition_point(|gap| gap.last < from);
        if let Some(names) = self.gaps.get_mut(index).map(list).filter(|n| n.len() < MOST_NAMES) {
            names.push(txn);
        }
    }

    /// Each gap's finding, with whom it affects and how many commits lie behind it.
    pub fn into_findings(self, catalog: &Catalog, commits: u64) -> Vec<Finding> {
        let names = |txns: &[TxnId]| -> Vec<String> {
            txns.iter().map(|&txn| catalog.txn_name(txn).into_owned()).collect()
        };
        let described = self.gaps.into_iter().map(|gap| {
            let (held, maybe) = (names(&gap.held), names(&gap.may_have_held));
            let mut finding = gap.finding;
            // A reader that names the transactions itself has said all this, and more exactly.
            if !finding.transactions.is_empty() {
                return finding;
            }
            if !held.is_empty() {
                finding = finding.adding(format!("it held records of {}", words::list(&held)));
            }
            if !maybe.is_empty() {
                let whom = words::list(&maybe);
                finding =
                    finding.adding(format!("it may have held writes or the outcome of {whom}"));
            }
            if commits > gap.commits_before {
                let behind = words::count(commits - gap.commits_before, "commit");
                finding = finding.adding(format!("behind it the log has {behind}"));
            }
            finding.affecting(held.into_iter().chain(maybe))
        });
        described.chain(self.further.into_vec()).collect()
    }
}
