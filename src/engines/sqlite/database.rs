//! The database file, as far as a log's reader needs it.

use std::path::Path;

use binrw::BinRead;

use super::read::parse;
use crate::disk::{ReadDisk, Source};
use crate::error::Result;

pub const MAGIC: &[u8; 16] = b"SQLite format 3\0";
pub const HEADER_LEN: usize = 100;

/// The first 24 bytes of page 1, which some ciphers leave plain.
#[derive(BinRead, Debug, Clone, Copy)]
#[br(big, magic = b"SQLite format 3\0")]
pub struct Prefix {
    /// 1 stands for 65536.
    stored_page_size: u16,
    /// 1 for a rollback journal, 2 for a WAL. SQLite refuses anything higher.
    #[br(pad_before = 1)]
    pub read_version: u8,
    pub reserved_bytes: u8,
    /// The payload fractions, which are always 64, 32 and 32 unless they are encrypted.
    fractions: [u8; 3],
}

impl Prefix {
    pub fn of(page_one: &[u8]) -> Option<Self> {
        parse::<Self>(page_one).filter(Self::is_valid)
    }

    fn is_valid(&self) -> bool {
        is_page_size(self.page_size()) && self.fractions == [64, 32, 32]
    }

    pub fn page_size(self) -> u32 {
        if self.stored_page_size == 1 { 65536 } else { self.stored_page_size.into() }
    }

    pub fn is_wal(self) -> bool {
        self.read_version == 2
    }
}

/// The first 100 bytes of page 1.
#[derive(BinRead, Debug, Clone, Copy)]
#[br(big)]
pub struct Header {
    pub prefix: Prefix,
    #[br(calc = prefix.reserved_bytes)]
    pub reserved_bytes: u8,
    pub change_counter: u32,
    page_count: u32,
    pub first_freelist_trunk: u32,
    pub freelist_pages: u32,
    pub schema_cookie: u32,
    /// 1 to 4; 0 until the first table is made.
    pub schema_format: u32,
    /// 0 without auto-vacuum.
    #[br(pad_before = 4)]
    pub largest_root: u32,
    /// 1 for UTF-8, 2 and 3 for UTF-16 little- and big-endian; 0 until the first table is made.
    pub text_encoding: u32,
    pub user_version: i32,
    pub incremental_vacuum: u32,
    pub application_id: i32,
    /// SQLite writes zeros here.
    unused: [u8; 20],
    version_valid_for: u32,
}

impl Header {
    /// `None` if the page is damaged or encrypted, even with a plain [`Prefix`].
    pub fn of(page_one: &[u8]) -> Option<Self> {
        parse::<Self>(page_one)
            .filter(|header| header.prefix.is_valid() && !header.looks_encrypted())
    }

    fn looks_encrypted(&self) -> bool {
        self.text_encoding > 3 && self.unused != [0; 20]
    }

    pub fn page_size(&self) -> u32 {
        self.prefix.page_size()
    }

    /// The database's size in pages, unless its last writer was too old to keep it.
    pub fn page_count(&self) -> Option<u32> {
        (self.page_count != 0 && self.change_counter == self.version_valid_for)
            .then_some(self.page_count)
    }

    pub fn has_pointer_maps(&self) -> bool {
        self.largest_root != 0
    }
}

/// The trunk of the freelist that follows the one in `page`, and the free pages that it lists.
pub fn freelist_trunk(page: &[u8]) -> (u32, impl Iterator<Item = u32>) {
    let mut words = page.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word));
    let (next, count) = (words.next().unwrap_or(0), words.next().unwrap_or(0));
    (next, words.take(count as usize))
}

pub fn is_page_size(size: u32) -> bool {
    size.is_power_of_two() && (512..=65536).contains(&size)
}

/// The page that holds SQLite's lock bytes, and therefore nothing else.
pub fn lock_page(page_size: u32) -> u32 {
    (1 << 30) / page_size + 1
}

/// Where page `number`, from 1, starts in the database.
pub fn offset_of(number: u32, page_size: u32) -> u64 {
    u64::from(number.saturating_sub(1)) * u64::from(page_size)
}

/// The database as the crash left it. It may be missing: a log can be inspected alone.
#[derive(Clone, Default)]
pub struct Database {
    pub source: Option<Source>,
    size: u64,
    /// The page size and the journal mode, which can be known where the rest is encrypted.
    pub prefix: Option<Prefix>,
    /// `None` if page 1 is missing, damaged or encrypted.
    pub header: Option<Header>,
}

impl Database {
    pub fn open(disk: &dyn ReadDisk, path: Option<&Path>) -> Result<Self> {
        let source = path.map(|path| Source::open_if_present(disk, path)).transpose()?.flatten();
        source.map_or(Ok(Self::default()), Self::of)
    }

    pub fn of(source: Source) -> Result<Self> {
        let start = source.read_vec(0, HEADER_LEN)?;
        let (prefix, header) = (Prefix::of(&start), Header::of(&start));
        Ok(Self { size: source.size()?, source: Some(source), prefix, header })
    }

    /// Its length, if it is there.
    pub fn size(&self) -> Option<u64> {
        self.source.as_ref().map(|_| self.size)
    }

    /// Whether SQLite takes it for a new database, and deletes any log unread.
    pub fn is_empty(&self) -> bool {
        self.size().is_some_and(|size| size <= 1)
    }

    pub fn whole_pages(&self, page_size: u32) -> u64 {
        self.size / u64::from(page_size)
    }

    /// The length in pages as SQLite counts it, with a partial last page.
    pub fn page_count(&self, page_size: u32) -> u64 {
        self.size.div_ceil(page_size.into())
    }

    /// Page `number`, if the file holds all of it.
    pub fn page(&self, number: u32, page_size: u32) -> Result<Option<Vec<u8>>> {
        let mut page = vec![0; page_size as usize];
        Ok(self.read_page(number, &mut page)?.then_some(page))
    }

    /// Fills `page`, and says whether the file holds all of it.
    pub fn read_page(&self, number: u32, page: &mut [u8]) -> Result<bool> {
        let page_size = page.len() as u32;
        let is_held = (1..=self.whole_pages(page_size)).contains(&number.into());
        let Some(source) = self.source.as_ref().filter(|_| is_held) else { return Ok(false) };
        Ok(source.read_up_to(page, offset_of(number, page_size))? == page.len())
    }

    /// Whether page `number` is `image`.
    pub fn holds(&self, number: u32, image: &[u8]) -> Result<bool> {
        Ok(self.page(number, image.len() as u32)?.is_some_and(|page| page == image))
    }
}
