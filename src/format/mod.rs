//! Bytes to records, behind one reader interface.
//!
//! A format divides its log into chunks that can be read alone, in any order and from any thread.
//! Forward, backward, seeking and threaded scans are all built on that, once, in [`Scan`].

mod chain;
mod chunk;
pub mod damage;
mod medium;
pub mod native;
mod open;
mod relay;
mod scan;
pub mod sqlite;
pub mod text;
mod watch;

use std::path::{Path, PathBuf};

pub use chain::Chain;
pub use chunk::{Chunk, Entries, Images, Slot};
pub use medium::Medium;
pub use open::{Located, OpenOptions, ValueOrder, locate, open, own_data_path};
pub use scan::{Flow, Scan, default_threads, go_on_if};
pub use watch::{Watch, Watched};

use crate::disk::{FileEdit, Source};
use crate::error::Result;
use crate::record::codes::IN_USE;
use crate::record::{Catalog, Finding, Lsn, Method, TxnId};

/// The ways a log can be stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// walmend's own `.wlog`.
    Native,
    /// Textbook notation.
    Text,
    /// SQLite's write-ahead log.
    SqliteWal,
    /// SQLite's rollback journal.
    SqliteJournal,
}

impl Format {
    /// The name used in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Text => "text",
            Self::SqliteWal => "sqlite-wal",
            Self::SqliteJournal => "sqlite-journal",
        }
    }

    pub(crate) fn is_sqlite(self) -> bool {
        matches!(self, Self::SqliteWal | Self::SqliteJournal)
    }
}

/// What a log is kept for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It protects a data file.
    Live,
    /// It holds records that a compaction removed. Replaying it alone would destroy later work.
    Archive,
    /// It holds the bytes that a command overwrote.
    Rescue,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Archive => "archive",
            Self::Rescue => "rescue",
        }
    }
}

/// What is known about a log once it is open.
#[derive(Debug, Clone)]
pub struct LogInfo {
    pub path: PathBuf,
    pub format: Format,
    pub method: Method,
    pub role: Role,
    /// The length of the log file.
    pub size: u64,
    /// The oldest record retained. Above 1, the log begins in mid-story.
    pub first_lsn: Lsn,
    /// The newest record that counts; `first_lsn - 1` if there is none.
    pub last_lsn: Lsn,
    /// The oldest record that a logical truncation has left showing.
    pub mark: Lsn,
    /// The data file: the one given, else the one that the log names.
    pub data_path: Option<PathBuf>,
    /// A second log of the same data file, to be recovered once this one has been.
    pub next_log: Option<PathBuf>,
    /// What ties archives to their log.
    pub identity: Option<[u8; 16]>,
    /// Set where every update is one page of this size; page 1 is at offset 0.
    pub page_size: Option<u32>,
    /// Whether checkpoints hold the true set of active transactions, each with its first LSN, so
    /// that analysis can begin at one.
    pub exact_checkpoints: bool,
    /// Whether the log's own files need tidying even if no record needs work: a torn tail, say.
    pub needs_closing: bool,
    /// Whether bytes and lengths in the log can show that a data file is the wrong one.
    pub can_judge_data: bool,
    /// What opening found. An error here stops recovery unless it salvages.
    pub findings: Vec<Finding>,
    /// Damage that costs nothing because the format holds a spare copy. It fails only `verify`.
    pub harmless_damage: Vec<Finding>,
    /// What opening with [`OpenOptions::salvage`] put right in memory, losing nothing.
    pub mended: Vec<Finding>,
    /// Transactions whose COMMIT stands in the file, but behind the last record that counts.
    pub dropped_commits: Vec<TxnId>,
    /// Header fields for `info`, as a snake_case name and a value.
    pub details: Vec<(&'static str, serde_json::Value)>,
}

impl LogInfo {
    /// An empty live log with nothing to report.
    pub fn new(path: impl Into<PathBuf>, format: Format, method: Method) -> Self {
        Self {
            path: path.into(),
            format,
            method,
            role: Role::Live,
            size: 0,
            first_lsn: 1,
            last_lsn: 0,
            mark: 1,
            data_path: None,
            next_log: None,
            identity: None,
            page_size: None,
            exact_checkpoints: false,
            needs_closing: false,
            can_judge_data: true,
            findings: Vec::new(),
            harmless_damage: Vec::new(),
            mended: Vec::new(),
            dropped_commits: Vec::new(),
            details: Vec::new(),
        }
    }

    /// Whether updates are worth comparing with each other. A log of pages has one writer at a
    /// time, and one image a record.
    pub fn has_elements(&self) -> bool {
        self.page_size.is_none()
    }
}

/// How a recovery ended, for the format to record.
#[derive(Debug, Clone, Copy)]
pub struct Closing<'a> {
    /// The unfinished transactions, latest started first.
    pub aborts: &'a [TxnId],
    /// Whether recovery went past errors, which must not stay in the log.
    pub salvaged: bool,
}

/// An open log. Nothing here writes.
pub trait Log: Send + Sync {
    fn info(&self) -> &LogInfo;

    fn catalog(&self) -> &Catalog;

    /// The bytes that [`Record::offset`](crate::record::Record::offset) points into.
    fn source(&self) -> &Source;

    /// The file that holds record `lsn`.
    fn path_of(&self, _lsn: Lsn) -> &Path {
        &self.info().path
    }

    fn chunk_count(&self) -> u64;

    /// The chunk that holds `lsn` or the damage that cost it; the nearest one if it is out of range.
    fn chunk_of(&self, lsn: Lsn) -> Result<u64>;

    /// Adds the entries of chunk `index`, in order, to the empty `chunk`. Each entry of the log is
    /// in exactly one chunk. A chunk should take about 256 KiB of memory, and may have no entries.
    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()>;

    /// The edits that mark the log as recovered, to be made in order once the data file is synced.
    fn closing_edits(&self, closing: Closing<'_>) -> Result<Vec<FileEdit>>;

    /// The table or index that holds this byte of the data file. The first call may be slow.
    fn owner(&self, _offset: u64) -> Option<&str> {
        None
    }

    /// The data file at the crash, where the log itself describes it.
    fn embedded_data(&self) -> Option<Source> {
        None
    }

    /// Refuses if the data file alone, rolled forward to `lsn`, would not be the state at `lsn`.
    /// Otherwise gives the doubts that remain. Asked only of redo logs.
    fn check_rewind(&self, _lsn: Lsn) -> Result<Vec<Finding>> {
        Err(crate::error::Error::new(
            crate::error::ErrorKind::Refused,
            "a redo log holds no old values, so it cannot take its data file back in time",
            "Add --from-backup with a copy of the data file from before that LSN.",
        ))
    }

    /// Checks the data file that recovery would make from `start`, before any of it is written.
    /// A `wrong-data-file` finding refuses the pair, and an error says that the result is unsound.
    fn check_result(&self, _start: &Source) -> Result<Vec<Finding>> {
        Ok(Vec::new())
    }

    /// Where scans report progress and learn of cancellation.
    fn watch(&self) -> Option<&Watch> {
        None
    }
}

impl dyn Log + '_ {
    /// `findings`, each of which is about the file that holds its record unless it names another.
    pub fn with_files(&self, findings: Vec<Finding>) -> Vec<Finding> {
        let name = |finding: Finding| {
            let path = self.path_of(finding.lsn.unwrap_or(Lsn::MAX));
            finding.in_file(path)
        };
        findings.into_iter().map(name).collect()
    }
}

/// A warning if another process is using `file`, or if that cannot be told.
pub fn probe_lock(file: &Source) -> Option<Finding> {
    let message = match file.is_locked() {
        Ok(false) => return None,
        Ok(true) => "another process has the file open".to_owned(),
        Err(error) => format!("another process may have the file open: {}", error.message()),
    };
    Some(IN_USE.says(message).in_file(file.path()))
}
