//! How transactions end.

/// What became of a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Committed,
    Aborted,
    Unfinished,
    /// The log has no COMMIT or ABORT for it, and damage may have destroyed one.
    Unknown,
}

impl Fate {
    pub const ALL: [Self; 4] = [Self::Committed, Self::Aborted, Self::Unfinished, Self::Unknown];

    pub fn name(self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::Aborted => "aborted",
            Self::Unfinished => "unfinished",
            Self::Unknown => "unknown",
        }
    }
}
