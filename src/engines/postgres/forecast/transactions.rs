//! The transactions that a replay keeps, abandons, leaves prepared and loses.

use crate::engines::postgres::layout::Xid;
use crate::engines::postgres::log::PostgresLog;
use crate::engines::postgres::start::{Effects, OpenTransaction};
use crate::engines::postgres::transactions::events::txn_id;
use crate::engines::postgres::transactions::{Follower, Summary};
use crate::engines::postgres::wal::{Break, Item};
use crate::error::Result;
use crate::logs::forecast::{Detail, Forecast, TxnChanges};
use crate::record::{Fate, Lsn};
use crate::rows::Transaction;

/// More lost commits than this are only counted.
const MAX_LISTED: usize = 100_000;
/// Tables take two more passes over the WAL, one of them on one thread. Beyond this many bytes, a
/// brief forecast does without them.
const MAX_BRIEF_WAL: u64 = 64 << 20;

/// Fills them in for a server's start. Says whether open transactions were left without their tables.
pub fn fill_in(
    log: &PostgresLog,
    effects: Effects,
    from: Lsn,
    drops_commits: bool,
    detail: Detail,
    forecast: &mut Forecast,
) -> Result<bool> {
    let mut open = Vec::from_iter(effects.open.into_iter().chain(effects.interrupted));
    open.sort_unstable_by_key(|(xid, txn)| (txn.last_lsn, *xid));
    let span = log.files().wal.span();
    let is_brief =
        detail == Detail::Brief && span.end - span.start > MAX_BRIEF_WAL && !drops_commits;
    if drops_commits || (!open.is_empty() && !is_brief) {
        follow(log, from, drops_commits, forecast)?;
        // The WAL may no longer have the PREPARE of one that has a file.
        let is_listed =
            |xid: Xid| forecast.prepared.iter().any(|it| it.transaction.id == txn_id(xid));
        open.retain(|(xid, txn)| txn.is_prepared && !is_listed(*xid));
        forecast.prepared.splice(..0, open.into_iter().map(without_tables));
        return Ok(false);
    }
    if forecast.replayed.is_some() {
        forecast.kept_count = effects.commits;
        forecast.kept = effects.committed.into_iter().flatten().map(txn_id).collect();
    }
    let (prepared, abandoned): (Vec<_>, Vec<_>) = open.iter().partition(|it| it.1.is_prepared);
    forecast.prepared = prepared.into_iter().map(without_tables).collect();
    forecast.abandoned = abandoned.into_iter().map(without_tables).collect();
    Ok(!open.is_empty())
}

/// Moves those of the prepared transactions to the abandoned ones.
pub fn abandon(xids: &[Xid], forecast: &mut Forecast) {
    let is_named = |it: &mut TxnChanges| xids.iter().any(|&xid| it.transaction.id == txn_id(xid));
    forecast.abandoned.extend(forecast.prepared.extract_if(.., is_named));
}

fn without_tables((xid, txn): (Xid, OpenTransaction)) -> TxnChanges {
    let transaction =
        Transaction { id: txn_id(xid), fate: Fate::Unfinished, lsn: txn.last_lsn, time: None };
    TxnChanges { transaction, tables: Vec::new() }
}

/// Fills them in with their tables, for a replay from `from` to where the forecast says that it stops.
pub fn follow(
    log: &PostgresLog,
    from: Lsn,
    counts_rest: bool,
    forecast: &mut Forecast,
) -> Result<()> {
    let (files, stop) = (log.files(), forecast.stops_at.unwrap_or(from));
    let names = log.names()?;
    let (mut follower, mut at_stop) = (Follower::new(files, names), None);
    let mut take = |it: Summary| {
        match it.transaction {
            Transaction { fate, lsn, .. } if fate != Fate::Committed || lsn < from => {}
            Transaction { id, lsn, .. } if lsn < stop => forecast.kept.push(id),
            _ if counts_rest => {
                forecast.lost_count += 1;
                if forecast.lost.len() < MAX_LISTED {
                    forecast.lost.push(it.named(names));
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
    forecast.kept_count = forecast.kept.len() as u64;
    at_stop.unwrap_or(follower).finish(&mut |it| {
        if it.is_prepared {
            forecast.prepared.push(it.named(names));
        } else if it.transaction.lsn >= from {
            forecast.abandoned.push(it.named(names));
        }
        Ok(())
    })?;
    Ok(())
}
