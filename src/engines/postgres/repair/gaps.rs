//! The places where the WAL lacks records that a copy could supply.

use crate::engines::postgres::check::damage;
use crate::engines::postgres::check::survey::Survey;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::control::State;
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::wal::identity::page_of;
use crate::engines::postgres::wal::{Break, Reader, Wal};
use crate::error::Result;
use crate::record::Lsn;

/// No sound record lies in a gap, so to fill it overwrites none.
#[derive(Debug, Clone, Copy)]
pub struct Gap {
    /// Its first byte.
    pub from: Lsn,
    pub entry: Entry,
    /// The first sound record after it.
    pub resume: Option<Lsn>,
    /// How far to go if none follows.
    pub goal: Goal,
    /// Whether the disk cannot read what is there, so that it cannot be saved either.
    pub is_unreadable: bool,
}

/// Where the chain of records is taken up.
#[derive(Debug, Clone, Copy)]
pub enum Entry {
    /// A record is due at `lsn`, after the sound one at `prev`.
    After { prev: Lsn, lsn: Lsn },
    /// At the redo point. The WAL before its segment is not needed.
    Redo(Lsn),
    /// At the first record of the first segment.
    Start,
}

/// How much is taken beyond the end of the WAL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// All that the server wrote before it crashed. `pg_control` knows of its checkpoints up to `known`.
    Crash { known: Lsn },
    /// What a backup, a standby or a cleanly stopped server needs: the records that start before
    /// `until`, and perhaps the backup's last one.
    Consistency { until: Lsn, needs_backup_end: bool },
    /// The rest of the segment that ends here.
    SegmentEnd(Lsn),
}

impl Goal {
    /// Whether a WAL is long enough whose next record is due at `next`.
    pub fn is_met(self, next: Lsn, has_backup_end: bool) -> bool {
        match self {
            Self::Crash { .. } => false,
            Self::Consistency { until, needs_backup_end } => {
                next >= until && (has_backup_end || !needs_backup_end)
            }
            Self::SegmentEnd(end) => next >= end,
        }
    }
}

impl Gap {
    /// The first LSN that it lacks.
    pub fn lsn(&self) -> Lsn {
        match self.entry {
            Entry::After { lsn, .. } | Entry::Redo(lsn) => lsn,
            Entry::Start => self.from,
        }
    }

    /// Nothing is taken from here on.
    pub fn limit(&self) -> Lsn {
        match (self.resume, self.goal) {
            (Some(resume), _) => resume,
            (None, Goal::SegmentEnd(end)) => end,
            (None, _) => Lsn::MAX,
        }
    }
}

/// The gaps that start before `before`.
pub fn find(files: &WalFiles, wal: &Wal, survey: &Survey, before: Lsn) -> Result<Vec<Gap>> {
    let (cluster, identity) = (files.whole_cluster(), &wal.identity);
    let redo = cluster.and_then(Cluster::checkpoint_and_redo).map(|places| places.1);
    let mut breaks = Vec::from_iter(survey.runs.iter().map(|run| run.1));
    let first = Reader::new(wal).start()?;
    // No break shows that the first segments are gone.
    if let Some(redo) = redo.filter(|&redo| redo < first && breaks[0].prev.is_some()) {
        breaks.insert(0, Break { resume: Some(first), ..Break::before_any_record(redo) });
    }
    let (goal, mut gaps) = (goal(files, wal, survey)?, Vec::new());
    let is_running = files.cluster.as_ref().is_some_and(|cluster| cluster.server.is_some());
    // A sound record under a wrong page header leaves no gap.
    for found in breaks.iter().filter(|it| it.lsn < before && it.resume != Some(it.lsn)) {
        let Break { lsn, prev, resume, .. } = *found;
        let (reach, last) =
            (identity.segment_of(found.reach()), resume.map(|it| identity.segment_of(it)));
        let opens_page = lsn == identity.record_start(page_of(lsn));
        let (from, entry) = match (prev, redo.filter(|&redo| resume.is_none_or(|it| redo < it))) {
            (_, Some(redo)) if prev.is_none() || reach < identity.segment_of(redo) => {
                (redo - redo % identity.segment_size, Entry::Redo(redo))
            }
            (Some(prev), _) => {
                (if opens_page { page_of(lsn) } else { lsn }, Entry::After { prev, lsn })
            }
            (None, _) => (wal.span().start, Entry::Start),
        };
        let is_wanted = match last {
            // Old segments may have been removed on purpose.
            Some(last) if redo >= resume => (reach..=last).all(|number| wal.file(number).is_some()),
            Some(_) => true,
            None => !is_running && (matches!(entry, Entry::Redo(_)) || !goal.is_met(lsn, false)),
        };
        let is_unreadable = damage::of_sectors(wal, found).is_some();
        gaps.extend(is_wanted.then_some(Gap { from, entry, resume, goal, is_unreadable }));
    }
    Ok(gaps)
}

fn goal(files: &WalFiles, wal: &Wal, survey: &Survey) -> Result<Goal> {
    let cluster = files.whole_cluster();
    let Some((cluster, control)) = cluster.and_then(|it| Some((it, it.control.as_ref()?))) else {
        let last = wal.files().last().map_or(0, |file| file.0 + 1) * wal.identity.segment_size;
        let is_servers = files.layout == Layout::Server;
        return Ok(if is_servers {
            Goal::Crash { known: Lsn::MAX }
        } else {
            Goal::SegmentEnd(last)
        });
    };
    let (checkpoint, _) = cluster.checkpoint_and_redo().unwrap_or_default();
    let until = (checkpoint + 1).max(cluster.consistent_at());
    let has_crashed =
        matches!(control.state, State::InProduction | State::ShuttingDown | State::InCrashRecovery);
    if has_crashed && cluster.is_primary() {
        return Ok(Goal::Crash { known: until });
    }
    let needs_backup_end =
        cluster.awaited_backup().is_some_and(|start| !survey.ended_backups.contains_key(&start));
    Ok(Goal::Consistency { until, needs_backup_end })
}
