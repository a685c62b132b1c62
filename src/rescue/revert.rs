//! Puts files back as a rescue file saved them.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::contents::{Contents, SavedFile};
use super::fingerprint::Fingerprint;
use super::layout::{Note, Treatment};
use crate::disk::{Disk, NewFile, Source, Target};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::format::Watch;
use crate::format::native::Writer;

/// What a revert did to one file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reverted {
    pub path: PathBuf,
    /// False if the file already was as the rescue file saved it.
    pub restored: bool,
}

/// A file that the rescue file names, as it is now.
struct Current<'a> {
    saved: &'a SavedFile,
    file: Option<(Target, Fingerprint)>,
}

impl Current<'_> {
    fn fingerprint(&self) -> Option<Fingerprint> {
        self.file.as_ref().map(|(_, fingerprint)| *fingerprint)
    }

    fn is_original(&self) -> bool {
        self.fingerprint() == Some(self.saved.note.before)
    }

    fn source(&self) -> Source {
        let absent = || Source::new(&self.saved.path, Arc::new(Vec::new()));
        self.file.as_ref().map_or_else(absent, |(file, _)| (**file).clone())
    }
}

/// Restores every file that the rescue file at `path` covers, or refuses if any has changed since.
/// After an interruption, a second call finishes the work.
pub fn revert(disk: &dyn Disk, path: &Path, watch: Option<&Watch>) -> Result<Vec<Reverted>> {
    let rescue = Target::open_locked(disk, path)?;
    let contents = Contents::read(&rescue)?;
    let mut files = Vec::new();
    for saved in &contents.files {
        let file = match Target::open_locked(disk, &saved.path) {
            Err(error)
                if error.is_io(io::ErrorKind::NotFound)
                    && saved.note.treatment == Treatment::Removed =>
            {
                None
            }
            opened => {
                let file = opened?;
                let fingerprint = Fingerprint::of(&file, watch)?;
                Some((file, fingerprint))
            }
        };
        files.push(Current { saved, file });
    }
    for current in files.iter().filter(|current| !current.is_original()) {
        if !is_as_left(&contents, current, watch)? {
            return Err(changed_since(&current.saved.path, path));
        }
    }
    // A removed log cannot show that the database has been used since. The data file has to.
    if !contents.is_reverting && files.iter().any(|current| current.file.is_none()) {
        for current in files.iter().filter(|c| c.saved.note.treatment == Treatment::Data) {
            if !current.is_original()
                && current.saved.after.is_none()
                && !rerun_left(disk, &contents, current)?
            {
                return Err(changed_since(&current.saved.path, path));
            }
        }
    }

    if contents.is_reverting || files.iter().any(|current| !current.is_original()) {
        if !contents.is_reverting {
            let mut writer = Writer::resume(rescue)?;
            Note::Reverting.append_to(&mut writer)?;
            writer.sync()?;
        }
        // Logs first: a crashed log beside recovered data is safe, and the reverse is not.
        let mut held = Vec::new();
        for current in files.iter().rev() {
            held.push(restore(disk, &contents, current)?);
        }
    }
    let report = |current: &Current<'_>| Reverted {
        path: current.saved.path.clone(),
        restored: !current.is_original(),
    };
    Ok(files.iter().map(report).collect())
}

/// Whether the file is as the command left it, or could have left it when it was interrupted.
fn is_as_left(contents: &Contents, current: &Current<'_>, watch: Option<&Watch>) -> Result<bool> {
    let note = &current.saved.note;
    let size = current.fingerprint().map_or(0, |now| now.size);
    let is_plausible = match (current.saved.after, note.treatment) {
        (_, Treatment::Removed) => current.file.is_none(),
        (Some(after), _) => current.fingerprint() == Some(after),
        (None, Treatment::Replaced) => size == note.largest_size,
        (None, _) => size <= note.largest_size.max(note.before.size),
    };
    Ok(is_plausible
        && current.saved.is_completed_by(size)
        && Fingerprint::of(&contents.original(current.saved, &current.source()), watch)?
            == note.before)
}

/// Whether a later rescue file shows that a rerun on the same log left the data file as it is.
fn rerun_left(disk: &dyn Disk, contents: &Contents, data: &Current<'_>) -> Result<bool> {
    let logs = |contents: &Contents| -> Vec<Fingerprint> {
        let logs = contents.files.iter().filter(|file| file.note.treatment != Treatment::Data);
        logs.map(|file| file.note.before).collect()
    };
    let log = contents.source.path().with_extension("").with_extension("");
    for number in 2.. {
        let Some(source) = Source::open_if_present(disk, &super::numbered(&log, number))? else {
            break;
        };
        if let Ok(later) = Contents::read(&source)
            && logs(&later) == logs(contents)
            && later
                .files
                .iter()
                .any(|file| file.path == data.saved.path && file.after == data.fingerprint())
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Gives the locked handle on the restored file.
fn restore(disk: &dyn Disk, contents: &Contents, current: &Current<'_>) -> Result<Target> {
    let (saved, path) = (current.saved, &current.saved.path);
    let original = contents.original(saved, &current.source());
    let fill = |new: &Target| new.copy_from(&original);
    let Some((file, _)) = &current.file else {
        let like = contents.files.first().filter(|first| first.note.treatment == Treatment::Data);
        let like = like.map_or(contents.source.path(), |data| &data.path);
        return Ok(NewFile::create(disk, path, Some(like), fill)?.0);
    };
    if matches!(saved.note.treatment, Treatment::Replaced | Treatment::Removed) {
        if !current.is_original() {
            return Ok(NewFile::replace(disk, path, fill)?.0);
        }
        // An interrupted revert may have left the name unsynced.
        disk.sync_name(path)?;
        return Ok(file.clone());
    }
    // Written even if they read right: after a failed sync they may be in the page cache only.
    if contents.is_reverting || !current.is_original() {
        for range in saved.saved_ranges() {
            original.for_each_piece(range, |offset, bytes| file.write_all(bytes, offset))?;
            // One copy of a log's header must be whole at all times.
            if saved.note.treatment == Treatment::Patched {
                file.sync()?;
            }
        }
        file.set_size(saved.note.before.size)?;
        file.sync()?;
    }
    Ok(file.clone())
}

fn changed_since(file: &Path, rescue: &Path) -> Error {
    Error::new(
        ErrorKind::Refused,
        format!(
            "{} has changed since {} was made, and reverting would destroy that change",
            escape::path(file),
            escape::path(rescue)
        ),
        "Nothing was changed. If a later `recover` or `repair` made the change, revert its rescue file first.",
    )
}
