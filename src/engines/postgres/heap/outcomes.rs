//! Whether the transactions that are stamped on tuples committed.

use fixedbitset::FixedBitSet;
use rustc_hash::FxHashMap;

use super::DataCopy;
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::heap_page::{Hint, Stamp};
use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::slru::XidStatus;

const XIDS_PER_SET: Xid = 2048;
/// initdb's transactions, and the one that old versions froze tuples with, lie below this.
const FIRST_NORMAL_XID: Xid = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// It rolled back, or there is no such transaction.
    Aborted,
    /// `pg_xact` has no end for it.
    Unfinished,
    Unknown,
}

/// What the WAL has shown so far.
#[derive(Clone, Default)]
pub struct Outcomes {
    /// Two bits for each xid: whether it committed, and whether it aborted.
    ends: FxHashMap<Xid, FixedBitSet>,
    /// The member of each multixact that changed the row.
    updaters: FxHashMap<u32, Xid>,
}

impl Outcomes {
    #[inline]
    pub fn visit(&mut self, body: &RecordBody<'_>) {
        match body {
            RecordBody::XactEnd(end) => {
                for xid in end.subxacts.iter().chain([end.xid]) {
                    let new = || FixedBitSet::with_capacity(2 * XIDS_PER_SET as usize);
                    let ends = self.ends.entry(xid / XIDS_PER_SET).or_insert_with(new);
                    ends.insert(2 * (xid % XIDS_PER_SET) as usize + usize::from(!end.is_commit));
                }
            }
            RecordBody::MultiXactCreate { header, members } => {
                let updater = members.iter().find(|member| member.is_updater());
                self.updaters.extend(updater.map(|member| (header.mid, member.xid)));
            }
            _ => {}
        }
    }

    /// By the WAL alone.
    pub fn of_xid(&self, xid: Xid) -> Outcome {
        let has = |bit| {
            let ends = self.ends.get(&(xid / XIDS_PER_SET));
            ends.is_some_and(|ends| ends.contains(2 * (xid % XIDS_PER_SET) as usize + bit))
        };
        match (has(0), has(1)) {
            (true, _) => Outcome::Committed,
            (_, true) => Outcome::Aborted,
            _ => Outcome::Unknown,
        }
    }

    /// By the tuple's hint, or else by the WAL, or else by the `pg_xact` of each copy.
    pub fn of(&self, stamp: Stamp, copies: &mut [DataCopy]) -> Outcome {
        let xid = match stamp.hint {
            _ if stamp.is_void() => return Outcome::Aborted,
            Hint::Committed | Hint::Frozen => return Outcome::Committed,
            Hint::Multi => match self.updaters.get(&stamp.xid) {
                Some(&updater) => updater,
                None => return Outcome::Unknown,
            },
            _ if stamp.xid < FIRST_NORMAL_XID => return Outcome::Committed,
            _ => stamp.xid,
        };
        let mut outcome = self.of_xid(xid);
        for copy in copies {
            outcome = match (outcome, copy.status(xid)) {
                (Outcome::Committed | Outcome::Aborted, _) => return outcome,
                (_, Some(XidStatus::Committed)) => Outcome::Committed,
                (_, Some(XidStatus::Aborted)) => Outcome::Aborted,
                (_, Some(XidStatus::InProgress | XidStatus::SubCommitted)) => Outcome::Unfinished,
                (_, None) => outcome,
            };
        }
        outcome
    }
}
