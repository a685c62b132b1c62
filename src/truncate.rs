//! Hides or removes the records that recovery no longer needs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::disk::{Access, Disk, FileEdit, NewFile, ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::native::NativeLog;
use crate::format::{Format, Log, OpenOptions};
use crate::record::{Finding, Lsn, caveats};
use crate::recovery::{self, LockedLog, Outcome, Plan, PlanOptions};

#[derive(Debug, Clone, Default)]
pub struct TruncateOptions {
    pub open: OpenOptions,
    /// Where to put the mark, in place of the plan's `keep_from`.
    pub before: Option<Lsn>,
    /// Also remove what the mark hides.
    pub compact: bool,
    /// Where to save what is removed.
    pub archive: Option<PathBuf>,
}

/// What a truncation comes to.
#[derive(Debug, Clone)]
pub struct Truncation {
    pub path: PathBuf,
    pub checkpoint: Option<Lsn>,
    pub first_lsn: Lsn,
    pub old_mark: Lsn,
    /// The new mark.
    pub keep_from: Lsn,
    /// Set for a compaction that has something to remove.
    pub bytes_reclaimed: Option<u64>,
    pub findings: Vec<Finding>,
    pub outcome: Outcome,
}

impl Truncation {
    /// How many retained records lie before the new mark.
    pub fn records_hidden(&self) -> u64 {
        self.keep_from - self.first_lsn
    }
}

/// Works out the truncation of `log` without writing.
pub fn preview(log: &Arc<dyn Log>, options: &TruncateOptions) -> Result<Truncation> {
    let info = log.info();
    let refuse = |message: String, advice: String| {
        Error::new(ErrorKind::Refused, message, advice).in_file(&info.path)
    };
    if info.format.is_sqlite() {
        return Err(refuse(
            "SQLite's logs are not truncated: cutting one loses commits or leaves half a transaction".into(),
            format!("`recover` applies the log and then removes it: walmend recover {}", escape::shell_word(&info.path)),
        ));
    }
    recovery::refuse_unless_live(&**log)?;
    let plan = Plan::new(log.clone(), &PlanOptions::default())?;
    if let Some(error) = plan.findings().iter().find(|finding| finding.is_error()) {
        let message = format!("the log cannot be truncated safely: {}", error.message);
        let advice = format!("Nothing was changed. {}", error.advice);
        return Err(Error::new(ErrorKind::Damaged, message, advice).in_file(&info.path));
    }
    let keep_from = match options.before {
        None => plan.keep_from().max(info.mark.min(plan.scan_from())),
        Some(lsn) if lsn > plan.scan_from() => {
            return Err(refuse(
                format!(
                    "recovery needs the records from LSN {} on, so hiding those before LSN {lsn} would change it",
                    plan.scan_from()
                ),
                format!("Use --before {} or lower, or recover first.", plan.scan_from()),
            ));
        }
        Some(lsn) if lsn < info.first_lsn => {
            return Err(refuse(
                format!(
                    "the log begins at LSN {}, so the mark cannot go back to LSN {lsn}",
                    info.first_lsn
                ),
                format!("Use --before {} to show all that it holds.", info.first_lsn),
            ));
        }
        Some(lsn) => lsn,
    };
    let mut bytes_reclaimed = None;
    if options.compact && keep_from > info.first_lsn && info.format == Format::Native {
        let compacted = NativeLog::read(log.source().clone())?.compacted(keep_from)?;
        bytes_reclaimed = Some(info.size - compacted.size()?);
    }
    Ok(Truncation {
        path: info.path.clone(),
        checkpoint: plan.checkpoint(),
        first_lsn: info.first_lsn,
        old_mark: info.mark,
        keep_from,
        bytes_reclaimed,
        findings: plan.findings().to_vec(),
        outcome: Outcome::default(),
    })
}

/// Atomically and durably truncates the log at `path`.
pub fn truncate(disk: &dyn Disk, path: &Path, options: &TruncateOptions) -> Result<Truncation> {
    let mut locked = LockedLog::open(disk, path, &options.open)?;
    let mut truncation = preview(&locked.log, options)?;
    // The new header will say that every record is synced.
    locked.sync_log()?;
    if truncation.bytes_reclaimed.is_some() || truncation.keep_from != truncation.old_mark {
        cut(&mut locked, &truncation, options).map_err(|error| locked.interrupted(error))?;
    }
    truncation.outcome = locked.finish()?;
    truncation.findings.extend(caveats(&truncation.outcome.changes));
    Ok(truncation)
}

fn cut(
    locked: &mut LockedLog<'_>,
    truncation: &Truncation,
    options: &TruncateOptions,
) -> Result<()> {
    let (keep_from, path) = (truncation.keep_from, truncation.path.clone());
    let log = NativeLog::read(locked.log.source().clone())?;
    let watch = options.open.watch.as_ref();
    let edit = if truncation.bytes_reclaimed.is_some() {
        if let Some(archive) = &options.archive {
            save_archive(&locked.disk, archive, &log.archived(keep_from)?.watched(watch)?, &path)?;
        }
        FileEdit::Replace { path, content: log.compacted(keep_from)?.watched(watch)? }
    } else {
        log.marking_edit(keep_from)?
    };
    locked.edit(&[edit], None)
}

fn save_archive(disk: &dyn Disk, path: &Path, content: &Source, log: &Path) -> Result<()> {
    if holds(disk, path, content)? {
        // An interrupted run made it, and may not have made its name durable.
        return disk.sync_name(path);
    }
    NewFile::create(disk, path, Access::like(log), |new| new.copy_from(content)).map(drop)
}

fn holds(disk: &dyn ReadDisk, path: &Path, content: &Source) -> Result<bool> {
    let Some(file) = Source::open_if_present(disk, path)? else { return Ok(false) };
    let mut is_same = file.size()? == content.size()?;
    if is_same {
        content.for_each_piece(0..content.size()?, |offset, bytes| {
            is_same = is_same && file.read_vec(offset, bytes.len())? == bytes;
            Ok(())
        })?;
    }
    Ok(is_same)
}
