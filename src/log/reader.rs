//! The one reader interface.
//!
//! A format divides its log into chunks that can be read alone, in any order and from any thread.
//! Forward, backward, seeking and threaded scans are all built on that, once, in [`Scan`].

use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::{Capabilities, Chunk, Driver, Images, Request, Scan};
use crate::disk::Source;
use crate::error::{Error, Result};
use crate::escape;
use crate::progress::Progress;
use crate::record::codes::IN_USE;
use crate::record::{Catalog, Finding, Lsn, Method, TxnId};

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
    /// The log's file, or its folder.
    pub path: PathBuf,
    pub driver: &'static Driver,
    pub method: Method,
    pub role: Role,
    /// Its rollbacks are logged as compensation records, so an ABORT does not say that one is on disk.
    pub has_compensations: bool,
    /// The length of the log's files together.
    pub size: u64,
    /// The oldest record retained. Above 1, earlier records existed and are gone.
    pub first_lsn: Lsn,
    /// The newest record that counts; below `first_lsn` if there is none.
    pub last_lsn: Lsn,
    /// The newest record that a running writer will not overwrite, if it may overwrite any.
    pub settled_lsn: Option<Lsn>,
    /// The oldest record that truncation has left showing.
    pub mark: Lsn,
    /// The data file: the one given, else the one that the log names.
    pub data_path: Option<PathBuf>,
    /// A second log of the same data file, to be recovered once this one has been.
    pub next_log: Option<PathBuf>,
    /// Other paths at which a change, or a new file, can change what opening gives.
    pub related_paths: Vec<PathBuf>,
    /// What ties archives to their log.
    pub identity: Option<[u8; 16]>,
    /// Changes each time the log starts over, and gives its transactions' names to others.
    pub generation: Option<String>,
    /// Whether it was read as of one commit, while its writer goes on.
    pub is_snapshot: bool,
    /// Whether the log's own files need tidying even if no record needs work: a torn tail, say.
    pub needs_closing: bool,
    /// What opening found. An error here stops recovery unless it salvages.
    pub findings: Vec<Finding>,
    /// Damage that costs nothing because the format holds a spare copy. It fails only `verify`.
    pub harmless_damage: Vec<Finding>,
    /// What opening for a salvage put right in memory, losing nothing.
    pub mended: Vec<Finding>,
    /// Transactions whose COMMIT is in the file, but after the last record that counts.
    pub dropped_commits: Vec<TxnId>,
    /// Header fields for `info`, as a snake_case name and a value.
    pub details: Vec<(&'static str, serde_json::Value)>,
}

impl LogInfo {
    /// An empty live log with nothing to report.
    pub fn new(path: impl Into<PathBuf>, driver: &'static Driver, method: Method) -> Self {
        Self {
            path: path.into(),
            driver,
            method,
            role: Role::Live,
            has_compensations: false,
            size: 0,
            first_lsn: 1,
            last_lsn: 0,
            settled_lsn: None,
            mark: 1,
            data_path: None,
            next_log: None,
            related_paths: Vec::new(),
            identity: None,
            generation: None,
            is_snapshot: false,
            needs_closing: false,
            findings: Vec::new(),
            harmless_damage: Vec::new(),
            mended: Vec::new(),
            dropped_commits: Vec::new(),
            details: Vec::new(),
        }
    }

    /// `lsn` as this log writes it.
    pub fn lsn(&self, lsn: Lsn) -> impl Display + use<> {
        self.driver.lsn_notation.show(lsn)
    }

    /// "LSN 4", "LSNs 4 to 9".
    pub fn lsns(&self, first: Lsn, last: Lsn) -> String {
        self.driver.lsn_notation.range(first, last)
    }

    /// The records up to `last` in words: their LSNs, or "no records".
    pub fn records_up_to(&self, last: Lsn) -> String {
        if last < self.first_lsn {
            "no records".to_owned()
        } else {
            self.lsns(self.first_lsn, last)
        }
    }

    /// The error for a request that the log has no capability for.
    pub fn refuse(&self, request: Request) -> Error {
        self.driver.refuse(request, &self.path)
    }

    /// What opening found, for a command that only looks. To it, harmless damage is a warning.
    pub fn opening_findings(&self) -> Vec<Finding> {
        let harmless = self.harmless_damage.iter().cloned().map(Finding::into_warning);
        self.findings.iter().cloned().chain(harmless).collect()
    }
}

/// An open log. Nothing here writes.
pub trait Log: Send + Sync {
    fn info(&self) -> &LogInfo;

    fn catalog(&self) -> &Catalog;

    /// The name of the file that holds record `lsn`.
    fn path_of(&self, _lsn: Lsn) -> &Path {
        &self.info().path
    }

    /// The bytes that the offset of record `lsn` points into.
    fn source_of(&self, lsn: Lsn) -> Result<Source>;

    fn chunk_count(&self) -> u64;

    /// The chunk that holds `lsn` or the damage that cost it; the nearest one if there is none.
    fn chunk_of(&self, lsn: Lsn) -> Result<u64>;

    /// Adds the entries of chunk `index`, in order, to the empty `chunk`. Each entry of the log is
    /// in exactly one chunk. A chunk should take about 256 KiB of memory, and may have no entries.
    fn read_chunk(&self, index: u64, images: Images, chunk: &mut Chunk) -> Result<()>;

    fn capabilities(&self) -> Capabilities<'_> {
        Capabilities::default()
    }

    /// A warning for each file that a read has failed on since the log was opened, and that the
    /// reader went on without. A command reports them once it has read all that it will.
    fn read_failures(&self) -> Vec<Finding> {
        Vec::new()
    }

    /// Where scans report progress and learn of cancellation.
    fn progress(&self) -> Option<&Progress> {
        None
    }
}

/// A page of the data file. It displays as "page 5 (orders)", escaped.
#[derive(Debug, Clone, Copy)]
pub struct Page<'a> {
    pub number: u64,
    /// The table or index that it belongs to.
    pub owner: Option<&'a str>,
}

impl Display for Page<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "page {}", self.number)?;
        self.owner.map_or(Ok(()), |owner| write!(f, " ({})", escape::text(owner)))
    }
}

impl dyn Log + '_ {
    /// Whether every update is one whole page of the data file.
    pub fn has_pages(&self) -> bool {
        self.capabilities().pages.is_some()
    }

    /// In a log of pages, [`Pages::page_at`](super::Pages::page_at).
    pub fn page_at(&self, offset: u64, lsn: Lsn) -> Option<Page<'_>> {
        self.capabilities().pages?.page_at(offset, lsn)
    }

    /// How many records lie from `first` up to, but not including, `end`.
    pub fn count_records(&self, first: Lsn, end: Lsn) -> Result<u64> {
        if self.info().driver.has_dense_lsns {
            return Ok(end.saturating_sub(first));
        }
        let mut count = 0;
        Scan::new(self).from(first).before(end).images(Images::Optional).for_each_chunk(
            |chunk| {
                count += chunk.slots().iter().filter(|slot| slot.kind().is_some()).count() as u64;
                Ok(())
            },
        )?;
        Ok(count)
    }

    /// Gives `finding` the log's LSN notation and, unless it names one, the file of its record.
    pub fn attribute(&self, finding: &mut Finding) {
        finding.lsn_notation = self.info().driver.lsn_notation;
        finding.file.get_or_insert_with(|| {
            finding.lsn.map_or(self.info().path.as_path(), |lsn| self.path_of(lsn)).to_owned()
        });
    }

    /// As [`Self::attribute`], for each of `findings`.
    pub fn attributed(&self, mut findings: Vec<Finding>) -> Vec<Finding> {
        findings.iter_mut().for_each(|finding| self.attribute(finding));
        findings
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
