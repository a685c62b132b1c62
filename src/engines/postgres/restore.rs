//! How to make a restore stop just before a transaction.

use super::archive::Archive;
use super::archive::backups::Backup;
use super::archive::branch::{Obstacle, Stop};
use super::archive::recipe::{Recipe, Target, timeline_setting};
use super::body::xact::COMMIT_PREPARED;
use super::catalog::Names;
use super::check::archive::minimal_wal;
use super::check::damage;
use super::check::survey::Survey;
use super::codes::UNREACHABLE_TARGET;
use super::layout::Xid;
use super::managers::TRANSACTION;
use super::open::{Layout, WalFiles};
use super::transactions::{Summary, for_each_transaction};
use super::wal::files::SegmentName;
use super::wal::segment::Fault;
use super::wal::{Reader, Wal};
use crate::advice::advice;
use crate::error::{Error, ErrorKind, Result};
use crate::logs::forecast::RestoreTarget;
use crate::record::{Fate, Finding, Lsn, TxnId};

/// What the user must know to carry a restore out.
#[derive(Debug)]
pub struct Restore {
    /// The xid that was asked for, if it is a subtransaction's.
    pub subtransaction: Option<Xid>,
    /// Whether the transaction removes files before it commits, so that the target is its first record.
    pub removes_files_first: bool,
    /// Whether the target is a COMMIT PREPARED.
    pub stays_prepared: bool,
    /// The last segment that is needed, if this is a server's own WAL, which may not be archived yet.
    pub last_own_segment: Option<SegmentName>,
    pub knows_data_directory: bool,
    /// The known backups from which the target can be reached.
    pub backups: Vec<Backup>,
    /// For the newest of those, if this is an archive and nothing stands in the way.
    pub recipe: Option<Recipe>,
}

pub fn stop_before(
    files: &WalFiles,
    names: &Names,
    txn: TxnId,
) -> Result<(RestoreTarget, Restore)> {
    // `pg_current_xact_id()` puts the number of wraparounds above the low 32 bits.
    let (wal, xid) = (&files.wal, txn.0 as Xid);
    let found = find_commit(files, names, xid)?;
    let lsn = found.takes_effect_at.unwrap_or(found.transaction.lsn);
    let header = Reader::new(wal).record(lsn, None)?.map(|record| record.header);
    // The server reads the record at the target before it stops.
    let last_byte = header.map_or(lsn, |it| wal.identity.byte_of(lsn, u64::from(it.length) - 1));

    let archive = Archive::read_timelines(files, Vec::new())?;
    let backups = backups_that_reach(&archive, lsn)?;
    // Only an archive is meant to hold all the WAL from a backup on.
    let is_archive = files.layout == Layout::Archive;
    let mut findings = archive.inventory.findings.clone();
    findings.extend(obstacle(&archive, lsn, is_archive && backups.is_empty())?);
    let needed = (backups.last().map_or(wal.span().start, |backup| backup.start), last_byte);
    findings.extend(changed_segments(&archive.main().wal, needed));

    let target = Target::Before(lsn);
    let settings = target.settings(&timeline_setting(&archive, Some(last_byte)));
    let recipe = (is_archive && !findings.iter().any(Finding::is_error))
        .then(|| Recipe::new(&archive, backups.last(), needed, target));
    let restore = Restore {
        subtransaction: Some(xid).filter(|&xid| found.transaction.id.0 != u64::from(xid)),
        removes_files_first: found.takes_effect_at.is_some(),
        stays_prepared: header.is_some_and(|it| it.op() == (TRANSACTION, COMMIT_PREPARED)),
        last_own_segment: (files.layout == Layout::Server)
            .then(|| wal.segment_name(wal.identity.segment_of(last_byte))),
        knows_data_directory: files.data_directory.is_some(),
        backups,
        recipe: recipe.transpose()?,
    };
    let later_commits = Survey::of(wal, lsn, lsn)?.runs_from(0).commits.saturating_sub(1);
    Ok((
        RestoreTarget { before: found.named(names), lsn, later_commits, settings, findings },
        restore,
    ))
}

/// The committed transaction that is `xid`, or that `xid` is part of.
fn find_commit(files: &WalFiles, names: &Names, xid: Xid) -> Result<Summary> {
    let mut found = None;
    for_each_transaction(files, names, &mut |it| {
        if found.is_none() && it.includes(TxnId(xid.into())) {
            found = Some(it);
        }
        Ok(())
    })?;
    let (message, advice) = match found {
        Some(it) if it.transaction.fate == Fate::Committed => return Ok(it),
        Some(_) => (
            format!("transaction {xid} did not commit, so it changed nothing"),
            advice![[changes], " lists those that did."],
        ),
        None => (
            format!(
                "transaction {xid} is not in the WAL of timeline {}",
                files.wal.history.timeline()
            ),
            advice![
                [changes],
                " lists the transactions, and --timeline chooses another timeline. That command also reads recycled segments, so it may still find this one, and take it back with --sql undo."
            ],
        ),
    };
    Err(Error::new(ErrorKind::Refused, message, advice).in_file(&files.path))
}

/// The known backups that can be rolled forward past the record at `target`, oldest first.
fn backups_that_reach(archive: &Archive<'_>, target: Lsn) -> Result<Vec<Backup>> {
    let mut backups = Vec::new();
    for backup in archive.inventory.backups.iter().filter(|backup| backup.stop <= target) {
        let stop = archive.main().stop_for(backup)?;
        backups.extend(stop.filter(|stop| stop.at.lsn > target).map(|_| backup.clone()));
    }
    Ok(backups)
}

/// What keeps some backups from `target`, or every backup if `is_in_vain`.
fn obstacle(archive: &Archive<'_>, target: Lsn, is_in_vain: bool) -> Result<Option<Finding>> {
    let (branch, inventory) = (archive.main(), &archive.inventory);
    let Some(Stop { at, obstacle }) = branch.stops.iter().rfind(|it| it.at.lsn <= target) else {
        let message = "each backup that the archive knows of ends after the target, is on another timeline, or lacks its first segment";
        let expects_backup = inventory.is_exact || !inventory.backups.is_empty();
        return Ok((is_in_vain && expects_backup).then(|| UNREACHABLE_TARGET.says(message)));
    };
    let why = match obstacle {
        Some(Obstacle::Retention) if !is_in_vain => return Ok(None),
        Some(Obstacle::Retention) => "the WAL from here on has expired".to_owned(),
        Some(Obstacle::MinimalWal) => minimal_wal(&branch.wal, at.lsn).message,
        _ => damage::in_place(&branch.wal, None, at)?.message,
    };
    let message = format!("no backup from before this place can reach the target: {why}");
    let finding = UNREACHABLE_TARGET.says(message).at_lsn(at.lsn);
    Ok(Some(if is_in_vain { finding } else { finding.into_warning() }))
}

/// The needed segments whose records can be read, although the archive has changed them.
fn changed_segments(wal: &Wal, (start, last_byte): (Lsn, Lsn)) -> Vec<Finding> {
    let faults =
        wal.faults_in(wal.identity.segment_of(start)..wal.identity.segment_of(last_byte) + 1);
    let changed = faults.iter().filter(|(_, fault)| *fault == Fault::WrongChecksum);
    changed.map(|(number, fault)| damage::of_fault(wal, *number, fault).into_warning()).collect()
}
