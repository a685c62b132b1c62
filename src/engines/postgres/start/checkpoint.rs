//! Where replay begins: the backup's label, and the checkpoint record.

use super::backup;
use super::replay::{Replay, checkpoint_at};
use super::report::{Outcome, Report};
use super::supply::Supply;
use super::wal_end::{needs_more, report_damage};
use crate::advice::advice;
use crate::engines::postgres::check::damage;
use crate::engines::postgres::cluster::{CONTROL, Cluster, LABEL};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::control::State;
use crate::engines::postgres::label::Method;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::programs::Programs;
use crate::engines::postgres::wal::files::is_file;
use crate::engines::postgres::wal::{Break, Reader};
use crate::engines::postgres::wording::steps::word;
use crate::error::Result;
use crate::escape;
use crate::record::Lsn;

pub fn label(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let path = cluster.path.join(LABEL);
    let was_standby = matches!(
        cluster.state(),
        None | Some(State::InArchiveRecovery | State::ShutDownInRecovery)
    );
    match &cluster.label {
        None if cluster.has_damaged_label => {
            report.push(DAMAGED_LABEL.says("the backup's label is damaged").in_file(&path));
            report.fail(Outcome::LacksLabel);
            rewrite_label(replay, cluster, report)?;
        }
        None => removed_label(replay, cluster, report)?,
        Some(label) if label.is_incremental => {
            report.push(
                INCREMENTAL_BACKUP
                    .says("this is an incremental backup, which holds only the changed blocks")
                    .in_file(&path),
            );
            report.fail(Outcome::LacksLabel);
            report.step(
                "Name the full backup and each incremental one up to this, oldest first.",
                [format!(
                    "{} FULL_BACKUP {} --output={}",
                    Programs::find(replay.disk(), &cluster.path, replay.wal.identity.version)
                        .word("pg_combinebackup"),
                    word(&cluster.path),
                    word(cluster.beside(replay.disk(), ".combined"))
                )],
            );
        }
        Some(label) if label.is_from_standby && !was_standby => {
            let message =
                "the label says that the backup is of a standby, but pg_control is a primary's";
            report.push(DAMAGED_LABEL.says(message).in_file(&path).advising(advice![
                "The standby was promoted during the backup, or the files are from two backups. Use another backup."
            ]));
            report.fail(Outcome::LacksLabel);
        }
        Some(_) => {}
    }
    Ok(())
}

/// A server that has never started here has left no `postmaster.opts`, and no renamed label.
fn removed_label(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let Some(manifest) = cluster.manifest else { return Ok(()) };
    let has_started = cluster.is_backup()
        || cluster.old_label.as_ref().is_some_and(|old| old.start >= manifest.start)
        || is_file(replay.disk(), &cluster.path.join("postmaster.opts"))?;
    let is_whole = replay.redo == manifest.start && replay.first_break().lsn >= manifest.end;
    if has_started || is_whole {
        return Ok(());
    }
    let message = format!(
        "backup_manifest shows that this is a base backup, which must replay the WAL from {} to {}, but its label is gone; the server would open with corrupt data",
        Position(manifest.start),
        Position(manifest.end)
    );
    report.push(DAMAGED_LABEL.says(message).in_file(&cluster.path.join(LABEL)));
    rewrite_label(replay, cluster, report)
}

/// The manifest says where the backup began, and the WAL which checkpoint belongs to that.
fn rewrite_label(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (Some(manifest), Some(state)) = (cluster.manifest, cluster.state()) else { return Ok(()) };
    let Some((checkpoint, timeline)) = replay.checkpoint_with_redo(manifest.start)? else {
        return Ok(());
    };
    let identity = replay.wal.identity;
    let segment = identity.segment_name(timeline, identity.segment_of(manifest.start));
    let origin = if state == State::InArchiveRecovery { "standby" } else { "primary" };
    report.step("If no server has started on this backup, write its label again from backup_manifest and the WAL.", [format!("printf '%s\\n' 'START WAL LOCATION: {} (file {segment})' 'CHECKPOINT LOCATION: {}' 'BACKUP METHOD: streamed' 'BACKUP FROM: {origin}' > {}", Position(manifest.start), Position(checkpoint), word(cluster.path.join(LABEL)))]);
    Ok(())
}

pub fn record(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let places = cluster.checkpoint_and_redo().filter(|_| report.outcome == Outcome::Replays);
    let Some((checkpoint, redo)) = places else { return Ok(()) };
    let (wal, mut reader) = (&replay.wal, Reader::new(&replay.wal));
    let (what, lsn) = match (checkpoint_at(wal, checkpoint)?, reader.can_begin_at(redo)?) {
        (Some(_), true) => return Ok(()),
        (None, _) => ("the checkpoint record", checkpoint),
        (Some(_), false) => ("the first record to replay", redo),
    };
    report.lacks_beginning = true;
    report.stop = Break { resume: Some(redo), ..Break::before_any_record(redo) };
    let number = wal.identity.segment_of(lsn);
    let (name, is_absent) = (wal.segment_name(number), wal.file(number).is_none());
    if replay.supply != Supply::None {
        if replay.supply != Supply::Restore && !is_absent {
            report_unreadable(replay, (checkpoint, lsn), report)?;
        }
        needs_more(
            replay,
            format!("{what} is in segment {name}, which is missing or damaged here"),
            lsn,
            report,
        );
        return Ok(());
    }
    report.fail(Outcome::LacksCheckpoint);
    if lsn == checkpoint && reader.can_begin_at(lsn)? {
        let message = format!(
            "the record in its place is sound, but is no checkpoint: {} is not from the server that wrote this WAL, as when two servers have run on one directory",
            if cluster.label.is_some() { LABEL } else { CONTROL }
        );
        let message = format!("the server cannot find {what}, and so cannot recover; {message}");
        report.push(UNREADABLE_CHECKPOINT.says(message).at_lsn(lsn).advising(advice![
            "Make sure that only one server can run here. The data files may hold the work of both, so restore a backup if there is one."
        ]));
        return Ok(());
    }
    report_unreadable(replay, (checkpoint, lsn), report)?;
    let message =
        format!("the server cannot read {what}, in segment {name}, and so cannot recover");
    report.push(UNREADABLE_CHECKPOINT.says(message).at_lsn(lsn));
    if is_absent {
        ways_to_get_wal(replay, cluster, report)?;
    }
    Ok(())
}

/// Says what is wrong at `lsn`, which is the place of the checkpoint or its redo point.
fn report_unreadable(
    replay: &Replay<'_>,
    (checkpoint, lsn): (Lsn, Lsn),
    report: &mut Report,
) -> Result<()> {
    let (wal, stop) = (&replay.wal, replay.first_break());
    let is_unusable = wal.segment(wal.identity.segment_of(lsn))?.content.is_none();
    if is_unusable && !(stop.lsn..stop.resume.unwrap_or(0)).contains(&lsn) {
        report.extend(damage::of_files(wal, &Break::before_any_record(lsn), lsn));
    } else if stop.lsn <= checkpoint || stop.resume.is_some() {
        report_damage(replay, report)?;
    }
    Ok(())
}

fn ways_to_get_wal(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let quoted = |name: &str| word(cluster.path.join(name));
    if let Some(folder) = &replay.files.fetched_from {
        report.step(format!("restore_command reads {}, which lacks that segment or is not mounted. If the server sees another folder under that name, give it to --archive.", escape::path(folder)), []);
    } else if let Some(signal) = cluster.signal {
        report.step(format!("{} is present, but nothing says where to get WAL. Set restore_command, or for a standby primary_conninfo, in {}.", signal.name(), quoted("postgresql.auto.conf")), []);
    } else if let Some(label) = &cluster.label {
        backup::roll_forward(replay, cluster, report)?;
        if label.method == Method::Exclusive {
            report.step("Only if this is the very directory in which the server crashed during a backup, and no copy of it, the label is left over.", [format!("mv {} {}", quoted(LABEL), quoted("backup_label.old"))]);
        }
    }
    Ok(())
}
