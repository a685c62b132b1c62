//! What the server will do with the WAL, and how to make a restore stop before a transaction.

use super::catalog::Names;
use super::check::survey::Survey;
use super::check::{self, archive, damage, server};
use super::cluster::{BackupLabel, Cluster};
use super::codes::UNREACHABLE_TARGET;
use super::layout::{Position, Xid};
use super::open::{Layout, WalFiles};
use super::record::COMMIT_PREPARED;
use super::transactions::{Event, Follower, Summary};
use super::wal::{Break, Reader};
use crate::error::{Error, ErrorKind, Result};
use crate::format::engine::{Backup, Forecast, RestoreTarget, TxnChanges};
use crate::record::{Fate, Lsn, TxnId};
use crate::{escape, words};

/// More lost commits than this are only counted.
const MAX_LISTED: usize = 100_000;

impl From<Summary> for TxnChanges {
    fn from(summary: Summary) -> Self {
        Self { transaction: summary.transaction, tables: summary.tables }
    }
}

pub fn forecast(files: &WalFiles, names: &Names) -> Result<Forecast> {
    let (wal, cluster) = (&files.wal, files.whole_cluster());
    let mut forecast = Forecast {
        engine: wal.identity.version.to_string(),
        will_start: true,
        ..Forecast::default()
    };
    let places = cluster.and_then(Cluster::checkpoint_and_redo);
    let mut from = places.map_or_else(|| Reader::new(wal).start(), |(_, redo)| Ok(redo))?;
    let (stop, counts_rest) = if check::is_servers(files)? {
        let start = server::check(files, false)?;
        (forecast.will_start, forecast.findings) = (start.will_start, start.checked.findings);
        (start.stop, !start.has_leftovers)
    } else {
        let checked = archive::check(files)?;
        from = checked
            .backups
            .iter()
            .filter(|it| it.reach.is_some())
            .map(|it| it.start)
            .max()
            .unwrap_or(from);
        forecast.findings = checked.findings;
        let mut breaks = Survey::of(wal, from, from)?.runs.into_iter().map(|run| run.1);
        let first = breaks.find(|it| it.resume.is_none_or(|resume| resume > from));
        (first.unwrap_or(Break::before_any_record(from)), true)
    };
    for finding in forecast.findings.iter_mut().filter(|_| stop.lsn > from) {
        if finding.lsn.is_some_and(|lsn| lsn < from) {
            *finding = finding.clone().into_warning();
        }
    }
    let is_idle = cluster.is_some_and(Cluster::is_shut_down);
    forecast.checkpoint = places.map(|(checkpoint, _)| checkpoint);
    forecast.redo = stop.prev.filter(|&last| last >= from && !is_idle).map(|last| (from, last));
    forecast.stops_at = Some(stop.lsn).filter(|_| forecast.will_start);
    sort_transactions(files, names, from, stop.lsn, counts_rest, &mut forecast)?;
    forecast.last_resort =
        cluster.filter(|_| !forecast.will_start).map(|it| cost_of_reset(it, forecast.lost_count));
    forecast.next_step = match cluster {
        Some(cluster) if cluster.server.is_some() => "The server is running: this is what would happen if it crashed now.".to_owned(),
        Some(cluster) => format!(
            "Start the server as usual, for example with: pg_ctl start -D {}",
            escape::shell_word(&cluster.path)
        ),
        None => "This is what a server would replay from these files, given a base backup from their start.".to_owned(),
    };
    Ok(forecast)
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
    let (mut follower, mut open) = (Follower::new(files, names), None);
    let mut take = |event| {
        match event {
            Event::Ended(it)
                if it.transaction.fate != Fate::Committed || it.transaction.lsn < from => {}
            Event::Ended(it) if it.transaction.lsn < stop => forecast.kept.push(it.transaction.id),
            Event::Ended(it) if counts_rest => {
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
        if item.lsn() >= stop && open.is_none() {
            open = Some(follower.clone().take_open(true));
        }
        follower.visit(&item, &mut take)
    })?;
    let open = open.unwrap_or_else(|| follower.take_open(true));
    let (prepared, abandoned): (Vec<_>, Vec<_>) = open.into_iter().partition(|it| it.is_prepared);
    forecast.prepared = prepared.into_iter().map(Into::into).collect();
    forecast.abandoned =
        abandoned.into_iter().filter(|it| it.transaction.lsn >= from).map(Into::into).collect();
    Ok(())
}

fn cost_of_reset(cluster: &Cluster, lost: u64) -> String {
    if cluster.label.is_some() {
        return "This is a base backup, whose files agree with each other only after replay: pg_resetwal would leave it corrupt, and so would deleting backup_label.".to_owned();
    }
    if cluster.is_shut_down() {
        return "The last shutdown was clean, so the data files are complete. If the WAL cannot be mended, pg_resetwal without -f loses no commit. Copy the directory first. Standbys must then be rebuilt, and a new base backup taken.".to_owned();
    }
    format!(
        "pg_resetwal -f would delete these segments, and with them {} and any in the damage. Some of their changes may already be in the data files, so tables and indexes would disagree, and lost rows could reappear later. Use it only on a copy, to dump what is left.",
        words::count(lost, "intact commit")
    )
}

pub fn stop_before(files: &WalFiles, names: &Names, txn: TxnId) -> Result<RestoreTarget> {
    // `pg_current_xact_id()` puts the number of wraparounds above the low 32 bits.
    let (wal, xid) = (&files.wal, txn.0 as Xid);
    let (mut follower, mut found, mut later_commits, mut last_break) =
        (Follower::new(files, names), None::<Summary>, 0, None);
    let is_wanted =
        |it: &Summary| it.transaction.id.0 == u64::from(xid) || it.subtransactions.contains(&xid);
    wal.for_each(0, |item| {
        follower.visit(&item, &mut |event| {
            match event {
                Event::Ended(it) if found.is_none() && is_wanted(&it) => found = Some(it),
                Event::Ended(it) if found.is_some() => {
                    later_commits += u64::from(it.transaction.fate == Fate::Committed)
                }
                Event::Break(it) if found.is_none() => last_break = Some(it),
                _ => {}
            }
            Ok(())
        })
    })?;
    let found = found.or_else(|| follower.take_open(true).into_iter().find(is_wanted));
    let refuse = |message: String, advice| {
        Err(Error::new(ErrorKind::Refused, message, advice).in_file(&files.path))
    };
    let found = match found {
        Some(it) if it.transaction.fate == Fate::Committed => it,
        Some(_) => {
            return refuse(
                format!("transaction {xid} did not commit, so it changed nothing"),
                "`walmend changes` lists those that did.",
            );
        }
        None => {
            let message = format!(
                "transaction {xid} is not in the WAL of timeline {}",
                wal.history.timeline()
            );
            return refuse(
                message,
                "`walmend changes` lists the transactions, and --timeline chooses another timeline.",
            );
        }
    };

    let (lsn, mut findings) = (found.transaction.lsn, Vec::new());
    if let Some(last) = &last_break {
        let damage = damage::in_place(wal, None, last)?;
        let message =
            format!("no backup from before this place can reach the target: {}", damage.message);
        findings.push(UNREACHABLE_TARGET.says(message).at_lsn(last.lsn));
    }
    let timeline = wal.history.timeline_at(lsn);
    let mut backups = Vec::new();
    for path in &files.listing.backups {
        let label = BackupLabel::read(&*wal.disk, path)?;
        let Some((stop, label)) = label.and_then(|label| Some((label.stop?, label))) else {
            continue;
        };
        let is_usable = stop <= lsn
            && wal.history.timeline_at(stop.saturating_sub(1)) == label.timeline
            && last_break.is_none_or(|last| last.lsn < label.start)
            && Reader::new(wal).can_begin_at(label.start)?;
        if is_usable {
            backups.push(Backup {
                file: path.clone(),
                label: label.name,
                start: label.start,
                stop,
                reach: None,
            });
        }
    }
    let settings = vec![
        ("recovery_target_lsn", Position(lsn).to_string()),
        ("recovery_target_inclusive", "off".to_owned()),
        ("recovery_target_timeline", timeline.to_string()),
        // While paused, the transaction would still hold its locks.
        ("recovery_target_action", "promote".to_owned()),
    ];
    let steps = steps(files, &found, xid, wal.segment_name(wal.identity.segment_of(lsn)))?;
    Ok(RestoreTarget {
        before: found.into(),
        later_commits,
        settings_file: "postgresql.conf",
        settings,
        backups,
        steps,
        findings,
    })
}

fn steps(
    files: &WalFiles,
    found: &Summary,
    asked: Xid,
    segment: impl std::fmt::Display,
) -> Result<Vec<String>> {
    let (id, lsn) = (found.transaction.id.0, found.transaction.lsn);
    let mut steps = Vec::new();
    if id != u64::from(asked) {
        steps.push(format!("Transaction {asked} is part of transaction {id}, and can only be left out with all of that."));
    }
    steps.push(format!(
        "Restore a base backup that ended before {} into a new directory. Add the lines above and your restore_command to its postgresql.conf, create an empty recovery.signal in it, and start it. For a trial, also set archive_mode = off, so that it writes nothing to the archive.",
        Position(lsn)
    ));
    if files.layout == Layout::Server {
        steps.push(format!("Do not put these lines in this server's own directory: it cannot go back. The restore needs the WAL up to segment {segment}; copy what is not archived yet into the new directory's pg_wal."));
    }
    let is_prepared = Reader::new(&files.wal)
        .record(lsn, None)?
        .is_some_and(|it| it.header.op() == COMMIT_PREPARED);
    if is_prepared {
        steps.push("The transaction will be left prepared, and holding its locks: find it in pg_prepared_xacts, and end it with ROLLBACK PREPARED.".to_owned());
    }
    Ok(steps)
}
