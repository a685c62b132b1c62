//! Tells whether a file still has the content it had.

use std::ops::Range;

use binrw::binrw;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::disk::Source;
use crate::error::Result;
use crate::format::Progress;

pub const BLOCK: u64 = 256 << 10;

/// A file's length, and the sum of its blocks' hashes. A sum, so that after a small change to a
/// large file only the changed blocks are read again.
#[binrw]
#[brw(little)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint {
    pub size: u64,
    pub sum: u64,
}

impl Fingerprint {
    pub fn of(file: &Source, progress: Option<&Progress>) -> Result<Self> {
        let size = file.size()?;
        progress.inspect(|progress| progress.begin(size.div_ceil(BLOCK)));
        let blocks = file.data_blocks(BLOCK)?.map(|block| block.start / BLOCK);
        Ok(Self { size, sum: sum_of(file, blocks, progress)? })
    }
}

/// The share of the numbered blocks in a fingerprint. Zeros add nothing, so holes can be skipped.
pub fn sum_of(
    file: &Source,
    blocks: impl Iterator<Item = u64>,
    progress: Option<&Progress>,
) -> Result<u64> {
    let size = file.size()?;
    let mut buffer = vec![0; BLOCK.min(size) as usize];
    let mut sum: u64 = 0;
    for number in blocks {
        let bytes = &mut buffer[..size.saturating_sub(number * BLOCK).min(BLOCK) as usize];
        file.read_exact(bytes, number * BLOCK)?;
        if bytes.iter().any(|&byte| byte != 0) {
            sum = sum.wrapping_add(xxh3_64_with_seed(bytes, number));
        }
        progress.map_or(Ok(()), |progress| progress.advance(1))?;
    }
    Ok(sum)
}

/// The numbers of the blocks that hold `bytes`.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}
