//! SQLite's write-ahead log, as a redo log.

mod checkpoint;
mod checksum;
mod diagnose;
mod findings;
mod frames;
mod header;
mod history;
mod layout;
mod live;
mod mend;
mod overwritten;
mod owners;
mod pairing;
mod previous_generation;
mod records;
mod salvage;
mod shift;
mod shm;
mod snapshot;
mod verdict;

use std::ops::Range;
use std::sync::OnceLock;

pub use live::{add_live_trouble, obstacle};
pub use shm::{is_shm, read_start as read_shm_start};
pub use snapshot::{bytes_to_lock, live_database, take_snapshot};

use self::frames::{Frames, State};
use self::layout::{HEADER_LEN, Header, MAGIC, VERSION};
use self::owners::FrameOwners;
use self::shift::Shift;
use self::shm::Shm;
use super::codes;
use super::database::Database;
use super::files::{FileNames, SHM};
use super::listing::{Listing, Opening};
use super::read::{parse, patched, read_exactly, unreadable_from};
use crate::disk::{ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{BadSectorReader, LogInfo};
use crate::record::codes::UNREADABLE_SIDE_FILE;
use crate::words;

/// A WAL that has been checked. Frames are indexed from 0, and an "end" is the index after a frame.
struct Wal {
    /// The file, with any frames that are out of place moved back.
    original: BadSectorReader,
    shifts: Vec<Shift>,
    /// The file with the pages of mended frames put right.
    mended: Source,
    frames: Frames,
    database: Database,
    /// The `-shm` file, if it describes this WAL.
    shm: Option<Shm>,
    /// Whether the `-shm` file describes a later generation of this WAL.
    is_superseded: bool,
    /// Whether the database and the WAL are a live snapshot, so that the counts in `shm` are exact.
    is_snapshot: bool,
    is_damaged: bool,
    salvaging: bool,
    /// Where each committed transaction ends, those behind damage included.
    commit_ends: Vec<usize>,
    /// The end of the last commit that SQLite would keep.
    sqlite_end: usize,
    /// The end of the frames that are shown as records.
    listed_end: usize,
    /// The end of the commit that recovery is asked to reach.
    wanted_end: usize,
    /// The frames that recovery takes its pages from.
    applied: Range<usize>,
    owners: OnceLock<Option<FrameOwners>>,
}

pub fn has_magic(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|&magic| u32::from_be_bytes(magic) & !1 == MAGIC)
}

/// Warns if the `-shm` file of a database with no WAL remembers commits.
pub fn warn_if_missing(disk: &dyn ReadDisk, names: &FileNames, info: &mut LogInfo) {
    let path = names.side_file(SHM);
    if let Some(shm) = Shm::read(disk, &path, info).filter(|shm| shm.pending() > 0) {
        let frames = words::count(shm.pending(), "committed frame");
        let says = format!(
            "the -shm file knows of {frames} not yet in the database, but the WAL is missing or empty"
        );
        info.findings.push(codes::MISSING_WAL.says(says).in_file(&path));
    }
}

pub(super) fn read(opening: &mut Opening<'_>, source: &Source) -> Result<Option<Box<dyn Listing>>> {
    let Opening { disk, located, names, options, database, is_in_use, info, removals } = opening;
    if source.size()? == 0 {
        names.iter().for_each(|names| warn_if_missing(*disk, names, info));
        return Ok(None);
    }
    let shm_path = names.as_ref().map(|names| names.side_file(SHM));
    // Read before the WAL is measured, so that a live writer's next commit does not look lost.
    let shm = shm_path.as_ref().and_then(|path| Shm::read(*disk, path, info));
    let mut reader = BadSectorReader::with_progress(source.clone(), options.progress.as_ref())?;
    info.size = reader.size();
    if let Some(path) =
        shm_path.filter(|_| !info.findings.iter().any(|it| it.is(UNREADABLE_SIDE_FILE)))
    {
        if located.companions.contains(&path) {
            removals.push(path);
        } else if shm.is_some() && !*is_in_use {
            let says = "the -shm file could not be read at first, so it is left in place";
            info.findings.push(UNREADABLE_SIDE_FILE.says(says).in_file(&path));
        }
    }
    removals.push(located.log.clone());

    let stored: Header = parse(&reader.read_vec(0, HEADER_LEN)?).unwrap_or_default();
    if stored.is_valid() && stored.version != VERSION && reader.size() > HEADER_LEN {
        let message = format!("the WAL's format is version {}, not {VERSION}", stored.version);
        let advice = "Use a newer walmend, or the SQLite that wrote it.";
        return Err(Error::new(ErrorKind::Unsupported, message, advice).in_file(source.path()));
    }
    let header = if stored.is_valid() { Some(stored) } else { header::infer(&reader, &stored)? };
    let Some(header) = header else {
        info.findings.push(findings::headerless(&reader, shm.as_ref(), options.salvage));
        return Ok(None);
    };

    let is_superseded = shm.is_some_and(|shm| shm.is_of_later_generation(header.salts));
    let mut shm = shm.filter(|shm| shm.salts == header.salts);
    let (mut frames, mut shifts) = (Frames::read(&reader, header)?, Vec::new());
    if let Some((realigned, found)) = shift::realign(&reader, &frames)? {
        info.findings.extend(unreadable_from(&reader, 0));
        (reader, shifts) = (realigned, found);
        frames = Frames::read(&reader, header)?;
    }
    if let Some(shm) = &mut shm
        && let Some(end) = frames.end_before_padding(&reader, shm)?
    {
        shm.committed = end as u32;
    }
    frames.mend(&reader, database, shm.as_ref())?;
    let mut wal = Wal {
        mended: patched(&reader, frames.patches()),
        original: reader,
        shifts,
        is_superseded,
        is_snapshot: options.is_snapshot && options.data.is_none(),
        is_damaged: false,
        frames,
        database: database.clone(),
        shm,
        salvaging: options.salvage,
        commit_ends: Vec::new(),
        sqlite_end: 0,
        listed_end: 0,
        wanted_end: 0,
        applied: 0..0,
        owners: OnceLock::new(),
    };
    wal.diagnose(stored.is_valid(), options.until, info)?;
    if !*is_in_use {
        wal.check_pairing(info)?;
    }
    wal.describe(info);
    Ok(Some(Box::new(wal)))
}

impl Wal {
    fn committed_end(&self) -> usize {
        self.commit_ends.last().map_or(0, |&end| end)
    }

    /// The fewest pages that any commit leaves. A checkpoint may pass over those beyond.
    fn smallest_size(&self) -> u32 {
        self.commit_ends.iter().map(|&end| self.frames.db_pages_at(end)).min().unwrap_or(0)
    }

    /// The page of frame `index`, as mended. A sector that cannot be read is an error.
    fn page_of(&self, index: usize) -> Result<Vec<u8>> {
        let header = &self.frames.header;
        read_exactly(&self.mended, header.page_at(index), header.page_size)
    }

    /// Whether the frame's page is lost to a sector that opening could not read.
    fn is_unreadable(&self, index: usize) -> bool {
        !self.frames.all[index].state.is_known()
            && self.original.unreadable_in(self.frames.header.bytes_of(index..index + 1)).is_some()
    }

    fn describe(&self, info: &mut LogInfo) {
        let header = &self.frames.header;
        let committed = self.committed_end();
        let stale = self.frames.all[self.listed_end..].iter().filter(|it| it.state == State::Stale);
        // The frames after the last commit may yet be overwritten.
        info.settled_lsn = Some(self.last_lsn_of(committed));
        info.last_lsn = self.last_lsn_of(self.listed_end);
        info.generation = Some(format!("{:08x}", header.salts[1]));
        info.details = vec![
            ("page_size", header.page_size.into()),
            ("checksum_order", if header.is_big_endian() { "big" } else { "little" }.into()),
            ("checkpoint_sequence", header.checkpoint_sequence.into()),
            ("salts", format!("{:08x} {:08x}", header.salts[0], header.salts[1]).into()),
            ("frames", self.frames.all.len().into()),
            ("committed_frames", committed.into()),
            ("stale_frames", stale.count().into()),
            ("database_pages", (committed > 0).then(|| self.frames.db_pages_at(committed)).into()),
            ("shm_committed_frames", self.shm.map(|shm| shm.committed).into()),
            ("shm_checkpointed_frames", self.shm.map(|shm| shm.checkpointed).into()),
        ];
    }
}
