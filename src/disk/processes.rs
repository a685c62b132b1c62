//! The processes of this machine, and the files and locks that they hold.

use std::path::PathBuf;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Process {
    pub id: u32,
    /// Its working directory; `None` if that is hidden from this user, or on this system.
    pub folder: Option<PathBuf>,
}

/// Who holds a lock on a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LockHolder {
    /// Its number may be hidden, as in another container.
    Process(Option<u32>),
    /// The lock belongs to an open file and to no process, as walmend's own do.
    OpenFile,
}

/// A file that has lost its name, and lasts only while a process keeps it open.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeletedFile {
    pub process: u32,
    /// A path by which it can still be read.
    pub path: PathBuf,
}
