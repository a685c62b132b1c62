//! What is left to do when no copy of the WAL can be had: a `pg_resetwal` that uses no id again.

pub mod counters;
pub mod distrust;
pub mod preparation;
mod scan_data;
mod scan_wal;
pub mod status_files;

use self::counters::{Counters, Seen};
use self::distrust::Distrusted;
use self::preparation::Preparation;
use self::scan_data::DataScan;
use self::scan_wal::{Checkpoint, WalScan};
use self::status_files::{Padding, StatusFiles};
use super::catalog::Names;
use super::cluster::Cluster;
use super::layout::{Xid, is_later};
use super::open::WalFiles;
use super::wal::files::SegmentName;
use crate::error::Result;
use crate::logs::forecast::Forecast;
use crate::record::Lsn;

/// An archive may hold segments of which no file here knows, and their names must not come again.
const LSN_MARGIN: u64 = 64 << 30;

#[derive(Debug)]
pub enum LastResort {
    /// The files of a base backup agree with each other only after replay.
    CorruptsBackup,
    /// The server can fetch its WAL again.
    CorruptsStandby,
    Reset(Box<Reset>),
}

#[derive(Debug)]
pub struct Reset {
    pub route: Route,
    /// Whether nothing else would keep the server down afterwards.
    pub is_ready: bool,
    /// The data files have every change before this place. `None` if no checkpoint says so.
    pub complete_to: Option<Lsn>,
    /// The intact commits from there on.
    pub commits_lost: u64,
    /// The transactions that were prepared from there on, and never ended.
    pub prepared_lost: Vec<Xid>,
    /// Whether some will still be prepared afterwards.
    pub keeps_prepared: bool,
    /// `None` if those in `pg_control` are right.
    pub counters: Option<Counters>,
    pub padding: Padding,
    pub first_segment: SegmentName,
    pub first_lsn: Lsn,
    pub has_checksums: bool,
    /// Whether some data files could not be read, so that only the margin covers their ids.
    pub has_unread_files: bool,
    pub distrusted: Vec<Distrusted>,
    pub preparation: Preparation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// The server shut down cleanly, and nothing has happened since.
    Lossless,
    /// There is nothing that the server could replay.
    ResetAlone,
    /// A start would put old images over pages that a later checkpoint has saved.
    ResetInPlaceOfReplay,
    /// A start keeps the commits before the break, and the reset then moves the ids on.
    ReplayThenReset,
}

/// What a start would come to.
#[derive(Debug, Clone, Copy)]
enum Replay {
    Nothing,
    BeforeLaterCheckpoint,
    UpTo(Lsn),
}

impl Route {
    fn choose(replay: Replay, is_at_rest: bool) -> Self {
        match (replay, is_at_rest) {
            (Replay::UpTo(_), _) => Self::ReplayThenReset,
            (_, true) => Self::Lossless,
            (Replay::Nothing, false) => Self::ResetAlone,
            (Replay::BeforeLaterCheckpoint, false) => Self::ResetInPlaceOfReplay,
        }
    }
}

/// It reads every data file. `is_held_back` says that something besides the WAL stops the server.
pub fn plan(
    files: &WalFiles,
    cluster: &Cluster,
    names: &Names,
    forecast: &Forecast,
    is_held_back: bool,
) -> Result<LastResort> {
    Ok(match cluster {
        _ if cluster.is_backup() => LastResort::CorruptsBackup,
        Cluster { signal: Some(_), .. } => LastResort::CorruptsStandby,
        _ => {
            LastResort::Reset(Box::new(Reset::plan(files, cluster, names, forecast, is_held_back)?))
        }
    })
}

impl Reset {
    fn plan(
        files: &WalFiles,
        cluster: &Cluster,
        names: &Names,
        forecast: &Forecast,
        is_held_back: bool,
    ) -> Result<Self> {
        let (wal, control) = (&files.wal, cluster.control.as_ref());
        let status = StatusFiles::read(wal, &cluster.path);
        let own = Checkpoint::of_control(cluster);
        let later = Checkpoint::last_in(wal)?.filter(|last| supersedes(last, own, &status));
        let replay = match forecast.stops_at.filter(|_| forecast.replayed.is_some()) {
            None => Replay::Nothing,
            Some(stop) if later.is_some_and(|it| it.body.redo >= stop) => {
                Replay::BeforeLaterCheckpoint
            }
            Some(stop) => Replay::UpTo(stop),
        };
        let (base, stop) = match replay {
            Replay::UpTo(stop) => (own.or(later), Some(stop)),
            _ => (later.or(own), None),
        };
        let complete_to = stop.or(base.map(|it| it.body.redo));

        let mut seen = Seen::at(base.map(|it| it.body), &status);
        let at_base = seen.clone();
        let records = WalScan::read(wal, base, complete_to.unwrap_or(0), &mut seen)?;
        let preparation = Preparation::read(files, cluster)?;
        preparation.prepared.iter().copied().chain(status.newest_xid).for_each(|it| seen.xid(it));
        let data = DataScan::read(wal, &cluster.path, complete_to, &mut seen);

        // A server that was started again leaves its mark in pg_control, and its lock file.
        let was_shut_down = match later {
            None => cluster.is_shut_down(),
            Some(later) => later.is_shutdown && !preparation.has_lock_file,
        };
        let is_at_rest = was_shut_down
            && !seen.has_more_ids_than(&at_base)
            && base.is_some_and(|it| records.last_lsn <= it.lsn && data.newest_lsn <= it.lsn);
        let route = Route::choose(replay, is_at_rest);
        let is_control_right = route == Route::Lossless && later.is_none();
        let saved = base.map(|it| it.body);
        let replayed = stop.and(records.next_multi_at_loss);
        let lost_multi = replayed.unwrap_or_else(|| status.first_lost_multi(saved));
        let counters = (!is_control_right).then(|| seen.counters(saved, lost_multi, &status));
        let padding = counters.as_ref().map(|next| status.padding(saved, lost_multi, next));

        let reach = [records.last_lsn, data.newest_lsn, preparation.reach].into_iter().max();
        let first_lsn = match (reach.unwrap_or(0), wal.identity.segment_size) {
            (reach, size) if is_control_right => (reach / size + 1) * size,
            (reach, _) => reach.saturating_add(LSN_MARGIN) >> 32 << 32,
        };
        let timeline = preparation.timeline.max(base.map_or(0, |it| it.body.this_timeline_id));
        Ok(Self {
            route,
            is_ready: !is_held_back && !cluster.settings.lacks_main_file(),
            complete_to,
            commits_lost: records.commits_lost,
            prepared_lost: Vec::from_iter(
                records.prepared.iter().copied().filter(|it| !preparation.prepared.contains(it)),
            ),
            keeps_prepared: !preparation.prepared.is_empty()
                || (stop.is_some() && !forecast.prepared.is_empty()),
            counters,
            padding: padding.unwrap_or_default(),
            first_segment: wal.identity.segment_name(timeline, wal.identity.segment_of(first_lsn)),
            first_lsn,
            has_checksums: control.map_or(data.has_checksums, |it| it.has_data_checksums),
            has_unread_files: data.has_unread_files,
            distrusted: distrust::list(route, &records, &data, names),
            preparation,
        })
    }
}

/// Whether the data files are as of the WAL's `last` checkpoint, and not of that in `pg_control`.
/// They may be an older snapshot than the WAL, but then so is `pg_xact`.
fn supersedes(last: &Checkpoint, own: Option<Checkpoint>, status: &StatusFiles<'_>) -> bool {
    let Some(own) = own else { return true };
    let ended_before = match last.body.oldest_active_xid {
        0 => last.body.next_xid,
        xid => xid,
    };
    last.lsn > own.lsn
        && last.body.time >= own.body.time
        && status.newest_xid.is_some_and(|it| !is_later(ended_before, it.wrapping_add(1)))
}
