//! The verdict on finished segments: what would go wrong in a restore.

use super::{damage, timelines};
use crate::advice::advice;
use crate::engines::postgres::archive::branch::{Branch, Obstacle, Stop};
use crate::engines::postgres::archive::{Archive, Backups, Prospect};
use crate::engines::postgres::codes::*;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::open::{Layout, WalFiles};
use crate::engines::postgres::wal::files::{SegmentName, UnknownFile, file_name};
use crate::engines::postgres::wal::segment::Fault;
use crate::engines::postgres::wal::{Break, Wal};
use crate::error::Result;
use crate::logs::Checked;
use crate::record::{Finding, Findings, Lsn, Severity};

pub fn check(files: &WalFiles) -> Result<(Checked, Backups)> {
    judge(&Archive::read(files)?)
}

pub fn judge(archive: &Archive<'_>) -> Result<(Checked, Backups)> {
    let (files, backups) = (archive.files, archive.prospects()?);
    let mut findings = archive.inventory.findings.clone();
    for branch in &archive.branches {
        for stop in &branch.stops[branch.inherited..] {
            findings.extend(of_stop(branch, stop, &backups)?);
        }
        findings.extend(faulty_files(&branch.wal, branch.own_from)?);
        if is_history_needed(archive, branch) {
            let finding = damage::of_history(&branch.wal);
            findings.push(match branch.timeline() > archive.main().timeline() {
                true => finding.adding("if it was only a trial's, move its segments out instead"),
                false => finding,
            });
        }
        branch.wal.close_segments();
    }
    if files.layout == Layout::Archive {
        name_unknown_files(files, &mut findings);
        findings.extend(partial_segment(&archive.main().wal));
        findings.extend(timelines::check(archive, &backups)?);
        findings.extend(need_for_backup(archive, &backups));
    }
    if files.options.timeline.is_none() {
        let unusable = backups.0.iter().filter(|it| it.reach.is_none());
        findings.extend(unusable.map(|it| unusable_backup(archive, it)));
    }
    findings.sort_by(|one, other| {
        (one.lsn, &one.file, one.code).cmp(&(other.lsn, &other.file, other.code))
    });
    findings.dedup();
    let mut capped = Findings::default();
    capped.extend(findings);
    let records = archive.branches.iter().map(|branch| branch.records).sum();
    let needed_from = files.wal.span().start;
    Ok((
        Checked { records, needed_from, findings: capped.into_vec(), ..Checked::default() },
        backups,
    ))
}

fn of_stop(branch: &Branch, stop: &Stop, backups: &Backups) -> Result<Vec<Finding>> {
    let (wal, at) = (&branch.wal, &stop.at);
    Ok(match stop.obstacle {
        None => Vec::new(),
        Some(Obstacle::Damage) => damage::explain(wal, None, at)?,
        Some(Obstacle::Retention) => {
            let first = wal.identity.segment_of(at.reach());
            let last = wal.identity.segment_of(at.resume.unwrap_or(0)).saturating_sub(1);
            let (first, last) = (wal.segment_name(first), wal.segment_name(last));
            let message = format!("segments {first} to {last} have expired, between two backups");
            vec![EXPIRED_WAL.says(message).at_lsn(at.lsn).in_file(&wal.folder)]
        }
        Some(Obstacle::MinimalWal) => {
            let finding = minimal_wal(wal, at.lsn);
            let is_past = |it: &Prospect| it.reach.is_some() && it.backup.start > at.lsn;
            vec![if backups.0.iter().any(is_past) { finding.into_warning() } else { finding }]
        }
    })
}

pub fn minimal_wal(wal: &Wal, lsn: Lsn) -> Finding {
    let outcome = match wal.identity.version.0 {
        ..=13 => "a restore fails here, or with hot_standby = off goes on without some rows",
        _ => "a restore fails here",
    };
    let message = format!("the server was started with wal_level = minimal, so {outcome}");
    MINIMAL_WAL.says(message).at_lsn(lsn).in_file(wal.path_of(lsn))
}

/// A file can be wrong and cost no record: one that is cut after its last, or one beyond the end.
fn faulty_files(wal: &Wal, from: Lsn) -> Result<Vec<Finding>> {
    let (size, mut findings) = (wal.identity.segment_size, Vec::new());
    let last_written = wal.identity.segment_of(wal.last_page.unwrap_or(0));
    let beyond =
        wal.files().iter().filter(|(number, file)| *number > last_written && !file.is_partial);
    for (number, _) in beyond {
        if wal.segment(*number)?.fault.is_none() {
            let due = Break::before_any_record(wal.identity.record_start(number * size));
            findings.extend(damage::explain(wal, None, &due)?);
        }
    }
    let faults = wal.faults_in(from / size..u64::MAX);
    findings.extend(faults.iter().map(|(number, fault)| damage::of_fault(wal, *number, fault)));
    Ok(findings)
}

/// Whether a restore would miss the timeline's history. `readTimeLineHistory` fails on a garbled
/// one. Without any, it takes the timeline to have no parent, which harms only an earlier backup.
fn is_history_needed(archive: &Archive<'_>, branch: &Branch) -> bool {
    let (listing, inventory, timeline) =
        (&archive.files.listing, &archive.inventory, branch.timeline());
    let comes_from_earlier = match inventory.is_exact {
        true => inventory.backups.iter().any(|backup| backup.timeline < timeline),
        false => listing.segments.first().is_some_and(|file| file.name.timeline < timeline),
    };
    archive.files.layout == Layout::Archive
        && !branch.wal.history.is_known
        && (listing.has_history(timeline) || comes_from_earlier)
}

/// A segment that is here under an unknown suffix is not also called missing.
fn name_unknown_files(files: &WalFiles, findings: &mut Vec<Finding>) {
    let (listing, wal) = (&files.listing, &files.wal);
    let size = wal.identity.segment_size;
    let is_checked = |file: &&UnknownFile| {
        files.options.timeline.is_none()
            || file.name.number(size).is_some_and(|it| wal.segment_name(it) == file.name)
    };
    let mut unusable = Vec::new();
    for file in listing.unknown.iter().filter(is_checked) {
        let (name, segments) = (file.name, &listing.segments);
        let first = segments.get(segments.partition_point(|it| it.name < name));
        let has_copy = first.is_some_and(|it| it.name == name && !it.is_partial);
        let finding = match (has_copy, file.is_temporary()) {
            (true, _) => IGNORED_FILE.says(format!("segment {name} is read from another file")),
            (false, true) => IGNORED_FILE
                .says(format!("segment {name} is here only as an unfinished copy"))
                .advising(advice!["No restore reads it. If it stays, check that archiving works."]),
            (false, false) => {
                unusable.push(name);
                UNUSABLE_SEGMENT
                    .says(format!("segment {name} has a suffix that walmend does not know"))
            }
        };
        let lsn = name.number(size).map(|number| number * size);
        findings.push(Finding { lsn, ..finding.in_file(&file.path) });
    }
    findings.retain(|finding| {
        !finding.is(MISSING_SEGMENT)
            || segment_of(finding).is_none_or(|name| unusable.binary_search(&name).is_err())
    });
}

/// The segment whose file a finding names.
pub fn segment_of(finding: &Finding) -> Option<SegmentName> {
    SegmentName::parse(file_name(finding.file.as_ref()?).get(..24)?)
}

fn partial_segment(wal: &Wal) -> Option<Finding> {
    let (number, file) = wal.files().last().filter(|last| last.1.is_partial)?;
    let message = "the last segment is unfinished, and a usual restore_command does not fetch it";
    Some(
        PARTIAL_SEGMENT
            .says(message)
            .at_lsn(number * wal.identity.segment_size)
            .in_file(&file.path),
    )
}

/// Whether the newest commits are beyond the reach of every backup.
fn need_for_backup(archive: &Archive<'_>, backups: &Backups) -> Option<Finding> {
    let (branch, inventory) = (archive.main(), &archive.inventory);
    let (timeline, last_obstacle) =
        (branch.timeline(), branch.stops.iter().rfind(|stop| stop.obstacle.is_some()));
    let mut reaches = backups.leading_to(timeline).filter_map(|it| it.reach);
    let message = match last_obstacle {
        _ if reaches.any(|reach| reach.stop.obstacle.is_none()) => return None,
        // The archive's own tool may well read it.
        Some(stop) if is_unsupported(&branch.wal, &stop.at) => return None,
        Some(stop) => format!(
            "no backup from before LSN {} can be rolled forward past it, and the archive knows of none that reaches the end of timeline {timeline}",
            Position(stop.at.lsn)
        ),
        None if inventory.is_exact || !inventory.backups.is_empty() => {
            format!("the archive knows of no backup that can be restored along timeline {timeline}")
        }
        None => return None,
    };
    Some(NEEDS_NEW_BACKUP.says(message).in_file(&archive.files.path))
}

fn is_unsupported(wal: &Wal, at: &Break) -> bool {
    let number = wal.identity.segment_of(at.reach());
    matches!(wal.faults_in(number..number + 1)[..], [(_, Fault::Unsupported(_))])
}

/// Only a tool's own list shows that the backup still exists, and so that its WAL was lost.
fn unusable_backup(archive: &Archive<'_>, Prospect { backup, .. }: &Prospect) -> Finding {
    let (label, start, stop) = (&backup.label, Position(backup.start), Position(backup.stop));
    let message =
        format!("backup `{label}` needs the WAL from {start} to {stop}, which is not all here");
    let finding = UNUSABLE_BACKUP.says(message).in_file(&backup.file);
    match archive.inventory.is_exact {
        true => Finding { severity: Severity::Error, ..finding }.advising(advice![
            "It can be restored only if it has that WAL within it. Otherwise fetch the segments, or expire the backup."
        ]),
        false => finding,
    }
}
