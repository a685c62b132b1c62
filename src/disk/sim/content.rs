//! One file's bytes: in the page cache, on the disk, and on the way there.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{Luck, Survival};
use crate::disk::SECTOR;

const SECTOR_LEN: usize = SECTOR as usize;

#[derive(Clone)]
enum Unsynced {
    Write { offset: usize, bytes: Arc<[u8]> },
    SetSize(usize),
}

/// What a power loss does to the unsynced writes to one sector.
#[derive(Clone, Copy)]
enum Fate {
    /// The changes before this index reached the disk.
    KeptUntil(usize),
    Noise,
    Zeros,
    /// The sector is new on one side of this offset in it, and old on the other.
    Torn {
        at: usize,
        is_start_new: bool,
    },
}

/// What has ever happened to a file, whether or not it was overwritten since.
#[derive(Debug, Clone, Default)]
pub struct Scars {
    /// The offsets of the sectors in which a write was cut short or garbled.
    pub torn_sectors: BTreeSet<u64>,
    /// Whether a garbled sector got bytes that were neither its old nor its new ones.
    pub has_noise: bool,
}

#[derive(Clone, Default)]
pub struct Content {
    cached: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    unsynced: Vec<Unsynced>,
    unreadable: BTreeSet<u64>,
    pub scars: Scars,
}

impl Content {
    pub fn durable(bytes: Vec<u8>) -> Self {
        let bytes = Arc::new(bytes);
        Self { cached: bytes.clone(), durable: bytes, ..Self::default() }
    }

    pub fn cached(&self) -> &Vec<u8> {
        &self.cached
    }

    pub fn has_unsynced(&self) -> bool {
        !self.unsynced.is_empty() || self.cached != self.durable
    }

    pub fn spoil(&mut self, bytes: Range<u64>) {
        self.unreadable.extend(bytes.start / SECTOR..bytes.end.div_ceil(SECTOR));
    }

    /// Where the first unreadable sector at or after `offset` starts, if that is inside the file.
    pub fn next_unreadable(&self, offset: u64) -> Option<u64> {
        let start = self.unreadable.range(offset / SECTOR..).next()? * SECTOR;
        (start.max(offset) < self.cached.len() as u64).then_some(start)
    }

    pub fn write(&mut self, bytes: &[u8], offset: usize) {
        if bytes.is_empty() {
            return;
        }
        stretch(Arc::make_mut(&mut self.cached), offset..offset + bytes.len())
            .copy_from_slice(bytes);
        self.unsynced.push(Unsynced::Write { offset, bytes: bytes.into() });
        let whole = (offset as u64).div_ceil(SECTOR)..(offset + bytes.len()) as u64 / SECTOR;
        self.unreadable.retain(|sector| !whole.contains(sector));
    }

    pub fn set_size(&mut self, size: usize) {
        Arc::make_mut(&mut self.cached).resize(size, 0);
        self.unsynced.push(Unsynced::SetSize(size));
        self.unreadable.retain(|sector| sector * SECTOR < size as u64);
    }

    pub fn sync(&mut self) {
        self.settle(&mut Luck::new(Survival::Everything));
        if self.durable.len() != self.cached.len() {
            Arc::make_mut(&mut self.durable).resize(self.cached.len(), 0);
        }
    }

    /// Like Linux, forgets that the bytes are dirty: those that did not make it now never will.
    pub fn fail_sync(&mut self, luck: &mut Luck) {
        self.settle(luck);
    }

    /// Only clean pages can be dropped. The length is no page, and stays.
    pub fn forget_cached(&mut self) {
        if self.unsynced.is_empty() {
            let size = self.cached.len();
            self.cached = self.durable.clone();
            Arc::make_mut(&mut self.cached).resize(size, 0);
        }
    }

    pub fn crash(&mut self, luck: &mut Luck) {
        if luck.survival == Survival::Everything {
            self.unsynced.clear();
            self.durable = self.cached.clone();
        }
        self.settle(luck);
        self.cached = self.durable.clone();
    }

    /// Moves as much of the unsynced changes to the disk as `luck` allows, and drops the rest.
    fn settle(&mut self, luck: &mut Luck) {
        let changes = std::mem::take(&mut self.unsynced);
        if changes.is_empty() || luck.survival == Survival::Nothing {
            return;
        }
        let (sized_until, size) = surviving_size(self.durable.len(), &changes, luck);
        let disk = Arc::make_mut(&mut self.durable);
        let mut fates = BTreeMap::new();
        for (index, change) in changes.iter().enumerate() {
            match change {
                Unsynced::SetSize(size) if index < sized_until => disk.truncate(*size),
                Unsynced::SetSize(_) => {}
                Unsynced::Write { offset, bytes } if luck.chance().is_none() => {
                    stretch(disk, *offset..offset + bytes.len()).copy_from_slice(bytes);
                }
                Unsynced::Write { offset, bytes } => {
                    for part in by_sector(*offset..offset + bytes.len()) {
                        let fate = *fates
                            .entry(part.start / SECTOR_LEN)
                            .or_insert_with(|| Fate::choose(changes.len(), luck));
                        let new = &bytes[part.start - offset..part.end - offset];
                        fate.apply(index, part.start, new, stretch(disk, part), luck);
                    }
                }
            }
        }
        disk.resize(size, 0);
        for (sector, fate) in fates.into_iter().filter(|(_, f)| !matches!(f, Fate::KeptUntil(_))) {
            self.scars.torn_sectors.insert(sector as u64 * SECTOR);
            self.scars.has_noise |= !matches!(fate, Fate::Torn { .. });
        }
    }
}

/// How many of `changes` the file's length has followed, and that length.
fn surviving_size(durable: usize, changes: &[Unsynced], luck: &mut Luck) -> (usize, usize) {
    let grow = |size: usize, change: &Unsynced| match change {
        Unsynced::Write { offset, bytes } => size.max(offset + bytes.len()),
        Unsynced::SetSize(size) => *size,
    };
    let until = if luck.keeps() { changes.len() } else { luck.rng.usize(..changes.len()) };
    let size = changes[..until].iter().fold(durable, grow);
    match changes.get(until) {
        // An append can stop anywhere.
        Some(write @ Unsynced::Write { .. }) if luck.rng.bool() => {
            (until, luck.rng.usize(size..=grow(size, write)))
        }
        _ => (until, size),
    }
}

impl Fate {
    fn choose(changes: usize, luck: &mut Luck) -> Self {
        if luck.keeps() {
            return Self::KeptUntil(changes);
        }
        match luck.rng.u8(..8) {
            0..3 => Self::KeptUntil(0),
            3 => Self::KeptUntil(luck.rng.usize(..changes)),
            4 => Self::Zeros,
            5 => Self::Torn { at: luck.rng.usize(..SECTOR_LEN), is_start_new: luck.rng.bool() },
            _ => Self::Noise,
        }
    }

    fn apply(self, index: usize, offset: usize, new: &[u8], on_disk: &mut [u8], luck: &mut Luck) {
        match self {
            Self::KeptUntil(until) if index < until => on_disk.copy_from_slice(new),
            Self::KeptUntil(_) => {}
            Self::Noise => luck.rng.fill(on_disk),
            Self::Zeros => on_disk.fill(0),
            Self::Torn { at, is_start_new } => {
                let tear = at.saturating_sub(offset % SECTOR_LEN).min(new.len());
                let kept = if is_start_new { 0..tear } else { tear..new.len() };
                on_disk[kept.clone()].copy_from_slice(&new[kept]);
            }
        }
    }
}

fn by_sector(range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    (range.start / SECTOR_LEN..range.end.div_ceil(SECTOR_LEN)).map(move |sector| {
        range.start.max(sector * SECTOR_LEN)..range.end.min((sector + 1) * SECTOR_LEN)
    })
}

/// `range` of `bytes`, which grow with zeros to hold it.
fn stretch(bytes: &mut Vec<u8>, range: Range<usize>) -> &mut [u8] {
    if bytes.len() < range.end {
        bytes.resize(range.end, 0);
    }
    &mut bytes[range]
}
