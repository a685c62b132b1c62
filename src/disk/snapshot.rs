//! A disk on which some files are as they were at one moment, although another process writes them.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{ReadDisk, ReadFile, Source, same_file};

/// `disk`, with each of `files` in place of the file of its name.
pub struct SnapshotDisk<'a> {
    pub disk: &'a dyn ReadDisk,
    pub files: Vec<Source>,
}

impl ReadDisk for SnapshotDisk<'_> {
    fn open_read(&self, path: &Path) -> io::Result<Arc<dyn ReadFile>> {
        let is_named =
            |file: &&Source| file.path() == path || same_file(self.disk, file.path(), path);
        match self.files.iter().find(is_named) {
            Some(file) => Ok(file.content()),
            None => self.disk.open_read(path),
        }
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.disk.resolve(path)
    }
}
