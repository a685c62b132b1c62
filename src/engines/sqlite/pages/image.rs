//! One state of a database: its file, with pages from a log laid over it.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;

use crate::disk::{ReadFile, Source};
use crate::engines::sqlite::database::{Database, Prefix, lock_page, offset_of};
use crate::engines::sqlite::read::read_exactly;
use crate::error::Result;

/// SQLite lets a WAL grow a database by 64 KiB more than its frames hold, and by the lock-byte page.
const MAX_UNWRITTEN_PAGES: u64 = 65536 / 512 + 1;
/// A damaged length must not decide how much memory a later check takes.
const MAX_ZERO_FILLED_PAGES: u64 = 1 << 20;

#[derive(Clone)]
pub struct Image {
    pub(crate) database: Database,
    pub(super) log: Source,
    pub(crate) page_size: u32,
    /// The length in pages, as the log or the file gives it.
    pub(crate) page_count: u32,
    /// The most pages that the two files could make. A damaged length may be far more.
    pub(crate) max_pages: u32,
    /// Page numbers, in ascending order, and their offsets in the log.
    pub(super) logged: Vec<(u32, u64)>,
}

impl Image {
    /// Of several `logged` images of a page, the one furthest into the log counts.
    pub(crate) fn new(
        database: &Database,
        log: &Source,
        page_size: u32,
        page_count: u32,
        mut logged: Vec<(u32, u64)>,
    ) -> Self {
        let max_pages = database.whole_pages(page_size) + logged.len() as u64 + MAX_UNWRITTEN_PAGES;
        let max_pages = max_pages.try_into().unwrap_or(u32::MAX);
        logged.sort_unstable_by_key(|&(page, offset)| (page, Reverse(offset)));
        logged.dedup_by_key(|&mut (page, _)| page);
        logged.shrink_to_fit();
        let (database, log) = (database.clone(), log.clone());
        Self { database, log, page_size, page_count, max_pages, logged }
    }

    /// A database file with no log.
    pub fn of_database(source: Source) -> Result<Self> {
        let database = Database::of(source.clone())?;
        let size = database.size().filter(|_| !database.is_empty()).unwrap_or(0);
        // With no header, any page size that divides the file will do to tell damage from a cipher.
        let guess = 1 << size.trailing_zeros().clamp(9, 12);
        let page_size = database.prefix.map_or(guess, Prefix::page_size);
        // SQLite counts a partial last page.
        let page_count = size.div_ceil(page_size.into()).try_into().unwrap_or(u32::MAX);
        Ok(Self::new(&database, &source, page_size, page_count, Vec::new()))
    }

    /// The same at another size, with further pages from `log`, which must be its own if it has one.
    pub(crate) fn with_pages(
        &self,
        log: &Source,
        page_size: u32,
        page_count: u32,
        mut pages: Vec<(u32, u64)>,
    ) -> Self {
        pages.extend(&self.logged);
        Self::new(&self.database, log, page_size, page_count, pages)
    }

    /// Whether no log has a part in it.
    pub(crate) fn is_unlogged(&self) -> bool {
        self.logged.is_empty()
    }

    /// The image as a file, for a second log to be applied to.
    pub(crate) fn to_database(&self) -> Result<Database> {
        let path = self.database.source.as_ref().unwrap_or(&self.log).path();
        Database::of(Source::new(path, Arc::new(self.clone())))
    }

    /// Page `number`, if either file holds all of it.
    pub(crate) fn page(&self, number: u32) -> Result<Option<Vec<u8>>> {
        match self.logged.binary_search_by_key(&number, |&(page, _)| page) {
            Ok(index) => read_exactly(&self.log, self.logged[index].1, self.page_size).map(Some),
            Err(_) => self.database.page(number, self.page_size),
        }
    }

    /// The pages of the database file that the log replaces with other bytes, in ascending order.
    pub(crate) fn replaced_pages(&self) -> Result<Vec<u32>> {
        let mut pages = Vec::new();
        for &(number, _) in &self.logged {
            let old = self.database.page(number, self.page_size)?;
            if old.is_some() && old != self.page(number)? {
                pages.push(number);
            }
        }
        Ok(pages)
    }

    /// How many of the pages after the first `held` are not in the log either.
    pub(crate) fn unlogged_pages_after(&self, held: u64) -> u64 {
        let lock_page = lock_page(self.page_size);
        let logged = self.logged.iter().map(|&(page, _)| page).filter(|&page| page != lock_page);
        let is_needed = |&page: &u32| u64::from(page) > held && page <= self.page_count;
        let supplied = logged.chain([lock_page]).filter(is_needed).count();
        u64::from(self.page_count).saturating_sub(held) - supplied as u64
    }
}

impl ReadFile for Image {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let within = offset % u64::from(self.page_size);
        let len = self.size()?.saturating_sub(offset).min(u64::from(self.page_size) - within);
        let len = buffer.len().min(len as usize);
        let page_offset = |&(page, _): &(u32, u64)| offset_of(page, self.page_size);
        let logged = self.logged.binary_search_by_key(&(offset - within), page_offset);
        let read = match (logged.map(|index| self.logged[index].1), self.database.source.as_ref()) {
            (Ok(at), _) => self.log.read_exact(&mut buffer[..len], at + within),
            (_, Some(database)) => database.read_padded(&mut buffer[..len], offset),
            (_, None) => return Ok(0),
        };
        // The caller will name the database, so the file that failed is named in the cause.
        read.map(|()| len).map_err(|error| io::Error::other(error.message().to_owned()))
    }

    fn size(&self) -> io::Result<u64> {
        let pages = (u64::from(self.max_pages) + MAX_ZERO_FILLED_PAGES).min(self.page_count.into());
        Ok(pages * u64::from(self.page_size))
    }
}
