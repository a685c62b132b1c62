//! One file's bytes: in the page cache, on the disk, and on the way there.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{CrashChoices, Survival};
use crate::disk::SECTOR;

const SECTOR_LEN: usize = SECTOR as usize;

#[derive(Clone)]
enum Unsynced {
    Write { offset: usize, bytes: Arc<[u8]> },
    SetSize(usize),
}

/// What a power loss does to the unsynced writes to one sector.
#[derive(Clone, Copy)]
enum SectorFate {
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
pub struct CrashDamage {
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
    pub crash_damage: CrashDamage,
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

    pub fn make_unreadable(&mut self, bytes: Range<u64>) {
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
        grown_slice(Arc::make_mut(&mut self.cached), offset..offset + bytes.len())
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
        self.write_back(&mut CrashChoices::new(Survival::Everything));
        if self.durable.len() != self.cached.len() {
            Arc::make_mut(&mut self.durable).resize(self.cached.len(), 0);
        }
    }

    /// Like Linux, forgets that the bytes are dirty: those that did not make it now never will.
    pub fn fail_sync(&mut self, seed: u64) {
        self.write_back(&mut CrashChoices::new(Survival::Seeded(seed)));
    }

    /// Only clean pages can be dropped. The length stays as it is.
    pub fn forget_cached(&mut self) {
        if self.unsynced.is_empty() {
            let size = self.cached.len();
            self.cached = self.durable.clone();
            Arc::make_mut(&mut self.cached).resize(size, 0);
        }
    }

    pub fn crash(&mut self, choices: &mut CrashChoices) {
        if choices.survival == Survival::Everything {
            self.unsynced.clear();
            self.durable = self.cached.clone();
        }
        self.write_back(choices);
        self.cached = self.durable.clone();
    }

    /// Moves as much of the unsynced changes to the disk as `choices` allows, and drops the rest.
    fn write_back(&mut self, choices: &mut CrashChoices) {
        let changes = std::mem::take(&mut self.unsynced);
        if changes.is_empty() || choices.survival == Survival::Nothing {
            return;
        }
        let (sized_until, size) = surviving_size(self.durable.len(), &changes, choices);
        let disk = Arc::make_mut(&mut self.durable);
        let mut fates = BTreeMap::new();
        for (index, change) in changes.iter().enumerate() {
            match change {
                Unsynced::SetSize(size) if index < sized_until => disk.truncate(*size),
                Unsynced::SetSize(_) => {}
                Unsynced::Write { offset, bytes } if choices.survival == Survival::Everything => {
                    grown_slice(disk, *offset..offset + bytes.len()).copy_from_slice(bytes);
                }
                Unsynced::Write { offset, bytes } => {
                    for part in by_sector(*offset..offset + bytes.len()) {
                        let fate = *fates
                            .entry(part.start / SECTOR_LEN)
                            .or_insert_with(|| SectorFate::choose(changes.len(), choices));
                        let new = &bytes[part.start - offset..part.end - offset];
                        fate.apply(index, part.start, new, grown_slice(disk, part), choices);
                    }
                }
            }
        }
        disk.resize(size, 0);
        for (sector, fate) in
            fates.into_iter().filter(|(_, f)| !matches!(f, SectorFate::KeptUntil(_)))
        {
            self.crash_damage.torn_sectors.insert(sector as u64 * SECTOR);
            self.crash_damage.has_noise |= !matches!(fate, SectorFate::Torn { .. });
        }
    }
}

/// How many of `changes` the file's length has followed, and that length.
fn surviving_size(
    durable: usize,
    changes: &[Unsynced],
    choices: &mut CrashChoices,
) -> (usize, usize) {
    let grow = |size: usize, change: &Unsynced| match change {
        Unsynced::Write { offset, bytes } => size.max(offset + bytes.len()),
        Unsynced::SetSize(size) => *size,
    };
    let until = if choices.keeps() { changes.len() } else { choices.rng.usize(..changes.len()) };
    let size = changes[..until].iter().fold(durable, grow);
    match changes.get(until) {
        // An append can stop anywhere.
        Some(write @ Unsynced::Write { .. }) if choices.rng.bool() => {
            (until, choices.rng.usize(size..=grow(size, write)))
        }
        _ => (until, size),
    }
}

impl SectorFate {
    fn choose(changes: usize, choices: &mut CrashChoices) -> Self {
        if choices.keeps() {
            return Self::KeptUntil(changes);
        }
        match choices.rng.u8(..8) {
            0..3 => Self::KeptUntil(0),
            3 => Self::KeptUntil(choices.rng.usize(..changes)),
            4 => Self::Zeros,
            5 => {
                Self::Torn { at: choices.rng.usize(..SECTOR_LEN), is_start_new: choices.rng.bool() }
            }
            _ => Self::Noise,
        }
    }

    fn apply(
        self,
        index: usize,
        offset: usize,
        new: &[u8],
        on_disk: &mut [u8],
        choices: &mut CrashChoices,
    ) {
        match self {
            Self::KeptUntil(until) if index < until => on_disk.copy_from_slice(new),
            Self::KeptUntil(_) => {}
            Self::Noise => choices.rng.fill(on_disk),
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
fn grown_slice(bytes: &mut Vec<u8>, range: Range<usize>) -> &mut [u8] {
    if bytes.len() < range.end {
        bytes.resize(range.end, 0);
    }
    &mut bytes[range]
}
