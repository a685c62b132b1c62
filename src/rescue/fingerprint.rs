//! Tells whether a file still has the content it had.

use std::ops::Range;

use binrw::binrw;
use rangemap::RangeSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::disk::Source;
use crate::error::Result;
use crate::format::{Progress, default_threads, fill_in_parallel, go_on_if};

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
        Ok(Self::with_share(file, &RangeSet::new(), progress)?.0)
    }

    /// The fingerprint, and the share that the numbered `blocks` have in its sum.
    pub fn with_share(
        file: &Source,
        blocks: &RangeSet<u64>,
        progress: Option<&Progress>,
    ) -> Result<(Self, u64)> {
        let (mut sum, mut share) = (0u64, 0u64);
        let data_blocks: Vec<u64> = file.data_blocks(BLOCK)?.map(|it| it.start / BLOCK).collect();
        progress.inspect(|progress| progress.begin(data_blocks.len() as u64));
        for_each_hash(file, &data_blocks, |number, hash| {
            sum = sum.wrapping_add(hash);
            share = share.wrapping_add(if blocks.contains(&number) { hash } else { 0 });
            progress.map_or(Ok(()), |progress| progress.advance(1))
        })?;
        Ok((Self { size: file.size()?, sum }, share))
    }
}

/// The share that the numbered `blocks` have in the file's fingerprint. It reads no others.
pub fn share_of(file: &Source, blocks: &RangeSet<u64>) -> Result<u64> {
    let data_blocks = file.data_blocks(BLOCK)?.map(|block| block.start / BLOCK);
    let chosen: Vec<u64> = data_blocks.filter(|number| blocks.contains(number)).collect();
    let mut share = 0u64;
    for_each_hash(file, &chosen, |_, hash| {
        share = share.wrapping_add(hash);
        Ok(())
    })?;
    Ok(share)
}

/// Gives each numbered block's hash. A block of zeros has the hash 0, so holes can be skipped.
fn for_each_hash(
    file: &Source,
    blocks: &[u64],
    mut visit: impl FnMut(u64, u64) -> Result<()> + Send,
) -> Result<()> {
    let size = file.size()?;
    let hash_block = |index: u64, (bytes, number, hash): &mut (Vec<u8>, u64, u64)| {
        *number = blocks[index as usize];
        bytes.resize(size.saturating_sub(*number * BLOCK).min(BLOCK) as usize, 0);
        file.read_exact(bytes, *number * BLOCK)?;
        let is_zero = bytes.iter().all(|&byte| byte == 0);
        *hash = if is_zero { 0 } else { xxh3_64_with_seed(bytes, *number) };
        Ok(())
    };
    fill_in_parallel(blocks.len() as u64, default_threads(), hash_block, |(_, number, hash)| {
        visit(*number, *hash).and(go_on_if(true))
    })
}

/// The numbers of the blocks that hold `bytes`.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}
