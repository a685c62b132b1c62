//! Mending the damage in a native log or PostgreSQL's WAL that can be mended without loss.
//!
//! ```
//! use walmend::repair::{self, RepairOptions};
//!
//! # let folder = tempfile::tempdir()?;
//! # let log = folder.path().join("crashed.wlog");
//! # let mut bytes = std::fs::read("testdata/crashed.wlog")?;
//! # bytes[8500] ^= 1;
//! # std::fs::write(&log, bytes)?;
//! let options = RepairOptions::new();
//! let preview = repair::preview(&log, &options)?; // only looks
//! assert_eq!(preview.mended()[0].code, "flipped-bit");
//!
//! let done = repair::apply(&log, &options)?;
//! assert!(done.remaining().is_empty());
//!
//! walmend::recover::revert(done.rescue_file().expect("it changed the log"))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::path::Path;

use crate::disk::RealDisk;
use crate::logs::OpenOptions;
use crate::ops::recovery::{Outcome, RescueFile};
use crate::ops::repair;
use crate::ops::verify::Status;
use crate::record::caveats;
use crate::{Finding, Result, engines};

/// What to repair, and how. The default writes a rescue file.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RepairOptions {
    open: OpenOptions,
    rescue: RescueFile,
}

impl RepairOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses whether a rescue file is written.
    #[must_use]
    pub fn rescue_file(mut self, choice: RescueFile) -> Self {
        self.rescue = choice;
        self
    }

    /// Repairs only this timeline of PostgreSQL's WAL, with its ancestors.
    #[must_use]
    pub fn timeline(mut self, timeline: u32) -> Self {
        self.open.timeline = Some(timeline);
        self
    }

    /// Takes sound copies of PostgreSQL's damaged or missing segments from `folder`: a WAL archive,
    /// or a standby's `pg_wal` or data directory. That folder is only read.
    #[must_use]
    pub fn archive(mut self, folder: impl AsRef<Path>) -> Self {
        self.open.archive = Some(folder.as_ref().to_owned());
        self
    }
}

/// Works out what [`apply`] would do with the log at `path`. It writes nothing.
///
/// # Errors
/// If a file cannot be read. [`Refused`](crate::ErrorKind::Refused) for a format that has no repair,
/// and for WAL that a server has since written over. Damage is no error: see [`Repair::remaining`].
pub fn preview(path: impl AsRef<Path>, options: &RepairOptions) -> Result<Repair> {
    let log = engines::open(&RealDisk, path.as_ref(), &options.open)?;
    repair::preview(&*log, &options.open).map(Repair::of)
}

/// Locks the log at `path`, and durably mends what can be mended. It never touches the data, and
/// keeps a PostgreSQL server from starting meanwhile.
///
/// # Errors
/// As [`preview`], and [`Locked`](crate::ErrorKind::Locked) if the log is in use. After
/// [`Io`](crate::ErrorKind::Io) nothing is lost, and a second call finishes the work.
pub fn apply(path: impl AsRef<Path>, options: &RepairOptions) -> Result<Repair> {
    repair::repair(&RealDisk, path.as_ref(), &options.open, options.rescue).map(Repair::of)
}

/// What a repair did, or would do.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Repair {
    mended: Vec<Finding>,
    remaining: Vec<Finding>,
    warnings: Vec<Finding>,
    status: Status,
    outcome: Outcome,
}

impl Repair {
    fn of(repair: repair::Repair) -> Self {
        let repair::Repair { mended, remaining, doubts, status, outcome, .. } = repair;
        let warnings = [doubts, caveats(&outcome.changes)].concat();
        Self { mended, remaining, warnings, status, outcome }
    }

    /// The faults that it puts right.
    pub fn mended(&self) -> &[Finding] {
        &self.mended
    }

    /// The errors that cannot be mended without loss.
    pub fn remaining(&self) -> &[Finding] {
        &self.remaining
    }

    /// The doubts that remain about WAL, and what a replaced file could not keep.
    pub fn warnings(&self) -> &[Finding] {
        &self.warnings
    }

    /// The verdict on the repaired log.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The rescue file, if one was written. [`revert`](crate::recover::revert) takes it.
    pub fn rescue_file(&self) -> Option<&Path> {
        self.outcome.rescue_file()
    }

    /// The rescue files to revert, in this order, to put everything back. There are several if this
    /// run finished the work of an interrupted one.
    pub fn way_back(&self) -> impl Iterator<Item = &Path> {
        self.outcome.way_back.iter().map(AsRef::as_ref)
    }

    /// The files that were written, replaced or created.
    pub fn files_changed(&self) -> impl Iterator<Item = &Path> {
        self.outcome.files_changed()
    }
}
