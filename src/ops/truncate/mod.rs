//! Hides, removes or moves away what recovery no longer needs.

mod files;
mod records;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::records::Marking;
use crate::disk::{Disk, ReadDisk};
use crate::engines;
use crate::error::Result;
use crate::logs::wording::Worded;
use crate::logs::{Log, MoveTo, OldFiles, OpenOptions};
use crate::ops::recovery::LockedLog;
use crate::record::Lsn;

#[derive(Debug, Clone, Default)]
pub struct TruncateOptions {
    pub open: OpenOptions,
    /// Where to put the mark, in place of the plan's `keep_from`.
    pub before: Option<Lsn>,
    /// Also remove what the mark hides.
    pub compact: bool,
    /// Where to save what is removed.
    pub archive: Option<PathBuf>,
    /// In a run of files, also move those that only something other than recovery needs.
    pub force: bool,
}

/// What a truncation comes to.
pub enum Truncation {
    /// In a log of one file.
    Records(Marking),
    /// In a run of files.
    Files(Arc<dyn Log>, Worded<OldFiles>),
}

/// Works out the truncation of `log` without writing.
pub fn preview(
    disk: &dyn ReadDisk,
    log: &Arc<dyn Log>,
    options: &TruncateOptions,
) -> Result<Truncation> {
    Ok(match log.capabilities().retention {
        Some(retention) => {
            Truncation::Files(log.clone(), files::preview(disk, retention, options)?)
        }
        None => Truncation::Records(records::preview(log, options)?),
    })
}

/// Durably truncates the log at `path`. After an interruption, a second call finishes the work.
pub fn truncate(disk: &dyn Disk, path: &Path, options: &TruncateOptions) -> Result<Truncation> {
    let located = engines::locate(disk, path, &options.open)?;
    // Only a move changes a server's files. To list them, it may go on running.
    if located.driver.keep_server_out.is_some() && options.archive.is_none() {
        return preview(disk, &located.open(disk, &options.open)?, options);
    }
    LockedLog::change(disk, path, &options.open, |locked| {
        let mut truncation = preview(disk, &locked.log, options)?;
        match (&mut truncation, &options.archive) {
            (Truncation::Records(marking), _) => records::apply(locked, marking, options)?,
            (Truncation::Files(_, old), Some(folder)) => {
                let to = MoveTo { folder, force: options.force };
                files::move_all(&locked.disk, &mut old.facts, to)?
            }
            (Truncation::Files(..), None) => {}
        }
        Ok(truncation)
    })
}
