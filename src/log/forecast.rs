//! The preview of a recovery that the log's own server carries out.

use std::ops::RangeInclusive;

use super::Depth;
use super::wording::Worded;
use crate::error::{Error, ErrorKind, Result};
use crate::record::{Finding, Lsn, TxnId};
use crate::rows::{TableChange, Transaction};

/// The format says what its server will do with the log, in place of a plan.
pub trait Foretell: Sync {
    fn forecast(&self, depth: Depth, detail: Detail) -> Result<Worded<Forecast>>;

    /// How to make the server stop a restore just before `txn` commits.
    fn restore_target(&self, _txn: TxnId) -> Result<Worded<RestoreTarget>> {
        let message = "walmend cannot stop a restore of this log before a transaction";
        Err(Error::new(ErrorKind::Usage, message, "Leave out --before-txn."))
    }
}

/// How much of a forecast is wanted. The outlook is the same for both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// What can be had in bounded time and memory. Kept commits may be only counted.
    Brief,
    Full,
}

/// What a recovery would come to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outlook {
    /// Nothing is lost that walmend can see.
    Safe,
    /// It goes through, and something is or may be lost.
    Loss,
    /// It meets damage, or cannot be carried out.
    Damage,
}

/// A transaction, and what it did.
#[derive(Debug, Clone)]
pub struct TxnChanges {
    pub transaction: Transaction,
    pub tables: Vec<TableChange>,
}

/// What the server's next start will do.
#[derive(Debug, Clone, Default)]
pub struct Forecast {
    /// Its name and version.
    pub engine: String,
    /// False if it will refuse to start.
    pub will_start: bool,
    /// The first and last record that it will replay.
    pub replayed: Option<RangeInclusive<Lsn>>,
    /// Where it will take the log to end.
    pub stops_at: Option<Lsn>,
    /// The transactions whose commits it will replay.
    pub kept: Vec<TxnId>,
    pub kept_count: u64,
    /// Those that it will leave without a commit.
    pub abandoned: Vec<TxnChanges>,
    /// Those that will wait for their coordinator.
    pub prepared: Vec<TxnChanges>,
    /// The first of the intact commits that it will not reach.
    pub lost: Vec<TxnChanges>,
    pub lost_count: u64,
    /// Whether further commits may be lost, of which nothing can be seen.
    pub is_doubtful: bool,
    pub findings: Vec<Finding>,
}

impl Forecast {
    pub fn outlook(&self) -> Outlook {
        if !self.will_start || self.findings.iter().any(Finding::is_error) {
            Outlook::Damage
        } else if self.lost_count > 0 || self.is_doubtful {
            Outlook::Loss
        } else {
            Outlook::Safe
        }
    }
}

/// Where a restore must stop to leave out a transaction, and all that commit after it.
#[derive(Debug, Clone)]
pub struct RestoreTarget {
    pub before: TxnChanges,
    /// The first record that must not be replayed.
    pub lsn: Lsn,
    pub later_commits: u64,
    /// The server's settings that make it stop there, by name.
    pub settings: Vec<(&'static str, String)>,
    /// An error says that no known backup can get there.
    pub findings: Vec<Finding>,
}

impl RestoreTarget {
    pub fn outlook(&self) -> Outlook {
        if self.findings.iter().any(Finding::is_error) { Outlook::Damage } else { Outlook::Safe }
    }
}
