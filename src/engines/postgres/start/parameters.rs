//! The signal files, and the settings that recovery depends on.

use super::replay::Replay;
use super::report::Report;
use super::supply::Supply;
use super::target::{BadTarget, Target};
use super::timelines;
use crate::advice::advice;
use crate::engines::postgres::cluster::{CONTROL, Cluster, Signal};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::control::State;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::wal::files::is_file;
use crate::engines::postgres::wording::steps::word;
use crate::error::Result;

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
    let file = cluster.path.join("postgresql.auto.conf");
    report.refuse(
        BAD_SETTING.says(why).in_file(cluster.settings.main_file.as_ref().unwrap_or(&file)),
    );
    report
        .step(format!("Set {name}."), [format!("echo \"{name} = '{value}'\" >> {}", word(&file))]);
}

pub fn recovery(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (settings, old_file) = (&cluster.settings, cluster.path.join("recovery.conf"));
    if is_file(replay.disk(), &old_file)? {
        let finding = BAD_SETTING.says("no server since version 12 starts beside this file");
        report.refuse(finding.in_file(&old_file).advising(advice![
            "Move its settings to postgresql.conf, without standby_mode, and remove it. Then create standby.signal for a standby, or recovery.signal for a restore."
        ]));
    }
    let in_settings = |message: String| {
        BAD_SETTING.says(message).in_file(settings.main_file.as_ref().unwrap_or(&cluster.path))
    };
    match Target::of(cluster) {
        Err(BadTarget::Several) => {
            report.refuse(in_settings("more than one recovery target is set".into()))
        }
        Err(BadTarget::Invalid(name)) => {
            report.refuse(in_settings(format!("{name} has no valid value")))
        }
        Err(BadTarget::UnreadTime) => report.did_not_check(
            "recovery_target_time, which is not written like 2026-01-31 12:00:00+00",
        ),
        Ok(_) => {}
    }
    let Some(signal) = cluster.signal else {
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
            "Set restore_command to what reads your archive. To restore from pg_wal alone.",
            [format!(
                "echo \"restore_command = 'false'\" >> {}",
                word(cluster.path.join("postgresql.auto.conf"))
            )],
        );
    }
    let listing = &replay.files.listing;
    let can_fetch = replay.files.fetched_from.is_none()
        && (settings.get("restore_command").is_some() || !settings.are_known());
    let is_number =
        settings.get("recovery_target_timeline").is_some_and(|it| it.parse::<u32>().is_ok());
    if let Some(timeline) = timelines::requested(listing, cluster).filter(|&it| is_number && it > 1)
        && !listing.histories.iter().any(|history| history.0 == timeline)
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
        if let Some(value) = settings.number(name, default).filter(|&value| value < least) {
            let why = format!(
                "{name} is {value}, but this WAL can be replayed only with {least} or more"
            );
            refuse_setting(cluster, report, why, name, &least.to_string());
        }
    }
    Ok(())
}
