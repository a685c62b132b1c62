//! The state of slots, replication origins and prepared transactions, all of which a start reads.

use std::path::Path;

use super::Question;
use super::parameters::refuse_setting;
use super::replay::Replay;
use super::report::Report;
use crate::advice::advice;
use crate::disk::Source;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::codes::DAMAGED_STATE_FILE;
use crate::engines::postgres::slru::{CommitLog, XidStatus};
use crate::engines::postgres::state_files;
use crate::engines::postgres::wal::files::{file_name, is_folder};
use crate::engines::postgres::wording::steps::word;
use crate::error::Result;

fn refuse_file(cluster: &Cluster, path: &Path, message: &str, report: &mut Report) {
    report.refuse(DAMAGED_STATE_FILE.says(message).in_file(path));
    let aside = cluster.path.join(format!("{}.damaged", file_name(path)));
    report.step(
        "If you have no copy, and can do without it.",
        [format!("mv {} {}", word(path), word(&aside))],
    );
}

pub fn slots(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let slots = state_files::slots(replay.disk(), &cluster.path)?;
    for slot in slots.iter().filter(|slot| slot.restart_lsn.is_none()) {
        let message = "the slot's state is missing or fails its checksum; without its folder the slot is gone, and its standby or subscriber must be set up again";
        refuse_file(cluster, &slot.folder, message, report);
    }
    let settings = &cluster.settings;
    if replay.question == Question::Wal || !settings.are_known() {
        return Ok(());
    }
    let kept = Vec::from_iter(slots.iter().filter(|slot| slot.is_persistent));
    // With none allowed, the server still reads them all.
    if let Some(allowed) =
        settings.highest("max_replication_slots", 10).filter(|&it| (it as usize) < kept.len())
    {
        let why = format!("max_replication_slots is {allowed}, but there are {} slots", kept.len());
        refuse_setting(cluster, report, why, "max_replication_slots", &kept.len().to_string());
    }
    let level = settings.get("wal_level").unwrap_or("replica").to_ascii_lowercase();
    // From 19 on, a logical slot raises the level by itself.
    let is_logical = kept.iter().any(|slot| slot.is_logical) && replay.wal.identity.version.0 < 19;
    let needed = if is_logical { "logical" } else { "replica" };
    let is_too_low = |level: &str| level != "logical" && (is_logical || level == "minimal");
    if !kept.is_empty() && settings.is_surely("wal_level", "replica", is_too_low) {
        let why = format!("wal_level is {level}, but a replication slot needs {needed}");
        refuse_setting(cluster, report, why, "wal_level", needed);
    }
    Ok(())
}

pub fn origins(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let path = cluster.path.join("pg_logical/replorigin_checkpoint");
    if let Some(file) = Source::open_if_present(replay.disk(), &path)?
        && !state_files::is_origin_checkpoint(&file)?
    {
        let message = "the progress of the replication origins fails its checksum; without this file a subscription may apply changes twice, and a server that has none loses nothing";
        refuse_file(cluster, &path, message, report);
    }
    Ok(())
}

pub fn prepared_transactions(
    replay: &Replay<'_>,
    cluster: &Cluster,
    report: &mut Report,
) -> Result<()> {
    let mut statuses = CommitLog::new(&cluster.path);
    let mut has_ended = |xid| {
        Ok::<_, crate::Error>(matches!(
            statuses.status(replay.disk(), xid)?,
            Some(XidStatus::Committed | XidStatus::Aborted)
        ))
    };
    for file in replay.prepared.iter().filter(|file| !file.is_sound) {
        // The server removes the file of one that has ended, unread.
        if !has_ended(file.xid)? {
            let message = "the prepared transaction's state fails its checksum; without this file the transaction is rolled back, whatever its coordinator decides";
            refuse_file(cluster, &file.path, message, report);
        }
    }
    let folder = cluster.path.join("pg_twophase");
    if replay.question == Question::Wal
        || cluster.control.is_none()
        || !is_folder(replay.disk(), &folder)?
    {
        return Ok(());
    }
    // A checkpoint gives a file to each transaction that was prepared before its redo point.
    let is_unsaved =
        |txn: &super::OpenTransaction| txn.is_prepared && (1..replay.redo).contains(&txn.last_lsn);
    for (&xid, txn) in replay.effects.open.iter().filter(|(_, txn)| is_unsaved(txn)) {
        let may_end_later = replay.unmet_requirement(&replay.first_break()).is_some()
            || replay.first_break().resume.is_some();
        if !has_ended(xid)? && !may_end_later {
            let message = format!(
                "transaction {xid} was prepared here, and has no file; the server will roll it back, whatever its coordinator decides"
            );
            let finding = DAMAGED_STATE_FILE.says(message).at_lsn(txn.last_lsn).in_file(&folder);
            report.push(finding.into_warning().advising(advice![
                "Put its file back from a standby or a backup, or tell its coordinator."
            ]));
            report.is_doubtful = true;
            report.forgotten.push(xid);
        }
    }
    Ok(())
}
