//! Where replay stops, and whether that is the true end of the WAL.

use std::path::PathBuf;

use super::end::{Beyond, Doubt, End, Flaw, Witness};
use super::evidence::{self, Evidence};
use super::pages;
use super::parameters::setting_command;
use super::replay::Replay;
use super::report::{Outcome, Report};
use super::supply::Supply;
use super::target::Target;
use crate::advice::advice;
use crate::engines::postgres::check::damage;
use crate::engines::postgres::check::survey::Run;
use crate::engines::postgres::cluster::{Cluster, Signal};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::control::State;
use crate::engines::postgres::mend::{self, Mend};
use crate::engines::postgres::retention::room::space;
use crate::engines::postgres::wal::files::{file_name, list_if_present};
use crate::engines::postgres::wal::{Attempt, Break, Cause, Reader};
use crate::error::Result;
use crate::record::{Finding, Lsn};
use crate::words;

const NOT_NEEDED: &str =
    "this lies before the checkpoint, so only a standby or an archive can need it";

pub fn check(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let checkpoint = cluster.checkpoint_and_redo().map(|places| places.0);
    // A server notes in `pg_control` that it has started before it writes any WAL.
    if let Some(checkpoint) = checkpoint.filter(|&it| report.stop.prev > Some(it))
        && cluster.is_shut_down()
        && cluster.server.is_none()
    {
        return report_stale_control(replay, checkpoint, report);
    }
    if let Some(target) = replay.target {
        (report.stop, report.end) = (target, Some(End::Target));
        if let Some(since) = replay.unmet_requirement(&target) {
            let message = format!(
                "the recovery target lies here, before the data is consistent, since {since}"
            );
            report.push(BAD_TARGET.says(message).at_lsn(target.lsn));
            report.fail(Outcome::MissesTarget);
        }
        report_read_ahead(replay, cluster, report);
        return Ok(());
    }
    judge(replay, Some(cluster), report)?;
    if report.outcome == Outcome::Replays && matches!(Target::of(cluster), Ok(Some(_))) {
        if cluster.signal == Some(Signal::Recovery) && replay.supply == Supply::None {
            let message = "the WAL ends here, and no record before that meets the recovery target";
            report.push(BAD_TARGET.says(message).at_lsn(report.stop.lsn));
            report.fail(Outcome::MissesTarget);
        } else {
            report
                .did_not_check("whether the WAL that is still to come reaches the recovery target");
        }
    }
    Ok(())
}

/// `XLogPrefetcherNextBlock` reads beyond the target, and some damage there ends the restore.
fn report_read_ahead(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) {
    let (wal, found) = (&replay.wal, replay.first_break());
    let prefetches =
        wal.identity.version.0 >= 15 && cluster.settings.is_on("recovery_prefetch", true);
    let has_bad_header = matches!(found.cause, Cause::Header { .. }) && found.resume.is_some();
    if prefetches && (has_bad_header || evidence::has_broken_file(wal, &found)) {
        let message = "the WAL is damaged here, beyond the recovery target; a server that reads ahead may fail at that";
        let finding =
            BAD_SETTING.says(message).at_lsn(found.lsn).in_file(wal.path_of(found.reach()));
        report.is_doubtful = true;
        report.push(finding.into_warning());
        report.step(
            "Turn reading ahead off.",
            [setting_command(cluster, "recovery_prefetch", "off")],
        );
    }
}

fn report_stale_control(replay: &Replay<'_>, checkpoint: Lsn, report: &mut Report) -> Result<()> {
    let next = match Reader::new(&replay.wal).attempt(checkpoint, None)? {
        Attempt::Sound { next, .. } => next,
        _ => checkpoint,
    };
    let commits = words::count(replay.survey.runs_from(0).commits, "commit");
    let message = format!(
        "pg_control says that the server shut down here, but the WAL goes on, with {commits}"
    );
    report.push(STALE_CONTROL_FILE.says(message).at_lsn(next));
    report.stop =
        Break { lsn: next, prev: Some(checkpoint), cause: Cause::Link, resume: Some(next) };
    Ok(())
}

/// Reports that the server must fetch WAL before it can open.
pub fn needs_more(replay: &Replay<'_>, why: String, lsn: Lsn, report: &mut Report) {
    let finding = NEEDS_MORE_WAL.says(why).at_lsn(lsn);
    report.is_doubtful |= replay.supply == Supply::Spare;
    report.push(match replay.supply {
        Supply::Spare => finding.adding("it was here once, and the server opens only if its source still has it").advising(advice![
            "Start the server, and watch its log. If it cannot get that WAL, ",
            [repair "--archive" "DIR"],
            " takes it from an archive or another server's pg_wal; otherwise make this server anew."
        ]),
        _ => finding,
    });
}

/// Gathers the facts about the break at which replay ends, and reports what it is.
pub fn judge(replay: &Replay<'_>, cluster: Option<&Cluster>, report: &mut Report) -> Result<()> {
    let (wal, stop, replayed) = (&replay.wal, replay.first_break(), replay.run());
    let required = replay.unmet_requirement(&stop);
    let is_whole = || stop.resume.is_none() && !evidence::has_broken_file(wal, &stop);
    let is_fetched = match replay.supply {
        Supply::None => false,
        Supply::Restore => true,
        Supply::Expected | Supply::Spare => required.is_some() && is_whole(),
    };
    match (&required, replay.supply) {
        (None, _) => {}
        // Crash recovery opens wherever the WAL ends, even short of the minimum recovery point.
        (Some(_), Supply::None) if !cluster.is_some_and(Cluster::must_reach_consistency) => {}
        (Some(_), Supply::None) => report.fail(Outcome::StaysInconsistent),
        (Some(since), _) => needs_more(
            replay,
            format!("the WAL here is not enough, since {since}"),
            stop.lsn,
            report,
        ),
    }
    if is_fetched {
        report.end = Some(End::Fetched);
        return Ok(());
    }
    let is_shut_down = cluster.is_some_and(Cluster::is_shut_down);
    let flaw = flaw(replay, cluster, mend::find(wal, &stop)?.as_ref())?;
    let beyond = match stop.resume {
        None => Beyond::Nothing,
        Some(_) if is_shut_down || evidence::is_left_over(&replayed, &behind(replay)) => {
            Beyond::OlderRecords
        }
        Some(_) => Beyond::Records,
    };
    // Later segments prove nothing if they are left over from an earlier start.
    let segments_count =
        !is_shut_down && End::decide(flaw, beyond, Witness::None) != End::Leftovers;
    let evidence = match (required, cluster) {
        (None, Some(cluster)) => outside_evidence(replay, cluster, report)?,
        (required, _) => required,
    };
    let evidence = evidence
        .or_else(|| evidence::of_segments(replay.files, wal, &stop).filter(|_| segments_count));
    let witness = match evidence {
        Some(_) => Witness::WentOn,
        None if is_shut_down || cluster.is_some_and(|it| it.server.is_some()) => Witness::NoCrash,
        None if replay.supply != Supply::None => Witness::CanFetch,
        None => Witness::None,
    };
    let end = End::decide(flaw, beyond, witness);
    report.end = Some(end);
    report.is_doubtful |= matches!(end, End::Doubtful(_));
    report_end(replay, end, flaw, evidence.as_ref(), report)
}

fn behind(replay: &Replay<'_>) -> Run {
    replay.survey.runs_from(replay.first + 1)
}

/// Proof from the data files that the WAL once reached further.
fn outside_evidence(
    replay: &Replay<'_>,
    cluster: &Cluster,
    report: &mut Report,
) -> Result<Option<Evidence>> {
    // The data files of a running server may be ahead of what has been read of its WAL.
    if cluster.server.is_some() {
        return Ok(None);
    }
    if cluster.is_primary()
        && let Some(found) = evidence::of_commit_bits(replay.disk(), cluster, &replay.run())?
    {
        return Ok(Some(found));
    }
    pages::ahead(replay, cluster, replay.first_break().lsn, report)
}

fn flaw(replay: &Replay<'_>, cluster: Option<&Cluster>, mend: Option<&Mend>) -> Result<Flaw> {
    let (wal, stop) = (&replay.wal, &replay.first_break());
    let number = wal.identity.segment_of(stop.reach());
    // A primary has no gap in the names of its spare segments, and is seldom stopped just as a
    // record runs on into a segment that it has yet to make.
    let has_later_names = wal.files().last().is_some_and(|last| last.0 > number);
    let is_cut_off = wal.identity.segment_of(stop.lsn) < number;
    let lacks_segment = wal.file(number).is_none()
        && (has_later_names || (is_cut_off && !was_making_segment(replay)?));
    Ok(match (mend, stop.cause) {
        _ if damage::of_sectors(wal, stop).is_some() => Flaw::Proven,
        (Some(mend), _) if mend.could_be_torn => Flaw::FlippedOrTorn,
        (Some(_), _) => Flaw::Proven,
        (None, _) if !cluster.is_some_and(Cluster::is_primary) => Flaw::Blank,
        (None, _) if lacks_segment => Flaw::SegmentAbsent,
        (None, Cause::Length | Cause::Checksum { .. } | Cause::Link) => Flaw::Garbled,
        (None, _) => Flaw::Blank,
    })
}

/// Whether the server died over a new segment: its temporary file is left, there is no room for one,
/// or the server has already failed to recover, as it does by itself when the disk fills.
fn was_making_segment(replay: &Replay<'_>) -> Result<bool> {
    let (disk, wal) = (replay.disk(), &replay.wal);
    let is_temporary = |path: &PathBuf| file_name(path).starts_with("xlogtemp.");
    Ok(replay.files.cluster.as_ref().and_then(Cluster::state) == Some(State::InCrashRecovery)
        || list_if_present(disk, &wal.folder)?.iter().any(is_temporary)
        || space(disk, &wal.folder)?.is_some_and(|it| it.free_bytes < wal.identity.segment_size))
}

fn report_end(
    replay: &Replay<'_>,
    end: End,
    flaw: Flaw,
    evidence: Option<&Evidence>,
    report: &mut Report,
) -> Result<()> {
    let (wal, stop, behind) = (&replay.wal, replay.first_break(), behind(replay));
    let (reason, at_stake) = (damage::reason(&stop), at_stake(&behind));
    let since = evidence
        .map(|since| format!(" This is not the WAL's end, since {since}"))
        .unwrap_or_default();
    let doubt = |message: String| {
        let finding = TORN_OR_DAMAGED.says(message).at_lsn(stop.lsn);
        match flaw {
            Flaw::FlippedOrTorn => {
                finding.adding("the record is one bit from right, which `walmend repair` mends")
            }
            _ => finding,
        }
    };
    match end {
        End::Honest | End::Target | End::Fetched => {}
        End::Torn | End::Doubtful(Doubt::OneBitOff) => {
            report.push(doubt(format!("the WAL ends where {reason}; that may have been a commit")));
        }
        End::Doubtful(Doubt::RecordsFollow) => report.push(doubt(format!(
            "replay would stop here, where {reason}; sound records follow, with {at_stake}, but nothing shows that they had been synced"
        ))),
        End::Doubtful(Doubt::NextSegmentAbsent) => report.push(
            doubt(format!(
                "the WAL ends where segment {} is due; if the server had written that, its commits are lost",
                wal.segment_name(wal.identity.segment_of(stop.reach()))
            ))
            .advising(advice![
                "If the server's log ends with \"No space left on device\", it never made that segment, and nothing is lost: start it. Otherwise look for the segment in an archive or on a standby, and take it with ",
                [repair "--archive" "DIR"],
                "."
            ]),
        ),
        End::Leftovers => {
            let message = format!(
                "a server has already been started over damage: beyond the WAL's end, what it dropped survives in part, with {at_stake}"
            );
            report.push(LEFTOVER_WAL.says(message).at_lsn(stop.resume.unwrap_or(stop.lsn)));
            if evidence.is_some() {
                report_end(replay, End::CutShort, flaw, evidence, report)?;
            }
        }
        End::CutShort => {
            report.extend(damage::of_files(wal, &stop, stop.reach()));
            let message = format!("the records end here: {reason}.{since}");
            report.push(MISSING_RECORDS.says(message).at_lsn(stop.lsn));
        }
        End::Damaged => {
            report_damage(replay, report)?;
            // A wrong timeline in a page that was only read ahead ends replay at the current record.
            let earlier = match stop.cause {
                Cause::Header { .. } => " A server that prefetches may stop earlier, and drop more.",
                _ => "",
            };
            let message = format!("replay would stop here, and drop {at_stake}.{earlier}{since}");
            let lost = LOST_COMMITS.says(message.trim_end_matches('.')).at_lsn(stop.lsn);
            report.extend((behind.commits > 0).then_some(lost));
        }
    }
    Ok(())
}

fn explain(replay: &Replay<'_>, found: &Break) -> Result<Vec<Finding>> {
    let control = replay.files.whole_cluster().and_then(|cluster| cluster.control.as_ref());
    damage::explain(&replay.wal, control, found)
}

/// Reports the breaks from the redo point on. The last is damage only if a flipped bit shows it.
pub fn report_damage(replay: &Replay<'_>, report: &mut Report) -> Result<()> {
    for (index, (_, found)) in replay.survey.runs[replay.first..].iter().enumerate() {
        if found.resume.is_some() || index == 0 {
            report.extend(explain(replay, found)?);
        } else {
            report.extend(mend::find(&replay.wal, found)?.map(|mend| mend.finding));
        }
    }
    Ok(())
}

/// Reports the breaks before the redo point. Old segments may have been removed on purpose.
pub fn report_old_damage(replay: &Replay<'_>, report: &mut Report) -> Result<()> {
    for (_, found) in &replay.survey.runs[..replay.first] {
        let findings = explain(replay, found)?;
        if report.lacks_beginning && replay.supply != Supply::Restore {
            // The header of the checkpoint's page or segment may be what is damaged.
            report.extend(findings);
        } else if findings.iter().any(|finding| finding.is(MISSING_SEGMENT)) {
            report.push(
                damage::in_place(&replay.wal, None, found)?.into_warning().adding(NOT_NEEDED),
            );
        } else {
            report.extend(findings.into_iter().map(|it| it.adding(NOT_NEEDED)));
        }
    }
    Ok(())
}

/// "993 intact commits, made from … to …".
fn at_stake(run: &Run) -> String {
    let commits = words::count(run.commits, "intact commit");
    match run.commit_times {
        Some((first, latest)) => {
            format!("{commits}, made from {} to {}", first.time(), latest.time())
        }
        None => commits,
    }
}
