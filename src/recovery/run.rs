//! Carries a plan out, in place or into a copy.

use std::path::{Path, PathBuf};

use super::apply::Batches;
use super::locked::{LockedLog, interrupted, refuse_text};
use super::request::{prepare, refuse_unless_live};
use super::{Plan, RecoverOptions, RescueFile};
use crate::disk::{Disk, NewFile, Source};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::{self, Closing, Format};
use crate::record::codes::IN_USE;

/// A recovery that ran, or that found it must not.
#[derive(Debug)]
pub struct Recovery {
    plan: Plan,
    rescue: Option<PathBuf>,
    refusal: Option<Error>,
}

impl Recovery {
    /// The plan that was carried out.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The rescue file, if one was written.
    pub fn rescue_file(&self) -> Option<&Path> {
        self.rescue.as_deref()
    }

    /// Why nothing was changed, if the plan showed that it must not be carried out.
    pub(crate) fn refusal(&self) -> Option<&Error> {
        self.refusal.as_ref()
    }

    /// A second log of the same data file, to be recovered next: the WAL of a SQLite database that
    /// also had a journal.
    pub fn next_log(&self) -> Option<&Path> {
        self.plan.log().info().next_log.as_deref().filter(|_| self.refusal.is_none())
    }

    fn into_result(mut self) -> Result<Self> {
        self.refusal.take().map_or(Ok(self), Err)
    }
}

/// Why `plan` must not be carried out, if it must not.
pub fn refusal(plan: &Plan, options: &RecoverOptions) -> Option<Error> {
    let heeds_data = !options.force && plan.log().info().format != Format::Text;
    let (kind, finding) = match plan.wrong_data_file().filter(|_| heeds_data) {
        Some(evidence) => (ErrorKind::WrongDataFile, evidence),
        None if !plan.is_blocked() => return None,
        None => (ErrorKind::Damaged, plan.findings().iter().find(|finding| finding.is_error())?),
    };
    let advice = format!("Nothing was changed. {}", finding.advice);
    Some(Error::new(kind, &finding.message, advice).in_file(&plan.log().info().path))
}

/// Recovers the log at `path`. A plan that must not be carried out is an error.
pub fn recover(disk: &dyn Disk, path: &Path, options: &RecoverOptions) -> Result<Recovery> {
    attempt(disk, path, options)?.into_result()
}

/// As [`recover`], for a caller that goes on to use the locked files.
pub fn recover_locked(locked: &mut LockedLog<'_>, options: &RecoverOptions) -> Result<Recovery> {
    in_place(locked, options)?.into_result()
}

/// As [`recover`], but a refused plan is given back to be shown.
pub fn attempt(disk: &dyn Disk, path: &Path, options: &RecoverOptions) -> Result<Recovery> {
    match &options.output {
        Some(output) => into_copy(disk, path, output, options),
        None => in_place(&mut LockedLog::open(disk, path, &options.open_options())?, options),
    }
}

fn in_place(locked: &mut LockedLog<'_>, options: &RecoverOptions) -> Result<Recovery> {
    if options.to.is_some() || options.backup.is_some() || options.crash_at.is_some() {
        let message =
            "an earlier state, or a backup rolled forward, is only ever written to a new file";
        return Err(Error::new(ErrorKind::Usage, message, "Name one with --output."));
    }
    let log = locked.log.clone();
    // Locked before the plan reads it. If it cannot be, that matters only where there is work.
    let data = match log.info().data_path.as_deref().map(|path| locked.file(path)) {
        Some(Err(error)) if error.kind() == ErrorKind::Locked => {
            return refuse_unless_live(&*log).and(Err(error));
        }
        data => data,
    };
    let plan = prepare(locked.disk, log.clone(), options)?;
    let refusal = refusal(&plan, options);
    if refusal.is_some() {
        return Ok(Recovery { plan, rescue: None, refusal });
    }
    locked.sync_log()?;
    if !plan.has_work() {
        return Ok(Recovery { plan, rescue: None, refusal });
    }
    let data = match data {
        Some(Err(error)) if !error.is_io(std::io::ErrorKind::NotFound) => return Err(error),
        Some(Ok(data)) => data,
        _ => return Err(no_data_file(&plan)),
    };

    let edits =
        log.closing_edits(Closing { aborts: plan.aborts(), salvaged: plan.is_salvaged() })?;
    let mut batches = Batches::new(&plan)?;
    let mut rescue = match options.rescue {
        RescueFile::Skip => None,
        RescueFile::Write => Some(locked.save(&edits, |saver| {
            saver.save_data(&data, |file| batches.for_each(|writes| file.batch(writes)))
        })?),
    };
    let rescue_path = rescue.as_ref().map(|rescue| rescue.path().to_owned());
    let mut change = || {
        batches.write_to(&data)?;
        data.sync()?;
        rescue.as_mut().map_or(Ok(()), |rescue| rescue.note_result(&data))?;
        locked.edit(&edits, rescue.as_mut())
    };
    change().map_err(|error| interrupted(error, rescue_path.as_ref()))?;
    Ok(Recovery { plan, rescue: rescue_path, refusal: None })
}

fn into_copy(
    disk: &dyn Disk,
    path: &Path,
    output: &Path,
    options: &RecoverOptions,
) -> Result<Recovery> {
    let log = format::open(disk, path, &options.open_options())?;
    if log.info().format == Format::Text {
        return Err(refuse_text(path));
    }
    if let Some(next) = &log.info().next_log {
        let message = format!("{} has to be recovered after this log", escape::path(next));
        let advice = "Copy the data file and both logs to another folder, and recover them there.";
        return Err(Error::new(ErrorKind::Refused, message, advice).in_file(&log.info().path));
    }
    let plan = prepare(disk, log.clone(), options)?;
    let start: Source = plan.data().cloned().ok_or_else(|| no_data_file(&plan))?;
    // A copy of files that are changing would be a state that never was.
    if log.info().findings.iter().any(|finding| finding.is(IN_USE)) {
        return Err(log.source().in_use());
    }
    if start.is_locked() {
        return Err(start.in_use());
    }
    let refusal = refusal(&plan, options);
    if refusal.is_none() {
        NewFile::create(disk, output, Some(start.path()), |new| {
            new.copy_from(&start)?;
            Batches::new(&plan)?.write_to(new)
        })?;
    }
    Ok(Recovery { plan, rescue: None, refusal })
}

fn no_data_file(plan: &Plan) -> Error {
    let info = plan.log().info();
    let message = match &info.data_path {
        Some(path) => format!("its data file, {}, does not exist", escape::path(path)),
        None => "the log names no data file".to_owned(),
    };
    let advice = match info.method.redoes() {
        true => {
            "Name it with --data. If it is lost, roll a backup forward with --from-backup and --output."
        }
        false => {
            "Name it with --data. If it is lost, restore a backup: an undo log cannot rebuild it."
        }
    };
    Error::new(ErrorKind::Refused, message, advice).in_file(&info.path)
}
