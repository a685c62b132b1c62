//! Tells whether a file still has the content it had.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use binrw::binrw;
use rangemap::RangeSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::disk::Source;
use crate::error::{Error, Result};
use crate::parallel::{Flow, default_threads, fill_in_parallel, go_on_if};
use crate::progress::Progress;

pub const BLOCK: u64 = 256 << 10;
/// A smaller file is hashed within a millisecond.
const MIN_BACKGROUND: u64 = 4 << 20;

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
    /// Stands for a file that does not exist. No file has it, so a release that does not know
    /// created files refuses to revert.
    pub const ABSENT: Self = Self { size: 0, sum: 1 };
    /// That of an empty file. It also stands for a folder.
    pub const EMPTY: Self = Self { size: 0, sum: 0 };

    pub fn of(file: &Source, progress: Option<&Progress>) -> Result<Self> {
        Ok(Fingerprinter::new(file)?.finish(&RangeSet::new(), progress)?.0)
    }
}

/// Takes a fingerprint in stages, so that a spare core can begin it. The file must not change.
pub struct Fingerprinter {
    file: Source,
    /// The numbers of the blocks that hold data, and the hashes of the first of them.
    blocks: Vec<u64>,
    hashes: Vec<u64>,
    /// A read that failed during other work.
    failure: Option<Error>,
}

impl Fingerprinter {
    pub fn new(file: &Source) -> Result<Self> {
        let blocks = file.data_blocks(BLOCK)?.map(|block| block.start / BLOCK).collect();
        Ok(Self { file: file.clone(), blocks, hashes: Vec::new(), failure: None })
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// Runs `work`, and hashes blocks of a large file on a second thread until that is done.
    pub fn during<T>(&mut self, work: impl FnOnce() -> T) -> T {
        let left = &self.blocks[self.hashes.len()..];
        let is_small = left.len() as u64 * BLOCK < MIN_BACKGROUND;
        if is_small || self.failure.is_some() || default_threads() == 1 {
            return work();
        }
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let hash = || {
                let hashed = for_each_hash(&self.file, left, 1, |hash| {
                    self.hashes.push(hash);
                    go_on_if(!is_done.load(Relaxed))
                });
                self.failure = hashed.err();
            };
            // If no thread can be started, `finish` does it all.
            let _ = std::thread::Builder::new().spawn_scoped(scope, hash);
            let result = work();
            is_done.store(true, Relaxed);
            result
        })
    }

    /// The fingerprint, and the share that the `chosen` blocks have in its sum.
    pub fn finish(
        mut self,
        chosen: &RangeSet<u64>,
        progress: Option<&Progress>,
    ) -> Result<(Fingerprint, u64)> {
        self.failure.take().map_or(Ok(()), Err)?;
        let left = &self.blocks[self.hashes.len()..];
        progress.inspect(|progress| progress.begin(left.len() as u64));
        for_each_hash(&self.file, left, default_threads(), |hash| {
            self.hashes.push(hash);
            progress.map_or(Ok(()), |progress| progress.advance(1)).and(go_on_if(true))
        })?;
        let (mut sum, mut share) = (0u64, 0u64);
        for (number, &hash) in self.blocks.iter().zip(&self.hashes) {
            sum = sum.wrapping_add(hash);
            share = share.wrapping_add(if chosen.contains(number) { hash } else { 0 });
        }
        Ok((Fingerprint { size: self.file.size()?, sum }, share))
    }
}

/// The share that the numbered `blocks` have in the file's fingerprint. It reads no others.
pub fn share_of(file: &Source, blocks: &RangeSet<u64>) -> Result<u64> {
    let mut fingerprinter = Fingerprinter::new(file)?;
    fingerprinter.blocks.retain(|number| blocks.contains(number));
    Ok(fingerprinter.finish(blocks, None)?.1)
}

/// Gives each numbered block's hash. A block of zeros has the hash 0, so holes can be skipped.
fn for_each_hash(
    file: &Source,
    blocks: &[u64],
    threads: usize,
    mut visit: impl FnMut(u64) -> Flow + Send,
) -> Result<()> {
    let size = file.size()?;
    let hash_block = |index: u64, (bytes, hash): &mut (Vec<u8>, u64)| {
        let number = blocks[index as usize];
        bytes.resize(size.saturating_sub(number * BLOCK).min(BLOCK) as usize, 0);
        file.read_exact(bytes, number * BLOCK)?;
        let is_zero = bytes.iter().all(|&byte| byte == 0);
        *hash = if is_zero { 0 } else { xxh3_64_with_seed(bytes, number) };
        Ok(())
    };
    fill_in_parallel(blocks.len() as u64, threads, hash_block, |(_, hash)| visit(*hash))
}

/// The numbers of the blocks that hold `bytes`.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::sim::SimDisk;

    fn large_file() -> (SimDisk, Source) {
        let (disk, mut bytes) = (SimDisk::new(), vec![0; MIN_BACKGROUND as usize + 1000]);
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        disk.put("file", bytes);
        let file = Source::open(&disk, "file".as_ref()).unwrap();
        (disk, file)
    }

    /// A fingerprinter whose second thread has had `calls` on the disk, if it has one.
    fn begun(disk: &SimDisk, file: &Source, calls: u64) -> Fingerprinter {
        let mut fingerprinter = Fingerprinter::new(file).unwrap();
        let until = disk.looks() + calls;
        fingerprinter.during(|| {
            while default_threads() > 1 && disk.looks() < until {
                std::thread::yield_now();
            }
        });
        fingerprinter
    }

    #[test]
    fn a_fingerprint_is_the_same_however_far_it_was_begun() {
        let (disk, file) = large_file();
        let bytes = disk.get("file").unwrap();
        let hashes = (0..).zip(bytes.chunks(BLOCK as usize));
        let hashes: Vec<u64> = hashes.map(|(seed, block)| xxh3_64_with_seed(block, seed)).collect();
        let sum = |hashes: &[u64]| hashes.iter().fold(0u64, |sum, &hash| sum.wrapping_add(hash));
        let whole = Fingerprint { size: bytes.len() as u64, sum: sum(&hashes) };
        for calls in [0, 5, 18] {
            let chosen = RangeSet::from_iter(std::iter::once(2..9));
            let found = begun(&disk, &file, calls).finish(&chosen, None).unwrap();
            assert_eq!(found, (whole, sum(&hashes[2..9])));
        }
    }

    #[test]
    fn a_read_that_failed_once_in_the_background_is_reported() {
        let (disk, file) = large_file();
        // Listing the blocks and measuring the file take two calls, and then come the reads.
        disk.fail_look_at(disk.looks() + 4);
        assert!(begun(&disk, &file, 4).finish(&RangeSet::new(), None).is_err());
    }
}
