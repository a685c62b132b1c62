//! Where a scenario's two files go.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::disk::{Access, Disk, LockedFile, NewFile, with_suffix};
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct Destination {
    pub log: PathBuf,
    pub data: PathBuf,
}

impl Destination {
    /// `NAME.wlog` and `NAME.dat` in `folder`, after the scenario's file if it has one.
    pub fn new(folder: &Path, scenario: Option<&Path>) -> Self {
        let stem =
            folder.join(scenario.and_then(Path::file_stem).unwrap_or(OsStr::new("scenario")));
        Self { log: with_suffix(&stem, ".wlog"), data: with_suffix(&stem, ".dat") }
    }

    /// What the log calls its data file.
    pub(super) fn data_name(&self) -> Option<&Path> {
        self.data.file_name().map(Path::new)
    }

    /// Creates both files, neither of which may exist. The log is named last, so it never lacks its data.
    pub(super) fn create<T>(
        &self,
        disk: &dyn Disk,
        fill: impl FnOnce(&LockedFile, &LockedFile) -> Result<T>,
    ) -> Result<T> {
        let (_, (_, value)) = NewFile::create(disk, &self.log, Access::default(), |log| {
            NewFile::create(disk, &self.data, Access::default(), |data| fill(log, data))
        })?;
        Ok(value)
    }
}
