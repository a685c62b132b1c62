//! What the readers of the WAL and the journal are given, and what they give back.

use std::path::PathBuf;

use super::codes;
use super::database::Database;
use super::files::FileNames;
use super::pages::Image;
use super::rows::{History, StalePage};
use crate::disk::{ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Chunk, Images, Located, LogInfo, OpenOptions};
use crate::record::codes::WRONG_DATA_FILE;
use crate::record::{Finding, Lsn};

/// A log that is being opened.
pub struct Opening<'a> {
    pub disk: &'a dyn ReadDisk,
    pub located: &'a Located,
    /// `None` if the log's name leads to no database.
    pub names: Option<FileNames>,
    pub options: &'a OpenOptions,
    pub database: Database,
    /// Whether another process is changing the files, so that they need not fit each other.
    pub is_in_use: bool,
    pub info: LogInfo,
    /// The files that closing the log deletes, in order.
    pub removals: Vec<PathBuf>,
}

/// The records of a WAL or a journal that has been checked.
pub trait Listing: Send + Sync {
    fn page_size(&self) -> u32;

    fn chunk_count(&self) -> u64;

    fn chunk_of(&self, lsn: Lsn) -> u64;

    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()>;

    /// The log's bytes, with whatever a salvage has mended.
    fn source(&self) -> &Source;

    /// The state of the database that page owners are taken from, unless [`Self::owner_at`] knows better.
    fn image(&self) -> Image;

    /// The owner of `page` when the transaction that wrote it at `lsn` committed.
    fn owner_at(&self, _page: u32, _lsn: Lsn) -> OwnerAt<'_> {
        OwnerAt::AsInImage
    }

    /// Whether recovery needs nothing from the database.
    fn holds_every_page(&self) -> bool {
        false
    }

    /// What recovery up to `until` makes of `database`; `None` if it writes nothing.
    fn result(&self, database: &Database, until: Option<Lsn>) -> Option<Image>;

    /// Firm evidence, in the headers or the `-shm` file, that the log is not that of `database`.
    fn mismatch(&self, database: &Database) -> Result<Option<Mismatch>>;

    /// The states of the database, for listing changes.
    fn history(&self, info: &LogInfo) -> Result<History>;

    /// The page images that no longer count.
    fn stale_pages(&self) -> Result<Vec<StalePage>> {
        Ok(Vec::new())
    }

    /// The pages of the database that the log has exact copies of but does not apply, and their offsets.
    fn spare_pages(&self) -> Result<Vec<(u32, u64)>> {
        Ok(Vec::new())
    }

    fn check_rewind(&self, _lsn: Lsn) -> Result<Vec<Finding>> {
        Ok(Vec::new())
    }
}

pub enum OwnerAt<'a> {
    Named(&'a str),
    Unknown,
    /// The page has the same owner in [`Listing::image`].
    AsInImage,
}

/// What the log and its `-shm` file say about the database being the log's starting state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StartEvidence {
    None,
    /// A `-shm` file of this WAL agrees with the database.
    Shm,
    /// A running process is using the two together.
    Live,
    /// Holds the reason, as a clause.
    Contradicted(&'static str),
}

/// Evidence that a log was not written for a database, as a clause.
pub enum Mismatch {
    /// A power loss could leave this too.
    Weak(String),
    /// No crash leaves this.
    Firm(String),
    /// The `-shm` file is from a later moment than the WAL. The database may be from either.
    NewerShm(String),
    /// The database was written after a log that SQLite would not have seen.
    LeftOver(String),
}

impl Mismatch {
    pub fn clause(self) -> String {
        let (Self::Weak(clause)
        | Self::Firm(clause)
        | Self::NewerShm(clause)
        | Self::LeftOver(clause)) = self;
        clause
    }
}

/// Refuses a log that cannot be applied to this database at all, whatever the flags.
pub fn refuse_database(why: String, salvaging: bool, info: &mut LogInfo) -> Result<()> {
    let advice = codes::WRONG_DATABASE.advice;
    if salvaging {
        return Err(Error::new(ErrorKind::WrongDataFile, why, advice).in_file(&info.path));
    }
    let refusal = WRONG_DATA_FILE.says(format!("the log cannot be applied to this file: {why}"));
    let database = info.data_path.as_ref().unwrap_or(&info.path);
    info.findings.push(refusal.advising(advice).in_file(database));
    info.findings.push(codes::WRONG_DATABASE.says(why));
    Ok(())
}
