//! Which timeline the server is to follow, and whether it still can.

use std::collections::BTreeSet;

use super::rejoin;
use super::replay::Replay;
use super::report::{Outcome, Report};
use super::supply::{self, Supply};
use crate::disk::ReadDisk;
use crate::engines::postgres::archive::timelines::latest_timeline;
use crate::engines::postgres::check::damage;
use crate::engines::postgres::check::survey::Survey;
use crate::engines::postgres::cluster::Cluster;
use crate::engines::postgres::codes::{BROKEN_HISTORY, DIVERGED_TIMELINE};
use crate::engines::postgres::control::State;
use crate::engines::postgres::layout::Position;
use crate::engines::postgres::wal::files::Listing;
use crate::engines::postgres::wal::identity::page_of;
use crate::engines::postgres::wal::segment::Reading;
use crate::engines::postgres::wal::timeline::{History, read_text};
use crate::engines::postgres::wal::{Reader, header_of};
use crate::error::Result;
use crate::record::Lsn;
use crate::words;

/// `recoveryTargetTLI`, as `validateRecoveryParameters` sets it. `None` without `pg_control`.
pub fn requested(listing: &Listing, cluster: &Cluster) -> Option<u32> {
    let own = cluster.timeline()?;
    Some(match cluster.settings.get("recovery_target_timeline").unwrap_or("latest") {
        _ if cluster.signal.is_none() => own,
        "latest" => latest_timeline(listing, own),
        goal => goal.parse().unwrap_or(own),
    })
}

/// The timeline whose segments the server reads. Until it has one of the requested timeline, it
/// makes do with an ancestor's: `XLogFileReadAnyTLI`.
pub fn followed(disk: &dyn ReadDisk, listing: &Listing, cluster: &Cluster) -> Result<Option<u32>> {
    let (Some(own), Some(requested)) = (cluster.timeline(), requested(listing, cluster)) else {
        return Ok(None);
    };
    let history = History::read(disk, listing, requested)?;
    let has_segments =
        |timeline: &u32| listing.segments.iter().any(|it| it.name.timeline == *timeline);
    let newest = history.starts().iter().rev().map(|start| start.0).find(has_segments);
    let is_reachable = history.is_known && place_outside(&history, cluster).is_none();
    Ok(Some(newest.filter(|_| is_reachable).map_or(own, |newest| newest.max(own))))
}

/// A place that the data files have reached and that `history` does not lead through, with its
/// timeline and its name.
fn place_outside(history: &History, cluster: &Cluster) -> Option<(Lsn, u32, &'static str)> {
    let control = cluster.control.as_ref()?;
    let timeline =
        cluster.label.as_ref().map_or(control.checkpoint.this_timeline_id, |it| it.timeline);
    let checkpoint = (cluster.checkpoint_and_redo()?.0, timeline, "checkpoint");
    let minimum = control.min_recovery_point.checked_sub(1);
    let minimum = minimum.map(|lsn| (lsn, control.min_recovery_timeline, "minimum recovery point"));
    [checkpoint].into_iter().chain(minimum).find(|place| history.timeline_at(place.0) != place.1)
}

pub fn history(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let (wal, listing) = (&replay.wal, &replay.files.listing);
    let timeline = wal.history.timeline();
    for timeline in BTreeSet::from([timeline, requested(listing, cluster).unwrap_or(timeline)]) {
        let Some((_, path)) = listing.histories.iter().find(|it| it.0 == timeline) else {
            continue;
        };
        // The server takes a line for blank from its first zero byte on.
        let has_entry =
            |line: &str| !line.trim_start().starts_with(['#', '\0']) && !line.trim().is_empty();
        let text = read_text(replay.disk(), path)?;
        let is_needed =
            Some(timeline) > cluster.timeline() || text.is_none_or(|it| it.lines().any(has_entry));
        if is_needed && !History::read(replay.disk(), listing, timeline)?.is_known {
            report.push(BROKEN_HISTORY.says("the timeline's history is damaged").in_file(path));
            report.fail(Outcome::LacksHistory);
            return Ok(());
        }
    }
    if wal.history.is_known {
        return Ok(());
    }
    // Without its history, the server accepts no page and no checkpoint of an ancestor.
    let first_page = header_of(Reader::new(wal).page(page_of(replay.redo))?);
    let begun_on = cluster.label.as_ref().map(|it| it.timeline);
    let begun_on = begun_on.or(cluster.control.as_ref().map(|it| it.checkpoint.this_timeline_id));
    let needs_ancestor = begun_on.is_some_and(|begun_on| {
        begun_on < timeline
            || (first_page.address == page_of(replay.redo) && first_page.timeline < timeline)
    });
    match (needs_ancestor, replay.supply) {
        (true, Supply::None | Supply::Spare) => {
            report.push(damage::of_history(wal));
            report.fail(Outcome::LacksHistory);
        }
        (true, Supply::Restore | Supply::Expected) => {}
        (false, _) => report.push(damage::of_history(wal).into_warning()),
    }
    Ok(())
}

pub fn divergence(replay: &Replay<'_>, cluster: &Cluster, report: &mut Report) -> Result<()> {
    let listing = &replay.files.listing;
    let requested = replay.files.options.timeline.or(requested(listing, cluster));
    let (Some(control), Some(own), Some(requested)) =
        (&cluster.control, cluster.timeline(), requested)
    else {
        return Ok(());
    };
    let history = History::read(replay.disk(), listing, requested)?;
    if !history.is_known || requested == own {
        return Ok(());
    }
    // Where the requested timeline's history leaves this server's.
    let own_wal = replay.files.wal_of(own, Reading::Everything)?;
    let fork = own_wal.history.divergence(&history);
    if fork == Lsn::MAX {
        return Ok(());
    }
    let beyond = Survey::of(&own_wal, fork, fork)?.runs_from(0);
    // A crashed primary's pages may be as new as its WAL, and no minimum recovery point says so.
    let was_primary = cluster.label.is_none()
        && !matches!(control.state, State::InArchiveRecovery | State::ShutDownInRecovery);
    let replays_own =
        replay.wal.history.timeline() == own && !supply::has_unseen_archive(replay.files, cluster);
    let sign = match place_outside(&history, cluster) {
        Some((lsn, timeline, name)) => {
            format!("its {name} is at {} on timeline {timeline}", Position(lsn))
        }
        None if beyond.records > 0
            && (was_primary || replays_own)
            && replay.target.is_none_or(|it| it.lsn > fork) =>
        {
            format!("its own WAL goes on along timeline {own}")
        }
        None => return Ok(()),
    };
    let message = format!(
        "the server is to follow timeline {requested}, which forked off here, but {sign}; it has at least {} that timeline {requested} lacks",
        words::count(beyond.commits, "commit")
    );
    let finding = DIVERGED_TIMELINE.says(message).at_lsn(fork);
    report.push(finding.in_file(&listing.folder.join(format!("{requested:08X}.history"))));
    report.fail(Outcome::Diverged);
    rejoin::add_steps(replay, (cluster, control), (&own_wal, requested, fork), report)
}
