//! The folders of numbered pages that hold each transaction's status and each multixact's members:
//! `slru.c`, `clog.c`, `multixact.c` and `commit_ts.c`.

use std::path::{Path, PathBuf};

use super::layout::{PAGE, Xid};
use crate::disk::{ReadDisk, Source};
use crate::error::Result;

pub const PAGES_PER_FILE: u64 = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slru {
    /// Two bits for each xid.
    Xact,
    /// For each multixact, the number of its first member. 19 lays this and the next out otherwise.
    MultiXactOffsets,
    MultiXactMembers,
    CommitTs,
}

impl Slru {
    pub fn folder(self) -> &'static str {
        match self {
            Self::Xact => "pg_xact",
            Self::MultiXactOffsets => "pg_multixact/offsets",
            Self::MultiXactMembers => "pg_multixact/members",
            Self::CommitTs => "pg_commit_ts",
        }
    }

    pub fn entries_per_page(self) -> u64 {
        match self {
            Self::Xact => PAGE * 4,
            Self::MultiXactOffsets => PAGE / 4,
            // Four xids and their four bytes of flags make a group.
            Self::MultiXactMembers => PAGE / 20 * 4,
            Self::CommitTs => PAGE / 10,
        }
    }

    pub fn entries_per_file(self) -> u64 {
        self.entries_per_page() * PAGES_PER_FILE
    }

    /// The file that holds `entry`, in the data directory `home`.
    pub fn path_of(self, home: &Path, entry: u64) -> PathBuf {
        home.join(self.folder()).join(format!("{:04X}", entry / self.entries_per_file()))
    }

    /// Where the page of `entry` starts in its file.
    pub fn page_offset(self, entry: u64) -> u64 {
        entry / self.entries_per_page() % PAGES_PER_FILE * PAGE
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum XidStatus {
    /// It is running, or was when the server crashed.
    InProgress,
    Committed,
    Aborted,
    SubCommitted,
}

/// Looks xids up in `pg_xact`. It keeps the last page that it read.
#[derive(Clone)]
pub struct CommitLog {
    home: PathBuf,
    page: Option<(u64, Vec<u8>)>,
}

impl CommitLog {
    pub fn new(home: &Path) -> Self {
        Self { home: home.to_owned(), page: None }
    }

    /// `None` if its place is not on disk.
    pub fn status(&mut self, disk: &dyn ReadDisk, xid: Xid) -> Result<Option<XidStatus>> {
        use XidStatus::*;
        let (xid, per_page) = (u64::from(xid), Slru::Xact.entries_per_page());
        let (_, bytes) = match &mut self.page {
            Some(page) if page.0 == xid / per_page => page,
            cache => {
                let file = Source::open_if_present(disk, &Slru::Xact.path_of(&self.home, xid))?;
                let bytes = file.map(|it| it.read_vec(Slru::Xact.page_offset(xid), PAGE as usize));
                cache.insert((xid / per_page, bytes.transpose()?.unwrap_or_default()))
            }
        };
        let bits = bytes.get((xid % per_page / 4) as usize).map(|byte| byte >> (xid % 4 * 2) & 3);
        Ok(bits.map(|bits| [InProgress, Committed, Aborted, SubCommitted][usize::from(bits)]))
    }
}
