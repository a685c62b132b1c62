//! The data file with steps taken in memory.

use crate::disk::{Source, WriteSet};
use crate::error::Result;
use crate::recovery::Step;

/// Reads as the data file would after some steps. It cannot write.
#[derive(Clone)]
pub struct Overlay {
    file: Source,
    writes: WriteSet,
}

impl Overlay {
    pub fn new(file: Source) -> Self {
        Self { file, writes: WriteSet::default() }
    }

    pub fn apply(&mut self, step: &Step<'_>) {
        step.add_to(&mut self.writes);
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.writes.size_after(self.file.size()?))
    }

    /// At most `len` bytes from `offset`: fewer if the file ends there.
    pub fn read(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.size()?.saturating_sub(offset).min(len as u64) as usize];
        self.writes.read_over(&self.file, &mut bytes, offset)?;
        Ok(bytes)
    }
}
