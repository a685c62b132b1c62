//! `pg_xact` and `pg_multixact`. A checkpoint writes out all that they held by then, and replay adds
//! only what came later.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;

use super::replay::Replay;
use super::report::Report;
use crate::advice::advice;
use crate::disk::{Source, folder_of};
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::codes::DAMAGED_STATUS_FILE;
use crate::engines::postgres::layout::{PAGE, Xid, is_later};
use crate::engines::postgres::slru::{CommitLog, Slru, XidStatus};
use crate::engines::postgres::wal::files::is_folder;
use crate::engines::postgres::wording::steps::word;
use crate::error::Result;
use crate::record::Finding;
use crate::words;

/// A file of zeros is damage only if it should hold this many outcomes. A crash leaves a few unset.
const LEAST_OUTCOMES: u64 = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Flaw {
    Missing,
    /// It has only this many bytes.
    Short(u64),
    Blank,
}

/// One file's share of the entries that are in use.
struct Share {
    entries: Range<u64>,
    is_first: bool,
    is_last: bool,
}

/// Divides the entries from `oldest` up to `next` by file. They wrap around at 2^32.
fn shares(slru: Slru, oldest: u32, next: u32) -> impl Iterator<Item = Share> {
    let (mut at, mut left) = (u64::from(oldest), u64::from(next.wrapping_sub(oldest)));
    std::iter::from_fn(move || {
        let end = (at + 1).next_multiple_of(slru.entries_per_file()).min(1 << 32).min(at + left);
        let share = Share {
            entries: at..end,
            is_first: at == u64::from(oldest),
            is_last: end - at == left,
        };
        (at, left) = (end % (1 << 32), left - (end - at));
        (!share.entries.is_empty()).then_some(share)
    })
}

/// What is wrong with the file of `entries`. It is read only up to its first byte that is set.
fn flaw(
    replay: &Replay<'_>,
    path: &Path,
    slru: Slru,
    entries: &Range<u64>,
) -> Result<Option<Flaw>> {
    let Some(file) = Source::open_if_present(replay.disk(), path)? else {
        return Ok(Some(Flaw::Missing));
    };
    let (size, needed) = (file.size()?, slru.page_offset(entries.end - 1) + PAGE);
    if size < needed {
        return Ok(Some(Flaw::Short(size)));
    }
    for page in (0..needed).step_by(PAGE as usize) {
        if file.read_vec(page, PAGE as usize)?.iter().any(|&byte| byte != 0) {
            return Ok(None);
        }
    }
    Ok(Some(Flaw::Blank))
}

fn describe(flaw: Flaw) -> String {
    match flaw {
        Flaw::Missing => "it is missing".to_owned(),
        Flaw::Short(size) => format!("it is cut short, at {size} bytes"),
        Flaw::Blank => "it holds only zeros".to_owned(),
    }
}

/// Recovery takes a missing file for zeros, and a standby may never read it: `SlruPhysicalReadPage`.
fn report_unreadable(cluster: &Cluster, flaw: Flaw, finding: Finding, report: &mut Report) {
    match flaw {
        _ if cluster.is_shut_down() => report.refuse(finding),
        Flaw::Short(_) if cluster.signal.is_none() => report.refuse(finding),
        _ => report.push(finding),
    }
}

/// The command that makes the file's folder, if that is missing too.
fn making_folder(replay: &Replay<'_>, path: &Path) -> Result<Option<String>> {
    let folder = folder_of(path);
    Ok((!is_folder(replay.disk(), folder)?).then(|| format!("mkdir -p {}", word(folder))))
}

pub fn transactions(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (Some(checkpoint), Some(control)) = (replay.checkpoint, &cluster.control) else {
        return Ok(());
    };
    // VACUUM may have removed old files since the checkpoint, and a backup's pg_control is newer.
    let later = [Some(control.checkpoint.oldest_xid), replay.effects.clog_truncated_to]
        .into_iter()
        .flatten();
    let oldest = later
        .fold(checkpoint.oldest_xid, |oldest, it| if is_later(it, oldest) { it } else { oldest });
    let next = checkpoint.next_xid;
    let mut is_sound = true;
    for share in
        shares(Slru::Xact, if is_later(next, oldest) { oldest } else { next.wrapping_sub(1) }, next)
    {
        let (entries, path) =
            (&share.entries, Slru::Xact.path_of(&cluster.path, share.entries.start));
        let Some(flaw) = flaw(replay, &path, Slru::Xact, entries)? else { continue };
        let message = format!(
            "{}, so the outcome of transactions {} to {} is not known",
            describe(flaw),
            entries.start,
            entries.end - 1
        );
        let finding = DAMAGED_STATUS_FILE.says(message).in_file(&path);
        let is_read_at_start =
            share.is_last && u64::from(next) % Slru::Xact.entries_per_page() != 0;
        // pg_resetwal and pg_upgrade skip xids, whose files never exist.
        let may_be_skipped = match flaw {
            // initdb's own transactions are in the first file.
            Flaw::Blank
                if entries.start < Slru::Xact.entries_per_file()
                    && checkpoint.next_xid_epoch == 0 =>
            {
                false
            }
            Flaw::Blank => {
                replay.follows_reset
                    || entries.end - entries.start < LEAST_OUTCOMES
                    || !share.is_first && !share.is_last
            }
            Flaw::Short(size) => {
                size > 0 && size % PAGE == 0 && (!share.is_last || replay.follows_reset)
            }
            Flaw::Missing if share.is_first => checkpoint.oldest_xid_db == 0,
            Flaw::Missing => !share.is_last || replay.follows_reset,
        };
        match flaw {
            Flaw::Blank if may_be_skipped => continue,
            Flaw::Missing | Flaw::Short(_) if is_read_at_start => {
                report_unreadable(cluster, flaw, finding, report)
            }
            _ if may_be_skipped => {
                report.push(finding.into_warning().advising(advice![
                    "That is harmless if pg_resetwal or pg_upgrade skipped those transactions. Otherwise put the file back from a standby or a backup."
                ]));
                continue;
            }
            _ => report.push(finding),
        }
        is_sound = false;
        let kept = if let Flaw::Short(size) = flaw { size } else { 0 };
        let commands = making_folder(replay, &path)?.into_iter().chain(marking_committed(
            replay,
            &path,
            kept,
            entries.end,
        ));
        report.step("With no copy, take those transactions as committed, unless the WAL says otherwise. Rows that were rolled back may then reappear, so copy the directory first, and afterwards dump the databases and check them.", commands);
    }
    if is_sound { commits_before_redo(replay, cluster, oldest, report) } else { Ok(()) }
}

/// The commands that keep a file's first bytes, and mark the rest of the xids before `end` as
/// committed, except for the latest that the WAL shows to have been rolled back or left open.
fn marking_committed(replay: &Replay<'_>, path: &Path, kept: u64, end: u64) -> Vec<String> {
    const MAX_EXCEPTIONS: usize = 50;
    // Four times the two bits that mean committed.
    const ALL_COMMITTED: u8 = b'U';
    let (effects, per_file) = (&replay.effects, Slru::Xact.entries_per_file());
    let (first, file) = ((end - 1) / per_file * per_file, word(path));
    let length = (end - first).div_ceil(4).max(kept);
    let aborted =
        effects.earlier_outcomes.iter().filter(|it| it.1 == XidStatus::Aborted).map(|it| it.0);
    let open = effects.open.keys().copied().chain(effects.interrupted.iter().map(|it| it.0));
    let unset = aborted.chain(open).map(u64::from).chain(end..end.next_multiple_of(4));
    let mut bytes = BTreeMap::new();
    for xid in unset.filter(|xid| (first + kept * 4..first + length * 4).contains(xid)) {
        *bytes.entry((xid - first) / 4).or_insert(ALL_COMMITTED) &= !(3 << (xid % 4 * 2));
    }
    let exceptions = bytes.into_iter().rev().take(MAX_EXCEPTIONS).map(|(at, byte)| {
        format!("printf '\\{byte:03o}' | dd of={file} bs=1 seek={at} conv=notrunc")
    });
    let filling = [
        format!("truncate -s {kept} {file}"),
        format!("head -c {} /dev/zero | tr '\\0' U >> {file}", length - kept),
        format!("truncate -s {} {file}", Slru::Xact.page_offset(end - 1) + PAGE),
    ];
    filling.into_iter().chain(exceptions).collect()
}

/// A file can also be an older copy, or blank in part. The WAL shows that for the latest commits.
fn commits_before_redo(
    replay: &Replay<'_>,
    cluster: &Cluster,
    oldest: Xid,
    report: &mut Report,
) -> Result<()> {
    let (mut statuses, mut unmarked) = (CommitLog::new(&cluster.path), Vec::new());
    for &(xid, status) in
        replay.effects.earlier_outcomes.iter().filter(|it| !is_later(oldest, it.0))
    {
        if status == XidStatus::Committed && statuses.status(replay.disk(), xid)? != Some(status) {
            unmarked.push(xid);
        }
    }
    if let Some(&first) = unmarked.first() {
        let message = format!(
            "it lacks at least {} that the WAL has before the checkpoint, beginning with transaction {first}; the server would open without their rows",
            words::count(unmarked.len() as u64, "commit")
        );
        report.push(
            DAMAGED_STATUS_FILE
                .says(message)
                .in_file(&Slru::Xact.path_of(&cluster.path, first.into())),
        );
    }
    Ok(())
}

pub fn multixacts(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let Some(checkpoint) = replay.checkpoint else { return Ok(()) };
    if replay.wal.identity.version.0 >= 19 {
        report.did_not_check("pg_multixact, in this version");
        return Ok(());
    }
    let is_in_use = checkpoint.next_multi != checkpoint.oldest_multi;
    // One that was being made at the checkpoint is filled in by replay.
    let is_settled = is_in_use
        && replay.effects.first_multixact != Some(checkpoint.oldest_multi)
        && !replay.follows_reset;
    let places = [
        (Slru::MultiXactOffsets, checkpoint.next_multi.into()),
        (Slru::MultiXactMembers, checkpoint.next_multi_offset),
    ];
    for (slru, next) in places {
        let (last, per_page) = (next.saturating_sub(1), slru.entries_per_page());
        let path = slru.path_of(&cluster.path, last);
        let is_read_at_start = next % per_page != 0;
        let flaw = match flaw(replay, &path, slru, &(last..last + 1))? {
            _ if !is_folder(replay.disk(), folder_of(&path))? => Flaw::Missing,
            Some(Flaw::Blank) if is_settled && last % slru.entries_per_file() > 0 => Flaw::Blank,
            Some(flaw @ (Flaw::Missing | Flaw::Short(_))) if is_read_at_start => flaw,
            _ => continue,
        };
        let loss = match is_in_use {
            true => "rows that several transactions have locked may be unreadable",
            false => "no multixact is in use, so nothing is lost",
        };
        let finding =
            DAMAGED_STATUS_FILE.says(format!("{}; {loss}", describe(flaw))).in_file(&path);
        if flaw == Flaw::Blank {
            report.push(finding);
            continue;
        }
        report_unreadable(cluster, flaw, finding, report);
        let lengthen = format!("truncate -s {} {}", slru.page_offset(last) + PAGE, word(&path));
        report.step(
            "With no copy, give the file its length again.",
            making_folder(replay, &path)?.into_iter().chain([lengthen]),
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_follow_the_xids_round_their_wrap() {
        let ranges = |oldest, next| {
            Vec::from_iter(
                shares(Slru::Xact, oldest, next).map(|it| (it.entries, it.is_first, it.is_last)),
            )
        };
        assert_eq!(ranges(3, 700), [(3..700, true, true)]);
        assert_eq!(
            ranges(u32::MAX - 9, 5),
            [((1 << 32) - 10..1 << 32, true, false), (0..5, false, true)]
        );
        assert_eq!(ranges(7, 7), []);
    }
}
