//! Evidence that the WAL beyond a break was once on disk. An honest end and damage look alike, so
//! only this tells them apart.

use std::fmt;
use std::path::PathBuf;

use crate::disk::ReadDisk;
use crate::engines::postgres::check::survey::Run;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::layout::{Position, Xid, is_later};
use crate::engines::postgres::open::WalFiles;
use crate::engines::postgres::slru::{CommitLog, Slru, XidStatus};
use crate::engines::postgres::wal::files::SegmentName;
use crate::engines::postgres::wal::segment::Fault;
use crate::engines::postgres::wal::{Break, Wal};
use crate::error::Result;
use crate::escape;
use crate::record::Lsn;

/// It displays as a clause that follows "since".
pub enum Evidence {
    Checkpoint(Lsn),
    /// The minimum recovery point, or the end of a standby's backup.
    ConsistencyPoint(Lsn),
    BackupEndIsDue,
    CommitBit(Xid),
    DataPage(PathBuf, Lsn),
    LaterSegment(SegmentName),
    ArchiveStatus(SegmentName),
    BrokenFile,
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Checkpoint(lsn) => write!(f, "the checkpoint lies at {}", Position(*lsn)),
            Self::ConsistencyPoint(lsn) => {
                write!(f, "pg_control says that the data is consistent only at {}", Position(*lsn))
            }
            Self::BackupEndIsDue => write!(f, "the backup's last record has not come"),
            Self::CommitBit(xid) => write!(f, "pg_xact has transaction {xid} as committed"),
            Self::DataPage(file, lsn) => {
                write!(f, "a page of {} was changed at {}", escape::path(file), Position(*lsn))
            }
            Self::LaterSegment(name) => write!(f, "the server had gone on to segment {name}"),
            Self::ArchiveStatus(name) => write!(f, "archive_status has segment {name} as finished"),
            Self::BrokenFile => write!(f, "no crash leaves a segment's file in that state"),
        }
    }
}

/// A transaction that is marked as committed, although it is newer than all that the server replays.
pub fn of_commit_bits(
    disk: &dyn ReadDisk,
    cluster: &Cluster,
    replayed: &Run,
) -> Result<Option<Evidence>> {
    let Some(control) = &cluster.control else { return Ok(None) };
    let after_replayed = replayed.newest_xid.map(|xid| xid.wrapping_add(1));
    let next = control.checkpoint.next_xid;
    let first: Xid = after_replayed.filter(|&xid| is_later(xid, next)).unwrap_or(next);
    let (mut statuses, per_page) =
        (CommitLog::new(&cluster.path), Slru::Xact.entries_per_page() as u32);
    for xid in first..=first | (per_page - 1) {
        if statuses.status(disk, xid)? == Some(XidStatus::Committed) {
            return Ok(Some(Evidence::CommitBit(xid)));
        }
    }
    Ok(None)
}

/// Signs that the server had finished with the segment of the break, and so had synced it.
pub fn of_segments(files: &WalFiles, wal: &Wal, stop: &Break) -> Option<Evidence> {
    let number = wal.identity.segment_of(stop.reach());
    let last = wal.identity.segment_of(wal.last_page.unwrap_or(0));
    if last > number {
        return Some(Evidence::LaterSegment(wal.segment_name(last)));
    }
    let first_marked =
        files.cluster.as_ref().map_or(0, |it| it.first_true_mark(wal.identity.segment_size));
    let is_finished = |name: SegmentName| {
        let marked = name.number(wal.identity.segment_size);
        marked.is_some_and(|marked| {
            marked >= number.max(first_marked) && wal.segment_name(marked) == name
        })
    };
    if let Some(name) = files.finished_segments.iter().find(|name| is_finished(**name)) {
        return Some(Evidence::ArchiveStatus(*name));
    }
    has_broken_file(wal, stop).then_some(Evidence::BrokenFile)
}

/// The server gives a segment its name only once it has its full length.
pub fn has_broken_file(wal: &Wal, stop: &Break) -> bool {
    let number = wal.identity.segment_of(stop.reach());
    let is_broken =
        |(_, fault): &(u64, Fault)| !matches!(fault, Fault::Misplaced(_) | Fault::Vanished);
    wal.faults_in(number..number + 1).iter().any(is_broken)
}

/// Whether the commits after a break are older than the server's last start. They are then left
/// over from before that start, which wrote over the place where it found the WAL to end.
pub fn is_left_over(replayed: &Run, behind: &Run) -> bool {
    const SECOND: i64 = 1_000_000;
    let (Some((checkpoint, next_commit)), Some((_, latest))) =
        (replayed.checkpoint, behind.commit_times)
    else {
        return false;
    };
    // A checkpoint's time is rounded down to the second.
    latest < next_commit.unwrap_or(checkpoint) && latest.0 < checkpoint.0.saturating_add(SECOND)
}
