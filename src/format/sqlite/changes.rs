//! What recovery writes into a database, and the database as that would leave it.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;

use super::database::{Database, lock_page, offset_of};
use super::pages::Image;
use crate::disk::{ReadFile, Source};
use crate::error::Result;

/// A damaged length must not decide how much memory a later check takes.
const MAX_ZERO_FILLED_PAGES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Changes {
    log: Source,
    page_size: u32,
    /// The database's new length.
    page_count: u32,
    /// Page numbers in ascending order, each with the offset of its image in the log.
    pages: Vec<(u32, u64)>,
}

impl Changes {
    /// Of several images of a page, the one furthest into the log counts.
    pub fn new(log: &Source, page_size: u32, page_count: u32, mut pages: Vec<(u32, u64)>) -> Self {
        pages.sort_unstable_by_key(|&(page, offset)| (page, Reverse(offset)));
        pages.dedup_by_key(|&mut (page, _)| page);
        pages.shrink_to_fit();
        Self { log: log.clone(), page_size, page_count, pages }
    }

    pub fn page_size(&self) -> u32 {
        self.page_size
    }

    pub fn image_over(&self, database: &Database) -> Image {
        Image::new(database, &self.log, self.page_size, self.page_count, self.pages.clone())
    }

    /// The pages that are written, in ascending order, each read when it is asked for.
    pub fn images(&self) -> impl Iterator<Item = Result<(u32, Vec<u8>)>> {
        self.pages.iter().map(|&(page, offset)| {
            let mut image = vec![0; self.page_size as usize];
            self.log.read_exact(&mut image, offset).map(|()| (page, image))
        })
    }

    /// The pages of `database` that are overwritten with other bytes.
    pub fn overwritten_in(&self, database: &Database) -> Result<Vec<u32>> {
        let mut pages = Vec::new();
        for image in self.images() {
            let (page, image) = image?;
            pages.extend(
                database.page(page, self.page_size)?.filter(|it| *it != image).map(|_| page),
            );
        }
        Ok(pages)
    }

    /// How many pages of the result are neither in `database` nor in the log.
    pub fn absent_pages(&self, database: &Database) -> u64 {
        let held = database.size().unwrap_or(0).div_ceil(self.page_size.into());
        let lock_page = lock_page(self.page_size);
        let logged = self.pages.iter().map(|&(page, _)| page).filter(|&page| page != lock_page);
        let is_needed = |&page: &u32| u64::from(page) > held && page <= self.page_count;
        let supplied = logged.chain([lock_page]).filter(is_needed).count();
        u64::from(self.page_count).saturating_sub(held) - supplied as u64
    }

    /// `start` as it reads with these changes made.
    pub fn applied_to(&self, start: &Source) -> Result<Source> {
        let (start_size, page_size) = (start.size()?, u64::from(self.page_size));
        let max_size = start_size + (self.pages.len() as u64 + MAX_ZERO_FILLED_PAGES) * page_size;
        let size = max_size.min(u64::from(self.page_count) * page_size);
        let file = ChangedFile { changes: self.clone(), start: start.clone(), start_size, size };
        Ok(Source::new(start.path(), Arc::new(file)))
    }
}

struct ChangedFile {
    changes: Changes,
    start: Source,
    start_size: u64,
    size: u64,
}

impl ReadFile for ChangedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let Changes { log, page_size, pages, .. } = &self.changes;
        let within = offset % u64::from(*page_size);
        let len = self.size.saturating_sub(offset).min(u64::from(*page_size) - within);
        let len = buffer.len().min(len as usize);
        let buffer = &mut buffer[..len];
        let page_at = |&(page, _): &(u32, u64)| offset_of(page, *page_size);
        match pages.binary_search_by_key(&(offset - within), page_at) {
            // The caller will name the database, so the log's name goes into the cause.
            Ok(index) => log
                .read_up_to(buffer, pages[index].1 + within)
                .map_err(|error| io::Error::other(error.message().to_owned())),
            Err(_) if offset < self.start_size => self.start.file().read_at(buffer, offset),
            Err(_) => {
                buffer.fill(0);
                Ok(len)
            }
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }
}
