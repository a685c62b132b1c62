//! The WAL that leads to one timeline, and how far it takes a backup.

use super::backups::{Backup, Inventory};
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::check::damage::ends_early;
use crate::engines::postgres::managers::XLOG;
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::wal::files::{SegmentName, UnknownFile};
use crate::engines::postgres::wal::{Break, Item, Reader, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::{Lsn, Time};

/// Past this many, further breaks are taken for part of the last one.
const MAX_BREAKS: usize = 20_000;

/// What keeps a restore from the end of a timeline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    Damage,
    /// A gap that the backup tool made on purpose.
    Retention,
    /// The record with which a server began to run at `wal_level = minimal`.
    MinimalWal,
}

/// A place that a restore does not get past.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stop {
    pub at: Break,
    /// `None` at the timeline's end.
    pub obstacle: Option<Obstacle>,
}

/// How far a backup can be rolled forward.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reach {
    pub timeline: u32,
    /// The last record.
    pub lsn: Lsn,
    /// Of the last record that has one.
    pub time: Option<Time>,
    pub stop: Stop,
}

pub struct Branch {
    pub wal: Wal,
    /// False if the archive has only the timeline's history.
    pub has_own_segments: bool,
    /// The start of the first segment that it does not share with a parent that has been read.
    pub own_from: Lsn,
    /// How many records it does not share with that parent.
    pub records: u64,
    /// In order. The last is the timeline's end.
    pub stops: Vec<Stop>,
    /// How many of `stops` are the parent's.
    pub inherited: usize,
    /// The last record that notes a change of the settings that a hot standby must match.
    pub last_parameter_change: Option<Lsn>,
}

#[derive(Default)]
struct Part {
    records: u64,
    stops: Vec<Stop>,
    last_parameter_change: Option<Lsn>,
}

impl Branch {
    /// What it shares with its parent among `older` is not read again, but for the step from one
    /// to the other.
    pub fn read(
        files: &WalFiles,
        timeline: u32,
        older: &[Self],
        inventory: &Inventory,
    ) -> Result<Self> {
        let wal = files.as_restored(timeline)?;
        let parent = wal.history.starts().iter().rev().nth(1).map(|start| start.0);
        let parent = older.iter().find(|it| Some(it.timeline()) == parent);
        let fork = parent.map_or(0, |_| wal.history.fork());
        let own_from = fork - fork % wal.identity.segment_size;
        let mut stops = Vec::from_iter(parent.iter().flat_map(|parent| &parent.stops).copied());
        stops.retain(|stop| stop.at.reach() < own_from && stop.at.resume.is_some());
        let inherited = stops.len();

        let own = scan(&wal, own_from.saturating_sub(1), fork)?;
        stops.extend(own.stops);
        // An archiver may have written on since the WAL was opened.
        if stops.last().is_none_or(|last| last.at.resume.is_some()) {
            stops.push(Stop { at: wal.end()?, obstacle: Some(Obstacle::Damage) });
        }
        for stop in &mut stops[inherited..] {
            if stop.at.resume.is_none() && !goes_on(files, &wal, &stop.at) {
                stop.obstacle = None;
            } else if is_expired(&wal, &stop.at, inventory) {
                stop.obstacle = Some(Obstacle::Retention);
            }
        }
        wal.close_segments();
        let of_parent = parent.and_then(|it| it.last_parameter_change).map(|lsn| lsn.min(fork));
        Ok(Self {
            has_own_segments: !files.listing.segments_of(timeline).is_empty(),
            wal,
            own_from,
            records: own.records,
            stops,
            inherited,
            last_parameter_change: own.last_parameter_change.max(of_parent),
        })
    }

    pub fn timeline(&self) -> u32 {
        self.wal.history.timeline()
    }

    /// Whether all of `backup` lies in this timeline's history, as `InitWalRecovery` demands.
    pub fn descends_from(&self, backup: &Backup) -> bool {
        let last = backup.stop.saturating_sub(1).max(backup.start);
        [backup.start, last].map(|lsn| self.wal.history.timeline_at(lsn)) == [backup.timeline; 2]
    }

    /// Where a replay that begins at `start` ends.
    pub fn stop_after(&self, start: Lsn) -> Stop {
        let is_ahead = |stop: &&Stop| stop.at.resume.is_none_or(|resume| resume > start);
        let nothing =
            Stop { at: Break::before_any_record(start), obstacle: Some(Obstacle::Damage) };
        self.stops.iter().find(is_ahead).copied().unwrap_or(nothing)
    }

    /// Where a restore of `backup` ends. `None` if it does not become consistent.
    pub fn stop_for(&self, backup: &Backup) -> Result<Option<Stop>> {
        let stop = self.stop_after(backup.start);
        let is_usable = self.descends_from(backup)
            && stop.at.lsn >= backup.stop
            && Reader::new(&self.wal).can_begin_at(backup.start)?;
        Ok(is_usable.then_some(stop))
    }

    pub fn reach(&self, backup: &Backup) -> Result<Option<Reach>> {
        let Some(stop) = self.stop_for(backup)? else { return Ok(None) };
        let lsn = stop.at.prev.unwrap_or(backup.start);
        let time = last_time(&self.wal, backup.start, lsn)?;
        Ok(Some(Reach { timeline: self.timeline(), lsn, time, stop }))
    }
}

/// Reads from about `from`, and counts the records from `count_from` on.
fn scan(wal: &Wal, from: Lsn, count_from: Lsn) -> Result<Part> {
    let mut all = Part::default();
    wal.summarise(
        from..Lsn::MAX,
        #[inline(always)]
        |part: &mut Part, item| match item {
            Item::Record(record) => {
                part.records += u64::from(record.lsn >= count_from);
                if record.header.manager == XLOG
                    && let RecordBody::ParameterChange(change) = record.body()
                {
                    part.last_parameter_change = Some(record.lsn);
                    // `CheckRequiredParameterValues`.
                    if change.wal_level == 0 {
                        let (prev, resume) = (Some(record.header.prev), Some(record.lsn + 1));
                        let at = Break { prev, resume, ..Break::before_any_record(record.lsn) };
                        part.stops.push(Stop { at, obstacle: Some(Obstacle::MinimalWal) });
                    }
                }
            }
            Item::Break(at) => part.stops.push(Stop { at, obstacle: Some(Obstacle::Damage) }),
        },
        |part| {
            all.records += part.records;
            all.last_parameter_change = part.last_parameter_change.or(all.last_parameter_change);
            for stop in part.stops {
                match all.stops.get_mut(MAX_BREAKS - 1) {
                    Some(last) if stop.at.resume.is_some() => last.at.resume = stop.at.resume,
                    _ => all.stops.push(stop),
                }
            }
            go_on_if(true)
        },
    )?;
    Ok(all)
}

/// Whether a file shows that the timeline goes on beyond its last sound record.
fn goes_on(files: &WalFiles, wal: &Wal, end: &Break) -> bool {
    let size = wal.identity.segment_size;
    let is_later = |file: &UnknownFile| {
        let number = file.name.number(size).filter(|&it| it >= end.reach() / size);
        !file.is_temporary()
            && number.is_some_and(|it| wal.segment_name(it) == file.name && wal.file(it).is_none())
    };
    ends_early(wal, end) || files.listing.unknown.iter().any(is_later)
}

/// Whether the break is a gap as pgBackRest's `removeExpiredArchive` leaves it. Of an older backup
/// that keeps only the WAL from its start to its stop, and it goes by the order of names.
fn is_expired(wal: &Wal, gap: &Break, inventory: &Inventory) -> bool {
    let Some(resume) = gap.resume.filter(|_| inventory.is_exact) else { return false };
    let identity = &wal.identity;
    let (first, next) = (identity.segment_of(gap.reach()), identity.segment_of(resume));
    if first == 0 || first >= next || wal.files().iter().any(|it| (first..next).contains(&it.0)) {
        return false;
    }
    let name =
        |backup: &Backup, lsn| identity.segment_name(backup.timeline, identity.segment_of(lsn));
    let [before, last, after] = [first - 1, next - 1, next].map(|it| wal.segment_name(it));
    let ends_before = |it: &Backup| {
        [it.stop.saturating_sub(1), it.stop].map(|lsn| name(it, lsn)).contains(&before)
    };
    let is_next = |start: SegmentName| last < start && start <= after;
    inventory.backups.iter().any(ends_before)
        && inventory.backups.iter().any(|it| is_next(name(it, it.start)))
}

/// The time of the last record from `first` to `last` that has one.
fn last_time(wal: &Wal, first: Lsn, last: Lsn) -> Result<Option<Time>> {
    let time = super::timelines::last_of(wal, first..=last, |record| record.body().time())?;
    Ok(time.map(|time| time.time()))
}
