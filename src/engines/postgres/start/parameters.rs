//! The signal files, and the settings that recovery depends on.

use super::replay::Replay;
use super::report::Report;
use super::supply::{self, Supply};
use super::target::{BadTarget, Target};
use super::timelines;
use crate::advice::advice;
use crate::engines::postgres::cluster::{CONTROL, Cluster, PID_FILE, Signal};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::control::State;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::settings::means_on;
use crate::engines::postgres::wal::files::is_file;
use crate::engines::postgres::wording::steps::word;
use crate::error::Result;
use crate::record::Finding;

/// The settings of which a hot standby needs as much as its primary, with their defaults. They are
/// in the order of `pg_control`.
const LIMITS: [(&str, u32); 5] = [
    ("max_connections", 100),
    ("max_worker_processes", 8),
    ("max_wal_senders", 10),
    ("max_prepared_transactions", 0),
    ("max_locks_per_transaction", 64),
];

/// Refuses the start for a setting, and says how to give it `value`.
pub fn refuse_setting(
    cluster: &Cluster,
    report: &mut Report,
    why: String,
    name: &str,
    value: &str,
) {
    report.refuse(in_settings(cluster, why));
    report.step(format!("Set {name}."), [setting_command(cluster, name, value)]);
}

fn in_settings(cluster: &Cluster, message: String) -> Finding {
    BAD_SETTING.says(message).in_file(cluster.settings.main_file.as_ref().unwrap_or(&cluster.path))
}

/// The server reads this file last, so it overrides the others.
pub fn setting_command(cluster: &Cluster, name: &str, value: &str) -> String {
    format!("echo \"{name} = '{value}'\" >> {}", word(cluster.path.join("postgresql.auto.conf")))
}

pub fn wal_level(_: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let settings = &cluster.settings;
    let needs_more = settings.is_surely("archive_mode", "off", means_on)
        || settings.is_surely("max_wal_senders", "10", |it| it.trim() != "0");
    if needs_more && settings.is_surely("wal_level", "replica", |it| it == "minimal") {
        let why = "wal_level is minimal, which needs max_wal_senders = 0 and archive_mode = off";
        refuse_setting(cluster, report, why.into(), "wal_level", "replica");
    }
    Ok(())
}

pub fn recovery(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (settings, old_file) = (&cluster.settings, cluster.path.join("recovery.conf"));
    if is_file(replay.disk(), &old_file)? {
        let finding = BAD_SETTING.says("no server since version 12 starts beside this file");
        report.refuse(finding.in_file(&old_file).advising(advice![
            "Move its settings to postgresql.conf, without standby_mode, and remove it. Then create standby.signal for a standby, or recovery.signal for a restore."
        ]));
    }
    match Target::of(cluster) {
        Err(BadTarget::Several) => {
            report.refuse(in_settings(cluster, "more than one recovery target is set".into()))
        }
        Err(BadTarget::Invalid(name)) => {
            report.refuse(in_settings(cluster, format!("{name} has no valid value")))
        }
        Err(BadTarget::UnreadTime) => report.did_not_check(
            "recovery_target_time, which is not written like 2026-01-31 12:00:00+00",
        ),
        Ok(Some(target)) => doubtful_target(replay, cluster, &target, report)?,
        Ok(None) => {}
    }
    let Some(signal) = cluster.signal else {
        unfinished_backup(cluster, report);
        if cluster.label.is_none()
            && !cluster.is_backup()
            && matches!(cluster.state(), Some(State::InArchiveRecovery | State::ShutDownInRecovery))
        {
            let message = "this was a standby or an unfinished restore, but has no signal file; it will open as a primary, on the same timeline";
            report.push(NO_SIGNAL_FILE.says(message).in_file(&cluster.path));
        }
        return Ok(());
    };
    let signal_file = cluster.path.join(signal.name());
    if signal == Signal::Recovery
        && settings.are_known()
        && settings.get("restore_command").is_none()
    {
        report.refuse(
            BAD_SETTING
                .says("a restore needs restore_command, which is not set")
                .in_file(&signal_file),
        );
        report.step(
            "Set restore_command to what reads your archive. This restores from pg_wal alone.",
            [setting_command(cluster, "restore_command", "false")],
        );
    }
    let listing = &replay.files.listing;
    let can_fetch = supply::has_unseen_archive(replay.files, cluster);
    let is_number =
        settings.get("recovery_target_timeline").is_some_and(|it| it.parse::<u32>().is_ok());
    if let Some(timeline) = timelines::requested(listing, cluster).filter(|&it| is_number && it > 1)
        && !listing.has_history(timeline)
        && !can_fetch
    {
        let why = format!("recovery_target_timeline is {timeline}, which has no history file");
        refuse_setting(cluster, report, why, "recovery_target_timeline", "latest");
    }
    if can_fetch {
        report.did_not_check(
            "the WAL and the timelines that restore_command will fetch (--archive reads them)",
        );
    }
    if signal == Signal::Standby
        && replay.supply != Supply::None
        && settings.get("primary_conninfo").is_some()
    {
        report.did_not_check("whether the primary is there, has the WAL that follows, and has not left this timeline");
    }
    Ok(())
}

/// Signs that a restore will not give what its target asks for, although the WAL here shows nothing.
fn doubtful_target(
    replay: &Replay<'_>,
    cluster: &Cluster,
    target: &Target,
    report: &mut Report,
) -> Result<()> {
    let began = replay.checkpoint.filter(|_| cluster.label.is_some() && replay.redo > 0);
    if let (Target::Time(time), Some(began)) = (target, began.map(|it| it.time))
        && *time < began
    {
        let message = format!(
            "the backup began at {}, after the recovery target; it already holds what was committed in between",
            began.time()
        );
        report.push(
            BAD_TARGET
                .says(message)
                .in_file(&cluster.path)
                .advising(advice!["Restore a backup that ended before the target."]),
        );
    }
    // A crash leaves the lock file, and a stop changes the state.
    if cluster.signal == Some(Signal::Recovery)
        && !cluster.is_backup()
        && cluster.state() == Some(State::InArchiveRecovery)
        && replay.target.is_none()
        && supply::has_unseen_archive(replay.files, cluster)
        && !is_file(replay.disk(), &cluster.path.join(PID_FILE))?
    {
        let finding =
            BAD_TARGET.says("the last start ended before it had reached the recovery target");
        report.is_doubtful = true;
        report.push(finding.in_file(&cluster.path).into_warning().advising(advice![
            "The server's log says why. ",
            [recover "--dry-run" "--archive" "DIR"],
            " shows whether the archive reaches the target."
        ]));
    }
    Ok(())
}

/// Once its label is renamed, a backup with no signal file goes through crash recovery, in which
/// `CheckRecoveryConsistency` never notes the backup's end. Before 15, its last record did that itself.
fn unfinished_backup(cluster: &Cluster, report: &mut Report) {
    let Some(control) = cluster.control.as_ref().filter(|_| cluster.label.is_none()) else {
        return;
    };
    if control.backup_end_required && (control.version.0 >= 15 || control.backup_end != 0) {
        let message = "the first start on this backup did not finish, and only archive recovery can take it up again";
        report.refuse(BAD_SETTING.says(message).in_file(&cluster.path.join(CONTROL)));
        let signal = format!("touch {}", word(cluster.path.join(Signal::Recovery.name())));
        let commands = cluster
            .settings
            .get("restore_command")
            .is_none()
            .then(|| setting_command(cluster, "restore_command", "false"));
        report.step(
            "Go on as a restore. It ends on a new timeline.",
            commands.into_iter().chain([signal]),
        );
    }
}

pub fn required(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let Some(control) = &cluster.control else { return Ok(()) };
    let settings = &cluster.settings;
    let mut least = [0; 5];
    least[3] =
        replay.effects.open.values().filter(|it| it.is_prepared).count().max(replay.prepared.len())
            as u32;
    if cluster.signal.is_some() {
        let changes = replay
            .effects
            .parameter_changes
            .iter()
            .map(|(lsn, it)| (Some(*lsn), it.wal_level, it.limits()));
        for (lsn, wal_level, limits) in
            [(None, control.wal_level, control.limits)].into_iter().chain(changes)
        {
            let is_hot = settings.is_on("hot_standby", true);
            if wal_level == 0 && (is_hot || control.version.0 >= 14) {
                let place = lsn
                    .map_or("the last".to_owned(), |lsn| format!("from {} on, the", Position(lsn)));
                let finding = BAD_SETTING.says(format!("{place} WAL was written with wal_level = minimal, which archive recovery cannot pass"));
                report.refuse(finding.in_file(&cluster.path.join(CONTROL)).advising(advice![
                    "Use a backup that was taken after wal_level was raised again, or set a recovery target before that place."
                ]));
                break;
            }
            least
                .iter_mut()
                .zip(limits)
                .filter(|_| is_hot)
                .for_each(|(least, limit)| *least = limit.max(*least));
        }
    }
    for ((name, default), least) in LIMITS.into_iter().zip(least) {
        let is_number = |it: &str| it.trim_ascii().starts_with(|it| matches!(it, '0'..='9' | '+'));
        if settings.is_surely(name, "0", |it| !is_number(it)) {
            report.refuse(in_settings(cluster, format!("{name} is not a number")));
        } else if let Some(value) = settings.highest(name, default).filter(|&value| value < least) {
            let why = format!(
                "{name} is {value}, but this WAL can be replayed only with {least} or more"
            );
            refuse_setting(cluster, report, why, name, &least.to_string());
        }
    }
    Ok(())
}
