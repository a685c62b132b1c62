//! The data file that a text log implies.

use super::TextLog;
use crate::disk::{LockedFile, WriteSet};
use crate::error::Result;
use crate::format::Scan;
use crate::record::{Body, Entry, Record, Update};

/// The memory that pending writes may take.
const MAX_PENDING: usize = 16 << 20;

impl TextLog {
    /// Fills the empty `file`: each byte holds its disk value, else its earliest old value, else zero.
    pub fn write_data(&self, file: &LockedFile) -> Result<()> {
        let mut pending = WriteSet::default();
        let mut write = |offset, image: &[u8]| {
            pending.write(offset, image);
            if pending.memory() >= MAX_PENDING {
                std::mem::take(&mut pending).apply(file)?;
            }
            Ok(())
        };
        if self.info.method.undoes() {
            // Going backward writes the earliest value last, so nothing has to be remembered.
            Scan::new(self).backward().for_each(|entry| match entry {
                Entry::Record(Record {
                    body: Body::Update(Update { offset, before: Some(image), .. }),
                    ..
                }) => write(offset, image),
                _ => Ok(()),
            })?;
        }
        let mut length = self.data_length;
        for (element, value) in self.disk.iter().flatten() {
            let (offset, image_len) = self.range_of(*element, value.len() as u32);
            let mut image = vec![0; image_len as usize];
            self.encode(*element, value, &mut image);
            write(offset, &image)?;
            length = length.max(offset + u64::from(image_len));
        }
        pending.apply(file)?;
        file.set_size(length)
    }
}
