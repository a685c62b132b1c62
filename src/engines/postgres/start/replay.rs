//! The one pass over the WAL from which all checks take their facts.

use super::Question;
use super::effects::{Effects, Events, Scope};
use super::evidence::Evidence;
use super::supply::Supply;
use super::target::Target;
use crate::disk::ReadDisk;
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::body::xlog::CheckPoint;
use crate::engines::postgres::check::survey::{Run, Survey};
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::managers::XLOG;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::state_files::{self, PreparedFile};
use crate::engines::postgres::wal::segment::Reading;
use crate::engines::postgres::wal::{Break, Item, Reader, Wal};
use crate::error::Result;
use crate::logs::{Depth, go_on_if};
use crate::record::Lsn;

pub struct Replay<'a> {
    pub files: &'a WalFiles,
    /// The segments as the server sees them.
    pub wal: Wal,
    pub question: Question,
    pub depth: Depth,
    pub supply: Supply,
    /// 0 if it is not known.
    pub redo: Lsn,
    /// The checkpoint that the server begins with, or `pg_control`'s copy if it cannot be read.
    pub checkpoint: Option<CheckPoint>,
    /// Whether `pg_resetwal` wrote that checkpoint.
    pub follows_reset: bool,
    /// Where a recovery target ends replay, if it is reached.
    pub target: Option<Break>,
    pub survey: Survey,
    /// The number of the run that holds the redo point.
    pub first: usize,
    pub effects: Effects,
    pub prepared: Vec<PreparedFile>,
}

impl<'a> Replay<'a> {
    pub fn of(files: &'a WalFiles, question: Question, depth: Depth) -> Result<Self> {
        let cluster = files.whole_cluster();
        let places = cluster.and_then(Cluster::checkpoint_and_redo);
        let redo = match (cluster, places) {
            (_, Some((_, redo))) => redo,
            // All before the last checkpoint's redo point is in the data files.
            (Some(_), None) => {
                checkpoints(&files.wal)?.last().map_or(0, |(lsn, it)| it.redo.min(*lsn))
            }
            (None, None) => 0,
        };
        let reading = if cluster.is_some() { Reading::AsServer(redo) } else { Reading::Everything };
        let wal = files.wal_of(files.wal.history.timeline(), reading)?;
        let record = places.map(|places| checkpoint_at(&wal, places.0)).transpose()?.flatten();
        let copy = cluster.and_then(|it| it.control.as_ref()).map(|control| control.checkpoint);

        let target =
            cluster.and_then(|cluster| Target::of(cluster).ok().flatten().zip(Some(cluster)));
        let target =
            target.map(|(target, cluster)| target.find(&wal, cluster, redo)).transpose()?.flatten();
        let span = redo..target.map_or(Lsn::MAX, |target| target.lsn);
        let quiet = cluster.filter(|cluster| cluster.server.is_none());
        let prepared = quiet
            .map(|it| state_files::prepared(&*wal.disk, &it.path))
            .transpose()?
            .unwrap_or_default();
        let mut effects = Effects::new(redo, &prepared, question == Question::StartWithCommits);
        let scope = if (question, depth) == (Question::Wal, Depth::Needed) {
            Scope::Pages
        } else {
            Scope::Everything
        };
        let survey = Survey::with(
            &wal,
            0,
            redo,
            #[inline(always)]
            |events: &mut Events, item| events.add(item, &span, scope),
            |events| effects.apply(events),
        )?;
        let first = survey.runs.iter().position(|(_, it)| !is_before(it, redo)).unwrap_or(0);
        Ok(Self {
            supply: cluster.map_or(Supply::None, |cluster| Supply::of(files, cluster)),
            checkpoint: record.map(|it| it.0).or(copy),
            follows_reset: record.is_some_and(|it| it.1 == 0),
            target: target.filter(|target| target.lsn <= survey.runs[first].1.lsn),
            files,
            wal,
            question,
            depth,
            redo,
            survey,
            first,
            effects,
            prepared,
        })
    }

    pub fn disk(&self) -> &dyn ReadDisk {
        &*self.wal.disk
    }

    /// The records from the redo point to the first break.
    pub fn run(&self) -> Run {
        self.survey.runs[self.first].0
    }

    pub fn first_break(&self) -> Break {
        self.survey.runs[self.first].1
    }

    /// The place and the timeline of the checkpoint whose redo point is `redo`.
    pub fn checkpoint_with_redo(&self, redo: Lsn) -> Result<Option<(Lsn, u32)>> {
        let found = checkpoints(&self.wal)?.into_iter().find(|(_, it)| it.redo == redo);
        Ok(found.map(|(lsn, it)| (lsn, it.this_timeline_id)))
    }

    /// A place beyond `stop` that the server must reach before its data is consistent:
    /// `CheckRecoveryConsistency`.
    pub fn unmet_requirement(&self, stop: &Break) -> Option<Evidence> {
        let cluster = self.files.whole_cluster()?;
        let (checkpoint, consistent_at) =
            (cluster.checkpoint_and_redo()?.0, cluster.consistent_at());
        if checkpoint >= stop.lsn {
            Some(Evidence::Checkpoint(checkpoint))
        } else if consistent_at > stop.lsn {
            Some(Evidence::ConsistencyPoint(consistent_at))
        } else {
            let due = cluster.awaited_backup();
            due.filter(|start| {
                self.survey.ended_backups.get(start).is_none_or(|&end| end >= stop.lsn)
            })
            .map(|_| Evidence::BackupEndIsDue)
        }
    }
}

/// Whether replay from `redo` never meets the break.
pub fn is_before(found: &Break, redo: Lsn) -> bool {
    found.lsn < redo && found.resume.is_some_and(|resume| resume <= redo)
}

/// The checkpoint at `lsn`, and the LSN of the record before it.
pub fn checkpoint_at(wal: &Wal, lsn: Lsn) -> Result<Option<(CheckPoint, Lsn)>> {
    let mut reader = Reader::new(wal);
    if !reader.can_begin_at(lsn)? {
        return Ok(None);
    }
    Ok(reader.record(lsn, None)?.and_then(|record| match record.body() {
        RecordBody::CheckpointOnline(it) | RecordBody::CheckpointShutdown(it) => {
            Some((it, record.header.prev))
        }
        _ => None,
    }))
}

/// Every checkpoint record, with its LSN.
pub fn checkpoints(wal: &Wal) -> Result<Vec<(Lsn, CheckPoint)>> {
    let mut all = Vec::new();
    wal.summarise(
        0..Lsn::MAX,
        |found: &mut Vec<_>, item| {
            if let Item::Record(record) = item
                && record.header.manager == XLOG
                && let RecordBody::CheckpointOnline(it) | RecordBody::CheckpointShutdown(it) =
                    record.body()
            {
                found.push((record.lsn, it));
            }
        },
        |found| {
            all.extend(found);
            go_on_if(true)
        },
    )?;
    Ok(all)
}
