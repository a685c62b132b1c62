//! Writes and resizes gathered in memory: each byte is kept once, and neighbours merge.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{LockedFile, Source};
use crate::error::Result;

const PAGE: usize = 4096;
/// Merged writes are handed on at about this length, so that they stay in the cache.
const LONGEST_RUN: usize = 256 << 10;

#[derive(Clone)]
struct Page {
    /// A bit for each byte that was written.
    written: [u64; PAGE / 64],
    bytes: [u8; PAGE],
}

impl Page {
    #[inline]
    fn mark(&mut self, range: Range<usize>, is_written: bool) {
        if range.len() == PAGE {
            return self.written.fill(if is_written { u64::MAX } else { 0 });
        }
        for word in range.start / 64..range.end.div_ceil(64) {
            let low = range.start.saturating_sub(word * 64);
            let high = (range.end - word * 64).min(64);
            let bits = (u64::MAX >> (64 - high)) & (u64::MAX << low);
            if is_written { self.written[word] |= bits } else { self.written[word] &= !bits }
        }
    }

    /// The first byte from `from` on whose bit is as given, or the end of the page.
    fn next(&self, from: usize, is_written: bool) -> usize {
        let found = (from / 64..PAGE / 64).find_map(|word| {
            let bits = if is_written { self.written[word] } else { !self.written[word] };
            let bits = bits & (u64::MAX << from.saturating_sub(word * 64));
            (bits != 0).then(|| word * 64 + bits.trailing_zeros() as usize)
        });
        found.unwrap_or(PAGE)
    }

    fn runs(&self) -> impl Iterator<Item = Range<usize>> + '_ {
        let (mut end, is_full) = (0, self.written == [u64::MAX; PAGE / 64]);
        std::iter::from_fn(move || {
            if is_full {
                return (std::mem::replace(&mut end, PAGE) == 0).then_some(0..PAGE);
            }
            let start = self.next(end, true);
            end = self.next(start, false);
            (start < end).then_some(start..end)
        })
    }
}

/// Changes to one file, in the order they were added.
#[derive(Clone, Default)]
pub struct WriteSet {
    pages: FxHashMap<u64, Box<Page>>,
    /// Pages of an earlier batch, kept because fresh memory is slow to touch.
    spare: Vec<Box<Page>>,
    /// Where the furthest write ends.
    reach: u64,
    /// The shortest length that was set, and the last.
    lengths: Option<(u64, u64)>,
}

impl WriteSet {
    #[inline]
    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let at = (offset % PAGE as u64) as usize;
            let (piece, rest) = bytes.split_at(bytes.len().min(PAGE - at));
            let page = self.pages.entry(offset / PAGE as u64).or_insert_with(|| {
                let mut page = self.spare.pop().unwrap_or_else(blank_page);
                page.written.fill(0);
                page
            });
            page.bytes[at..][..piece.len()].copy_from_slice(piece);
            page.mark(at..at + piece.len(), true);
            (offset, bytes) = (offset + piece.len() as u64, rest);
            self.reach = self.reach.max(offset);
        }
    }

    pub fn resize(&mut self, length: u64) {
        if length < self.reach {
            let (last, kept) = (length / PAGE as u64, (length % PAGE as u64) as usize);
            self.pages.retain(|&number, _| number <= last);
            if let Some(page) = self.pages.get_mut(&last) {
                page.mark(kept..PAGE, false);
            }
            self.reach = length;
        }
        self.lengths = Some((self.cut().min(length), length));
    }

    /// The offset from which the file's present content is dropped; `u64::MAX` if none is.
    pub fn cut(&self) -> u64 {
        self.lengths.map_or(u64::MAX, |(shortest, _)| shortest)
    }

    /// The length that a file of `size` bytes has afterwards.
    pub fn size_after(&self, size: u64) -> u64 {
        self.lengths.map_or(size, |(_, last)| last).max(self.reach)
    }

    /// The bytes of memory in use.
    #[inline]
    pub fn memory(&self) -> usize {
        self.pages.len() * size_of::<Page>()
    }

    pub fn clear(&mut self) {
        self.spare.extend(self.pages.drain().map(|(_, page)| page));
        (self.reach, self.lengths) = (0, None);
    }

    /// Visits the written bytes in order of offset, merged into runs of bounded length.
    pub fn for_each_run(&self, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let mut pages: Vec<_> = self.pages.iter().collect();
        pages.sort_unstable_by_key(|(number, _)| **number);
        let longest = (pages.len() * PAGE).min(LONGEST_RUN + PAGE);
        let (mut start, mut run) = (0, Vec::with_capacity(longest));
        for (number, page) in pages {
            for bytes in page.runs() {
                let offset = number * PAGE as u64 + bytes.start as u64;
                if offset != start + run.len() as u64 || run.len() >= LONGEST_RUN {
                    if !run.is_empty() {
                        visit(start, &run)?;
                    }
                    start = offset;
                    run.clear();
                }
                run.extend_from_slice(&page.bytes[bytes]);
            }
        }
        if run.is_empty() { Ok(()) } else { visit(start, &run) }
    }

    /// Makes the changes, without a sync.
    pub fn apply(&self, file: &LockedFile) -> Result<()> {
        let size = file.size()?;
        if self.cut() < size {
            file.set_size(self.cut())?;
        }
        self.for_each_run(|offset, bytes| file.write_all(bytes, offset))?;
        let length = self.size_after(size);
        if file.size()? == length { Ok(()) } else { file.set_size(length) }
    }

    /// Fills `buffer` with what `file` would hold at `offset` afterwards, or zeros past its end.
    pub fn read_over(&self, file: &Source, buffer: &mut [u8], offset: u64) -> Result<()> {
        let kept = self.cut().saturating_sub(offset).min(buffer.len() as u64) as usize;
        file.read_padded(&mut buffer[..kept], offset)?;
        buffer[kept..].fill(0);
        let end = offset + buffer.len() as u64;
        for number in offset / PAGE as u64..end.div_ceil(PAGE as u64) {
            let Some(page) = self.pages.get(&number) else { continue };
            let base = number * PAGE as u64;
            for run in page.runs() {
                let (from, to) =
                    (offset.max(base + run.start as u64), end.min(base + run.end as u64));
                if from < to {
                    buffer[(from - offset) as usize..(to - offset) as usize]
                        .copy_from_slice(&page.bytes[(from - base) as usize..(to - base) as usize]);
                }
            }
        }
        Ok(())
    }
}

fn blank_page() -> Box<Page> {
    Box::new(Page { written: [0; PAGE / 64], bytes: [0; PAGE] })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{Disk, RealDisk};

    #[test]
    fn gives_the_same_file_as_making_each_change_in_turn() {
        let folder = tempfile::tempdir().unwrap();
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut plain = vec![0xee; random.usize(..3 * PAGE)];
            let path = folder.path().join(seed.to_string());
            let file = LockedFile::new(&path, RealDisk.create(&path, Default::default()).unwrap());
            file.write_all(&plain, 0).unwrap();
            let mut writes = WriteSet::default();
            for turn in 0..random.u8(..12) {
                let at = random.usize(..4 * PAGE) & [!0, !63, !4095][random.usize(..3)];
                if random.u8(..4) == 0 {
                    plain.resize(at, 0);
                    writes.resize(at as u64);
                } else {
                    let end = at + [1, 64, PAGE, random.usize(1..2 * PAGE)][random.usize(..4)];
                    plain.resize(plain.len().max(end), 0);
                    plain[at..end].fill(turn + 1);
                    writes.write(at as u64, &plain[at..end]);
                }
            }
            let from = random.usize(..=plain.len());
            let mut seen = vec![1; plain.len() - from];
            writes.read_over(&file, &mut seen, from as u64).unwrap();
            assert!(seen == plain[from..], "seed {seed}");
            writes.apply(&file).unwrap();
            assert!(std::fs::read(&path).unwrap() == plain, "seed {seed}");
        }
    }

    #[test]
    fn overwritten_bytes_are_written_once_and_neighbours_merge() {
        let mut writes = WriteSet::default();
        for offset in [4090, 4098, 4090, 4082, 9000] {
            writes.write(offset, &[7; 8]);
        }
        let mut runs = Vec::new();
        let note = |offset, bytes: &[u8]| {
            runs.push((offset, bytes.len()));
            Ok(())
        };
        writes.for_each_run(note).unwrap();
        assert_eq!(runs, [(4082, 24), (9000, 8)]);
    }
}
