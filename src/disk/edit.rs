//! Changes to a log's own files, described as data so that they can be saved before they are made.

use std::path::{Path, PathBuf};

use super::{Disk, LockedFile, NewFile, Source};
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
}

impl FileEdit {
    pub fn path(&self) -> &Path {
        match self {
            Self::Patch { path, .. } | Self::Replace { path, .. } | Self::Remove { path } => path,
        }
    }

    /// Durably edits `file`, the locked handle on [`Self::path`]. Gives the locked handle on the result.
    pub fn apply(&self, disk: &dyn Disk, file: &LockedFile) -> Result<Option<LockedFile>> {
        match self {
            Self::Patch { changes, .. } => {
                InPlaceEdit::apply_all(changes, file).map(|()| Some(file.clone()))
            }
            Self::Replace { path, content } => {
                Ok(Some(NewFile::replace(disk, path, |new| new.copy_from(content))?.0))
            }
            Self::Remove { path } => {
                disk.remove(path).map_err(|cause| Error::io("remove", path, cause))?;
                disk.sync_name(path)?;
                Ok(None)
            }
        }
    }
}
