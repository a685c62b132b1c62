//! Keeps the pages: those in use in memory, and the others in a temporary file.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::page::Page;
use crate::disk::{ScratchFile, scratch_file};
use crate::engines::postgres::layout::RelFileLocator;
use crate::error::Result;
use crate::record::Lsn;
use crate::rows::garbled;

/// Room in the file is given out in multiples of this, so that it can be used again.
const UNIT: usize = 4 << 10;

/// A file and a block of it.
pub type PageKey = (RelFileLocator, u32);

enum Entry {
    /// With its place in `frames`.
    InMemory(usize),
    Stored {
        offset: u64,
        length: u32,
        lsn: Lsn,
    },
}

#[derive(Default)]
struct Frame {
    page: Page,
    /// The size with which it counts in `in_memory`.
    counted: usize,
    was_used: bool,
}

pub struct Store {
    entries: FxHashMap<PageKey, Entry>,
    /// Side by side, they stay in the processor's cache.
    frames: Vec<Frame>,
    free_frames: Vec<usize>,
    /// The pages in memory, in the order in which they came there. Some may have gone since.
    queue: VecDeque<PageKey>,
    in_memory: usize,
    limit: usize,
    file: ScratchFile,
    file_length: u64,
    /// The unused places in the file, by their size in units.
    free: FxHashMap<usize, Vec<u64>>,
    buffer: Vec<u8>,
}

impl Store {
    pub fn new(limit: usize) -> Self {
        Self {
            entries: FxHashMap::default(),
            frames: Vec::new(),
            free_frames: Vec::new(),
            queue: VecDeque::new(),
            in_memory: 0,
            limit,
            file: scratch_file(),
            file_length: 0,
            free: FxHashMap::default(),
            buffer: Vec::new(),
        }
    }

    /// Runs `work` on a page, which is blank if it was not here.
    #[inline]
    pub fn with<T>(&mut self, key: PageKey, work: impl FnOnce(&mut Page) -> T) -> Result<T> {
        let frame = match self.entries.get(&key) {
            Some(&Entry::InMemory(place)) => {
                self.frames[place].was_used = true;
                &mut self.frames[place]
            }
            _ => self.bring_in(key)?,
        };
        let outcome = work(&mut frame.page);
        let size = frame.page.size();
        let counted = std::mem::replace(&mut frame.counted, size);
        self.in_memory = self.in_memory + size - counted;
        if self.in_memory > self.limit {
            self.make_room()?;
        }
        Ok(outcome)
    }

    fn bring_in(&mut self, key: PageKey) -> Result<&mut Frame> {
        let page = self.load(key)?;
        let place = self.free_frames.pop().unwrap_or_else(|| {
            self.frames.push(Frame::default());
            self.frames.len() - 1
        });
        self.queue.push_back(key);
        self.entries.insert(key, Entry::InMemory(place));
        self.frames[place].page = page;
        Ok(&mut self.frames[place])
    }

    fn free_frame(&mut self, place: usize) {
        self.in_memory -= std::mem::take(&mut self.frames[place]).counted;
        self.free_frames.push(place);
    }

    fn load(&mut self, key: PageKey) -> Result<Page> {
        let Some(Entry::Stored { offset, length, .. }) = self.entries.get(&key) else {
            return Ok(Page::default());
        };
        self.buffer.resize(*length as usize, 0);
        self.file.read_exact(&mut self.buffer, *offset)?;
        self.free.entry(self.buffer.len().div_ceil(UNIT)).or_default().push(*offset);
        let (page, tails) = postcard::take_from_bytes(&self.buffer).map_err(|_| garbled())?;
        let mut page: Page = page;
        page.tails = tails.to_vec();
        Ok(page)
    }

    /// Of the pages that came first, one that has been used again gets another turn.
    #[cold]
    fn make_room(&mut self) -> Result<()> {
        while self.in_memory > self.limit
            && let Some(key) = self.queue.pop_front()
        {
            let Some(entry) = self.entries.get_mut(&key) else { continue };
            let Entry::InMemory(place) = *entry else { continue };
            let frame = &mut self.frames[place];
            if std::mem::take(&mut frame.was_used) {
                self.queue.push_back(key);
                continue;
            }
            self.buffer.clear();
            let bytes = postcard::to_extend(&frame.page, std::mem::take(&mut self.buffer));
            self.buffer = bytes.map_err(|_| garbled())?;
            self.buffer.extend_from_slice(&frame.page.tails);
            let units = self.buffer.len().div_ceil(UNIT);
            let offset = self.free.get_mut(&units).and_then(Vec::pop).unwrap_or_else(|| {
                self.file_length += (units * UNIT) as u64;
                self.file_length - (units * UNIT) as u64
            });
            self.file.write_all(&self.buffer, offset)?;
            *entry =
                Entry::Stored { offset, length: self.buffer.len() as u32, lsn: frame.page.lsn };
            self.free_frame(place);
        }
        Ok(())
    }

    pub fn contains(&self, key: PageKey) -> bool {
        self.entries.contains_key(&key)
    }

    /// Those of `blocks` that are here, in order.
    pub fn blocks_of(&self, file: RelFileLocator, blocks: Range<u32>) -> Vec<u32> {
        if blocks.len() <= self.entries.len() {
            return blocks.filter(|&block| self.contains((file, block))).collect();
        }
        let keys = self.entries.keys().filter(|it| it.0 == file && blocks.contains(&it.1));
        BTreeSet::from_iter(keys.map(|it| it.1)).into_iter().collect()
    }

    pub fn remove(&mut self, key: PageKey) {
        match self.entries.remove(&key) {
            Some(Entry::InMemory(place)) => self.free_frame(place),
            Some(Entry::Stored { offset, length, .. }) => {
                self.free.entry((length as usize).div_ceil(UNIT)).or_default().push(offset);
            }
            None => {}
        }
    }

    /// Removes the pages that `is_useless` picks by their file and their LSN.
    pub fn remove_if(&mut self, is_useless: impl Fn(RelFileLocator, Lsn) -> bool) {
        let useless = self.entries.iter().filter(|(key, entry)| match entry {
            Entry::InMemory(place) => is_useless(key.0, self.frames[*place].page.lsn),
            Entry::Stored { lsn, .. } => is_useless(key.0, *lsn),
        });
        Vec::from_iter(useless.map(|(&key, _)| key)).into_iter().for_each(|key| self.remove(key));
        self.queue.retain(|key| self.entries.contains_key(key));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::engines::postgres::heap::Knowledge;
    use crate::engines::postgres::heap_page::Stamp;

    #[test]
    fn pages_come_back_from_the_file_as_they_were() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut store, mut model) = (Store::new(50_000), BTreeMap::new());
        for xid in 1..5000 {
            let (block, slot) = (random.u32(..40), random.u16(1..12));
            let key = (RelFileLocator::default(), block);
            let found = store.with(key, |page| {
                page.slot(slot).map(|it| (it.stamps()[0].xid, page.tail(it).to_vec()))
            });
            assert_eq!(found.unwrap().as_ref(), model.get(&(block, slot)));
            if random.u8(..50) == 0 {
                store.remove(key);
                model.retain(|place: &(u32, u16), _| place.0 != block);
                continue;
            }
            let tail = Vec::from_iter((0..random.usize(..900)).map(|_| random.u8(..)));
            let stamps = [Stamp::of(xid), Stamp::NONE];
            store.with(key, |page| page.fill(slot, Knowledge::Certain, stamps, &[&tail])).unwrap();
            model.insert((block, slot), (xid, tail));
            assert!(store.in_memory <= store.limit);
        }
        assert!((1..1 << 20).contains(&store.file_length));
    }
}
