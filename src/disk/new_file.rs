//! Files that appear whole or not at all.

use std::io;
use std::path::Path;

use super::{Access, Disk, IfExists, LockedFile, ReadDisk, Source, folder_of, with_suffix};
use crate::error::{Error, Result};

pub(super) const TEMPORARY: &str = ".walmend-tmp";

pub fn is_temporary(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(TEMPORARY.as_bytes())
}

/// Builds files under a temporary name. Each is locked while it is written, which tells it from
/// what an interrupted run left.
pub struct NewFile;

impl NewFile {
    /// Builds a file at `path`, which must not exist.
    pub fn create<T>(
        disk: &dyn Disk,
        path: &Path,
        access: Access<'_>,
        fill: impl FnOnce(&LockedFile) -> Result<T>,
    ) -> Result<(LockedFile, T)> {
        Self::refuse_existing(disk, path)?;
        Self::build(disk, path, access, IfExists::Fail, fill)
    }

    /// Builds a file that atomically takes the place of the one at `path`, which the caller has locked.
    pub fn replace<T>(
        disk: &dyn Disk,
        path: &Path,
        fill: impl FnOnce(&LockedFile) -> Result<T>,
    ) -> Result<(LockedFile, T)> {
        // Renaming over a symbolic link would leave the real file behind.
        let real = disk.resolve(path).map_err(|cause| Error::io("open", path, cause))?;
        let (file, value) = Self::build(disk, &real, Access::like(path), IfExists::Replace, fill)?;
        Ok((file.renamed(path), value))
    }

    /// Fails if `path` is taken, for callers that must know before they start other work.
    pub fn refuse_existing(disk: &dyn ReadDisk, path: &Path) -> Result<()> {
        match Source::open_if_present(disk, path)? {
            Some(_) => {
                let cause = io::Error::new(io::ErrorKind::AlreadyExists, "it already exists");
                Err(Error::io("create", path, cause))
            }
            None => Ok(()),
        }
    }

    /// Removes the temporary files that interrupted commands left in `folder`. One that cannot be
    /// removed does no harm, and is no reason for this command to fail.
    pub fn clear_leftovers(disk: &dyn Disk, folder: &Path) {
        let paths = disk.list_folder(folder).unwrap_or_default();
        for path in paths.iter().filter(|path| is_temporary(path)) {
            let _ = remove_if_abandoned(disk, path);
        }
    }

    fn build<T>(
        disk: &dyn Disk,
        path: &Path,
        access: Access<'_>,
        if_exists: IfExists,
        fill: impl FnOnce(&LockedFile) -> Result<T>,
    ) -> Result<(LockedFile, T)> {
        Self::clear_leftovers(disk, folder_of(path));
        let temporary = with_suffix(path, TEMPORARY);
        let failed = |cause| Error::io("create", path, cause);
        if let Some(leftover) = Source::open_if_present(disk, &temporary)? {
            // A process that replaces a file holds that file's lock, so no other can be at work
            // here. The lock may be its own: a crash during creation can leave one file two names.
            if if_exists == IfExists::Fail && leftover.is_locked()? {
                return Err(leftover.in_use());
            }
            disk.remove(&temporary).map_err(failed)?;
        }
        let created = disk.create(&temporary, access).map_err(failed)?;
        let file = LockedFile::new(&temporary, created).lock()?;
        let named = fill(&file).and_then(|value| {
            file.sync()?;
            disk.rename(&temporary, path, if_exists).map_err(failed)?;
            Ok(value)
        });
        // Removing it gives a full disk its space back. The first failure is the one to report.
        let value = named.inspect_err(|_| drop(disk.remove(&temporary)))?;
        disk.sync_name(path)?;
        Ok((file.renamed(path), value))
    }
}

fn remove_if_abandoned(disk: &dyn Disk, path: &Path) -> Result<()> {
    let failed = |cause| Error::io("remove", path, cause);
    if disk.is_folder(path) {
        return disk.remove_folder(path).map_err(failed);
    }
    let file = Source::open(disk, path)?;
    // A rename that was cut short leaves a second name for a finished file, which may be in use.
    let is_second_name = file.file().link_count().map_err(failed)? > 1;
    if is_second_name {
        return disk.remove(path).map_err(failed);
    }
    if !file.is_locked()? {
        // A writer that has only just created it then fails to lock it, and changes nothing.
        let _held = LockedFile::open_locked(disk, path)?;
        disk.remove(path).map_err(failed)?;
    }
    Ok(())
}
