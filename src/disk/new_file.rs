//! Files that appear whole or not at all.

use std::io;
use std::path::{Path, PathBuf};

use super::{Access, Disk, IfExists, LockedFile, ReadDisk, Source, with_suffix};
use crate::error::{Error, Result};

const TEMPORARY: &str = ".walmend-tmp";

pub(super) fn is_temporary(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(TEMPORARY.as_bytes())
}

/// A locked file being built under a temporary name.
///
/// The temporary name is fixed, so a rerun clears away what an interrupted run left.
pub struct NewFile<'a> {
    disk: &'a dyn Disk,
    path: PathBuf,
    if_exists: IfExists,
    target: LockedFile,
}

impl<'a> NewFile<'a> {
    /// Builds a file at `path`, which must not exist.
    pub fn create<T>(
        disk: &'a dyn Disk,
        path: &Path,
        access: Access<'_>,
        fill: impl FnOnce(&LockedFile) -> Result<T>,
    ) -> Result<(LockedFile, T)> {
        Self::refuse_existing(disk, path)?;
        Self::begin(disk, path.to_owned(), access, IfExists::Fail)?.finish(fill)
    }

    /// Builds a file that atomically takes the place of the one at `path`, which the caller has locked.
    pub fn replace<T>(
        disk: &'a dyn Disk,
        path: &Path,
        fill: impl FnOnce(&LockedFile) -> Result<T>,
    ) -> Result<(LockedFile, T)> {
        // Renaming over a symbolic link would leave the real file behind.
        let real = disk.resolve(path).map_err(|cause| Error::io("open", path, cause))?;
        let (target, value) =
            Self::begin(disk, real, Access::like(path), IfExists::Replace)?.finish(fill)?;
        Ok((target.renamed(path), value))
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

    fn begin(
        disk: &'a dyn Disk,
        path: PathBuf,
        access: Access<'_>,
        if_exists: IfExists,
    ) -> Result<Self> {
        let temporary = with_suffix(&path, TEMPORARY);
        let failed = |cause| Error::io("create", &path, cause);
        if let Some(leftover) = Source::open_if_present(disk, &temporary)? {
            // Whoever replaces a file holds its lock, so has no rival. The lock seen here may even
            // be its own: a crash during creation can leave both names on the one file.
            if if_exists == IfExists::Fail && leftover.is_locked()? {
                return Err(leftover.in_use());
            }
            disk.remove(&temporary).map_err(failed)?;
        }
        let target = LockedFile::new(&temporary, disk.create(&temporary, access).map_err(failed)?);
        target.lock()?;
        Ok(Self { disk, path, if_exists, target })
    }

    fn finish<T>(self, fill: impl FnOnce(&LockedFile) -> Result<T>) -> Result<(LockedFile, T)> {
        let named = fill(&self.target).and_then(|value| {
            self.target.sync()?;
            self.disk
                .rename(self.target.path(), &self.path, self.if_exists)
                .map_err(|cause| Error::io("create", &self.path, cause))?;
            Ok(value)
        });
        if named.is_err() {
            // Gives a full disk its space back; the first failure is the one to report.
            let _ = self.disk.remove(self.target.path());
        }
        let value = named?;
        self.disk.sync_name(&self.path)?;
        Ok((self.target.renamed(&self.path), value))
    }
}
