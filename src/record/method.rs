//! The three logging methods.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, ErrorKind};
use crate::escape;

/// What an update record carries, and so what the writer must put on disk first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// Updates carry the old bytes. All of a transaction's data is on disk before its COMMIT, so
    /// commits are slow and recovery only rolls back.
    Undo,
    /// Updates carry the new bytes. No data reaches disk before its COMMIT, so a transaction's
    /// writes must fit in memory and recovery only rolls forward.
    Redo,
    /// Updates carry both. Data may reach disk at any time after its record, at twice the log size.
    UndoRedo,
}

impl Method {
    /// The name used by `--method` and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Undo => "undo",
            Self::Redo => "redo",
            Self::UndoRedo => "undo-redo",
        }
    }

    /// Whether updates carry the old bytes.
    pub fn undoes(self) -> bool {
        self != Self::Redo
    }

    /// Whether updates carry the new bytes.
    pub fn redoes(self) -> bool {
        self != Self::Undo
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Method {
    type Err = Error;

    /// Reads `undo`, `redo` or `undo-redo` in any case, the last also with `/`, `_` or a space.
    fn from_str(name: &str) -> Result<Self, Error> {
        let plain = name.trim().to_ascii_lowercase().replace(['/', '_', ' '], "-");
        [Self::Undo, Self::Redo, Self::UndoRedo]
            .into_iter()
            .find(|method| method.name() == plain)
            .ok_or_else(|| {
                let message = format!("`{}` is not a logging method", escape::text(name));
                Error::new(ErrorKind::Usage, message, "Use undo, redo or undo-redo.")
            })
    }
}
