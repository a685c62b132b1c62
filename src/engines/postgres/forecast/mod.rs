//! What the server will do with the WAL.

pub mod archive;

use std::path::PathBuf;

use super::catalog::Names;
use super::check::end::End;
use super::check::{self, server};
use super::cluster::Cluster;
use super::codes::DAMAGED_STATE_FILE;
use super::last_resort::{self, LastResort};
use super::open::WalFiles;
use super::transactions::{Follower, Summary};
use super::wal::{Break, Item, Reader};
use crate::error::Result;
use crate::logs::forecast::{Forecast, TxnChanges};
use crate::record::{Fate, Finding, Lsn};
use crate::rows::Transaction;

/// More lost commits than this are only counted.
const MAX_LISTED: usize = 100_000;

impl From<Summary> for TxnChanges {
    fn from(summary: Summary) -> Self {
        Self { transaction: summary.transaction, tables: summary.tables }
    }
}

/// The circumstances of a forecast.
#[derive(Debug)]
pub struct Setting {
    pub subject: Subject,
    pub checkpoint: Option<Lsn>,
    /// Set if the WAL keeps the server from starting.
    pub last_resort: Option<LastResort>,
}

/// Whose replay is foretold.
#[derive(Debug)]
pub enum Subject {
    /// The one that would follow if this running server crashed now.
    RunningServer,
    /// The next start in this data directory.
    StoppedServer(PathBuf),
    /// A restore of a backup from an archive.
    Backup(Box<archive::Rollforward>),
    /// That of any base backup from the start of these segments.
    Segments,
}

/// How far a replay gets.
struct Replay {
    subject: Subject,
    from: Lsn,
    /// `None` if the WAL keeps the server from starting.
    stop: Option<Break>,
    end: Option<End>,
    /// Whether an archive leaves in doubt that this is the restore to make.
    is_doubtful: bool,
    findings: Vec<Finding>,
}

impl Replay {
    fn of_server(files: &WalFiles) -> Result<Self> {
        let (start, cluster) = (server::check(files, false)?, files.whole_cluster());
        Ok(Self {
            subject: match cluster {
                Some(Cluster { server: Some(_), .. }) => Subject::RunningServer,
                Some(cluster) => Subject::StoppedServer(cluster.path.clone()),
                None => Subject::Segments,
            },
            from: match cluster.and_then(Cluster::checkpoint_and_redo) {
                Some((_, redo)) => redo,
                None => Reader::new(&files.wal).start()?,
            },
            stop: start.can_recover().then_some(start.stop),
            end: start.end,
            is_doubtful: false,
            findings: start.checked.findings,
        })
    }

    /// Damage before the place where a replay begins does not harm it.
    fn weighed(&self, finding: &Finding) -> Finding {
        let is_earlier = finding.lsn.is_some_and(|lsn| lsn < self.from)
            && self.stop.is_some_and(|stop| stop.lsn > self.from);
        match self.subject {
            _ if !is_earlier => finding.clone(),
            Subject::Backup(_) => {
                finding.clone().into_warning().adding("only an older backup needs this")
            }
            _ => finding.clone().into_warning(),
        }
    }
}

pub fn forecast(files: &WalFiles, names: &Names) -> Result<(Forecast, Setting)> {
    let replay = match check::is_servers(files)? {
        true => Replay::of_server(files)?,
        false => Replay::of_archive(files)?,
    };
    let (&Replay { from, stop, end, .. }, cluster) = (&replay, files.whole_cluster());
    let is_idle = cluster.is_some_and(Cluster::is_shut_down);
    let last = stop.and_then(|stop| stop.prev).filter(|&last| last >= from && !is_idle);
    let is_held_back =
        files.is_server_kept_out() || replay.findings.iter().any(|it| it.is(DAMAGED_STATE_FILE));
    let mut forecast = Forecast {
        engine: files.wal.identity.version.to_string(),
        will_start: stop.is_some() && !is_held_back,
        replayed: last.map(|last| from..=last),
        stops_at: stop.map(|stop| stop.lsn),
        is_doubtful: replay.is_doubtful || matches!(end, Some(End::Doubtful(_))),
        findings: replay.findings.iter().map(|finding| replay.weighed(finding)).collect(),
        ..Forecast::default()
    };
    let (stop_lsn, counts_rest) = (forecast.stops_at.unwrap_or(from), end != Some(End::Leftovers));
    sort_transactions(files, names, from, stop_lsn, counts_rest, &mut forecast)?;
    let setting = Setting {
        subject: replay.subject,
        checkpoint: cluster.and_then(Cluster::checkpoint_and_redo).map(|places| places.0),
        last_resort: cluster
            .filter(|_| stop.is_none())
            .map(|cluster| last_resort::plan(files, cluster, names, &forecast))
            .transpose()?,
    };
    Ok((forecast, setting))
}

/// Fills in the transactions that replay from `from` to `stop` keeps, abandons and loses.
fn sort_transactions(
    files: &WalFiles,
    names: &Names,
    from: Lsn,
    stop: Lsn,
    counts_rest: bool,
    forecast: &mut Forecast,
) -> Result<()> {
    let (mut follower, mut at_stop) = (Follower::new(files, names), None);
    let mut take = |it: Summary| {
        match it.transaction {
            Transaction { fate, lsn, .. } if fate != Fate::Committed || lsn < from => {}
            Transaction { id, lsn, .. } if lsn < stop => forecast.kept.push(id),
            _ if counts_rest => {
                forecast.lost_count += 1;
                if forecast.lost.len() < MAX_LISTED {
                    forecast.lost.push(it.into());
                }
            }
            _ => {}
        }
        Ok(())
    };
    files.wal.for_each(0, |item| {
        if matches!(item, Item::Break(Break { resume: None, .. })) {
            return Ok(());
        }
        if item.lsn() >= stop && at_stop.is_none() {
            at_stop = Some(follower.clone());
        }
        follower.visit(&item, &mut take)
    })?;
    at_stop.unwrap_or(follower).finish(&mut |it| {
        if it.is_prepared {
            forecast.prepared.push(it.into());
        } else if it.transaction.lsn >= from {
            forecast.abandoned.push(it.into());
        }
        Ok(())
    })?;
    Ok(())
}
