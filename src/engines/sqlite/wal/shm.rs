//! The header of the `-shm` file. The file is never synced, so after a crash its counts may be too
//! low, but never too high.

use std::ops::Range;
use std::path::Path;

use binrw::BinRead;

use super::checksum::{self, Checksum};
use super::layout::Salts;
use crate::disk::{ReadDisk, Source};
use crate::engines::sqlite::read::parse;
use crate::error::Result;
use crate::logs::LogInfo;
use crate::record::codes::UNREADABLE_SIDE_FILE;

/// The header is stored twice.
const COPY_LEN: usize = 48;
const SUMMED_LEN: usize = 40;
const LEN: usize = 136;
/// They hold nothing. On Windows they cannot be read while a writer has them locked.
const LOCK_BYTES: Range<usize> = 120..128;
/// Salts that were drawn anew fall this close by chance once in a million times.
const MAX_GENERATIONS: u32 = 4096;

#[derive(BinRead, Debug, Clone, Copy)]
#[cfg_attr(target_endian = "little", br(little))]
#[cfg_attr(target_endian = "big", br(big))]
pub struct Shm {
    #[br(pad_before = 12)]
    is_initialised: u8,
    /// 1 stands for 65536.
    #[br(pad_before = 1)]
    stored_page_size: u16,
    /// The number of frames up to the last commit that readers were told of.
    pub committed: u32,
    /// The database's size in pages at that commit.
    pub db_pages: u32,
    /// The checksum of that commit's last frame.
    pub last_checksum: Checksum,
    #[br(big)]
    pub salts: Salts,
    header_checksum: Checksum,
    /// The number of frames that a finished checkpoint has copied.
    #[br(pad_before = COPY_LEN)]
    pub checkpointed: u32,
    /// For each reader's slot, the number of frames that its readers see. The first is not used.
    pub read_marks: [u32; 5],
    /// The number of frames that a checkpoint has set out to copy.
    #[br(pad_before = 8)]
    pub attempted: u32,
}

impl Shm {
    /// `None` if the file is absent, unreadable or caught in mid-change. An unreadable one is reported.
    pub fn read(disk: &dyn ReadDisk, path: &Path, info: &mut LogInfo) -> Option<Self> {
        let bytes = read_start(disk, path).unwrap_or_else(|error| {
            info.findings.push(UNREADABLE_SIDE_FILE.says(error.message()).in_file(path));
            None
        })?;
        Self::parse(&bytes)
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        parse::<Self>(bytes).filter(|shm| {
            shm.is_initialised == 1
                && bytes[..COPY_LEN] == bytes[COPY_LEN..2 * COPY_LEN]
                && shm.header_checksum
                    == checksum::of_bytes(&bytes[..SUMMED_LEN], cfg!(target_endian = "big"))
        })
    }

    pub fn page_size(&self) -> u32 {
        if self.stored_page_size == 1 { 65536 } else { self.stored_page_size.into() }
    }

    /// Whether it is from after the WAL with `salts` was restarted, which adds 1 to the first salt.
    pub fn is_of_later_generation(&self, salts: Salts) -> bool {
        (1..=MAX_GENERATIONS).contains(&self.salts[0].wrapping_sub(salts[0]))
    }

    /// How many committed frames it does not know to be in the database.
    pub fn pending(&self) -> u64 {
        self.committed.saturating_sub(self.checkpointed).into()
    }
}

/// The part of the file that is evidence; `None` if the file is absent.
pub fn read_start(disk: &dyn ReadDisk, path: &Path) -> Result<Option<Vec<u8>>> {
    Source::open_if_present(disk, path)?.map(|source| start_of(&source)).transpose()
}

/// Whether `source` begins with the sound header of a `-shm` file.
pub fn is_shm(source: &Source) -> Result<bool> {
    Ok(Shm::parse(&start_of(source)?).is_some())
}

pub fn start_of(source: &Source) -> Result<Vec<u8>> {
    let mut start = source.read_vec(0, LOCK_BYTES.start)?;
    let rest = source.read_vec(LOCK_BYTES.end as u64, LEN - LOCK_BYTES.end)?;
    if !rest.is_empty() {
        start.resize(LOCK_BYTES.end, 0);
        start.extend(rest);
    }
    Ok(start)
}
