//! Rows that a database no longer has, and that are still in its files.

use super::{Row, Rows};
use crate::error::Result;
use crate::record::Finding;

/// What a search for such rows found. As [`Rows`], they are one transaction that deleted them.
pub trait Stale: Rows {
    fn list(&self, visit: VisitStale<'_>) -> Result<Vec<Finding>>;
}

pub type VisitStale<'a> = &'a mut dyn FnMut(&StaleRow<'_>) -> Result<()>;

#[derive(Debug, Clone)]
pub struct StaleRow<'a> {
    /// `None` if that cannot be told. The columns are then named by their place, from 1.
    pub table: Option<&'a str>,
    pub rowid: Option<i64>,
    pub is_rowid_inferred: bool,
    pub row: Row<'a>,
    /// Whether the engine once stored just these values as one row.
    pub is_certain: bool,
    pub standing: Standing,
    /// The part of the files, such as "free-page".
    pub source: &'static str,
    /// Where its page starts in its file.
    pub offset: u64,
}

/// How a stale row stands to the live ones, and to the other stale ones.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Standing {
    /// No live row has its key.
    Deleted,
    /// Its rowid is lost, so it may also be an older version of a live row.
    DeletedOrOlder,
    /// Another stale row has its key, and is more likely to be the last version.
    OtherVersion,
    VersionOfLiveRow,
    /// A live row has its rowid, and nothing else in common with it.
    RowidIsLive,
}

impl Standing {
    /// The name used in text and in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Deleted => "deleted",
            Self::DeletedOrOlder => "deleted-or-older",
            Self::OtherVersion => "other-version",
            Self::VersionOfLiveRow => "version-of-live-row",
            Self::RowidIsLive => "rowid-is-live",
        }
    }
}
