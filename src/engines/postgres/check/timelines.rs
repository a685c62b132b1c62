//! The commits that a restore leaves out because they lie on another timeline.

use crate::engines::postgres::archive::branch::Branch;
use crate::engines::postgres::archive::timelines::{Activity, DefaultRestore};
use crate::engines::postgres::archive::{Archive, Backups, Prospect};
use crate::engines::postgres::codes::{LEFT_OUT_COMMITS, RIVAL_TIMELINE, STRAY_TIMELINE};
use crate::engines::postgres::layout::Position;
use crate::error::Result;
use crate::record::{Finding, Lsn};
use crate::words;

/// There are none if the user chose a timeline, since no other is read then.
pub fn check(archive: &Archive<'_>, backups: &Backups) -> Result<Vec<Finding>> {
    let (main, mut findings) = (archive.main(), Vec::new());
    if archive.branches.len() == 1 || !main.wal.history.is_known {
        return Ok(findings);
    }
    let mut leading = Vec::from_iter(backups.leading_to(main.timeline()).cloned());
    if leading.is_empty() {
        leading.push(archive.earliest_prospect()?);
    }
    for is_refused in [true, false] {
        let is_such = |it: &Prospect| it.default.is_some_and(|it| it.reach.is_none() == is_refused);
        let Some(index) = leading.iter().rposition(is_such) else { continue };
        let finding = wrong_default(archive, &leading[index])?;
        let is_newest = index + 1 == leading.len();
        findings.extend(finding.map(|it| if is_newest { it } else { it.into_warning() }));
    }
    for other in archive.branches.iter().filter(|it| it.timeline() != main.timeline()) {
        findings.extend(left_out(archive, other)?);
    }
    Ok(findings.into_iter().map(|finding| finding.in_file(&archive.files.path)).collect())
}

/// What a restore that names no timeline does, in place of reaching production's end.
fn wrong_default(archive: &Archive<'_>, prospect: &Prospect) -> Result<Option<Finding>> {
    let (main, backup) = (archive.main(), &prospect.backup);
    let Some(DefaultRestore { timeline, reach }) = &prospect.default else { return Ok(None) };
    let Some(followed) = archive.branch(reach.map_or(*timeline, |it| it.timeline)) else {
        return Ok(None);
    };
    let from = main.wal.history.divergence(&followed.wal.history);
    let (ours, theirs) = (Activity::of(main, from)?, Activity::of(followed, from)?);
    let outcome = match reach {
        None => "the server refuses to open".to_owned(),
        Some(_) if ours.commits == 0 => return Ok(None),
        Some(_) => format!("opens with no error but without {}", commits(&ours, from)),
    };
    let subject = match backup.label.as_str() {
        "" => "a restore".to_owned(),
        label => format!("a restore of backup `{label}` (from LSN {})", Position(backup.start)),
    };
    let message = format!(
        "{subject} follows timeline {timeline} by default, and {outcome}; recovery_target_timeline = '{1}' gets timeline {0}, which has the latest commit",
        main.timeline(),
        archive.setting_for([main.timeline()]),
    );
    // A restore to an earlier point looks the same, until its first commit is archived.
    let began_afterwards = ours.commit_times.zip(theirs.begun_by).is_some_and(|(ours, theirs)| {
        reach.is_some() && *timeline > main.timeline() && ours.1 < theirs
    });
    Ok(Some(if began_afterwards { RIVAL_TIMELINE } else { STRAY_TIMELINE }.says(message)))
}

/// The commits of `other` that the main timeline lacks.
fn left_out(archive: &Archive<'_>, other: &Branch) -> Result<Option<Finding>> {
    let (main, timeline) = (archive.main(), other.timeline());
    if !other.wal.history.is_known || !other.has_own_segments {
        return Ok(None);
    }
    let from = main.wal.history.divergence(&other.wal.history).max(other.wal.history.fork());
    let theirs = Activity::of(other, from)?;
    if theirs.commits == 0 {
        return Ok(None);
    }
    let message = format!(
        "a restore along timeline {} leaves out {} on timeline {timeline}; recovery_target_timeline = '{}' gets those instead",
        main.timeline(),
        commits(&theirs, from),
        archive.setting_for([timeline]),
    );
    // Nobody takes a backup of a trial, or of a server that was promoted by mistake.
    let is_settled = timeline > main.timeline()
        || archive.inventory.backups.iter().any(|it| it.timeline == main.timeline());
    let ran_together = !is_settled && {
        let begun_by = Activity::of(main, main.wal.history.fork())?.begun_by;
        begun_by.is_some() && theirs.last_seen > begun_by
    };
    Ok(Some(match ran_together {
        true => RIVAL_TIMELINE.says(message).adding("both servers were running at the same time"),
        false => LEFT_OUT_COMMITS.says(message),
    }))
}

/// "3 commits (from LSN 0/B000F8, the last at TIME)".
fn commits(activity: &Activity, from: Lsn) -> String {
    let last = activity.commit_times.unwrap_or_default().1.time();
    let count = words::count(activity.commits, "commit");
    format!("{count} (from LSN {} on, the last at {last})", Position(from))
}
