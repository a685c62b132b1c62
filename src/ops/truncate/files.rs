//! Truncates a run of files, by moving those that nothing needs to another folder.

use std::path::{Path, PathBuf};

use super::TruncateOptions;
use crate::disk::{Access, CheckedDisk, Disk, LockedFile, NewFile, ReadDisk, Source, folder_of};
use crate::error::{Error, ErrorKind, FileState, Result};
use crate::escape;
use crate::logs::wording::Worded;
use crate::logs::{MovableFile, MoveTo, OldFiles, Retention};

const HAND_ON: &str = "Before the server starts, the held files that were moved must be handed on: the same command says how, also with --dry-run.";

/// Works out what can be moved, without writing.
pub fn preview(
    disk: &dyn ReadDisk,
    log: &dyn Retention,
    options: &TruncateOptions,
) -> Result<Worded<OldFiles>> {
    if options.before.is_some() {
        let message = "this log has no mark: its checkpoint says what is needed";
        return Err(Error::new(ErrorKind::Usage, message, "Leave out --before."));
    }
    if options.compact && options.archive.is_none() {
        let message = "walmend moves this log's old files, and never simply deletes them";
        let advice = "Add --archive with a folder on another disk.";
        return Err(Error::refusal(ErrorKind::Refused, message, advice));
    }
    let to = options.archive.as_deref().map(|folder| MoveTo { folder, force: options.force });
    let old = log.old_files(to)?;
    if let Some(archive) = &options.archive {
        let real = disk.resolve(archive).or_else(|_| disk.resolve(folder_of(archive)));
        let real = real.map_err(|cause| Error::io("open", folder_of(archive), cause))?;
        if disk.resolve(&old.facts.folder).is_ok_and(|own| real.starts_with(own)) {
            return Err(refuse_same_place(archive));
        }
        let first_size = old.facts.movable.first().map_or(0, |file| file.size);
        if free_bytes(disk, &real)?.is_some_and(|free| free < first_size) {
            let message = "nothing can be freed: this folder's file system is full too";
            let advice = "Name a folder on another disk.";
            return Err(Error::refusal(ErrorKind::Refused, message, advice).in_file(archive));
        }
    }
    Ok(old)
}

fn free_bytes(disk: &dyn ReadDisk, path: &Path) -> Result<Option<u64>> {
    let space = disk.space(path).map_err(|cause| Error::io("measure", path, cause))?;
    Ok(space.map(|space| space.free_bytes))
}

/// Moves each movable file to the folder. After an interruption every file is whole in one place
/// or both.
pub fn move_all(checked: &CheckedDisk<'_>, old: &mut OldFiles, to: MoveTo<'_>) -> Result<()> {
    checked.settle().map_err(|error| error.leaving(FileState::Unchanged))?;
    let (disk, archive): (&dyn Disk, _) = (checked, to.folder);
    remove_all(disk, &old.stale_markers)?;
    if old.movable.is_empty() {
        return Ok(());
    }
    if !disk.is_folder(archive) {
        // The server's user must be able to read it, whoever moves the files.
        disk.create_folder(archive, Access::like(&old.folder))
            .map_err(|cause| Error::io("create", archive, cause))?;
    }
    disk.sync_name(archive)?;
    for (done, file) in old.movable.iter().enumerate() {
        move_file(disk, file, archive).and_then(|()| checked.settle()).map_err(|error| {
            let error = if to.force { error.adding_advice(HAND_ON) } else { error };
            error.leaving(FileState::PartlyMoved { count: done as u64, to: archive.to_owned() })
        })?;
    }
    old.free_bytes_after = free_bytes(disk, &old.folder)?;
    Ok(())
}

fn move_file(disk: &dyn Disk, file: &MovableFile, archive: &Path) -> Result<()> {
    let original = LockedFile::open_locked(disk, &file.path)?;
    let path = archive.join(file.path.file_name().unwrap_or_default());
    let copy = match Source::open_if_present(disk, &path)? {
        // The lock that is seen here is ours, if a link or a mount leads back to the original.
        Some(existing) if existing.is_locked()? => return Err(refuse_same_place(&path)),
        Some(_) => LockedFile::open_locked(disk, &path)?,
        None => {
            NewFile::create(disk, &path, Access::like(&file.path), |new| new.copy_from(&original))?
                .0
        }
    };
    copy.sync()?;
    copy.sync_name(disk)?;
    copy.forget_cached();
    if !copy.has_same_content(&original)? {
        return Err(Error::new(
            ErrorKind::Refused,
            format!("{} differs from {}", escape::path(&path), escape::path(&file.path)),
            "Both are kept. Choose an empty folder; if it was one, its disk is failing.",
        ));
    }
    // The next run removes a marker that outlives its file. A file without one would be archived again.
    remove_all(disk, [&file.path].into_iter().chain(&file.markers))
}

fn remove_all<'a>(disk: &dyn Disk, paths: impl IntoIterator<Item = &'a PathBuf>) -> Result<()> {
    for path in paths {
        disk.remove(path).map_err(|cause| Error::io("remove", path, cause))?;
        disk.sync_name(path)?;
    }
    Ok(())
}

fn refuse_same_place(path: &Path) -> Error {
    let advice = "Name a folder on another disk.";
    Error::refusal(ErrorKind::Refused, "this lies within the log itself", advice).in_file(path)
}
