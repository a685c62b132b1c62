//! The checks that need state for each byte range: dirty writes, and old values that do not chain.

use std::collections::BTreeSet;
use std::ops::Range;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Result;
use crate::format::{Entries, Slot};
use crate::record::{Body, Catalog, Entry, Finding, Findings, Kind, Lsn, Record, TxnId, TxnSet};
use crate::recovery::codes::{BROKEN_CHAIN, DIRTY_WRITE, PARTLY_CHECKED};

/// Keeps the check within about 25 MiB. Past it, what is known is forgotten.
const MAX_RANGES: usize = 400_000;
/// In place of the hash of a value that is not known.
const UNKNOWN: u32 = 0;

/// The last write to a range.
#[derive(Clone, Copy)]
struct Written {
    txn: TxnId,
    lsn: Lsn,
    length: u32,
    /// What the range holds unless `txn` aborts.
    value: u32,
    /// What it holds if `txn` aborts.
    restored: u32,
}

/// Hashes of the old and new value of each update in a chunk.
#[derive(Default)]
pub struct ValueHashes(Vec<[u32; 2]>);

impl ValueHashes {
    /// The thread that read the chunk does this, while the images are in its cache.
    pub fn compute(entries: Entries<'_>, Self(hashes): &mut Self) -> Result<()> {
        let hash = |image: Option<&[u8]>| image.map_or(UNKNOWN, |it| xxh3_64(it) as u32 | 1);
        hashes.clear();
        for slot in entries.slots().iter().filter(|slot| slot.kind() == Some(Kind::Update)) {
            if let Entry::Record(Record { body: Body::Update(update), .. }) = entries.entry(slot) {
                hashes.push([hash(update.before), hash(update.after)]);
            }
        }
        Ok(())
    }
}

pub struct ElementCheck<'a> {
    catalog: &'a Catalog,
    /// Ranges that do not overlap, by offset. So a range that matches exactly needs no search.
    ranges: FxHashMap<u64, Written>,
    /// Their offsets in order. It is built only once a range does not fit `grid`.
    offsets: Option<BTreeSet<u64>>,
    /// While all ranges have this length and start at a multiple of it, none can overlap in part.
    grid: u32,
    /// For each open transaction, whether all its writes are in `ranges`.
    open: FxHashMap<TxnId, bool>,
    committed: TxnSet,
    /// Those that aborted with all their writes known.
    rolled_back: TxnSet,
    /// The last transaction known to be in `open`.
    current: Option<TxnId>,
    has_overflowed: bool,
    findings: Findings,
}

impl<'a> ElementCheck<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self {
            catalog,
            ranges: FxHashMap::default(),
            offsets: None,
            grid: 0,
            open: FxHashMap::default(),
            committed: TxnSet::default(),
            rolled_back: TxnSet::default(),
            current: None,
            has_overflowed: false,
            findings: Findings::default(),
        }
    }

    pub fn visit(&mut self, entries: &Entries<'_>, hashes: &ValueHashes) {
        // Looking the ranges up in a loop of their own lets the cache misses overlap.
        for slot in entries.slots().iter().filter(|slot| slot.kind() == Some(Kind::Update)) {
            std::hint::black_box(self.ranges.get(&slot.data_range().start).map(|it| it.length));
        }
        let mut hashes = hashes.0.iter();
        for slot in entries.slots() {
            match slot.kind() {
                Some(Kind::Update) => {
                    self.write(entries, slot, *hashes.next().unwrap_or(&[UNKNOWN; 2]))
                }
                _ => self.visit_other(&entries.entry(slot)),
            }
        }
    }

    #[inline(always)]
    fn visit_other(&mut self, entry: &Entry<'_>) {
        let Entry::Record(record) = entry else {
            // Damage may have held any write or outcome.
            (self.ranges, self.offsets, self.open, self.current) = Default::default();
            return;
        };
        match record.body {
            Body::Start(txn) => {
                self.open.insert(txn, true);
                self.current = Some(txn);
            }
            Body::Commit(txn) => {
                self.open.remove(&txn);
                self.committed.insert(txn);
                self.current = None;
            }
            Body::Abort(txn) => {
                if self.open.remove(&txn) == Some(true) {
                    self.rolled_back.insert(txn);
                }
                self.current = None;
            }
            Body::Resize(resize) if resize.new_length < resize.old_length => {
                self.open.insert(resize.txn, false);
                self.clear(resize.new_length..u64::MAX);
            }
            _ => {}
        }
    }

    pub fn finish(self) -> Vec<Finding> {
        self.findings.into_vec()
    }

    #[inline(always)]
    fn write(&mut self, entries: &Entries<'_>, update: &Slot, [before, value]: [u32; 2]) {
        let (txn, lsn, range) = (update.txn, update.lsn, update.data_range());
        if self.current != Some(txn) {
            if self.committed.contains(txn) {
                return;
            }
            self.open.entry(txn).or_insert(false);
            self.current = Some(txn);
        }
        let length = (range.end - range.start) as u32;
        let new = Written { txn, lsn, length, value, restored: before };
        let Some(slot) = self.ranges.get_mut(&range.start).filter(|last| last.length == length)
        else {
            return self.write_new_range(new, update);
        };
        let last = std::mem::replace(slot, new);
        let expected = if last.txn == txn {
            slot.restored = last.restored;
            last.value
        } else if self.committed.contains(last.txn) {
            last.value
        } else if self.rolled_back.contains(last.txn) {
            last.restored
        } else if self.open.contains_key(&last.txn) {
            (slot.value, slot.restored) = (UNKNOWN, UNKNOWN);
            self.report_dirty(&last, update);
            last.value
        } else {
            UNKNOWN
        };
        if expected != before && expected != UNKNOWN && before != UNKNOWN {
            self.report_chain(&last, entries.entry(update));
        }
    }

    fn write_new_range(&mut self, mut new: Written, update: &Slot) {
        let range = update.data_range();
        if self.ranges.is_empty() {
            self.grid = new.length;
        }
        let is_on_grid = self.offsets.is_none()
            && new.length == self.grid
            && range.start.is_multiple_of(self.grid.into());
        for last in if is_on_grid { Vec::new() } else { self.clear(range.clone()) } {
            if last.txn == new.txn {
                new.restored = UNKNOWN;
            } else if self.open.contains_key(&last.txn) {
                (new.value, new.restored) = (UNKNOWN, UNKNOWN);
                self.report_dirty(&last, update);
            }
        }
        if self.ranges.len() >= MAX_RANGES {
            self.ranges.clear();
            self.offsets.iter_mut().for_each(BTreeSet::clear);
            self.open.values_mut().for_each(|is_whole| *is_whole = false);
            new.restored = UNKNOWN;
            if !std::mem::replace(&mut self.has_overflowed, true) {
                self.findings.push(PARTLY_CHECKED.says(format!(
                    "writes are compared only within stretches of {MAX_RANGES} distinct ranges"
                )));
            }
        }
        self.insert(range.start, new);
    }

    fn insert(&mut self, offset: u64, written: Written) {
        self.ranges.insert(offset, written);
        if let Some(offsets) = &mut self.offsets {
            offsets.insert(offset);
        }
    }

    fn offsets(&mut self) -> &mut BTreeSet<u64> {
        self.offsets.get_or_insert_with(|| self.ranges.keys().copied().collect())
    }

    /// Takes out what overlaps `range`. Parts outside it keep their writer, but not their value.
    fn clear(&mut self, range: Range<u64>) -> Vec<Written> {
        let mut cleared = Vec::new();
        while let Some(&offset) = self.offsets().range(..range.end).next_back() {
            let last = self.ranges[&offset];
            let end = offset + u64::from(last.length);
            if end <= range.start {
                break;
            }
            self.ranges.remove(&offset);
            self.offsets().remove(&offset);
            for rest in [offset..range.start, range.end..end].into_iter().filter(|r| !r.is_empty())
            {
                let length = (rest.end - rest.start) as u32;
                self.insert(
                    rest.start,
                    Written { length, value: UNKNOWN, restored: UNKNOWN, ..last },
                );
            }
            cleared.push(last);
        }
        cleared
    }

    #[cold]
    fn report_dirty(&mut self, last: &Written, update: &Slot) {
        self.findings.push_with(DIRTY_WRITE, || {
            let names = [update.txn, last.txn].map(|txn| self.catalog.txn_name(txn));
            let range = update.data_range();
            let element = self.catalog.range_name(range.start, (range.end - range.start) as u32);
            let message = format!(
                "{} writes {element} over the write at LSN {} by {}, which is still active",
                names[0], last.lsn, names[1]
            );
            DIRTY_WRITE.says(message).at_lsn(update.lsn).at_bytes(update.bytes()).affecting(names)
        });
    }

    #[cold]
    fn report_chain(&mut self, last: &Written, entry: Entry<'_>) {
        let Entry::Record(record @ Record { body: Body::Update(update), .. }) = entry else {
            return;
        };
        self.findings.push_with(BROKEN_CHAIN, || {
            let old = self.catalog.value(update.offset, update.before.unwrap_or_default()).brief();
            let element = self.catalog.range_name(update.offset, update.length);
            let message =
                format!("the old value of {element}, {old}, does not follow from LSN {}", last.lsn);
            BROKEN_CHAIN
                .says(message)
                .at_record(&record)
                .affecting([self.catalog.txn_name(update.txn)])
        });
    }
}
