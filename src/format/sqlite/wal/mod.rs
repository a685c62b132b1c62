//! SQLite's write-ahead log, as a redo log.

mod checkpoint;
mod checksum;
mod frames;
mod header;
mod layout;
mod mend;
mod pairing;
mod records;
mod salvage;
mod shm;
mod verdict;

use std::ops::Range;
use std::path::Path;

use self::frames::{Frames, State};
use self::layout::{HEADER, Header, MAGIC, VERSION};
use self::shm::Shm;
use super::database::Database;
use super::locate::{SHM, WAL, without_suffix};
use super::{Listing, Opening, codes, parse, patched};
use crate::disk::{ReadDisk, Source, with_suffix};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{LogInfo, Medium};
use crate::record::Finding;
use crate::words;

/// A WAL that has been checked. Every position is a frame index, from 0.
struct Wal {
    original: Medium,
    /// The file with the pages of mended frames put right.
    mended: Medium,
    frames: Frames,
    database: Database,
    /// The `-shm` file, if it speaks of this WAL.
    shm: Option<Shm>,
    salvaging: bool,
    /// Where each committed transaction ends, those behind damage included.
    ends: Vec<usize>,
    /// How many frames are shown as records.
    listed: usize,
    /// The end of the commit that recovery is asked to reach.
    wanted: usize,
    /// The frames that recovery takes its pages from.
    applied: Range<usize>,
}

pub fn has_magic(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|&magic| u32::from_be_bytes(magic) & !1 == MAGIC)
}

/// A warning if the `-shm` file of a database with no WAL remembers commits.
pub fn check_absence(disk: &dyn ReadDisk, database: &Path) -> Result<Option<Finding>> {
    let shm = Shm::read(disk, &with_suffix(database, SHM))?;
    Ok(shm.filter(|shm| shm.pending() > 0).map(|shm| {
        let frames = words::count(shm.pending(), "committed frame");
        codes::MISSING_WAL.says(format!(
            "the -shm file knows of {frames} not yet in the database, but the WAL is missing or empty"
        ))
    }))
}

pub(super) fn read(opening: &mut Opening<'_>, source: &Source) -> Result<Option<Box<dyn Listing>>> {
    let Opening { disk, located, options, database, info, removals } = opening;
    let stem = without_suffix(&located.log, WAL);
    let shm_path = stem.as_ref().map(|stem| with_suffix(stem, SHM));
    // Read before the WAL is measured, so that a live writer's next commit does not look lost.
    let shm = shm_path.as_ref().map(|path| Shm::read(*disk, path)).transpose()?.flatten();
    let medium = Medium::new(source.clone())?;
    info.size = medium.size();
    if medium.size() == 0 {
        info.findings.extend(stem.map(|stem| check_absence(*disk, &stem)).transpose()?.flatten());
        return Ok(None);
    }
    removals.extend(shm_path.filter(|path| located.companions.contains(path)));
    removals.push(located.log.clone());

    let stored: Header = parse(&medium.read_vec(0, HEADER)?).unwrap_or_default();
    if stored.is_sound() && stored.version != VERSION && medium.size() > HEADER {
        let message = format!("the WAL's format is version {}, not {VERSION}", stored.version);
        let advice = "Use a newer walmend, or the SQLite that wrote it.";
        return Err(Error::new(ErrorKind::Unsupported, message, advice).in_file(source.path()));
    }
    let header = if stored.is_sound() { Some(stored) } else { header::infer(&medium, &stored)? };
    let Some(header) = header else {
        info.findings.push(verdict::headless(&medium, shm.as_ref(), options.salvage));
        return Ok(None);
    };

    let shm = shm.filter(|shm| shm.salts == header.salts);
    let mut frames = Frames::read(&medium, header, options.watch.as_deref())?;
    frames.mend(&medium, database, shm.as_ref())?;
    let mut wal = Wal {
        mended: patched(&medium, frames.patches())?,
        original: medium,
        frames,
        database: database.clone(),
        shm,
        salvaging: options.salvage,
        ends: Vec::new(),
        listed: 0,
        wanted: 0,
        applied: 0..0,
    };
    wal.judge(stored.is_sound(), options.until, info)?;
    wal.describe(info);
    Ok(Some(Box::new(wal)))
}

impl Wal {
    fn medium(&self) -> &Medium {
        if self.salvaging { &self.mended } else { &self.original }
    }

    fn describe(&self, info: &mut LogInfo) {
        let header = &self.frames.header;
        let committed = self.ends.last().map_or(0, |&end| end);
        let stale = self.frames.all[self.listed..].iter().filter(|it| it.state == State::Foreign);
        info.page_size = Some(header.page_size);
        info.last_lsn = self.last_lsn_of(self.listed);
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
