//! The data file that a text log implies.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Place;

use super::TextLog;
use super::symbols::Referent;
use crate::disk::LockedFile;
use crate::error::Result;
use crate::format::Scan;
use crate::record::{Body, Entry, Update};

const PAGE: u64 = 4096;
const MAX_PAGES: usize = 4096;

impl TextLog {
    /// Fills the empty `file`: each byte holds its disk value, else its earliest old value, else zero.
    pub fn write_data(&self, file: &LockedFile) -> Result<()> {
        let mut pages = Pages { file, cached: BTreeMap::new() };
        if self.info.method.undoes() {
            // Going backward, the earliest value is written last, and nothing need be remembered.
            Scan::new(self).backward().for_each(|entry| match entry {
                Entry::Record(record) => match record.body {
                    Body::Update(Update { offset, before: Some(image), .. }) => {
                        pages.write(image, offset)
                    }
                    _ => Ok(()),
                },
                Entry::Damage(_) => Ok(()),
            })?;
        }
        let mut length = self.data_length;
        for (referent, value) in self.disk.iter().flatten() {
            let (offset, image) = match *referent {
                Referent::Offset(offset) => (offset, value.clone()),
                Referent::Named(index) => {
                    let element = &self.elements[index];
                    let mut image = vec![0; element.length as usize];
                    element.encode(value, &mut image);
                    (element.offset, image)
                }
            };
            pages.write(&image, offset)?;
            length = length.max(offset + image.len() as u64);
        }
        pages.flush()?;
        file.set_size(length)
    }
}

/// Gathers small writes into pages.
struct Pages<'a> {
    file: &'a LockedFile,
    cached: BTreeMap<u64, Vec<u8>>,
}

impl Pages<'_> {
    fn write(&mut self, mut bytes: &[u8], mut offset: u64) -> Result<()> {
        while !bytes.is_empty() {
            if self.cached.len() >= MAX_PAGES {
                self.flush()?;
            }
            let within = offset % PAGE;
            let page = match self.cached.entry(offset - within) {
                Place::Occupied(place) => place.into_mut(),
                Place::Vacant(place) => {
                    let mut page = vec![0; PAGE as usize];
                    self.file.read_padded(&mut page, offset - within)?;
                    place.insert(page)
                }
            };
            let (piece, rest) = bytes.split_at(bytes.len().min((PAGE - within) as usize));
            page[within as usize..][..piece.len()].copy_from_slice(piece);
            (bytes, offset) = (rest, offset + piece.len() as u64);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let pages = std::mem::take(&mut self.cached);
        pages.into_iter().try_for_each(|(offset, page)| self.file.write_all(&page, offset))
    }
}
