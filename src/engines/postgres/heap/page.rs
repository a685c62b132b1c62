//! What is known of the tuples on one page.
//!
//! Pruning never moves a tuple to another slot, and whatever refills a slot is logged. So a page is
//! kept as a list of slots, and the records that only free space are not followed.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::engines::postgres::heap_page::{HeapTuple, Hint, Stamp, extent, is_heap_page, slots};
use crate::engines::postgres::layout::{PAGE, Xid};
use crate::record::Lsn;

/// `MaxHeapTuplesPerPage`.
const MAX_SLOTS: u16 = 291;
/// A page's room grows by these. To double it for one more tuple would halve the pages that fit in memory.
const SPARE_SLOTS: usize = 12;
const SPARE_BYTES: usize = 1024;

/// How well a tuple is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Knowledge {
    Certain,
    /// It was there before a hole, whose records may have put another in its place.
    Uncertain,
    /// The columns of its key are known, and the others read as NULL.
    KeyOnly,
    /// Neither the WAL nor a copy of its page has it.
    Missing,
    /// Its bytes make no sense.
    Damaged,
}

impl Knowledge {
    pub const ALL: [Self; 5] =
        [Self::Certain, Self::Uncertain, Self::KeyOnly, Self::Missing, Self::Damaged];

    pub fn is_whole(self) -> bool {
        matches!(self, Self::Certain | Self::Uncertain)
    }
}

/// The stamps are kept in parts, so that it takes 20 bytes and not 24.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Slot {
    pub knowledge: Knowledge,
    xids: [Xid; 2],
    hints: [Hint; 2],
    start: u32,
    length: u16,
}

impl Slot {
    /// Its `xmin` and its `xmax`.
    #[inline]
    pub fn stamps(&self) -> [Stamp; 2] {
        [0, 1].map(|index| Stamp { xid: self.xids[index], hint: self.hints[index] })
    }

    #[inline]
    fn room(&self) -> Range<usize> {
        self.start as usize..self.start as usize + usize::from(self.length)
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Page {
    /// Whether a slot that is not listed is empty. Otherwise no record has filled it, and a copy of
    /// the page may have its tuple.
    pub is_whole: bool,
    /// Whether its image made no sense.
    pub is_damaged: bool,
    /// The last record that brought it up to date.
    pub lsn: Lsn,
    slots: Vec<Option<Slot>>,
    #[serde(skip)]
    pub tails: Vec<u8>,
    /// How many bytes of `tails` belong to no slot any more.
    waste: usize,
    /// The slot whose tuple was last deleted or replaced, or 0.
    last_ended: u16,
    /// The part of the waste that was last given up.
    vacant: Range<usize>,
}

impl Page {
    pub fn clear(&mut self, is_whole: bool) {
        self.slots.clear();
        self.tails.clear();
        (self.is_whole, self.is_damaged, self.waste, self.vacant) = (is_whole, false, 0, 0..0);
    }

    /// Takes the place of all that was known. `None` stands for an image that cannot be restored.
    pub fn replace(&mut self, image: Option<&[u8]>) {
        self.clear(true);
        let Some(image) = image.filter(|it| is_heap_page(it) || it.iter().all(|&byte| byte == 0))
        else {
            self.is_damaged = true;
            return;
        };
        let (count, length) = extent(image);
        self.slots.reserve_exact(count.min(MAX_SLOTS.into()) + 1 + SPARE_SLOTS);
        // An update adds a tuple before the one that it replaces can go.
        self.tails.reserve_exact(length.min(image.len()) + length.min(image.len()) / count.max(1));
        for (number, tuple) in slots(image) {
            // Tuples that overlap could take far more room than their page.
            match tuple.filter(|it| self.tails.len() + it.tail.len() <= image.len()) {
                Some(it) => self.fill(number, Knowledge::Certain, [it.xmin, it.xmax], &[it.tail]),
                None => self.fill(number, Knowledge::Damaged, [Stamp::NONE; 2], &[]),
            }
        }
    }

    #[inline]
    pub fn slot(&self, number: u16) -> Option<&Slot> {
        self.slots.get(usize::from(number))?.as_ref()
    }

    /// What is known of a tuple that a record names, and that has no slot here.
    #[inline]
    pub fn knowledge_of_unlisted(&self) -> Knowledge {
        if self.is_damaged { Knowledge::Damaged } else { Knowledge::Missing }
    }

    /// Notes that `xid` has deleted or replaced the tuple in a slot. The tuple that was ended before
    /// it gives up its room if `has_committed` says so of its `xmax`: nothing can change it again.
    #[inline]
    pub fn end(&mut self, number: u16, xid: Xid, has_committed: impl FnOnce(Stamp) -> bool) {
        if let Some(Some(slot)) = self.slots.get_mut(usize::from(number)) {
            (slot.xids[1], slot.hints[1]) = (xid, Hint::None);
        }
        let earlier = std::mem::replace(&mut self.last_ended, number);
        if let Some(Some(slot)) = self.slots.get_mut(usize::from(earlier))
            && slot.xids[1] != xid
            && slot.knowledge == Knowledge::Certain
            && has_committed(slot.stamps()[1])
        {
            self.vacant = slot.room();
            self.waste += self.vacant.len();
            (slot.knowledge, slot.start, slot.length) = (Knowledge::Missing, 0, 0);
        }
    }

    pub fn slots_mut(&mut self) -> impl Iterator<Item = &mut Slot> {
        self.slots.iter_mut().flatten()
    }

    #[inline]
    pub fn tail(&self, slot: &Slot) -> &[u8] {
        self.tails.get(slot.room()).unwrap_or_default()
    }

    /// Each slot that is not empty. The tuple has no bytes unless it is known whole.
    pub fn tuples(&self) -> impl Iterator<Item = (u16, Knowledge, HeapTuple<'_>)> {
        self.slots.iter().zip(0..).filter_map(|(slot, number)| {
            let slot = slot.as_ref()?;
            let [xmin, xmax] = slot.stamps();
            let tuple = HeapTuple { xmin, xmax, tail: self.tail(slot) };
            Some((number, slot.knowledge, tuple))
        })
    }

    /// Puts a tuple in a slot. Its tail is `pieces`, joined.
    #[inline]
    pub fn fill(
        &mut self,
        number: u16,
        knowledge: Knowledge,
        stamps: [Stamp; 2],
        pieces: &[&[u8]],
    ) {
        let length: usize = pieces.iter().map(|piece| piece.len()).sum();
        if !(1..=MAX_SLOTS).contains(&number) {
            self.is_damaged = true;
            return;
        } else if length > PAGE as usize {
            return self.fill(number, Knowledge::Damaged, stamps, &[]);
        }
        let index = usize::from(number);
        if self.slots.len() <= index {
            if self.slots.capacity() <= index {
                self.slots.reserve_exact(index - self.slots.len() + SPARE_SLOTS.max(index / 4));
            }
            self.slots.resize(index + 1, None);
        }
        let old = self.slots[index].take().map_or(0..0, |it| it.room());
        self.waste += old.len();
        let room = match () {
            () if length <= old.len() => Some(old),
            () if length <= self.vacant.len() => Some(std::mem::take(&mut self.vacant)),
            () => None,
        };
        let start = match room {
            Some(room) => self.overwrite(room.start, pieces),
            None => self.append(length, pieces),
        };
        let (xids, hints) = (stamps.map(|it| it.xid), stamps.map(|it| it.hint));
        self.slots[index] =
            Some(Slot { knowledge, xids, hints, start: start as u32, length: length as u16 });
    }

    /// Gives `start`, where there is enough waste.
    #[inline]
    fn overwrite(&mut self, start: usize, pieces: &[&[u8]]) -> usize {
        let mut at = start;
        for piece in pieces {
            self.tails[at..][..piece.len()].copy_from_slice(piece);
            at += piece.len();
        }
        self.waste -= at - start;
        start
    }

    /// Gives where the pieces start.
    #[inline]
    fn append(&mut self, length: usize, pieces: &[&[u8]]) -> usize {
        if self.waste > PAGE as usize / 2 {
            self.compact();
        }
        let start = self.tails.len();
        if start + length > self.tails.capacity() {
            self.tails.reserve_exact(length + SPARE_BYTES.max(start / 8));
        }
        pieces.iter().for_each(|piece| self.tails.extend_from_slice(piece));
        start
    }

    fn compact(&mut self) {
        let mut tails = Vec::with_capacity(self.tails.capacity());
        for slot in self.slots.iter_mut().flatten() {
            let start = std::mem::replace(&mut slot.start, tails.len() as u32) as usize;
            tails.extend_from_slice(&self.tails[start..][..slot.length.into()]);
        }
        (self.tails, self.waste, self.vacant) = (tails, 0, 0..0);
    }

    /// The memory that it takes.
    #[inline]
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.tails.capacity() + self.slots.capacity() * size_of::<Slot>()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Even xids commit.
    #[test]
    fn only_a_tuple_whose_end_has_committed_gives_up_its_room() {
        let (mut random, mut given_up) = (fastrand::Rng::with_seed(1), 0);
        let (mut page, mut model) = (Page::default(), BTreeMap::new());
        for xid in 3..5000 {
            let number = random.u16(1..30);
            if random.bool() {
                let tail = Vec::from_iter((0..random.usize(1..300)).map(|_| random.u8(..)));
                page.fill(number, Knowledge::Certain, [Stamp::of(xid), Stamp::NONE], &[&tail]);
                model.insert(number, (tail, false));
            } else {
                page.end(number, xid, |xmax| xmax.xid != 0 && xmax.xid % 2 == 0);
                model.entry(number).and_modify(|(_, is_dead)| *is_dead |= xid % 2 == 0);
            }
            assert_eq!(page.tuples().count(), model.len());
            for (number, knowledge, tuple) in page.tuples() {
                let (tail, is_dead) = &model[&number];
                match knowledge {
                    Knowledge::Certain => assert_eq!(tuple.tail, tail),
                    other => assert_eq!((other, is_dead), (Knowledge::Missing, &true)),
                }
                given_up += usize::from(knowledge == Knowledge::Missing);
            }
            let used: usize = page.tuples().map(|it| it.2.tail.len()).sum();
            assert_eq!(used + page.waste, page.tails.len());
        }
        assert!(given_up > 0);
    }
}
