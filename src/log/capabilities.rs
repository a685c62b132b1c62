//! What a log can do beyond being read. A format offers nothing until it says so.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fields::RecordFields;
use super::forecast::Foretell;
use super::wording::{Worded, Wording};
use super::{Log, Page, TxnEvents};
use crate::disk::{FileEdit, ReadDisk, Source, Witness};
use crate::error::Result;
use crate::progress::Progress;
use crate::record::{Finding, Lsn, TxnId};
use crate::rows::{Extract, Rows};

/// The operations that a log offers. Commands refuse those that are absent.
#[derive(Clone, Copy, Default)]
pub struct Capabilities<'a> {
    /// Without it, the tracker and the planner judge the log by its records.
    pub verdict: Option<&'a dyn Judge>,
    /// Without it, the preview of recovery is the planner's.
    pub forecast: Option<&'a dyn Foretell>,
    pub recover: Option<&'a dyn Recover>,
    pub rewind: Option<&'a dyn Rewind>,
    pub check_result: Option<&'a dyn CheckResult>,
    pub repair: Option<&'a dyn Repair>,
    pub truncate: Option<&'a dyn Truncate>,
    pub retention: Option<&'a dyn Retention>,
    /// A log of elements needs none: its updates are its changes.
    pub rows: Option<&'a dyn Rows>,
    pub extract: Option<&'a dyn Extract>,
    pub pages: Option<&'a dyn Pages>,
    pub fields: Option<&'a dyn RecordFields>,
    pub txn_events: Option<&'a dyn TxnEvents>,
    /// The data file at the crash, where the log itself describes it. It is empty if the real one is
    /// missing and the log holds all of it.
    pub embedded_data: Option<&'a Source>,
    /// As `embedded_data`, where the log gives only some of the values.
    pub described_data: Option<&'a dyn DescribedData>,
    /// Dry runs of recovery, repair and truncation work, although none can be carried out.
    pub dry_runs: bool,
}

impl Capabilities<'_> {
    /// Whether the log's updates can be undone and redone, if only in a dry run.
    pub fn can_plan(&self) -> bool {
        self.recover.is_some() || self.dry_runs
    }

    /// Whether `recover --dry-run` can say what recovery would do.
    pub fn can_preview(&self) -> bool {
        self.can_plan() || self.forecast.is_some()
    }

    /// Whether recovery ends by removing the log, and not by appending to it.
    pub fn closes_by_removal(&self) -> bool {
        self.recover.is_some_and(Recover::closes_by_removal)
    }
}

/// How far the checks reach that need state for each element.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Depth {
    /// Over what recovery would read.
    #[default]
    Needed,
    /// Over the whole log.
    Everything,
}

/// The facts from which `verify` makes its verdict. An error among the findings means damage.
#[derive(Debug, Clone, Default)]
pub struct Checked {
    pub needs_recovery: bool,
    /// How many records are sound.
    pub records: u64,
    /// The oldest record that recovery needs.
    pub needed_from: Lsn,
    pub findings: Vec<Finding>,
    /// What the engine has to report after the findings.
    pub appendix: Option<Arc<dyn Wording>>,
}

/// Checks every byte of a log, and whatever of its data bears on it.
pub trait Judge: Sync {
    fn check(&self, depth: Depth) -> Result<Checked>;
}

/// How a recovery ended, for the format to record.
#[derive(Debug, Clone, Copy)]
pub struct Closing<'a> {
    /// The unfinished transactions, latest started first.
    pub aborts: &'a [TxnId],
    /// Whether recovery went past errors, which must not stay in the log.
    pub salvaged: bool,
}

/// The log's updates may be applied to its data file.
pub trait Recover: Sync {
    /// The edits that mark the log as recovered, to be made in order once the data file is synced.
    fn closing_edits(&self, closing: Closing<'_>) -> Result<Vec<FileEdit>>;

    /// Whether those edits remove the log. Otherwise they append ABORTs and a checkpoint.
    fn closes_by_removal(&self) -> bool {
        false
    }

    /// Refuses a name for a recovered copy that the log's engine would not open as it is.
    fn check_output(&self, _disk: &dyn ReadDisk, _output: &Path) -> Result<()> {
        Ok(())
    }

    /// A clause that says what history the log has dropped, where its first LSN does not show that.
    fn dropped_history(&self) -> Option<&'static str> {
        None
    }
}

/// A redo log whose data file may still be old enough to be rolled forward to an earlier state.
pub trait Rewind: Sync {
    /// Refuses if the data file, rolled forward to `lsn`, would not be the state at `lsn`.
    /// Otherwise gives the doubts that remain. With `force`, a refusal becomes one of those.
    fn check_rewind(&self, lsn: Lsn, force: bool) -> Result<Vec<Finding>>;
}

/// The data file has a structure of its own, which recovery must leave sound.
pub trait CheckResult: Sync {
    /// Checks the data file that recovery would make from `start`, before any of it is written.
    /// A `wrong-data-file` finding refuses the pair, and an error says that the result is unsound.
    fn check_result(&self, start: &Source) -> Result<Vec<Finding>>;
}

/// What a repair would do.
#[derive(Default)]
pub struct Mended {
    /// The faults that it puts right.
    pub faults: Vec<Finding>,
    pub edits: Vec<FileEdit>,
    /// The log as it reads after the edits, if that differs.
    pub log: Option<Arc<dyn Log>>,
    /// The path that the rescue file is named after, if that is not the log's.
    pub rescue_beside: Option<PathBuf>,
    /// Set for a log that belongs to a server.
    pub witness: Option<Witness>,
    /// The folders in which an interrupted repair may have left a new name unsynced.
    pub folders: Vec<PathBuf>,
    /// Adds to the findings on the repaired log what only the repair knows.
    pub review: Option<Review>,
}

pub type Review = Box<dyn FnOnce(&mut Vec<Finding>)>;

/// Damage to the log can be mended without loss.
pub trait Repair: Sync {
    fn mend(&self, progress: Option<Arc<Progress>>) -> Result<Mended>;
}

/// The records before some LSN can be hidden, or cut off.
pub trait Truncate: Sync {
    /// The edit that moves the mark. The log must be synced first.
    fn marking_edit(&self, mark: Lsn) -> Result<FileEdit>;

    /// The log without the records before `keep_from`.
    fn compacted(&self, keep_from: Lsn) -> Result<Source>;

    /// The records before `keep_from`, as a closed log of their own.
    fn archived(&self, keep_from: Lsn) -> Result<Source>;
}

/// The log is a run of files, and the oldest may no longer be needed.
pub trait Retention: Sync {
    /// An engine that keeps a list of its files refuses a move.
    fn old_files(&self, to: Option<MoveTo<'_>>) -> Result<Worded<OldFiles>>;
}

/// Where the user wants the old files.
#[derive(Debug, Clone, Copy)]
pub struct MoveTo<'a> {
    pub folder: &'a Path,
    /// Whether to move those too that only something other than recovery needs.
    pub force: bool,
}

#[derive(Debug, Clone)]
pub struct OldFiles {
    /// The folder that the log's files are in.
    pub folder: PathBuf,
    /// Oldest first. All others must be kept.
    pub movable: Vec<MovableFile>,
    /// The markers whose files an interrupted move has taken.
    pub stale_markers: Vec<PathBuf>,
    /// What the folder's disk has free, once a move has been made.
    pub free_bytes_after: Option<u64>,
    pub findings: Vec<Finding>,
}

#[derive(Debug, Clone)]
pub struct MovableFile {
    pub path: PathBuf,
    pub size: u64,
    /// Empty files that say something about it, and go when it goes.
    pub markers: Vec<PathBuf>,
}

/// Every update is one whole page of the data file.
pub trait Pages: Sync {
    /// The page at `offset` in the data file, with the owner that it had at the commit of the update
    /// `lsn`. `Lsn::MAX` gives its owner after recovery. The first call may be slow: it finds owners.
    fn page_at(&self, offset: u64, lsn: Lsn) -> Option<Page<'_>>;
}

/// The log has no data file, but says what one would hold.
pub trait DescribedData: Sync {
    /// The data file's length before the first record.
    fn initial_length(&self) -> u64;

    /// Visits the offset and bytes of each value that is given for the time of the crash.
    fn for_each_value(&self, visit: &mut dyn FnMut(u64, &[u8]) -> Result<()>) -> Result<()>;
}
