//! What a format declares before any log of it is open.

use std::any::Any;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::compressed_log::CompressedLog;
use super::{Format, Log};
use crate::advice::advice;
use crate::disk::{Disk, Interlock, ReadDisk, Source, WHOLE_FILE};
use crate::error::{Error, ErrorKind, Result};
use crate::progress::Progress;
use crate::record::{Finding, Lsn, LsnNotation, Method};

/// Which of a text update's two values comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum ValueOrder {
    /// `<T, A, old, new>`, as in most books.
    #[default]
    OldNew,
    /// `<T, A, new, old>`.
    NewOld,
}

/// What a reader is told beyond the log's path.
#[derive(Debug, Clone, Default)]
pub struct OpenOptions {
    /// The method of a text log. A log that states another is refused.
    pub method: Option<Method>,
    /// The order of a text log's values, if the user gave one.
    pub value_order: Option<ValueOrder>,
    /// A text log's data file at the crash, as `A=16,B=8`, in place of its `# disk:` line.
    pub disk_values: Option<String>,
    /// The data file, in place of the one that the log names.
    pub data: Option<PathBuf>,
    /// An older copy of the data, which has the rows that the log only refers to.
    pub backup: Option<PathBuf>,
    /// The user vouches that the data file is the one that the log began with.
    pub trust_data: bool,
    /// Read the log as it would be with all damage mended that can be without loss.
    pub salvage: bool,
    /// Leave out the walk over the whole result, and say so.
    pub no_check: bool,
    /// Only the records up to this one will count, for a format whose implied records depend on that.
    pub until: Option<Lsn>,
    /// The caller holds the locks, so they are no sign of another process.
    pub locked: bool,
    /// If another process is using the files, read a snapshot of them where the format can take one.
    /// It lasts as long as the log is open.
    pub snapshot: bool,
    /// The disk is such a snapshot.
    pub is_snapshot: bool,
    /// The log is being written, so a last record that is not complete yet is left out.
    pub is_growing: bool,
    pub memory: Memory,
    /// The branch of the log's history to read, in place of the one that its engine would.
    pub timeline: Option<u32>,
    /// A folder with further copies of the log's files, such as an archive or a standby's log.
    pub archive: Option<PathBuf>,
    pub progress: Option<Arc<Progress>>,
    /// A probe to try before the built-in ones, by which a test defines a format.
    pub extra_probe: Option<Probe>,
}

/// What a reader keeps from one opening of a growing log to the next.
#[derive(Debug, Clone, Default)]
pub struct Memory(Arc<Mutex<Option<Box<dyn Any + Send>>>>);

impl Memory {
    pub fn put(&self, value: impl Any + Send) {
        if let Ok(mut slot) = self.0.lock() {
            *slot = Some(Box::new(value));
        }
    }

    pub fn take<T: Any>(&self) -> Option<T> {
        self.0.lock().ok()?.take()?.downcast().ok().map(|value| *value)
    }
}

/// What the user named as the log.
pub enum Input<'a> {
    File(Source),
    Folder(&'a Path),
}

/// Gives the log's files if `Input` is of one format. It judges by content wherever it can.
pub type Probe = fn(&dyn ReadDisk, &Input<'_>, &OpenOptions) -> Result<Option<Located>>;

type Open = fn(&dyn ReadDisk, &Located, &OpenOptions) -> Result<Arc<dyn Log>>;

type TakeSnapshot = fn(&dyn ReadDisk, &Located) -> Result<Option<Vec<Source>>>;

type Obstacle = fn(&dyn ReadDisk, &Located, Request) -> Result<Option<Finding>>;

type KeepServerOut = fn(&dyn Disk, &Located) -> Result<Box<dyn Interlock>>;

/// Something asked of a log that its format may not offer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    /// Any command that writes.
    Write,
    Recover,
    Repair,
    Truncate,
}

/// What holds for every log of a format.
#[derive(Debug)]
pub struct Driver {
    pub format: Format,
    pub open: Open,
    /// Says why a request is refused and what to do instead, where the general words fall short.
    pub refusal: fn(Request, &Path) -> Option<Error>,
    /// The log's files as of its last commit, if another process is using them and read locks can
    /// keep those bytes from changing. The locks last as long as any of the files given.
    pub take_snapshot: TakeSnapshot,
    /// What a request runs into while another process uses the log, where there is more to say than that.
    pub obstacle: Obstacle,
    /// For a log whose server heeds no lock on its files: keeps that server from starting, or
    /// refuses because it is running.
    pub keep_server_out: Option<KeepServerOut>,
    /// The bytes of a file that are locked while a recovered copy is made.
    pub bytes_to_lock: fn(&Path) -> Range<u64>,
    pub lsn_notation: LsnNotation,
    /// Commands that write may lock its files. Each also needs its capability.
    pub is_writable: bool,
    /// `--values` and `--disk` apply.
    pub takes_text_flags: bool,
    /// Each record's LSN is one more than the last.
    pub has_dense_lsns: bool,
    /// Every transaction begins with a START, so a missing one is a fault.
    pub has_starts: bool,
    /// Its logs can hold checkpoint records.
    pub has_checkpoints: bool,
    /// Its history can branch, so [`OpenOptions::timeline`] applies.
    pub has_timelines: bool,
    /// Its files can be had again from elsewhere, so [`OpenOptions::archive`] applies.
    pub takes_archive: bool,
    /// A backup can supply its rows, so [`OpenOptions::backup`] applies.
    pub takes_backup: bool,
    /// Its checkpoints do not say which transactions are open.
    pub checkpoints_omit_transactions: bool,
    /// A checkpoint lists every active transaction with its first LSN, so analysis can begin there.
    pub has_exact_checkpoints: bool,
    /// Updates hold values of elements, which can be compared with each other and the data file.
    pub has_elements: bool,
    /// The records that it implies depend on [`OpenOptions::until`].
    pub depends_on_until: bool,
}

impl Driver {
    /// A format that can only be read, and promises nothing about its records.
    pub const fn new(format: Format, open: Open) -> Self {
        Self {
            format,
            open,
            refusal: |_, _| None,
            take_snapshot: |_, _| Ok(None),
            obstacle: |_, _, _| Ok(None),
            keep_server_out: None,
            bytes_to_lock: |_| WHOLE_FILE,
            lsn_notation: LsnNotation::Decimal,
            is_writable: false,
            takes_text_flags: false,
            has_dense_lsns: false,
            has_starts: false,
            has_checkpoints: false,
            has_timelines: false,
            takes_archive: false,
            takes_backup: false,
            checkpoints_omit_transactions: false,
            has_exact_checkpoints: false,
            has_elements: false,
            depends_on_until: false,
        }
    }

    /// The error for a request that the log at `path` does not offer.
    pub fn refuse(&self, request: Request, path: &Path) -> Error {
        let verb = match request {
            Request::Write => "change",
            Request::Recover => "recover",
            Request::Repair => "repair",
            Request::Truncate => "truncate",
        };
        let general = || {
            let message = format!("walmend reads logs of this kind, but does not {verb} them");
            let advice = advice![[verify], " checks the log, and ", [dump], " lists it."];
            Error::refusal(ErrorKind::Refused, message, advice)
        };
        (self.refusal)(request, path).unwrap_or_else(general).in_file(path)
    }
}

/// The files of a log, found without reading it through, so that they can be locked first.
#[derive(Debug, Clone)]
pub struct Located {
    pub driver: &'static Driver,
    /// The log's file, or its folder.
    pub log: PathBuf,
    /// The data file, if the user gave one or it follows from the log's name.
    pub data: Option<PathBuf>,
    /// Further existing files that must not be in use, and that closing the log may edit.
    pub companions: Vec<PathBuf>,
    /// Set if the driver is to be given a decompressed copy. Such a log can only be read.
    pub compressed: Option<CompressedLog>,
}

impl Located {
    /// A log whose name leads to no other file.
    pub fn alone(driver: &'static Driver, log: &Path, options: &OpenOptions) -> Self {
        Self {
            driver,
            log: log.to_owned(),
            data: options.data.clone(),
            companions: Vec::new(),
            compressed: None,
        }
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.data.iter().chain([&self.log]).chain(&self.companions)
    }
}
