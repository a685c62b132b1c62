//! Changes to a log's own files, described as data so that they can be saved before they are made.

use std::path::{Path, PathBuf};

use super::{Access, Disk, LockedFile, NewFile, Source};
use crate::error::{Error, Result};

/// One change inside a file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum InPlaceEdit {
    Write { offset: u64, bytes: Vec<u8> },
    SetSize(u64),
}

impl InPlaceEdit {
    /// Makes each change durable before the next begins.
    pub fn apply_all(changes: &[Self], file: &LockedFile) -> Result<()> {
        for change in changes {
            match change {
                Self::Write { offset, bytes } => file.write_all(bytes, *offset)?,
                Self::SetSize(size) => file.set_size(*size)?,
            }
            file.sync()?;
        }
        Ok(())
    }
}

/// What is to happen to one file.
#[derive(Clone)]
pub enum FileEdit {
    /// Changes made in place, in order.
    Patch { path: PathBuf, changes: Vec<InPlaceEdit> },
    /// The file atomically takes on `content`.
    Replace { path: PathBuf, content: Source },
    /// The file is deleted.
    Remove { path: PathBuf },
    /// A new file appears whole, with the owner and permissions of `like`.
    Create { path: PathBuf, content: Source, like: PathBuf },
    /// The same for an empty folder.
    CreateFolder { path: PathBuf, like: PathBuf },
}

impl FileEdit {
    pub fn path(&self) -> &Path {
        match self {
            Self::Patch { path, .. }
            | Self::Replace { path, .. }
            | Self::Remove { path }
            | Self::Create { path, .. }
            | Self::CreateFolder { path, .. } => path,
        }
    }

    /// What a new file or folder takes its owner and permissions from. `None` if it exists already.
    pub fn model(&self) -> Option<&Path> {
        match self {
            Self::Create { like, .. } | Self::CreateFolder { like, .. } => Some(like),
            Self::Patch { .. } | Self::Replace { .. } | Self::Remove { .. } => None,
        }
    }

    /// Durably makes the edit. `lock` gives the locked handle on a file that exists, and keeps it.
    /// Gives the locked handle on the result, if that is a file.
    pub fn apply(
        &self,
        disk: &dyn Disk,
        lock: impl FnOnce(&Path) -> Result<LockedFile>,
    ) -> Result<Option<LockedFile>> {
        match self {
            Self::Patch { path, changes } => {
                let file = lock(path)?;
                InPlaceEdit::apply_all(changes, &file).map(|()| Some(file))
            }
            Self::Replace { path, content } => {
                lock(path)?;
                Ok(Some(NewFile::replace(disk, path, |new| new.copy_from(content))?.0))
            }
            Self::Remove { path } => {
                lock(path)?;
                disk.remove(path).map_err(|cause| Error::io("remove", path, cause))?;
                disk.sync_name(path).map(|()| None)
            }
            Self::Create { path, content, like } => {
                let fill = |new: &LockedFile| new.copy_from(content);
                Ok(Some(NewFile::create(disk, path, Access::like(like), fill)?.0))
            }
            Self::CreateFolder { path, like } => {
                let created = disk.create_folder(path, Access::like(like));
                created.map_err(|cause| Error::io("create", path, cause))?;
                disk.sync_name(path).map(|()| None)
            }
        }
    }
}

/// The files that show whether a server has run since its log was edited.
#[derive(Debug, Clone)]
pub struct Witness {
    /// The server writes this file at each start, before it reads its log.
    pub written: PathBuf,
    /// It never writes this one, which lies in its data directory. So its time of modification
    /// shows whether a copy of the directory has kept such times.
    pub unwritten: PathBuf,
}
