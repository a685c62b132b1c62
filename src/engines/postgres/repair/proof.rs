//! Shows that copies continue this WAL, or says why not.
//!
//! The copies are laid into the gaps on trial, and the result is read with the server's checks
//! (`XLogReadRecord`). So a record that runs from a local page into a copied one proves both.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::archive::Copies;
use super::draft::Draft;
use super::gaps::{Entry, Gap, Goal};
use crate::disk::folder_of;
use crate::engines::postgres::body::RecordBody;
use crate::engines::postgres::body::xlog::CheckPoint;
use crate::engines::postgres::layout::{PAGE, RecordHeader, Timestamp};
use crate::engines::postgres::managers::{TRANSACTION, XLOG};
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::record::WalRecord;
use crate::engines::postgres::wal::files::SegmentFile;
use crate::engines::postgres::wal::identity::page_of;
use crate::engines::postgres::wal::segment::{Fault, Reading};
use crate::engines::postgres::wal::{Attempt, Break, Cause, Item, Reader, Wal, header_of};
use crate::error::Result;
use crate::record::Lsn;

/// Records are compared this many bytes at a time. The smallest segment is a multiple of it.
const WINDOW: u64 = 64 * PAGE;

/// Why copies cannot fill a gap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Obstacle {
    /// There is no copy of the segment with this number.
    Lacks(u64),
    Unusable(u64, Fault),
    /// Their last record ends here.
    End(Lsn),
    /// Their chain breaks here, and goes on later.
    Damage(Lsn),
    /// They hold another record here than this WAL does, or one that does not follow it.
    Divergence(Lsn),
    /// They do not hold the checkpoint that belongs here.
    OtherCheckpoint(Lsn),
    /// They go on after this checkpoint, which `pg_control` would name if this server had made it.
    OtherServer(Lsn),
    /// Their timeline has the same number, but other ancestors.
    OtherHistory,
    Unreadable,
    /// This local file is compressed or renamed, or this folder holds such files.
    NotPlain(PathBuf),
    /// The WAL's folder is a link that leads nowhere.
    NoFolder,
}

/// A chain of sound records that fills a gap.
#[derive(Debug, Clone, Copy, Default)]
pub struct Stretch {
    /// The end of the bytes to take.
    pub end: Lsn,
    pub records: u64,
    pub commits: u64,
    pub last_commit: Option<Timestamp>,
    has_backup_end: bool,
}

pub type Verdict = std::result::Result<Stretch, Obstacle>;

/// The WAL with all its gaps filled from one set of copies.
pub struct Trial<'a> {
    files: &'a WalFiles,
    local: &'a Wal,
    copies: &'a Copies,
    filled: Wal,
    /// The gaps that could not be tried, by their first byte.
    untried: BTreeMap<Lsn, Obstacle>,
    /// For each segment compared so far, the first place where the copy differs.
    conflicts: BTreeMap<u64, Option<Lsn>>,
}

impl<'a> Trial<'a> {
    pub fn new(
        files: &'a WalFiles,
        local: &'a Wal,
        copies: &'a Arc<Copies>,
        gaps: &[Gap],
        draft: &Draft,
    ) -> Result<Self> {
        let (mut draft, mut untried) = (draft.clone(), BTreeMap::new());
        let has_folder = draft.ensure_folder(local)?;
        for gap in gaps {
            let pieces = pieces(&copies.wal, gap.from..gap.limit());
            let obstacle = match (has_folder, gap.is_unreadable) {
                (false, _) => Some(Obstacle::NoFolder),
                (_, true) => Some(Obstacle::Unreadable),
                _ => first_unwritable(files, local, &pieces)?.map(Obstacle::NotPlain),
            };
            match obstacle {
                Some(obstacle) => drop(untried.insert(gap.from, obstacle)),
                None => pieces.into_iter().try_for_each(|lsns| draft.copy(local, copies, lsns))?,
            }
        }
        let filled = draft.open(files)?.wal_of(local.history.timeline(), Reading::Everything)?;
        Ok(Self { files, local, copies, filled, untried, conflicts: BTreeMap::new() })
    }

    pub fn follow(&mut self, gap: &Gap) -> Result<Verdict> {
        if let Some(obstacle) = self.untried.remove(&gap.from) {
            return Ok(Err(obstacle));
        }
        let first = if let Entry::After { prev, .. } = gap.entry { prev } else { gap.from };
        let identity = &self.local.identity;
        for number in
            [first, gap.lsn(), gap.resume.unwrap_or(first)].map(|it| identity.segment_of(it))
        {
            if !self.conflicts.contains_key(&number) {
                self.conflicts
                    .insert(number, first_conflict(self.local, &self.copies.wal, number)?);
            }
            if let Some(lsn) = self.conflicts[&number] {
                return Ok(Err(Obstacle::Divergence(lsn)));
            }
        }
        self.walk(gap)
    }

    fn walk(&self, gap: &Gap) -> Result<Verdict> {
        let (identity, mut reader) = (&self.filled.identity, Reader::new(&self.filled));
        let (mut lsn, mut prev) = match gap.entry {
            Entry::After { prev, lsn } => (lsn, Some(prev)),
            Entry::Redo(redo) => (redo, None),
            Entry::Start => (reader.start()?, None),
        };
        let mut checkpoints = Checkpoints::new(self.files, self.local, gap);
        // `finished` leaves out the records that reach into the last segment read.
        let (mut stretch, mut finished) = (Stretch::default(), Stretch::default());
        let cause = loop {
            if gap.resume.is_some_and(|resume| lsn >= resume) {
                let lands = gap.resume == Some(lsn)
                    && stretch.records > 0
                    && matches!(reader.attempt(lsn, prev)?, Attempt::Sound { .. });
                return Ok(if lands {
                    Ok(stretch)
                } else {
                    Err(Obstacle::Divergence(gap.limit()))
                });
            }
            if gap.resume.is_none()
                && gap.goal.is_met(lsn, stretch.has_backup_end)
                && stretch.records > 0
            {
                return Ok(Ok(stretch));
            }
            let (header, next) = match reader.attempt(lsn, prev)? {
                Attempt::Sound { header, next, flaw: None } => (header, next),
                Attempt::Sound { flaw: Some(cause), .. } | Attempt::Broken(cause) => break cause,
                Attempt::Abandoned { next } => {
                    lsn = next;
                    continue;
                }
            };
            let record =
                WalRecord { lsn, header, bytes: reader.joined(), version: identity.version };
            let body = matches!(header.manager, TRANSACTION | XLOG).then(|| record.body());
            if let Some(obstacle) = checkpoints.check(lsn..next, body.as_ref()) {
                return Ok(Err(obstacle));
            }
            // The next page's header is not taken: nothing has been read from that page.
            let end =
                if next == identity.record_start(page_of(next)) { page_of(next) } else { next };
            if identity.segment_of(end - 1) > identity.segment_of(stretch.end.saturating_sub(1)) {
                finished = stretch;
            }
            if !checkpoints.has_shut_down() {
                stretch.add(end, body.as_ref());
            }
            (prev, lsn) = (Some(lsn), next);
        };

        let stop = Break { lsn, prev, cause, resume: None };
        let obstacle = self.explain(&mut reader, &stop)?;
        let start = identity.segment_of(stop.reach()) * identity.segment_size;
        let kept = match obstacle {
            _ if gap.resume.is_some() => Stretch::default(),
            _ if checkpoints.has_shut_down() => stretch,
            Obstacle::End(_) => stretch,
            // The segments before it are whole, and are taken with the record that they end in.
            Obstacle::Lacks(_) | Obstacle::Unusable(..) | Obstacle::Damage(_) => {
                let whole = if stretch.end <= start { stretch } else { finished };
                Stretch { end: start, ..whole }
            }
            _ => Stretch::default(),
        };
        // With no local record on either side, only the checkpoint ties the copies to this server.
        let checkpoint = checkpoints.start.map_or(0, |places| places.0);
        let is_tied = !matches!(gap.entry, Entry::Redo(_)) || kept.end.min(lsn) > checkpoint;
        Ok(if kept.records > 0 && is_tied { Ok(kept) } else { Err(obstacle) })
    }

    /// Why the filled WAL still breaks at `stop`.
    fn explain(&self, reader: &mut Reader<'_>, stop: &Break) -> Result<Obstacle> {
        let (copies, identity) = (&self.copies.wal, &self.filled.identity);
        let (first, last) = (identity.segment_of(stop.lsn), identity.segment_of(stop.reach()));
        let page = page_of(stop.reach());
        let is_written = header_of(reader.page(page)?).address == page;
        for number in if is_written { first..=last } else { last..=last } {
            if copies.file(number).is_none() {
                let is_misfit = number > first && is_written && copies.file(first).is_some();
                return Ok(if is_misfit {
                    Obstacle::Divergence(stop.lsn)
                } else {
                    Obstacle::Lacks(number)
                });
            }
            if let Some(fault) = copies.segment(number)?.fault.clone() {
                return Ok(Obstacle::Unusable(number, fault));
            }
        }
        Ok(match stop.cause {
            Cause::Link => Obstacle::Divergence(stop.lsn),
            _ if self.copies.last_record >= Some(stop.lsn) => Obstacle::Damage(stop.lsn),
            _ => Obstacle::End(stop.lsn),
        })
    }
}

impl Stretch {
    pub fn followed_by(self, later: &Self) -> Self {
        Self {
            records: self.records + later.records,
            commits: self.commits + later.commits,
            last_commit: later.last_commit.or(self.last_commit),
            ..*later
        }
    }

    fn add(&mut self, end: Lsn, body: Option<&RecordBody<'_>>) {
        (self.end, self.records) = (end, self.records + 1);
        match body {
            Some(RecordBody::XactEnd(it)) if it.is_commit => {
                (self.commits, self.last_commit) = (self.commits + 1, Some(it.xact_time));
            }
            Some(RecordBody::BackupEnd(_)) => self.has_backup_end = true,
            _ => {}
        }
    }
}

/// Holds the copied checkpoints to what the data directory knows of them.
struct Checkpoints {
    /// The checkpoint that a start reads, and its redo point.
    start: Option<(Lsn, Lsn)>,
    /// The one in `pg_control`.
    control: Option<(Lsn, CheckPoint)>,
    /// Checkpoints from here on are not known to it.
    known: Lsn,
    /// The first such, and whether it is a shutdown's.
    unknown: Option<(Lsn, bool)>,
}

impl Checkpoints {
    fn new(files: &WalFiles, wal: &Wal, gap: &Gap) -> Self {
        let cluster = files.whole_cluster();
        let control =
            cluster.and_then(|it| it.control.as_ref()).map(|it| (it.checkpoint_lsn, it.checkpoint));
        Self {
            start: cluster.and_then(|cluster| cluster.checkpoint_and_redo()),
            control: control
                .filter(|(lsn, it)| wal.history.timeline_at(*lsn) == it.this_timeline_id),
            known: match (gap.resume, gap.goal) {
                (None, Goal::Crash { known }) => known,
                _ => Lsn::MAX,
            },
            unknown: None,
        }
    }

    /// Another server's first record may be this one's last, so it is left out.
    fn has_shut_down(&self) -> bool {
        self.unknown.is_some_and(|it| it.1)
    }

    fn check(&mut self, record: Range<Lsn>, body: Option<&RecordBody<'_>>) -> Option<Obstacle> {
        let (found, is_shutdown) = match body {
            Some(RecordBody::CheckpointShutdown(it)) => (Some(it), true),
            Some(RecordBody::CheckpointOnline(it)) => (Some(it), false),
            _ => (None, false),
        };
        let at = |lsn| found.filter(|_| record.start == lsn);
        if let Some((lsn, redo)) = self.start.filter(|it| record.contains(&it.0))
            && at(lsn).is_none_or(|it| it.redo != redo)
        {
            return Some(Obstacle::OtherCheckpoint(lsn));
        }
        // `xlog_redo` may have moved the next xid in pg_control on.
        if let Some((lsn, own)) = self.control.filter(|it| record.contains(&it.0))
            && at(lsn).is_none_or(|it| {
                own != CheckPoint {
                    next_xid: own.next_xid,
                    next_xid_epoch: own.next_xid_epoch,
                    ..*it
                }
            })
        {
            return Some(Obstacle::OtherCheckpoint(lsn));
        }
        // `CreateCheckPoint` updates pg_control before it can make another, and after a shutdown's
        // checkpoint nothing is written until it has.
        match self.unknown {
            Some((lsn, was_shutdown)) if was_shutdown || found.is_some() => {
                return Some(Obstacle::OtherServer(lsn));
            }
            None if found.is_some() && record.start >= self.known => {
                self.unknown = Some((record.start, is_shutdown));
            }
            _ => {}
        }
        None
    }
}

/// The parts of `lsns` of which `copies` has a segment. They end before its spare segments.
pub fn pieces(copies: &Wal, lsns: Range<Lsn>) -> Vec<Range<Lsn>> {
    let size = copies.identity.segment_size;
    let written = copies.last_page.map_or(0, |page| (page + 1).next_multiple_of(size));
    let later =
        &copies.files()[copies.files().partition_point(|file| file.0 < lsns.start / size)..];
    let piece = |file: &(u64, _)| {
        lsns.start.max(file.0 * size)..lsns.end.min(written).min((file.0 + 1) * size)
    };
    later.iter().map(piece).take_while(|piece| !piece.is_empty()).collect()
}

/// The first local file that could not take its piece, or the folder if it can take no new one.
fn first_unwritable(files: &WalFiles, wal: &Wal, pieces: &[Range<Lsn>]) -> Result<Option<PathBuf>> {
    let is_bare = |file: &SegmentFile| {
        file.path.ends_with(file.name.to_string()) && folder_of(&file.path) == wal.folder
    };
    let takes_new = match files.layout {
        Layout::Server => true,
        Layout::Archive => files.listing.segments.iter().all(|it| it.is_partial || is_bare(it)),
        Layout::Segment => false,
    };
    for number in pieces.iter().map(|piece| wal.identity.segment_of(piece.start)) {
        let Some(file) = wal.file(number) else {
            if takes_new {
                continue;
            }
            return Ok(Some(wal.folder.clone()));
        };
        if wal.segment(number)?.is_compressed || !(is_bare(file) || files.layout == Layout::Segment)
        {
            return Ok(Some(file.path.clone()));
        }
    }
    Ok(None)
}

/// The first sound local record in segment `number` in whose place the copy has another sound one.
fn first_conflict(local: &Wal, copies: &Wal, number: u64) -> Result<Option<Lsn>> {
    if local.file(number).is_none() || copies.file(number).is_none() {
        return Ok(None);
    }
    let size = local.identity.segment_size;
    for start in (number * size..(number + 1) * size).step_by(WINDOW as usize) {
        let theirs = sound_records(copies, start..start + WINDOW)?;
        for own in sound_records(local, start..start + WINDOW)? {
            let end = |it: &(Lsn, RecordHeader)| it.0 + u64::from(it.1.length);
            let overlapping = theirs.get(theirs.partition_point(|it| end(it) <= own.0));
            if overlapping.is_some_and(|it| it.0 < end(&own) && *it != own) {
                return Ok(Some(own.0));
            }
        }
    }
    Ok(None)
}

/// Those that start on the pages of `lsns`. A header's checksum stands for the whole record.
pub fn sound_records(wal: &Wal, lsns: Range<Lsn>) -> Result<Vec<(Lsn, RecordHeader)>> {
    let (mut reader, mut records) = (Reader::new(wal), Vec::new());
    if let Some(start) = reader.start_within(lsns.clone())? {
        reader.walk(start, lsns, |item| {
            if let Item::Record(record) = item {
                records.push((record.lsn, record.header));
            }
        })?;
    }
    Ok(records)
}
