//! Puts files back as a rescue file saved them.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use super::contents::{Created, RescueContents};
use super::current::{CurrentFile, changed_since, interrupted_before};
use super::layout::{Note, Treatment};
use crate::disk::{Access, CheckedDisk, Disk, LockedFile, NewFile, folder_of};
use crate::engines::native::Writer;
use crate::error::{Error, ErrorKind, FileState, Result};
use crate::escape;
use crate::progress::Progress;
use crate::record::{Finding, caveats};

const FILE_IS_GONE: &str = "If that file or the rescue file was moved, move it back. \
    If the database has run since and removed it, it is too late to revert.";

/// What a revert did.
#[derive(Debug, Clone)]
pub struct Reversal {
    pub files: Vec<Reverted>,
    pub findings: Vec<Finding>,
    /// The hard link by which the rescue file keeps a log, if it has one.
    pub link: Option<PathBuf>,
    /// The rescue files of interrupted runs before this one, newest first. They lead further back.
    pub earlier: Vec<PathBuf>,
}

/// What a revert did to one file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reverted {
    pub path: PathBuf,
    /// False if the file already was as the rescue file saved it.
    pub restored: bool,
    /// Whether the command had created it, so that to restore it is to remove it.
    pub was_created: bool,
}

/// Restores every file that the rescue file at `path` covers, or refuses if any has changed since.
/// After an interruption, a second call finishes the work.
pub fn revert(disk: &dyn Disk, path: &Path, progress: Option<&Progress>) -> Result<Reversal> {
    let disk = CheckedDisk::new(disk);
    disk.release(revert_on(&disk, path, progress))
}

fn revert_on(disk: &CheckedDisk<'_>, path: &Path, progress: Option<&Progress>) -> Result<Reversal> {
    let rescue = LockedFile::open_locked(disk, path)?;
    let contents = RescueContents::read(&rescue)?;
    if let Some(log) = way_to_server(&contents) {
        crate::engines::keep_server_out(disk, &log, Some(folder_of(path)))?;
    }
    if contents.has_server_run(disk)? {
        return Err(refuse_after_start(path));
    }
    let mut handles = Vec::new();
    for saved in &contents.files {
        let may_be_absent = saved.created.is_some() || saved.note.treatment == Treatment::Removed;
        let is_file = saved.created != Some(Created::Folder);
        handles.push(match is_file.then(|| LockedFile::open_locked(disk, &saved.path)) {
            Some(Err(error)) if error.is_io(io::ErrorKind::NotFound) => match may_be_absent {
                true => None,
                false => return Err(error.with_advice(FILE_IS_GONE).leaving(FileState::Unchanged)),
            },
            opened => opened.transpose()?,
        });
    }
    let files = CurrentFile::read(disk, &contents, progress)?;
    if let Some(changed) = changed_since(disk, &contents, &files, progress)? {
        return Err(refuse_changed(changed, path));
    }

    if contents.is_reverting || !files.iter().all(CurrentFile::is_original) {
        if !contents.is_reverting {
            let mut writer = Writer::resume(rescue)?;
            Note::Reverting.append_to(&mut writer)?;
            writer.sync()?;
        }
        // Logs first: a crashed log beside recovered data is safe, and the reverse is not.
        for (current, handle) in files.iter().zip(&mut handles).rev() {
            let restored = match current.saved.created {
                Some(created) => remove(disk, current, created).map(|()| None),
                None => restore(disk, &contents, current, handle.as_ref()).map(Some),
            };
            *handle = restored.map_err(|error| error.leaving(FileState::PartlyReverted))?;
        }
    }
    disk.confirm()?;
    let folders = contents.files.iter().map(|file| folder_of(&file.path)).chain([folder_of(path)]);
    BTreeSet::from_iter(folders).into_iter().for_each(|it| NewFile::clear_leftovers(disk, it));
    let report = |current: &CurrentFile<'_>| Reverted {
        path: current.saved.path.clone(),
        restored: !current.is_original(),
        was_created: current.saved.created.is_some(),
    };
    let earlier = interrupted_before(disk, path)?;
    let files = files.iter().map(report).collect();
    let link = contents.files.iter().find_map(|file| file.link.clone());
    Ok(Reversal { link, files, findings: caveats(&disk.changes()), earlier })
}

/// The data directory of the server that owns the files, or else a file that may lead to it.
fn way_to_server(contents: &RescueContents) -> Option<PathBuf> {
    if let Some(witness) = &contents.witness {
        return Some(folder_of(&witness.unwritten.path(contents.source.path())).to_owned());
    }
    contents.files.iter().find_map(|file| match (file.created, file.note.treatment) {
        (Some(_), _) => Some(folder_of(&file.path).to_owned()),
        (None, Treatment::Patched | Treatment::Replaced) => Some(file.path.clone()),
        (None, Treatment::Data | Treatment::Removed) => None,
    })
}

/// Durably removes what the command created.
fn remove(disk: &dyn Disk, current: &CurrentFile<'_>, created: Created) -> Result<()> {
    let path = &current.saved.path;
    let removed = match created {
        _ if current.is_original() => Ok(()),
        Created::File(_) => disk.remove(path),
        Created::Folder => {
            NewFile::clear_leftovers(disk, path);
            disk.remove_folder(path)
        }
    };
    removed.map_err(|cause| Error::io("remove", path, cause))?;
    // Even if it was gone already: an interrupted revert may have left that unsynced.
    if disk.is_folder(folder_of(path)) { disk.sync_name(path) } else { Ok(()) }
}

/// Gives the locked handle on the restored file.
fn restore(
    disk: &dyn Disk,
    contents: &RescueContents,
    current: &CurrentFile<'_>,
    file: Option<&LockedFile>,
) -> Result<LockedFile> {
    let (saved, path) = (current.saved, &current.saved.path);
    let original = contents.original(saved, &current.content);
    let fill = |new: &LockedFile| new.copy_from(&original);
    let Some(file) = file else {
        let (rescue, first) = (contents.source.path(), contents.files.first());
        let data = first.filter(|first| first.note.treatment == Treatment::Data);
        let like = saved.link.as_deref().or(Some(data.map_or(rescue, |data| &data.path)));
        return Ok(NewFile::create(disk, path, Access { like, sources: &[rescue] }, fill)?.0);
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
        let size = file.size()?;
        for range in saved.saved_ranges() {
            original.for_each_piece(range, |offset, bytes| {
                file.write_sparse(bytes, offset, |block| block.start >= size)
            })?;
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

fn refuse_changed(file: &Path, rescue: &Path) -> Error {
    let (file, rescue) = (escape::path(file), escape::path(rescue));
    Error::refusal(
        ErrorKind::Refused,
        format!(
            "{file} has changed since {rescue} was made, and reverting would destroy that change"
        ),
        "If a later `recover` or `repair` made the change, revert its rescue file first.",
    )
}

fn refuse_after_start(rescue: &Path) -> Error {
    Error::refusal(
        ErrorKind::Refused,
        "a server has run here since the repair, or its control file was changed, so its data may now depend on what was mended",
        "It is too late to revert, and the rescue file can be deleted. If the rescue file was moved, move it back.",
    )
    .in_file(rescue)
}
