//! The files that a rescue file names, as they are now, and whether it still fits them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::contents::{Created, RescueContents, SavedFile};
use super::fingerprint::Fingerprint;
use super::layout::Treatment;
use crate::disk::{ReadDisk, Source, is_temporary};
use crate::error::{Error, ErrorKind, Result};
use crate::escape;
use crate::progress::Progress;

pub struct CurrentFile<'a> {
    pub saved: &'a SavedFile,
    /// `None` if the file does not exist.
    fingerprint: Option<Fingerprint>,
    pub content: Source,
}

impl<'a> CurrentFile<'a> {
    pub fn read(
        disk: &dyn ReadDisk,
        contents: &'a RescueContents,
        progress: Option<&Progress>,
    ) -> Result<Vec<Self>> {
        let read = |saved: &'a SavedFile| {
            let nothing = Source::new(&saved.path, Arc::new(Vec::new()));
            if saved.created == Some(Created::Folder) {
                let fingerprint = disk.is_folder(&saved.path).then_some(Fingerprint::EMPTY);
                return Ok(Self { saved, fingerprint, content: nothing });
            }
            let file = Source::open_if_present(disk, &saved.path)?;
            let fingerprint =
                file.as_ref().map(|file| Fingerprint::of(file, progress)).transpose()?;
            let content = match (file, &saved.link) {
                (Some(file), _) => file,
                (None, Some(link)) => open_link(disk, link, saved, progress)?,
                (None, None) => nothing,
            };
            Ok(Self { saved, fingerprint, content })
        };
        contents.files.iter().map(read).collect()
    }

    pub fn is_original(&self) -> bool {
        self.fingerprint.unwrap_or(Fingerprint::ABSENT) == self.saved.note.before
    }

    /// Whether the file is as the command left it, or could have left it when it was interrupted.
    fn is_as_left(
        &self,
        disk: &dyn ReadDisk,
        contents: &RescueContents,
        progress: Option<&Progress>,
    ) -> Result<bool> {
        let SavedFile { path, note, created, .. } = self.saved;
        match created {
            Some(Created::File(content)) => return Ok(self.fingerprint == Some(*content)),
            Some(Created::Folder) => {
                let entries = disk.list_folder(path).map_err(|it| Error::io("list", path, it))?;
                let is_own = |entry: &PathBuf| {
                    is_temporary(entry) || contents.files.iter().any(|file| file.path == *entry)
                };
                return Ok(entries.iter().all(is_own));
            }
            None => {}
        }
        let size = self.fingerprint.map_or(0, |now| now.size);
        let is_plausible = match (self.saved.after, note.treatment) {
            (_, Treatment::Removed) => self.fingerprint.is_none(),
            _ if self.fingerprint.is_none() => false,
            (Some(after), _) => self.fingerprint == Some(after),
            (None, Treatment::Replaced) => size == note.largest_size,
            (None, _) => size <= note.largest_size.max(note.before.size),
        };
        if self.saved.link.is_some() {
            return Ok(is_plausible);
        }
        Ok(is_plausible
            && self.saved.is_completed_by(size)
            && Fingerprint::of(&contents.original(self.saved, &self.content), progress)?
                == note.before)
    }

    /// Whether a later rescue file shows that a rerun on the same log left this data file as it is.
    fn is_as_a_rerun_left_it(
        &self,
        disk: &dyn ReadDisk,
        contents: &RescueContents,
    ) -> Result<bool> {
        let log = super::log_of(contents.source.path());
        for number in 2.. {
            let Some(source) = Source::open_if_present(disk, &super::numbered(&log, number))?
            else {
                break;
            };
            if let Some(later) = read_if_sound(&source)?
                && later.logs_before().eq(contents.logs_before())
                && later
                    .files
                    .iter()
                    .any(|it| it.path == self.saved.path && it.after == self.fingerprint)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// The hard link that keeps the removed log `saved`, if it still has the log's content.
fn open_link(
    disk: &dyn ReadDisk,
    link: &Path,
    saved: &SavedFile,
    progress: Option<&Progress>,
) -> Result<Source> {
    let (kind, fault) = match Source::open_if_present(disk, link)? {
        Some(file) if Fingerprint::of(&file, progress)? == saved.note.before => return Ok(file),
        Some(_) => (ErrorKind::Damaged, "has changed"),
        None => (ErrorKind::Refused, "is missing"),
    };
    let message = format!(
        "this file keeps {} for its rescue file, and it {fault}",
        escape::path(&saved.path)
    );
    let advice = "If you moved or copied it, put it back beside the rescue file. Otherwise only a backup leads back.";
    Err(Error::refusal(kind, message, advice).in_file(link))
}

/// The first of `files` that something other than the rescue file's command has changed.
pub fn changed_since<'a>(
    disk: &dyn ReadDisk,
    contents: &RescueContents,
    files: &[CurrentFile<'a>],
    progress: Option<&Progress>,
) -> Result<Option<&'a Path>> {
    // If the log is gone, only the data file can show that it has been used since.
    let needs_result = !contents.is_reverting && files.iter().any(|it| it.fingerprint.is_none());
    for file in files.iter().filter(|file| !file.is_original()) {
        let lacks_result =
            file.saved.note.treatment == Treatment::Data && file.saved.after.is_none();
        if !file.is_as_left(disk, contents, progress)?
            || (needs_result && lacks_result && !file.is_as_a_rerun_left_it(disk, contents)?)
        {
            return Ok(Some(&file.saved.path));
        }
    }
    Ok(None)
}

/// The rescue files of the interrupted runs that came just before the one that made `rescue`,
/// and its own earlier ones, newest first. The files must be as that run found them.
pub fn interrupted_before(disk: &dyn ReadDisk, rescue: &Path) -> Result<Vec<PathBuf>> {
    let number = rescue.extension().and_then(|number| number.to_str()?.parse().ok());
    let (log, mut found) = (super::log_of(rescue), Vec::new());
    for earlier in (1..number.unwrap_or(0)).rev().map(|number| super::numbered(&log, number)) {
        let Some(source) = Source::open_if_present(disk, &earlier)? else { break };
        let Some(contents) = read_if_sound(&source)?.filter(|it| !it.is_reverting) else { break };
        if contents.has_server_run(disk)? {
            break;
        }
        // A command deals with its files in order, so the last one tells whether it finished.
        let Some(last) = contents.files.last().filter(|last| last.after.is_none()) else {
            if !contents.is_continued {
                break;
            }
            found.push(earlier);
            continue;
        };
        if last.note.treatment == Treatment::Removed {
            let size =
                Source::open_if_present(disk, &last.path)?.map(|it| it.size()).transpose()?;
            if size != Some(last.note.before.size) {
                break;
            }
        }
        let files = CurrentFile::read(disk, &contents, None)?;
        if changed_since(disk, &contents, &files, None)?.is_some() {
            break;
        }
        if !files.iter().all(CurrentFile::is_original) {
            found.push(earlier);
        }
    }
    Ok(found)
}

/// `None` if the file is damaged, or is no rescue file.
fn read_if_sound(source: &Source) -> Result<Option<RescueContents>> {
    match RescueContents::read(source) {
        Err(error) if error.kind() != ErrorKind::Io => Ok(None),
        read => read.map(Some),
    }
}
