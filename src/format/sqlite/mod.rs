//! SQLite's rollback journal and write-ahead log. `formats/sqlite.md` maps them to records.
//!
//! Opening reads the whole log once, checks it and decides what recovery is to apply. After that a
//! record is arithmetic on a small table, and only its image needs the disk.

mod capabilities;
mod changes;
pub mod codes;
mod database;
mod journal;
mod locate;
pub mod pages;
mod plain;
mod read;
mod result;
mod wal;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use binrw::BinRead;
use binrw::meta::ReadEndian;
use memchr::memmem::Finder;

pub use locate::{JOURNAL, WAL, probe};

use self::changes::Changes;
use self::database::Database;
use self::pages::{Image, Owners};
use self::result::Mismatch;
use super::{
    BadSectorReader, Capabilities, Chunk, Driver, Format, Images, Located, Log, LogInfo,
    OpenOptions, Progress,
};
use crate::disk::{ReadDisk, Source, View};
use crate::error::{Error, ErrorKind, Result};
use crate::record::codes::{IN_USE, UNREADABLE, WRONG_DATA_FILE};
use crate::record::{Catalog, Finding, Lsn, Method};

static WAL_DRIVER: Driver = driver(Format::SqliteWal);
static JOURNAL_DRIVER: Driver = driver(Format::SqliteJournal);

const fn driver(format: Format) -> Driver {
    Driver {
        refusal: capabilities::refusal,
        is_writable: true,
        has_dense_lsns: true,
        has_starts: true,
        depends_on_until: true,
        ..Driver::new(format, open)
    }
}

/// The records of a checked log.
trait Listing: Send + Sync {
    fn page_size(&self) -> u32;

    fn chunk_count(&self) -> u64;

    fn chunk_of(&self, lsn: Lsn) -> u64;

    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()>;

    /// The log's bytes, with whatever a salvage has mended.
    fn source(&self) -> &Source;

    /// The state of the database that page owners are taken from.
    fn image(&self) -> Image;

    /// What recovery writes, if the records up to `until` count; `None` if it writes nothing.
    fn changes(&self, until: Option<Lsn>) -> Option<Changes>;

    /// Evidence in the headers, or in the `-shm` file, that the log is not that of `database`.
    fn mismatch(&self, database: &Database) -> Result<Option<Mismatch>>;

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
    /// Whether another process is changing the files, so that they need not fit each other.
    is_in_use: bool,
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
    options: OpenOptions,
    /// The WAL that is applied after this journal, opened over the journal's result.
    next: Option<Box<SqliteLog>>,
    /// Whether the data file is not the one that the log's name leads to.
    is_other_database: bool,
    /// A hot journal or a WAL that such a data file has for itself.
    other_log: Option<PathBuf>,
}

fn open(disk: &dyn ReadDisk, located: &Located, options: &OpenOptions) -> Result<Arc<dyn Log>> {
    let data = located.data.as_ref().map(|path| Source::open_if_present(disk, path));
    Ok(Arc::new(SqliteLog::open(disk, located, options, data.transpose()?.flatten())?))
}

impl SqliteLog {
    fn open(
        disk: &dyn ReadDisk,
        located: &Located,
        options: &OpenOptions,
        data: Option<Source>,
    ) -> Result<Self> {
        let source = Source::open(disk, &located.log)?;
        let database = data.clone().map(Database::of).transpose()?.unwrap_or_default();
        let is_wal = located.driver.format == Format::SqliteWal;
        let method = if is_wal { Method::Redo } else { Method::Undo };
        let mut info = LogInfo {
            data_path: located.data.clone(),
            related_paths: locate::side_files(located),
            ..LogInfo::new(&located.log, located.driver, method)
        };
        let is_in_use = !options.locked && locate::is_in_use(disk, located)?;
        if is_in_use {
            let finding = IN_USE.says("another process has the database open");
            info.findings.push(finding.in_file(located.data.as_ref().unwrap_or(&located.log)));
        }

        let removals = Vec::new();
        let mut opening = Opening { disk, located, options, database, is_in_use, info, removals };
        let listing = if locate::has_no_log(&source, located)? {
            opening.info.size = source.size()?;
            opening.info.details.push(("log", "none beside this database".into()));
            wal::check_absence(disk, &located.log, &mut opening.info);
            None
        } else if is_wal {
            wal::read(&mut opening, &source)?
        } else {
            journal::read(&mut opening, &source)?
        };
        let Opening { mut info, removals, .. } = opening;
        info.needs_closing = !removals.is_empty();

        let is_other_database = locate::is_other_database(disk, located);
        let other_log = match located.data.as_ref().filter(|_| is_other_database) {
            Some(data) => locate::other_log(disk, data, &info)?,
            None => None,
        };
        let mut next = None;
        if let Some((wal, data)) = info.next_log.clone().zip(data).filter(|_| !is_in_use) {
            let changes = listing.as_ref().and_then(|listing| listing.changes(options.until));
            let data = changes.map_or(Ok(data.clone()), |changes| changes.applied_to(&data))?;
            let located = Located { driver: &WAL_DRIVER, log: wal, ..located.clone() };
            let options = OpenOptions { until: None, ..options.clone() };
            next = Some(Box::new(Self::open(disk, &located, &options, Some(data))?));
        }
        Ok(Self {
            info,
            catalog: Catalog::default(),
            source,
            listing,
            owners: Owners::default(),
            removals,
            options: options.clone(),
            next,
            is_other_database,
            other_log,
        })
    }
}

impl Log for SqliteLog {
    fn info(&self) -> &LogInfo {
        &self.info
    }

    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn source_of(&self, _: Lsn) -> Result<Source> {
        Ok(self.listing.as_ref().map_or(&self.source, |listing| listing.source()).clone())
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

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities {
            recover: Some(self),
            rewind: Some(self),
            check_result: Some(self),
            pages: Some(self),
            ..Capabilities::default()
        }
    }
}

/// Refuses a log that cannot be applied to this database at all, whatever the flags.
fn refuse_database(why: String, salvaging: bool, info: &mut LogInfo) -> Result<()> {
    let advice = codes::WRONG_DATABASE.advice;
    if salvaging {
        return Err(Error::new(ErrorKind::WrongDataFile, why, advice).in_file(&info.path));
    }
    let refusal = WRONG_DATA_FILE.says(format!("the log cannot be applied to this file: {why}"));
    let database = info.data_path.as_ref().unwrap_or(&info.path);
    info.findings.push(Finding { advice, ..refusal }.in_file(database));
    info.findings.push(codes::WRONG_DATABASE.says(why));
    Ok(())
}

/// The finding for the unreadable sectors in `bytes`, which no record's finding covers.
fn unreadable_in(reader: &BadSectorReader, bytes: Range<u64>) -> Option<Finding> {
    let says = "part of the log cannot be read, and what it held may matter to recovery";
    reader.unreadable_in(bytes).map(|bytes| UNREADABLE.says(says).at_bytes(bytes))
}

/// Exactly `len` bytes. Unlike a [`BadSectorReader`], it fails on an unreadable sector.
fn read_exactly(source: &Source, offset: u64, len: u32) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    source.read_exact(&mut bytes, offset).map(|()| bytes)
}

/// The offsets of the first `limit` matches from `from` on.
fn find_all(
    reader: &BadSectorReader,
    from: u64,
    finder: &Finder<'_>,
    limit: usize,
    progress: Option<&Progress>,
) -> Result<Vec<u64>> {
    const PIECE: usize = 256 << 10;
    let mut found = Vec::new();
    for at in (from..reader.size()).step_by(PIECE) {
        progress.map_or(Ok(()), |progress| progress.advance(0))?;
        let piece = reader.read_vec(at, (PIECE + finder.needle().len() - 1) as u64)?;
        let matches = finder.find_iter(&piece).take(limit - found.len());
        found.extend(matches.map(|within| at + within as u64));
    }
    Ok(found)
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

/// `reader` as it reads with `patches`, which ascend and do not overlap, laid over it.
fn patched(reader: &BadSectorReader, patches: impl IntoIterator<Item = Patch>) -> Source {
    let (source, mut view, mut at) = (reader.source(), View::default(), 0);
    for (offset, bytes) in patches {
        view = view.then(source, at..offset);
        at = offset + bytes.len() as u64;
        view = view.then_bytes(bytes);
    }
    view.then(source, at..reader.size()).named(source.path())
}
