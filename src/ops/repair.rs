//! Mends the damage in a log that can be mended without loss.

use std::path::{Path, PathBuf};

use crate::advice::advice;
use crate::disk::{Disk, FileEdit, Space, Witness, folder_of};
use crate::error::{Error, ErrorKind, Result};
use crate::logs::{self, Log, Mended, OpenOptions, Request};
use crate::ops::recovery::{LockedLog, Outcome, RescueFile};
use crate::ops::rescue::{MAX_FILES, Saver};
use crate::ops::verify::{self, Depth, Status};
use crate::record::codes::UNREADABLE;
use crate::record::{Finding, Severity};

/// What a repair comes to.
pub struct Repair {
    pub path: PathBuf,
    pub mended: Vec<Finding>,
    /// The errors that cannot be mended without loss.
    pub remaining: Vec<Finding>,
    /// The warnings that remain, in a log that walmend will not go on to recover.
    pub doubts: Vec<Finding>,
    /// The verdict on the repaired log.
    pub status: Status,
    pub outcome: Outcome,
    /// Whether a server will recover the log, so that the next step is to see the forecast.
    pub has_forecast: bool,
    edits: Vec<FileEdit>,
    rescue_beside: Option<PathBuf>,
    witness: Option<Witness>,
    folders: Vec<PathBuf>,
}

/// Works out the repair of `log` without writing.
pub fn preview(log: &dyn Log, options: &OpenOptions) -> Result<Repair> {
    let Mended { faults, mut edits, log: repaired, rescue_beside, witness, folders, review } =
        match log.capabilities().repair {
            Some(repair) => repair.mend(options.progress.clone())?,
            None if log.capabilities().dry_runs => Mended::default(),
            None => return Err(log.info().refuse(Request::Repair)),
        };
    let repaired = repaired.map(|log| logs::with_progress(log, options.progress.clone()));
    let mut verdict = verify::verify(repaired.as_deref().unwrap_or(log), None, Depth::Needed)?;
    if let Some(review) = review {
        review(&mut verdict.findings);
        verdict.findings = log.attributed(verdict.findings);
    }
    let (path, mut mended) = (log.info().path.clone(), log.attributed(faults));
    let (remaining, mut doubts): (Vec<_>, Vec<_>) =
        verdict.findings.into_iter().partition(Finding::is_error);
    doubts
        .retain(|finding| !log.capabilities().can_plan() && finding.severity == Severity::Warning);
    // What cannot be read can be neither copied nor saved.
    if remaining.iter().any(|finding| finding.is(UNREADABLE)) {
        (mended, edits) = Default::default();
    }
    let status = if remaining.is_empty() { verdict.status } else { Status::Damaged };
    Ok(Repair {
        path,
        mended,
        remaining,
        doubts,
        status,
        outcome: Outcome::default(),
        has_forecast: log.capabilities().forecast.is_some(),
        edits,
        rescue_beside,
        witness,
        folders,
    })
}

/// Durably repairs the log at `path`. After an interruption, a second call finishes the work.
pub fn repair(
    disk: &dyn Disk,
    path: &Path,
    options: &OpenOptions,
    rescue: RescueFile,
) -> Result<Repair> {
    LockedLog::change(disk, path, options, |locked| {
        let mut repair = preview(&*locked.log, options)?;
        locked.rescue_beside = repair.rescue_beside.take();
        let edits = std::mem::take(&mut repair.edits);
        // The rescue file saves only what changes, so the rest must be durable first.
        locked.sync_log()?;
        for folder in &repair.folders {
            locked.disk.sync_folder(folder).map_err(|cause| Error::io("sync", folder, cause))?;
        }
        refuse_if_full(disk, &edits)?;
        if !edits.is_empty() {
            repair.outcome = edit(locked, &edits, repair.witness.as_ref(), rescue)?;
        } else if repair.remaining.is_empty() {
            repair.outcome = locked.finish()?;
        }
        Ok(repair)
    })
}

/// Makes `edits`, with as many rescue files as they need.
fn edit(
    locked: &mut LockedLog<'_>,
    edits: &[FileEdit],
    witness: Option<&Witness>,
    rescue: RescueFile,
) -> Result<Outcome> {
    let batches = Vec::from_iter(edits.chunks(MAX_FILES));
    for (index, batch) in batches.iter().enumerate() {
        let is_last = index + 1 == batches.len();
        let add_notes = |saver: &mut Saver<'_>| {
            witness.map_or(Ok(()), |witness| saver.note_witness(witness))?;
            if is_last { Ok(()) } else { saver.note_continued() }
        };
        let save = (rescue == RescueFile::Write).then(|| locked.save(batch, None, add_notes));
        let done = match save.transpose() {
            Err(error) if index == 0 => return Err(error),
            saved => saved.and_then(|mut saved| locked.edit(batch, saved.as_mut())),
        };
        let closed = done.and_then(|()| if is_last { Ok(()) } else { locked.close(batch) });
        closed.map_err(|error| locked.interrupted(error))?;
    }
    locked.finish().map_err(|error| locked.interrupted(error))
}

/// Refuses to begin if the new files cannot all fit, since a part of them would fill the disk.
fn refuse_if_full(disk: &dyn Disk, edits: &[FileEdit]) -> Result<()> {
    let (mut needed, mut folder) = (0, None);
    for edit in edits {
        if let FileEdit::Create { path, content, .. } = edit {
            needed += content.size()?;
            folder = Some(folder_of(path));
        }
    }
    // The folder itself may be new.
    let Some(folder) = folder.map(|it| if disk.is_folder(it) { it } else { folder_of(it) }) else {
        return Ok(());
    };
    match disk.space(folder).map_err(|cause| Error::io("measure", folder, cause))? {
        Some(Space { free_bytes, .. }) if free_bytes < needed => {
            let (needed, free) = (needed.div_ceil(1 << 20), free_bytes >> 20);
            let message =
                format!("the copies need {needed} MiB, and this disk has {free} MiB free");
            let advice = advice![
                "Make room, then run the same command again. ",
                [truncate],
                " shows what can be moved away."
            ];
            Err(Error::refusal(ErrorKind::Refused, message, advice).in_file(folder))
        }
        _ => Ok(()),
    }
}
