//! Truncates a log of one file: moves its mark, and cuts off the records before that.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::TruncateOptions;
use crate::disk::{Access, Disk, FileEdit, NewFile, ReadDisk, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{Log, Request};
use crate::ops::recovery::{self, LockedLog, Outcome, Plan, PlanOptions};
use crate::record::{Finding, Lsn, caveats};

/// What truncating one file comes to.
#[derive(Debug, Clone)]
pub struct Marking {
    pub path: PathBuf,
    pub checkpoint: Option<Lsn>,
    pub old_mark: Lsn,
    /// The new mark.
    pub keep_from: Lsn,
    /// How many retained records lie before the new mark.
    pub records_hidden: u64,
    /// Set for a compaction that has something to remove.
    pub bytes_reclaimed: Option<u64>,
    pub findings: Vec<Finding>,
    pub outcome: Outcome,
}

/// Works out the truncation of `log` without writing.
pub fn preview(log: &Arc<dyn Log>, options: &TruncateOptions) -> Result<Marking> {
    let info = log.info();
    let refuse = |message: String, advice: String| {
        Error::new(ErrorKind::Refused, message, advice).in_file(&info.path)
    };
    let capabilities = log.capabilities();
    if capabilities.truncate.is_none() && !capabilities.dry_runs {
        return Err(info.refuse(Request::Truncate));
    }
    if options.force {
        let message = "nothing but recovery holds this log's records";
        return Err(Error::new(ErrorKind::Usage, message, "Leave out --force."));
    }
    recovery::refuse_unless_live(&**log)?;
    let plan = Plan::new(log.clone(), &PlanOptions::default())?;
    if let Some(error) = plan.findings().iter().find(|finding| finding.is_error()) {
        let message = format!("the log cannot be truncated safely: {}", error.message);
        let advice = error.typed_advice();
        return Err(Error::refusal(ErrorKind::Damaged, message, advice).in_file(&info.path));
    }
    let keep_from = match options.before {
        None => plan.keep_from().max(info.mark.min(plan.scan_from())),
        Some(lsn) if lsn > plan.scan_from() => {
            let (needed, lsn) = (info.lsn(plan.scan_from()), info.lsn(lsn));
            return Err(refuse(
                format!(
                    "recovery needs the records from LSN {needed} on, so hiding those before LSN {lsn} would change it"
                ),
                format!("Use --before {needed} or lower, or recover first."),
            ));
        }
        Some(lsn) if lsn < info.first_lsn => {
            let (first, lsn) = (info.lsn(info.first_lsn), info.lsn(lsn));
            return Err(refuse(
                format!("the log begins at LSN {first}, so the mark cannot go back to LSN {lsn}"),
                format!("Use --before {first} to show all that it holds."),
            ));
        }
        Some(lsn) => lsn,
    };
    let bytes_reclaimed = match capabilities.truncate {
        Some(truncate) if options.compact && keep_from > info.first_lsn => {
            Some(info.size - truncate.compacted(keep_from)?.size()?)
        }
        _ => None,
    };
    Ok(Marking {
        path: info.path.clone(),
        checkpoint: plan.checkpoint(),
        records_hidden: log.count_records(info.first_lsn, keep_from)?,
        old_mark: info.mark,
        keep_from,
        bytes_reclaimed,
        findings: plan.findings().to_vec(),
        outcome: Outcome::default(),
    })
}

/// Atomically and durably carries out `marking`.
pub fn apply(
    locked: &mut LockedLog<'_>,
    marking: &mut Marking,
    options: &TruncateOptions,
) -> Result<()> {
    // The new header will say that every record is synced.
    locked.sync_log()?;
    if marking.bytes_reclaimed.is_some() || marking.keep_from != marking.old_mark {
        cut(locked, marking, options).map_err(|error| locked.interrupted(error))?;
    }
    marking.outcome = locked.finish()?;
    marking.findings.extend(caveats(&marking.outcome.changes));
    Ok(())
}

fn cut(locked: &mut LockedLog<'_>, marking: &Marking, options: &TruncateOptions) -> Result<()> {
    let (keep_from, path) = (marking.keep_from, marking.path.clone());
    let open = locked.log.clone();
    let log = open.capabilities().truncate.ok_or_else(|| open.info().refuse(Request::Truncate))?;
    let progress = options.open.progress.as_ref();
    let edit = if marking.bytes_reclaimed.is_some() {
        if let Some(archive) = &options.archive {
            save_archive(
                &locked.disk,
                archive,
                &log.archived(keep_from)?.with_progress(progress)?,
                &path,
            )?;
        }
        FileEdit::Replace { path, content: log.compacted(keep_from)?.with_progress(progress)? }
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
    Source::open_if_present(disk, path)?.map_or(Ok(false), |file| file.has_same_content(content))
}
