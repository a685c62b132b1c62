//! What a command did to which files.

use std::path::{Path, PathBuf};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Changed in place.
    Written,
    Replaced,
    Removed,
    Created,
}

impl Action {
    /// The name used in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Written => "written",
            Self::Replaced => "replaced",
            Self::Removed => "removed",
            Self::Created => "created",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FileChange {
    pub path: PathBuf,
    pub action: Action,
    /// What a new file could not take over from the old one or its model, such as "owner 33".
    pub lost_attributes: Vec<String>,
    /// How many other names still lead to the file that this one replaced.
    pub split_links: u64,
}

impl FileChange {
    pub(super) fn new(path: &Path, action: Action) -> Self {
        Self { path: path.to_owned(), action, lost_attributes: Vec::new(), split_links: 0 }
    }
}
