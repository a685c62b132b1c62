//! Mends the damage in a log that can be mended without loss.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Disk, FileEdit};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::native::NativeLog;
use crate::format::{Format, Log, OpenOptions, Watched};
use crate::record::Finding;
use crate::record::codes::UNREADABLE;
use crate::recovery::{LockedLog, Outcome, RescueFile};
use crate::verify::{self, Depth, Status};

/// What a repair comes to.
pub struct Repair {
    pub path: PathBuf,
    pub mended: Vec<Finding>,
    /// The errors that cannot be mended without loss.
    pub remaining: Vec<Finding>,
    /// The verdict on the repaired log.
    pub status: Status,
    pub outcome: Outcome,
    edit: Option<FileEdit>,
}

/// Works out the repair of `log` without writing.
pub fn preview(log: &dyn Log, options: &OpenOptions) -> Result<Repair> {
    let path = log.info().path.clone();
    if log.info().format.is_sqlite() {
        return Err(Error::new(
            ErrorKind::Refused,
            "SQLite's logs are not rewritten, since damaged bytes would need fresh checksums",
            format!(
                "A salvage mends what it can on the way into the database: walmend recover --salvage --dry-run {}",
                escape::shell_word(&path)
            ),
        )
        .in_file(&path));
    }
    let (mut mended, mut edit, mut repaired) = (Vec::new(), None, None);
    if log.info().format == Format::Native {
        let native = NativeLog::read(log.source().clone())?.mended(options.watch.clone())?;
        let info = native.info();
        mended = [&info.harmless_damage[..], &info.mended, &info.findings].concat();
        edit = native.repairing_edit()?;
        repaired = Some(Watched::wrap(
            Arc::new(NativeLog::read(native.repaired())?),
            options.watch.clone(),
        ));
    }
    let verdict = verify::verify(repaired.as_deref().unwrap_or(log), None, Depth::Needed)?;
    mended = log.with_files(mended);
    let remaining: Vec<Finding> = verdict.findings.into_iter().filter(Finding::is_error).collect();
    // What cannot be read can be neither copied nor saved.
    if remaining.iter().any(|finding| finding.is(UNREADABLE)) {
        (mended, edit) = (Vec::new(), None);
    }
    Ok(Repair {
        path,
        mended,
        remaining,
        status: verdict.status,
        outcome: Outcome::default(),
        edit,
    })
}

/// Durably repairs the log at `path`. After an interruption, a second call finishes the work.
pub fn repair(
    disk: &dyn Disk,
    path: &Path,
    options: &OpenOptions,
    rescue: RescueFile,
) -> Result<Repair> {
    let mut locked = LockedLog::open(disk, path, options)?;
    let mut repair = preview(&*locked.log, options)?;
    let edits = Vec::from_iter(repair.edit.take());
    // What the rescue file does not save, it relies on.
    locked.sync_log()?;
    if !edits.is_empty() {
        let save = (rescue == RescueFile::Write).then(|| locked.save(&edits, None, |_| Ok(())));
        let mut saved = save.transpose()?;
        locked.edit(&edits, saved.as_mut()).map_err(|error| locked.interrupted(error))?;
    }
    if !edits.is_empty() || repair.remaining.is_empty() {
        repair.outcome = locked.finish()?;
    }
    Ok(repair)
}
