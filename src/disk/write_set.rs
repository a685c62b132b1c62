//! Writes and resizes gathered in memory: each byte is kept once, and neighbours merge.

use rustc_hash::FxHashMap;

use super::{DirtyBytes, LockedFile, Source};
use crate::error::Result;

const PAGE: usize = 4096;
/// Merged writes are handed on at about this length, so that they stay in the cache.
const MAX_RUN: usize = 256 << 10;

#[derive(Clone)]
struct Page {
    written: DirtyBytes,
    bytes: [u8; PAGE],
}

/// Changes to one file, in the order they were added.
#[derive(Clone, Default)]
pub struct WriteSet {
    pages: FxHashMap<u64, Box<Page>>,
    /// Pages of an earlier batch, kept because fresh memory is slow to touch.
    spare: Vec<Box<Page>>,
    /// Where the furthest write ends.
    write_end: u64,
    /// The shortest length that was set, and the last.
    lengths: Option<(u64, u64)>,
}

impl WriteSet {
    #[inline]
    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let at = (offset % PAGE as u64) as usize;
            let (piece, rest) = bytes.split_at(bytes.len().min(PAGE - at));
            let blank = || Box::new(Page { written: DirtyBytes::default(), bytes: [0; PAGE] });
            let entry = self.pages.entry(offset / PAGE as u64);
            let page = entry.or_insert_with(|| self.spare.pop().unwrap_or_else(blank));
            page.bytes[at..][..piece.len()].copy_from_slice(piece);
            page.written.insert(at..at + piece.len());
            (offset, bytes) = (offset + piece.len() as u64, rest);
            self.write_end = self.write_end.max(offset);
        }
    }

    pub fn resize(&mut self, length: u64) {
        if length < self.write_end {
            let (last, kept) = (length / PAGE as u64, (length % PAGE as u64) as usize);
            self.pages.retain(|&number, _| number <= last);
            if let Some(page) = self.pages.get_mut(&last) {
                page.written.truncate(kept);
            }
            self.write_end = length;
        }
        self.lengths = Some((self.cut().min(length), length));
    }

    /// The offset from which the file's present content is dropped; `u64::MAX` if none is.
    pub fn cut(&self) -> u64 {
        self.lengths.map_or(u64::MAX, |(shortest, _)| shortest)
    }

    /// The length that a file of `size` bytes has afterwards.
    pub fn size_after(&self, size: u64) -> u64 {
        self.lengths.map_or(size, |(_, last)| last).max(self.write_end)
    }

    /// The bytes of memory in use.
    #[inline]
    pub fn memory(&self) -> usize {
        self.pages.len() * (size_of::<Page>() + PAGE / 8)
    }

    pub fn clear(&mut self) {
        self.pages.values_mut().for_each(|page| page.written.truncate(0));
        self.spare.extend(self.pages.drain().map(|(_, page)| page));
        (self.write_end, self.lengths) = (0, None);
    }

    /// Visits the written bytes in order of offset, merged into runs of bounded length.
    pub fn for_each_run(&self, mut visit: impl FnMut(u64, &[u8]) -> Result<()>) -> Result<()> {
        let mut pages: Vec<_> = self.pages.iter().collect();
        pages.sort_unstable_by_key(|(number, _)| **number);
        let longest = (pages.len() * PAGE).min(MAX_RUN + PAGE);
        let (mut start, mut run) = (0, Vec::with_capacity(longest));
        for (number, page) in pages {
            for bytes in page.written.runs() {
                let offset = number * PAGE as u64 + bytes.start as u64;
                if offset != start + run.len() as u64 || run.len() >= MAX_RUN {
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
            for run in page.written.runs() {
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
