//! Which timeline is production's, and which one a restore takes when it is not told.
//!
//! Any server that ends a restore begins a timeline, be it only a trial. The archive does not say
//! which server the clients use, so the timeline with the latest commit is taken for production's.

use std::ops::RangeInclusive;

use super::Archive;
use super::backups::Backup;
use super::branch::{Branch, Reach};
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::layout::Timestamp;
use crate::engines::postgres::managers::{TRANSACTION, XLOG};
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::record::WalRecord;
use crate::engines::postgres::wal::files::{Listing, SegmentFile};
use crate::engines::postgres::wal::segment::Reading;
use crate::engines::postgres::wal::timeline::History;
use crate::engines::postgres::wal::{Item, Wal};
use crate::error::Result;
use crate::logs::go_on_if;
use crate::record::Lsn;

/// Makes an archive's files follow production's timeline, unless the user chose one.
pub fn follow_production(files: &mut WalFiles) -> Result<()> {
    if files.layout != Layout::Archive || files.options.timeline.is_some() {
        return Ok(());
    }
    let mut timelines = files.listing.timelines();
    timelines.retain(|&timeline| !files.listing.segments_of(timeline).is_empty());
    let Some(newest) = timelines.pop() else { return Ok(()) };
    if newest != files.wal.history.timeline() {
        files.wal = files.wal_of(newest, Reading::Everything)?;
    }
    for timeline in timelines.into_iter().rev() {
        let history = History::read(&*files.wal.disk, &files.listing, timeline)?;
        let (from, size) =
            (history.divergence(&files.wal.history), files.wal.identity.segment_size);
        let is_beyond =
            |it: &SegmentFile| !it.is_partial && it.name.number(size) >= Some(from / size);
        if files.listing.segments_of(timeline).iter().any(is_beyond) {
            let other = files.wal_of(timeline, Reading::Everything)?;
            let last_commit = |wal| last_of(wal, from..=Lsn::MAX, commit_time);
            if let Some(time) = last_commit(&other)?
                && last_commit(&files.wal)? < Some(time)
            {
                files.wal = other;
            }
        }
    }
    Ok(())
}

/// What `recovery_target_timeline = 'latest'` comes to. `findNewestTimeLine` asks for one history
/// after another, and heeds neither their content nor any beyond a missing one.
pub fn latest_timeline(listing: &Listing, mut timeline: u32) -> u32 {
    while timeline.checked_add(1).is_some_and(|next| listing.has_history(next)) {
        timeline += 1;
    }
    timeline
}

/// A restore that names no timeline, where that differs from the best one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DefaultRestore {
    /// What the server takes for the latest timeline.
    pub timeline: u32,
    /// `None` if the server refuses to open.
    pub reach: Option<Reach>,
}

impl DefaultRestore {
    pub fn unless_same(
        archive: &Archive<'_>,
        backup: &Backup,
        best: Reach,
    ) -> Result<Option<Self>> {
        let listing = &archive.files.listing;
        let timeline = latest_timeline(listing, backup.timeline);
        let Some(latest) = archive.branch(timeline) else { return Ok(None) };
        let is_garbled = !latest.wal.history.is_known && listing.has_history(timeline);
        if is_garbled || !latest.descends_from(backup) {
            return Ok(Some(Self { timeline, reach: None }));
        }
        // For a segment that a timeline lacks, `XLogFileReadAnyTLI` takes its ancestor's, even
        // beyond the fork.
        let ancestors = latest.wal.history.starts().iter().rev();
        let mut ancestors = ancestors.filter_map(|start| archive.branch(start.0));
        let replayed = ancestors.find(|branch| branch.has_own_segments).unwrap_or(latest);
        if replayed.timeline() == best.timeline {
            return Ok(None);
        }
        let reach = replayed.reach(backup)?;
        replayed.wal.close_segments();
        // Both may stop at the same damage, before they part.
        let shared = archive
            .branch(best.timeline)
            .map(|it| it.wal.history.divergence(&replayed.wal.history));
        let is_same = reach.is_some_and(|it| it.lsn == best.lsn && Some(it.lsn) < shared);
        Ok((!is_same).then_some(Self { timeline, reach }))
    }
}

/// What a timeline's server did from some place on.
#[derive(Debug, Clone, Copy, Default)]
pub struct Activity {
    pub commits: u64,
    /// The times of the first and the last commit.
    pub commit_times: Option<(Timestamp, Timestamp)>,
    /// It was running by this time.
    pub begun_by: Option<Timestamp>,
    /// It was still running at this time.
    pub last_seen: Option<Timestamp>,
}

impl Activity {
    pub fn of(branch: &Branch, from: Lsn) -> Result<Self> {
        let mut all = Self::default();
        branch.wal.summarise(
            from..Lsn::MAX,
            |part: &mut Self, item| match item {
                Item::Record(record) if record.lsn >= from => part.add(Self::of_record(&record)),
                _ => {}
            },
            |part| {
                all.add(part);
                go_on_if(true)
            },
        )?;
        branch.wal.close_segments();
        Ok(all)
    }

    fn of_record(record: &WalRecord<'_>) -> Self {
        let is_timed = matches!(record.header.manager, TRANSACTION | XLOG);
        let (time, commit) =
            (is_timed.then(|| record.body().time()).flatten(), commit_time(record));
        // A checkpoint's time is cut to whole seconds.
        let slack = if time.is_some_and(|it| it.0 % 1_000_000 == 0) { 1_000_000 } else { 0 };
        Self {
            commits: commit.is_some().into(),
            commit_times: commit.zip(commit),
            begun_by: time.map(|time| Timestamp(time.0.saturating_add(slack))),
            last_seen: time,
        }
    }

    fn add(&mut self, later: Self) {
        self.commits += later.commits;
        let times = self.commit_times.into_iter().chain(later.commit_times);
        self.commit_times = times.reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
        self.begun_by = self.begun_by.into_iter().chain(later.begun_by).min();
        self.last_seen = self.last_seen.max(later.last_seen);
    }
}

fn commit_time(record: &WalRecord<'_>) -> Option<Timestamp> {
    match (record.header.manager == TRANSACTION).then(|| record.body())? {
        RecordBody::XactEnd(end) if end.is_commit => Some(end.xact_time),
        _ => None,
    }
}

/// The last value that `pick` gives for the records in `lsns`. It reads backwards.
pub fn last_of<T>(
    wal: &Wal,
    lsns: RangeInclusive<Lsn>,
    pick: impl Fn(&WalRecord<'_>) -> Option<T>,
) -> Result<Option<T>> {
    if wal.chunk_count() == 0 {
        return Ok(None);
    }
    for index in (wal.chunk_of(*lsns.start())?..=wal.chunk_of(*lsns.end())?).rev() {
        let mut last = None;
        wal.walk_chunk(index, |item| match item {
            Item::Record(record) if lsns.contains(&record.lsn) => {
                last = pick(&record).or(last.take())
            }
            _ => {}
        })?;
        if last.is_some() {
            return Ok(last);
        }
    }
    Ok(None)
}
