//! SQLite's rollback journal and write-ahead log. `formats/sqlite.md` maps them to records.
//!
//! Opening reads the whole log once, checks it and decides what recovery is to apply. After that a
//! record is arithmetic on a small table, and only its image needs the disk.

pub mod codes;
mod database;
mod journal;
mod locate;
pub mod pages;
mod survey;
mod wal;

use std::path::PathBuf;
use std::sync::Arc;

use binrw::BinRead;
use binrw::meta::ReadEndian;

pub use locate::{JOURNAL, WAL, locate};

use self::database::Database;
use self::pages::{Image, Owners};
use super::{Chunk, Closing, Format, Images, Located, Log, LogInfo, Medium, OpenOptions};
use crate::disk::{FileEdit, ReadDisk, Source, View};
use crate::error::Result;
use crate::record::codes::IN_USE;
use crate::record::{Catalog, Finding, Lsn, Method};

/// The records of a checked log.
trait Listing: Send + Sync {
    fn chunk_count(&self) -> u64;

    fn chunk_of(&self, lsn: Lsn) -> u64;

    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()>;

    /// The log's bytes, with whatever a salvage has mended.
    fn source(&self) -> &Source;

    /// The state of the database that page owners are taken from.
    fn image(&self) -> Image;

    fn check_rewind(&self, _lsn: Lsn) -> Result<Vec<Finding>> {
        Ok(Vec::new())
    }
}

/// What either reader starts from.
struct Opening<'a> {
    disk: &'a dyn ReadDisk,
    located: &'a Located,
    options: &'a OpenOptions,
    database: Database,
    info: LogInfo,
    /// What closing the log deletes, in order.
    removals: Vec<PathBuf>,
}

struct SqliteLog {
    info: LogInfo,
    catalog: Catalog,
    source: Source,
    /// `None` if the log has nothing to list.
    listing: Option<Box<dyn Listing>>,
    owners: Owners,
    removals: Vec<PathBuf>,
}

pub fn open(disk: &dyn ReadDisk, located: &Located, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    let source = Source::open(disk, &located.log)?;
    let database = Database::open(disk, located.data.as_deref())?;
    let is_wal = located.format == Format::SqliteWal;
    let method = if is_wal { Method::Redo } else { Method::Undo };
    let mut info = LogInfo {
        data_path: located.data.clone(),
        page_size: database.header().map(database::Header::page_size),
        can_judge_data: false,
        ..LogInfo::new(&located.log, located.format, method)
    };
    if !options.locked && locate::is_in_use(disk, located) {
        info.findings.push(IN_USE.says("another process has the database open"));
    }

    let mut opening = Opening { disk, located, options, database, info, removals: Vec::new() };
    let listing = if locate::has_no_log(&source, located)? {
        opening.info.size = source.size()?;
        opening.info.details.push(("log", "none beside this database".into()));
        opening.info.findings.extend(wal::check_absence(disk, &located.log)?);
        None
    } else if is_wal {
        wal::read(&mut opening, &source)?
    } else {
        journal::read(&mut opening, &source)?
    };
    let Opening { mut info, removals, .. } = opening;
    info.needs_closing = !removals.is_empty();
    let (catalog, owners) = Default::default();
    Ok(Arc::new(SqliteLog { info, catalog, source, listing, owners, removals }))
}

impl Log for SqliteLog {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn source(&self) -> &Source {
        self.listing.as_ref().map_or(&self.source, |listing| listing.source())
    }

    fn chunk_count(&self) -> u64 {
        self.listing.as_ref().map_or(0, |listing| listing.chunk_count())
    }

    fn chunk_of(&self, lsn: Lsn) -> Result<u64> {
        let index = self.listing.as_ref().map_or(0, |listing| listing.chunk_of(lsn));
        Ok(index.min(self.chunk_count().saturating_sub(1)))
    }

    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()> {
        match &self.listing {
            Some(listing) if index < listing.chunk_count() => {
                listing.read_chunk(index, images, chunk)
            }
            _ => Ok(()),
        }
    }

    fn closing_edits(&self, _: Closing<'_>) -> Result<Vec<FileEdit>> {
        Ok(self.removals.iter().map(|path| FileEdit::Remove { path: path.clone() }).collect())
    }

    fn owner(&self, offset: u64) -> Option<&str> {
        let listing = self.listing.as_ref()?;
        let page = u32::try_from(offset / u64::from(self.info.page_size?) + 1).ok()?;
        self.owners.of(page, || listing.image())
    }

    fn check_rewind(&self, lsn: Lsn) -> Result<Vec<Finding>> {
        self.listing.as_ref().map_or(Ok(Vec::new()), |listing| listing.check_rewind(lsn))
    }
}

/// The fixed layout at the start of `bytes`, if they are long enough.
#[inline]
fn parse<T>(bytes: &[u8]) -> Option<T>
where
    T: for<'a> BinRead<Args<'a> = ()> + ReadEndian,
{
    T::read(&mut std::io::Cursor::new(bytes)).ok()
}

/// How many frames or records of `len` bytes make a chunk.
fn per_chunk(len: u64) -> usize {
    ((256 << 10) / len) as usize
}

/// Bytes of a log as they were written, and their offset.
type Patch = (u64, Vec<u8>);

/// `medium` as it reads with `patches`, which ascend and do not overlap, laid over it.
fn patched(medium: &Medium, patches: impl IntoIterator<Item = Patch>) -> Result<Medium> {
    let (source, mut view, mut at) = (medium.source(), View::default(), 0);
    for (offset, bytes) in patches {
        view = view.then(source, at..offset);
        at = offset + bytes.len() as u64;
        view = view.then_bytes(bytes);
    }
    Medium::new(view.then(source, at..medium.size()).named(source.path()))
}
