//! The part of [`recover`](super::recover) for a log that its own server recovers.

use std::ops::RangeInclusive;
use std::path::Path;

use crate::disk::RealDisk;
use crate::logs::Depth;
use crate::logs::forecast::{self, Detail, Foretell, Outlook, TxnChanges};
use crate::ops::preview;
use crate::ops::recovery::RecoverOptions;
use crate::record::{Lsn, TxnId};
use crate::{Error, ErrorKind, Finding, Result, engines};

/// Works out what a PostgreSQL server will do with the WAL at `path` when it next starts. For an
/// archive, that is a restore of its newest backup. It writes nothing.
///
/// ```
/// use walmend::recover::{self, RecoverOptions};
///
/// let forecast = recover::forecast("testdata/postgres/shop", &RecoverOptions::new())?;
/// // The sample has a whole WAL, but only some of a data directory's other files.
/// assert!(!forecast.will_start());
/// assert_eq!((forecast.kept().count(), forecast.lost_count()), (5, 0));
/// # Ok::<(), walmend::Error>(())
/// ```
///
/// # Errors
/// If a file cannot be read. [`Refused`](ErrorKind::Refused) for a log that walmend recovers itself:
/// see [`plan`](super::recover::plan). [`Usage`](ErrorKind::Usage) for options that ask for another
/// recovery than the server's own. Damage is no error: it is in the forecast.
pub fn forecast(path: impl AsRef<Path>, options: &RecoverOptions) -> Result<Forecast> {
    ask(path.as_ref(), options, |server| {
        Ok(Forecast(server.forecast(Depth::Needed, Detail::Full)?.facts))
    })
}

/// Works out the settings that stop a PostgreSQL restore just before `txn` commits. It writes nothing.
///
/// They belong in the `postgresql.conf` of a base backup that has been restored into a new directory,
/// never in that of the server which wrote the WAL. A prepared transaction is left prepared.
///
/// ```
/// use walmend::recover::{self, RecoverOptions};
///
/// let (wal, options) = ("testdata/postgres/shop", RecoverOptions::new());
/// let accident = recover::forecast(wal, &options)?.kept().last().expect("there are commits");
/// let target = recover::restore_target(wal, accident, &options)?;
/// for (name, value) in target.settings() {
///     println!("{name} = '{value}'");
/// }
/// assert_eq!(target.later_commits(), 0);
/// # Ok::<(), walmend::Error>(())
/// ```
///
/// # Errors
/// As [`forecast`], and [`Refused`](ErrorKind::Refused) if `txn` did not commit in this WAL.
pub fn restore_target(
    path: impl AsRef<Path>,
    txn: TxnId,
    options: &RecoverOptions,
) -> Result<RestoreTarget> {
    ask(path.as_ref(), options, |server| Ok(RestoreTarget(server.restore_target(txn)?.facts)))
}

fn ask<T>(
    path: &Path,
    options: &RecoverOptions,
    question: impl FnOnce(&dyn Foretell) -> Result<T>,
) -> Result<T> {
    let log = engines::open(&RealDisk, path, &options.open)?;
    let Some(server) = preview::foreteller(&*log, options)? else {
        let (message, advice) = ("no server recovers this log", "Call recover::plan.");
        return Err(Error::new(ErrorKind::Refused, message, advice).in_file(path));
    };
    if options.before_txn.is_some() {
        let advice = "Leave it out, and give the transaction to recover::restore_target.";
        return Err(Error::new(
            ErrorKind::Usage,
            "the option before_txn is only for a plan",
            advice,
        ));
    }
    question(server)
}

/// What a server's next start will do with its log.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Forecast(forecast::Forecast);

impl Forecast {
    /// Whether the server will start, meet no damage, and lose nothing that walmend can see. It is
    /// when `walmend recover --dry-run` exits 0.
    pub fn is_safe(&self) -> bool {
        self.0.outlook() == Outlook::Safe
    }

    /// False if the server will refuse to start. True is no promise that it loses nothing.
    pub fn will_start(&self) -> bool {
        self.0.will_start
    }

    /// The first and the last record that it will replay, if there are any.
    pub fn replayed(&self) -> Option<RangeInclusive<Lsn>> {
        self.0.replayed.clone()
    }

    /// The transactions whose commits it will replay, in that order.
    pub fn kept(&self) -> impl Iterator<Item = TxnId> {
        self.0.kept.iter().copied()
    }

    /// The transactions that it will leave without a commit.
    pub fn abandoned(&self) -> impl Iterator<Item = TxnId> {
        ids(&self.0.abandoned)
    }

    /// The transactions that it will leave prepared, and waiting for their coordinator.
    pub fn prepared(&self) -> impl Iterator<Item = TxnId> {
        ids(&self.0.prepared)
    }

    /// The first 100,000 of the transactions whose commits are intact, but will not be reached.
    pub fn lost(&self) -> impl Iterator<Item = TxnId> {
        ids(&self.0.lost)
    }

    /// How many intact commits it will not reach. Those within the damage cannot be counted.
    pub fn lost_count(&self) -> u64 {
        self.0.lost_count
    }

    /// The damage and the doubts, with what to do about each.
    pub fn findings(&self) -> &[Finding] {
        &self.0.findings
    }
}

fn ids(txns: &[TxnChanges]) -> impl Iterator<Item = TxnId> {
    txns.iter().map(|txn| txn.transaction.id)
}

/// Where a restore must stop to leave out a transaction, and all that commit after it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RestoreTarget(forecast::RestoreTarget);

impl RestoreTarget {
    /// The transaction that is left out. If a subtransaction was named, it is that one's parent.
    pub fn txn(&self) -> TxnId {
        self.0.before.transaction.id
    }

    /// The first record that must not be replayed.
    pub fn lsn(&self) -> Lsn {
        self.0.lsn
    }

    /// How many later commits are left out with it.
    pub fn later_commits(&self) -> u64 {
        self.0.later_commits
    }

    /// The name and value of each of the server's settings that make it stop there.
    pub fn settings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.settings.iter().map(|(name, value)| (*name, value.as_str()))
    }

    /// Whether damage or a gap keeps every backup that the archive knows of from the target.
    pub fn is_blocked(&self) -> bool {
        self.0.outlook() != Outlook::Safe
    }

    /// What stands in the way of a restore, with what to do about it.
    pub fn findings(&self) -> &[Finding] {
        &self.0.findings
    }
}
