//! One state of a database: its file, with pages from a log laid over it.

use std::cmp::Reverse;

use crate::disk::Source;
use crate::error::Result;
use crate::format::sqlite::database::{Database, Prefix};

/// SQLite lets a WAL grow a database by 64 KiB more than its frames hold, and by the lock-byte page.
const MAX_UNWRITTEN_PAGES: u64 = 65536 / 512 + 1;

pub struct Image {
    pub(super) database: Database,
    log: Source,
    pub(super) page_size: u32,
    /// The length in pages, as the log or the file gives it.
    pub(super) page_count: u32,
    /// The most pages that the two files could make. A damaged length may be far more.
    pub(super) max_pages: u32,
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
        let (database, log) = (database.clone(), log.clone());
        Self { database, log, page_size, page_count, max_pages, logged }
    }

    /// A database file with no log.
    pub fn of_database(source: Source) -> Result<Self> {
        let database = Database::of(source.clone())?;
        let size = database.size().filter(|_| !database.is_empty()).unwrap_or(0);
        // With no header, any page size that divides the file will do to tell damage from a cipher.
        let guess = 1 << size.trailing_zeros().clamp(9, 12);
        let page_size = database.prefix().map_or(guess, Prefix::page_size);
        // SQLite counts a partial last page.
        let page_count = size.div_ceil(page_size.into()).try_into().unwrap_or(u32::MAX);
        Ok(Self::new(&database, &source, page_size, page_count, Vec::new()))
    }

    /// Fills `page`, and says whether either file holds all of it.
    pub(super) fn read_page(&self, number: u32, page: &mut [u8]) -> Result<bool> {
        match self.logged.binary_search_by_key(&number, |&(page, _)| page) {
            Ok(at) => Ok(self.log.read_up_to(page, self.logged[at].1)? == page.len()),
            Err(_) => self.database.read_page(number, page),
        }
    }

    pub(super) fn page(&self, number: u32) -> Result<Option<Vec<u8>>> {
        let mut page = vec![0; self.page_size as usize];
        Ok(self.read_page(number, &mut page)?.then_some(page))
    }
}
