//! A run of decoded entries and the buffer they borrow from. Reused, so that no record allocates.

use std::ops::Range;
use std::path::Path;

use crate::record::{
    Active, Body, Entry, Finding, Kind, Link, Lsn, Other, Read, Record, Resize, Time, TxnId, Update,
};

/// Whether a scan needs the bytes of updates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Images {
    Needed,
    /// A format that has already checked its bytes may leave `before` and `after` out.
    Optional,
}

/// A record in a [`Chunk`], with positions in place of references.
#[derive(Debug, Clone, Copy)]
pub struct Slot {
    pub lsn: Lsn,
    pub txn: TxnId,
    /// An update's or read's offset, a resize's old length, or another record's time (0 for none).
    pub first: u64,
    /// An update's or read's length, a resize's new length, or the length of a list or payload.
    pub second: u64,
    pub offset: u64,
    pub length: u32,
    /// Where the images or payload start in [`Chunk::bytes`], or the list in [`Chunk::actives`].
    pub content: u32,
    pub link: Link,
    /// `None` for damage.
    pub kind: Option<Kind>,
    /// If both images are present, the old one comes first.
    pub has_before: bool,
    pub has_after: bool,
    pub inert: bool,
}

impl Slot {
    /// A slot with everything else zero.
    #[inline]
    pub fn new(lsn: Lsn, kind: Kind) -> Self {
        Self {
            lsn,
            txn: TxnId(0),
            first: 0,
            second: 0,
            offset: 0,
            length: 0,
            content: 0,
            link: Link::Unknown,
            kind: Some(kind),
            has_before: false,
            has_after: false,
            inert: false,
        }
    }
}

/// The entries of one chunk of a log.
///
/// A reader reads the file into [`Self::buffer`], and points slots into it with [`Self::push_slot`].
#[derive(Debug, Clone, Default)]
pub struct Chunk {
    // Longer than `used`, so that reuse does not zero it again.
    bytes: Vec<u8>,
    used: usize,
    pub actives: Vec<Active>,
    slots: Vec<Slot>,
    damage: Vec<Finding>,
}

impl Chunk {
    pub fn clear(&mut self) {
        self.used = 0;
        self.actives.clear();
        self.slots.clear();
        self.damage.clear();
    }

    /// Adds `len` bytes of unspecified content to the buffer, for the caller to fill.
    pub fn buffer(&mut self, len: usize) -> &mut [u8] {
        let start = self.used;
        self.used += len;
        if self.bytes.len() < self.used {
            self.bytes.reserve_exact((self.used - self.bytes.len()).max(self.used / 8));
            self.bytes.resize(self.used, 0);
        }
        &mut self.bytes[start..self.used]
    }

    /// The buffer so far.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.used]
    }

    /// The buffer, the slots and the checkpoint lists at once, for a reader's inner loop.
    #[inline]
    pub fn parts(&mut self) -> (&[u8], &mut Vec<Slot>, &mut Vec<Active>) {
        (&self.bytes[..self.used], &mut self.slots, &mut self.actives)
    }

    #[inline]
    pub fn push_slot(&mut self, slot: Slot) {
        self.slots.push(slot);
    }

    pub fn push_damage(&mut self, finding: Finding) {
        let slot = Slot::new(finding.lsn.unwrap_or(0), Kind::Other);
        self.slots.push(Slot { kind: None, content: self.damage.len() as u32, ..slot });
        self.damage.push(finding);
    }

    /// Says which file the chunk's damage is in, where the reader has not.
    pub fn name_file(&mut self, path: &Path) {
        self.damage.iter_mut().for_each(|it| _ = it.file.get_or_insert_with(|| path.to_owned()));
    }

    /// The entries that stand for any LSN from `first` to `last`.
    pub fn entries_between(&self, first: Lsn, last: Lsn) -> Entries<'_> {
        Entries { chunk: self, slots: self.slots[self.indexes_between(first, last)].iter() }
    }

    /// Drops the entries that stand for no LSN from `first` on.
    pub fn drop_before(&mut self, first: Lsn) {
        self.slots.drain(..self.indexes_between(first, Lsn::MAX).start);
    }

    fn indexes_between(&self, first: Lsn, last: Lsn) -> Range<usize> {
        // Damage of unknown extent may have cost any record after it.
        let reaches = |slot: &Slot| match slot.kind {
            Some(_) => slot.lsn,
            None => self.damage[slot.content as usize].last_lsn.unwrap_or(slot.lsn.max(first)),
        };
        let start =
            self.slots.iter().position(|slot| reaches(slot) >= first).unwrap_or(self.slots.len());
        start..self.slots.partition_point(|slot| slot.lsn <= last).max(start)
    }

    #[inline(always)]
    fn entry(&self, slot: &Slot) -> Entry<'_> {
        let (txn, at, len) = (slot.txn, slot.content as usize, slot.second as usize);
        let Some(kind) = slot.kind else { return Entry::Damage(&self.damage[at]) };
        let body = match kind {
            Kind::Start => Body::Start(txn),
            Kind::Update => Body::Update(Update {
                txn,
                offset: slot.first,
                length: len as u32,
                before: slot.has_before.then(|| &self.bytes[at..][..len]),
                after: slot
                    .has_after
                    .then(|| &self.bytes[at + usize::from(slot.has_before) * len..][..len]),
            }),
            Kind::Resize => {
                Body::Resize(Resize { txn, old_length: slot.first, new_length: slot.second })
            }
            Kind::Read => Body::Read(Read { txn, offset: slot.first, length: len as u32 }),
            Kind::Commit => Body::Commit(txn),
            Kind::Abort => Body::Abort(txn),
            Kind::End => Body::End(txn),
            Kind::Checkpoint => Body::Checkpoint(&self.actives[at..][..len]),
            Kind::CheckpointStart => Body::CheckpointStart(&self.actives[at..][..len]),
            Kind::CheckpointEnd => Body::CheckpointEnd,
            Kind::Other => {
                Body::Other(Other { kind: txn.0 as u8, payload: &self.bytes[at..][..len] })
            }
        };
        let timed = !matches!(kind, Kind::Update | Kind::Resize | Kind::Read) && slot.first != 0;
        Entry::Record(Record {
            lsn: slot.lsn,
            body,
            time: timed.then_some(Time(slot.first)),
            offset: slot.offset,
            length: slot.length,
            link: slot.link,
            inert: slot.inert,
        })
    }
}

/// Entries of a [`Chunk`], oldest first.
#[derive(Clone)]
pub struct Entries<'a> {
    chunk: &'a Chunk,
    slots: std::slice::Iter<'a, Slot>,
}

impl<'a> Entries<'a> {
    /// The entries as they are stored, for an inner loop that needs few of their fields.
    #[inline]
    pub fn slots(&self) -> &'a [Slot] {
        self.slots.as_slice()
    }

    /// The entry that one of [`Self::slots`] stands for.
    #[inline(always)]
    pub fn entry(&self, slot: &Slot) -> Entry<'a> {
        self.chunk.entry(slot)
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.slots.next().map(|slot| self.chunk.entry(slot))
    }

    fn nth(&mut self, n: usize) -> Option<Entry<'a>> {
        self.slots.nth(n).map(|slot| self.chunk.entry(slot))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.slots.size_hint()
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline(always)]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.slots.next_back().map(|slot| self.chunk.entry(slot))
    }
}

impl ExactSizeIterator for Entries<'_> {}
