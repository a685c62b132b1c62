//! The processes of this machine, for a server that takes no lock on its files.

use std::path::PathBuf;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Process {
    pub id: u32,
    /// Its working directory; `None` if that is hidden from this user, or on this system.
    pub folder: Option<PathBuf>,
}
