//! A workload's data file, held as one number for each slot, from which its bytes follow.

use crate::disk::LockedFile;
use crate::error::Result;

/// Stands for a slot's content; 0 is all zeros, as every slot starts.
pub type Version = u64;

pub fn fill_image(version: Version, image: &mut [u8]) -> &[u8] {
    if version == 0 {
        image.fill(0)
    } else {
        fastrand::Rng::with_seed(version).fill(image)
    }
    image
}

#[derive(Clone, Copy, Default)]
struct Slot {
    in_memory: Version,
    /// What the disk holds, unless everything was flushed after `changed_in`.
    on_disk: Version,
    changed_in: u64,
}

pub struct Slots {
    slots: Vec<Slot>,
    flushes: u64,
}

impl Slots {
    pub fn new(count: u64) -> Self {
        Self { slots: vec![Slot::default(); count as usize], flushes: 0 }
    }

    pub fn get(&self, slot: u64) -> Version {
        self.slots[slot as usize].in_memory
    }

    fn on_disk(&self, slot: &Slot) -> Version {
        if slot.changed_in == self.flushes { slot.on_disk } else { slot.in_memory }
    }

    pub fn set_in_memory(&mut self, slot: u64, version: Version) {
        let on_disk = self.on_disk(&self.slots[slot as usize]);
        self.slots[slot as usize] = Slot { in_memory: version, on_disk, changed_in: self.flushes };
    }

    pub fn set_on_disk(&mut self, slot: u64, version: Version) {
        self.slots[slot as usize] =
            Slot { in_memory: version, on_disk: version, changed_in: self.flushes };
    }

    pub fn flush(&mut self) {
        self.flushes += 1;
    }

    /// Fills the empty `file` with what the disk holds. Long runs of zeros stay holes.
    pub fn write(&self, file: &LockedFile, image_size: usize) -> Result<()> {
        const BLOCK: usize = 1 << 20;
        let per_block = BLOCK.div_ceil(image_size);
        let mut bytes = Vec::new();
        for (block, slots) in self.slots.chunks(per_block).enumerate() {
            if slots.iter().all(|slot| self.on_disk(slot) == 0) {
                continue;
            }
            bytes.resize(slots.len() * image_size, 0);
            for (slot, image) in slots.iter().zip(bytes.chunks_mut(image_size)) {
                fill_image(self.on_disk(slot), image);
            }
            file.write_all(&bytes, (block * per_block) as u64 * image_size as u64)?;
        }
        file.set_size(self.slots.len() as u64 * image_size as u64)
    }
}
