//! What the records that survive say, those behind the damage too.

use std::collections::{BTreeMap, BTreeSet};

use super::counters::{FIRST_MULTI, Seen};
use super::distrust::Kind;
use super::status_files::NextMulti;
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::body::xlog::CheckPoint;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::layout::{RelFileLocator, Xid, is_later};
use crate::engines::postgres::managers::XLOG;
use crate::engines::postgres::record::WalRecord;
use crate::engines::postgres::wal::{Item, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::Lsn;

#[derive(Debug, Clone, Copy)]
pub struct Checkpoint {
    pub lsn: Lsn,
    pub body: CheckPoint,
    pub is_shutdown: bool,
}

impl Checkpoint {
    pub fn of_control(cluster: &Cluster) -> Option<Self> {
        let (control, is_shutdown) = (cluster.control.as_ref()?, cluster.is_shut_down());
        Some(Self { lsn: control.checkpoint_lsn, body: control.checkpoint, is_shutdown })
    }

    pub fn last_in(wal: &Wal) -> Result<Option<Self>> {
        let mut last = None;
        wal.summarise(
            0..Lsn::MAX,
            |found: &mut Option<Self>, item| match item {
                Item::Record(record) if record.header.manager == XLOG => {
                    *found = Self::of_record(&record).or(*found);
                }
                _ => {}
            },
            |found| {
                last = found.or(last);
                go_on_if(true)
            },
        )?;
        Ok(last)
    }

    fn of_record(record: &WalRecord<'_>) -> Option<Self> {
        let (body, is_shutdown) = match record.body() {
            RecordBody::CheckpointShutdown(body) => (body, true),
            RecordBody::CheckpointOnline(body) => (body, false),
            _ => return None,
        };
        Some(Self { lsn: record.lsn, body, is_shutdown })
    }
}

#[derive(Default)]
pub struct WalScan {
    pub last_lsn: Lsn,
    /// As of the first record that is lost.
    pub next_multi_at_loss: Option<NextMulti>,
    pub commits_lost: u64,
    /// Those whose PREPARE is lost, and that have no end.
    pub prepared: BTreeSet<Xid>,
    /// The files that lost records change.
    pub changed: BTreeMap<RelFileLocator, Option<Kind>>,
}

impl WalScan {
    /// Reads the records since the `base` checkpoint began. Those from `lost_from` on are lost.
    pub fn read(
        wal: &Wal,
        base: Option<Checkpoint>,
        lost_from: Lsn,
        seen: &mut Seen,
    ) -> Result<Self> {
        let mut scan = Self {
            last_lsn: base.map_or(0, |it| it.lsn),
            next_multi_at_loss: base
                .map(|it| (it.body.next_multi, it.body.next_multi_offset as u32)),
            ..Self::default()
        };
        let from = base.map_or(0, |it| it.body.redo);
        wal.for_each(from, |item| {
            if let Item::Record(record) = item
                && record.lsn >= from
            {
                let body = record.body();
                scan.last_lsn = scan.last_lsn.max(record.lsn);
                seen.xid(record.header.xid);
                see_ids(&body, seen);
                match record.lsn < lost_from {
                    true => scan.keep(&body),
                    false => scan.lose(&record, &body),
                }
            }
            Ok(())
        })?;
        Ok(scan)
    }

    fn keep(&mut self, body: &RecordBody<'_>) {
        if let RecordBody::MultiXactCreate { header, .. } = body
            && self.next_multi_at_loss.is_none_or(|(next, _)| !is_later(next, header.mid))
        {
            let end = (header.moff as u32).wrapping_add(header.nmembers);
            self.next_multi_at_loss = Some((header.mid.wrapping_add(1).max(FIRST_MULTI), end));
        }
    }

    fn lose(&mut self, record: &WalRecord<'_>, body: &RecordBody<'_>) {
        for block in record.blocks() {
            let kind = self.changed.entry(block.file).or_default();
            *kind = kind.or(Kind::of_manager(record.header.manager));
        }
        match body {
            RecordBody::XactEnd(end) => {
                self.commits_lost += u64::from(end.is_commit);
                self.prepared.remove(&end.xid);
                // The files are deleted at once, while the catalog that named them may come back.
                for file in end.xlocators.iter().filter(|_| end.is_commit) {
                    self.changed.entry(file).or_default();
                }
            }
            RecordBody::XactPrepare { .. } => drop(self.prepared.insert(record.header.xid)),
            RecordBody::SmgrTruncate(it) => drop(self.changed.entry(it.rlocator).or_default()),
            _ => {}
        }
    }
}

/// The ids that `AdvanceNextFullTransactionIdPastXid` and its like would be given in replay.
fn see_ids(body: &RecordBody<'_>, seen: &mut Seen) {
    match body {
        RecordBody::XactEnd(end) => {
            end.subxacts.iter().chain([end.xid]).for_each(|it| seen.xid(it))
        }
        RecordBody::XactPrepare { subxacts: xids, .. }
        | RecordBody::XactAssignment { xsub: xids, .. } => xids.iter().for_each(|it| seen.xid(it)),
        RecordBody::RunningXacts(running) => seen.xid(running.next_xid.wrapping_sub(1)),
        RecordBody::CheckpointShutdown(it) | RecordBody::CheckpointOnline(it) => {
            seen.xid(it.next_xid.wrapping_sub(1));
            seen.multi(it.next_multi.wrapping_sub(1), it.next_multi_offset);
            seen.oid(it.next_oid);
        }
        RecordBody::MultiXactCreate { header, members } => {
            seen.multi(header.mid, header.moff.wrapping_add(header.nmembers.into()));
            members.iter().for_each(|member| seen.xid(member.xid));
        }
        RecordBody::NextOid(oid) => seen.oid(*oid),
        _ => {}
    }
}
